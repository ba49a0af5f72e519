"""C as a product of tables, which takes no exponential at each value; and what to do where that underflows."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.numerics.products import product
from cppjax.numerics.special import exp
from cppjax.recursions.jacobi.equations import times_C_at
from cppjax.recursions.jacobi.segment_weights import SegmentWeights


class Factors(NamedTuple):
    """At the time low + k, C[j, i] = inverse[k, j] ended[i, j] open[k, i]."""

    ended: Array
    open: Array
    inverse: Array  # of the row's sum; or 0 if that underflows, which it does just where Jacobi and exact disagree

    @classmethod
    def of(cls, log_m: SegmentWeights, low: int, high: int) -> "Factors":
        ended, still_open = exp(log_m.ended[:high, :high]), exp(log_m.open[low + 1 : high + 1, :high])
        row_sums, info = product(still_open, ended), np.finfo(ended.dtype)
        is_accurate = row_sums > info.tiny / info.eps * log_m.open.shape[1]
        return cls(ended, still_open, jnp.where(is_accurate, 1 / row_sums, 0))


def mended(is_lost: Array, p: Array, q: Array, log_m: SegmentWeights, t: Array) -> Array:
    """p; or q C from log space, if it was lost. Unlike a cond, a loop of no turns or one stays lazy under vmap."""
    unfinished, done = (is_lost, p), jnp.zeros_like(is_lost)
    return lax.while_loop(lambda state: state[0], lambda _: (done, times_C_at(log_m, len(q), t)(q)), unfinished)[1]
