"""The recursion with C formed afresh at every sweep, from running summaries of the segments.

The paper scores a pair of segments at a draw from their posterior, or at estimates, which no exact pass can give.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cppjax.hazards import Chances, depends_on_age, log_chances
from cppjax.models.series import Series
from cppjax.numerics.loops import at, put
from cppjax.numerics.sums import LOG_ZERO, Moments, is_possible
from cppjax.recursions.jacobi import equations
from cppjax.recursions.jacobi.equations import Beliefs
from cppjax.recursions.jacobi.priors import gathered_at, given_an_end, is_certain
from cppjax.recursions.jacobi.schedule import Run, Trail
from cppjax.recursions.segments import Tails, pair_scores


class Scoring(NamedTuple):
    series: Series
    evidence: str
    key: Array


class Slots(NamedTuple):
    """Each slot is a start. They are the indices themselves until a window slides."""

    beliefs: Beliefs
    tails: Tails
    ended: tuple[Moments | Array, Array]  # at [i, j], the summary and the log prior of the segment from j to i
    origin: Array

    def widened(self, size: int) -> "Slots":
        ended = jax.tree.map(lambda leaf: jnp.pad(leaf, (0, size - len(leaf))), self.ended)
        return Slots(self.beliefs.widened(size), self.tails.widened(size), ended, self.origin)

    def by_index(self, values: Array, n: int) -> Array:
        return jnp.zeros(n, values.dtype).at[self.tails.state.start].add(values)


def _opened(slots: Slots, series: Series, t: Array, slot: Array) -> Slots:
    """With the segments that would end at t put by, H[t] stored, and value t added to every open segment."""
    (p, q, H), tails, hazard = slots.beliefs, slots.tails, series.hazard
    # The new slot still holds stale numbers, and row 0 must stay the empty segment.
    is_earlier, log_closed = jnp.arange(len(p), dtype=jnp.int32) < slot, tails.log_closed(hazard, t)
    ended = put(
        slots.ended, jax.tree.map(lambda leaf: jnp.where(is_earlier, leaf, 0), (tails.summary, log_closed)), slot
    )
    log_closed, stored, origin = jnp.where(is_earlier, log_closed, LOG_ZERO), p, slots.origin
    if depends_on_age(hazard):
        stored = jnp.where(t > 0, given_an_end(p, log_chances(hazard, t, t - tails.state.start)[0], log_closed), p)
    tails = tails.advanced(series.model, hazard, at(series.x, t), t, slot, jnp.argmax(p))
    if isinstance(hazard, Chances):
        can_start = (t == 0) | is_possible(log_closed).any()
        tails = tails._replace(log_open=jnp.where(is_earlier | can_start, tails.log_open, LOG_ZERO))
        origin = jnp.where(is_certain(tails.log_open, slot), slot, origin)
    return Slots(Beliefs(p, q, put(H, stored, slot)), tails, ended, origin)


def take_value(scoring: Scoring, run: Run, t: Array, carry: tuple[Slots, Trail]) -> tuple[Slots, Trail]:
    series, size = scoring.series, len(carry[0].beliefs.p)
    slots = _opened(carry[0], series, t, slot := jnp.minimum(t, size - 1))
    (p, q, H), tails, (summaries, log_ended), origin = slots
    i, j = jnp.arange(size, dtype=jnp.int32)[:, None], jnp.arange(size, dtype=jnp.int32)
    is_pair, log_prior = ((j < i) & (i <= slot)) | ((i == origin) & (j == origin)), log_ended + tails.log_open[:, None]

    def sweep(p: Array, q: Array, number: Array) -> tuple[Array, Array]:
        key = jax.random.fold_in(jax.random.fold_in(jax.random.wrap_key_data(scoring.key), t), number)
        log_m = pair_scores(series.model, summaries, tails, tails.state.start == 0, scoring.evidence, key)
        times_C = equations.times(jnp.where(is_pair, log_m + log_prior, -jnp.inf))
        q = gathered_at(q, origin) if isinstance(series.hazard, Chances) else q
        return equations.sweep(p, q, times_C, H, run.schedule.gauss_seidel)

    p, q, effort = run.repeated(sweep, p, q, t)
    changed = jnp.where(tails.state.start[0] == 0, 1 - p[0], 1)
    return slots._replace(beliefs=Beliefs(p, q, H)), carry[1].noted(t, changed, effort, slots.by_index(p, run.n))


def up_to(size: int, scoring: Scoring, run: Run) -> tuple[Slots, Trail]:
    """The loop over the first `size` values."""
    tails, dtype = Tails.initial(scoring.series.model, scoring.evidence, 1, run.budget.dtype), run.budget.dtype
    ended = jax.tree.map(lambda leaf: leaf[None], (tails.summary, tails.log_open))
    slots, trail = Slots(equations.initial(dtype), tails, ended, jnp.int32(0)), run.blank_trail(run.n)
    for low, high in run.span.bounds(size):
        slots, trail = run.span.loop(
            functools.partial(take_value, scoring, run), (slots.widened(high), trail), low, high
        )
    return slots, trail


def recursion(scoring: Scoring, run: Run) -> tuple[Array, Array, Trail]:
    """As `equations.recursion`."""
    slots, trail = up_to(run.n, scoring, run)
    return *equations.final(slots.beliefs, run), trail
