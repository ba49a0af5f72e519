"""A segment's parameters as one unconstrained vector, and the likelihood of values under them.

This is all that sampling sees of a model: nothing here touches an evidence formula.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cppjax.models.base import Context, Model
from cppjax.models.lazy import laws, sites
from cppjax.numerics.sums import floored

BUMP = 0.1  # the width of a discrete value's coordinate; under 1e-6 of it lies nearer to a neighbour

Prior = Model | Callable[[], dict[str, Array]]
"""A model, or a function like its `prior`."""

Data = tuple[Array, Array, Context]
"""What `contexts` returns."""


def _run(prior: Prior, handler: Any) -> dict[str, Array]:
    with handler:
        return prior.prior() if isinstance(prior, Model) else prior()


def draw(prior: Prior, key: Array) -> tuple[dict[str, Array], Array]:
    """Parameters drawn from a prior, and their vector."""
    if (program := getattr(prior, "_program", None)) is not None:
        return program("draw", key)
    handler = sites.Sites(key=key)
    return _run(prior, handler), handler.coordinates


def decode(prior: Prior, vector: Array) -> tuple[dict[str, Array], Array]:
    """The parameters that a vector stands for, and the vector's log prior density."""
    if (program := getattr(prior, "_program", None)) is not None:
        return program("decode", vector)
    handler = sites.Sites(vector=vector)
    params = _run(prior, handler)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, vector.dtype), (params, handler.log_prior))


def dimension(prior: Prior) -> int:
    return jax.eval_shape(lambda: draw(prior, jax.random.key(0))[1]).size


def choices(prior: Prior) -> tuple[tuple[int, range], ...]:
    """Each coordinate that stands for a discrete parameter, and the whole numbers about which it lies."""
    return getattr(prior, "_choices", ())


def log_density(model: Model, params: dict[str, Array], value: Array, at: Context) -> Array:
    return floored(laws.log_density(model.likelihood(params, at), value).astype(value.dtype))


def log_likelihood(
    model: Model, params: dict[str, Array], start: Array, value: Array, missing: Array, at: Context
) -> Array:
    """One value's log density in a segment that began at `start`; 0 if it is missing or comes earlier."""
    in_segment = at._replace(age=jnp.maximum(at.age - start, 0), first=start == 0, past=at.past[: model.lags])
    return jnp.where(missing | (at.age < start), 0, log_density(model, params, value, in_segment))


def along_series(model: Model, params: dict[str, Array], start: Array, data: Data) -> Array:
    return jax.vmap(lambda *row: log_likelihood(model, params, start, *row))(*data)
