"""Running summaries of the segments from each start to now, and the scores of pairs of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cppjax.engine.arrays import as_key, one_of, scope
from cppjax.engine.batch import Batch
from cppjax.engine.driver import series_keys
from cppjax.errors import InputError
from cppjax.models.base import Model, select
from cppjax.models.paper import Moments, PaperEvidence
from cppjax.models.shared_sigma import Coupled
from cppjax.recursions import filter as filtering

EVIDENCES = ("marginal", "draw", "plugin")


def keys_for(evidence: str, key: Any, batch: Batch) -> Any:
    """Check `evidence` against the model, and return a key for each series."""
    one_of("evidence", evidence, EVIDENCES)
    if evidence != "marginal" and not isinstance(batch.series.model, PaperEvidence):
        raise InputError(
            f'evidence="{evidence}" is the paper\'s rule for Normal, NormalMean and NormalSharedSigma. '
            f'Use evidence="marginal" with {type(batch.series.model).__name__}.'
        )
    if evidence == "draw" and key is None:
        raise InputError('evidence="draw" is random, so it needs key=, a whole number or a JAX key.')
    with scope(batch.on_host):
        return series_keys(as_key(0 if key is None else key), batch)


def uses_moments(model: Model, evidence: str) -> bool:
    return evidence != "marginal" or isinstance(model, Coupled)


class Tails(NamedTuple):
    """For each slot, the segment from its start to now. `summary` is its moments, or its log evidence."""

    summary: Any
    state: filtering.State

    @classmethod
    def initial(cls, model: Model, evidence: str, slots: int, dtype: Any) -> "Tails":
        zeros = jnp.zeros(slots, dtype)
        if not uses_moments(model, evidence):
            return cls(zeros, filtering.init(model, slots, dtype))
        unused = zeros[:0]
        state = filtering.State((), zeros, jnp.zeros(slots, jnp.int32), jnp.int32(0), unused, unused, unused)
        return cls(Moments(zeros, zeros, zeros), state)

    def widened(self, slots: int) -> "Tails":
        return Tails(
            jax.tree.map(lambda leaf: filtering.pad(leaf, slots), self.summary),
            filtering.widen(self.state, slots),
        )

    def advanced(self, model: Any, row: Array, t: Array, slot: Array, reference: Any) -> "Tails":
        """Open `slot` at time t, then add the row to every slot.

        Log evidences are kept relative to slot `reference`, so that they stay small; that cancels in any row.
        """
        fresh = (jnp.arange(len(self.state.start), dtype=jnp.int32) == slot) & (t > 0)
        summary = jax.tree.map(lambda leaf: jnp.where(fresh, 0, leaf), self.summary)
        state = self.state._replace(start=jnp.where(fresh, t, self.state.start), seen=t)
        if isinstance(summary, Moments):
            return Tails(select(jnp.isnan(row), summary, summary.add(model.standardised(row))), state)
        state = state._replace(stats=select(fresh, filtering.blank_stats(model, row.dtype), state.stats))
        state, log_density = filtering.absorb(model, state, row)
        return Tails(summary + (log_density - log_density[reference]), state)


def pair_scores(model: Any, before: Any, tails: Tails, first: Array, evidence: str, key: Array) -> Array:
    """log m(j, i) + log m(i, now) at [i, j], up to a constant for each j."""
    after = jax.tree.map(lambda leaf: leaf[:, None], tails.summary)
    return model.pair_scores(before, after, first, evidence, key) if isinstance(after, Moments) else before + after
