"""The sweep of the paper's Section 3.3, and the loop that repeats it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cppjax.models.series import Series, within
from cppjax.numerics.loops import put
from cppjax.numerics.products import product, total
from cppjax.numerics.sums import LOG_ZERO, is_possible

TRACE = 1e-30  # a belief too small to matter, unless every other has become impossible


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
    """How to sweep after each value.

    Attributes:
        gauss_seidel: Whether q is updated from the new p.
        converge: Whether to stop early, at the tolerance.
        sweeps: Their number, or cap, where it must be known to the compiler.
        smooth: Whether to avoid every loop of unknown length, so that the result can be differentiated.
    """

    gauss_seidel: bool
    converge: bool
    sweeps: int | None
    smooth: bool = False


def differentiable(function: Callable[..., Any], schedule: Schedule) -> Callable[..., Any]:
    """function(schedule, *arrays), whose derivative comes from its smooth form. Only a derivative pays for that."""
    wrapped = jax.custom_jvp(functools.partial(function, schedule))
    wrapped.defjvp(functools.partial(jax.jvp, functools.partial(function, schedule._replace(smooth=True))))
    return wrapped


def spread_in_log_space(q: Array, scores: Array) -> Array:
    """q C, where `scores[i, j]` is log C[j, i] before its rows are normalised. An empty row passes nothing on."""
    peak = lax.stop_gradient(scores.max(0))
    terms = jnp.exp(scores - jnp.maximum(peak, LOG_ZERO))
    return product(terms, jnp.where(is_possible(peak), q + TRACE, 0) / jnp.maximum(terms.sum(0), 0.5))


def given_an_end(p: Array, log_change: Array, possible: Array) -> Array:
    """p, given that a segment ends here. Under a law of lengths that depends on where it began."""
    weights = (p * jnp.exp(log_change) + TRACE) * (possible & is_possible(log_change))
    return weights / jnp.maximum(weights.sum(), TRACE)


def gathered_at(q: Array, origin: Array) -> Array:
    """q, with all that lies before a certain change moved onto that change."""
    since = jnp.arange(len(q), dtype=jnp.int32) - origin
    return jnp.where(since > 0, q, (since == 0) * total(jnp.where(since > 0, 0, q)))


def settle(
    beliefs: Beliefs,
    row: Array,
    slot: Array,
    active: Array,
    spread: Callable[[Array, Any], Array],
    schedule: Schedule,
    budget: Array,
) -> tuple[Beliefs, Array]:
    """Store `row` at `slot`, then sweep. Returns the beliefs, and (sweeps made, the last one's residual).

    spread(q, sweep number) is q times the matrix C. `budget` holds the number of sweeps and the tolerance.
    """
    stored = put(beliefs.stored, row, slot)

    def sweep(carry: Any) -> Any:
        both, count, _ = carry
        p = spread(both[1], count)
        swept = jnp.stack([p, product(p if schedule.gauss_seidel else both[0], stored)])
        # Without this, rounding error compounds through the stored rows.
        swept = jnp.where(active, swept / jnp.where(active, total(swept), 1)[:, None], both)
        return swept, count + 1, total(abs(swept - both))

    def unfinished(carry: Any) -> Array:
        more = active & (carry[1] < budget[0].astype(jnp.int32))
        return more & (carry[2].max() > 2 * budget[1]) if schedule.converge else more

    def sweep_if_due(carry: Any, _: None) -> tuple[Any, None]:
        return lax.cond(unfinished(carry), sweep, lambda same: same, carry) if schedule.converge else sweep(carry), None

    start = (beliefs.both, jnp.int32(0), jnp.full(2, jnp.inf, budget.dtype))
    if schedule.sweeps == 1:
        both, count, moved = sweep(start)
    elif schedule.sweeps and (schedule.smooth or not schedule.converge):
        both, count, moved = lax.scan(jax.checkpoint(sweep_if_due), start, length=schedule.sweeps)[0]
    else:
        both, count, moved = lax.while_loop(unfinished, sweep, start)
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
