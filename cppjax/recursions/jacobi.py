"""The Jacobi recursion with marginal evidence, as matrix-vector products."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from cppjax.hazards import Chances, depends_on_age, log_chances
from cppjax.models.series import Series, is_sound
from cppjax.numerics.loops import Span, at, extended, put
from cppjax.numerics.pacing import at_pace
from cppjax.numerics.products import product, total
from cppjax.numerics.sums import is_possible
from cppjax.recursions import jacobi_once, sweep
from cppjax.recursions.evidences import Evidences
from cppjax.recursions.exact import log_endings, log_history
from cppjax.recursions.sweep import Beliefs, Schedule

ONE_SWEEP = Schedule(gauss_seidel=False, converge=False, sweeps=1)


def _stage(
    beliefs: Beliefs,
    log: Evidences,
    length: Array,
    budget: Array,
    span: Span,
    low: int,
    schedule: Schedule,
    history: bool,
) -> tuple[Beliefs, Any]:
    """Take the values from `low` up to the beliefs' width."""
    high, n, info = len(beliefs.stored), log.open.shape[1], np.finfo(budget.dtype)
    before, after, inverse_sums = log.factors(low, high)

    def body(t: Array, carry: Any) -> Any:
        beliefs, active = carry[0], t < length

        def in_log_space(q: Array, _: Any = None) -> Array:
            return log.spread(q, t)

        def as_products(q: Array, _: Array) -> Array:
            inverse = at(inverse_sums, t - low)
            p = at(after, t - low) * product(before, q * inverse)
            # Unlike a cond, a loop of no turns or one stays lazy under vmap.
            lost = active & (total(jnp.where(inverse > 0, 0, q)) > 4 * info.eps)
            return lax.while_loop(lambda state: state[0], lambda _: (np.False_, in_log_space(q)), (lost, p))[1]

        row = beliefs.last
        if depends_on_age(log.hazard):
            log_change = log_chances(log.hazard, t, t - jnp.arange(high, dtype=jnp.int32))[0]
            row = jnp.where(t > 0, sweep.given_an_end(row, log_change, is_possible(at(log.ended, t)[:high])), row)
        # An accelerator takes the exponentials more cheaply than the branch that avoids them.
        spread = as_products if span.on_cpu and not schedule.smooth else in_log_space

        def from_origin(q: Array, count: Array) -> Array:
            return spread(q if log.origins is None else sweep.gathered_at(q, at(log.origins, t)), count)

        beliefs, effort = sweep.settle(beliefs, row, t, active, from_origin, schedule, budget)
        kept = extended(beliefs.last, n) if history else None
        return beliefs, put(carry[1], (jnp.append(1 - beliefs.last[0], effort), kept), t - low)

    records = sweep.empty_records(high - low, n, budget.dtype, history)
    return span.loop(jax.checkpoint(body) if schedule.smooth else body, (beliefs, records), low, high)


def kernel(series: Series, span: Span, budget: Array, *, schedule: Schedule, history: bool) -> dict[str, Array]:
    n, dtype = len(series.x), series.x.dtype

    def with_row_zero(rows: Array, first: Array) -> Array:
        # On a CPU an update is faster than a concatenation.
        return lax.dynamic_update_slice_in_dim(jnp.broadcast_to(first, (n + 1, n)), rows, 1, 0)

    def sweep_all(schedule: Schedule, rows: Array, hazard: Any, length: Array, budget: Array, limit: Array) -> Any:
        log_open = with_row_zero(rows, rows[0])
        log_ended = with_row_zero(log_endings(hazard, rows), rows[0]) if depends_on_age(hazard) else log_open
        log, own = Evidences(log_ended, log_open, hazard), span if span.is_static else span._replace(limit=limit)
        if isinstance(hazard, Chances):
            log = log.restarting()

        def stop(beliefs: Beliefs, low: int) -> tuple[Array, Any]:
            return sweep.grown(beliefs.both, 2, n), sweep.empty_records(n - low, n, dtype, history)

        # Each stage holds those after it, so that no matrix is copied out of a branch.
        def go_on(beliefs: Beliefs, stages: list[tuple[int, int]]) -> tuple[Array, Any]:
            (low, high), *rest = stages
            beliefs = beliefs.widened(high)
            if span.on_cpu and schedule == ONE_SWEEP and high > 1 and not isinstance(hazard, Chances):
                beliefs, records = jacobi_once.stage(beliefs, log, length, low, history)
            else:
                beliefs, records = _stage(beliefs, log, length, budget, own, low, schedule, history)
            if not rest:
                both, later = stop(beliefs, high)
            elif span.is_static:
                both, later = go_on(beliefs, rest)
            else:
                both, later = lax.cond(limit > high, lambda: go_on(beliefs, rest), lambda: stop(beliefs, high))
            return both, jax.tree.map(lambda *parts: jnp.concatenate(parts), records, later)

        return go_on(Beliefs.initial(dtype), span.bounds(n))

    def sweeping(schedule: Schedule, *arrays: Any) -> Any:
        # On a CPU one series' matrices fit the cache and a batch's do not, so only the evidences are vectorised.
        one = functools.partial(sweep_all, schedule)
        return (sequential_vmap(one) if span.on_cpu and not schedule.smooth else one)(*arrays)

    with at_pace(None):  # this is a small part of the work, and stages compile slowly
        exact = log_history(series, span._replace(stages=1))
    (last, second_last), records = sweep.differentiable(sweeping, schedule)(
        exact.observed, series.hazard, series.length, budget, jnp.int32(span.limit)
    )
    return sweep.finish(series, records, last, second_last, is_sound(exact.scores.sum()))
