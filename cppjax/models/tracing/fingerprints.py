"""Fingerprints of a user's code, on which compiled programs are keyed.

A function may read a global, and so compute something else tomorrow although it is the same object. So it is traced at
every call, and `digest_of` hashes the operations and constants of the trace. A `from_numpyro` model is replaced by its
trace, in `program.py`. A subclass of `Model` keeps its methods, and carries a `Fingerprint` of them in its pytree
structure.
"""

import contextlib
import dataclasses
import functools
import hashlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from cppjax.errors import InputError
from cppjax.models import coordinates
from cppjax.models.base import Context, Distribution, Model, is_users_class, map_models, map_parameters, unchecked
from cppjax.models.lazy import tracing
from cppjax.models.series import split_row
from cppjax.numerics.scope import scope


def _describe(thing: Any) -> Any:
    from jax.extend.core import ClosedJaxpr, Jaxpr, Literal  # it loads Pallas, which most scripts can do without

    if isinstance(thing, ClosedJaxpr) and thing.jaxpr is not thing:
        return _describe((thing.jaxpr, thing.consts))
    if isinstance(thing, Jaxpr):
        names: dict[Any, int] = {}

        def name(var: Any) -> Any:
            return (_describe(var.val) if isinstance(var, Literal) else names.setdefault(var, len(names))), str(
                var.aval
            )

        inputs = [*map(name, (*thing.constvars, *thing.invars))]
        steps = [
            (eqn.primitive.name, [*map(name, (*eqn.invars, *eqn.outvars))], _describe(eqn.params), _callback(eqn))
            for eqn in thing.eqns
        ]
        return inputs, steps, [*map(name, thing.outvars)], _describe(getattr(thing, "consts", ()))
    if isinstance(thing, dict):
        return [(key, _describe(item)) for key, item in thing.items()]
    if isinstance(thing, tuple | list):
        return [*map(_describe, thing)]
    if isinstance(thing, jax.core.Tracer):
        return id(thing)
    if isinstance(thing, jax.Array) and jnp.issubdtype(thing.dtype, jax.dtypes.prng_key):
        return _describe(jax.random.key_data(thing))
    if hasattr(thing, "__array__") and not isinstance(thing, type):
        return np.asarray(thing).tobytes()
    return type(thing).__name__ if hasattr(thing, "call_wrapped") else re.sub(r"0x[0-9a-f]+", "", repr(thing))


def _callback(eqn: Any) -> str | None:
    """Python code that a trace cannot see into."""
    return f"callback {id(eqn.params.get('callback'))}" if "callback" in eqn.primitive.name else None


def digest_of(thing: object, *, callbacks_differ: bool = True) -> str:
    """Hash traced programs. Each trace makes new callbacks, which are told apart by identity, or else by name alone."""
    text = repr(_describe(thing))
    return hashlib.sha256((text if callbacks_differ else re.sub(r"'callback \d+'", "", text)).encode()).hexdigest()


CHANGED_SINCE = (
    "Your model no longer computes what it did when this result or monitor was made: a global that it reads has "
    "changed, or the version of JAX or NumPyro. Put that back, or compute the result again."
)
Probe = Callable[[Model, Array, Context], object]
"""Calls a method, on a row and in a context."""


def _value(model: Model, row: Array) -> Array:
    return split_row(model, row)[0]


def _facts(law: Distribution, value: Array) -> dict[str, Array]:
    """Describe a distribution by its name and its density, which holds its parameters."""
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
class Fingerprint:
    """Equal for models whose methods compute the same. `take` gives the digest as it is now."""

    digest: str
    take: Callable[[], str] = dataclasses.field(compare=False, repr=False)


def without_fingerprints(model: Model) -> Model:
    def bare(part: Model) -> Model:
        return unchecked(type(part), {name: value for name, value in vars(part).items() if name != "_fingerprint"})

    return map_models(bare, model) if model._fingerprints else model


def fingerprinted(model: Model, dtype: DTypeLike, batch_axes: int = 1) -> Model:
    """Mark the model with what its methods compute now. Each of its arrays leads with `batch_axes` batch axes."""

    def fingerprint(part: Model) -> Model:
        if not is_users_class(type(part)):
            return part
        example = map_parameters(
            lambda _, leaf, __: jax.ShapeDtypeStruct(np.shape(leaf)[batch_axes:], np.dtype(dtype)),
            without_fingerprints(part),
        )
        take = functools.partial(_digest, example, np.dtype(dtype), np.dtype(dtype) == np.float64)
        return unchecked(type(part), vars(part) | {"_fingerprint": Fingerprint(take(), take)})

    return map_models(fingerprint, model) if model._is_users_code else model


def fingerprints_in(tree: object) -> tuple[Fingerprint, ...]:
    def has_fingerprints(node: object) -> bool:
        return hasattr(type(node), "_fingerprints")

    return tuple(
        fingerprint
        for node in jax.tree.leaves(tree, has_fingerprints)
        if has_fingerprints(node)
        for fingerprint in node._fingerprints
    )


def require_current(tree: object) -> None:
    """Raise if a model has changed since it was fingerprinted, since a new trace would mix two models in a result."""
    # A method that draws random numbers as it is traced never computes the same twice, and so has not changed.
    if any(
        fingerprint.digest != (now := fingerprint.take()) and now == fingerprint.take()
        for fingerprint in fingerprints_in(tree)
    ):
        raise InputError(CHANGED_SINCE)
