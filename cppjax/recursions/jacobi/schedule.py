"""How often Jacobi sweeps after each value, and when it takes the exact solution instead.

Every form of the recursion calls `SeriesSettings.repeated` with its own sweep. That makes the number of sweeps that was
asked for, or stops at a tolerance, and records the effort. The default call also compares each P(i+) with the solution,
and replaces it if it is too far off.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cppjax.numerics.linalg import total
from cppjax.numerics.loops import Span, extended, put, rows_at, select
from cppjax.numerics.special import exp

SUFFICIENT = 0.01  # the total variation from the solution up to which the default keeps a sweep's P(i+)

Sweep = Callable[[Array, Array, Array], tuple[Array, Array]]  # from p, q and the sweep's number, to p and q


def distance(one: Array, other: Array) -> Array:
    """The total variation along the last axis."""
    return total(abs(one - other)) / 2


class Schedule(NamedTuple):
    """What the compiler must know of the sweeps.

    Attributes:
        gauss_seidel: Whether q is updated from the new p.
        converge: Whether to stop early, at the tolerance.
        sweeps: Their number, or cap, if it is known.
        is_differentiable: Whether to avoid every loop of unknown length.
    """

    gauss_seidel: bool
    converge: bool
    sweeps: int | None
    is_differentiable: bool = False


class Records(NamedTuple):
    """What is recorded of each value, in one array so that a step makes one write.

    The figures are P(any change), the sweeps made, how far the last moved the beliefs, and 1 if the solution was taken.
    """

    figures: Array
    history: Array | None

    def noted(self, row: Array, changed: Array, effort: Array, p: Array) -> "Records":
        kept = None if self.history is None else extended(p, self.history.shape[1])
        return put(self, Records(jnp.append(changed, effort), kept), row)


class _Sweeping(NamedTuple):
    p: Array
    q: Array
    made: Array
    moved: Array
    is_solved: Array


class SeriesSettings(NamedTuple):
    """One series' settings. It has `length` values in arrays of `n`."""

    schedule: Schedule
    span: Span
    n: int
    keeps_history: bool
    length: Array
    budget: Array  # the number of sweeps, and the tolerance
    solution: Array | None = None  # at [k, i], the exact log P(i+) after k values, if p is to be held to it

    def blank_records(self, rows: int) -> Records:
        dtype = self.budget.dtype
        return Records(jnp.zeros((rows, 4), dtype), jnp.zeros((rows, self.n), dtype) if self.keeps_history else None)

    def joined_records(self, staged_records: list[Records]) -> Records:
        rest = self.blank_records(self.n - sum(len(records.figures) for records in staged_records))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *staged_records, rest)

    def checked(self, p: Array, t: Array) -> tuple[Array, Array]:
        """Rows of p for the values from t on, with the solution in place of any too far from it; and which were."""
        if self.solution is None:
            return p, jnp.zeros(len(p), bool)
        solution = exp(rows_at(self.solution, t + 1, len(p))[:, : p.shape[1]])
        is_near = distance(p, solution) <= SUFFICIENT
        return jnp.where(is_near[:, None], p, solution), ~is_near

    def repeated(self, sweep: Sweep, p: Array, q: Array, t: Array) -> tuple[Array, Array, Array]:
        """p and q after the sweeps for value t, and the effort that `Records` notes. Past the end they stay put."""
        schedule, is_active = self.schedule, t < self.length

        def once(old: _Sweeping) -> _Sweeping:
            p, q = sweep(old.p, old.q, old.made)
            (p,), (is_solved,) = self.checked(p[None], t)
            p, q = select(is_active, (p, q), (old.p, old.q))
            return _Sweeping(p, q, old.made + 1, jnp.maximum(distance(p, old.p), distance(q, old.q)), is_solved)

        def is_due(state: _Sweeping) -> Array:
            has_budget = is_active & (state.made < self.budget[0].astype(jnp.int32))
            return has_budget & (state.moved > self.budget[1]) if schedule.converge else has_budget

        def once_if_due(state: _Sweeping, _: None) -> tuple[_Sweeping, None]:
            return lax.cond(is_due(state), once, lambda same: same, state) if schedule.converge else once(state), None

        state = _Sweeping(p, q, jnp.int32(0), jnp.array(jnp.inf, p.dtype), jnp.array(False))
        if schedule.sweeps == 1:
            state = once(state)
        elif schedule.sweeps and (schedule.is_differentiable or not schedule.converge):
            state = lax.scan(jax.checkpoint(once_if_due), state, length=schedule.sweeps)[0]
        else:
            state = lax.while_loop(is_due, once, state)
        return state.p, state.q, jnp.stack([state.made.astype(p.dtype), state.moved, state.is_solved])
