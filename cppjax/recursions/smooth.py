"""The posterior of every change given the whole series.

Each kernel runs the backward chain of `backward.py` with another kind of message: sum-product for P(i), max-product
(Viterbi) for the likeliest segmentation, and polynomials for the number of changes. Segmentations are drawn by forward
filtering and backward sampling.
"""

from typing import TypedDict

import jax
import jax.numpy as jnp
from jax import Array, lax

from cppjax.models.base import Stats
from cppjax.models.numerical import angles_of
from cppjax.models.series import Output, Series, is_sound, within
from cppjax.numerics.loops import Span, at, select
from cppjax.numerics.special import circular_mean, exp
from cppjax.numerics.types import Values
from cppjax.recursions import backward
from cppjax.recursions.filter import State, over_slots
from cppjax.recursions.forward import forward

STAGES = 4

MassAndBest = tuple[Array, tuple[Array, Array]]  # the second is the best path's score, and its next change


def _changes_only(series: Series, values: Array) -> Array:
    """Drop the messages at the series' two ends, which bound segments but are not changes."""
    return within(series, values[:-1], jnp.zeros((), values.dtype)).at[0].set(jnp.zeros((), values.dtype))


def _through_blocks(series: Series, span: Span, slots: int | None) -> tuple[Array, Array, Array, Array]:
    """Return the mass at each start, the best segmentation's changes, the log evidence, and log P(no change)."""

    def extend(message: MassAndBest, log_weight: Array, k: Array) -> MassAndBest:
        mass, (score, _) = message
        return mass * jnp.exp(log_weight), (score + log_weight, jnp.broadcast_to(k, log_weight.shape))

    def join(ours: MassAndBest, theirs: MassAndBest) -> MassAndBest:
        return ours[0] + theirs[0], select(theirs[1][0] > ours[1][0], theirs[1], ours[1])

    zero, n = jnp.zeros((), series.x.dtype), len(series.x)
    rule = backward.Semiring((zero + 1, (zero, jnp.int32(n))), (zero, (zero - jnp.inf, jnp.int32(n))), extend, join)
    (mass, (_, following)), log_evidence, log_none = backward.backward(series, span, slots, rule)

    def follow(upcoming: Array, t: Array) -> tuple[Array, Array]:
        here = (t == upcoming) & (t < series.length)
        return jnp.where(here, at(following, t), upcoming), here

    return mass, lax.scan(follow, following[0], jnp.arange(n, dtype=jnp.int32))[1], log_evidence, log_none


def _through_history(series: Series, span: Span) -> tuple[Array, Array, Array, Array]:
    """Return the same from a history that is kept whole. That is faster, since the best path is read back later."""
    (transitions, done), n, dtype = backward.dense_transitions(series, span), len(series.x), series.x.dtype
    index = jnp.arange(n + 1, dtype=jnp.int32)
    is_last = index == series.length
    messages = jnp.stack([is_last.astype(dtype), jnp.where(is_last, 0, -jnp.inf).astype(dtype)])  # mass, and best score

    def absorb(messages: Array, end: Array) -> tuple[Array, None]:
        (mass, score), row = (
            lax.dynamic_slice_in_dim(messages, end, 1, 1),
            at(transitions, end - 1)[: messages.shape[1] - 1],
        )
        row = jnp.append(row, jnp.full(1, -jnp.inf, dtype))
        return jnp.stack([messages[0] + mass * exp(row), jnp.maximum(messages[1], score + row)]), None

    # Rows reach no further than their own end, so the messages in play get fewer.
    for high in range(n, 0, -(stage := max(n // STAGES, backward.EXACT_BLOCK))):
        ends = jnp.arange(high, max(high - stage, 0), -1, dtype=jnp.int32)
        messages = messages.at[:, : high + 1].set(lax.scan(absorb, messages[:, : high + 1], ends)[0])
    scores, table = lax.stop_gradient((messages[1, 1:], transitions))

    def follow(path: tuple[Array, Array]) -> tuple[Array, Array]:
        start, best = path
        totals = jnp.where(index[1:] > start, scores + lax.dynamic_index_in_dim(table, start, 1, False), -jnp.inf)
        return n - jnp.argmax(totals[::-1]).astype(jnp.int32), best | ((index[:-1] == start) & (start > 0))

    _, best = lax.while_loop(lambda path: path[0] < series.length, follow, (index[0], jnp.zeros(n, bool)))
    return messages[0], best, done.scores.sum(), done.state.log_weight[0]


class Smoothing(TypedDict):
    change: Values
    best: Values
    changed: Values
    log_evidence: Values
    valid: Values


def kernel(series: Series, span: Span, *, slots: int | None) -> Smoothing:
    """Sum-product for P(i) and max-product for the best segmentation, in one pass."""
    # Reading the path back is a loop of unknown length, which is only for a CPU, outside the caller's trace.
    is_kept = backward.keeps_history(len(series.x), slots) and not span.is_static
    mass, best, log_evidence, log_none = (
        _through_history(series, span) if is_kept else _through_blocks(series, span, slots)
    )
    return {
        "change": jnp.minimum(_changes_only(series, mass), 1),
        "best": best,
        "changed": 0 - jnp.expm1(log_none),
        "log_evidence": log_evidence,
        "valid": is_sound(log_evidence),
    }


def count_kernel(series: Series, span: Span, *, slots: int | None, most: int) -> Output[Array]:
    """Compute the probability of each number of changes. The last entry is `most` or more."""

    def extend(segments: Array, log_weight: Array, k: Array) -> Array:
        one_more = jnp.append(jnp.zeros_like(segments[0]), segments[:-1]).at[-1].add(segments[-1])
        return jnp.exp(log_weight)[:, None] * one_more

    zero = jnp.zeros(most + 2, series.x.dtype)
    segments, log_evidence, _ = backward.backward(
        series, span, slots, backward.Semiring(zero.at[0].set(1), zero, extend, jnp.add)
    )
    return {"value": segments[0, 1:], "valid": is_sound(log_evidence)}


def sample_kernel(series: Series, span: Span, key: Array, *, slots: int | None, draws: int) -> Output[Array]:
    """Draw segmentations backward. Each draw picks a segment's start when the pass reaches that segment's end."""

    def absorb(carry: tuple[Array, Array], block: backward.Block) -> tuple[Array, Array]:
        def step(end: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            k, cumulative = row[0], jnp.cumsum(jnp.exp(row[1]))
            uniform = jax.random.uniform(jax.random.fold_in(jax.random.wrap_key_data(key), k), (draws,), row[1].dtype)
            slot = jnp.searchsorted(cumulative, (1 - uniform) * cumulative[-1] * (1 - 1e-6))
            # A running sum that is made in parallel can rise, by rounding, at a slot that has no weight.
            possible = lax.cummax(jnp.where(row[1] > -jnp.inf, jnp.arange(len(cumulative), dtype=jnp.int32), 0))
            return jnp.where(end == k, block.starts[possible[slot]], end), end == k

        stops = block.low + 1 + jnp.arange(len(block.transitions), dtype=jnp.int32)
        end, is_end = lax.scan(step, carry[0], (stops, block.transitions), reverse=True)
        return end, lax.dynamic_update_slice_in_dim(carry[1], is_end, block.low + 1, 0)

    first = jnp.full(draws, series.length, jnp.int32), jnp.zeros((len(series.x) + 1, draws), bool)
    (_, starts), log_evidence, _ = backward.through_blocks(series, span, slots, absorb, first)
    return {"value": _changes_only(series, starts), "valid": is_sound(log_evidence)}


def parameter_kernel(
    series: Series, span: Span, change: Array, segments: Array | None, *, slots: int | None
) -> Output[dict[str, Array]]:
    """Compute the posterior mean of the parameters in force at each time.

    A segment's posterior mean, times its probability, enters a running sum at its start and leaves at its end.
    `segments` holds that probability by last index and slot, if it does not follow from P(i) and the filter.
    """
    ends, angles = jnp.append(change[1:], 0).at[series.length - 1].set(1), angles_of(series.model)

    def means(state: State) -> dict[str, Array]:
        def one(stats: Stats, _: object) -> dict[str, Array]:
            laws = series.model.posterior(stats).items()
            return {name: law.resultant if name in angles else law.mean for name, law in laws}

        return over_slots(one, state, jnp.zeros(0), 0)

    # Sums of differences from a typical value do not cancel when the data sit far from zero.
    final = forward(series, span, slots).state
    typical = jax.tree.map(lambda mean: jnp.nan_to_num(mean[jnp.argmax(final.log_weight)], posinf=0), means(final))

    def credit(state: State, t: Array) -> dict[str, Array]:
        if segments is None:
            chance = at(ends, t) * jnp.exp(backward.log_transitions(series, state))
        else:
            chance = at(segments, t)[: len(state.start)]
        return jax.tree.map(
            lambda mean, base: jnp.where(chance > 0, chance * (mean - base).T, 0).T, means(state), typical
        )

    def leaving(state: State, t: Array) -> dict[str, Array]:
        return jax.tree.map(lambda part: part.sum(0), credit(state, t))

    def total(entered: Array, left: Array, base: Array) -> Array:
        return within(series, base + jnp.cumsum(entered - left, 0) + left)

    done = forward(series, span, slots, observe=leaving, credit=credit)
    averages = jax.tree.map(total, done.credited, done.observed, typical)
    averages |= {name: circular_mean(averages[name], low) for name, low in angles.items()}
    return {"value": averages, "valid": is_sound(done.scores.sum())}
