"""Loops along time, and the indexing that is done inside them.

Every recursion loops through a `Span`, which the runtime hands to it. The span says how far the loop runs, and whether
that number is known when the program is compiled. So one kernel serves a CPU, where loops stop at a series' true
length, as well as accelerators and gradients, which need fixed trip counts. The span of a long launch also carries a
`Heartbeat`, through which its loops report progress and learn of Ctrl-C.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from cppjax.numerics.types import Tree

Row = TypeVar("Row")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Heartbeat:
    """A running program's link to the host, which cannot otherwise see into XLA or interrupt it."""

    listener: Callable[[Array, Array], np.bool_] = dataclasses.field(metadata={"static": True})
    launch: Any  # a number that tells the listener which launch is calling
    total: Any  # the values that all of the launch's loops will take, together
    every: Any  # the values from one beat to the next

    def beat(self, values: ArrayLike) -> Array:
        """Report that so many more values are being taken, and return whether the result is still wanted."""
        answer, share = jax.ShapeDtypeStruct((), bool), jnp.float32(values) / self.total
        return jax.pure_callback(self.listener, answer, self.launch, share, vmap_method="sequential")


class Span(NamedTuple):
    """How far loops run.

    Attributes:
        limit: The number of steps. If it is traced, one program serves many lengths. If it is a number, every
            trip count is known, as differentiation and accelerators need.
        stages: Arrays that gain an entry a step grow in this many jumps, which skips most of the empty triangle.
        on_cpu: Whether a branch is cheap, and a cache worth staying in.
        is_whole: Whether it is known that no value is missing.
        heartbeat: The link to the host, if this launch is long enough to need one.
        block: The number of values that one step takes.
    """

    limit: int | Array
    stages: int = 1
    on_cpu: bool = False
    is_whole: bool = False
    heartbeat: Heartbeat | None = None
    block: int = 1

    @property
    def is_static(self) -> bool:
        return isinstance(self.limit, int)

    def loop(self, body: Callable[[Array, Tree], Tree], carry: Tree, low: int, high: int) -> Tree:
        """Run `lax.fori_loop` from `low` to `high` or the limit.

        If the host abandons the launch, the loop ends early.
        """
        stop = np.int32(max(low, min(high, self.limit))) if self.is_static else jnp.minimum(high, self.limit)

        def run(start: ArrayLike, end: ArrayLike, carry: Tree) -> Tree:
            return lax.fori_loop(start, end, lambda t, carry: body(t.astype(jnp.int32), carry), carry)

        if (heartbeat := self.heartbeat) is None:
            return run(np.int32(low), stop, carry)

        def until_next_beat(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
            start, carry = state
            end = start + jnp.clip(heartbeat.every // self.block, 1, stop - start)
            is_wanted = heartbeat.beat((end - start) * self.block)
            return jnp.where(is_wanted, end, stop), run(start, jnp.where(is_wanted, end, start), carry)

        return lax.while_loop(lambda state: state[0] < stop, until_next_beat, (jnp.int32(low), carry))[1]

    def scan(
        self, step: Callable[[Tree, Row], tuple[Tree, Any]], carry: Tree, rows: Row, reverse: bool = False
    ) -> tuple[Tree, Any]:
        """Run `lax.scan` over all the rows, whatever the limit. With a heartbeat it is a `loop`."""
        if self.heartbeat is None:
            return lax.scan(step, carry, rows, reverse=reverse)
        count = len(jax.tree.leaves(rows)[0])

        def step_at(carry: Tree, index: Array) -> tuple[Tree, Any]:
            return step(carry, jax.tree.map(lambda leaf: at(jnp.asarray(leaf), index), rows))

        def body(turn: Array, state: tuple[Tree, Any]) -> tuple[Tree, Any]:
            index = count - 1 - turn if reverse else turn
            carry, output = step_at(state[0], index)
            return carry, put(state[1], output, index)

        outputs = buffers_for(jax.eval_shape(step_at, carry, jnp.int32(0))[1], count)
        return self._replace(limit=count).loop(body, (carry, outputs), 0, count)

    def is_wanted(self, result: Array) -> bool | Array:
        """Whether the host still wants the launch, asked once this result of a loop is ready. Costly work checks it."""
        # No result is +inf, so this reports no progress. Reading it keeps XLA from asking before the loop has ended.
        return self.heartbeat is None or self.heartbeat.beat(jnp.isposinf(result.ravel()[0]))

    def without_heartbeat(self) -> "Span":
        """Return the span for loops that are too small a part of the work to report on."""
        return self._replace(heartbeat=None)

    def map(self, function: Callable[[Row], Tree], rows: Row) -> Tree:
        """Map over a few rows: in turn on a CPU, which keeps each in cache, and side by side on an accelerator."""
        return lax.map(function, rows) if self.on_cpu else jax.vmap(function)(rows)

    def in_blocks(self, size: int) -> "Span":
        """Return the same span, counted in blocks of `size` steps."""
        return self._replace(limit=(self.limit + size - 1) // size, block=self.block * size)

    def bounds(self, n: int) -> list[tuple[int, int]]:
        """Return the first and last step of each stage of a loop over n steps."""
        grain = 8 if n >= 16 * self.stages else 1  # whole vectors
        edges = sorted({n, *(n * k // self.stages // grain * grain for k in range(self.stages))})
        return [pair for pair in itertools.pairwise(edges) if not self.is_static or pair[0] < self.limit]


def select(condition: ArrayLike, chosen: object, otherwise: Tree) -> Tree:
    """Apply `jnp.where` to every leaf of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def at(array: Array, t: Array) -> Array:
    """Return `array[t]`, without the code that negative indices would need."""
    return lax.dynamic_index_in_dim(array, t, 0, keepdims=False, allow_negative_indices=False)


def rows_at(array: Array, t: Array, count: int) -> Array:
    return lax.dynamic_slice_in_dim(array, t, count, allow_negative_indices=False)


def put(buffers: Tree, values: Tree, t: Array) -> Tree:
    """Write `values` into row t of `buffers`, leaf by leaf."""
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
    """Pad the array's first axis to `size`."""
    return jnp.pad(array, [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1), constant_values=value)


def grown(array: Array, *shape: int) -> Array:
    """Pad the array with zeros to this shape. Without the barrier XLA makes this a pad, which is slow on a CPU."""
    return lax.dynamic_update_slice(lax.optimization_barrier(jnp.zeros(shape, array.dtype)), array, (0,) * len(shape))
