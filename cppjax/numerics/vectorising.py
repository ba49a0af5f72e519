"""Speeds up a user's likelihood where it is evaluated for many draws and many values at once.

The likelihood is traced, and its jaxpr is rewritten in two ways. On a CPU, XLA takes a float64 logarithm one number at
a time, so the polynomial functions of `special.py` take the place of its own. And XLA would compute terms of a value
alone, such as a factorial, again for every draw, so whatever is broadcast is first `materialised`.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from cppjax.numerics import special
from cppjax.numerics.linalg import materialised


def _on_domain(logarithm: Array, argument: Array) -> Array:
    return jnp.where(argument > 0, logarithm, jnp.where(argument == 0, -jnp.inf, jnp.nan))


def _log_gamma(x: Array) -> Array:
    """Use Stirling's formula from 1 up. Below that it takes one step of the recurrence, or is reflected."""
    z = jnp.where(x >= 1, x, 1 + abs(x))
    stirling = (z - 0.5) * (special.log(z) - 1) + (special.LOG_2PI - 1) / 2 + special.stirling_error_from_one(z)
    turn = abs(x - jnp.round(x))
    sine = turn * special.polynomial(turn**2, [(-(math.pi**2)) ** k / math.factorial(2 * k + 1) for k in range(11)])
    factor = jnp.where(x >= 1, 1, jnp.where(x > 0, x, sine))
    return jnp.where(x > 0, stirling, -stirling) - _on_domain(special.log(factor), factor)


REPLACEMENTS: dict[str, Callable[[Array], Array]] = {
    "log": lambda x: _on_domain(special.log(x), x),
    "log1p": lambda x: _on_domain(special.log1p(x), 1 + x),
    "exp": lambda x: jnp.where(x > 709, jnp.inf, special.exp(x)),
    "lgamma": _log_gamma,
}


def _replacement(equation: Any, least: int) -> Callable[[Array], Array] | None:
    """Return what to call instead of an operation, where the arrays of all draws and values have `least` elements."""
    if (name := equation.primitive.name) == "broadcast_in_dim" and 1 < equation.invars[0].aval.size < least:
        return lambda x: equation.primitive.bind(materialised(x), **equation.params)
    is_large = name in REPLACEMENTS and (kind := equation.invars[0].aval).size >= least and kind.dtype == jnp.float64
    return REPLACEMENTS[name] if is_large else None


def _rewritten(closed: ClosedJaxpr, least: int) -> ClosedJaxpr:
    def rewrite(equation: JaxprEqn) -> JaxprEqn:
        if function := _replacement(equation, least):
            (call,) = jax.make_jaxpr(jax.jit(function))(equation.invars[0].aval).eqns
            return call.replace(invars=equation.invars, outvars=equation.outvars)
        inner = {name: _rewritten(p, least) for name, p in equation.params.items() if isinstance(p, ClosedJaxpr)}
        return equation.replace(params=equation.params | inner)

    return closed.replace(jaxpr=closed.jaxpr.replace(eqns=[rewrite(equation) for equation in closed.eqns]))


def vectorised(compute: Callable[[], Array]) -> Array:
    """Return `compute()`, which has a result for each draw and value."""
    closed = jax.make_jaxpr(compute)()
    return jaxpr_as_fun(_rewritten(closed, closed.out_avals[0].size))()[0]
