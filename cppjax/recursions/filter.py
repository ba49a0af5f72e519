"""Bayesian online changepoint detection: one step of the exact recursion, over candidate starts.

Each slot holds a candidate start of the current segment, the sufficient statistics of the values since then, and its
posterior weight. A step opens a slot, multiplies each weight by the new value's predictive density, and normalises. To
keep memory fixed, `merge` joins neighbouring starts, and the filter is then approximate.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.hazards import HazardTables, Prepared, depends_on_age, log_chances
from cppjax.models.base import Context, Model, Stats
from cppjax.models.numerical import is_numerical, opened
from cppjax.models.series import is_unscored, remember, split_row
from cppjax.numerics.linalg import total
from cppjax.numerics.loops import extended, select
from cppjax.numerics.special import LOG_ZERO, exp, is_possible, log, log1p, log_sums
from cppjax.numerics.summaries import namespace
from cppjax.numerics.types import Tree


class State(NamedTuple):
    """The filter after `seen` values. Slots are in order of their starts, along each array's last axis.

    Attributes:
        stats: The statistics of the values from each slot's start on.
        log_weight: log P(i+) of each slot; -inf where a slot is free.
        start: The index at which each slot's segment begins, or will if it is free. Slot 0 always holds index 0.
        seen: How many values have arrived, missing ones included.
        past: The model's lags.
        low: The first index that each slot stands for; it stands for all up to the next slot's.
        own: The share of each slot's probability that belongs to its start, and did not come by merging. Checkpoints
            store it under this name.
    """

    stats: Stats
    log_weight: Array
    start: Array
    seen: Array
    past: Array
    low: Array
    own: Array


def block_size(slots: int) -> int:
    """Return how many slots one round of merging frees. Rounds are rare enough to cost little."""
    return min(max(slots // 8, 1), 64)


def slots_for(candidates: int) -> int:
    """Round a number of candidates up to a whole number of blocks."""
    while candidates % block_size(candidates):
        candidates += 1
    return candidates


def init(model: Model, slots: int, dtype: np.dtype) -> State:
    stats = jax.tree.map(
        lambda leaf: jnp.repeat(jnp.asarray(leaf, dtype)[..., None], slots, -1), opened(model, jnp.int32(0))
    )
    log_weight = jnp.full(slots, -jnp.inf, dtype).at[0].set(0)
    past = jnp.full(model.lags, jnp.nan, dtype)
    index = jnp.arange(slots, dtype=jnp.int32)
    return State(stats, log_weight, index, jnp.int32(0), past, index, jnp.ones(slots, dtype))


def initial_states(model: Model, *, slots: int, dtype: np.dtype) -> State:
    """`init` for a flat batch of models."""
    return jax.vmap(lambda one: init(one, slots, dtype))(model)


def widen(state: State, slots: int) -> State:
    """Add free slots to a filter that has merged nothing."""
    spare = slots - len(state.start)
    return state._replace(
        stats=jax.tree.map(lambda leaf: jnp.concatenate([leaf, jnp.repeat(leaf[..., :1], spare, -1)], -1), state.stats),
        start=jnp.arange(slots, dtype=jnp.int32),
        log_weight=extended(state.log_weight, slots, -jnp.inf),
    )


def over_slots(function: Callable[[Stats, Context], Tree], state: State, known: Array, axis: int = -1) -> Tree:
    """Evaluate `function(stats, context of the next value)` for every slot."""
    age = jnp.maximum(state.seen - state.start, 0).astype(state.log_weight.dtype)
    at = Context(age, state.start == 0, state.past, known)
    return jax.vmap(function, (-1, Context(0, 0, None, None)), axis)(state.stats, at)  # type: ignore[arg-type]


def blank_stats(model: Model, start: Array, dtype: np.dtype) -> Stats:
    """The statistics of a new segment after the first, shaped to broadcast against the slots."""
    stats = opened(model, jnp.maximum(start, 1)) if is_numerical(model) else model.empty(jnp.array(False))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype)[..., None], stats)


def next_stats(model: Model, state: State) -> Stats:
    """`blank_stats` for a segment that opens at the next value. A model may start it from the likeliest before it."""
    if not model._follows:
        return blank_stats(model, state.seen, state.log_weight.dtype)
    likeliest = jnp.argmax(state.log_weight)
    before = jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, likeliest, -1, keepdims=False), state.stats)
    return jax.tree.map(lambda leaf: leaf[..., None], model._following(before))


def absorb(model: Model, state: State, row: Array) -> tuple[State, Array]:
    """Add one row to every slot. Returns its log density under each; weights and `seen` are the caller's."""
    value, known, missing = split_row(model, row)
    # XLA finds the work that `add` and `log_predictive` share, but not across the barriers of a model that follows.
    step = model._step if model._follows else functools.partial(Model._step, model)
    stats, log_density = over_slots(lambda stats, at: step(stats, value, at), state, known)
    ignored = missing | is_unscored(model, state.past) if model._unscored else missing
    state = state._replace(stats=select(ignored, state.stats, stats), past=remember(state.past, value, missing))
    return state, jnp.where(ignored, 0, log_density)


def log_prior_step(hazard: Prepared, state: State) -> tuple[Array, Array]:
    """Return the log prior probabilities that the next value opens a segment, and that it continues each slot's."""
    log_change, log_stay = log_chances(hazard, state.seen, state.seen - state.start)
    opening = jax.nn.logsumexp(state.log_weight + log_change) if depends_on_age(hazard) else log_change
    return opening, state.log_weight + log_stay


def log_ended(hazard: Prepared, log_weight: Array, start: Array, end: Array) -> Array:
    """Condition log P(i+) on a segment opening at `end`. That changes it only if the hazard depends on age."""
    if not depends_on_age(hazard):
        return log_weight
    return conditioned(log_weight + log_chances(hazard, end, end - start)[0])


def conditioned(log_joint: Array) -> Array:
    """Normalise some log weights. Those that are impossible stay so, even if all are."""
    return jnp.where(is_possible(log_joint), log_joint - log_sums(log_joint), jnp.minimum(log_joint, LOG_ZERO))


def stepper(
    model: Model, hazard: Prepared, dtype: np.dtype
) -> Callable[[State, Array, Array | bool], tuple[State, Array]]:
    """step(state, row, active) -> (state, the row's log predictive density). It needs a free slot.

    A step that is not active takes a missing row and changes nothing, which is how short series wait.
    """
    # What does not change from step to step is worked out once.
    blank = None if is_numerical(model) or model._follows else blank_stats(model, jnp.int32(1), dtype)
    constant = None if isinstance(hazard, HazardTables) else log_chances(hazard, 0, 0)

    def step(state: State, row: Array, active: Array | int) -> tuple[State, Array]:
        seen = state.seen
        opens = active & (seen > 0)
        fresh = next_stats(model, state) if blank is None else blank
        state = state._replace(stats=select(state.start >= jnp.maximum(seen, 1), fresh, state.stats))
        if constant is None:
            log_stay = jnp.zeros((), dtype)
            prior = jnp.where(opens, jnp.where(state.start == seen, *log_prior_step(hazard, state)), state.log_weight)
        else:
            log_stay = constant[1]
            prior = jnp.where(opens & (state.start == seen), constant[0] - log_stay, state.log_weight)
        state, log_density = absorb(model, state, row)
        joint = prior + log_density
        peak = lax.stop_gradient(joint.max())
        log_total = jnp.log(total(exp(joint - peak)))
        state = state._replace(log_weight=joint - peak - log_total, seen=seen + jnp.asarray(active, jnp.int32))
        return state, peak + log_total + jnp.where(opens, log_stay, 0)

    return step


def is_full(state: State) -> Array:
    slots = len(state.start)
    return (state.seen >= slots) & (lax.rem(state.seen, np.int32(block_size(slots))) == 0)


def _added_weights(older: Array, newer: Array) -> tuple[Array, Array]:
    """Return the log of the sum of two weights, and the lesser weight over the greater."""
    xp = namespace(older)
    ratio = xp.exp(xp.where(older == newer, 0, -abs(older - newer)))
    return xp.maximum(older, newer) + log1p(ratio), ratio


def _least(cost: Array, count: int) -> Array:
    if isinstance(cost, np.ndarray):
        return np.argsort(cost.astype(np.float32), kind="stable")[:count]
    return lax.top_k(-lax.stop_gradient(cost).astype(np.float32), count)[1]


def merge(state: State, due: Array) -> State:
    """Free the last block of slots, if `due`, by merging the pairs of neighbours that it harms least.

    Starts that are close for their age predict alike, so the cost is mass x gap / age. Dropping improbable
    starts instead would lose slow shifts, whose starts stay improbable for long. The likelier start survives.
    The arrays may be JAX's or NumPy's.
    """
    slots, dtype, xp = len(state.start), state.log_weight.dtype, namespace(state.log_weight)
    block, index = block_size(slots), xp.arange(slots, dtype=np.int32)
    # Pairs do not overlap, and alternate from one round to the next. Slot 0 is never in one.
    first, pairs = 1 + (state.seen // block) % 2, (slots - 2) // 2

    take = functools.partial(xp.take, axis=-1, mode="clip")

    def paired(array: Array) -> Array:
        return xp.where(first == 1, array[1 : 1 + 2 * pairs], array[2 : 2 + 2 * pairs]).reshape(pairs, 2).T

    older_start, newer_start = paired(state.start)
    cost, _ = _added_weights(*paired(state.log_weight))
    cost += log((newer_start - older_start).astype(dtype) / (state.seen - older_start).astype(dtype))
    chosen = _least(cost, block)

    # Comparisons stand in for a sort and a scatter, which are slow on a CPU. A chosen pair ends up in one slot.
    rank = (chosen[:, None] < chosen).sum(0, dtype=np.int32)
    target = first + 2 * chosen - rank
    source = index + (target[:, None] < index).sum(0, dtype=np.int32)
    merges = (target[:, None] == index).any(0)
    free = index >= slots - block
    low = xp.where(free, state.seen + index - (slots - block), take(state.low, source))
    older, newer = take(state.log_weight, source), xp.where(merges, take(state.log_weight, source + 1), -np.inf)
    together, ratio = _added_weights(older, newer)
    source += older < newer
    log_weight = xp.where(free, -np.inf, xp.where(merges, together, older))
    unmerged = xp.where(free, 1, take(state.own, source) / xp.where(merges, 1 + ratio, 1))
    source = xp.where(due, source, index)
    stats, start = jax.tree.map(lambda leaf: take(leaf, source), (state.stats, state.start))
    return state._replace(
        stats=stats,
        start=xp.where(due & free, low, start),
        log_weight=xp.where(due, log_weight, state.log_weight),
        low=xp.where(due, low, state.low),
        own=xp.where(due, unmerged, state.own),
    )


def merged_if(due: Array, merging: Callable[[State, Array], State], state: State) -> State:
    """`merging(state, due)`. A CPU branches round it, while an accelerator would wait for the host at a branch."""

    def behind_a_branch() -> State:
        return lax.cond(due, lambda: merging(state, jnp.array(True)), lambda: state)

    return lax.platform_dependent(cpu=behind_a_branch, default=lambda: merging(state, due))


def merged_share(state: State) -> Array:
    """The most probability that any one slot holds by merging, and whose true place is thus unknown."""
    return (jnp.exp(state.log_weight) * (1 - state.own)).max()


def live_starts(state: State, beyond: int) -> Array:
    """Each slot's start, or `beyond` for a free slot, so that a scatter drops it."""
    return jnp.where(state.log_weight > -jnp.inf, state.start, beyond)


def by_index(state: State, n: int, low: int = 0) -> Any:
    """Return P(i+) for i from `low` to n. Mass that came by merging is spread over the indices that it came from."""
    xp = namespace(state.log_weight)
    index, mass = xp.arange(low, n, dtype=np.int32), xp.exp(state.log_weight)
    widths = xp.diff(xp.minimum(xp.append(state.low, state.seen), state.seen))
    spread = mass * (1 - state.own) / xp.maximum(widths, 1).astype(mass.dtype)
    slot = xp.searchsorted(state.low, index, side="right") - 1
    return xp.where(
        index < state.seen, spread[slot] + xp.where(state.start[slot] == index, (mass * state.own)[slot], 0), 0
    )
