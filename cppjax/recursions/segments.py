"""Running summaries of the segments from each start to now, and the scores of pairs of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.hazards import Chances, Prepared, log_chances
from cppjax.models.base import Model, Stats
from cppjax.numerics.loops import extended, select
from cppjax.numerics.sums import Moments, is_possible
from cppjax.recursions import filter as filtering


def uses_moments(model: Model, evidence: str) -> bool:
    return evidence != "marginal" or bool(model._tied)


class Tails(NamedTuple):
    """For each slot, the segment from its start to now. `summary` is its moments, or its log evidence.

    `log_open` is the log prior probability that it has lasted so long, up to a constant for all segmentations.
    """

    summary: Stats
    state: filtering.State
    log_open: Array

    @classmethod
    def initial(cls, model: Model, evidence: str, slots: int, dtype: np.dtype) -> "Tails":
        zeros = jnp.zeros(slots, dtype)
        if not uses_moments(model, evidence):
            return cls(zeros, filtering.init(model, slots, dtype), zeros)
        unused = zeros[:0]
        state = filtering.State((), zeros, jnp.zeros(slots, jnp.int32), jnp.int32(0), unused, unused, unused)
        return cls(Moments(zeros, zeros, zeros), state, zeros)

    def widened(self, slots: int) -> "Tails":
        return Tails(
            jax.tree.map(lambda leaf: extended(leaf, slots), self.summary),
            filtering.widen(self.state, slots),
            extended(self.log_open, slots),
        )

    def log_closed(self, hazard: Prepared, t: Array) -> Array:
        """The log prior probability of each slot's segment, were there a change at t. Nothing closes before 0."""
        log_change, log_stay = log_chances(hazard, t, t - self.state.start)
        odds = log_change if isinstance(hazard, Chances) else log_change - log_stay
        return jnp.where(t > 0, self.log_open + odds, 0)

    def advanced(self, model: Any, hazard: Prepared, row: Array, t: Array, slot: Array, reference: Any) -> "Tails":
        """Open `slot` at time t, then add the row to every slot.

        Log evidences are kept relative to slot `reference`, so that they stay small; that cancels in any row.
        """
        fresh = (jnp.arange(len(self.state.start), dtype=jnp.int32) == slot) & (t > 0)
        summary = jax.tree.map(lambda leaf: jnp.where(fresh, 0, leaf), self.summary)
        log_open = self.log_open
        if isinstance(hazard, Chances):
            log_open = jnp.where(fresh | (t == 0), 0, log_open + log_chances(hazard, t, t - self.state.start)[1])
        state = self.state._replace(start=jnp.where(fresh, t, self.state.start), seen=t)
        if isinstance(summary, Moments):
            return Tails(select(jnp.isnan(row), summary, summary.add(model.standardised(row))), state, log_open)
        state = state._replace(stats=select(fresh, filtering.blank_stats(model, t, row.dtype), state.stats))
        state, log_density = filtering.absorb(model, state, row)
        base = jnp.where(is_possible(log_density[reference]), log_density[reference], 0)
        return Tails(summary + (log_density - base), state, log_open)


def pair_scores(model: Any, before: Any, tails: Tails, first: Array, evidence: str, key: Array) -> Array:
    """log m(j, i) + log m(i, now) at [i, j], up to a constant for each j."""
    after = jax.tree.map(lambda leaf: leaf[:, None], tails.summary)
    return model.pair_scores(before, after, first, evidence, key) if isinstance(after, Moments) else before + after
