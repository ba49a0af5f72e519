"""The sweep of the paper's Section 3.3, and the loop that repeats it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cppjax.inference.filter import pad
from cppjax.inference.forward import put, within
from cppjax.inputs.batch import Series


class Beliefs(NamedTuple):
    """The paper's p and q, and the p stored after k values as row k of `stored`. Row 0 sends p[0] to q[0]."""

    last: Array
    second_last: Array
    stored: Array

    @classmethod
    def initial(cls, dtype: Any) -> "Beliefs":
        return cls(jnp.ones(1, dtype), jnp.ones(1, dtype), jnp.ones((1, 1), dtype))

    def widened(self, size: int) -> "Beliefs":
        return Beliefs(
            pad(self.last, size),
            pad(self.second_last, size),
            jnp.pad(self.stored, (0, size - len(self.last))),
        )


class Schedule(NamedTuple):
    """How to sweep after each value. With `converge`, the number of sweeps is a cap."""

    gauss_seidel: bool
    once: bool
    converge: bool


def product(matrix: Array, other: Array) -> Array:
    """Accelerators round the factors of a float32 product unless told not to."""
    return jnp.matmul(matrix, other, precision=lax.Precision.HIGHEST)


def settle(
    beliefs: Beliefs,
    slot: Array,
    active: Array,
    spread: Callable[[Array, Any], Array],
    schedule: Schedule,
    budget: Array,
) -> tuple[Beliefs, Array, Array]:
    """Store p in row `slot`, then sweep. Returns the beliefs, the sweeps made and the last one's residual.

    spread(q, sweep number) is q times the matrix C. `budget` holds the number of sweeps and the tolerance.
    """
    stored = put(beliefs.stored, beliefs.last, slot)

    def sweep(carry: Any) -> Any:
        p, q, count, _ = carry
        new_p = spread(q, count)
        new_q = product(new_p if schedule.gauss_seidel else p, stored)
        # Without this, rounding error compounds through the stored rows.
        new_p, new_q = new_p / new_p.sum(), new_q / new_q.sum()
        return new_p, new_q, count + 1, jnp.maximum(abs(new_p - p).sum(), abs(new_q - q).sum()) / 2

    def unfinished(carry: Any) -> Array:
        more = active & (carry[2] < budget[0].astype(jnp.int32))
        return more & (carry[3] > budget[1]) if schedule.converge else more

    start = (beliefs.last, beliefs.second_last, jnp.int32(0), jnp.array(jnp.inf, budget.dtype))
    p, q, count, residual = sweep(start) if schedule.once else lax.while_loop(unfinished, sweep, start)
    return (
        Beliefs(jnp.where(active, p, beliefs.last), jnp.where(active, q, beliefs.second_last), stored),
        count,
        residual,
    )


def empty_records(n: int, dtype: Any, history: bool) -> dict[str, Array]:
    records = {
        "changed": jnp.zeros(n, dtype),
        "sweeps": jnp.zeros(n, jnp.int32),
        "residual": jnp.zeros(n, dtype),
    }
    return records | ({"history": jnp.zeros((n, n), dtype)} if history else {})


def record(records: dict[str, Array], t: Array, **values: Any) -> dict[str, Array]:
    return put(records, {name: values[name] for name in records}, t)


def finish(
    series: Series, records: dict[str, Array], last: Array, second_last: Array, sound: Array
) -> dict[str, Array]:
    outputs = {
        name: within(series, rows, 0 if name in ("sweeps", "history") else jnp.nan)
        for name, rows in records.items()
    }
    return outputs | {"last": last, "second_last": second_last, "valid": sound & jnp.isfinite(last.sum())}
