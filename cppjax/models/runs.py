"""What a family needs in order to be filtered a tile at a time: the density of a whole run of values at once.

If a family's statistics add, those of a run can be worked out once and then joined to those of every earlier start.
`RunScoring` is the protocol that `recursions/tiles.py` calls. A user's family gets it by defining `join`. The built-in
families write the ratio of two evidences so that no large terms cancel, and so that it takes few logarithms.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.models.base import Context, Model, Stats
from cppjax.numerics.linalg import materialised, product
from cppjax.numerics.loops import select
from cppjax.numerics.special import LOG_ZERO
from cppjax.numerics.summaries import Moments


class RunScoring:
    """A run is some neighbouring values, and a summary is what the family keeps of all the values since a start."""

    def _no_values(self, first: Array, dtype: np.dtype) -> Stats:
        """Return the summary of a segment that is still empty."""
        raise NotImplementedError

    def _runs(self, values: Array, at: Context, inside: Array) -> tuple[Any, Stats]:
        """Sum up the runs that end at each of a tile's values. They hold only the values that are `inside`.

        Return whatever all those runs share, and then the runs along a leading axis.
        """
        raise NotImplementedError

    def _joined(self, before: Stats, run: Stats) -> Stats:
        raise NotImplementedError

    def _log_gain(self, before: Stats, shared: Any, run: Stats, first: Array) -> Array:
        """Return the log density of a run after the values `before`, less the rise in `_length_term`."""
        raise NotImplementedError

    def _length_term(self, count: Array) -> Array | None:
        """Return the part of the log evidence that depends only on the number of values. It is tabulated."""
        return None


def running_sums(inside: Array, *terms: Any) -> list[Array]:
    """Add up each array of terms cumulatively, over the places that are `inside`. A product is the fastest way."""
    kept = materialised([jnp.where(inside, each, 0) for each in terms])
    return [product(each, np.triu(np.ones((len(inside),) * 2, each.dtype))) for each in kept]


class NormalRuns(RunScoring):
    """For normal values, whose summary is their `Moments` in standard units."""

    def standardised(self, value: Array) -> Array:
        raise NotImplementedError

    def _no_values(self, first: Array, dtype: np.dtype) -> Moments:
        return Moments(*jnp.zeros(3, dtype))

    def _runs(self, values: Array, at: Context, inside: Array) -> tuple[None, Moments]:
        # Sums are taken about the run's own first value, so that they do not cancel.
        values = self.standardised(values)
        anchor = materialised(values[jnp.argmax(inside)])
        count, sums, squares = running_sums(inside, jnp.ones_like(values), values - anchor, (values - anchor) ** 2)
        mean = sums / jnp.maximum(count, 1)
        return None, Moments(count, anchor + mean, jnp.maximum(squares - sums * mean, 0))

    def _joined(self, before: Moments, run: Moments) -> Moments:
        return before.joined(run)


class ByJoining(NamedTuple):
    """`RunScoring` for a family that defines `join`. The density of a run is then a ratio of its own evidences."""

    model: Any

    def _no_values(self, first: Array, dtype: np.dtype) -> Stats:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), self.model.empty(first))

    def _runs(self, values: Array, at: Context, inside: Array) -> tuple[None, Stats]:
        def add(stats: Stats, row: tuple[Array, Context, Array]) -> tuple[Stats, Stats]:
            return (select(row[2], self.model.add(stats, row[0], row[1]), stats),) * 2

        return None, lax.scan(add, self._no_values(jnp.array(False), values.dtype), (values, at, inside))[1]

    def _joined(self, before: Stats, run: Stats) -> Stats:
        return self.model.join(before, run)

    def _log_gain(self, before: Stats, shared: None, run: Stats, first: Array) -> Array:
        earlier, later = (jnp.maximum(self.model.log_evidence(s), LOG_ZERO) for s in (before, self._joined(before, run)))
        return later - materialised(earlier)

    def _length_term(self, count: Array) -> None:
        return None


def scoring_of(model: Model) -> RunScoring | ByJoining | None:
    """Return how this model scores runs, if it can. A subclass may have changed the evidence, so it inherits no way."""
    if "join" in vars(type(model)):
        return ByJoining(model)
    is_built_in = type(model).__module__.startswith("cppjax.models.")
    return model if is_built_in and isinstance(model, RunScoring) and not getattr(model, "errors", False) else None
