"""The Jacobi recursion with marginal evidence, as matrix-vector products.

With E[t] the exact P_t(.+), C[j, i] is proportional to E[i][j] E[t][i]. E serves purely as a scaling of the
evidences: it cancels when each row of C is normalised, and the beliefs never start from it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from cppjax.engine.batch import Series
from cppjax.engine.driver import Span
from cppjax.numerics.products import product, total
from cppjax.recursions.filter import pad
from cppjax.recursions.forward import at, is_sound, log_history, put
from cppjax.recursions.sweep import Beliefs, Schedule, empty_records, finish, grown, settle


def _spread_in_log_space(q: Array, log_scaling: Array, t: Array) -> Array:
    scores = log_scaling[: len(q), : len(q)] + at(log_scaling, t + 1)[: len(q), None]
    terms = jnp.exp(scores - jnp.maximum(scores.max(0), jnp.finfo(q.dtype).min))
    return product(terms, q / jnp.maximum(terms.sum(0), 1))


def _run_stage(
    beliefs: Beliefs,
    records: Any,
    log_scaling: Array,
    length: Array,
    budget: Array,
    span: Span,
    low: int,
    schedule: Schedule,
) -> tuple[Beliefs, Any]:
    """Take the values from `low` up to the beliefs' width."""
    high, n, info = len(beliefs.stored), log_scaling.shape[1], np.finfo(budget.dtype)
    before, after = jnp.exp(log_scaling[:high, :high]), jnp.exp(log_scaling[low + 1 : high + 1, :high])
    row_sums = product(after, before)
    # A row sum underflows just where Jacobi and exact disagree. Such rows get no weight here.
    inverse_sums = jnp.where(row_sums > info.tiny / info.eps * n, 1 / row_sums, 0)

    def body(t: Array, carry: Any) -> Any:
        inverse, active = at(inverse_sums, t - low), t < length

        def spread(q: Array, _: Array) -> Array:
            p = at(after, t - low) * product(before, q * inverse)
            # Unlike a cond, a loop of no turns or one stays lazy under vmap.
            lost = active & (total(jnp.where(inverse > 0, 0, q)) > 4 * info.eps)
            return lax.while_loop(
                lambda state: state[0],
                lambda _: (np.False_, _spread_in_log_space(q, log_scaling, t)),
                (lost, p),
            )[1]

        beliefs, effort = settle(carry[0], t, active, spread, schedule, budget)
        row = None if records[1] is None else pad(beliefs.last, n)
        return beliefs, put(carry[1], (jnp.append(1 - beliefs.last[0], effort), row), t - low)

    return span.loop(body, (beliefs, records), low, high)


def kernel(series: Series, span: Span, budget: Array, *, schedule: Schedule, history: bool) -> dict[str, Array]:
    n, dtype, fixed = len(series.x), series.x.dtype, isinstance(span.limit, int)

    def sweep_all(observed: Array, length: Array, budget: Array, limit: Array) -> tuple[Array, Any]:
        # Row k is log E[k]; like row 1, row 0 holds no change. On a CPU an update is faster than a concatenation.
        log_scaling = lax.dynamic_update_slice_in_dim(jnp.broadcast_to(observed[0], (n + 1, n)), observed, 1, 0)
        own = span if fixed else span._replace(limit=limit)

        def stop(beliefs: Beliefs, low: int) -> tuple[Array, Any]:
            return grown(beliefs.both, 2, n), empty_records(n - low, n, dtype, history)

        # Each stage holds those after it, so that no matrix is copied out of a branch.
        def go_on(beliefs: Beliefs, stages: list[tuple[int, int]]) -> tuple[Array, Any]:
            (low, high), *rest = stages
            records = empty_records(high - low, n, dtype, history)
            beliefs, records = _run_stage(
                beliefs.widened(high), records, log_scaling, length, budget, own, low, schedule
            )
            if not rest:
                both, later = stop(beliefs, high)
            elif fixed:
                both, later = go_on(beliefs, rest)
            else:
                both, later = lax.cond(limit > high, lambda: go_on(beliefs, rest), lambda: stop(beliefs, high))
            return both, jax.tree.map(lambda *parts: jnp.concatenate(parts), records, later)

        return go_on(Beliefs.initial(dtype), span.bounds(n))

    exact = log_history(series, span)
    # On a CPU one series' matrices fit the cache and a batch's do not, so only the filter is vectorised there.
    sweeping = sequential_vmap(sweep_all) if span.on_cpu else sweep_all
    (last, second_last), records = sweeping(exact.observed, series.length, budget, jnp.int32(span.limit))
    return finish(series, records, last, second_last, is_sound(exact.scores.sum()))
