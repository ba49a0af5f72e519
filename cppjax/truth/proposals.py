"""Proposals for the parameters of a segment that begins at any index, found by tempering from the prior.

Stretches of 1, 2, 4, ... values are tempered, so that one near a start resembles any segment that begins there.
Each chain tempers them for itself. Chains that have missed different modes then disagree, and R-hat shows it.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.integration.tempering.evidence import ROWS, Tempering
from cppjax.integration.tempering.mixtures import FREEDOM, StudentMixture
from cppjax.numerics.linalg import materialised, small_product, total
from cppjax.numerics.special import LOG_ZERO, exp, log
from cppjax.runtime.layout import padded_length

OVERLAP = 4  # stretches of one length that cover an index
LAWS_A_LENGTH = 2  # that a start keeps on average, at the least effort
NARROWING = 0.9  # a t law is wider than its scale says


class StartProposals(NamedTuple):
    """A mixture of multivariate t laws for each start, along axes (start, law)."""

    below: Array  # the running sum of the laws' shares
    log_factor: Array  # a law's share times its density at its centre
    centre: Array
    root: Array
    inverse: Array

    @property
    def size(self) -> int:
        return self.centre.shape[-1]

    @property
    def uniforms_a_draw(self) -> int:
        return self.size + 1 + FREEDOM // 2

    def draw(self, uniform: Array) -> Array:
        """`(candidates, n, d)`, from uniform numbers `(uniforms_a_draw, candidates, n)`."""
        uniform = jnp.maximum(uniform, jnp.finfo(uniform.dtype).eps)
        picks = (self.below[:, :-1] <= uniform[0, ..., None]).sum(-1, dtype=jnp.int32)
        index = jnp.arange(len(self.below), dtype=jnp.int32)
        chi_square = -2 * log(functools.reduce(operator.mul, uniform[1 + self.size :]))
        standard = jnp.moveaxis(
            lax.erf_inv(2 * uniform[1 : 1 + self.size] - 1) * jnp.sqrt(2 * FREEDOM / chi_square), 0, -1
        )
        picks, standard = materialised((picks, standard))
        return self.centre[index, picks] + small_product(self.root[index, picks], standard)

    def log_prob(self, vectors: Array) -> Array:
        standard = small_product(self.inverse, vectors[:, :, None] - self.centre)
        spread = sum((standard[..., k] ** 2 / FREEDOM for k in range(self.size)), jnp.ones((), standard.dtype))
        log_parts = self.log_factor - (FREEDOM + self.size) / 2 * log(jnp.minimum(spread, jnp.finfo(spread.dtype).max))
        log_parts = materialised(log_parts)
        peak = log_parts.max(-1)
        return peak + log(total(exp(log_parts - peak[..., None])))


def _stretches(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows (start, stop), the shortest first; and at [start, k], the row of the k-th length that serves that start."""
    bounds: list[np.ndarray] = []
    places, index = [], np.arange(n)
    for length in (2**k for k in range((n - 1).bit_length() + 1)):
        stride = max(length // OVERLAP, 1)
        starts = index[::stride]
        places.append(sum(map(len, bounds)) + np.minimum(-(-index // stride), len(starts) - 1))
        bounds.append(np.column_stack([starts, np.minimum(starts + length, n)]))
    return np.concatenate(bounds).astype(np.int32), np.column_stack(places)


def fit(
    tempering: Tempering,
    n: int,
    starts: int,
    chains: int,
    effort: int,
    rng: np.random.Generator,
    gained: Callable[[float], None],
) -> StartProposals:
    """Proposals along axes (chain, start, law), for a series of n values in a batch whose longest has `starts`.

    `gained` hears of each further fraction of the work that is done.
    """
    bounds, places = _stretches(n)
    rows = np.repeat(bounds, chains, 0)
    launches = np.pad(rows, [(0, -len(rows) % ROWS), (0, 0)], "edge").reshape(-1, ROWS, 2)
    clusters, lengths = [], np.diff(launches).max((1, 2))
    for some, length in zip(launches, lengths, strict=True):
        clusters.append(tempering.run(some, rng)[0][:3])
        gained(length / lengths.sum())
    share, centre, root = (np.concatenate(leaves) for leaves in zip(*clusters, strict=True))

    # Each start keeps the weightiest of its stretches' clusters.
    lengths_kept = (padded_length(starts) - 1).bit_length() + 1  # so that few programs serve
    places = np.pad(places, [(0, starts - n), (0, lengths_kept - places.shape[1])], "edge")
    own_rows = places * chains + np.arange(chains)[:, None, None]
    order = np.argsort(-share[own_rows].reshape(chains, starts, -1), -1, kind="stable")
    level, cluster = np.divmod(order[..., : LAWS_A_LENGTH * effort * places.shape[1]], share.shape[1])
    picked = np.take_along_axis(own_rows, level, -1), cluster
    kept = StudentMixture(
        share[picked] / share[picked].sum(-1, keepdims=True), centre[picked], NARROWING * root[picked]
    )
    below = np.cumsum(kept.share, -1)
    leaves = (
        below / below[..., -1:],
        np.maximum(kept.log_factors, LOG_ZERO),
        kept.centre,
        kept.root,
        np.linalg.inv(kept.root),
    )
    largest = np.finfo(tempering.dtype).max
    return StartProposals._make(np.clip(leaf, -largest, largest).astype(tempering.dtype) for leaf in leaves)
