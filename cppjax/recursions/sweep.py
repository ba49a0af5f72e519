"""The sweep of the paper's Section 3.3, and the loop that repeats it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cppjax.engine.batch import Series
from cppjax.numerics.products import product, total
from cppjax.recursions.forward import put, within


def grown(matrix: Array, rows: int, columns: int) -> Array:
    """The matrix filled out with zeros. Without the barrier XLA makes this a pad, which is slow on a CPU."""
    return lax.dynamic_update_slice(lax.optimization_barrier(jnp.zeros((rows, columns), matrix.dtype)), matrix, (0, 0))


class Beliefs(NamedTuple):
    """The paper's p and q, and the p stored after k values as row k of `stored`. Row 0 sends p[0] to q[0]."""

    both: Array  # one array, since on a CPU each operation has a fixed cost
    stored: Array

    @classmethod
    def initial(cls, dtype: Any) -> "Beliefs":
        return cls(jnp.ones((2, 1), dtype), jnp.ones((1, 1), dtype))

    @property
    def last(self) -> Array:
        return self.both[0]

    def widened(self, size: int) -> "Beliefs":
        return Beliefs(grown(self.both, 2, size), grown(self.stored, size, size))


class Schedule(NamedTuple):
    """How to sweep after each value. With `converge`, the number of sweeps is a cap."""

    gauss_seidel: bool
    once: bool
    converge: bool


def settle(
    beliefs: Beliefs,
    slot: Array,
    active: Array,
    spread: Callable[[Array, Any], Array],
    schedule: Schedule,
    budget: Array,
) -> tuple[Beliefs, Array]:
    """Store p in row `slot`, then sweep. Returns the beliefs, and (sweeps made, the last one's residual).

    spread(q, sweep number) is q times the matrix C. `budget` holds the number of sweeps and the tolerance.
    """
    stored = put(beliefs.stored, beliefs.last, slot)

    def sweep(carry: Any) -> Any:
        both, count, _ = carry
        p = spread(both[1], count)
        swept = jnp.stack([p, product(p if schedule.gauss_seidel else both[0], stored)])
        # Without this, rounding error compounds through the stored rows.
        swept = jnp.where(active, swept / total(swept)[:, None], both)
        return swept, count + 1, total(abs(swept - both))

    def unfinished(carry: Any) -> Array:
        more = active & (carry[1] < budget[0].astype(jnp.int32))
        return more & (carry[2].max() > 2 * budget[1]) if schedule.converge else more

    start = (beliefs.both, jnp.int32(0), jnp.full(2, jnp.inf, budget.dtype))
    both, count, moved = sweep(start) if schedule.once else lax.while_loop(unfinished, sweep, start)
    return Beliefs(both, stored), jnp.stack([count.astype(moved.dtype), jnp.maximum(*moved) / 2])


def empty_records(steps: int, n: int, dtype: Any, history: bool) -> tuple[Array, Array | None]:
    """A row for each value of (changed, sweeps, residual), and the history."""
    return jnp.zeros((steps, 3), dtype), jnp.zeros((steps, n), dtype) if history else None


def finish(series: Series, records: Any, last: Array, second_last: Array, sound: Array) -> dict[str, Any]:
    changed, sweeps, residual = records[0].T
    return {
        "last": last,
        "second_last": second_last,
        "changed": within(series, changed),
        "sweeps": within(series, sweeps, 0).astype(jnp.int32),
        "residual": within(series, residual),
        "history": None if records[1] is None else within(series, records[1], 0),
        "valid": sound & jnp.isfinite(last.sum()),
    }
