"""The pruned filter as a pure `init` and `step`, for your own `jax.lax.scan`, `jit` and `vmap`.

They handle one stream, and compute in the state's dtype. `Monitor` is built on the same filter.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cppjax.engine.arrays import whole_number
from cppjax.engine.batch import DEFAULT_HAZARD, along_time, flatten_model, unusable_values
from cppjax.models import Model
from cppjax.recursions import filter as filtering
from cppjax.recursions.filter import State

__all__ = ["State", "init", "step"]


def _cast(model: Model, dtype: Any) -> tuple[Model, Model]:
    """The model as a batch of one, and by itself. A grid is placed by the prior alone."""
    flat = flatten_model(model, (), dtype, jnp)
    flat = flat.adapted(jnp.full((1, 1) if model.columns is None else (1, 1, model.columns), jnp.nan, dtype))
    return flat, jax.tree.map(lambda leaf: leaf[0], flat)


def init(model: Model, *, candidates: int = 256, dtype: Any = float) -> State:
    """The state before any value. `exp(state.log_weight)` is P(i+) for i in `state.start`."""
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    slots = filtering.slots_for(whole_number("candidates", candidates, 8))
    return filtering.init(_cast(model, dtype)[1], slots, dtype)


def step(state: State, value: Any, model: Model, hazard: Any = DEFAULT_HAZARD) -> tuple[State, Array]:
    """The state after one more value, and that value's log predictive density.

    NaN is missing. Nothing can raise here, so an unusable value turns the weights to NaN.
    """
    dtype = state.log_weight.dtype
    value, (flat, model) = jnp.asarray(value, dtype), _cast(model, dtype)
    state = lax.cond(filtering.is_full(state), lambda: filtering.merge(state, jnp.array(True)), lambda: state)
    state, score = filtering.stepper(model, jnp.asarray(hazard, dtype))(state, value, True)
    unusable = unusable_values(value[None, None], along_time(flat), jnp)[0, 0]
    return state._replace(log_weight=jnp.where(unusable, jnp.nan, state.log_weight)), jnp.where(
        unusable, jnp.nan, score
    )
