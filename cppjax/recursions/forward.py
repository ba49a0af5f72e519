"""One pass of the filter over a series, exact or pruned."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.engine.arrays import scope, whole_number
from cppjax.engine.batch import Batch, Series
from cppjax.engine.driver import Plan, Span, padded_length
from cppjax.errors import InputError
from cppjax.recursions import filter as filtering
from cppjax.recursions.filter import State

MAX_EXACT_LENGTH = 100_000
MAX_LENGTH = 2**31 - 2**27  # indices are int32, with room for padding


class Pass(NamedTuple):
    state: State
    scores: Array  # (n,) each value's log predictive density
    log_none: Array  # (n,) log P(no change so far)
    observed: Any  # what `observe` gave, along time
    credited: Any  # what `credit` gave, summed over time for each start


def slots_needed(batch: Batch, candidates: int | None) -> int | None:
    """The slots of a pruned pass, or None where the pass is exact."""
    if candidates is not None and batch.n > filtering.slots_for(whole_number("candidates", candidates, 8)):
        if batch.n > MAX_LENGTH:
            raise InputError(f"A series may have at most {MAX_LENGTH:,} values, not {batch.n:,}. Split it.")
        return filtering.slots_for(candidates)
    if batch.n > MAX_EXACT_LENGTH:
        raise InputError(
            f"The exact recursion takes at most {MAX_EXACT_LENGTH:,} values, since its time grows with their "
            f"square; this has {batch.n:,}. Use cppjax.pruned, or pass candidates=256."
        )
    return None


def plan(name: str, batch: Batch, slots: int | None, *, held: float = 0, kept: float = 0, advice: str = "") -> Plan:
    """The cost of a pass, plus what the caller holds and keeps."""
    n = padded_length(batch.n)
    with scope(batch.on_host):
        step = (slots or n) * (filtering.stats_size(batch.series.model) + 2)
    advice = advice or "Use fewer series a call, or few candidates=."
    return Plan(
        name,
        advice,
        step,
        4 * step + 6 * n + held,
        3 * n + kept,
        filtering.block_size(slots) if slots else 1,
        stages=1 if slots else 8,
    )


def put(buffers: Any, values: Any, t: Array) -> Any:
    update = functools.partial(lax.dynamic_update_index_in_dim, index=t, axis=0, allow_negative_indices=False)
    return jax.tree.map(update, buffers, values)


def buffers_for(values: Any, n: int) -> Any:
    return jax.tree.map(lambda value: jnp.zeros((n, *value.shape), value.dtype), values)


def at(array: Array, t: Array) -> Array:
    return lax.dynamic_index_in_dim(array, t, 0, keepdims=False, allow_negative_indices=False)


def is_sound(log_evidence: Array) -> Array:
    """False after an overflow, or a value that the model floors as impossible."""
    return jnp.isfinite(log_evidence) & (log_evidence > -1e29)


def within(series: Series, values: Array, beyond: Any = np.nan) -> Array:
    """Values along time, with `beyond` past the series' end."""
    inside = jnp.arange(len(values), dtype=jnp.int32) < series.length
    return jnp.where(inside.reshape(-1, *[1] * (values.ndim - 1)), values, beyond)


def _nothing(state: State, t: Array) -> None:
    return None


def credit_for_second_last(ends: Array) -> Callable[[State, Array], Array]:
    """P(j++) = sum over k of P(k+) P_k(j+), where ends[t] is P(k+) for k = t + 1. No P_k has to be stored."""
    return lambda state, t: at(ends, t) * jnp.exp(state.log_weight)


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
    step = filtering.stepper(series.model, series.hazard)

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
            owed = jax.tree.map(lambda leaf, high=high: filtering.pad(leaf, high), owed)
            state, records, owed = span.loop(body, (filtering.widen(state, high), records, owed), low, high)
        totals = jax.tree.map(lambda leaf: filtering.pad(leaf, n), owed)
    else:
        block, size = filtering.block_size(slots), n + slots if resume else n

        def run_block(index: Array, carry: Any) -> Any:
            state, records, totals = carry
            low = index.astype(jnp.int32) * block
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
        state, records, totals = lax.fori_loop(0, span.blocks(block), run_block, (state, records, totals))
    return Pass(state, within(series, records[0], 0), records[1], records[2], totals)


def log_history(series: Series, span: Span) -> Pass:
    """An exact pass that records log P(i+) after every value."""
    return forward(series, span, None, observe=lambda state, t: filtering.pad(state.log_weight, len(series.x), -np.inf))
