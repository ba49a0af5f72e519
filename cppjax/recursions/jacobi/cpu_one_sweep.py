"""One Jacobi sweep a value, in the fewest operations. On a CPU each has a fixed cost, which outweighs its arithmetic.

A step is two products and four updates. The last column of H is still unused, so it holds ones, and the product
that gives q gives the sum of p with it. Residuals are worked out afterwards, for all steps at once.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.numerics.loops import at, grown, put
from cppjax.numerics.pacing import paced
from cppjax.numerics.products import product, total
from cppjax.recursions.jacobi.equations import Beliefs
from cppjax.recursions.jacobi.factors import Factors, mended
from cppjax.recursions.jacobi.schedule import Run, Trail
from cppjax.recursions.jacobi.segment_weights import SegmentWeights


class _Loop(NamedTuple):
    t: Array
    p: Array  # after value t - 1, not yet divided by its sum; not finite if it must be redone in log space
    weighted: Array  # q after value t - 1, over the row sums of the next C
    H: Array
    each_q: Array  # q before each of the stage's values, and after the last


def stage(beliefs: Beliefs, factors: Factors, log_m: SegmentWeights, low: int, run: Run) -> tuple[Beliefs, Trail]:
    """As `equations.stage`."""
    high, negligible = len(beliefs.p), 4 * np.finfo(beliefs.p.dtype).eps / len(beliefs.p)
    is_spare, stop = jnp.arange(high, dtype=jnp.int32) == high - 1, jnp.clip(run.length, low, high).astype(jnp.int32)

    def weighted(q: Array, t: Array) -> Array:
        inverse = at(factors.inverse, t - low)
        return jnp.where((q > negligible) & ~is_spare & (inverse == 0), jnp.inf, q * inverse)

    def step(t: Array, loop: _Loop) -> _Loop:
        q = product(loop.p, loop.H)
        H, q = put(loop.H, jnp.where(is_spare, 1, loop.p / q[-1]), t), q / q[-1]
        p = at(factors.open, t - low) * product(factors.ended, loop.weighted)
        return _Loop(t + 1, p, weighted(q, t + 1), H, put(loop.each_q, q, t + 1 - low))

    def can_go_on(loop: _Loop) -> Array:
        return (loop.t < stop) & jnp.isfinite(loop.p[0])

    def run_and_mend(loop: _Loop) -> _Loop:
        loop = lax.while_loop(can_go_on, lambda loop: paced_step(loop.t, loop), loop)
        q = jnp.where(is_spare, 0, at(loop.each_q, loop.t - 1 - low))
        return loop._replace(p=mended(~jnp.isfinite(loop.p[0]), loop.p, q, log_m, loop.t - 1))

    (p, q, H), first, paced_step = beliefs, jnp.int32(low), paced(step, high, low)
    start = _Loop(first, p, weighted(q, first), H.at[:, -1].set(1), grown(q[None], high - low + 1, high))
    # A series whose arithmetic has failed cannot be mended, and must not loop for ever.
    end = lax.while_loop(can_go_on, run_and_mend, start)

    H, each_q, p = end.H.at[:, -1].set(0), end.each_q.at[:, -1].set(0), end.p / total(end.p)
    each_p = put(jnp.concatenate([H[low:], p[None]]), p, end.t - low)
    moved = jnp.maximum(*(total(abs(rows[1:] - rows[:-1])) for rows in (each_p, each_q)))
    figures = jnp.stack([1 - each_p[1:, 0], jnp.ones_like(moved), moved / 2], 1)
    history = grown(each_p[1:], high - low, run.n) if run.keeps_history else None
    return Beliefs(p, at(each_q, end.t - low), H), Trail(figures, history)
