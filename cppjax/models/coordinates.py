"""A segment's parameters as one unconstrained vector, and the likelihood of values under them.

This is all that MCMC, tempering and importance sampling see of a model: `draw` and `decode` for its prior, and
`log_likelihood` for one value. Nothing here touches a formula for the evidence, which is what makes MCMC an independent
check of one.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cppjax.models.base import Context, Model
from cppjax.models.lazy import laws, sites
from cppjax.models.series import in_segment
from cppjax.numerics.special import floored
from cppjax.numerics.vectorising import vectorised

ModelOrPrior = Model | Callable[[], dict[str, Array]]
"""A model, or a function like its `prior`."""

SeriesRows = tuple[Array, Array, Context]
"""What `contexts` returns."""


def _run(prior: ModelOrPrior, handler: Any) -> dict[str, Array]:
    with handler:
        return prior.prior() if isinstance(prior, Model) else prior()


def draw(prior: ModelOrPrior, key: Array) -> tuple[dict[str, Array], Array]:
    """Draw parameters from a prior, and return them with their vector."""
    if (program := getattr(prior, "_program", None)) is not None:
        return program("draw", key)
    handler = sites.Sites(key=key)
    return _run(prior, handler), handler.coordinates


def decode(prior: ModelOrPrior, vector: Array) -> tuple[dict[str, Array], Array]:
    """Return the parameters that a vector stands for, and the vector's log prior density."""
    if (program := getattr(prior, "_program", None)) is not None:
        return program("decode", vector)
    handler = sites.Sites(vector=vector)
    params = _run(prior, handler)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, vector.dtype), (params, handler.log_prior))


def dimension(prior: ModelOrPrior) -> int:
    return jax.eval_shape(lambda: draw(prior, jax.random.key(0))[1]).size


def choices(prior: ModelOrPrior) -> tuple[tuple[int, range], ...]:
    """List each coordinate that stands for a discrete parameter, with the whole numbers about which it lies."""
    return getattr(prior, "_choices", ())


def log_density(model: Model, params: dict[str, Array], value: Array, at: Context) -> Array:
    return floored(laws.log_density(model.likelihood(params, at), value).astype(value.dtype))


def log_likelihood(
    model: Model, params: dict[str, Array], start: Array, value: Array, missing: Array, at: Context
) -> Array:
    """Return one value's log density in a segment that began at `start`, or 0 if it is missing or comes earlier."""
    context = in_segment(at, start)._replace(past=at.past[: model.lags])
    return jnp.where(missing | (at.age < start), 0, log_density(model, params, value, context))


def along_series(model: Model, params: dict[str, Array], start: Array, data: SeriesRows) -> Array:
    return jax.vmap(lambda *row: log_likelihood(model, params, start, *row))(*data)


def log_likelihoods(model: Model, params: dict[str, Array], start: Array, data: SeriesRows) -> Array:
    """`(values, draws)` `log_likelihood` for some rows of a series, and for parameters along a leading axis."""
    return vectorised(lambda: jax.vmap(lambda one: along_series(model, one, start, data), out_axes=1)(params))
