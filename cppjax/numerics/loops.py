"""Loops along time, and reading, choosing and writing arrays inside them."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from cppjax.numerics.kinds import Tree
from cppjax.numerics.pacing import paced


class Span(NamedTuple):
    """How far loops run.

    Attributes:
        limit: The number of steps. If it is traced, one program serves many lengths. If it is a number, every
            trip count is known, as differentiation and accelerators need.
        stages: Arrays that gain an entry a step grow in this many jumps, which skips most of the empty triangle.
        on_cpu: Whether a branch is cheap, and a cache worth staying in.
        is_whole: Whether it is known that no value is missing.
    """

    limit: int | Array
    stages: int = 1
    on_cpu: bool = False
    is_whole: bool = False

    @property
    def is_static(self) -> bool:
        return isinstance(self.limit, int)

    def loop(self, body: Callable[[Array, Tree], Tree], carry: Tree, low: int, high: int) -> Tree:
        stop = np.int32(max(low, min(high, self.limit))) if self.is_static else jnp.minimum(high, self.limit)
        body = paced(body, high, low)
        return lax.fori_loop(np.int32(low), stop, lambda t, carry: body(t.astype(jnp.int32), carry), carry)

    def map(self, function: Callable[[Array], Tree], rows: Array) -> Tree:
        """For a few rows: in turn on a CPU, which keeps each in cache, and side by side on an accelerator."""
        return lax.map(function, rows) if self.on_cpu else jax.vmap(function)(rows)

    def in_blocks(self, size: int) -> "Span":
        """The same span, counted in blocks of steps."""
        return self._replace(limit=(self.limit + size - 1) // size)

    def bounds(self, n: int) -> list[tuple[int, int]]:
        grain = 8 if n >= 16 * self.stages else 1  # whole vectors
        edges = sorted({n, *(n * k // self.stages // grain * grain for k in range(self.stages))})
        return [pair for pair in itertools.pairwise(edges) if not self.is_static or pair[0] < self.limit]


def select(condition: ArrayLike, chosen: object, otherwise: Tree) -> Tree:
    """jnp.where over pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def at(array: Array, t: Array) -> Array:
    return lax.dynamic_index_in_dim(array, t, 0, keepdims=False, allow_negative_indices=False)


def rows_at(array: Array, t: Array, count: int) -> Array:
    return lax.dynamic_slice_in_dim(array, t, count, allow_negative_indices=False)


def put(buffers: Tree, values: Tree, t: Array) -> Tree:
    update = functools.partial(lax.dynamic_update_index_in_dim, index=t, axis=0, allow_negative_indices=False)
    return jax.tree.map(update, buffers, values)


@custom_vmap
def overwritten(array: Array, part: Array, corner: tuple[Array, ...]) -> Array:
    """`lax.dynamic_update_slice`, for a loop that is not differentiated.

    Under vmap JAX makes that a scatter, whose checks of bounds cost an accelerator three more launches.
    """
    return lax.dynamic_update_slice(array, part, corner, allow_negative_indices=False)


@overwritten.def_vmap
def _overwritten_in_all(size: int, is_batched: list[Any], *arguments: Any) -> tuple[Array, bool]:
    assert not any(is_batched[2]), "The corner must be the same in every series."
    array, part = (
        leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))
        for leaf, has_axis in zip(arguments[:2], is_batched, strict=False)
    )
    return overwritten(array, part, (jnp.int32(0), *arguments[2])), True


def buffers_for(values: Tree, n: int) -> Tree:
    return jax.tree.map(lambda value: jnp.zeros((n, *value.shape), value.dtype), values)


def extended(array: Array, size: int, value: float = 0.0) -> Array:
    """The array with its first axis filled out to `size`."""
    return jnp.pad(array, [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1), constant_values=value)


def grown(array: Array, *shape: int) -> Array:
    """The array filled out with zeros. Without the barrier XLA makes this a pad, which is slow on a CPU."""
    return lax.dynamic_update_slice(lax.optimization_barrier(jnp.zeros(shape, array.dtype)), array, (0,) * len(shape))
