"""A user's function, recorded as the operations that it performs.

What a function computes can change with a global or a closure, while the function stays the same object. So it is
traced at every call, and compiled programs are keyed on the trace. Arrays that it closes over become arguments, which
also lets them be traced and differentiated.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxpr_as_fun

from cppjax.models.generative.digests import digest_of
from cppjax.numerics.kinds import Values


@dataclasses.dataclass(frozen=True)
class Recording:
    """Equal to any other that computes the same from its arguments and its constants."""

    digest: str
    jaxpr: Any = dataclasses.field(compare=False)
    baked: list[Values | None] = dataclasses.field(compare=False)  # its constants; None for each that is passed in
    outputs: jax.tree_util.PyTreeDef = dataclasses.field(compare=False)

    def __call__(self, constants: list[Array], *arguments: object) -> Any:
        passed = iter(constants)
        leaves = [next(passed) if constant is None else constant for constant in self.baked] + jax.tree.leaves(
            arguments
        )
        cast = [
            leaf if jnp.issubdtype(kind.dtype, jax.dtypes.prng_key) else jnp.asarray(leaf).astype(kind.dtype)
            for leaf, kind in zip(leaves, self.jaxpr.in_avals, strict=True)
        ]
        return jax.tree.unflatten(self.outputs, jaxpr_as_fun(self.jaxpr)(*cast))


def record(function: Callable[..., object], *arguments: object) -> tuple[Recording, list[Array]]:
    """The recording, and the constants to call it with."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr, consts = closed.jaxpr, list(closed.consts)
    # Tracing once more, with the constants as arguments, leaves a program that holds on to none of them.
    opened = jax.make_jaxpr(lambda consts, leaves: jax.core.eval_jaxpr(jaxpr, consts, *leaves))(
        consts, jax.tree.leaves(arguments)
    )
    passed = [
        isinstance(constant, jax.core.Tracer) or jnp.issubdtype(constant.dtype, jnp.floating) for constant in consts
    ]
    baked = [None if is_passed else constant for constant, is_passed in zip(consts, passed, strict=True)]
    outputs = jax.tree.structure(shapes)
    digest = digest_of((opened, baked, str(outputs)))
    recording = Recording(digest, opened, baked, outputs)
    return recording, [constant for constant, is_passed in zip(consts, passed, strict=True) if is_passed]
