"""The exact recursion, a tile of 16 values at a time, for families whose statistics add.

The density of a tile's first k values under an earlier start does not depend on the recursion. So all of those are
taken at once, in vector arithmetic, and only the starts inside the tile are worked one by one. `models/runs.py` says
what that needs of a family. The results equal those of `forward.py`.

The prior on changes treats all earlier starts alike, unless it depends on a segment's age. Then the young starts, whose
ages are within its table, are weighed apart from the old ones.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.hazards import HazardTables, Prepared, depends_on_age, log_chances
from cppjax.models.base import Model, Stats
from cppjax.models.runs import Before, RunScoring, scoring_of
from cppjax.models.series import Series, contexts, within
from cppjax.numerics.linalg import materialised, product, total
from cppjax.numerics.loops import Span, at, extended, put
from cppjax.numerics.special import LOG_ZERO, exp, log_add, log_sums
from cppjax.numerics.types import Tree
from cppjax.recursions import filter as filtering
from cppjax.recursions.filter import State
from cppjax.recursions.forward import Pass

TILE = 16
WIDEST_STRIP = 256  # starts; wider would leave the cache, and narrower would be mostly the cost of a loop's turn
MAX_LENGTH = 2**17 + 2**10  # beyond it the table of length terms is too large, and float32 too coarse
LONG_AGO = np.int32(-(2**30))  # a start that is older than any table of ages
PARTS_AHEAD = 4  # working out all tiles' runs at once would take several times the memory of the result
MOST_YOUNG = 256  # starts; each costs as much as in `forward.py`


def _young_starts(hazard: Any) -> int:
    return TILE * math.ceil(hazard.by_age.shape[-1] / TILE) if depends_on_age(hazard) else 0


def applies(model: Model, hazard: Prepared, n: int, slots: int | None) -> bool:
    return scoring_of(model) is not None and n <= MAX_LENGTH and _young_starts(hazard) <= (0 if slots else MOST_YOUNG)


def fits(series: Series, slots: int | None) -> bool:
    n, size = len(series.x), filtering.block_size(slots) if slots else TILE
    return applies(series.model, series.hazard, n, slots) and n % size == 0


class Runs(NamedTuple):
    """What can be worked out from one tile's values, whatever came before. Index k stands for its values up to k."""

    shared: Any  # what the heads have in common
    heads: tuple[Array, Stats]  # the count and the summary of the values up to each k
    tails: tuple[Array, Stats]  # those of the values from each start inside the tile to its end
    openings: Array  # at [j, k], the log probability that a segment from j lasts through k, and has those values
    log_ending: Array  # at [j, k], the log probability that such a segment then ends
    log_old_lasting: Array  # the same two, at k, for a segment that began long before the tile
    log_old_ending: Array


class Sums(NamedTuple):
    """The log of some starts' total weight after each value of a tile, and of the part that ends there."""

    log_total: Array
    log_ended: Array


class Tile(NamedTuple):
    log_weight: Array  # (tile, slots) log P(i+) after each value; perhaps only after the last
    scores: Array
    log_none: Array


Carry = tuple[State, Array]
"""The filter, whose statistics are each start's count and summary; and the log probability of a change coming next."""


def _per_series(tree: Tree, count: Array) -> Tree:
    """Make a loop's first carry depend on the series. `vmap` would otherwise trace the loop again to find that out."""
    return jax.tree.map(lambda leaf: leaf + (0 * count).astype(leaf.dtype), tree)


def _taken(table: Array, places: Array) -> Array:
    return table.at[places].get(mode="clip", wrap_negative_indices=False)


def _slices(table: Array, firsts: Array, length: int) -> Array:
    """Take slices of a table, since a CPU gathers only one number at a time."""
    one = functools.partial(lax.dynamic_slice_in_dim, table, slice_size=length, allow_negative_indices=False)
    return jax.vmap(one)(materialised(firsts.astype(jnp.int32)))


def _some_starts(state: State, first: Array, width: int) -> State:
    """Cut out some slots of a filter that has merged nothing."""
    cut = functools.partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=width, allow_negative_indices=False)
    stats, log_weight = jax.tree.map(lambda leaf: cut(leaf, axis=leaf.ndim - 1), (state.stats, state.log_weight))
    return state._replace(stats=stats, log_weight=log_weight, start=first + np.arange(width, dtype=np.int32))


def _in_strips(weigh: Callable[[State], Array], state: State, stop: Array) -> tuple[Array, Array, Array]:
    """Weigh the starts before `stop` a strip at a time. That skips the empty triangle with one loop to compile.

    Return the log of each row's sum, the first column, and the last row.
    """
    n, zeros = len(state.start), _per_series(jnp.zeros(TILE, state.log_weight.dtype), state.seen)
    width = math.gcd(n, min(max(n // 16, 4 * TILE), WIDEST_STRIP))

    def include(strip: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        (peak, sums, first, last), rows = carry, weigh(_some_starts(state, strip * width, width))
        higher = jnp.maximum(peak, rows.max(1))
        sums = sums * jnp.exp(peak - higher) + total(exp(rows - higher[:, None]))
        last = lax.dynamic_update_slice_in_dim(last, rows[-1], strip * width, 0)
        return higher, sums, jnp.where(strip == 0, rows[:, 0], first), last

    strips, carry = jnp.maximum((stop + width - 1) // width, 1), (zeros + LOG_ZERO, zeros, zeros, state.log_weight)
    peak, sums, first, last = lax.fori_loop(jnp.int32(0), strips, include, carry)
    return peak + jnp.log(jnp.maximum(sums, 0.5)), first, last[None]


class Tiling:
    """One series, cut into tiles of `size` values. With `slots`, the filter is pruned to so many starts."""

    def __init__(self, series: Series, span: Span, size: int, slots: int | None, *, is_ahead: bool = False) -> None:
        self.series, self.span, self.size, self.slots = series, span, size, slots
        self.scoring = cast(RunScoring, scoring_of(series.model))
        n, self.dtype, self.offsets = len(series.x), series.x.dtype, np.arange(size, dtype=np.int32)
        self.rows = jax.tree.map(
            lambda leaf: leaf.reshape(n // size, size, *leaf.shape[1:]), contexts(series.model, series.x)
        )
        self.length_terms = self.scoring._length_terms(jnp.arange(n + size + 1, dtype=self.dtype))
        # A CPU keeps one tile's runs in cache, while an accelerator saves launches by taking all of them ahead.
        self.all_runs = None
        if is_ahead or not span.on_cpu:
            tiles = jnp.arange(n // size, dtype=jnp.int32)
            self.all_runs = lax.map(self._runs, tiles, batch_size=len(tiles) // math.gcd(len(tiles), PARTS_AHEAD))

    def initial(self, width: int) -> Carry:
        zero = jnp.zeros(1, self.dtype)
        summary = jax.tree.map(lambda leaf: leaf[..., None], self.scoring._no_values(jnp.array(True), self.dtype))
        first = (zero, summary), zero, jnp.int32(0), zero[0] + LOG_ZERO
        stats, log_weight, seen, log_entry = _per_series(first, self.series.length)
        return self.widened((State(stats, log_weight, zero, seen, zero[:0], zero, zero), log_entry), width)

    def widened(self, carry: Carry, width: int) -> Carry:
        state = filtering.widen(carry[0], width)
        return state._replace(low=state.start, own=jnp.ones_like(state.log_weight)), carry[1]

    def _log_prior(self, low: Array, starts: Array) -> tuple[Array, Array]:
        """At [k, start], the log probabilities that a segment lasts through the tile's value k, and then ends."""
        hazard, length, time = self.series.hazard, self.series.length, (low + self.offsets)[:, None]
        log_change = jnp.where(time + 1 < length, log_chances(hazard, time + 1, time + 1 - starts)[0], LOG_ZERO)
        log_stay = log_chances(hazard, time, time - starts)[1]
        if isinstance(hazard, HazardTables):
            log_stay = materialised(jnp.where((time > jnp.maximum(starts, 0)) & (time < length), log_stay, 0))
            lasting = product(np.tri(self.size, dtype=self.dtype), log_stay)
        else:
            steps = jnp.minimum(time, length - 1) - jnp.maximum(starts, jnp.maximum(low - 1, 0))
            lasting = jnp.maximum(steps, 0).astype(self.dtype) * log_stay
        return lasting, jnp.broadcast_to(log_change, lasting.shape)

    def _runs(self, index: Array) -> Runs:
        low, scoring = index * self.size, self.scoring
        values, missing, context = jax.tree.map(lambda leaf: at(leaf, index), self.rows)
        is_begun, blank = np.tri(self.size, dtype=bool), scoring._no_values(jnp.array(False), self.dtype)
        nothing = Before(blank, jnp.array(False), [table[0] for table in self.length_terms])
        so_far = materialised(product(is_begun.astype(self.dtype), (~missing).astype(self.dtype)))
        counts = jnp.maximum(so_far - jnp.where(missing, so_far, so_far - 1)[:, None], 0)

        def from_start(inside: Array, count: Array) -> tuple[Any, tuple[Array, Stats], Stats, Array]:
            shared, runs = scoring._runs(values, context, inside, count)
            terms = [_taken(table[: self.size + 1], count.astype(jnp.int32)) for table in self.length_terms]
            terms = materialised(terms) if self.span.on_cpu else terms
            gains = jax.vmap(functools.partial(scoring._log_gain, nothing, shared))(runs, terms)
            tail = count[-1], scoring._joined(blank, jax.tree.map(lambda leaf: leaf[-1], runs))
            return shared, (count, runs), tail, jnp.where(count > 0, gains, 0)

        shared, heads, tails, gains = jax.vmap(from_start, out_axes=(0, 0, -1, 0))(is_begun.T & ~missing, counts)
        lasting, ending = self._log_prior(low, jnp.append(low + self.offsets, LONG_AGO))
        openings = materialised(jnp.where(is_begun.T, gains + lasting.T[:-1], LOG_ZERO))
        shared, heads = jax.tree.map(lambda leaf: leaf[0], (shared, heads))
        return Runs(shared, heads, tails, openings, ending.T[:-1], lasting[:, -1], ending[:, -1])

    def runs(self, index: Array) -> Runs:
        return self._runs(index) if self.all_runs is None else jax.tree.map(lambda leaf: at(leaf, index), self.all_runs)

    def _looked_up(self, table: Array, state: State, added: Array) -> tuple[Array, Array]:
        """Return a length term for each start, and for each start after it has gained so many values."""
        if not self.span.on_cpu:  # an accelerator gathers inside the kernel that uses the terms
            counts = state.stats[0].astype(jnp.int32)
            return _taken(table, counts), _taken(table, counts + added.astype(jnp.int32)[:, None])
        if self.span.is_whole and not self.slots:
            # Counts fall by one from each start to the next.
            falling = jnp.concatenate([table[::-1], jnp.zeros(len(self.series.x), self.dtype)])
            last, width = len(table) - 1 - state.seen + state.start[0], len(state.start)
            return _slices(falling, last[None], width)[0], _slices(falling, last - added, width)
        rising = materialised(materialised(_slices(table, state.stats[0], self.size + 1)).T)
        return rising[0], _slices(rising, added, 1)[:, 0]

    def weighed(self, state: State, runs: Runs, log_lasting: Array) -> Array:
        """`(heads, slots)` Each earlier start's log weight, times the chance of lasting and the density of a head."""
        added, heads = runs.heads
        terms = [self._looked_up(table, state, added) for table in self.length_terms]
        before = Before(state.stats[1], state.start == 0, [so_far for so_far, _ in terms])
        over_starts = jax.vmap(self.scoring._log_gain, (-1, None, None, 0))
        gains = jax.vmap(over_starts, (None, None, 0, 0))(before, runs.shared, heads, [later for _, later in terms])
        return materialised(state.log_weight) + materialised(log_lasting) + jnp.where(added[:, None] > 0, gains, 0)

    def _earlier(self, state: State, runs: Runs, low: Array, in_strips: bool) -> tuple[Sums, Array, Array]:
        """Weigh the starts before a tile. Return their sums, the log weights of start 0, and the rows that are kept."""
        width = min(_young_starts(self.series.hazard), len(state.start))
        first_young, old = jnp.maximum(low - width, 0), state
        if width:
            old = state._replace(log_weight=jnp.where(state.start < first_young, state.log_weight, -jnp.inf))
        weigh = functools.partial(self.weighed, runs=runs, log_lasting=runs.log_old_lasting[:, None])
        if in_strips:
            log_total, first, rows = _in_strips(weigh, old, first_young)
        else:
            rows = weigh(old)
            log_total, first = log_sums(rows), rows[:, 0]
        sums = Sums(log_total, log_total + runs.log_old_ending)
        if not width:
            return sums, first, rows
        young = _some_starts(state, first_young, width)
        lasting, ending = self._log_prior(low, young.start)
        its_rows = materialised(self.weighed(young, runs, lasting))
        sums = Sums(*map(log_add, sums, (log_sums(its_rows), log_sums(its_rows + ending))))
        rows = lax.dynamic_update_slice_in_dim(rows, its_rows[-len(rows) :], first_young, 1)
        return sums, jnp.where(first_young > 0, first, its_rows[:, 0]), rows

    def _with_inner_starts(self, runs: Runs, log_entry: Array, earlier: Sums) -> tuple[Array, Array]:
        """Return the log weight of a change at each index of a tile and just after it, and log Z after each value."""
        if depends_on_age(self.series.hazard):
            ended = self._solved(earlier.log_ended, runs.openings + runs.log_ending, log_entry)
            entries = jnp.append(log_entry, ended)
            return entries, materialised(log_add(earlier.log_total, log_sums(entries[:-1] + runs.openings.T)))
        # The chance of a change is the same for all starts, so one sum serves for both.
        gains = runs.openings + jnp.append(0, runs.log_old_ending[:-1])[:, None]
        totals = self._solved(earlier.log_total, gains, log_entry)
        return jnp.append(log_entry, totals + runs.log_old_ending), totals

    def _solved(self, sums: Array, gains: Array, first: Array) -> Array:
        """Add to `sums[k]` the terms of the starts j <= k, each of which is `sums[j - 1]` times `gains[j, k]`."""

        def open_start(turn: Array, sums: Array) -> Array:
            j = turn.astype(jnp.int32)
            return log_add(sums, jnp.where(j > 0, at(sums, jnp.maximum(j - 1, 0)), first) + at(gains, j))

        # An accelerator launches three kernels for each turn of a loop, however little it does.
        return lax.fori_loop(np.int32(0), np.int32(self.size), open_start, sums, unroll=1 if self.span.on_cpu else TILE)

    def placed(self, low: Array, old: Array, new: Array) -> Array:
        """Write `new` into the slots of the starts inside the tile that begins at `low`."""
        slot = jnp.minimum(low, old.shape[-1] - self.size)
        is_taken = (low + self.offsets > 0) & (low < self.series.length)
        new = jnp.where(is_taken, new, lax.dynamic_slice_in_dim(old, slot, self.size, -1))
        return lax.dynamic_update_slice_in_dim(old, new, slot, old.ndim - 1)

    def inner_rows(self, runs: Runs, low: Array, log_entries: Array) -> Array:
        """`(values, starts)` The log weights of the starts inside a tile. A slot that is not yet in use has -inf."""
        is_open = np.tri(self.size, dtype=bool) & (low + self.offsets > 0) & (low + self.offsets < self.series.length)
        return jnp.where(is_open, log_entries + runs.openings.T, -jnp.inf)

    def after(self, state: State, runs: Runs, low: Array, log_weight: Array) -> State:
        (counts, summaries), (added, run) = state.stats, jax.tree.map(lambda leaf: leaf[-1], runs.heads)
        stats = counts + added, jax.vmap(self.scoring._joined, (-1, None), -1)(summaries, run)
        stats = jax.tree.map(functools.partial(self.placed, low), stats, runs.tails)
        seen = jnp.clip(self.series.length, state.seen, low + self.size)
        return state._replace(stats=stats, log_weight=log_weight, seen=seen)

    def step(self, carry: Carry, index: Array, all_rows: bool = True, in_strips: bool = False) -> tuple[Carry, Tile]:
        """Take one tile. Strips can give only the last row of its weights."""
        (state, log_entry), low, runs = carry, index * self.size, self.runs(index)
        if self.slots:
            state = filtering.merge(state, filtering.is_full(state) & (low < self.series.length))
        sums, first, earlier = self._earlier(state, runs, low, in_strips)
        log_entries, log_totals = self._with_inner_starts(runs, log_entry, sums)
        inner, kept = self.inner_rows(runs, low, log_entries[:-1]), self.size if all_rows else 1
        rows = self.placed(low, earlier[-kept:], inner[-kept:]) - log_totals[-kept:, None]
        scores = jnp.diff(log_totals, prepend=jnp.zeros_like(log_totals[:1]))
        carry = self.after(state, runs, low, rows[-1]), log_entries[-1] - log_totals[-1]
        return carry, Tile(rows, scores, first - log_totals)


def credited(series: Series, span: Span, scores: Array, ends: Array) -> Array:
    """The sum over t of ends[t] P(.+) after value t, given the `scores` of an exact pass whose hazard ignores age.

    Those give every Z, so nothing has to be summed or waited for. A tile whose ends are all below rounding only carries
    the weights across, at a sixteenth of the cost.
    """
    n, tiling = len(series.x), Tiling(series, span, TILE, None, is_ahead=True)  # so that runs are compiled only once
    log_totals, ends = jnp.cumsum(scores.reshape(-1, TILE), 1), ends.reshape(-1, TILE)
    matters = ends.sum(1) > jnp.finfo(ends.dtype).eps / len(ends)

    def body(index: Array, so_far: tuple[Carry, Array]) -> tuple[Carry, Array]:
        ((state, log_entry), totals), low = so_far, index * TILE
        runs, log_total = tiling.runs(index), at(log_totals, index)
        log_entries, lasting = jnp.append(log_entry, log_total + runs.log_old_ending), runs.log_old_lasting[:, None]
        inner = tiling.inner_rows(runs, low, log_entries[:-1])

        def credit() -> Array:
            earlier = tiling.weighed(state, runs, lasting)
            old, new = (exp(jnp.maximum(rows - log_total[:, None], LOG_ZERO)) for rows in (earlier, inner))
            # Rounding in the first pass's Z would add up from tile to tile, so each row is made to sum to 1.
            shares = at(ends, index) / (total(old) + total(new))
            return tiling.placed(low, product(shares, old), product(shares, new))

        totals += lax.cond(at(matters, index), credit, lambda: jnp.zeros_like(totals))
        whole = runs._replace(heads=jax.tree.map(lambda leaf: leaf[-1:], runs.heads))
        log_weight = tiling.placed(low, tiling.weighed(state, whole, lasting[-1:])[0], inner[-1]) - log_total[-1]
        return (tiling.after(state, runs, low, log_weight), runs.log_old_ending[-1]), totals

    blocks, carry, totals = span.in_blocks(TILE), tiling.initial(1), jnp.zeros(0, ends.dtype)
    for low, high in blocks.bounds(n // TILE):
        wider = tiling.widened(carry, high * TILE), extended(totals, high * TILE)
        carry, totals = blocks.loop(body, wider, low, high)
    return extended(totals, n)


def forward(series: Series, span: Span, slots: int | None, *, history: bool = False, ends: Array | None = None) -> Pass:
    """As `forward.forward`. It can observe the history of log P(i+), and if pruned, credit P(i++) given the `ends`."""
    n, dtype, size = len(series.x), series.x.dtype, filtering.block_size(slots) if slots else TILE
    tiling, blocks = Tiling(series, span, size, slots), span.in_blocks(size)
    # A loop of unknown length is only for a CPU, outside the caller's trace.
    in_strips = span.stages > 1 and not (span.is_static or slots or history)

    def body(index: Array, so_far: Any) -> Any:
        carry, records, rows, totals = so_far
        carry, tile = tiling.step(carry, index, history or ends is not None, in_strips)
        if history:
            rows = lax.dynamic_update_slice(rows, tile.log_weight, (index * size, jnp.int32(0)))
        if ends is not None:
            owed = product(at(ends.reshape(-1, size), index), exp(jnp.maximum(tile.log_weight, LOG_ZERO)))
            totals = totals.at[carry[0].start].add(owed, mode="drop")
        return carry, put(records, jnp.stack([tile.scores, tile.log_none]), index), rows, totals

    carry, records = tiling.initial(1), jnp.zeros((n // size, 2, size), dtype)
    rows, totals = jnp.full((n, n), -jnp.inf, dtype) if history else None, None if ends is None else jnp.zeros(n, dtype)
    records, rows, totals = _per_series((records, rows, totals), series.length)
    for low, high in [(0, n // size)] if slots or in_strips else blocks.bounds(n // size):
        wider = tiling.widened(carry, slots or high * size)
        carry, records, rows, totals = blocks.loop(body, (wider, records, rows, totals), low, high)
    scores, log_none = records.swapaxes(0, 1).reshape(2, n)
    return Pass(carry[0], within(series, scores, 0), jnp.minimum(log_none, 0), rows, totals)
