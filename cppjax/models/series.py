"""One series with its model and hazard, as every kernel receives it, and what the model sees of its rows.

A row of data holds a value and perhaps some given columns, such as covariates. `contexts` splits the rows, marks the
missing ones, and works out each value's lags.
"""

import math
from typing import Any, Generic, NamedTuple, NotRequired, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from cppjax.models.base import Context, Model, Stats
from cppjax.numerics.loops import select
from cppjax.numerics.special import is_possible
from cppjax.numerics.summaries import namespace
from cppjax.numerics.types import Tree, Values


class Series(NamedTuple):
    """One series and all that inference needs with it; or many, with a leading axis on every array.

    `hazard` is a number or `hazards.Chances`. Values from `length` on are missing, and are not part of the series.
    If there are `unknowns`, the model and the hazard hold mere placeholders for them.
    """

    x: Any
    model: Any
    hazard: Any
    length: Any
    unknowns: Any = None


class Output(TypedDict, Generic[Tree]):
    """The result of a kernel that computes one thing. `valid` is left out if it cannot fail."""

    value: Tree
    valid: NotRequired[Values]


def within(series: Series, values: Array, beyond: ArrayLike = np.nan) -> Array:
    """Replace the values past the series' end with `beyond`."""
    inside = jnp.arange(len(values), dtype=jnp.int32) < series.length
    return jnp.where(inside.reshape(-1, *[1] * (values.ndim - 1)), values, beyond)


def is_sound(log_evidence: Array) -> Array:
    """Return False after an overflow, or a value that is impossible under the model."""
    return namespace(log_evidence).isfinite(log_evidence) & is_possible(log_evidence)


def values_in(model: Model, x: Array) -> Array:
    """Return the data without their given columns."""
    if not model.given:
        return x
    return x[..., : -model.given] if model._value_shape else x[..., 0]


def split_row(model: Model, row: Array) -> tuple[Array, Array, Array]:
    """Split one row into its value, its given columns and whether it is missing, with no NaN left to spread."""
    missing = model.is_missing(row)
    row = jnp.where(missing, jnp.asarray(model.stand_in(), row.dtype), row)
    return values_in(model, row), row[-model.given :] if model.given else jnp.zeros(0, row.dtype), missing


def remember(past: Array, value: Array, missing: Array) -> Array:
    """Return `Context.past` after one more value."""
    return jnp.where(missing, past, jnp.append(value, past)[: len(past)]) if past.size else past


def is_unscored(model: Model, past: Array) -> Array:
    """Whether the value that follows these is only given. That then holds for every model of a mixture alike."""
    return jnp.isnan(past[..., : model._unscored * math.prod(model._value_shape)]).any(-1)


def in_segment(at: Context, start: Array) -> Context:
    """Turn a value's context in the whole series into its context in a segment that began at `start`."""
    return at._replace(age=jnp.maximum(at.age - start, 0), first=start == 0)


def with_row(model: Model, stats: Stats, start: Array, row: tuple[Array, Array, Context]) -> Stats:
    """Add one row of `contexts` to the segment that began at `start`, unless the row is missing or comes earlier."""
    value, missing, at = row
    return select(missing | (at.age < start), stats, model.add(stats, value, in_segment(at, start)))


def contexts(model: Model, x: Array) -> tuple[Array, Array, Context]:
    """Return a series' values, a mask of those that carry no evidence, and their contexts were it all one segment."""
    values, known, missing = jax.vmap(lambda row: split_row(model, row))(x)
    past = jnp.full((len(x), model.lags), jnp.nan, x.dtype)
    if model.lags:
        _, past = jax.lax.scan(lambda past, seen: (remember(past, *seen), past), past[0], (values, missing))
    missing |= is_unscored(model, past)
    return values, missing, Context(jnp.arange(len(x), dtype=x.dtype), jnp.ones(len(x), bool), past, known)
