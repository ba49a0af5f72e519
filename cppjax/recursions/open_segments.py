"""Running summaries of the segment from each start to now, and the paper's direct methods.

The paper scores a pair of segments by m(j, i) m(i, t). With its own evidence that score comes from the segments'
moments, which no pass of the filter gives, so they are carried here. If there is at most one change, the scores are the
posterior itself: P(i) is proportional to m(0, i) m(i, n).
"""

from typing import Any, NamedTuple, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.hazards import HazardTables, Prepared, log_chances
from cppjax.models.base import Model, Stats
from cppjax.models.series import Series, is_sound, within
from cppjax.numerics.loops import Span, at, buffers_for, extended, put, select
from cppjax.numerics.special import is_possible
from cppjax.numerics.summaries import Moments
from cppjax.numerics.types import Values
from cppjax.recursions import filter as filtering


def uses_moments(model: Model, evidence: str) -> bool:
    return evidence != "marginal" or bool(model._tied)


class OpenSegments(NamedTuple):
    """For each slot, the segment from its start to now. `summary` is its moments, or its log evidence.

    `log_open` is the log prior probability that it has lasted so long, up to a constant for all segmentations.
    """

    summary: Stats
    state: filtering.State
    log_open: Array

    @classmethod
    def initial(cls, model: Model, evidence: str, slots: int, dtype: np.dtype) -> "OpenSegments":
        zeros = jnp.zeros(slots, dtype)
        if not uses_moments(model, evidence):
            return cls(zeros, filtering.init(model, slots, dtype), zeros)
        unused = zeros[:0]
        state = filtering.State((), zeros, jnp.zeros(slots, jnp.int32), jnp.int32(0), unused, unused, unused)
        return cls(Moments(zeros, zeros, zeros), state, zeros)

    def widened(self, slots: int) -> "OpenSegments":
        return OpenSegments(
            jax.tree.map(lambda leaf: extended(leaf, slots), self.summary),
            filtering.widen(self.state, slots),
            extended(self.log_open, slots),
        )

    def log_closed(self, hazard: Prepared, t: Array) -> Array:
        """The log prior probability of each slot's segment, were there a change at t. Nothing closes before 0."""
        log_change, log_stay = log_chances(hazard, t, t - self.state.start)
        odds = log_change if isinstance(hazard, HazardTables) else log_change - log_stay
        return jnp.where(t > 0, self.log_open + odds, 0)

    def advanced(
        self, model: Any, hazard: Prepared, row: Array, t: Array, slot: Array, reference: Any
    ) -> "OpenSegments":
        """Open `slot` at time t, then add the row to every slot.

        Log evidences are kept relative to slot `reference`, so that they stay small; that cancels in any row.
        """
        fresh = (jnp.arange(len(self.state.start), dtype=jnp.int32) == slot) & (t > 0)
        summary = jax.tree.map(lambda leaf: jnp.where(fresh, 0, leaf), self.summary)
        log_open = self.log_open
        if isinstance(hazard, HazardTables):
            log_open = jnp.where(fresh | (t == 0), 0, log_open + log_chances(hazard, t, t - self.state.start)[1])
        state = self.state._replace(start=jnp.where(fresh, t, self.state.start), seen=t)
        if isinstance(summary, Moments):
            return OpenSegments(select(jnp.isnan(row), summary, summary.add(model.standardised(row))), state, log_open)
        state = state._replace(stats=select(fresh, filtering.blank_stats(model, t, row.dtype), state.stats))
        state, log_density = filtering.absorb(model, state, row)
        base = jnp.where(is_possible(log_density[reference]), log_density[reference], 0)
        return OpenSegments(summary + (log_density - base), state, log_open)


def pair_scores(model: Any, before: Any, segments: OpenSegments, first: Array, evidence: str, key: Array) -> Array:
    """log m(j, i) + log m(i, now) at [i, j], up to a constant for each j."""
    after = jax.tree.map(lambda leaf: leaf[:, None], segments.summary)
    return model.pair_scores(before, after, first, evidence, key) if isinstance(after, Moments) else before + after


Head = tuple[Stats, Array]  # the first segment's summary, and the log prior of its ending here


class Last(TypedDict):
    last: Values
    valid: Values


def one_change_kernel(series: Series, span: Span, key: Array, *, evidence: str, certain: bool) -> Last:
    n, model = len(series.x), series.model

    def head(segments: OpenSegments, t: Array) -> Head:
        return jax.tree.map(lambda leaf: leaf[:1], (segments.summary, segments.log_closed(series.hazard, t)))

    def body(t: Array, carry: tuple[OpenSegments, Head]) -> tuple[OpenSegments, Head]:
        segments, heads = carry
        advanced = segments.advanced(model, series.hazard, at(series.x, t), t, t, 0)
        return select(t < series.length, advanced, segments), put(heads, head(segments, t), t)

    segments = OpenSegments.initial(model, evidence, n, series.x.dtype)
    segments, (heads, log_closed) = span.loop(body, (segments, buffers_for(head(segments, jnp.int32(0)), n)), 0, n)
    scores = pair_scores(model, heads, segments, jnp.ones(1, bool), evidence, jax.random.wrap_key_data(key))[:, 0]
    scores = (
        within(series, scores + log_closed[:, 0] + segments.log_open, -np.inf).at[0].add(-jnp.inf if certain else 0)
    )
    return {"last": jax.nn.softmax(scores), "valid": is_sound(scores.max())}
