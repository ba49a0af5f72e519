"""Tempering: particles carried from a prior to its posterior, with the evidence gathered on the way.

It uses no optimiser, so it does not miss what one misses. Its evidence stays right even when the particles lose one of
two like modes. It runs in NumPy, so that only the densities have to be compiled.
Every array has a leading axis of independent populations.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

WALL = -1e18  # an impossible value's log density. It is finite, so that particles can shed such values one by one.
KEPT_SHARE = 0.5  # of the effective particles, at each rise in heat
MAX_STAGES = 300
LEAST_LOG2_RISE = -80.0  # small enough to tell walls apart

Densities = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Takes vectors `(populations, particles, d)`, and gives their log priors and log likelihoods."""

Choices = tuple[tuple[int, range], ...]
"""Coordinates that lie close to whole numbers, and those numbers."""


class Population(NamedTuple):
    vectors: np.ndarray
    log_prior: np.ndarray
    log_likelihood: np.ndarray

    @property
    def heights(self) -> np.ndarray:
        return self.log_prior + self.log_likelihood


def _next_rise(log_likelihood: np.ndarray, room: np.ndarray) -> np.ndarray:
    """The greatest rise in heat, up to `room`, that keeps enough of the particles effective."""
    below = log_likelihood - log_likelihood.max(1, keepdims=True)

    def is_gentle(rise: np.ndarray) -> np.ndarray:
        weights = np.exp(np.maximum(rise[:, None] * below, -50))
        return weights.sum(1) ** 2 >= KEPT_SHARE * below.shape[1] * (weights**2).sum(1)

    low, width = np.full(len(room), LEAST_LOG2_RISE), -LEAST_LOG2_RISE
    while width > 0.25:
        width /= 2
        low += width * is_gentle(room * 2 ** (low + width))
    return np.where(is_gentle(room), room, room * 2**low)


def _resampled(population: Population, weights: np.ndarray, rng: np.random.Generator) -> Population:
    count, size = weights.shape
    below = np.cumsum(weights, 1)
    copies = np.diff(np.floor(size * (below / below[:, -1:]) + 0.999 * rng.random((count, 1))), prepend=0)
    picks = np.repeat(np.arange(count * size), copies.astype(int).ravel())
    return Population(*(leaf.reshape(count * size, *leaf.shape[2:])[picks].reshape(leaf.shape) for leaf in population))


def _proposed(
    vectors: np.ndarray, others: np.ndarray, first: np.ndarray, choices: Choices, rng: np.random.Generator
) -> np.ndarray:
    """A symmetric step for each particle, by differential evolution.

    The difference of two `others` has the scale of one mode, or is the jump between two. A few particles step by a
    fraction of a difference of the `first` draws instead, which frees a population that has collapsed to one point.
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
    steps[:, freed] = first[:, left[freed]] - first[:, right[freed]]
    moved = vectors + scale * steps
    for place, values in choices:
        turned = np.flatnonzero(rng.random(count) < 0.2)
        now = vectors[:, turned, place]
        moved[:, turned, place] = now - np.round(now) + rng.choice(values, len(turned))
    return moved


def move(
    densities: Densities,
    population: Population,
    heat: np.ndarray,
    first: np.ndarray,
    moves: int,
    choices: Choices,
    rng: np.random.Generator,
) -> None:
    """Metropolis steps, in place, with each population's likelihood raised to its `heat`."""
    others = population.vectors.copy()
    for _ in range(moves):
        moved = _proposed(population.vectors, others, first, choices, rng)
        tried = Population(moved, *densities(moved))
        with np.errstate(invalid="ignore"):
            gain = tried.log_prior - population.log_prior
            gain += heat[:, None] * (tried.log_likelihood - population.log_likelihood)
        is_taken = (gain > -rng.standard_exponential(gain.shape)) & (gain < np.inf)
        for old, new in zip(population, tried, strict=True):
            old[is_taken] = new[is_taken]


def temper(
    densities: Densities, first: np.ndarray, moves: int, choices: Choices, rng: np.random.Generator
) -> tuple[Population, np.ndarray]:
    """Posterior particles from `first`, which are draws from the prior, and each population's log evidence.

    A draw whose log prior is -inf lies beyond the reach of its coordinates. It keeps its weight, and never moves.
    """
    population = Population(first, *densities(first))
    heat, log_evidence = np.zeros((2, len(first)))
    for stage in range(MAX_STAGES):
        room = 1 - heat
        rise = room if stage == MAX_STAGES - 1 else _next_rise(population.log_likelihood, room)
        peak = population.log_likelihood.max(1)
        weights = np.exp(rise[:, None] * (population.log_likelihood - peak[:, None]))
        log_evidence += rise * peak + np.log(weights.mean(1))
        heat = np.where(rise == room, 1, heat + rise)
        population = _resampled(population, weights, rng)
        move(densities, population, heat, first, moves, choices, rng)
        if (heat == 1).all():
            break
    return population, log_evidence
