"""The backward pass of smoothing, with checkpoints.

Given that a segment ends before k, it began at j with probability P_k(j+). So the posterior over segmentations is a
Markov chain that runs backward, and the filter's outputs are its transition probabilities. Storing them all would take
O(n^2) memory, so they are recomputed from checkpoints, a stretch at a time. The messages may be those of any semiring:
sums give marginals, and maxima the likeliest segmentation.
"""

import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from cppjax.hazards import depends_on_age
from cppjax.models.series import Series, within
from cppjax.numerics.loops import Span, at, buffers_for, put
from cppjax.numerics.types import Tree
from cppjax.recursions import filter as filtering
from cppjax.recursions import tiles
from cppjax.recursions.exact import log_endings, log_history
from cppjax.recursions.filter import State
from cppjax.recursions.forward import Pass

EXACT_BLOCK = 32
STRETCH_CELLS = 2**20
NUMBERS_A_CHECKPOINT = 8  # for each start, about

Carry = TypeVar("Carry")
Message = TypeVar("Message")


class Semiring(NamedTuple, Generic[Message]):
    """How messages combine. `extend(message at k, log P_k(.+) by slot, k)` gives each slot's part, and `join` adds."""

    seed: Message
    zero: Message
    extend: Callable[[Message, Array, Array], Message]
    join: Callable[[Message, Message], Message]


class Block(NamedTuple):
    """Row r of `transitions` is `log_transitions` after the value at index `low` + r.

    `starts` has each slot's start.
    """

    low: Array
    transitions: Array
    starts: Array


def checkpoint_spacing(n: int, slots: int | None) -> tuple[int, int]:
    """Return the number of steps in a block, and of blocks from one checkpoint to the next."""
    block = filtering.block_size(slots) if slots else EXACT_BLOCK
    most = max(2, STRETCH_CELLS // (block * (slots or n)))
    if slots is None:  # memory is least when the checkpoints take about as much as a stretch
        most = max(most, math.isqrt(NUMBERS_A_CHECKPOINT * n) // block)
    return block, n // block if n // block <= most else math.gcd(n // block, 1 << (most.bit_length() - 1))


def keeps_history(n: int, slots: int | None) -> bool:
    return slots is None and n == math.prod(checkpoint_spacing(n, slots))


def log_transitions(series: Series, state: State) -> Array:
    """log P(the segment that ends here began at each slot's start). The series' end says nothing of a length."""
    ended = filtering.log_ended(series.hazard, state.log_weight, state.start, state.seen)
    return jnp.where(state.seen < series.length, ended, state.log_weight)


def dense_transitions(series: Series, span: Span) -> tuple[Array, Pass]:
    """Return `log_transitions` after every value, and the exact pass that gave them."""
    done, ends = log_history(series, span), jnp.arange(1, len(series.x) + 1, dtype=jnp.int32)[:, None]
    rows = jnp.where(ends < series.length, log_endings(series.hazard, done.observed), done.observed)
    return within(series, rows, -jnp.inf), done


def _pick(tree: Tree, index: Array) -> Tree:
    return jax.tree.map(lambda leaf: at(leaf, index), tree)


TakeBlock = Callable[[tiles.Carry, Array], tuple[tiles.Carry, tuple[Block, Array]]]
"""Filters the block that begins at an index, and also gives the log density of its values."""


def _by_value(series: Series, span: Span, size: int, slots: int | None) -> tuple[tiles.Carry, TakeBlock]:
    n, step = len(series.x), filtering.stepper(series.model, series.hazard, series.x.dtype)

    def take_value(state: State, t: Array) -> tuple[State, Any]:
        state, score = step(state, at(series.x, t), t < series.length)
        return state, (log_transitions(series, state), jnp.where(t < series.length, score, 0))

    def take_block(carry: tiles.Carry, low: Array) -> tuple[tiles.Carry, tuple[Block, Array]]:
        state = filtering.merge(carry[0], filtering.is_full(carry[0]) & (low < series.length)) if slots else carry[0]
        state, (rows, scores) = lax.scan(take_value, state, low + jnp.arange(size, dtype=jnp.int32))
        return (state, carry[1]), (Block(low, rows, filtering.live_starts(state, n + 1)), scores.sum())

    return (filtering.init(series.model, slots or n, series.x.dtype), jnp.zeros(0)), take_block


def _by_tile(series: Series, span: Span, size: int, slots: int | None) -> tuple[tiles.Carry, TakeBlock]:
    n, tiling = len(series.x), tiles.Tiling(series, span, size, slots)

    def take_block(carry: tiles.Carry, low: Array) -> tuple[tiles.Carry, tuple[Block, Array]]:
        carry, tile = tiling.step(carry, low // size)
        return carry, (Block(low, tile.log_weight, filtering.live_starts(carry[0], n + 1)), tile.scores.sum())

    return tiling.initial(slots or n), take_block


def through_blocks(
    series: Series, span: Span, slots: int | None, absorb: Callable[[Carry, Block], Carry], carry: Carry
) -> tuple[Carry, Array, Array]:
    """Fold `absorb` over the blocks, from the last. Return the carry, the log evidence and log P(no change)."""
    n, dtype = len(series.x), series.x.dtype
    block, blocks = checkpoint_spacing(n, slots)
    stretch, by_stretch = block * blocks, span.in_blocks(block * blocks)
    # A stretch of a pruned pass is too brief to report from inside.
    by_block = (span.without_heartbeat() if slots else span).in_blocks(block)

    def absorb_block(carry: Carry, recorded: Block) -> tuple[Carry, None]:
        return absorb(carry, recorded), None

    if keeps_history(n, slots):
        # The whole history is small enough to keep, and the forward pass can then skip the empty triangle.
        (rows, done), index = dense_transitions(series, span), jnp.arange(n, dtype=jnp.int32)
        recorded = Block(index[::block], rows.reshape(blocks, block, n), jnp.tile(index, (blocks, 1)))
        return lax.scan(absorb_block, carry, recorded, reverse=True)[0], done.scores.sum(), done.state.log_weight[0]

    is_tiled = tiles.fits(series, slots) and not depends_on_age(series.hazard)
    first, take_block = (_by_tile if is_tiled else _by_value)(series, span, block, slots)

    def replay(state: tiles.Carry, index: Array) -> tuple[tiles.Carry, tuple[Block, Array]]:
        return by_block.scan(take_block, state, index * stretch + block * jnp.arange(blocks, dtype=jnp.int32))

    def checkpoint(index: Array, carry: tuple[tiles.Carry, tiles.Carry]) -> tuple[tiles.Carry, tiles.Carry]:
        state, _ = replay(carry[0], index)
        return state, put(carry[1], state, index + 1)

    def absorb_stretch(count: Array, so_far: tuple[Carry, Array, Array]) -> tuple[Carry, Array, Array]:
        carry, log_evidence, log_none = so_far
        index = by_stretch.limit - 1 - count
        (state, _), (recorded, scores) = replay(_pick(checkpoints, index), index)
        carry, _ = by_block.scan(absorb_block, carry, recorded, reverse=True)
        return carry, log_evidence + scores.sum(), jnp.where(count == 0, state.log_weight[0], log_none)

    checkpoints = put(buffers_for(first, n // stretch), first, jnp.int32(0))
    all_but_last = by_stretch._replace(limit=by_stretch.limit - 1)
    _, checkpoints = all_but_last.loop(checkpoint, (first, checkpoints), 0, n // stretch)
    zero = jnp.zeros((), dtype)
    return by_stretch.loop(absorb_stretch, (carry, zero, zero), 0, n // stretch)


def backward(series: Series, span: Span, slots: int | None, rule: Semiring[Message]) -> tuple[Message, Array, Array]:
    """Return the message at each start, the log evidence, and log P(no change)."""

    def filled(size: int) -> Message:
        return jax.tree.map(lambda zero: jnp.broadcast_to(zero, (size, *zero.shape)), rule.zero)

    def absorb(messages: Message, recorded: Block) -> Message:
        low, rows, starts = recorded
        block, width = rows.shape

        def absorb_row(parts: Message, row: tuple[Array, Array]) -> tuple[Message, None]:
            offset, log_weight = row
            message = _pick(messages, low + offset + 1)
            # A start inside this block has parts that have not reached `messages` yet.
            pending = _pick(parts, jnp.minimum(low, width - block) + offset + 1)
            pending = jax.tree.map(lambda part, zero: jnp.where(offset + 1 < block, part, zero), pending, rule.zero)
            return rule.join(parts, rule.extend(rule.join(message, pending), log_weight, low + offset + 1)), None

        parts, _ = lax.scan(absorb_row, filled(width), (jnp.arange(block, dtype=jnp.int32), rows), reverse=True)
        joined = rule.join(jax.tree.map(lambda leaf: leaf[starts], messages), parts)
        return jax.tree.map(lambda leaf, new: leaf.at[starts].set(new, mode="drop"), messages, joined)

    messages = jax.tree.map(lambda leaf, seed: leaf.at[series.length].set(seed), filled(len(series.x) + 1), rule.seed)
    return through_blocks(series, span, slots, absorb, messages)
