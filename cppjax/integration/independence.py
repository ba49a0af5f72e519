"""Refuses a user's model whose values are not independent, given its parameters and columns.

The integration takes one value at a time, so it would silently be wrong for such a model. The check compares the
model's density of a long run of rows with the sum of its densities of each row, at several values of the parameters.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.errors import InputError
from cppjax.models import coordinates
from cppjax.models.base import Model, is_traced
from cppjax.models.composite import with_own_data
from cppjax.models.lazy import structure
from cppjax.models.numerical import parts
from cppjax.models.series import Output, Series, contexts
from cppjax.models.user_models import FromNumPyro
from cppjax.numerics.loops import Span
from cppjax.runtime.batch import Batch
from cppjax.runtime.driver import run
from cppjax.runtime.layout import Plan

TRIALS = 4  # parameters drawn from the prior, and as many moderate ones, since a vague prior's may all be absurd


def agreement(model: FromNumPyro, x: Array) -> tuple[Array, dict[str, Array]]:
    """Whether a long run of these rows has the density of each by itself; and the same for each site along them."""
    values, missing, at = contexts(model, x)
    rows = jnp.column_stack([values, at.known, at.past[:, : model.lags], *[at.age] * model.elapsed])
    is_usable, index = ~missing & ~jnp.isnan(rows).any(-1), np.arange(model.code.probed, dtype=np.int32)
    count = is_usable.sum(dtype=jnp.int32)
    picks = jnp.argsort(~is_usable)[index % jnp.maximum(count, 1)]
    made_up = model.code.structure.stand_in + (index[:, None] + np.arange(rows.shape[1], dtype=np.int32)) % 3
    rows = jnp.where(count > 1, rows[picks], made_up.astype(x.dtype))
    drawn = jax.vmap(lambda key: coordinates.draw(model, key)[1])(jax.random.split(jax.random.key(0), TRIALS))
    moderate = np.random.default_rng(0).normal(size=drawn.shape).astype(x.dtype)
    verdicts = lax.map(lambda vector: model._call("agreement", vector, rows), jnp.concatenate([drawn, moderate]))
    return jax.tree.map(jnp.all, verdicts)


def _in_doubt(model: Model) -> list[FromNumPyro]:
    return [part for part in parts(model) if isinstance(part, FromNumPyro) and part.may_be_dependent]


def _kernel(series: Series, span: Span) -> Output[Array]:
    pairs = with_own_data(*lax.stop_gradient((series.model, series.x)))
    verdicts = [agreement(part, x)[0] for model, x in pairs for part in _in_doubt(model)]
    return {"value": functools.reduce(jnp.logical_and, verdicts)}


def checked(batch: Batch) -> Batch:
    """The batch, unless it is refused. Under a trace, a series that would be is marked as not valid."""
    probed = [part.code.probed for part in _in_doubt(batch.series.model)]
    if not probed:
        return batch
    plan = Plan("Checking the model", "Use a shorter series.", 1, 1, 100 * max(probed), 1, stages=1, cached=np.inf)
    verdicts = run(_kernel, batch, plan, {})["value"]
    if not is_traced(verdicts) and not verdicts.all():
        raise InputError(structure.DEPENDENT)
    return dataclasses.replace(batch, valid=batch.valid & verdicts)
