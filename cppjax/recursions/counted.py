"""The posterior given the number of changes.

The backward chain of `backward.py` gains a count. With B[k, j] the probability that a segment which ends at k began
at j, and c counting the segments before an index:

    F[k, c] = sum_j B[k, j] F[j, c - 1]        G[j, c] = sum_k B[k, j] G[k, c + 1]

F starts from F[0, 0] = 1, and G from the counts allowed at the end. An unlikely count underflows, so all is in logs.
"""

from collections.abc import Callable
from typing import NotRequired

import jax
import jax.numpy as jnp
from jax import Array, lax

from cppjax.models.series import Series, is_sound, within
from cppjax.numerics.loops import Span, at, put
from cppjax.numerics.special import LOG_ZERO, floored, is_possible
from cppjax.numerics.types import Values
from cppjax.recursions import backward
from cppjax.recursions.forward import forward
from cppjax.recursions.smooth import Smoothing


def _transitions(series: Series, span: Span, slots: int | None) -> tuple[Array, Array, Array]:
    """Return log B by last index and slot, each slot's start, and the log evidence."""
    n = len(series.x)
    if slots is None:
        rows, done = backward.dense_transitions(series, span)
        return floored(rows), jnp.broadcast_to(jnp.arange(n, dtype=jnp.int32), (n, n)), done.scores.sum()
    done = forward(series, span, slots, observe=lambda state, t: (backward.log_transitions(series, state), state.start))
    return floored(within(series, done.observed[0], LOG_ZERO)), jnp.minimum(done.observed[1], n), done.scores.sum()


def _forward_messages(rows: Array, starts: Array, counts: int, span: Span, combine: Callable[..., Array]) -> Array:
    """Return log F. If `combine` is a maximum, return the log probability of the best path to each entry."""

    def step(t: Array, table: Array) -> Array:
        reached = combine(at(rows, t)[:, None] + table[at(starts, t)], axis=0)
        return put(table, floored(jnp.roll(reached, 1).at[0].set(LOG_ZERO)), t + 1)

    return span.loop(step, jnp.full((len(rows) + 1, counts), LOG_ZERO, rows.dtype).at[0, 0].set(0), 0, len(rows))


def _trace_back(
    rows: Array, starts: Array, table: Array, length: Array, count: Array, choose: Callable[[Array, Array], Array]
) -> Array:
    """Return the changes of one segmentation of `count` segments. `choose(log weights, step)` picks each slot."""

    def step(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        end, count = carry
        t, count = jnp.maximum(end - 1, 0), jnp.maximum(count - 1, 0)
        start = jnp.where(end > 0, at(starts, t)[choose(at(rows, t) + table[at(starts, t), count], k)], 0)
        return (start, count), start

    _, indices = lax.scan(step, (length, count), jnp.arange(table.shape[1] - 1))
    return jnp.zeros(len(rows), bool).at[indices].set(True, mode="drop").at[0].set(False)


class Counted(Smoothing):
    count: Values
    possible: Values
    segments: Values | None
    sample: NotRequired[Values]


def kernel(
    series: Series, span: Span, allowed: Array, key: Array | None, *, slots: int | None, draws: int, keep: bool
) -> Counted:
    """`allowed[k]` says whether there may be k changes. With `keep`, each segment's probability is returned too."""
    rows, starts, log_evidence = _transitions(series, span, slots)
    n, counts = len(rows), len(allowed) + 1
    at_end = jnp.where(jnp.append(False, allowed), 0, LOG_ZERO).astype(rows.dtype)
    log_f = _forward_messages(rows, starts, counts, span, jax.nn.logsumexp)
    by_count = at(log_f, series.length) + at_end
    log_share = jax.nn.logsumexp(by_count)

    def step(log_g: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array | None]:
        t, row, slot_starts = now
        onward = row[:, None] + jnp.roll(at(log_g, t + 1), -1).at[-1].set(LOG_ZERO)
        segments = jnp.exp(jax.nn.logsumexp(log_f[slot_starts] + onward, 1) - log_share) if keep else None
        joined = floored(jnp.logaddexp(log_g[slot_starts], onward))
        return log_g.at[jnp.where(slot_starts <= t, slot_starts, n + 1)].set(joined, mode="drop"), segments

    log_g = put(jnp.full_like(log_f, LOG_ZERO), at_end, series.length)
    log_g, segments = span.scan(step, log_g, (jnp.arange(n, dtype=jnp.int32), rows, starts), reverse=True)
    change = jnp.exp(jax.nn.logsumexp(log_f + log_g, 1) - log_share)[:-1]

    peaks = _forward_messages(rows, starts, counts, span, jnp.max)
    count = jnp.argmax(at(peaks, series.length) + at_end).astype(jnp.int32)
    outputs: Counted = {
        "change": jnp.minimum(within(series, change, 0).at[0].set(0), 1),
        "best": _trace_back(rows, starts, peaks, series.length, count, lambda scores, _: jnp.argmax(scores)),
        "count": jnp.exp(by_count[1:] - log_share),
        "changed": 1 - jnp.exp(by_count[1] - log_share),
        "log_evidence": log_evidence + log_share,
        "segments": segments,
        "possible": is_possible(log_share),
        "valid": is_sound(log_evidence),
    }

    def one(key: Array) -> Array:
        def choose(scores: Array, k: Array | int) -> Array:
            return jax.random.categorical(jax.random.fold_in(key, k), scores).astype(jnp.int32)

        return _trace_back(rows, starts, log_f, series.length, choose(by_count, counts), choose)

    if key is not None:
        outputs["sample"] = jax.vmap(one, out_axes=1)(jax.random.split(jax.random.wrap_key_data(key), draws))
    return outputs
