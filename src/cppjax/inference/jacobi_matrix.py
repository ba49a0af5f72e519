"""The Jacobi recursion with marginal evidence, as matrix-vector products.

With E[t] the exact P_t(.+), C[j, i] is proportional to E[i][j] E[t][i]. E serves purely as a scaling of the
evidences: it cancels when each row of C is normalised, and the beliefs never start from it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.inference.driver import Span
from cppjax.inference.filter import pad
from cppjax.inference.forward import at, is_sound, log_history
from cppjax.inference.sweep import Beliefs, Schedule, empty_records, finish, product, record, settle
from cppjax.inputs.batch import Series


def _spread_in_log_space(q: Array, log_before: Array, log_after: Array) -> Array:
    scores = log_before + log_after[:, None]
    terms = jnp.exp(scores - jnp.maximum(scores.max(0), jnp.finfo(q.dtype).min))
    return product(terms, q / jnp.maximum(terms.sum(0), 1))


def kernel(
    series: Series, span: Span, budget: Array, *, schedule: Schedule, history: bool
) -> dict[str, Array]:
    n, dtype = len(series.x), series.x.dtype
    info = np.finfo(dtype)
    exact = log_history(series, span)
    log_scaling = exact.observed
    beliefs, records = Beliefs.initial(dtype), empty_records(n, dtype, history)

    def run_stage(carry: Any, low: int, high: int) -> Any:
        no_change = pad(jnp.zeros(1, dtype), high, -np.inf)
        log_before = jnp.concatenate([no_change[None], log_scaling[: high - 1, :high]])
        log_after = log_scaling[low:high, :high]
        before, after = jnp.exp(log_before), jnp.exp(log_after)
        row_sums = product(after, before)
        # A row sum underflows just where Jacobi and exact disagree. Such rows get no weight here.
        inverse_sums = jnp.where(row_sums > info.tiny / info.eps * n, 1 / row_sums, 0)

        def body(t: Array, carry: Any) -> Any:
            inverse, active = at(inverse_sums, t - low), t < series.length

            def spread(q: Array, _: Array) -> Array:
                p = at(after, t - low) * product(before, q * inverse)
                # Unlike a cond, a loop of no turns or one stays lazy under vmap.
                lost = active & (jnp.where(inverse > 0, 0, q).sum() > 4 * info.eps)
                return lax.while_loop(
                    lambda state: state[0],
                    lambda _: (np.False_, _spread_in_log_space(q, log_before, at(log_after, t - low))),
                    (lost, p),
                )[1]

            beliefs, sweeps, residual = settle(carry[0], t, active, spread, schedule, budget)
            p = beliefs.last
            return beliefs, record(
                carry[1], t, changed=1 - p[0], sweeps=sweeps, residual=residual, history=pad(p, n)
            )

        return span.loop(body, carry, low, high)

    for low, high in span.bounds(n):
        carry = (beliefs.widened(high), records)
        if low and not isinstance(span.limit, int):
            stage = jax.tree_util.Partial(run_stage, low=low, high=high)
            beliefs, records = lax.cond(span.limit > low, stage, lambda carry: carry, carry)
        else:
            beliefs, records = run_stage(carry, low, high)
    return finish(
        series, records, pad(beliefs.last, n), pad(beliefs.second_last, n), is_sound(exact.scores.sum())
    )
