"""How often to sweep after each value, and what is noted on the way."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cppjax.numerics.loops import Span, extended, put
from cppjax.numerics.products import total

Sweep = Callable[[Array, Array, Array], tuple[Array, Array]]  # from p, q and the sweep's number, to p and q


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


class Trail(NamedTuple):
    """A row for each value."""

    figures: Array  # P(any change), the sweeps made, and how far the last one moved the beliefs
    history: Array | None

    def noted(self, row: Array, changed: Array, effort: Array, p: Array) -> "Trail":
        kept = None if self.history is None else extended(p, self.history.shape[1])
        return put(self, Trail(jnp.append(changed, effort), kept), row)


class _Sweeping(NamedTuple):
    p: Array
    q: Array
    made: Array
    moved: Array  # twice the total variation


class Run(NamedTuple):
    """One series' settings. It has `length` values in arrays of `n`."""

    schedule: Schedule
    span: Span
    n: int
    keeps_history: bool
    length: Array
    budget: Array  # the number of sweeps, and the tolerance

    def blank_trail(self, rows: int) -> Trail:
        dtype = self.budget.dtype
        return Trail(jnp.zeros((rows, 3), dtype), jnp.zeros((rows, self.n), dtype) if self.keeps_history else None)

    def whole_trail(self, trails: list[Trail]) -> Trail:
        rest = self.blank_trail(self.n - sum(len(trail.figures) for trail in trails))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *trails, rest)

    def repeated(self, sweep: Sweep, p: Array, q: Array, t: Array) -> tuple[Array, Array, Array]:
        """p and q after the sweeps for value t, and the effort that `Trail` notes. Past the end they stay put."""
        schedule, is_active = self.schedule, t < self.length

        def once(old: _Sweeping) -> _Sweeping:
            p, q = (jnp.where(is_active, *pair) for pair in zip(sweep(*old[:3]), old[:2], strict=True))
            return _Sweeping(p, q, old.made + 1, jnp.maximum(total(abs(p - old.p)), total(abs(q - old.q))))

        def is_due(state: _Sweeping) -> Array:
            has_budget = is_active & (state.made < self.budget[0].astype(jnp.int32))
            return has_budget & (state.moved > 2 * self.budget[1]) if schedule.converge else has_budget

        def once_if_due(state: _Sweeping, _: None) -> tuple[_Sweeping, None]:
            return lax.cond(is_due(state), once, lambda same: same, state) if schedule.converge else once(state), None

        state = _Sweeping(p, q, jnp.int32(0), jnp.array(jnp.inf, p.dtype))
        if schedule.sweeps == 1:
            state = once(state)
        elif schedule.sweeps and (schedule.is_differentiable or not schedule.converge):
            state = lax.scan(jax.checkpoint(once_if_due), state, length=schedule.sweeps)[0]
        else:
            state = lax.while_loop(is_due, once, state)
        return state.p, state.q, jnp.stack([state.made.astype(p.dtype), state.moved / 2])
