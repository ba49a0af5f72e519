"""Proposals for the parameters of a segment that begins at any index.

A law is fitted to the posterior of each stretch of 1, 2, 4, ... values. Whatever a segment's length, one of those that
begin with it is at least half as long, so an equal mixture of them covers its posterior. That holds of a single
outlier too. Long stretches change little from one start to the next, so neighbours share them.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.models.base import Model, contexts
from cppjax.models.integration import coordinates, optimiser
from cppjax.models.integration.points import Student, student_points
from cppjax.numerics.sums import floored

LONGEST = 4096
OVERLAP = 16  # stretches of one length that cover an index
BLOCK = 4  # values whose densities are taken together
AT_ONCE = 16
GUESSES = 32
CORRECTION_DRAWS = 64


def _levels(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each level's length, the step between its stretches, and their number."""
    lengths = 2 ** np.arange((min(n, LONGEST) - 1).bit_length() + 1)
    strides = np.maximum(lengths // OVERLAP, 1)
    return lengths, strides, -(-n // strides)


def for_start(proposals: Student, n: int, start: Array) -> Student:
    """The laws for one start, along a leading axis, from those that `fit` gave for n values."""
    _, strides, counts = (each.astype(np.int32) for each in _levels(n))
    places = np.cumsum(counts, dtype=np.int32) - counts + jnp.minimum((start + strides - 1) // strides, counts - 1)
    return jax.tree.map(lambda leaf: leaf[places], proposals)


def fit(model: Model, x: Array) -> Student:
    """A law for every stretch of one series."""
    n, dtype, size = len(x), x.dtype, coordinates.dimension(model)
    model, data = lax.stop_gradient((model, contexts(model, x)))
    lengths, strides, counts = _levels(n)
    starts = np.concatenate([stride * np.arange(count) for stride, count in zip(strides, counts, strict=True)])
    stretches = np.stack([starts, np.repeat(lengths, counts)], 1).astype(np.int32)
    stretches = np.pad(stretches, [(0, -len(stretches) % AT_ONCE), (0, 0)], "edge").reshape(-1, AT_ONCE, 2)
    seen_until = jnp.where(data[1], 0, jnp.arange(1, n + 1, dtype=jnp.int32)).max()

    key = jax.random.key(0)
    drawn = jax.vmap(lambda key: coordinates.draw(model, key)[1])(jax.random.split(key, GUESSES)).astype(dtype)
    standard = student_points(CORRECTION_DRAWS * max(size // 2, 1), size, key, dtype)
    # A vague prior's own draws may all be absurd, so moderate values are tried too.
    guesses = jnp.concatenate([drawn, 3 * standard[: GUESSES // 2], jnp.zeros((1, size), dtype)])
    widths = jnp.minimum(abs(drawn[1:] - drawn[:-1]), 1e6).mean(0) / 2 + 1e-30

    def fit_one(stretch: Array) -> Student:
        start, stop = stretch[0], jnp.minimum(stretch[0] + stretch[1], seen_until)

        def log_density(vectors: Array) -> Array:
            params, log_prior = jax.vmap(lambda vector: coordinates.decode(model, vector))(vectors)

            def add(block: Array, total: Array) -> Array:
                index = start + BLOCK * block + np.arange(BLOCK, dtype=np.int32)
                values, missing, at = jax.tree.map(lambda leaf: leaf[index], data)

                def term(*row: Any) -> Array:
                    return jax.vmap(lambda own: coordinates.log_likelihood(model, own, start, *row))(params)

                return total + jax.vmap(term)(values, missing | (index >= stop), at).sum(0)

            log_prior = jnp.where(log_prior < jnp.inf, log_prior, jnp.nan)
            return floored(lax.fori_loop(np.int32(0), (stop - start + BLOCK - 1) // BLOCK, add, log_prior))

        return optimiser.fit(log_density, guesses, widths, standard)

    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), lax.map(jax.vmap(fit_one), stretches))
