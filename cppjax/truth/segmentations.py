"""Sums out or draws the segmentation, given candidate parameters for every start.

This is forward filtering and backward sampling on pointwise likelihoods. It shares no code with `recursions/`, and uses
no formula for the evidence. If the number of changes is given, the sums run over a table of whole segments instead, in
logs, since an unlikely number underflows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cppjax.hazards import Prepared, depends_on_age, log_chances
from cppjax.models import coordinates
from cppjax.models.base import Model
from cppjax.numerics.linalg import product, total
from cppjax.numerics.loops import Span, at, put
from cppjax.numerics.special import LOG_ZERO, exp, floored


class Candidates(NamedTuple):
    """Candidates for the parameters of each start, under one of a model's alternatives."""

    model: Model
    vectors: Array  # (candidates, n, d)
    params: Any  # the same, decoded
    log_entry: Array  # (candidates, n) the log factor that a candidate pays if it is used


def terms(options: list[Candidates], starts: Array, *row: Any, over: Any = None) -> Array:
    """`(all candidates, n)` log likelihoods: of one row under every start, or with `over=0`, of each under its own."""

    def one(option: Candidates, params: Any) -> Array:
        def term(params: Any, start: Array, row: Any) -> Array:
            return coordinates.log_likelihood(option.model, params, start, *row)

        return jax.vmap(jax.vmap(term, (0, 0, over)), (0, None, None))(params, starts, row)

    def params_of(option: Candidates) -> Any:
        return option.params if over is None else jax.tree.map(lambda leaf: leaf[:, starts], option.params)

    return jnp.concatenate([one(option, params_of(option)) for option in options])


def sum_out(
    options: list[Candidates], data: coordinates.SeriesRows, hazard: Prepared, length: Any, span: Span
) -> tuple[Array, Array]:
    """The log density of the series, and at [t, s] the probability that a segment which ends with t began at s."""
    entry = jnp.concatenate([option.log_entry for option in options])
    starts = jnp.arange(entry.shape[1], dtype=jnp.int32)

    def advance(t: Array, carry: Any) -> Any:
        paths, log_opening, log_total, transitions = carry
        paths = jnp.where(starts == t, log_opening + entry, paths)
        paths += terms(options, starts, *jax.tree.map(lambda leaf: at(leaf, t), data))
        # What follows value t is a change, or no change, or the series' end.
        log_change, log_stay = (
            jnp.where(t + 1 < length, chance, 0) for chance in log_chances(hazard, t + 1, t + 1 - starts)
        )
        # Paths are kept relative to the best, so that float32 keeps their differences.
        base = lax.stop_gradient(paths.max())
        ending = paths + log_change if depends_on_age(hazard) else paths
        peak = lax.stop_gradient(ending.max()) if depends_on_age(hazard) else base
        weights = product(jnp.ones(len(paths), paths.dtype), exp(ending - peak))
        log_ending = peak + jnp.log(total(weights)) + (0 if depends_on_age(hazard) else log_change)
        gained = jnp.where(t + 1 < length, base, jnp.where(t < length, log_ending, 0))
        return (
            paths + log_stay - base,
            log_ending - base,
            log_total + gained,
            put(transitions, weights / total(weights), t),
        )

    zero, transitions = jnp.zeros((), entry.dtype), jnp.zeros((len(starts),) * 2, entry.dtype)
    return span.loop(advance, (jnp.full_like(entry, 2 * LOG_ZERO), zero, zero, transitions), 0, len(starts))[2:]


def _backward(step: Callable[[Any, Array], Any], carry: Any, span: Span, n: int) -> Any:
    return span.without_heartbeat().loop(lambda k, carry: step(carry, span.limit - 1 - k), carry, 0, n)


def probabilities(transitions: Array, length: Any, span: Span) -> dict[str, Array]:
    """P(i+), P(i++) and P(i), from the links of `sum_out`."""
    last = at(transitions, length - 1)

    def step(opens: Array, t: Array) -> Array:
        return opens + jnp.where(t + 1 < length, opens.at[t + 1].get(mode="clip"), 0) * at(transitions, t)

    second_last = product(jnp.append(last[1:], 0), transitions).at[0].add(last[0])
    return {
        "last": last,
        "second_last": second_last,
        "change": _backward(step, last, span, len(transitions)).at[0].set(0),
    }


def pick(weights: Array, uniform: Array) -> Array:
    below = jnp.cumsum(weights)
    return jnp.argmax((below >= (1 - uniform) * below[-1] * (1 - 1e-6)) & (weights > 0)).astype(jnp.int32)


def draw(
    options: list[Candidates], data: coordinates.SeriesRows, transitions: Array, length: Any, uniform: Array
) -> tuple[Array, Array]:
    """For each time, the start of its segment and the candidate that is in force, among all the options'.

    `uniform` is `(2, n)`. Each call for random numbers is a loop to compile, so the caller makes one for all.
    """
    index = jnp.arange(len(transitions), dtype=jnp.int32)

    def earlier(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        end, opens = carry
        start = pick(at(transitions, end - 1), at(uniform[0], end - 1))
        return jnp.minimum(start, end - 1), opens | (index == start)

    _, opens = lax.while_loop(lambda carry: carry[0] > 0, earlier, (jnp.int32(length), index == 0))
    return with_candidates(options, data, opens, uniform[1])


def with_candidates(
    options: list[Candidates], data: coordinates.SeriesRows, opens: Array, uniform: Array
) -> tuple[Array, Array]:
    """The rest of `draw`, once it is known where segments open."""
    index = jnp.arange(len(opens), dtype=jnp.int32)
    starts = lax.cummax(jnp.where(opens, index, 0))
    # A GPU adds up a scatter in any order, so a seeded run would not repeat. A product has one order.
    each = jnp.minimum(terms(options, starts, *data, over=0), -LOG_ZERO)
    fits = product(each, (starts[:, None] == index).astype(each.dtype)).T
    fits += jnp.concatenate([option.log_entry for option in options]).T
    return starts, jax.vmap(pick)(exp(fits - fits.max(1, keepdims=True)), uniform)[starts]


def in_force(options: list[Candidates], starts: Array, chosen: Array) -> dict[str, Array]:
    """What a draw records for each time: its segment's start, its alternative, and its parameters' vector."""
    width = max(option.vectors.shape[-1] for option in options)
    vectors = jnp.concatenate(
        [jnp.pad(option.vectors, [(0, 0), (0, 0), (0, width - option.vectors.shape[-1])]) for option in options]
    )
    owners = jnp.concatenate([jnp.full(len(option.vectors), k, jnp.int8) for k, option in enumerate(options)])
    return {"start": starts, "alternative": owners[chosen], "vector": vectors[chosen, starts]}


def _segment_weights(
    options: list[Candidates], data: coordinates.SeriesRows, hazard: Prepared, length: Array | int, span: Span
) -> Array:
    """At [stop, start], the log weight of that segment with its candidates summed out, and of the change after it."""
    entry = jnp.concatenate([each.log_entry for each in options])
    starts = jnp.arange(entry.shape[1], dtype=jnp.int32)

    def advance(t: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        paths = jnp.where(starts == t, entry, carry[0]) + terms(
            options, starts, *jax.tree.map(lambda leaf: at(leaf, t), data)
        )
        log_change, log_stay = (
            jnp.where(t + 1 < length, chance, 0) for chance in log_chances(hazard, t + 1, t + 1 - starts)
        )
        ending = jnp.where(starts <= t, floored(jax.nn.logsumexp(paths, 0) + log_change), LOG_ZERO)
        return paths + log_stay, put(carry[1], jnp.append(ending, LOG_ZERO), t + 1)

    blank = jnp.full((len(starts) + 1,) * 2, LOG_ZERO, entry.dtype)
    return span.loop(advance, (jnp.zeros_like(entry), blank), 0, len(starts))[1]


def given_count(
    options: list[Candidates],
    data: coordinates.SeriesRows,
    hazard: Prepared,
    length: Array | int,
    span: Span,
    uniform: Array,
    changes: int,
) -> tuple[dict[str, Array], tuple[Array, Array]]:
    """The "log_joint" and what `segmentations.probabilities` gives; and what `segmentations.draw` gives."""
    weights = _segment_weights(options, data, hazard, length, span)
    places = jnp.arange(len(weights), dtype=jnp.int32)

    def reached(table: Array, origin: Array | int) -> Array:
        """Row c has the log weight of getting to each place from the origin in c segments."""

        def step(before: Array, _: None) -> tuple[Array, Array]:
            return floored(jax.nn.logsumexp(table + before, 1)), before

        return lax.scan(step, jnp.where(places == origin, 0, LOG_ZERO).astype(table.dtype), length=changes + 2)[1]

    log_forward, log_backward = reached(weights, 0), reached(weights.T, length)
    log_joint = log_forward[-1, length]
    opening = jnp.exp(log_forward + log_backward[::-1] - log_joint)[
        :-1, :-1
    ]  # row c: where the segment after c changes begins
    probabilities = {"last": opening[-1], "second_last": opening[max(changes - 1, 0)], "change": opening[1:].sum(0)}

    def earlier(stop: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        start = pick(jax.nn.softmax(weights[stop] + row[0]), row[1])
        return start, start

    _, starts = lax.scan(earlier, jnp.int32(length), (log_forward[:-1], uniform[0, : changes + 1]), reverse=True)
    opens = jnp.zeros(len(places) - 1, bool).at[starts].set(True)
    return probabilities | {"log_joint": log_joint}, with_candidates(options, data, opens, uniform[1])
