"""Sums and draws over the segmentations that have a given number of changes, given candidates for each start.

An unlikely number underflows, so all of it is in logs. Places between values are numbered from 0 to n.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from cppjax.hazards import Prepared, log_chances
from cppjax.models.generative import coordinates
from cppjax.numerics.loops import Span, at, put
from cppjax.numerics.sums import LOG_ZERO, floored
from cppjax.truth.segmentations import Options, pick, terms, with_candidates


def _segment_weights(
    options: list[Options], data: coordinates.Data, hazard: Prepared, length: Array | int, span: Span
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


def sum_and_draw(
    options: list[Options],
    data: coordinates.Data,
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

    ahead, behind = reached(weights, 0), reached(weights.T, length)
    log_joint = ahead[-1, length]
    opening = jnp.exp(ahead + behind[::-1] - log_joint)[:-1, :-1]  # row c: where the segment after c changes begins
    probabilities = {"last": opening[-1], "second_last": opening[max(changes - 1, 0)], "change": opening[1:].sum(0)}

    def earlier(stop: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        start = pick(jax.nn.softmax(weights[stop] + row[0]), row[1])
        return start, start

    _, starts = lax.scan(earlier, jnp.int32(length), (ahead[:-1], uniform[0, : changes + 1]), reverse=True)
    opens = jnp.zeros(len(places) - 1, bool).at[starts].set(True)
    return probabilities | {"log_joint": log_joint}, with_candidates(options, data, opens, uniform[1])
