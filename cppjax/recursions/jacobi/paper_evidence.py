"""The Jacobi recursion with C formed afresh at every sweep, from running summaries of the segments.

The paper scores a pair of segments at a draw from their posterior, or at estimates, which no exact pass can give. The
same form serves `window=`, which keeps memory fixed. There slot 0 is an anchor, which stands for every start that has
left the window.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cppjax.hazards import HazardTables, depends_on_age, log_chances
from cppjax.models.series import Series
from cppjax.numerics.loops import at, put, select
from cppjax.numerics.special import LOG_ZERO, is_possible
from cppjax.numerics.summaries import Moments
from cppjax.recursions.jacobi import equations
from cppjax.recursions.jacobi.equations import Beliefs
from cppjax.recursions.jacobi.schedule import Records, SeriesSettings
from cppjax.recursions.jacobi.segment_weights import gathered_at, given_an_end, is_certain
from cppjax.recursions.open_segments import OpenSegments, pair_scores


class Scoring(NamedTuple):
    series: Series
    evidence: str
    key: Array


class Slots(NamedTuple):
    """Each slot is a start. They are the indices themselves until a window slides."""

    beliefs: Beliefs
    segments: OpenSegments
    ended: tuple[Moments | Array, Array]  # at [i, j], the summary and the log prior of the segment from j to i
    origin: Array

    def widened(self, size: int) -> "Slots":
        ended = jax.tree.map(lambda leaf: jnp.pad(leaf, (0, size - len(leaf))), self.ended)
        return Slots(self.beliefs.widened(size), self.segments.widened(size), ended, self.origin)

    def by_index(self, values: Array, n: int) -> Array:
        return jnp.zeros(n, values.dtype).at[self.segments.state.start].add(values)


def _opened(slots: Slots, series: Series, t: Array, slot: Array) -> Slots:
    """Open a slot at t: store the segments that would end there and H[t], and add value t to every open segment."""
    (p, q, H), segments, hazard = slots.beliefs, slots.segments, series.hazard
    # The new slot still holds stale numbers, and row 0 must stay the empty segment.
    is_earlier, log_closed = jnp.arange(len(p), dtype=jnp.int32) < slot, segments.log_closed(hazard, t)
    ended = put(
        slots.ended, jax.tree.map(lambda leaf: jnp.where(is_earlier, leaf, 0), (segments.summary, log_closed)), slot
    )
    log_closed, stored, origin = jnp.where(is_earlier, log_closed, LOG_ZERO), p, slots.origin
    if depends_on_age(hazard):
        stored = jnp.where(t > 0, given_an_end(p, log_chances(hazard, t, t - segments.state.start)[0], log_closed), p)
    segments = segments.advanced(series.model, hazard, at(series.x, t), t, slot, jnp.argmax(p))
    if isinstance(hazard, HazardTables):
        can_start = (t == 0) | is_possible(log_closed).any()
        segments = segments._replace(log_open=jnp.where(is_earlier | can_start, segments.log_open, LOG_ZERO))
        origin = jnp.where(is_certain(segments.log_open, slot), slot, origin)
    return Slots(Beliefs(p, q, put(H, stored, slot)), segments, ended, origin)


def take_value(scoring: Scoring, run: SeriesSettings, t: Array, carry: tuple[Slots, Records]) -> tuple[Slots, Records]:
    series, size = scoring.series, len(carry[0].beliefs.p)
    slots = _opened(carry[0], series, t, slot := jnp.minimum(t, size - 1))
    (p, q, H), segments, (summaries, log_ended), origin = slots
    i, j = jnp.arange(size, dtype=jnp.int32)[:, None], jnp.arange(size, dtype=jnp.int32)
    is_pair, log_prior = (
        ((j < i) & (i <= slot)) | ((i == origin) & (j == origin)),
        log_ended + segments.log_open[:, None],
    )

    def sweep(p: Array, q: Array, number: Array) -> tuple[Array, Array]:
        key = jax.random.fold_in(jax.random.fold_in(jax.random.wrap_key_data(scoring.key), t), number)
        log_m = pair_scores(series.model, summaries, segments, segments.state.start == 0, scoring.evidence, key)
        times_C = equations.times(jnp.where(is_pair, log_m + log_prior, -jnp.inf))
        q = gathered_at(q, origin) if isinstance(series.hazard, HazardTables) else q
        return equations.sweep(p, q, times_C, H, run.schedule.gauss_seidel)

    p, q, effort = run.repeated(sweep, p, q, t)
    changed = jnp.where(segments.state.start[0] == 0, 1 - p[0], 1)
    return slots._replace(beliefs=Beliefs(p, q, H)), carry[1].noted(t, changed, effort, slots.by_index(p, run.n))


def up_to(size: int, scoring: Scoring, run: SeriesSettings) -> tuple[Slots, Records]:
    """The loop over the first `size` values."""
    segments, dtype = (
        OpenSegments.initial(scoring.series.model, scoring.evidence, 1, run.budget.dtype),
        run.budget.dtype,
    )
    ended = jax.tree.map(lambda leaf: leaf[None], (segments.summary, segments.log_open))
    slots, records = Slots(equations.initial(dtype), segments, ended, jnp.int32(0)), run.blank_records(run.n)
    for low, high in run.span.bounds(size):
        slots, records = run.span.loop(
            functools.partial(take_value, scoring, run), (slots.widened(high), records), low, high
        )
    return slots, records


def recursion(scoring: Scoring, run: SeriesSettings) -> tuple[Array, Array, Records]:
    """As `equations.recursion`."""
    slots, records = up_to(run.n, scoring, run)
    return *equations.final(slots.beliefs, run), records


def _shifted_left(leaf: Array, anchor: Array) -> Array:
    return jnp.concatenate([anchor, leaf[..., 2:], jnp.zeros_like(anchor)], -1)


def _with_first_two_added(leaf: Array) -> Array:
    return _shifted_left(leaf, leaf[..., :1] + leaf[..., 1:2])


def _without_row_1(leaf: Array) -> Array:
    return jnp.concatenate([leaf[:1], leaf[2:], jnp.zeros_like(leaf[:1])])


def _slid(slots: Slots) -> Slots:
    """Pools slot 1 with the anchor, which moves to its start if that is certain, or the mode of p or of q."""
    (p, q, H), segments, ended, origin = slots
    moves = (p.argmax() == 1) | (q.argmax() == 1) | (origin == 1)

    def chosen(leaf: Array) -> Array:
        return _shifted_left(leaf, jnp.where(moves, leaf[..., 1:2], leaf[..., :1]))

    state = segments.state
    summary, stats, start, log_open = jax.tree.map(
        chosen, (segments.summary, state.stats, state.start, segments.log_open)
    )
    return Slots(
        Beliefs(_with_first_two_added(p), _with_first_two_added(q), _without_row_1(_with_first_two_added(H))),
        segments._replace(summary=summary, state=state._replace(stats=stats, start=start), log_open=log_open),
        jax.tree.map(lambda leaf: _without_row_1(chosen(leaf)), ended),
        jnp.maximum(origin - 1, 0),
    )


def windowed_recursion(size: int, scoring: Scoring, run: SeriesSettings) -> tuple[Array, Array, Records]:
    """As `equations.windowed_recursion`, with `size` slots."""

    def slide_and_take(t: Array, carry: tuple[Slots, Records]) -> tuple[Slots, Records]:
        slots, records = take_value(scoring, run, t, (_slid(carry[0]), carry[1]))
        return select(t < run.length, slots, carry[0]), records

    slots, records = up_to(size, scoring, run)
    if len(slots.beliefs.p) == size:
        slots, records = run.span.loop(slide_and_take, (slots, records), size, run.n)
    p, q, _ = slots.beliefs
    # Where the anchor is itself the last change, the one before it is forgotten, and counts as none.
    forgotten = lax.min(p[0], q[0])
    return slots.by_index(p, run.n), slots.by_index(q.at[0].add(-forgotten), run.n).at[0].add(forgotten), records
