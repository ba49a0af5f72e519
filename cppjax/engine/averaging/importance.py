"""More than three unknowns, by importance sampling.

The proposal is found without gradients: a quadratic is fitted to the log density at draws from the last one. It has
one mode, so a posterior with several shows only as a large error, if at all.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from cppjax.engine.averaging.conditional import Conditional, joined
from cppjax.engine.averaging.density import Density, Heights, Window

MOST_FITS = 40
DRAWS_A_COEFFICIENT = 2
SETTLED = 0.4  # a fit that moves the proposal by less divergence than this is the last
WIDEST, NARROWEST = 2.0, 0.2  # the factors by which one fit may change a width
FIRST_DRAWS = 512
FEWEST_EFFECTIVE = 300  # draws, for the whole series
FEWEST_ON_THE_WAY = 150  # and for the values so far
STANDARD_ERRORS = 2.0


class Goal(NamedTuple):
    error: float
    most_draws: int


class Proposal(NamedTuple):
    centre: np.ndarray
    root: np.ndarray

    @property
    def freedom(self) -> float:
        """Tails must be heavy, but in many dimensions heavy ones waste most draws."""
        return 4.0 + 2 * len(self.centre)

    def log_density(self, vectors: np.ndarray) -> np.ndarray:
        size, standard = len(self.centre), np.linalg.solve(self.root, (vectors - self.centre).T)
        constant = math.lgamma((self.freedom + size) / 2) - math.lgamma(self.freedom / 2)
        constant -= size / 2 * math.log(self.freedom * math.pi) + np.linalg.slogdet(self.root)[1]
        return constant - (self.freedom + size) / 2 * np.log1p((standard**2).sum(0) / self.freedom)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """In opposite pairs, which cancel the part of any error that is linear."""
        standard = rng.normal(size=(count // 2, len(self.centre)))
        standard /= np.sqrt(rng.chisquare(self.freedom, (count // 2, 1)) / self.freedom)
        return self.centre + np.concatenate([standard, -standard]) @ self.root.T


def _fitted(log_density: Callable[[np.ndarray], np.ndarray], proposal: Proposal, rng: np.random.Generator) -> Proposal:
    size = len(proposal.centre)
    upper, stride = np.triu_indices(size), 2 * math.sqrt(size)
    for _ in range(MOST_FITS):
        z = rng.normal(size=(max(DRAWS_A_COEFFICIENT * (len(upper[0]) + size + 1), 64), size))
        heights = log_density(proposal.centre + z @ proposal.root.T)
        drop = heights.max() - heights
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
    """For each column: its weights, its log evidence, and the draws that effectively bear on it."""
    log_total = scipy.special.logsumexp(log_weight, 0)
    weight = np.exp(log_weight - log_weight.max(0))
    weight /= weight.sum(0)
    return weight, log_total - math.log(len(weight)), 1 / (weight**2).sum(0)


def _matched(proposal: Proposal, vectors: np.ndarray, weight: np.ndarray, effective: float) -> Proposal:
    """Moved toward the moments of weighted draws, as far as their number warrants."""
    trust, centre = effective / (effective + 5 * len(proposal.centre)), weight @ vectors
    standard = np.linalg.solve(proposal.root, (vectors - centre).T)
    covariance = trust * (weight * standard) @ standard.T + (1 - trust) * np.eye(len(centre))
    return Proposal(
        proposal.centre + trust * (centre - proposal.centre), proposal.root @ np.linalg.cholesky(covariance)
    )


class _Sampler:
    """For one series."""

    def __init__(self, conditional: Conditional, density: Density, row: int) -> None:
        self.density, self.row, self.rng = density, row, np.random.default_rng(0)
        self.proposal = Proposal(conditional.bulk[0][row], np.diag(conditional.bulk[1][row]))

    def heights(self, vectors: np.ndarray, counts: np.ndarray) -> Heights:
        return self.density(np.full(len(vectors), self.row), vectors, np.tile(counts, (len(vectors), 1)))

    def fit(self, count: int) -> None:
        def log_density(vectors: np.ndarray) -> np.ndarray:
            return self.heights(vectors, np.array([count])).log_density[:, 0]

        self.proposal = _fitted(log_density, self.proposal, self.rng)

    def window(self, counts: np.ndarray, goal: Goal, fewest: float) -> Window:
        """Draws are added for the first of the times. It ends before a later one that they do not serve."""
        proposals: list[Proposal] = []
        pieces: list[tuple[np.ndarray, Heights]] = []
        while True:
            fresh = self.proposal.draw(FIRST_DRAWS, self.rng)
            proposals, pieces = [*proposals, self.proposal], [*pieces, (fresh, self.heights(fresh, counts))]
            vectors, heights = joined(pieces)
            log_proposal = scipy.special.logsumexp(
                [each.log_density(vectors) for each in proposals], 0, 1 / len(proposals)
            )
            weight, log_evidence, effective = _weights(heights.log_density - log_proposal[:, None])
            final, last = weight[:, -1:], np.nan_to_num(heights.outputs["last"])
            scatter = np.sqrt(((final * (last - (final * last).sum(0))) ** 2).sum(0)).sum() / 2 * (len(counts) == 1)
            # With few effective draws, the scatter is itself unknown.
            error = max(STANDARD_ERRORS * scatter, min(2 / effective[0], 1))
            self.proposal = _matched(self.proposal, vectors, weight[:, 0], effective[0])
            if (effective[0] >= fewest and error <= goal.error) or len(vectors) >= goal.most_draws:
                break
        served = slice(1 + int(np.argmin(np.append(effective[1:] >= fewest, False))))
        heights = heights._replace(log_density=heights.log_density[:, served], changed=heights.changed[:, served])
        of_series = np.array([self.row]), counts[None, served], log_evidence[None, served], np.array([error])
        return Window(*of_series, np.full(len(vectors), self.row), vectors, weight[:, served], heights)


def windows(conditional: Conditional, density: Density, row: int, goal: Goal, *, every_time: bool) -> Iterator[Window]:
    """As `lattice.windows`, for one series. The last window is the same with `every_time` or without."""
    length, done = int(conditional.batch.series.length[row]), 0
    sampler = _Sampler(conditional, density, row)
    while every_time and done < length - 1:
        sampler.fit(done + 1)
        counts = np.arange(done + 1, min(2 * done + 4, length))
        yield (window := sampler.window(counts, goal._replace(error=1.0), FEWEST_ON_THE_WAY))
        done = int(window.counts[0, -1])
    sampler = _Sampler(conditional, density, row)
    sampler.fit(length)
    yield sampler.window(np.array([length]), goal, FEWEST_EFFECTIVE)
