"""The filter for lines that join, of Fearnhead and Liu (2011).

It keeps a `Line` and a weight for each start of the current segment, as the exact recursion does. A segment that opens
with a bend goes on from the last level, whose law is a mixture over all those starts. The filter replaces that mixture
by the normal with the same two moments. So it takes O(n^2) time, and is only approximate until `draws.py` corrects it.

Its arrays are along (count, kind, slot). There is a count for each number of changes so far, if that number is limited,
and otherwise only one. The kinds are of the change that opened the segment: a bend, and a jump if the model has those.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.hazards import depends_on_age, log_chances
from cppjax.models.joined import BEND
from cppjax.models.series import Series, is_sound, within
from cppjax.numerics.linalg import materialised, total
from cppjax.numerics.loops import Span, at, buffers_for, put, select
from cppjax.numerics.special import exp, floored, log
from cppjax.numerics.types import Tree, Values
from cppjax.recursions import filter as filtering
from cppjax.recursions.filter import State
from cppjax.recursions.joined.lines import Line, rows_of

BLOCK = 32  # neighbouring starts, which are also merged by themselves; the number of slots must be a multiple
YOUNG = 16  # the latest starts, whose levels are too unlike each other for that


class Levels(NamedTuple):
    """Weighted normal laws of the level."""

    log_weight: Array
    mean: Array
    variance: Array


class Mixtures(NamedTuple):
    """What a backward draw needs of the filter after one value.

    Weights are given that the segment ends there, and means count from that of `merged`. That leaves nothing for which
    float32 is too coarse, so the large arrays are kept in it.
    """

    merged: Levels  # (count,)
    parts: Levels  # (count, part) each block without its young starts, and then each of those
    home: Array  # (part,) the block to which each belongs, counted through all the kinds
    starts: Levels  # (count, kind, block, BLOCK), as are the rest
    origin: Array  # the mean of the level at the segment's origin, less its prior mean
    lean: Array  # the regression of that level on the last
    residual_variance: Array  # what that leaves
    start: Array | None  # None if each slot is its own start


class Passed(NamedTuple):
    """A pass of the filter. `kept` is what was asked for after each value."""

    state: State
    scores: Array  # each value's log predictive density
    changed: Array
    kept: Mixtures | Array | None


Summary = Callable[[State, Array], tuple[Levels, Tree]]
"""Given the filter and its slots' log weights for ending here, it returns a level for each count, and what to keep."""


def merged(state: State, log_weight: Array, blocks: int = 0, is_pruned: bool = False) -> tuple[Levels, Mixtures]:
    """Merge the slots by matching moments: all of them, and each block of them but for the young.

    `blocks` is how many there will be of each kind, once the filter has all its slots.
    """
    line, (counts, kinds, slots) = state.stats, log_weight.shape
    (mean, variance), peak = line.at(line.age), floored(log_weight.max((1, 2)))
    weight, tiny = materialised(exp(log_weight - peak[:, None, None])), np.finfo(mean.dtype).tiny
    first_young = jnp.maximum((state.start[0, 0] < state.seen).sum(dtype=np.int32) - YOUNG, 0)

    def in_blocks(array: Array) -> Array:
        return array.reshape(counts, kinds, -1, BLOCK)

    def sums(terms: Array) -> Array:
        old = total(in_blocks(jnp.where(np.arange(slots, dtype=np.int32)[None, None] < first_young, terms, 0)))
        old = jnp.pad(old, [(0, 0), (0, 0), (0, max(blocks - old.shape[2], 0))])
        young = lax.dynamic_slice_in_dim(terms, first_young, YOUNG, 2)
        return jnp.concatenate([old.reshape(counts, -1), young.reshape(counts, -1)], 1)

    masses = sums(weight)
    mass = masses.sum(1) + tiny
    centre = total((weight * mean).reshape(counts, -1)) / mass
    offset = mean - centre[:, None, None]
    offsets, squares = (sums(weight * each) / (masses + tiny) for each in (offset, offset**2 + variance))
    shares, log_mass = masses / mass[:, None], peak + jnp.log(mass)
    whole = Levels(log_mass, centre, (shares * squares).sum(1) + tiny)

    young = first_young + (blocks * BLOCK * np.arange(kinds)[:, None] + np.arange(YOUNG)).ravel().astype(np.int32)
    covariance = line.level_variance - line.pivot * (line.age - line.pivot) * line.slope_variance

    def kept(array: Array) -> Array:
        return in_blocks(array).astype(np.float32)

    return whole, Mixtures(
        merged=whole,
        parts=Levels(jnp.log(shares), offsets, jnp.maximum(squares - offsets**2, 0)),
        home=jnp.concatenate([np.arange(kinds * blocks, dtype=np.int32), young // BLOCK]),
        starts=Levels(kept(log_weight - log_mass[:, None, None]), kept(offset), kept(variance)),
        origin=kept(line.level - line.pivot * line.slope),
        lean=kept(covariance / variance),
        residual_variance=kept(line.level_variance * line.slope_variance * line.age**2 / variance),
        start=in_blocks(state.start) if is_pruned else None,
    )


def _likeliest(state: State, log_weight: Array) -> tuple[Levels, Array]:
    """Keep only the best slot, as Viterbi's recursion does. What is kept is its start and its kind."""
    counts, slots = np.arange(len(log_weight), dtype=np.int32), log_weight.shape[-1]
    log_weight = log_weight.reshape(len(counts), -1)
    places = np.arange(log_weight.shape[1], dtype=np.int32)
    best = jnp.where(log_weight == log_weight.max(1, keepdims=True), places, places[-1]).min(1)
    line, start = jax.tree.map(lambda leaf: leaf[counts, best // slots, best % slots], (state.stats, state.start))
    return Levels(floored(log_weight[counts, best]), *line.at(line.age)), jnp.stack([start, BEND + best // slots], 1)


def _first_state(series: Series, counts: int, slots: int) -> State:
    shape, dtype = (counts, 2 if series.model.jumps else 1, slots), series.x.dtype
    zero, start = jnp.zeros(shape, dtype), jnp.broadcast_to(np.arange(slots, dtype=np.int32), shape)
    line = Line.opened(series.model, jnp.array(False), zero, zero, zero)
    return State(line, (zero - jnp.inf).at[0, 0, 0].set(0), start, jnp.int32(0), jnp.zeros(0, dtype), start, zero + 1)


def _widened(state: State, blank: State, slots: int) -> State:
    def widened(leaf: Array, whole: Array) -> Array:
        return jnp.concatenate([leaf, whole[..., leaf.shape[2] : slots]], 2) if leaf.ndim == 3 else leaf

    return jax.tree.map(widened, state, blank)


def _pruned(state: State, due: Array) -> State:
    axes = State(0, 0, 0, None, None, 0, 0)  # type: ignore[arg-type]
    return jax.vmap(jax.vmap(filtering.merge, (axes, None), axes), (axes, None), axes)(state, due)


def forward(series: Series, span: Span, slots: int | None, allowed: Array | None, summary: Summary[Tree]) -> Passed:
    """Filter one series. With `allowed`, a mask over numbers of changes, the last score includes that condition."""
    (rows, log_factors), model, hazard, n = rows_of(series), series.model, series.hazard, len(series.x)
    first, by_age = _first_state(series, 1 if allowed is None else len(allowed), slots or n), depends_on_age(hazard)
    shares = np.array([1 - model.jumps, model.jumps][: first.start.shape[1]], series.x.dtype)[None, :, None]
    is_bend = np.arange(shares.size)[None, :, None] == 0
    log_shares = jnp.log(shares)

    def body(t: Array, carry: tuple[State, Levels, Any]) -> tuple[State, Levels, Any]:
        (state, opening, outputs), row = carry, jax.tree.map(lambda leaf: at(leaf, t), rows)
        if slots:
            is_full = (t >= slots) & (t % filtering.block_size(slots) == 0) & (t < series.length)
            state = filtering.merged_if(is_full, _pruned, state)
        opens = (state.start == t) & (t > 0) & (t < series.length)
        opening = jax.tree.map(lambda leaf: leaf[:, None, None], opening)
        line = select(opens, Line.opened(model, is_bend, opening.mean, opening.variance, row.gap), state.stats)
        line, surprise, precision = line.after(row)
        prior = jnp.where(opens, opening.log_weight + log_shares, state.log_weight)
        line, joint = materialised((line, prior + (log(precision) - precision * surprise**2) / 2))
        state = state._replace(stats=line, seen=t + 1)

        # The last segment need not end, so the hazard plays no part after the last value.
        log_change, log_stay = (
            jnp.where(t + 1 < series.length, each, 0) for each in log_chances(hazard, t + 1, t + 1 - state.start)
        )
        ended, kept = summary(state, joint + log_change if by_age else joint)
        score = jax.nn.logsumexp(joint if by_age else ended.log_weight)
        opening = ended._replace(log_weight=ended.log_weight - score + (0 if by_age else log_change))
        if allowed is not None:  # a change adds one to the count
            opening = jax.tree.map(lambda leaf: jnp.roll(leaf, 1), opening)
            opening = opening._replace(log_weight=opening.log_weight.at[0].set(-jnp.inf))
        outputs = put(outputs, (score, -jnp.expm1(joint[0, 0, 0] - score), kept), t)
        return state._replace(log_weight=joint - score + log_stay), opening, outputs

    zero, (opening, kept) = jnp.zeros((), series.x.dtype), jax.eval_shape(summary, first, first.log_weight)
    opening, outputs = jax.tree.map(jnp.ones_like, opening), buffers_for((zero, zero, kept), n)
    state = _first_state(series, len(first.start), BLOCK)
    for low, high in span.in_blocks(BLOCK).bounds(n // BLOCK):  # slots are added in stages, as they come to be needed
        state = _widened(state, first, slots or high * BLOCK)
        state, opening, outputs = span.loop(body, (state, opening, outputs), low * BLOCK, high * BLOCK)
    scores, changed, kept = outputs
    scores = within(series, scores + log_factors, 0)
    if allowed is not None:
        log_weight = jnp.where(allowed[:, None, None], state.log_weight, -jnp.inf)
        log_allowed = jax.nn.logsumexp(log_weight)
        state = state._replace(log_weight=log_weight - log_allowed)
        scores = scores.at[series.length - 1].add(log_allowed)
    return Passed(state, scores, within(series, changed), kept)


class FilteredLines(TypedDict):
    """The filter's own answer, which is approximate."""

    last: Values
    changed: Values
    scores: Values
    valid: Values


def kernel(series: Series, span: Span, allowed: Array | None, *, slots: int | None) -> FilteredLines:
    """Run the filter alone. That is enough to find where the posterior of any unknowns lies."""
    state, scores, changed, _ = forward(series, span, slots, allowed, lambda *given: (merged(*given)[0], None))
    weight = exp(state.log_weight)
    last = jnp.zeros_like(scores).at[state.start].add(weight, mode="drop") if slots else weight.sum((0, 1))
    return {"last": last, "changed": changed, "scores": scores, "valid": is_sound(scores.sum())}


class Best(TypedDict):
    kinds: Values
    log_joint: Values


def best_kernel(series: Series, span: Span, allowed: Array | None, *, slots: int | None) -> Best:
    """Find a likely segmentation by Viterbi's recursion, which here can miss the best one.

    It keeps the best past for each bend, although a worse past might have ended at a level that suits what follows.
    """
    state, scores, _, links = forward(series, span, slots, allowed, _likeliest)
    assert isinstance(links, Array)

    def follow(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        end, count, kinds = carry
        start, kind = links[end - 1, count]
        return start, jnp.maximum(count - 1, 0), kinds.at[start].set(kind.astype(np.int8))

    count = state.log_weight.max((1, 2)).argmax().astype(np.int32)
    at_end = series.length, count, jnp.zeros(len(scores), np.int8)
    _, _, kinds = lax.while_loop(lambda carry: carry[0] > 0, follow, at_end)
    return {"kinds": kinds.at[0].set(0), "log_joint": scores.sum() + state.log_weight.max()}
