"""Jacobi's tables for an accelerator: only their lower triangles, in square blocks, with C in log space.

An accelerator spends its time reading these tables, and has arithmetic to spare. So each entry of C is formed from
logarithms as it is read, which cannot underflow and needs no branch. The sums of C's rows do not depend on the beliefs,
so they are taken ahead of the loop over time.

A triangle is held in block packed storage: `(blocks, side, side)`, one row of blocks after another. One reduction then
serves all the blocks, and a longer series only appends to them. Nothing here is transposed, since XLA would carry that
back to the tables' layout, and then copy them at every step.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.numerics.linalg import materialised
from cppjax.numerics.loops import Span, extended, overwritten, rows_at
from cppjax.numerics.special import LOG_ZERO, is_possible
from cppjax.recursions.jacobi.segment_weights import TINY_BELIEF, SegmentWeights

ACROSS = 8  # blocks, for the whole series; fewer hold more of the empty triangle, and more give more partial sums


class Triangle(NamedTuple):
    """The packing of a lower triangular matrix that is `count` blocks of `side` entries across.

    Its methods take k vectors `(k, size)`, or k packed matrices `(k, blocks, side, side)`, at once.
    """

    count: int  # type: ignore[assignment]
    side: int

    def packed(self, matrix: Array) -> Array:
        corners = np.column_stack(np.tril_indices(self.count)) * self.side
        return jnp.stack([matrix[i : i + self.side, j : j + self.side] for i, j in corners])

    def by_row(self, vectors: Array) -> Array:
        """The vectors, arranged so that entry i meets row i of the matrix."""
        rows = np.tril_indices(self.count)[0].astype(np.int32)
        return vectors.reshape(len(vectors), self.count, self.side)[:, rows, :, None]

    def by_column(self, vectors: Array) -> Array:
        columns = np.tril_indices(self.count)[1].astype(np.int32)
        return vectors.reshape(len(vectors), self.count, self.side)[:, columns, None]

    def _unpacked(self, partial: Array, neutral: float) -> Array:
        """From `(k, blocks, side)` to `(k, rows of blocks, columns of blocks, side)`."""
        numbers = np.zeros((self.count, self.count), np.int32)
        numbers[np.tril_indices(self.count)] = np.arange(partial.shape[1])
        return jnp.where(np.tri(self.count, dtype=bool)[..., None], materialised(partial)[:, numbers], neutral)

    def row_sums(self, terms: Array) -> Array:
        return self._unpacked(terms.sum(3), 0).sum(2).reshape(len(terms), -1)

    def column_sums(self, terms: Array) -> Array:
        return self._unpacked(terms.sum(2), 0).sum(1).reshape(len(terms), -1)

    def column_maxima(self, terms: Array) -> Array:
        """None is below `LOG_ZERO`."""
        return self._unpacked(terms.max(2), LOG_ZERO).max(1, initial=LOG_ZERO).reshape(len(terms), -1)


class Blocks(NamedTuple):
    """The `staged.Tables` of the values from `low` on.

    At the value low + k, C[j, i] = inverse[k, j] exp(log_ended[i, j] + log_open[k, i] - peak[k, j]). As in
    `equations.times`, the table is the transpose of C, so a row of C is a column here.
    """

    triangle: Triangle
    low: int
    log_ended: Array
    by_value: Array  # (k, 3, size): log_open, peak, and the inverse of the row's sum, or 0 if nothing in it is possible

    @staticmethod
    def stages(span: Span, n: int) -> list[tuple[int, int]]:
        side = n // ACROSS
        return [(side * low, side * high) for low, high in span.in_blocks(side).bounds(ACROSS)]

    @classmethod
    def of(cls, log_m: SegmentWeights, low: int, high: int, length: Array) -> "Blocks":
        side = log_m.open.shape[1] // ACROSS
        triangle, log_open = Triangle(high // side, side), log_m.open[low + 1 : high + 1, :high]
        log_ended = materialised(triangle.packed(log_m.ended))

        def at_once(log_open: Array) -> Array:
            log_C = log_ended + triangle.by_row(log_open)
            peak = triangle.column_maxima(log_C)
            row_sums = triangle.column_sums(jnp.exp(log_C - triangle.by_column(peak)))
            return jnp.stack([log_open, peak, jnp.where(is_possible(peak), 1 / row_sums, 0)], 1)

        def in_turn(log_open: Array) -> Array:
            return lax.map(at_once, log_open[:, None])[:, 0]

        # A caller's jit may yet run this on a CPU, which would store every value's C instead of summing it as it goes.
        return cls(triangle, low, log_ended, lax.platform_dependent(log_open, cpu=in_turn, default=at_once))

    def times_C(self, q: Array, t: Array) -> Array:
        triangle = self.triangle
        log_open, peak, inverse = jnp.unstack(rows_at(self.by_value, t - self.low, len(q)), axis=1)
        unnormalised = jnp.exp(self.log_ended + triangle.by_row(log_open) - triangle.by_column(peak))
        return triangle.row_sums(unnormalised * triangle.by_column((q + TINY_BELIEF) * inverse))

    def times_H(self, p: Array, H: Array) -> Array:
        return self.triangle.column_sums(self.triangle.by_row(p) * H)

    def stored(self, H: Array, rows: Array, t: Array) -> Array:
        """The zeros beyond the diagonal run on into later rows, which are still empty."""
        count, side = self.triangle
        strip, row = jnp.divmod(t, side)
        corner = strip * (strip + 1) // 2, row, jnp.int32(0)
        return materialised(overwritten(H, jnp.stack([each.reshape(count, side) for each in rows], 1), corner))

    def widened(self, H: Array | None) -> Array:
        return jnp.zeros_like(self.log_ended) if H is None else extended(H, len(self.log_ended))
