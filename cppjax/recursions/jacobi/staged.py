"""The recursion of `equations.py`, arranged so that it reads as little memory as it can.

The series is taken in stages, each with tables that are only as large as its last value needs. C is never formed:
the tables apply it to a belief. With one Jacobi sweep a value, p after value t needs only q after t - 1, and q needs
only that p. So two values go through each table together, which halves the reading.
"""

import functools
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from cppjax.numerics.loops import at, extended, grown, overwritten
from cppjax.recursions.jacobi.blocks import Blocks
from cppjax.recursions.jacobi.dense import Dense
from cppjax.recursions.jacobi.equations import Beliefs, initial, normalised
from cppjax.recursions.jacobi.schedule import Records, SeriesSettings, distance
from cppjax.recursions.jacobi.segment_weights import SegmentWeights

MULTIPLE = 16  # of the arrays' length, so that stages hold whole blocks and whole pairs


class Tables(Protocol):
    """C and H for one stage. Beliefs are `(k, size)`, for the k values from t on."""

    def times_C(self, q: Array, t: Array) -> Array: ...

    def times_H(self, p: Array, H: Array) -> Array: ...

    def stored(self, H: Array, rows: Array, t: Array) -> Array:
        """H, with these rows from row t on."""

    def widened(self, H: Array | None) -> Array:
        """The H of the stage before, if there was one, at this stage's size."""


def _by_value(
    beliefs: Beliefs, tables: Tables, log_m: SegmentWeights, low: int, run: SeriesSettings
) -> tuple[Beliefs, Records]:
    """As `equations.stage`."""

    def take_value(t: Array, carry: tuple[Beliefs, Records]) -> tuple[Beliefs, Records]:
        (p, q, H), records = carry
        H = tables.stored(H, log_m.as_stored(p, t)[None], t)

        def sweep(p: Array, q: Array, _: Array) -> tuple[Array, Array]:
            new_p = tables.times_C(log_m.from_origin(q, t)[None], t)
            new_q = tables.times_H(new_p if run.schedule.gauss_seidel else p[None], H)
            return normalised(new_p[0]), normalised(new_q[0])

        p, q, effort = run.repeated(sweep, p, q, t)
        return Beliefs(p, q, H), records.noted(t - low, 1 - p[0], effort, p)

    return run.span.loop(take_value, (beliefs, run.blank_records(len(beliefs.p) - low)), low, len(beliefs.p))


def _by_pair(
    beliefs: Beliefs, tables: Tables, log_m: SegmentWeights, low: int, run: SeriesSettings
) -> tuple[Beliefs, Records]:
    """The same for one Jacobi sweep a value. The loop keeps every belief, and the trail is worked out afterwards."""
    (first_p, first_q, H), high = beliefs, len(beliefs.p)

    def take_pair(pair: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """From q after the values t - 1 and t, to p after t and t + 1, and from those to the next two q."""
        (q, H, kept), t = carry, 2 * pair
        times, old_p = t + jnp.arange(2, dtype=jnp.int32), at(kept, t - low)[:high]
        p, is_solved = run.checked(normalised(tables.times_C(jax.vmap(log_m.from_origin)(q, times), t)), t)
        H = tables.stored(H, jax.vmap(log_m.as_stored)(jnp.stack([old_p, p[0]]), times), t)
        q = tables.times_H(p, H)
        return q, H, overwritten(kept, jnp.concatenate([p, q, is_solved[:, None]], 1), (t - low + 1, jnp.int32(0)))

    # Row k holds p before the value low + k, q after that value, and whether that p was the solution.
    next_q = tables.times_H(first_p[None], H)[0] if low else first_q
    kept = grown(jnp.concatenate([first_p, next_q])[None], high - low + 1, 2 * high + 1)
    _, H, kept = run.span.in_blocks(2).loop(take_pair, (jnp.stack([first_q, next_q]), H, kept), low // 2, high // 2)

    each_p, later_q, is_solved = jnp.split(kept, [high, 2 * high], 1)
    each_q = normalised(jnp.concatenate([first_q[None], later_q[:-1]]))
    moved = jnp.maximum(distance(each_p[1:], each_p[:-1]), distance(each_q[1:], each_q[:-1]))
    figures = jnp.stack([1 - each_p[1:, 0], jnp.ones_like(moved), moved, is_solved[1:, 0]], 1)
    history = grown(each_p[1:], high - low, run.n) if run.keeps_history else None
    taken = jnp.clip(run.length - low, 0, high - low)
    return Beliefs(at(each_p, taken), at(each_q, taken), H), Records(figures, history)


def _from_stage(
    beliefs: Beliefs, log_m: SegmentWeights, stages: list[tuple[int, int]], run: SeriesSettings
) -> tuple[Array, Array, Records]:
    """Stages past the longest series are skipped. Each holds those after it, so that no H is copied out of a branch."""
    (low, high), *later = stages
    tables = _form(run).of(log_m, low, high, run.length)
    beliefs = Beliefs(extended(beliefs.p, high), extended(beliefs.q, high), tables.widened(beliefs.H if low else None))
    stage = _by_pair if run.schedule.sweeps == 1 and not run.schedule.gauss_seidel else _by_value
    beliefs, records = stage(beliefs, tables, log_m, low, run)
    go_on = functools.partial(_from_stage, beliefs, log_m, later, run)

    def stop() -> tuple[Array, Array, Records]:
        p, q, H = beliefs
        q = q if run.solution is None else normalised(tables.times_H(p[None], H)[0])
        return grown(p, run.n), grown(q, run.n), run.blank_records(run.n - high)

    if not later or run.span.is_static:
        p, q, rest = go_on() if later else stop()
    else:
        p, q, rest = lax.cond((run.span.limit > high) & run.span.is_wanted(beliefs.p), go_on, stop)
    return p, q, jax.tree.map(lambda *parts: jnp.concatenate(parts), records, rest)


def _form(run: SeriesSettings) -> type[Dense] | type[Blocks]:
    return Dense if run.span.on_cpu else Blocks


def recursion(log_m: SegmentWeights, run: SeriesSettings) -> tuple[Array, Array, Records]:
    """As `equations.recursion`."""
    return _from_stage(initial(log_m.open.dtype), log_m, _form(run).stages(run.span, run.n), run)
