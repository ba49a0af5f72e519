"""Integrates out more than three unknowns, by adaptive importance sampling.

The first proposal is found without gradients, by fitting a quadratic to the log density at draws from the one before.
Each round then matches moments, and all the draws are weighted by the mixture of the proposals so far. A proposal has
one mode, so a posterior with several shows only as a large error, if at all.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from cppjax.integration.tempering.mixtures import StudentMixture
from cppjax.integration.unknowns.conditional import Conditional, joined
from cppjax.integration.unknowns.density import Density, Evaluations, Window

MOST_FITS = 40
DRAWS_A_COEFFICIENT = 2
SETTLED = 0.4  # a fit that moves the proposal by less divergence than this is the last
WIDEST, NARROWEST = 2.0, 0.2  # the factors by which one fit may change a width
FIRST_DRAWS = 512
FEWEST_EFFECTIVE = 300  # draws, for the whole series
FEWEST_ON_THE_WAY = 150  # and for the values so far
STANDARD_ERRORS = 2.0


class SamplingGoal(NamedTuple):
    error: float
    most_draws: int


class Proposal(NamedTuple):
    """The centre of a multivariate Student t, and a square root of its scale matrix."""

    centre: np.ndarray
    root: np.ndarray


def _equal_mixture(proposals: list[Proposal]) -> StudentMixture:
    centres, roots = (np.stack(leaves)[None] for leaves in zip(*proposals, strict=True))
    # Tails must be heavy, but in many dimensions heavy ones waste most draws.
    return StudentMixture(np.full(centres.shape[:2], 1 / len(proposals)), centres, roots, 4.0 + 2 * centres.shape[-1])


def _fitted(log_density: Callable[[np.ndarray], np.ndarray], proposal: Proposal, rng: np.random.Generator) -> Proposal:
    """Move the proposal to the mode and the curvature of a quadratic fit, until it settles."""
    size = len(proposal.centre)
    upper, first_stride = np.triu_indices(size), 2 * math.sqrt(size)
    stride, highest, best = first_stride, -np.inf, proposal.centre
    for _ in range(MOST_FITS):
        z = rng.normal(size=(max(DRAWS_A_COEFFICIENT * (len(upper[0]) + size + 1), 64), size))
        evaluations = log_density(vectors := proposal.centre + z @ proposal.root.T)
        if evaluations.max() < highest - size:  # the last move overshot, so look more closely at where it began
            proposal, stride, highest = Proposal(best, proposal.root / 2), first_stride, -np.inf
            continue
        highest, best = evaluations.max(), vectors[evaluations.argmax()]
        drop = highest - evaluations
        # Far from the mode a density may fall much faster than a quadratic, and must not have all the say.
        trust = 1 / (1 + (drop / max(2 * np.median(drop), 1)) ** 2)
        terms = np.column_stack([np.ones(len(z)), z, z[:, upper[0]] * z[:, upper[1]]])
        fit = np.linalg.lstsq(terms * trust[:, None], drop * trust)[0]
        bends = np.zeros((size, size))
        bends[upper] = fit[1 + size :]
        bends, axes = np.linalg.eigh(bends + bends.T)
        bends = np.maximum(abs(bends), WIDEST**-2)
        move = -axes @ (axes.T @ fit[1 : 1 + size] / bends)
        length, widths = np.linalg.norm(move), np.maximum(bends**-0.5, NARROWEST)
        if length > stride:  # the mode lies beyond the draws, so they must not yet narrow
            move, widths, stride = move * stride / length, np.maximum(widths, 1), 2 * stride
        proposal = Proposal(proposal.centre + proposal.root @ move, proposal.root @ (axes * widths))
        if (length**2 + (widths**2 - 1 - 2 * np.log(widths)).sum()) / 2 < SETTLED * max(size / 4, 1):
            break
    return proposal


def _weights(log_weight: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each column's normalised weights, its log evidence, and its effective sample size."""
    log_total = scipy.special.logsumexp(log_weight, 0)
    weight = np.exp(log_weight - log_weight.max(0))
    weight /= weight.sum(0)
    return weight, log_total - math.log(len(weight)), 1 / (weight**2).sum(0)


def _matched(proposal: Proposal, vectors: np.ndarray, weight: np.ndarray, effective: float) -> Proposal:
    """Move the proposal toward the moments of weighted draws, as far as their number warrants."""
    trust, centre = effective / (effective + 5 * len(proposal.centre)), weight @ vectors
    standard = np.linalg.solve(proposal.root, (vectors - centre).T)
    covariance = trust * (weight * standard) @ standard.T + (1 - trust) * np.eye(len(centre))
    return Proposal(
        proposal.centre + trust * (centre - proposal.centre), proposal.root @ np.linalg.cholesky(covariance)
    )


class _AdaptiveProposal:
    """For one series."""

    def __init__(self, conditional: Conditional, density: Density, row: int) -> None:
        self.density, self.row, self.rng = density, row, np.random.default_rng(0)
        self.proposal = Proposal(conditional.prior_shape[0][row], np.diag(conditional.prior_shape[1][row]))

    def evaluations(self, vectors: np.ndarray, counts: np.ndarray) -> Evaluations:
        return self.density(np.full(len(vectors), self.row), vectors, np.tile(counts, (len(vectors), 1)))

    def fit(self, count: int) -> None:
        def log_density(vectors: np.ndarray) -> np.ndarray:
            return self.evaluations(vectors, np.array([count])).log_density[:, 0]

        self.proposal = _fitted(log_density, self.proposal, self.rng)

    def window(self, counts: np.ndarray, goal: SamplingGoal, fewest: float) -> Window:
        """Add draws until the first of `counts` is served. The window ends before a later one that is not."""
        proposals: list[Proposal] = []
        pieces: list[tuple[np.ndarray, Evaluations]] = []
        while True:
            half = _equal_mixture([self.proposal]).draw(FIRST_DRAWS // 2, self.rng)[0]
            fresh = np.concatenate([half, 2 * self.proposal.centre - half])  # antithetic pairs
            proposals, pieces = [*proposals, self.proposal], [*pieces, (fresh, self.evaluations(fresh, counts))]
            vectors, evaluations = joined(pieces)
            log_proposal = _equal_mixture(proposals).log_prob(vectors[None])[0]
            weight, log_evidence, effective = _weights(evaluations.log_density - log_proposal[:, None])
            final, last = weight[:, -1:], np.nan_to_num(evaluations.outputs["last"])
            scatter = np.sqrt(((final * (last - (final * last).sum(0))) ** 2).sum(0)).sum() / 2 * (len(counts) == 1)
            # With few effective draws, the scatter is itself unknown.
            error = max(STANDARD_ERRORS * scatter, min(2 / effective[0], 1))
            self.proposal = _matched(self.proposal, vectors, weight[:, 0], effective[0])
            if (effective[0] >= fewest and error <= goal.error) or len(vectors) >= goal.most_draws:
                break
        served = slice(1 + int(np.argmin(np.append(effective[1:] >= fewest, False))))
        evaluations = evaluations._replace(
            log_density=evaluations.log_density[:, served], changed=evaluations.changed[:, served]
        )
        of_series = np.array([self.row]), counts[None, served], log_evidence[None, served], np.array([error])
        return Window(*of_series, np.full(len(vectors), self.row), vectors, weight[:, served], evaluations)


def windows(
    conditional: Conditional, density: Density, row: int, goal: SamplingGoal, *, every_time: bool
) -> Iterator[Window]:
    """As `lattice.windows`, for one series. The last window is the same with `every_time` or without."""
    length, done = int(conditional.batch.series.length[row]), 0
    sampler = _AdaptiveProposal(conditional, density, row)
    while every_time and done < length - 1:
        sampler.fit(done + 1)
        counts = np.arange(done + 1, min(2 * done + 4, length))
        yield (window := sampler.window(counts, goal._replace(error=1.0), FEWEST_ON_THE_WAY))
        done = int(window.counts[0, -1])
    sampler = _AdaptiveProposal(conditional, density, row)
    sampler.fit(length)
    yield sampler.window(np.array([length]), goal, FEWEST_EFFECTIVE)
