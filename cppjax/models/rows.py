"""What a model sees of a series' rows: each value, its given columns, and the values before it."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from cppjax.models.base import Context, Model


def values_in(model: Model, x: Array) -> Array:
    """Data without its given columns."""
    if not model.given:
        return x
    return x[..., : -model.given] if model._value_shape else x[..., 0]


def split_row(model: Model, row: Array) -> tuple[Array, Array, Array]:
    """One time's data as (the value, the given columns, whether it is missing), with no NaN left to spread."""
    missing = model.is_missing(row)
    row = jnp.where(missing, jnp.asarray(model.stand_in(), row.dtype), row)
    return values_in(model, row), row[-model.given :] if model.given else jnp.zeros(0, row.dtype), missing


def remember(past: Array, value: Array, missing: Array) -> Array:
    """`Context.past` after one more value."""
    return jnp.where(missing, past, jnp.append(value, past)[: len(past)]) if past.size else past


def is_unscored(model: Model, past: Array) -> Array:
    """Whether the value that follows these is only given. That then holds for every model of a mixture alike."""
    return jnp.isnan(past[..., : model._unscored * math.prod(model._value_shape)]).any(-1)


def contexts(model: Model, x: Array) -> tuple[Array, Array, Context]:
    """The values of one series, which of them carry no evidence, and their contexts were it all one segment."""
    values, known, missing = jax.vmap(lambda row: split_row(model, row))(x)
    _, past = jax.lax.scan(
        lambda past, seen: (remember(past, *seen), past),
        jnp.full(model.lags, jnp.nan, x.dtype),
        (values, missing),
    )
    missing |= is_unscored(model, past)
    return values, missing, Context(jnp.arange(len(x), dtype=x.dtype), jnp.ones(len(x), bool), past, known)
