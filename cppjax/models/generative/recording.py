"""A user's function, recorded as the operations that it performs.

What a function computes can change with a global or a closure, while the function stays the same object. So it is
traced at every call, and compiled programs are keyed on the trace. Arrays that it closes over become arguments, which
also lets them be traced and differentiated.
"""

import dataclasses
import hashlib
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun


def _describe(thing: Any) -> Any:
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


def _callback(eqn: Any) -> int | None:
    """Python code that a trace cannot see into."""
    return id(eqn.params.get("callback")) if "callback" in eqn.primitive.name else None


@dataclasses.dataclass(frozen=True)
class Recording:
    """Equal to any other that computes the same from its arguments and its constants."""

    digest: str
    jaxpr: Any = dataclasses.field(compare=False)
    baked: list[Any] = dataclasses.field(compare=False)  # its constants; None for each that is passed in
    outputs: Any = dataclasses.field(compare=False)

    def __call__(self, constants: list[Any], *arguments: Any) -> Any:
        passed = iter(constants)
        leaves = [next(passed) if own is None else own for own in self.baked] + jax.tree.leaves(arguments)
        cast = [
            leaf if jnp.issubdtype(kind.dtype, jax.dtypes.prng_key) else jnp.asarray(leaf).astype(kind.dtype)
            for leaf, kind in zip(leaves, self.jaxpr.in_avals, strict=True)
        ]
        return jax.tree.unflatten(self.outputs, jaxpr_as_fun(self.jaxpr)(*cast))


def record(function: Callable[..., Any], *arguments: Any) -> tuple[Recording, list[Any]]:
    """The recording, and the constants to call it with."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr, consts = closed.jaxpr, list(closed.consts)
    # Tracing once more, with the constants as arguments, leaves a program that holds on to none of them.
    opened = jax.make_jaxpr(lambda consts, leaves: jax.core.eval_jaxpr(jaxpr, consts, *leaves))(
        consts, jax.tree.leaves(arguments)
    )
    passed = [isinstance(own, jax.core.Tracer) or jnp.issubdtype(own.dtype, jnp.floating) for own in consts]
    baked = [None if is_passed else own for own, is_passed in zip(consts, passed, strict=True)]
    outputs = jax.tree.structure(shapes)
    digest = hashlib.sha256(repr(_describe((opened, baked, str(outputs)))).encode()).hexdigest()
    recording = Recording(digest, opened, baked, outputs)
    return recording, [own for own, is_passed in zip(consts, passed, strict=True) if is_passed]
