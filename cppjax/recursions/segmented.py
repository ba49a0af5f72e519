"""What follows from one given segmentation: its probability, and draws of its parameters."""

from collections.abc import Callable
from typing import TypedDict, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from cppjax.hazards import log_chances
from cppjax.models.base import Context, Model, Stats
from cppjax.models.positioned import opened
from cppjax.models.rows import contexts
from cppjax.models.series import Series, within
from cppjax.numerics import pacing
from cppjax.numerics.loops import Span, put, select

Kept = TypeVar("Kept")


def contexts_in_segments(model: Model, x: Array, changes: Array) -> tuple[Array, tuple[Array, Array, Context]]:
    """The start of each value's segment, and `contexts` with ages that count from there."""
    (values, missing, at), index = contexts(model, x), jnp.arange(len(x), dtype=jnp.int32)
    start = lax.cummax(jnp.where(changes, index, 0))
    return start, (values, missing, at._replace(age=(index - start).astype(x.dtype), first=start == 0))


def _blank(series: Series, t: Array) -> Stats:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, series.x.dtype), opened(series.model, t))


def _through_segments(
    series: Series, changes: Array, observe: Callable[[Kept, Stats, Array, Array], Kept], kept: Kept
) -> tuple[Array, Kept]:
    """The start of each value's segment, and what observe(kept, the statistics so far, the score, t) keeps."""
    model, index = series.model, jnp.arange(len(changes), dtype=jnp.int32)
    start, (values, missing, at) = contexts_in_segments(model, series.x, changes)

    def grow(carry: tuple[Stats, Kept], row: tuple[Array, Array, Array, Context]) -> tuple[tuple[Stats, Kept], None]:
        t, value, is_missing, context = row
        stats = select(context.age == 0, _blank(series, t), carry[0])
        stats, score = select(is_missing, (stats, 0), model._step(stats, value, context))
        return (stats, observe(carry[1], stats, score, t)), None

    return start, pacing.scan(grow, (_blank(series, index[0]), kept), (index, values, missing, at))[0][1]


class Joint(TypedDict):
    log_joint: Array
    valid: Array


def joint_kernel(series: Series, span: Span, candidates: Array) -> Joint:
    """The log density of the series together with each segmentation among `candidates`, which is `(n, count)`."""
    index = jnp.arange(len(series.x), dtype=jnp.int32)

    def log_joint(changes: Array) -> Array:
        zero = jnp.zeros((), series.x.dtype)
        start, log_fit = _through_segments(series, changes, lambda total, stats, score, t: total + score, zero)
        log_steps = jnp.where(changes, *log_chances(series.hazard, index, index - jnp.roll(start, 1)))
        return log_fit + within(series, log_steps.at[0].set(0), 0).sum()

    return {"log_joint": jax.vmap(log_joint, 1)(candidates), "valid": jnp.array(True)}


def parameters_in_force(series: Series, changes: Array, key: Array, most: int) -> dict[str, Array]:
    """One draw of each segment's parameters, repeated along it. There are at `most` so many segments."""
    number = jnp.cumsum(changes, dtype=jnp.int32)

    def keep(each: Stats, stats: Stats, score: Array, t: Array) -> Stats:
        return put(each, stats, number[t])

    blanks = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (most, *leaf.shape)), _blank(series, jnp.int32(0)))
    each = _through_segments(series, changes, keep, blanks)[1]
    drawn = jax.vmap(series.model.posterior_draw)(each, jax.random.split(key, most))
    return {name: within(series, values[number].astype(series.x.dtype)) for name, values in drawn.items()}
