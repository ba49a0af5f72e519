"""A hash of traced programs, which is equal if they perform the same operations on the same constants."""

import hashlib
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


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
    """Each trace makes new callbacks. They are told apart by identity, or else by their names alone."""
    text = repr(_describe(thing))
    return hashlib.sha256((text if callbacks_differ else re.sub(r"'callback \d+'", "", text)).encode()).hexdigest()
