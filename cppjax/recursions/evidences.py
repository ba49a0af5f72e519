"""Jacobi's matrix C, as a product of two tables.

With E[t] the exact P_t(.+), C[j, i] is proportional to E[i][j] E[t][i]. E serves purely as a scaling of the
evidences: it cancels when each row of C is normalised, and the beliefs never start from it. Under a law of
lengths the first factor is E[i] given that a segment ends at i.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.numerics.loops import at
from cppjax.numerics.products import product
from cppjax.numerics.special import exp
from cppjax.numerics.sums import is_possible
from cppjax.recursions.sweep import spread_in_log_space


class Evidences(NamedTuple):
    """log E[k] in row k, for a segment that ends at k and for one that is still open. Row 0 holds no change."""

    ended: Array
    open: Array
    hazard: Any
    origins: Array | None = None  # the latest index that must be a change, at each time

    def restarting(self) -> "Evidences":
        """No belief can cross a change that is certain, so such a change takes the role of index 0."""
        index = jnp.arange(self.open.shape[1], dtype=jnp.int32)
        is_certain = ~(is_possible(self.open[1:]) & (index < index[:, None])).any(1)
        ended = self.ended.at[index, index].set(jnp.where(is_certain, 0, self.ended[index, index]))
        return self._replace(ended=ended, origins=lax.cummax(jnp.where(is_certain, index, 0)))

    def factors(self, low: int, high: int) -> tuple[Array, Array, Array]:
        """(before, after, inverse): at time low + k, C[j, i] = inverse[k, j] before[i, j] after[k, i]."""
        before, after = exp(self.ended[:high, :high]), exp(self.open[low + 1 : high + 1, :high])
        row_sums, info = product(after, before), np.finfo(before.dtype)
        # A row sum underflows just where Jacobi and exact disagree. Such rows get no weight here.
        return before, after, jnp.where(row_sums > info.tiny / info.eps * self.open.shape[1], 1 / row_sums, 0)

    def spread(self, q: Array, t: Array) -> Array:
        """q C at time t, in log space, where nothing underflows."""
        return spread_in_log_space(q, self.ended[: len(q), : len(q)] + at(self.open, t + 1)[: len(q), None])
