"""Fits the proposals of a numerically integrated model to each series."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.engine import compiling
from cppjax.engine.batch import Batch
from cppjax.engine.driver import run
from cppjax.engine.layout import Plan
from cppjax.engine.placement import scope
from cppjax.engine.sizes import padded_length
from cppjax.errors import InputError
from cppjax.models import Channels, Model
from cppjax.models.base import is_traced
from cppjax.models.integration.sampled import Numerical, is_numerical, map_parts
from cppjax.models.lazy import program
from cppjax.models.series import Series
from cppjax.numerics.loops import Span


def fitted_to(model: Model, x: Array) -> tuple[Model, Array]:
    """One series' model with its proposals, and whether its values are independent, as they must be."""
    verdicts = [jnp.array(True)]

    def fit(model: Any, x: Array) -> Model:
        if isinstance(model, Numerical):
            model = model.fitted_to(x)
            verdicts.append(jax.lax.stop_gradient(model).is_pointwise(x))
        elif hasattr(model, "_with"):
            model = model._with(
                [fit(part, x[:, k] if isinstance(model, Channels) else x) for k, part in enumerate(model.models)]
            )
        return map_parts(lambda part: part if part.proposals is not None else fit(part, x), model)

    return fit(model, x), jnp.stack(verdicts).all()


def _kernel(series: Series, span: Span) -> dict[str, Any]:
    model, pointwise = fitted_to(series.model, series.x)
    return {"model": model, "pointwise": pointwise, "valid": jnp.array(True)}


def require_pointwise(verdicts: Any) -> None:
    if not is_traced(verdicts) and not np.all(verdicts):
        raise InputError(program.DEPENDENT)


def proposed(batch: Batch) -> Batch:
    """The batch, with proposals in any numerical model."""
    if not is_numerical(batch.series.model):
        return batch
    n = padded_length(batch.n)
    found = run(
        _kernel, batch, Plan("Fitting proposals", "Use a shorter series.", 2e5, 2000 * n, 500 * n, stages=1), {}
    )
    require_pointwise(found["pointwise"])
    return dataclasses.replace(batch.having(model=found["model"]), valid=batch.valid & found["pointwise"])


def seeded(model: Model, seed: Any, share: float) -> Model:
    """One series' model with draws in it."""
    return map_parts(lambda part: part.seeded(jax.random.fold_in(jax.random.key(0), seed), share), model)


def _with_draws(model: Model, seed: Array, *, share: float, stream: bool) -> Model:
    model = jax.vmap(lambda one: seeded(one, seed, share))(model)
    return jax.vmap(lambda one: map_parts(Numerical.for_stream, one))(model) if stream else model


def with_draws(batch: Batch, *, share: float = 1.0, seed: int = 0, stream: bool = False) -> Batch:
    """A batch from `proposed`, ready for the filter."""
    if not is_numerical(batch.series.model):
        return batch
    with scope(batch.on_host):
        return batch.having(
            model=compiling.call(_with_draws, batch.series.model, np.int32(seed), share=share, stream=stream)
        )
