"""The exact recursion, a tile of values at a time, for families whose evidence follows from moments.

The density of a tile's first k values under an earlier start does not depend on the recursion. So all of those are
taken at once, and only the starts inside the tile are worked one by one.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.hazards import Chances
from cppjax.models.series import Series, within
from cppjax.numerics.loops import Span, at, extended, put
from cppjax.numerics.products import materialised, product, total
from cppjax.numerics.special import exp, log_add
from cppjax.numerics.sums import LOG_ZERO, Moments, is_possible
from cppjax.recursions import filter as filtering
from cppjax.recursions.filter import State
from cppjax.recursions.forward import Pass

TILE = 16
MAX_LENGTH = 2**17 + 2**10  # beyond it the table of length terms is too large, and float32 too coarse


def applies(model: Any, hazard: Any, n: int) -> bool:
    # A subclass may have changed the evidence, so it does not inherit `merge`.
    return "merge" in vars(type(model)) and not isinstance(hazard, Chances) and n <= MAX_LENGTH


class Tile(NamedTuple):
    log_weight: Array  # (tile, slots) log P(i+) after each value
    records: Array  # (2, tile) each value's score, and log P(no change)
    state: State


class Runs(NamedTuple):
    """What a tile's own values say, whatever came before."""

    heads: Moments  # of its first 1, 2, ... values
    tails: Moments  # from each of its values to its end
    openings: Array  # log r m(j, k + 1) at [j, k]


def _runs(series: Series, length_terms: Array, values: Array, low: Array) -> Runs:
    size, dtype = len(values), values.dtype
    upper = np.triu(np.ones((size, size), bool))
    is_seen = ~jnp.isnan(values)
    inside, time = upper & is_seen, low + np.arange(size, dtype=np.int32)
    # Sums are taken about each run's own first value, so that they do not cancel.
    values = jnp.where(is_seen, values, 0)
    anchor = materialised(values[jnp.where(inside, np.arange(size, dtype=np.int32), size - 1).min(1)])[:, None]
    offsets = jnp.where(inside, values - anchor, 0)
    sums, squares = (product(own, upper.astype(dtype)) for own in materialised((offsets, offsets**2)))
    so_far = materialised(product(is_seen.astype(dtype), upper.astype(dtype)))
    count = jnp.maximum(so_far - (so_far - is_seen)[:, None], 0)
    mean = sums / jnp.maximum(count, 1)
    runs, zero = Moments(count, anchor + mean, jnp.maximum(squares - sums * mean, 0)), jnp.zeros((), dtype)
    terms = materialised(length_terms[: size + 1].at[count.astype(jnp.int32)].get(mode="clip")) - length_terms[0]
    log_odds = jnp.log(series.hazard) - jnp.log1p(-series.hazard)
    opens = upper & ((time > 0) & (time < series.length))[:, None]
    openings = jnp.where(opens, log_odds + series.model.merge(Moments(zero, zero, zero), runs, False) + terms, LOG_ZERO)
    return Runs(jax.tree.map(lambda leaf: leaf[0], runs), jax.tree.map(lambda leaf: leaf[:, -1], runs), openings)


def _advance(series: Series, length_terms: Array, state: State, runs: Runs, low: Array, consecutive: bool) -> Tile:
    """Take the tile that begins at index `low`."""
    model, before, heads, dtype = series.model, state.stats, runs.heads, length_terms.dtype
    size, width = len(heads.count), len(state.start)
    time = low + np.arange(size, dtype=np.int32)

    def slices(table: Array, firsts: Array, length: int) -> Array:
        one = functools.partial(lax.dynamic_slice_in_dim, table, slice_size=length, allow_negative_indices=False)
        return jax.vmap(one)(materialised(firsts.astype(jnp.int32)))

    # The length terms are taken as slices, since a CPU gathers one number at a time.
    if consecutive:
        # Counts fall by one from each start to the next.
        falling = jnp.concatenate([length_terms[::-1], jnp.zeros(width, dtype)])
        last = len(length_terms) - 1 - state.seen
        so_far, terms = slices(falling, last[None], width)[0], slices(falling, last - heads.count, width)
    else:
        rising = materialised(slices(length_terms, before.count, size + 1))
        rising = materialised(rising.T)
        so_far, terms = rising[0], slices(rising, heads.count, 1)[:, 0]
    gains = model.merge(before, jax.tree.map(lambda leaf: leaf[:, None], heads), state.start == 0)
    earlier = materialised(state.log_weight - so_far) + terms + gains
    peak = lax.stop_gradient(earlier.max(1))
    log_totals = peak + jnp.log(total(exp(earlier - peak[:, None])))

    def open_start(k: Array, log_totals: Array) -> Array:
        """Z(t) gains the term of a start inside the tile, whose weight is r Z(that start)."""
        log_z = jnp.where(k > 0, at(log_totals, jnp.maximum(k - 1, 0)), 0)
        return log_add(log_totals, log_z + at(runs.openings, k))

    log_totals = lax.fori_loop(
        np.int32(0), np.int32(size), lambda k, logs: open_start(k.astype(jnp.int32), logs), log_totals
    )
    log_before = jnp.append(jnp.zeros(1, dtype), log_totals[:-1])
    rows = jnp.where(is_possible(runs.openings), log_before[:, None] + runs.openings, -jnp.inf)
    slot, taken = jnp.minimum(low, width - size), (time > 0) & (low < series.length)

    def placed(old: Array, new: Array) -> Array:
        new = jnp.where(taken, new, lax.dynamic_slice_in_dim(old, slot, size, -1))
        return lax.dynamic_update_slice_in_dim(old, new, slot, old.ndim - 1)

    stats = state.stats.joined(jax.tree.map(lambda leaf: leaf[-1], heads))
    state = state._replace(
        stats=jax.tree.map(placed, stats, runs.tails),
        log_weight=placed(earlier[-1], rows[:, -1]) - log_totals[-1],
        seen=jnp.clip(series.length, state.seen, low + size),
    )
    scores = log_totals - log_before + jnp.where(time > 0, jnp.log1p(-series.hazard), 0)
    return Tile(placed(earlier, rows.T) - log_totals[:, None], jnp.stack([scores, earlier[:, 0] - log_totals]), state)


def _widened(state: State, slots: int) -> State:
    index, stats = jnp.arange(slots, dtype=jnp.int32), jax.tree.map(lambda leaf: extended(leaf, slots), state.stats)
    log_weight = extended(state.log_weight, slots, -np.inf)
    return state._replace(stats=stats, log_weight=log_weight, start=index, low=index, own=jnp.ones_like(log_weight))


def forward(series: Series, span: Span, slots: int | None, *, history: bool = False, ends: Array | None = None) -> Pass:
    """As `forward.forward`. It can observe the history of log P(i+), and credit P(i++) given the `ends`."""
    n, dtype = len(series.x), series.x.dtype
    size, missing = filtering.block_size(slots) if slots else TILE, jnp.isnan(series.x)
    values = jnp.where(missing, jnp.nan, series.model.standardised(jnp.where(missing, 0, series.x))).reshape(-1, size)
    length_terms = series.model.length_term(jnp.arange(n + size + 1, dtype=dtype))

    def body(index: Array, carry: Any) -> Any:
        state, records, rows, totals = carry
        low = index * size
        if slots:
            state = filtering.merge(state, filtering.is_full(state) & (low < series.length))
        runs = _runs(series, length_terms, at(values, index), low)
        tile = _advance(series, length_terms, state, runs, low, span.is_whole and not slots)
        if history:
            rows = lax.dynamic_update_slice(rows, tile.log_weight, (low, jnp.int32(0)))
        if ends is not None:
            owed = product(at(ends.reshape(-1, size), index), jnp.exp(tile.log_weight))
            totals = totals.at[state.start].add(owed, mode="drop") if slots else totals + extended(owed, n)
        return tile.state, put(records, tile.records, index), rows, totals

    blocks, zero = span.in_blocks(size), jnp.zeros(1, dtype)
    state = State(Moments(zero, zero, zero), zero, zero, jnp.int32(0), zero[:0], zero, zero)
    kept: Any = (
        jnp.zeros((n // size, 2, size), dtype),
        jnp.full((n, n), -jnp.inf, dtype) if history else None,
        None if ends is None else jnp.zeros(n, dtype),
    )
    for low, high in [(0, n // size)] if slots else blocks.bounds(n // size):
        state, *kept = blocks.loop(body, (_widened(state, slots or high * size), *kept), low, high)
    scores, log_none = kept[0].swapaxes(0, 1).reshape(2, n)
    return Pass(state, within(series, scores, 0), jnp.minimum(log_none, 0), kept[1], kept[2])
