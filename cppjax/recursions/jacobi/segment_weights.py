"""The factors of C, taken from an exact pass.

That pass gives P_t(i+) = Z(i) r m(i, t) / Z(t). So P_i(j+) P_t(i+) is m(j, i) m(i, t) times r^2 Z(j) / Z(t), which is
the same along a row of C, and cancels when the row is normalised. The beliefs never start from the exact answer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cppjax.hazards import HazardTables, depends_on_age, log_chances
from cppjax.numerics.linalg import in_row_order, total
from cppjax.numerics.loops import at
from cppjax.numerics.special import is_possible
from cppjax.recursions.exact import log_endings

TINY_BELIEF = 1e-30  # a belief too small to matter, unless every other has become impossible


class SegmentWeights(NamedTuple):
    """At [b, a], log m(a, b) and the prior of a segment that has ended at b, or is still open there."""

    ended: Array
    open: Array
    hazard: Array | HazardTables
    origins: Array | None = None  # the latest certain change, at each time

    @classmethod
    def of(cls, log_history: Array, hazard: Array | HazardTables, on_cpu: bool) -> "SegmentWeights":
        """From log P(i+) after each value."""
        n = len(log_history)

        def with_row_zero(rows: Array) -> Array:
            """It holds no change. On a CPU an update is faster than a concatenation."""
            table = lax.dynamic_update_slice_in_dim(jnp.broadcast_to(log_history[0], (n + 1, n)), rows, 1, 0)
            return table if on_cpu else in_row_order(table)

        log_open = with_row_zero(log_history)
        ended = with_row_zero(log_endings(hazard, log_history)) if depends_on_age(hazard) else log_open
        if not isinstance(hazard, HazardTables):
            return cls(ended, log_open, hazard)
        index = jnp.arange(n, dtype=jnp.int32)
        is_origin = jax.vmap(is_certain)(log_history, index)
        ended = ended.at[index, index].set(jnp.where(is_origin, 0, ended[index, index]))
        return cls(ended, log_open, hazard, lax.cummax(jnp.where(is_origin, index, 0)))

    def as_stored(self, p: Array, t: Array) -> Array:
        """H[t], which is p itself unless the hazard depends on a segment's age."""
        if not depends_on_age(self.hazard):
            return p
        log_change = log_chances(self.hazard, t, t - jnp.arange(len(p), dtype=jnp.int32))[0]
        return jnp.where(t > 0, given_an_end(p, log_change, at(self.ended, t)[: len(p)]), p)

    def from_origin(self, q: Array, t: Array) -> Array:
        """q as C takes it at value t."""
        return q if self.origins is None else gathered_at(q, at(self.origins, t))


def given_an_end(p: Array, log_change: Array, log_ended: Array) -> Array:
    """p, given that a segment ends here. Under a law of lengths that depends on where it began."""
    weights = (p * jnp.exp(log_change) + TINY_BELIEF) * (is_possible(log_ended) & is_possible(log_change))
    return weights / jnp.maximum(weights.sum(), TINY_BELIEF)


def is_certain(log_open: Array, newest: Array) -> Array:
    """Whether there must be a change at the newest start, since no segment that began earlier can go on.

    No pair of changes straddles a certain one, so it takes the role of index 0, and is called the origin.
    """
    return ~(is_possible(log_open) & (jnp.arange(len(log_open), dtype=jnp.int32) < newest)).any()


def gathered_at(q: Array, origin: Array) -> Array:
    """q, with all that lies before the origin moved onto it."""
    since = jnp.arange(len(q), dtype=jnp.int32) - origin
    return jnp.where(since > 0, q, (since == 0) * total(jnp.where(since > 0, 0, q)))
