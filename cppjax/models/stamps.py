"""Marks a user's subclass of `Model` with what its methods compute.

A method may read a global, and so compute something else tomorrow although its class is the same. The stamp is part of
the model's structure as a pytree, on which every compiled program is keyed.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from cppjax.errors import InputError
from cppjax.models.base import Context, Distribution, Model, is_users_class, map_models, map_parameters, unchecked
from cppjax.models.generative import coordinates
from cppjax.models.generative.digests import digest_of
from cppjax.models.generative.exclusive import tracing
from cppjax.models.rows import split_row
from cppjax.numerics.scope import scope

Probe = Callable[[Model, Array, Context], object]
"""Calls a method, on a row and in a context."""


def _value(model: Model, row: Array) -> Array:
    return split_row(model, row)[0]


def _facts(law: Distribution, value: Array) -> dict[str, Array]:
    """A law is told by its name and its density, which holds its parameters."""
    return {type(law).__name__: law.log_prob(value)}


def _inference(model: Model, row: Array, at: Context) -> object:
    stats, value = model.empty(at.first), _value(model, row)
    return model.add(stats, value, at), model.log_predictive(stats, value, at)


def _posterior(model: Model, row: Array, at: Context) -> object:
    laws = model.posterior(model.empty(at.first))
    return {name: _facts(law, jnp.ones(law.shape(), row.dtype)) for name, law in laws.items()}


def _ground_truth(model: Model, row: Array, at: Context) -> object:
    facts = []
    for log_share, part in model.alternatives():
        params, log_prior = coordinates.decode(part, jnp.zeros(coordinates.dimension(part), row.dtype))
        facts.append((log_share, params, log_prior, _facts(part.likelihood(params, at), _value(model, row))))
    return facts


def _is_ours(method: Callable[..., object]) -> bool:
    return method.__module__.startswith("cppjax.")


def _pooled(model: Model, row: Array, at: Context) -> object:
    pair = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf], -1), model.empty(at.first))
    return model.pool(pair, jnp.zeros(2, row.dtype))


PROBES: tuple[Probe, ...] = (
    _inference,
    _posterior,
    _ground_truth,
    _pooled,
    lambda model, row, at: (split_row(model, row), model.supports(row)),
    lambda model, row, at: model.log_evidence(model.empty(at.first)),
    lambda model, row, at: _facts(model.predictive(model.empty(at.first), at), _value(model, row)),
    lambda model, row, at: model.is_resolved(model.empty(at.first)),
    lambda model, row, at: (
        _is_ours(model.posterior_draw) or model.posterior_draw(model.empty(at.first), jax.random.key(0))
    ),
    # The default follows from the predictive, and is slow to trace.
    lambda model, row, at: type(model).band is Model.band or model.band(model.empty(at.first), at),
)


def _digest(example: Model, dtype: np.dtype, is_wide: bool) -> str:
    def kind(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, dtype)

    def traces() -> Iterator[object]:
        row = kind() if example.columns is None else kind(example.columns)
        at = Context(kind(), jax.ShapeDtypeStruct((), bool), kind(example.lags), kind(example.given))  # type: ignore[arg-type]
        for probe in PROBES:
            # A family may lack a method. If one that is needed fails, the call that needs it will say so.
            with contextlib.suppress(Exception):
                # JAX would remember its trace of the probe itself.
                program, outputs = jax.make_jaxpr(functools.partial(probe), return_shape=True)(example, row, at)
                yield program, str(jax.tree.structure(outputs))

    with tracing, scope(False), jax.enable_x64(is_wide):
        return digest_of(list(traces()), callbacks_differ=False)


@dataclasses.dataclass(frozen=True)
class Stamp:
    """Equal for models whose methods compute the same. `take` gives the digest as it is now."""

    digest: str
    take: Callable[[], str] = dataclasses.field(compare=False, repr=False)


def unstamped(model: Model) -> Model:
    def bare(part: Model) -> Model:
        return unchecked(type(part), {name: value for name, value in vars(part).items() if name != "_stamp"})

    return map_models(bare, model) if model._stamps else model


def stamped(model: Model, dtype: DTypeLike, batch_axes: int = 1) -> Model:
    """The model as it is at this moment. Each of its arrays leads with `batch_axes` axes of the batch."""

    def stamp(part: Model) -> Model:
        if not is_users_class(type(part)):
            return part
        example = map_parameters(
            lambda _, leaf, __: jax.ShapeDtypeStruct(np.shape(leaf)[batch_axes:], np.dtype(dtype)), unstamped(part)
        )
        take = functools.partial(_digest, example, np.dtype(dtype), np.dtype(dtype) == np.float64)
        return unchecked(type(part), vars(part) | {"_stamp": Stamp(take(), take)})

    return map_models(stamp, model) if model._is_users_code else model


def stamps_in(tree: object) -> tuple[Stamp, ...]:
    def bears_stamps(node: object) -> bool:
        return hasattr(type(node), "_stamps")

    return tuple(stamp for node in jax.tree.leaves(tree, bears_stamps) if bears_stamps(node) for stamp in node._stamps)


def require_current(tree: object) -> None:
    """Before a trace. It would mix what a model computes now into a result from before."""
    # A method that draws random numbers as it is traced never computes the same twice, and so has not changed.
    if any(stamp.digest != (now := stamp.take()) and now == stamp.take() for stamp in stamps_in(tree)):
        raise InputError(
            "Your model no longer computes what it did when this result or monitor was made: a global that it reads "
            "has changed, or the version of JAX or NumPyro. Put that back, or compute the result again."
        )
