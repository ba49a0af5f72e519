"""The exact recursion, a tile of 16 values at a time, for families whose evidence follows from moments.

The density of a tile's first k values under an earlier start does not depend on the recursion. So all of those are
taken at once, in vector arithmetic, and only the starts inside the tile are worked one by one. A family opts in by
defining `merge` and `length_term`. The results equal those of `forward.py`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.hazards import HazardTables, Prepared
from cppjax.models.base import Model
from cppjax.models.series import Series, within
from cppjax.numerics.linalg import materialised, product, total
from cppjax.numerics.loops import Span, at, extended, put
from cppjax.numerics.special import LOG_ZERO, exp, is_possible, log_add
from cppjax.numerics.summaries import Moments
from cppjax.recursions import filter as filtering
from cppjax.recursions.filter import State
from cppjax.recursions.forward import Pass

TILE = 16
WIDEST_STRIP = 256  # starts; wider would leave the cache, and narrower would be mostly the cost of a loop's turn
MAX_LENGTH = 2**17 + 2**10  # beyond it the table of length terms is too large, and float32 too coarse


def applies(model: Model, hazard: Prepared, n: int) -> bool:
    # A subclass may have changed the evidence, so it does not inherit `merge`.
    return "merge" in vars(type(model)) and not model.given and not isinstance(hazard, HazardTables) and n <= MAX_LENGTH


def fits(series: Series, slots: int | None) -> bool:
    n, size = len(series.x), filtering.block_size(slots) if slots else TILE
    return applies(series.model, series.hazard, n) and n % size == 0


class Tile(NamedTuple):
    log_weight: Array  # (tile, slots) log P(i+) after each value
    records: Array  # (2, tile) each value's score, and log P(no change)
    state: State


class TileMoments(NamedTuple):
    """The moments of the runs of values within one tile, which do not depend on what came before."""

    heads: Moments  # of its first 1, 2, ... values
    tails: Moments  # from each of its values to its end
    openings: Array  # log r m(j, k + 1) at [j, k]


def _tile_moments(series: Series, length_terms: Array, values: Array, low: Array) -> TileMoments:
    """Compute the moments, and the evidence, of every run within the tile that begins at index `low`."""
    size, dtype = len(values), values.dtype
    upper = np.triu(np.ones((size, size), bool))
    is_seen = ~jnp.isnan(values)
    inside, time = upper & is_seen, low + np.arange(size, dtype=np.int32)
    # Sums are taken about each run's own first value, so that they do not cancel.
    values = jnp.where(is_seen, values, 0)
    anchor = materialised(values[jnp.where(inside, np.arange(size, dtype=np.int32), size - 1).min(1)])[:, None]
    offsets = jnp.where(inside, values - anchor, 0)
    sums, squares = (product(powers, upper.astype(dtype)) for powers in materialised((offsets, offsets**2)))
    so_far = materialised(product(is_seen.astype(dtype), upper.astype(dtype)))
    count = jnp.maximum(so_far - (so_far - is_seen)[:, None], 0)
    mean = sums / jnp.maximum(count, 1)
    runs, zero = Moments(count, anchor + mean, jnp.maximum(squares - sums * mean, 0)), jnp.zeros((), dtype)
    terms = materialised(length_terms[: size + 1].at[count.astype(jnp.int32)].get(mode="clip")) - length_terms[0]
    log_odds = jnp.log(series.hazard) - jnp.log1p(-series.hazard)
    opens = upper & ((time > 0) & (time < series.length))[:, None]
    openings = jnp.where(opens, log_odds + series.model.merge(Moments(zero, zero, zero), runs, False) + terms, LOG_ZERO)
    return TileMoments(jax.tree.map(lambda leaf: leaf[0], runs), jax.tree.map(lambda leaf: leaf[:, -1], runs), openings)


def _earlier_log_weights(
    series: Series, length_terms: Array, state: State, heads: Moments, size: int, consecutive: bool
) -> Array:
    """`(heads, slots)` Each earlier start's log weight, times the density of some of a tile's first values."""
    model, before, dtype, width = series.model, state.stats, length_terms.dtype, len(state.start)

    def slices(table: Array, firsts: Array, length: int) -> Array:
        one = functools.partial(lax.dynamic_slice_in_dim, table, slice_size=length, allow_negative_indices=False)
        return jax.vmap(one)(materialised(firsts.astype(jnp.int32)))

    # The length terms are taken as slices, since a CPU gathers one number at a time.
    if consecutive:
        # Counts fall by one from each start to the next.
        falling = jnp.concatenate([length_terms[::-1], jnp.zeros(len(series.x), dtype)])
        last = len(length_terms) - 1 - state.seen + state.start[0]
        so_far, terms = slices(falling, last[None], width)[0], slices(falling, last - heads.count, width)
    else:
        rising = materialised(slices(length_terms, before.count, size + 1))
        rising = materialised(rising.T)
        so_far, terms = rising[0], slices(rising, heads.count, 1)[:, 0]
    gains = model.merge(before, jax.tree.map(lambda leaf: leaf[:, None], heads), state.start == 0)
    return materialised(state.log_weight - so_far) + terms + gains


def _inner_log_weights(runs: TileMoments, log_totals: Array) -> Array:
    """`(values, starts)` The log weights of the starts inside a tile. `log_totals` is log Z, less that before it."""
    log_before = jnp.append(jnp.zeros_like(log_totals[:1]), log_totals[:-1])
    return jnp.where(is_possible(runs.openings), log_before[:, None] + runs.openings, -jnp.inf).T


def _placed(series: Series, low: Array, old: Array, new: Array) -> Array:
    """Write `new` into the slots of the starts inside the tile that begins at `low`."""
    size = new.shape[-1]
    slot, taken = (
        jnp.minimum(low, old.shape[-1] - size),
        (low + np.arange(size, dtype=np.int32) > 0) & (low < series.length),
    )
    new = jnp.where(taken, new, lax.dynamic_slice_in_dim(old, slot, size, -1))
    return lax.dynamic_update_slice_in_dim(old, new, slot, old.ndim - 1)


def _state_after(
    series: Series, state: State, runs: TileMoments, low: Array, earlier: Array, log_totals: Array
) -> State:
    """The state after a tile, given the last row of `_earlier_log_weights`."""
    stats = state.stats.joined(jax.tree.map(lambda leaf: leaf[-1], runs.heads))
    return state._replace(
        stats=jax.tree.map(functools.partial(_placed, series, low), stats, runs.tails),
        log_weight=_placed(series, low, earlier, _inner_log_weights(runs, log_totals)[-1]) - log_totals[-1],
        seen=jnp.clip(series.length, state.seen, low + len(log_totals)),
    )


class EarlierStarts(NamedTuple):
    """The weights of the starts before a tile, after each of its values."""

    log_totals: Array  # their part of log Z
    first: Array  # the log weight of start 0
    rows: Array  # every start's log weight; perhaps only after the last value


def _all_at_once(weigh: Callable[[State], Array], state: State) -> EarlierStarts:
    rows = weigh(state)
    peak = lax.stop_gradient(rows.max(1))
    return EarlierStarts(peak + jnp.log(total(exp(rows - peak[:, None]))), rows[:, 0], rows)


def _in_strips(weigh: Callable[[State], Array], state: State, low: Array) -> EarlierStarts:
    """Weigh the starts up to `low` a strip at a time. That skips the empty triangle with one loop to compile."""
    n, dtype = len(state.start), state.log_weight.dtype
    width = math.gcd(n, min(max(n // 4, 4 * TILE), WIDEST_STRIP))

    def include(strip: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        peak, sums, first, last = carry
        cut = functools.partial(
            lax.dynamic_slice_in_dim, start_index=strip * width, slice_size=width, allow_negative_indices=False
        )
        stats, log_weight = jax.tree.map(cut, (state.stats, state.log_weight))
        rows = weigh(
            state._replace(stats=stats, log_weight=log_weight, start=strip * width + np.arange(width, dtype=np.int32))
        )
        higher = jnp.maximum(peak, rows.max(1))
        sums = sums * jnp.exp(peak - higher) + total(exp(rows - higher[:, None]))
        return (
            higher,
            sums,
            jnp.where(strip == 0, rows[:, 0], first),
            lax.dynamic_update_slice_in_dim(last, rows[-1], strip * width, 0),
        )

    zeros, strips = jnp.zeros(TILE, dtype), jnp.maximum((low + width - 1) // width, 1)
    peak, sums, first, last = lax.fori_loop(
        jnp.int32(0), strips, include, (zeros + LOG_ZERO, zeros, zeros, state.log_weight)
    )
    return EarlierStarts(peak + jnp.log(sums), first, last[None])


def _advance(series: Series, state: State, runs: TileMoments, low: Array, earlier: EarlierStarts, on_cpu: bool) -> Tile:
    """Take the tile that begins at index `low`."""
    size, log_totals = len(runs.heads.count), earlier.log_totals

    def open_start(k: Array, log_totals: Array) -> Array:
        """Z(t) gains the term of a start inside the tile, whose weight is r Z(that start)."""
        log_z = jnp.where(k > 0, at(log_totals, jnp.maximum(k - 1, 0)), 0)
        return log_add(log_totals, log_z + at(runs.openings, k))

    # An accelerator launches three kernels for each turn of a loop, however little it does.
    log_totals = lax.fori_loop(
        np.int32(0),
        np.int32(size),
        lambda k, logs: open_start(k.astype(jnp.int32), logs),
        log_totals,
        unroll=1 if on_cpu else TILE,
    )
    kept = slice(size - len(earlier.rows), size)
    log_weight = _placed(series, low, earlier.rows, _inner_log_weights(runs, log_totals)[kept]) - log_totals[kept, None]
    state = _state_after(series, state, runs, low, earlier.rows[-1], log_totals)
    stays = jnp.where(low + np.arange(size, dtype=np.int32) > 0, jnp.log1p(-series.hazard), 0)
    scores = jnp.diff(log_totals, prepend=jnp.zeros_like(log_totals[:1])) + stays
    return Tile(log_weight, jnp.stack([scores, earlier.first - log_totals]), state)


def _widened(state: State, slots: int) -> State:
    index, stats = jnp.arange(slots, dtype=jnp.int32), jax.tree.map(lambda leaf: extended(leaf, slots), state.stats)
    log_weight = extended(state.log_weight, slots, -np.inf)
    return state._replace(stats=stats, log_weight=log_weight, start=index, low=index, own=jnp.ones_like(log_weight))


def _beginning(series: Series, size: int) -> tuple[Array, Array, State]:
    """Return the standardised values in tiles, the table of length terms, and the state before any value."""
    missing, zero = jnp.isnan(series.x), jnp.zeros(1, series.x.dtype)
    values = jnp.where(missing, jnp.nan, series.model.standardised(jnp.where(missing, 0, series.x))).reshape(-1, size)
    length_terms = series.model.length_term(jnp.arange(len(series.x) + size + 1, dtype=zero.dtype))
    return values, length_terms, State(Moments(zero, zero, zero), zero, zero, jnp.int32(0), zero[:0], zero, zero)


def _all_tile_moments(series: Series, length_terms: Array, values: Array) -> Callable[[Array], TileMoments]:
    """The runs of a tile, by its index. Taken ahead, they are compiled once, and not for every stage."""
    lows = values.shape[1] * jnp.arange(len(values), dtype=jnp.int32)
    runs = jax.vmap(functools.partial(_tile_moments, series, length_terms))(values, lows)
    return lambda index: jax.tree.map(lambda leaf: at(leaf, index), runs)


def credited(series: Series, span: Span, scores: Array, ends: Array) -> Array:
    """The sum over t of ends[t] P(.+) after value t, given the `scores` of an exact pass.

    Those give every Z, so nothing has to be summed or waited for. A tile whose ends are all below rounding only carries
    the weights across, at a sixteenth of the cost.
    """
    n, (values, length_terms, state) = len(series.x), _beginning(series, TILE)
    time = jnp.arange(n, dtype=jnp.int32)
    steps = jnp.where((time > 0) & (time < series.length), scores - jnp.log1p(-series.hazard), scores)
    log_totals, ends = jnp.cumsum(steps.reshape(-1, TILE), 1), ends.reshape(-1, TILE)
    matters, runs_of = (
        ends.sum(1) > jnp.finfo(ends.dtype).eps / len(ends),
        _all_tile_moments(series, length_terms, values),
    )

    def body(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        (state, totals), low = carry, index * TILE
        runs, log_total = runs_of(index), at(log_totals, index)

        def earlier(heads: Moments) -> Array:
            return _earlier_log_weights(series, length_terms, state, heads, TILE, span.is_whole)

        def credit() -> Array:
            old, new = (
                exp(jnp.maximum(logs - log_total[:, None], LOG_ZERO))
                for logs in (earlier(runs.heads), _inner_log_weights(runs, log_total))
            )
            # Rounding in the first pass's Z would add up from tile to tile, so each row is made to sum to 1.
            shares = at(ends, index) / (total(old) + total(new))
            return _placed(series, low, product(shares, old), product(shares, new))

        totals += lax.cond(at(matters, index), credit, lambda: jnp.zeros_like(totals))
        carried = earlier(jax.tree.map(lambda leaf: leaf[-1:], runs.heads))[0]
        return _state_after(series, state, runs, low, carried, log_total), totals

    blocks, totals = span.in_blocks(TILE), jnp.zeros(0, ends.dtype)
    for low, high in blocks.bounds(n // TILE):
        state, totals = blocks.loop(body, (_widened(state, high * TILE), extended(totals, high * TILE)), low, high)
    return extended(totals, n)


def forward(series: Series, span: Span, slots: int | None, *, history: bool = False, ends: Array | None = None) -> Pass:
    """As `forward.forward`. It can observe the history of log P(i+), and if pruned, credit P(i++) given the `ends`."""
    n, dtype = len(series.x), series.x.dtype
    size = filtering.block_size(slots) if slots else TILE
    values, length_terms, state = _beginning(series, size)
    # A loop of unknown length is only for a CPU, outside the caller's trace.
    in_strips = span.stages > 1 and not (span.is_static or slots or history)
    # A CPU keeps one tile's runs in cache, while an accelerator saves launches by taking all of them ahead.
    runs_of = None if span.on_cpu else _all_tile_moments(series, length_terms, values)

    def body(index: Array, carry: Any) -> Any:
        state, records, rows, totals = carry
        low = index * size
        if slots:
            state = filtering.merge(state, filtering.is_full(state) & (low < series.length))
        runs = runs_of(index) if runs_of else _tile_moments(series, length_terms, at(values, index), low)
        weigh = functools.partial(
            _earlier_log_weights,
            series,
            length_terms,
            heads=runs.heads,
            size=size,
            consecutive=span.is_whole and not slots,
        )
        earlier = _in_strips(weigh, state, low) if in_strips else _all_at_once(weigh, state)
        tile = _advance(series, state, runs, low, earlier, span.on_cpu)
        if history:
            rows = lax.dynamic_update_slice(rows, tile.log_weight, (low, jnp.int32(0)))
        if ends is not None:
            owed = product(at(ends.reshape(-1, size), index), exp(jnp.maximum(tile.log_weight, LOG_ZERO)))
            totals = totals.at[state.start].add(owed, mode="drop")
        return tile.state, put(records, tile.records, index), rows, totals

    blocks = span.in_blocks(size)
    kept: Any = (
        jnp.zeros((n // size, 2, size), dtype),
        jnp.full((n, n), -jnp.inf, dtype) if history else None,
        None if ends is None else jnp.zeros(n, dtype),
    )
    for low, high in [(0, n // size)] if slots or in_strips else blocks.bounds(n // size):
        state, *kept = blocks.loop(body, (_widened(state, slots or high * size), *kept), low, high)
    scores, log_none = kept[0].swapaxes(0, 1).reshape(2, n)
    return Pass(state, within(series, scores, 0), jnp.minimum(log_none, 0), kept[1], kept[2])
