"""The loop of the filter over one series, exact or pruned.

Everything that needs the filter's states along the way, such as tracked parameters and P(i++), is a hook of this one
loop. An exact pass adds slots in a few stages, since at first most would be empty. A pruned pass merges slots between
blocks of values.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.hazards import Prepared
from cppjax.models.series import Series, within
from cppjax.numerics.loops import Span, at, buffers_for, extended, put
from cppjax.recursions import filter as filtering
from cppjax.recursions.filter import State


class Pass(NamedTuple):
    state: State
    scores: Array  # (n,) each value's log predictive density
    log_none: Array  # (n,) log P(no change so far)
    observed: Any  # what `observe` gave, along time
    credited: Any  # what `credit` gave, summed over time for each start


def _nothing(state: State, t: Array) -> None:
    return None


def credit_for_second_last(hazard: Prepared, ends: Array) -> Callable[[State, Array], Array]:
    """P(j++) = sum over k of P(k+) P_k(j+), where ends[t] is P(k+) for k = t + 1. No P_k has to be stored."""
    return lambda state, t: (
        at(ends, t) * jnp.exp(filtering.log_ended(hazard, state.log_weight, state.start, state.seen))
    )


def forward(
    series: Series,
    span: Span,
    slots: int | None,
    *,
    observe: Callable[[State, Array], Any] = _nothing,
    credit: Callable[[State, Array], Any] = _nothing,
    reweigh: Callable[[State, Array], State] = lambda state, t: state,
    resume: State | None = None,
) -> Pass:
    """Filter a series. After value t the hooks see the state: `reweigh` may replace it, `observe` gives
    something to record, and `credit` gives an amount for each slot, to be totalled by start.

    A pruned pass can `resume` from the state after a whole number of blocks. Totals are then by index within this
    series, followed by one for each slot of that state.
    """
    n, dtype = len(series.x), series.x.dtype
    step = filtering.stepper(series.model, series.hazard, dtype)

    def body(t: Array, carry: Any) -> Any:
        state, records, owed = carry
        state, score = step(state, at(series.x, t), t < series.length)
        state = reweigh(state, t)
        records = put(records, (score, state.log_weight[0], observe(state, t)), t)
        return state, records, jax.tree.map(jnp.add, owed, credit(state, t))

    state = resume or filtering.init(series.model, slots or span.bounds(n)[0][1], dtype)
    observed, owed = jax.eval_shape(lambda: (observe(state, jnp.int32(0)), credit(state, jnp.int32(0))))
    records = (jnp.zeros(n, dtype), jnp.zeros(n, dtype), buffers_for(observed, n))
    owed = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), owed)

    if slots is None:
        for low, high in span.bounds(n):
            owed = jax.tree.map(lambda leaf, high=high: extended(leaf, high), owed)
            state, records, owed = span.loop(body, (filtering.widen(state, high), records, owed), low, high)
        totals = jax.tree.map(lambda leaf: extended(leaf, n), owed)
    else:
        block, size = filtering.block_size(slots), n + slots if resume else n

        def run_block(index: Array, carry: Any) -> Any:
            state, records, totals = carry
            low = index * block
            state = filtering.merge(state, filtering.is_full(state) & (low < series.length))
            inner = (state, records, owed)
            state, records, due = lax.fori_loop(np.int32(0), np.int32(block), lambda k, c: body(low + k, c), inner)
            places = state.start
            if resume:
                earlier = n + jnp.searchsorted(resume.start, places)
                places = jnp.where(places < resume.seen, earlier, places - resume.seen)
            places = filtering.live_starts(state._replace(start=places), size)
            return (
                state,
                records,
                jax.tree.map(lambda total, part: total.at[places].add(part, mode="drop"), totals, due),
            )

        totals = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape[1:]), leaf.dtype), owed)
        state, records, totals = span.in_blocks(block).loop(run_block, (state, records, totals), 0, n // block)
    return Pass(state, within(series, records[0], 0), records[1], records[2], totals)


def replay(series: Series, span: Span, history: Array | None, slots: int | None, **hooks: Any) -> Pass:
    """A pass whose weights, if there is a history of P(i+), are taken from it."""
    if history is None:
        return forward(series, span, slots, **hooks)
    log_history = jnp.log(history)

    def reweigh(state: State, t: Array) -> State:
        return state._replace(log_weight=at(log_history, jnp.minimum(t, series.length - 1))[: len(state.start)])

    return forward(series, span, None, reweigh=reweigh, **hooks)
