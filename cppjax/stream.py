"""The pruned filter as a pure `init` and `step`, for your own `jax.lax.scan`, `jit` and `vmap`.

They handle one stream, and compute in the state's dtype. `Monitor` is built on the same filter.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from cppjax.hazards import STREAM_AGES, HazardLike, Prepared
from cppjax.integration import independence
from cppjax.integration.laplace import ONE_MODE
from cppjax.integration.proposals import fitted_to, for_stream, seeded
from cppjax.models import Model
from cppjax.models.numerical import is_numerical, map_parts
from cppjax.models.tracing.fingerprints import fingerprinted
from cppjax.models.user_models import recorded, suited
from cppjax.numerics import forks
from cppjax.numerics.scope import scope
from cppjax.numerics.types import Data
from cppjax.recursions import filter as filtering
from cppjax.recursions.filter import State
from cppjax.runtime import compiling, unknowns
from cppjax.runtime.arguments import whole_number
from cppjax.runtime.preparation import DEFAULT_HAZARD, along_time, chances_of, flatten_model, prepare, unusable_values

__all__ = ["State", "init", "step"]


def _row_shape(model: Model) -> tuple[int, ...]:
    return () if model.columns is None else (model.columns,)


def _cast(model: Model, dtype: np.dtype) -> tuple[Model, Model]:
    """The model as a batch of one, and by itself."""
    flat = fingerprinted(flatten_model(recorded(suited(model, ()), dtype), (), dtype, jnp), dtype)
    return flat, jax.tree.map(lambda leaf: leaf[0], flat)


def _with_points(model: Model, dtype: np.dtype) -> Model:
    """A numerical model with points placed by its prior alone."""
    if not is_numerical(model):
        return model
    nothing = jnp.full((1, *_row_shape(model)), jnp.nan, dtype)
    return map_parts(for_stream, seeded(fitted_to(model, nothing, ONE_MODE), 0, 1.0))


def _init(model: Model, *, slots: int, dtype: np.dtype) -> State:
    return filtering.init(_with_points(model, dtype), slots, dtype)


@scope(False)
def init(model: Model, *, candidates: int = 256, dtype: DTypeLike = float) -> State:
    """The state before any value. `exp(state.log_weight)` is P(i+) for i in `state.start`.

    Returns:
        A pytree of fixed size, to pass to `step`.

    Raises:
        InputError: If `candidates` is too small.

    Examples:
        >>> state = cppjax.stream.init(cppjax.models.Normal(), candidates=8)
        >>> int(state.seen)
        0
    """
    forks.refuse_if_stranded()
    unknowns.require_none(suited(model, ()))
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    slots = filtering.slots_for(whole_number("candidates", candidates, 8))
    if is_numerical(model):
        independence.checked(
            prepare(np.full((1, *_row_shape(suited(model, ()))), np.nan), suited(model, ()), DEFAULT_HAZARD)
        )
    return compiling.traced(_init, _cast(model, dtype)[1], slots=slots, dtype=dtype)


def _step(state: State, value: Array, model: Model, hazard: Prepared) -> tuple[State, Array]:
    state = filtering.merged_if(filtering.is_full(state), filtering.merge, state)
    return filtering.stepper(_with_points(model, value.dtype), hazard, value.dtype)(state, value, True)


@scope(False)
def step(state: State, value: Data, model: Model, hazard: HazardLike = DEFAULT_HAZARD) -> tuple[State, Array]:
    """The state after one more value, and that value's log predictive density.

    `hazard` is a number, which may differ from step to step; or `hazards.lengths` or `hazards.min_length`.
    NaN is missing. Nothing can raise here, so an unusable value turns the weights to NaN.

    Returns:
        The new state, and the log density.

    Examples:
        >>> model = cppjax.models.NormalMean(sigma=0.6, mean=0, scale=0.8)
        >>> state, score = cppjax.stream.step(cppjax.stream.init(model, candidates=8), 0.0, model)
        >>> round(float(score), 3)  # that of a standard normal at 0
        -0.919
    """
    forks.refuse_if_stranded()
    unknowns.require_none(suited(model, ()), hazard)
    dtype = state.log_weight.dtype
    value, (flat, model) = jnp.asarray(value, dtype), _cast(model, dtype)
    hazard = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), chances_of(hazard, None, STREAM_AGES))
    state, score = compiling.traced(_step, state, value, model, hazard)
    unusable = unusable_values(value[None, None], along_time(flat), jnp)[0, 0]
    log_weight = jnp.where(unusable, jnp.nan, state.log_weight)
    return state._replace(log_weight=log_weight), jnp.where(unusable, jnp.nan, score)
