"""Jacobi's tables for a CPU: dense matrices of probabilities, so that the loop over time takes no exponential.

C is a product of three factors, and applying it is one matrix product. The factors can underflow, just where
Jacobi and the exact posterior disagree. Such a value is done again in log space, behind a branch, which is cheap here.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.numerics.linalg import materialised, product, total
from cppjax.numerics.loops import Span, grown, rows_at
from cppjax.numerics.special import exp
from cppjax.recursions.jacobi.equations import times_C_at
from cppjax.recursions.jacobi.segment_weights import SegmentWeights


class Dense(NamedTuple):
    """The `staged.Tables` of the values from `low` on.

    At the value low + k, C[j, i] = inverse[k, j] ended[j, i] open[k, i].
    """

    log_m: SegmentWeights
    low: int
    length: Array
    ended: Array
    open: Array
    inverse: Array  # of the row's sum; or 0 if that underflows

    @staticmethod
    def stages(span: Span, n: int) -> list[tuple[int, int]]:
        """Each sets up its own matrices, which a short series does not repay as often."""
        return span._replace(stages=min(span.stages, n // 16, 4 if n <= 256 else 8)).bounds(n)

    @classmethod
    def of(cls, log_m: SegmentWeights, low: int, high: int, length: Array) -> "Dense":
        ended, still_open = exp(log_m.ended[:high, :high]), exp(log_m.open[low + 1 : high + 1, :high])
        row_sums, info = product(still_open, ended), np.finfo(ended.dtype)
        is_accurate = row_sums > info.tiny / info.eps * log_m.open.shape[1]
        return cls(log_m, low, length, materialised(ended.T), still_open, jnp.where(is_accurate, 1 / row_sums, 0))

    def times_C(self, q: Array, t: Array) -> Array:
        count, size = q.shape
        inverse, still_open = (rows_at(table, t - self.low, count) for table in (self.inverse, self.open))
        p = still_open * product(q * inverse, self.ended)
        lost = total(jnp.where(inverse > 0, 0, q)).max()

        def in_log_space(_: tuple[Array, Array]) -> tuple[Array, Array]:
            return jnp.array(False), jnp.stack([times_C_at(self.log_m, size, t + k)(q[k]) for k in range(count)])

        # Unlike a cond, a loop of no turns or one stays lazy under vmap.
        is_due = (t < self.length) & (lost > 4 * np.finfo(q.dtype).eps)
        return lax.while_loop(lambda state: state[0], in_log_space, (is_due, p))[1]

    def times_H(self, p: Array, H: Array) -> Array:
        return product(p, H)

    def stored(self, H: Array, rows: Array, t: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(H, rows, t, 0, allow_negative_indices=False)

    def widened(self, H: Array | None) -> Array:
        return jnp.zeros_like(self.ended) if H is None else grown(H, *self.ended.shape)
