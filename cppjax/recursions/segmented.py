"""What follows from a given segmentation: its joint density, draws of its parameters, and bands for its values.

A segmentation is a mask of changes along time. Each function takes one pass over the series, and restarts the model's
statistics at every change.
"""

from collections.abc import Callable
from typing import Any, TypedDict, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.hazards import log_chances
from cppjax.models.base import Context, Model, Stats
from cppjax.models.numerical import Numerical, opened
from cppjax.models.series import Output, Series, contexts, within
from cppjax.numerics.loops import Span, put, select

Kept = TypeVar("Kept")


def contexts_in_segments(model: Model, x: Array, changes: Array) -> tuple[Array, tuple[Array, Array, Context]]:
    """Return the start of each value's segment, and `contexts` with ages that count from there."""
    (values, missing, at), index = contexts(model, x), jnp.arange(len(x), dtype=jnp.int32)
    start = lax.cummax(jnp.where(changes, index, 0))
    return start, (values, missing, at._replace(age=(index - start).astype(x.dtype), first=start == 0))


def _blank(series: Series, t: Array) -> Stats:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, series.x.dtype), opened(series.model, t))


def _through_segments(
    series: Series, changes: Array, observe: Callable[[Kept, Stats, Array, Array], Kept], kept: Kept
) -> tuple[Array, Kept]:
    """Return the start of each value's segment, and what `observe(kept, statistics, score, t)` has kept."""
    model, index = series.model, jnp.arange(len(changes), dtype=jnp.int32)
    start, (values, missing, at) = contexts_in_segments(model, series.x, changes)

    def grow(carry: tuple[Stats, Kept], row: tuple[Array, Array, Array, Context]) -> tuple[tuple[Stats, Kept], None]:
        t, value, is_missing, context = row
        stats = select(context.age == 0, _blank(series, t), carry[0])
        stats, score = select(is_missing, (stats, 0), model._step(stats, value, context))
        return (stats, observe(carry[1], stats, score, t)), None

    return start, lax.scan(grow, (_blank(series, index[0]), kept), (index, values, missing, at))[0][1]


def joint_kernel(series: Series, span: Span, candidates: Array) -> Output[Array]:
    """Compute the joint log density of the series and each segmentation in `candidates`, which is `(n, count)`."""
    index = jnp.arange(len(series.x), dtype=jnp.int32)

    def log_joint(changes: Array) -> Array:
        zero = jnp.zeros((), series.x.dtype)
        start, log_fit = _through_segments(series, changes, lambda total, stats, score, t: total + score, zero)
        log_steps = jnp.where(changes, *log_chances(series.hazard, index, index - jnp.roll(start, 1)))
        return log_fit + within(series, log_steps.at[0].set(0), 0).sum()

    return {"value": jax.vmap(log_joint, 1)(candidates)}


def parameters_in_force(series: Series, changes: Array, key: Array, most: int) -> dict[str, Array]:
    """Draw each segment's parameters, and repeat them along it. There are at `most` so many segments."""
    number = jnp.cumsum(changes, dtype=jnp.int32)

    def keep(each: Stats, stats: Stats, score: Array, t: Array) -> Stats:
        return put(each, stats, number[t])

    blanks = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (most, *leaf.shape)), _blank(series, jnp.int32(0)))
    each = _through_segments(series, changes, keep, blanks)[1]
    drawn = jax.vmap(series.model.posterior_draw)(each, jax.random.split(key, most))
    return {name: within(series, values[number].astype(series.x.dtype)) for name, values in drawn.items()}


class BandsOutput(TypedDict):
    bands: Array
    next: Array


def bands_kernel(series: Series, span: Span, changes: Array) -> BandsOutput:
    """Compute each value's predictive band given its whole segment, and the next value's if nothing changes."""
    model = series.model
    # Quantiles are costly, and for these models they hold for a whole segment.
    is_plain = isinstance(model, Numerical) or (type(model).band is Model.band and not model._is_users_code)
    steady = is_plain and not (model.given or model.lags)
    # One more row, missing, gives the context of the value after the last.
    x = jnp.concatenate([series.x, jnp.full_like(series.x[:1], jnp.nan)])
    index = jnp.arange(len(x), dtype=jnp.int32)
    opens = jnp.append(changes, False) | (index == 0)
    values, missing, at = contexts_in_segments(model, x, opens)[1]

    def grow(stats: Any, row: Any) -> tuple[Any, Any]:
        t, opening, value, gone, row_context = row
        stats = select(opening, opened(model, t), stats)
        stats = select(gone, stats, model.add(stats, value, row_context))
        return stats, stats

    def band_of(stats: Any, row_context: Any) -> Array:
        return jnp.stack(model.band(stats, row_context), -1).astype(series.x.dtype)

    def describe(carry: Any, row: Any) -> tuple[Any, Array]:
        closing, stats, row_context = row
        whole = select(closing, stats, carry[0])
        if steady and span.on_cpu:
            # A loop of one turn or none stays lazy under vmap.
            band = lax.while_loop(
                lambda due: due[0], lambda _: (np.False_, band_of(whole, row_context)), (closing, carry[1])
            )[1]
        else:
            band = band_of(whole, row_context)
        return (whole, band), band

    last, growing = span.scan(grow, opened(model, jnp.int32(0)), (index, opens, values, missing, at))
    blank = jnp.zeros_like(jax.eval_shape(band_of, last, jax.tree.map(lambda leaf: leaf[0], at)))
    _, bands = span.scan(describe, (last, blank), (jnp.roll(opens, -1), growing, at), reverse=True)
    unknown = missing.reshape(-1, *[1] * (bands.ndim - 1)) & bool(model.given)
    bands = jnp.where(unknown, jnp.nan, bands)
    return {"bands": within(series, bands[:-1]), "next": bands[series.length]}
