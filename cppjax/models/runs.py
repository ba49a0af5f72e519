"""What a family needs in order to be filtered a tile at a time: the density of a whole run of values at once.

If a family's statistics add, those of a run can be worked out once and then joined to those of every earlier start.
`RunScoring` is the protocol that `recursions/tiles.py` calls. A user's family gets it by defining `join`. The built-in
families write the ratio of two evidences so that no large terms cancel, and so that it takes few logarithms.
"""

import dataclasses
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


class Before(NamedTuple):
    """The values from a start up to a run."""

    summary: Stats
    is_first: Array  # whether that start is the series' own
    terms: list[Array]  # their length terms


class RunScoring:
    """A run is some neighbouring values, and a summary is what the family keeps of all the values since a start."""

    _gains_from_tiles = True

    def _no_values(self, first: Array, dtype: np.dtype) -> Stats:
        """Return the summary of a segment that is still empty."""
        raise NotImplementedError

    def _runs(self, values: Array, at: Context, inside: Array, count: Array) -> tuple[Any, Stats]:
        """Sum up the runs that end at each of a tile's values. They hold `count` values, which are those `inside`.

        Return whatever all those runs share, and then the runs along a leading axis.
        """
        raise NotImplementedError

    def _joined(self, before: Stats, run: Stats) -> Stats:
        raise NotImplementedError

    def _length_terms(self, count: Array) -> list[Array]:
        """Return any parts of the log evidence that depend only on the number of values. They are tabulated."""
        return []

    def _log_gain(self, before: Before, shared: Any, run: Stats, terms: list[Array]) -> Array:
        """Return the log density of a run after the values `before`. `terms` are the length terms of both together."""
        raise NotImplementedError


def running_sums(inside: Array, *terms: Any) -> list[Array]:
    """Add up each array of terms cumulatively, over the places that are `inside`. A product is the fastest way."""
    kept = materialised([jnp.where(inside, each, 0) for each in terms])
    return [product(each, np.triu(np.ones((len(inside),) * 2, each.dtype))) for each in kept]


def first_of(inside: Array) -> Array:
    """Return the first place that is `inside`, or else the last. This is faster than `argmax`."""
    return jnp.where(inside, np.arange(len(inside), dtype=np.int32), len(inside) - 1).min()


class NormalRuns(RunScoring):
    """For normal values, whose summary is their `Moments` in standard units."""

    @property
    def _gains_from_tiles(self: Any) -> bool:  # type: ignore[override]
        return not self.errors

    def standardised(self, value: Array) -> Array:
        raise NotImplementedError

    def _no_values(self, first: Array, dtype: np.dtype) -> Moments:
        return Moments(*jnp.zeros(3, dtype))

    def _runs(self, values: Array, at: Context, inside: Array, count: Array) -> tuple[None, Moments]:
        # Sums are taken about the run's own first value, so that they do not cancel.
        values = self.standardised(values)
        anchor = materialised(values[first_of(inside)])
        sums, squares = running_sums(inside, values - anchor, (values - anchor) ** 2)
        mean = sums / jnp.maximum(count, 1)
        return None, Moments(count, anchor + mean, jnp.maximum(squares - sums * mean, 0))

    def _joined(self, before: Moments, run: Moments) -> Moments:
        return before.joined(run)


@dataclasses.dataclass(frozen=True)
class ByJoining(RunScoring):
    """For a family that defines `join`. The density of a run is then a ratio of the family's own evidences."""

    model: Any

    def _no_values(self, first: Array, dtype: np.dtype) -> Stats:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), self.model.empty(first))

    def _runs(self, values: Array, at: Context, inside: Array, count: Array) -> tuple[None, Stats]:
        def add(stats: Stats, row: tuple[Array, Context, Array]) -> tuple[Stats, Stats]:
            return (select(row[2], self.model.add(stats, row[0], row[1]), stats),) * 2

        return None, lax.scan(add, self._no_values(jnp.array(False), values.dtype), (values, at, inside))[1]

    def _joined(self, before: Stats, run: Stats) -> Stats:
        return self.model.join(before, run)

    def _log_gain(self, before: Before, shared: None, run: Stats, terms: list[Array]) -> Array:
        earlier, later = map(self.model.log_evidence, (before.summary, self._joined(before.summary, run)))
        return jnp.maximum(later, LOG_ZERO) - materialised(jnp.maximum(earlier, LOG_ZERO))


def scoring_of(model: Model) -> RunScoring | None:
    """Return how this model scores runs, if it can. A subclass may have changed the evidence, so it inherits no way."""
    if "join" in vars(type(model)):
        return ByJoining(model)
    is_built_in = type(model).__module__.startswith("cppjax.models.")
    return model if is_built_in and isinstance(model, RunScoring) and model._gains_from_tiles else None
