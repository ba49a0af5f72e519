"""The Jacobi recursion with marginal evidence, as matrix-vector products.

With E[t] the exact P_t(.+), C[j, i] is proportional to E[i][j] E[t][i]. E serves purely as a scaling of the
evidences: it cancels when each row of C is normalised, and the beliefs never start from it.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from cppjax.inference.driver import Span
from cppjax.inference.filter import pad
from cppjax.inference.forward import at, is_sound, log_history, put
from cppjax.inference.sweep import Beliefs, Schedule, empty_records, finish, product, settle, total
from cppjax.inputs.batch import Series


def _spread_in_log_space(q: Array, log_before: Array, log_after: Array) -> Array:
    scores = log_before + log_after[:, None]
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
    high, n, info = len(beliefs.stored), len(log_scaling), np.finfo(budget.dtype)
    no_change = pad(jnp.zeros(1, budget.dtype), high, -np.inf)
    log_before = jnp.concatenate([no_change[None], log_scaling[: high - 1, :high]])
    log_after = log_scaling[low:high, :high]
    before, after = jnp.exp(log_before), jnp.exp(log_after)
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
                lambda _: (np.False_, _spread_in_log_space(q, log_before, at(log_after, t - low))),
                (lost, p),
            )[1]

        beliefs, effort = settle(carry[0], t, active, spread, schedule, budget)
        row = None if records[1] is None else pad(beliefs.last, n)
        return beliefs, put(carry[1], (jnp.append(1 - beliefs.last[0], effort), row), t)

    return span.loop(body, (beliefs, records), low, high)


def kernel(series: Series, span: Span, budget: Array, *, schedule: Schedule, history: bool) -> dict[str, Array]:
    n, dtype, fixed = len(series.x), series.x.dtype, isinstance(span.limit, int)

    def sweep_all(log_scaling: Array, length: Array, budget: Array, limit: Array) -> tuple[Array, Any]:
        beliefs, records = Beliefs.initial(dtype), empty_records(n, dtype, history)
        own = span if fixed else span._replace(limit=limit)
        for low, high in span.bounds(n):
            stage = functools.partial(
                _run_stage, log_scaling=log_scaling, length=length, budget=budget, span=own, low=low, schedule=schedule
            )
            carry = (beliefs.widened(high), records)
            beliefs, records = stage(*carry) if fixed or not low else lax.cond(limit > low, stage, lambda *c: c, *carry)
        return beliefs.both, records

    exact = log_history(series, span)
    # On a CPU one series' matrices fit the cache and a batch's do not, so only the filter is vectorised there.
    sweeping = sequential_vmap(sweep_all) if span.on_cpu else sweep_all
    (last, second_last), records = sweeping(exact.observed, series.length, budget, jnp.int32(span.limit))
    return finish(series, records, pad(last, n), pad(second_last, n), is_sound(exact.scores.sum()))
