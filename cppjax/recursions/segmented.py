"""What follows from one given segmentation: its probability, and draws of its parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cppjax.hazards import log_chances
from cppjax.models.base import Context, Stats, contexts, select
from cppjax.models.positioned import opened
from cppjax.models.series import Series, within
from cppjax.numerics import pacing
from cppjax.numerics.loops import Span


def _through_segments(
    series: Series, changes: Array, observe: Callable[[Stats, Array, Array], Any]
) -> tuple[Array, Any]:
    """Each value's segment's start, and observe(the statistics with that value, its log density, its index)."""
    model, (values, missing, at) = series.model, contexts(series.model, series.x)
    index = jnp.arange(len(values), dtype=jnp.int32)
    start = lax.cummax(jnp.where(changes, index, 0))
    at = at._replace(age=(index - start).astype(series.x.dtype), first=start == 0)

    def blank(t: Array) -> Stats:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, series.x.dtype), opened(model, t))

    def grow(stats: Stats, row: tuple[Array, Array, Array, Context]) -> tuple[Stats, Any]:
        t, value, is_missing, context = row
        stats = select(context.age == 0, blank(t), stats)
        stats, score = select(is_missing, (stats, 0), model._step(stats, value, context))
        return stats, observe(stats, score, t)

    return start, pacing.scan(grow, blank(index[0]), (index, values, missing, at))[1]


def joint_kernel(series: Series, span: Span, candidates: Array) -> dict[str, Array]:
    """The log density of the series together with each segmentation among `candidates`, which is `(n, count)`."""
    index = jnp.arange(len(series.x), dtype=jnp.int32)

    def log_joint(changes: Array) -> Array:
        start, scores = _through_segments(series, changes, lambda stats, score, t: score)
        log_steps = jnp.where(changes, *log_chances(series.hazard, index, index - jnp.roll(start, 1)))
        return within(series, scores + log_steps.at[0].set(0), 0).sum()

    return {"log_joint": jax.vmap(log_joint, 1)(candidates), "valid": jnp.array(True)}


def parameters_in_force(series: Series, changes: Array, key: Array) -> dict[str, Array]:
    """One draw of each segment's parameters, repeated along it."""

    def draw(stats: Stats, score: Array, t: Array) -> dict[str, Array]:
        return series.model.posterior_draw(stats, jax.random.fold_in(key, t))

    drawn, index = _through_segments(series, changes, draw)[1], jnp.arange(len(changes), dtype=jnp.int32)
    end = lax.cummin(jnp.where(jnp.roll(changes, -1), index, len(index) - 1), reverse=True)
    return {name: within(series, values[end].astype(series.x.dtype)) for name, values in drawn.items()}
