"""Fits a proposal to each mode of the posterior of each stretch of 1, 2, 4, ... values.

Whatever a segment's length, one of the stretches that begin with it is at least half as long, so an equal mixture of
their proposals covers its posterior. That holds of a single outlier too. Long stretches change little from one start to
the next, so neighbouring starts share them.

The search for modes starts from draws of the prior, and from points that the values suggest. A likelihood with room for
outliers is flat away from the data, so without the latter it would miss a mode in the prior's tail.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.integration import modes
from cppjax.integration.laplace import ProductStudent, student_points
from cppjax.integration.modes import SearchEffort
from cppjax.models import coordinates
from cppjax.models.base import Model
from cppjax.models.series import contexts
from cppjax.numerics.loops import Span
from cppjax.numerics.special import floored

SCATTERED_DRAWS = 1024
WIDEST = 50.0  # times the prior's spread
RUN = 4  # values that choose a place together
LONGEST = 4096
OVERLAP = 16  # stretches of one length that cover an index
BLOCK = 4  # values whose densities are taken together
AT_ONCE = 16
WIDTH = 8 * BLOCK * AT_ONCE  # densities that a step of the optimiser takes side by side, at about 8 points a stretch
CORRECTION_DRAWS = 64
SUGGESTED_RUNS = 4  # runs of a stretch whose own best places are among its guesses


def _scattered(model: Model, dtype: np.dtype) -> Array:
    """Draw from the prior, and push some of each draw's coordinates outward."""
    drawn = jax.vmap(lambda key: coordinates.draw(model, key)[1])(jax.random.split(jax.random.key(1), SCATTERED_DRAWS))
    rng, centre = np.random.default_rng(0), drawn.mean(0)
    turns = rng.random(drawn.shape)
    is_pushed = turns <= np.maximum(rng.random((SCATTERED_DRAWS, 1)), turns.min(1, keepdims=True))
    is_pushed[:, [place for place, _ in coordinates.choices(model)]] = False
    factors = np.where(is_pushed, WIDEST ** rng.random((SCATTERED_DRAWS, 1)), 1)
    return centre.astype(dtype) + factors.astype(dtype) * (drawn - centre).astype(dtype)


def _suggested_by_values(model: Model, data: coordinates.SeriesRows) -> Array:
    """For each run of values, pick the best of many points for a segment whose values were all like those."""
    n, scattered = len(data[0]), _scattered(model, data[0].dtype)

    def of_run(start: Array) -> Array:
        rows = jax.tree.map(lambda leaf: leaf[start + np.arange(RUN, dtype=np.int32)], data)

        def best_of(vectors: Array) -> Array:
            def log_posterior(vector: Array) -> Array:
                params, log_prior = coordinates.decode(model, vector)
                return log_prior + coordinates.along_series(model, params, start, rows).sum() * (n / RUN)

            log_densities = jax.vmap(log_posterior)(vectors)
            return vectors[jnp.argmax(floored(jnp.where(log_densities < jnp.inf, log_densities, jnp.nan)))]

        # Under a vague prior every draw may be far off, so a value itself is tried as each coordinate.
        best = best_of(scattered)
        return best_of(jnp.where(np.eye(len(best) + 1, len(best), -1, bool), rows[0].ravel()[0], best))

    return lax.map(of_run, np.arange(0, n, RUN, dtype=np.int32))


def _levels(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each level's length, the step between its stretches, and their number."""
    lengths = 2 ** np.arange((min(n, LONGEST) - 1).bit_length() + 1)
    strides = np.maximum(lengths // OVERLAP, 1)
    return lengths, strides, -(-n // strides)


def _stretches_for(n: int, start: Array) -> Array:
    """Return the index of the stretch of each length that serves a start."""
    _, strides, counts = (each.astype(np.int32) for each in _levels(n))
    return np.cumsum(counts, dtype=np.int32) - counts + jnp.minimum((start + strides - 1) // strides, counts - 1)


def for_start(proposals: ProductStudent, n: int, start: Array) -> ProductStudent:
    """Pick the proposals for one start, along axes (length, mode), from those that `fit` gave for n values."""
    places, size = _stretches_for(n, start), proposals.centre.shape[-1]
    centre, root, inverse = (leaf[places] for leaf in proposals)
    return ProductStudent(
        centre.reshape(len(places), -1, size),
        *(matrix.reshape(len(places), -1, size, size) for matrix in (root, inverse)),
    )


def _guesses(model: Model, count: int, standard: Array) -> tuple[Array, Array]:
    """Return starting points for the search for modes, and the prior's widths."""
    drawn = jax.vmap(lambda key: coordinates.draw(model, key)[1])(jax.random.split(jax.random.key(0), count))
    drawn, size = drawn.astype(standard.dtype), standard.shape[1]
    moderate = standard[:: max(2 * len(standard) // count, 1)]
    # A vague prior's own draws may all be absurd, so moderate values are tried too.
    guesses = jnp.concatenate([drawn, 3 * moderate, jnp.zeros((1, size), drawn.dtype)])
    widths = jnp.minimum(abs(drawn[1:] - drawn[:-1]), 1e6).mean(0) / 2 + 1e-30
    for place, values in coordinates.choices(model):  # each is tried, however rare
        turns = np.random.default_rng(place).permutation(np.resize(values, len(guesses)))
        guesses, widths = guesses.at[:, place].set(turns.astype(drawn.dtype)), widths.at[place].set(0.1)
    return guesses, widths


def fit(model: Model, x: Array, span: Span, effort: SearchEffort) -> ProductStudent:
    """Return proposals along axes (stretch, mode), for one series."""
    n, dtype, size = len(x), x.dtype, coordinates.dimension(model)
    model, data = lax.stop_gradient((model, contexts(model, x)))
    lengths, strides, counts = _levels(n)
    starts = np.concatenate([stride * np.arange(count) for stride, count in zip(strides, counts, strict=True)])
    levels = np.repeat(np.arange(len(counts)), counts)
    stretches = np.stack([starts, lengths[levels], levels], 1).astype(np.int32)
    stretches = np.pad(stretches, [(0, -len(stretches) % AT_ONCE), (0, 0)], "edge").reshape(-1, AT_ONCE, 3)
    seen_until = jnp.where(data[1], 0, jnp.arange(1, n + 1, dtype=jnp.int32)).max()

    standard = student_points(CORRECTION_DRAWS * max(size // 2, 1), size, jax.random.key(0), dtype)
    guesses, widths = _guesses(model, effort.guesses, standard)
    suggested = _suggested_by_values(model, data)

    def log_prior(vector: Array) -> Array:
        return coordinates.decode(model, vector)[1]

    def fit_one(centres: Array, stretch: Array) -> ProductStudent:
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
        halves = jax.vmap(lambda begin: _stretches_for(n, begin)[jnp.maximum(stretch[2] - 1, 0)])(
            jnp.stack([start, start + stretch[1] // 2])
        )
        runs = (
            start + jnp.maximum(stop - start, 0) * np.arange(SUGGESTED_RUNS, dtype=np.int32) // SUGGESTED_RUNS
        ) // RUN
        tried = jnp.concatenate([guesses, centres[halves].reshape(-1, size), suggested[runs]])
        return modes.fit(log_density, log_prior, tried, widths, standard, effort)

    def fit_some(carry: tuple[Array, Array], some: Array) -> tuple[tuple[Array, Array], ProductStudent]:
        centres, done = carry
        laws = jax.vmap(fit_one, (None, 0))(centres, some)
        return (lax.dynamic_update_slice_in_dim(centres, laws.centre, done, 0), done + AT_ONCE), laws

    centres = jnp.zeros((len(stretches) * AT_ONCE, effort.modes, size), dtype)
    laws = span.in_blocks(max(n // len(stretches), 1)).scan(fit_some, (centres, jnp.int32(0)), jnp.asarray(stretches))[
        1
    ]
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), laws)
