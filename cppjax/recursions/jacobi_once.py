"""One Jacobi sweep a value, in the fewest operations. On a CPU each has a fixed cost, which outweighs its arithmetic.

A step is two products and four updates. The last column of `stored` is still unused, so it holds ones, and the product
that gives q gives the sum of p with it. Residuals are worked out afterwards, for all steps at once.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.numerics.loops import at, put
from cppjax.numerics.pacing import paced
from cppjax.numerics.products import product, total
from cppjax.recursions.evidences import Evidences
from cppjax.recursions.sweep import Beliefs, grown


class _Loop(NamedTuple):
    t: Array
    p: Array  # after value t - 1, not yet divided by its sum; not finite if it must be redone in log space
    weighted: Array  # q after value t - 1, over the row sums of the next C
    stored: Array
    trail: Array  # q before each of the stage's values, and after the last


def stage(beliefs: Beliefs, log: Evidences, length: Array, low: int, history: bool) -> tuple[Beliefs, Any]:
    """Take the values from `low` up to the beliefs' width."""
    high, n, dtype = len(beliefs.stored), log.open.shape[1], beliefs.both.dtype
    before, after, inverse_sums = log.factors(low, high)
    is_spare, stop = jnp.arange(high, dtype=jnp.int32) == high - 1, jnp.clip(length, low, high).astype(jnp.int32)

    def weighted(q: Array, t: Array) -> Array:
        inverse, matters = at(inverse_sums, t - low), (q > 4 * np.finfo(dtype).eps / high) & ~is_spare
        return jnp.where(matters & (inverse == 0), jnp.inf, q * inverse)

    def step(t: Array, loop: _Loop) -> _Loop:
        q = product(loop.p, loop.stored)
        stored, q = put(loop.stored, jnp.where(is_spare, 1, loop.p / q[-1]), t), q / q[-1]
        p = at(after, t - low) * product(before, loop.weighted)
        return _Loop(t + 1, p, weighted(q, t + 1), stored, put(loop.trail, q, t + 1 - low))

    paced_step = paced(step, high, low)

    def run_and_mend(loop: _Loop) -> _Loop:
        loop = lax.while_loop(
            lambda loop: (loop.t < stop) & jnp.isfinite(loop.p[0]), lambda loop: paced_step(loop.t, loop), loop
        )

        def redone(_: Any) -> tuple[Any, Array]:
            return np.False_, log.spread(jnp.where(is_spare, 0, at(loop.trail, loop.t - 1 - low)), loop.t - 1)

        return loop._replace(p=lax.while_loop(lambda state: state[0], redone, (~jnp.isfinite(loop.p[0]), loop.p))[1])

    (p, q), first = beliefs.both, jnp.int32(low)
    start = _Loop(first, p, weighted(q, first), beliefs.stored.at[:, -1].set(1), grown(q[None], high - low + 1, high))
    # A series whose arithmetic has failed cannot be mended, and must not loop for ever.
    end = lax.while_loop(lambda loop: (loop.t < stop) & jnp.isfinite(loop.p[0]), run_and_mend, start)

    stored, trail, p = end.stored.at[:, -1].set(0), end.trail.at[:, -1].set(0), end.p / total(end.p)
    rows = put(jnp.concatenate([stored[low:], p[None]]), p, end.t - low)
    moved = jnp.maximum(*(total(abs(own[1:] - own[:-1])) for own in (rows, trail)))
    records = jnp.stack([1 - rows[1:, 0], jnp.ones_like(moved), moved / 2], 1)
    both = jnp.stack([p, at(trail, end.t - low)])
    return Beliefs(both, stored), (records, grown(rows[1:], high - low, n) if history else None)
