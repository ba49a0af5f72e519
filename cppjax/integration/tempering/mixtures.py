"""Mixtures of multivariate Student-t distributions, and how one is fitted to a population of particles.

Two particles belong to one cluster unless the density dips between them, so there is a component for each mode, however
unequal the modes' sizes. The mixtures serve as proposals, for importance sampling and for MCMC.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy  # its modules load at first use, and `special` takes a third of a second

from cppjax.integration.tempering.smc import Densities, Population

FREEDOM = 4  # tails this heavy keep importance weights bounded
WAYPOINTS = (0.38, 0.71)  # between two particles; no simple fractions, since modes may lie at even steps
DIP = 1.0  # in log density; a deeper one between two particles is a valley


class StudentMixture(NamedTuple):
    """Arrays along (..., cluster). An unused cluster has no share."""

    share: np.ndarray
    centre: np.ndarray
    root: np.ndarray  # of the scale matrix
    freedom: float = FREEDOM

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return `(populations, count, d)` draws, whose components are picked systematically."""
        rows, size = np.arange(len(self.share))[:, None], self.centre.shape[-1]
        levels = (np.arange(count) + rng.random((len(rows), 1))) / count
        below = np.cumsum(self.share, 1)
        picks = (below[:, None] < (levels * below[:, -1:])[..., None]).sum(-1)
        standard = rng.standard_normal((*picks.shape, size))
        standard /= np.sqrt(rng.chisquare(self.freedom, (*picks.shape, 1)) / self.freedom)
        return self.centre[rows, picks] + (self.root[rows, picks] @ standard[..., None])[..., 0]

    def log_prob(self, vectors: np.ndarray) -> np.ndarray:
        """Return the log density of `(populations, count, d)` vectors."""
        standard = (vectors[:, None] - self.centre[:, :, None]) @ np.linalg.inv(self.root).swapaxes(-1, -2)
        with np.errstate(over="ignore"):
            log_kernel = -(self.freedom + vectors.shape[-1]) / 2 * np.log1p((standard**2).sum(-1) / self.freedom)
        return scipy.special.logsumexp(self.log_factors[..., None] + log_kernel, 1)

    @property
    def log_factors(self) -> np.ndarray:
        """The log of each component's share times its density at its centre."""
        half, power = self.centre.shape[-1] / 2, self.freedom / 2
        constant = math.lgamma(power + half) - math.lgamma(power) - half * math.log(self.freedom * math.pi)
        with np.errstate(divide="ignore"):
            return np.log(self.share) + constant - np.linalg.slogdet(self.root)[1]


def _members(densities: Densities, population: Population, most: int) -> np.ndarray:
    """Return a `(populations, most, particles)` mask.

    The best free particle gathers all that no valley parts from it.
    """
    log_posterior, rows = population.log_posterior, np.arange(len(population.vectors))
    is_free = np.isfinite(log_posterior)
    members = np.zeros((len(rows), most, log_posterior.shape[1]), bool)
    for cluster in range(most - 1):
        if not is_free.any():
            break
        leader = population.vectors[rows, np.where(is_free, log_posterior, -np.inf).argmax(1)][:, None]
        between = [np.add(*densities(leader + way * (population.vectors - leader))) for way in WAYPOINTS]
        members[:, cluster] = is_free & (np.min(between, 0) >= log_posterior - DIP)
        is_free &= ~members[:, cluster]
    members[:, -1] = is_free
    return members


def _root(covariance: np.ndarray, centre: np.ndarray, resolution: float) -> np.ndarray:
    """Return a Cholesky factor that exists whatever the particles did, and is no finer than their floats."""
    identity = np.eye(centre.shape[-1])
    spread = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    spread = np.maximum(spread, resolution * np.maximum(abs(centre), resolution))
    correlation = covariance / spread[..., None] / spread[..., None, :]
    return spread[..., None] * np.linalg.cholesky(np.where(identity, 1 + 1e-9, correlation))


def clusters_of(densities: Densities, population: Population, most: int, resolution: float) -> StudentMixture:
    """Fit up to `most` components to each population. `resolution` is the relative spacing of the floats in use."""
    members, size = _members(densities, population, most), population.vectors.shape[-1]
    members[~members.any((1, 2)), 0] = True  # every particle lies beyond reach, and any law will do
    counts = members.sum(-1)
    weights = members / np.maximum(counts, 1)[..., None]
    vectors = np.clip(np.nan_to_num(population.vectors), -1e100, 1e100)  # so that they can be squared
    centre = weights @ vectors
    offsets = vectors[:, None] - centre[:, :, None]
    covariance = (weights[..., None] * offsets).swapaxes(-1, -2) @ offsets
    # Too few particles say nothing of a mode's shape, so it borrows that of the largest.
    largest = covariance[np.arange(len(counts)), counts.argmax(1)][:, None]
    covariance = np.where((counts > 2 * size + 1)[..., None, None], covariance, largest)
    # The root of the count gives minor modes more than their due, which they need if they matter after all.
    share = np.sqrt(counts)
    return StudentMixture(share / share.sum(1, keepdims=True), centre, _root(covariance, centre, resolution))
