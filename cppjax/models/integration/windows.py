"""Proposals for the parameters of a segment that begins at any index.

A law is fitted to each mode of the posterior of each stretch of 1, 2, 4, ... values. Whatever a segment's length, one
of the stretches that begin with it is at least half as long, so an equal mixture of them covers its posterior. That
holds of a single outlier too. Long stretches change little from one start to the next, so neighbours share them.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.models.base import Model
from cppjax.models.generative import coordinates
from cppjax.models.integration import modes, scouts
from cppjax.models.integration.modes import Effort
from cppjax.models.integration.points import Student, student_points
from cppjax.models.rows import contexts
from cppjax.numerics import pacing
from cppjax.numerics.sums import floored

LONGEST = 4096
OVERLAP = 16  # stretches of one length that cover an index
BLOCK = 4  # values whose densities are taken together
AT_ONCE = 16
WIDTH = 8 * BLOCK * AT_ONCE  # densities that a step of the optimiser takes side by side, at about 8 points a stretch
CORRECTION_DRAWS = 64
SCOUTED = 4  # runs of a stretch whose own best places are among its guesses


def _levels(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each level's length, the step between its stretches, and their number."""
    lengths = 2 ** np.arange((min(n, LONGEST) - 1).bit_length() + 1)
    strides = np.maximum(lengths // OVERLAP, 1)
    return lengths, strides, -(-n // strides)


def _places(n: int, start: Array) -> Array:
    """The stretch of each length that serves a start."""
    _, strides, counts = (each.astype(np.int32) for each in _levels(n))
    return np.cumsum(counts, dtype=np.int32) - counts + jnp.minimum((start + strides - 1) // strides, counts - 1)


def for_start(proposals: Student, n: int, start: Array) -> Student:
    """The laws for one start, along axes (length, mode), from those that `fit` gave for n values."""
    places, size = _places(n, start), proposals.centre.shape[-1]
    centre, root, inverse = (leaf[places] for leaf in proposals)
    return Student(
        centre.reshape(len(places), -1, size),
        *(matrix.reshape(len(places), -1, size, size) for matrix in (root, inverse)),
    )


def _guesses(model: Model, count: int, standard: Array) -> tuple[Array, Array]:
    """Places to start climbing from, and the prior's widths."""
    drawn = jax.vmap(lambda key: coordinates.draw(model, key)[1])(jax.random.split(jax.random.key(0), count))
    drawn, (moderate, size) = (
        drawn.astype(standard.dtype),
        (standard[:: max(2 * len(standard) // count, 1)], standard.shape[1]),
    )
    # A vague prior's own draws may all be absurd, so moderate values are tried too.
    guesses = jnp.concatenate([drawn, 3 * moderate, jnp.zeros((1, size), drawn.dtype)])
    widths = jnp.minimum(abs(drawn[1:] - drawn[:-1]), 1e6).mean(0) / 2 + 1e-30
    for place, values in coordinates.choices(model):  # each is tried, however rare
        turns = np.random.default_rng(place).permutation(np.resize(values, len(guesses)))
        guesses, widths = guesses.at[:, place].set(turns.astype(drawn.dtype)), widths.at[place].set(0.1)
    return guesses, widths


def fit(model: Model, x: Array, effort: Effort) -> Student:
    """Laws along axes (stretch, mode), for one series."""
    n, dtype, size = len(x), x.dtype, coordinates.dimension(model)
    model, data = lax.stop_gradient((model, contexts(model, x)))
    lengths, strides, counts = _levels(n)
    starts = np.concatenate([stride * np.arange(count) for stride, count in zip(strides, counts, strict=True)])
    stretches = np.stack([starts, np.repeat(lengths, counts), np.repeat(np.arange(len(counts)), counts)], 1).astype(
        np.int32
    )
    stretches = np.pad(stretches, [(0, -len(stretches) % AT_ONCE), (0, 0)], "edge").reshape(-1, AT_ONCE, 3)
    seen_until = jnp.where(data[1], 0, jnp.arange(1, n + 1, dtype=jnp.int32)).max()

    standard = student_points(CORRECTION_DRAWS * max(size // 2, 1), size, jax.random.key(0), dtype)
    guesses, widths = _guesses(model, effort.guesses, standard)
    suggested = scouts.best_places(model, data)

    def log_prior(vector: Array) -> Array:
        return coordinates.decode(model, vector)[1]

    def fit_one(centres: Array, stretch: Array) -> Student:
        start, stop = stretch[0], jnp.minimum(stretch[0] + stretch[1], seen_until)

        def log_density(vectors: Array) -> Array:
            params, log_priors = jax.vmap(lambda vector: coordinates.decode(model, vector))(vectors)

            def add(block: Array, total: Array) -> Array:
                index = start + BLOCK * block + np.arange(BLOCK, dtype=np.int32)
                values, missing, at = jax.tree.map(lambda leaf: leaf[index], data)

                def term(*row: Any) -> Array:
                    return jax.vmap(lambda point: coordinates.log_likelihood(model, point, start, *row))(params)

                return total + jax.vmap(term)(values, missing | (index >= stop), at).sum(0)

            log_priors = jnp.where(log_priors < jnp.inf, log_priors, jnp.nan)
            return floored(lax.fori_loop(np.int32(0), (stop - start + BLOCK - 1) // BLOCK, add, log_priors))

        # A narrow mode, such as a frequency's, is easier to find in half of the stretch, and to follow from there.
        halves = jax.vmap(lambda begin: _places(n, begin)[jnp.maximum(stretch[2] - 1, 0)])(
            jnp.stack([start, start + stretch[1] // 2])
        )
        runs = (start + jnp.maximum(stop - start, 0) * np.arange(SCOUTED, dtype=np.int32) // SCOUTED) // scouts.RUN
        tried = jnp.concatenate([guesses, centres[halves].reshape(-1, size), suggested[runs]])
        return modes.fit(log_density, log_prior, tried, widths, standard, effort)

    def fit_some(carry: tuple[Array, Array], some: Array) -> tuple[tuple[Array, Array], Student]:
        centres, done = carry
        laws = jax.vmap(fit_one, (None, 0))(centres, some)
        return (lax.dynamic_update_slice_in_dim(centres, laws.centre, done, 0), done + AT_ONCE), laws

    centres = jnp.zeros((len(stretches) * AT_ONCE, effort.modes, size), dtype)
    laws = pacing.scan(fit_some, (centres, jnp.int32(0)), jnp.asarray(stretches))[1]
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), laws)
