"""Fits the proposals of a numerically integrated model to each series."""

from typing import TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.engine import compiling, independence
from cppjax.engine.batch import Batch
from cppjax.engine.driver import run
from cppjax.engine.layout import Plan
from cppjax.engine.sizes import padded_length
from cppjax.models.base import Model, is_traced
from cppjax.models.composite import with_own_data
from cppjax.models.integration import windows
from cppjax.models.integration.modes import USUAL, Effort
from cppjax.models.integration.sampled import Numerical
from cppjax.models.positioned import is_numerical, map_parts, parts
from cppjax.models.series import Series
from cppjax.numerics.kinds import Values
from cppjax.numerics.loops import Span
from cppjax.numerics.scope import scope


def fitted_to(model: Model, x: Array, effort: Effort = USUAL) -> Model:
    """One series' model with its proposals."""
    pairs = with_own_data(model, x)
    fitted = iter([part.fitted_to(seen, effort) for each, seen in pairs for part in parts(each)])
    return map_parts(lambda _: next(fitted), model)


class _Proposed(TypedDict):
    model: Model
    valid: Values


def _kernel(series: Series, span: Span, *, effort: Effort) -> _Proposed:
    return {"model": fitted_to(series.model, series.x, effort), "valid": jnp.array(True)}


def proposed(batch: Batch, effort: Effort = USUAL) -> Batch:
    """The batch, with proposals in any numerical model."""
    if not is_numerical(batch.series.model):
        return batch
    batch, n = independence.checked(batch), padded_length(batch.n)
    held, kept = 500 * effort.modes * n, 200 * effort.modes * n
    plan = Plan("Fitting proposals", "Use a shorter series.", 1e5, windows.WIDTH, held, kept, stages=1, slowness=25)
    model = run(_kernel, batch, plan, {}, effort=effort)["model"]
    return batch.having(model=model if is_traced(model) else map_parts(Numerical.without_spare_modes, model))


def reproposed(plain: Batch, earlier: Batch, rows: np.ndarray, effort: Effort) -> Batch:
    """A batch from `proposed`, with the proposals of some rows fitted again, with more effort."""
    fresh = iter(parts(proposed(plain.rows(rows), effort).series.model))

    def replaced(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        slots = np.arange(max(old.shape[2], new.shape[2]))  # of modes, whose laws come round again
        whole = old.take(slots, 2, mode="wrap")
        whole[rows] = new.take(slots, 2, mode="wrap")
        return whole

    def refitted(part: Numerical) -> Numerical:
        return part.having(proposals=jax.tree.map(replaced, part.proposals, next(fresh).proposals))

    return earlier.having(model=map_parts(refitted, earlier.series.model))


def seeded(model: Model, seed: Array | int, share: float) -> Model:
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
