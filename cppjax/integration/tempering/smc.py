"""Adaptive tempered sequential Monte Carlo, which carries particles from a prior to its posterior.

The likelihood's exponent rises from 0 to 1 in steps that keep half of the particles effective. After each step they are
resampled, and moved by differential-evolution Metropolis steps. The mean weights multiply to the evidence. It uses no
optimiser, so it does not miss the modes that one misses. It runs in NumPy, so that only the densities have to be
compiled, and every array has a leading axis of independent populations.

Where the likelihood is flat around the prior's draws, nothing leads the particles to a mode elsewhere.
`with_distant_modes` looks for those by a random search, far beyond and far within the prior's range.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

IMPOSSIBLE = (
    -1e18
)  # an impossible value's log density. It is finite, so that particles can shed such values one by one.
TARGET_ESS = 0.5  # of the effective particles, at each step in inverse temperature
MAX_STAGES = 300
LEAST_LOG2_STEP = -80.0  # small enough to count impossible values
FACTORS = [(1, 8)] * 2 + [(4, 40)] * 3 + [(1e-2, 1), (1e-4, 1e-2), (1e-5, 1e-3)]  # on the draws, in each round
HIGHER, WITHIN = 2.0, 10.0  # in log density above and below a population's best, for a mode that it has missed
SETTLING = 12  # rounds of moves, in which particles spread over a mode that was found


Densities = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Takes vectors `(populations, particles, d)`, and gives their log priors and log likelihoods."""

Choices = tuple[tuple[int, range], ...]
"""Coordinates that lie close to whole numbers, and those numbers."""


class Population(NamedTuple):
    vectors: np.ndarray
    log_prior: np.ndarray
    log_likelihood: np.ndarray

    @property
    def log_posterior(self) -> np.ndarray:
        return self.log_prior + self.log_likelihood


def _next_step(log_likelihood: np.ndarray, max_step: np.ndarray) -> np.ndarray:
    """Choose the next step in inverse temperature.

    Bisect for the largest step, at most `max_step`, that keeps the effective sample size above its target.
    """
    below = log_likelihood - log_likelihood.max(1, keepdims=True)

    def keeps_enough(step: np.ndarray) -> np.ndarray:
        weights = np.exp(np.maximum(step[:, None] * below, -50))
        return weights.sum(1) ** 2 >= TARGET_ESS * below.shape[1] * (weights**2).sum(1)

    low, width = np.full(len(max_step), LEAST_LOG2_STEP), -LEAST_LOG2_STEP
    while width > 0.25:
        width /= 2
        low += width * keeps_enough(max_step * 2 ** (low + width))
    return np.where(keeps_enough(max_step), max_step, max_step * 2**low)


def _resampled(population: Population, weights: np.ndarray, rng: np.random.Generator) -> Population:
    """Resample each population systematically."""
    count, size = weights.shape
    below = np.cumsum(weights, 1)
    copies = np.diff(np.floor(size * (below / below[:, -1:]) + 0.999 * rng.random((count, 1))), prepend=0)
    picks = np.repeat(np.arange(count * size), copies.astype(int).ravel())
    return Population(*(leaf.reshape(count * size, *leaf.shape[2:])[picks].reshape(leaf.shape) for leaf in population))


def _proposed(
    vectors: np.ndarray, others: np.ndarray, prior_draws: np.ndarray, choices: Choices, rng: np.random.Generator
) -> np.ndarray:
    """A symmetric step for each particle, by differential evolution.

    The difference of two `others` has the scale of one mode, or is the jump between two. A few particles step by a
    fraction of a difference of the `prior_draws` instead, which frees a population that has collapsed to one point.
    """
    _, count, size = vectors.shape
    kind, spread = rng.random((2, count))
    left, right = rng.permutation(count), rng.permutation(count)
    usual = (0.6 + 1.4 * spread) / np.sqrt(size)
    scale = np.select([kind < 0.6, kind < 0.8], [usual, 1.0], 1e-4**spread)[:, None]
    if size > 1:  # some steps move one coordinate alone
        scale = scale * ((rng.random((count, 1)) < 0.8) | (rng.integers(size, size=(count, 1)) == np.arange(size)))
    steps = others.take(left, 1) - others.take(right, 1)
    freed = np.flatnonzero(kind > 0.93)
    steps[:, freed] = prior_draws[:, left[freed]] - prior_draws[:, right[freed]]
    moved = vectors + scale * steps
    for place, values in choices:
        turned = np.flatnonzero(rng.random(count) < 0.2)
        now = vectors[:, turned, place]
        moved[:, turned, place] = now - np.round(now) + rng.choice(values, len(turned))
    return moved


def move(
    densities: Densities,
    population: Population,
    inverse_temperature: np.ndarray,
    prior_draws: np.ndarray,
    moves: int,
    choices: Choices,
    rng: np.random.Generator,
) -> None:
    """Make Metropolis steps in place, with each population's likelihood raised to its `inverse_temperature`."""
    others = population.vectors.copy()
    for _ in range(moves):
        moved = _proposed(population.vectors, others, prior_draws, choices, rng)
        tried = Population(moved, *densities(moved))
        with np.errstate(invalid="ignore"):
            gain = tried.log_prior - population.log_prior
            gain += inverse_temperature[:, None] * (tried.log_likelihood - population.log_likelihood)
        is_taken = (gain > -rng.standard_exponential(gain.shape)) & (gain < np.inf)
        for old, new in zip(population, tried, strict=True):
            old[is_taken] = new[is_taken]


def temper(
    densities: Densities, prior_draws: np.ndarray, moves: int, choices: Choices, rng: np.random.Generator
) -> tuple[Population, np.ndarray]:
    """Posterior particles from `prior_draws`, which are draws from the prior, and each population's log evidence.

    A draw whose log prior is -inf lies beyond the reach of its coordinates. It keeps its weight, and never moves.
    """
    population = Population(prior_draws, *densities(prior_draws))
    inverse_temperature, log_evidence = np.zeros((2, len(prior_draws)))
    for stage in range(MAX_STAGES):
        max_step = 1 - inverse_temperature
        step = max_step if stage == MAX_STAGES - 1 else _next_step(population.log_likelihood, max_step)
        peak = population.log_likelihood.max(1)
        weights = np.exp(step[:, None] * (population.log_likelihood - peak[:, None]))
        log_evidence += step * peak + np.log(weights.mean(1))
        inverse_temperature = np.where(step == max_step, 1, inverse_temperature + step)
        population = _resampled(population, weights, rng)
        move(densities, population, inverse_temperature, prior_draws, moves, choices, rng)
        if (inverse_temperature == 1).all():
            break
    return population, log_evidence


def _random_search(densities: Densities, prior_draws: np.ndarray, rng: np.random.Generator) -> Population:
    """Return each population's best point of all, and its best beyond the range of the prior's draws."""
    rounds, centre = [], np.median(prior_draws, (0, 1))
    for low, high in FACTORS:
        factors = np.exp(rng.uniform(np.log(low), np.log(high), (*prior_draws.shape[:2], 1)))
        scaled = factors * prior_draws if high <= 1 else centre + factors * (prior_draws - centre)
        vectors = np.where((rng.random(prior_draws.shape) < 0.5) & (prior_draws.shape[-1] > 1), prior_draws, scaled)
        rounds.append((vectors, *densities(vectors)))
    searched = Population(*(np.concatenate(leaves, 1) for leaves in zip(*rounds, strict=True)))
    is_beyond = ((searched.vectors < prior_draws.min((0, 1))) | (searched.vectors > prior_draws.max((0, 1)))).any(-1)
    best = np.column_stack(
        [searched.log_posterior.argmax(1), np.where(is_beyond, searched.log_posterior, -np.inf).argmax(1)]
    )
    return Population(*(leaf[np.arange(len(prior_draws))[:, None], best] for leaf in searched))


@np.errstate(all="ignore")  # a vague prior's draws may be of any size
def with_distant_modes(
    densities: Densities,
    population: Population,
    prior_draws: np.ndarray,
    moves: int,
    choices: Choices,
    rng: np.random.Generator,
) -> Population:
    """The tempered particles, with half of a population moved to any mode that it has missed.

    They then show where the modes are, but no longer their masses.
    """
    searched, (rows, count, _) = _random_search(densities, prior_draws, rng), prior_draws.shape
    top, leader = (
        population.log_posterior.max(1),
        population.vectors[np.arange(rows), population.log_posterior.argmax(1)][:, None],
    )
    way = leader + np.linspace(0, 1, count)[:, None] * (searched.vectors[:, 1:] - leader)
    is_parted = np.add(*densities(way)).min(1) < np.minimum(searched.log_posterior[:, 1], top) - HIGHER
    is_higher = searched.log_posterior[:, 0] > top + HIGHER
    if not (has_missed := is_higher | (is_parted & (searched.log_posterior[:, 1] > top - WITHIN))).any():
        return population
    found = np.where(is_higher[:, None], searched.vectors[:, 0], searched.vectors[:, 1])[:, None].repeat(count, 1)
    newcomers = Population(found, *densities(found))
    for _ in range(SETTLING):
        move(densities, newcomers, np.ones(rows), prior_draws, moves, choices, rng)
    for old, new in zip(population, newcomers, strict=True):
        old[has_missed, ::2] = new[has_missed, ::2]
    return population
