"""The recursion of the paper's Section 3.3, as it is written there. Gradients are taken through this form.

p[i] is P(i+), that the last change is at i, and q[j] is P(j++), that the one before it is at j. Slot 0 is "there is
none". H[k] is the p that was stored after k values.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cppjax.numerics.linalg import product, total
from cppjax.numerics.loops import at, grown, put
from cppjax.numerics.special import LOG_ZERO, is_possible
from cppjax.recursions.jacobi.schedule import Records, SeriesSettings
from cppjax.recursions.jacobi.segment_weights import TINY_BELIEF, SegmentWeights

TimesC = Callable[[Array], Array]  # from q to q C


class Beliefs(NamedTuple):
    p: Array
    q: Array
    H: Array  # its row 0 sends p[0] to q[0]

    def widened(self, size: int) -> "Beliefs":
        return Beliefs(grown(self.p, size), grown(self.q, size), grown(self.H, size, size))


def times(log_C: Array) -> TimesC:
    """(q C)[i] = sum_j q[j] C[j, i], once each row j of C sums to 1. A row with nothing possible passes nothing on.

    C is held transposed, at [i, j], since that is the order in which its entries become known.
    """
    peak = lax.stop_gradient(log_C.max(0))
    C = jnp.exp(log_C - jnp.maximum(peak, LOG_ZERO))
    return lambda q: product(C, jnp.where(is_possible(peak), q + TINY_BELIEF, 0) / jnp.maximum(C.sum(0), 0.5))


def times_C_at(log_m: SegmentWeights, size: int, t: Array) -> TimesC:
    """C[j, i] ~ m(j, i) m(i, t) for 0 < j < i. In row 0, C[0, i] ~ r m(0, i) m(i, t) and C[0, 0] ~ m(0, t)."""
    log_m_j_i, log_m_i_t = log_m.ended[:size, :size], at(log_m.open, t + 1)[:size, None]
    return times(log_m_j_i + log_m_i_t)


def normalised(belief: Array) -> Array:
    """Without this, rounding error compounds through H. Past a series' end the sum may be 0."""
    return belief / jnp.where((whole := total(belief)) > 0, whole, 1)[..., None]


def sweep(p: Array, q: Array, times_C: TimesC, H: Array, gauss_seidel: bool) -> tuple[Array, Array]:
    """p'[i] = sum_j q[j] C[j, i], and q'[j] = sum_k p[k] H[k][j]."""
    new_p = times_C(q)
    new_q = product(new_p if gauss_seidel else p, H)
    return normalised(new_p), normalised(new_q)


def stage(beliefs: Beliefs, log_m: SegmentWeights, low: int, run: SeriesSettings) -> tuple[Beliefs, Records]:
    """The loop over time, from the value `low` up to the beliefs' width."""

    def take_value(t: Array, carry: tuple[Beliefs, Records]) -> tuple[Beliefs, Records]:
        (p, q, H), records = carry
        H = put(H, log_m.as_stored(p, t), t)
        times_C, gauss_seidel = times_C_at(log_m, len(p), t), run.schedule.gauss_seidel
        p, q, effort = run.repeated(
            lambda p, q, _: sweep(p, log_m.from_origin(q, t), times_C, H, gauss_seidel), p, q, t
        )
        return Beliefs(p, q, H), records.noted(t - low, 1 - p[0], effort, p)

    carry = beliefs, run.blank_records(len(beliefs.p) - low)
    return run.span.loop(jax.checkpoint(take_value), carry, low, len(beliefs.p))


def initial(dtype: jnp.dtype) -> Beliefs:
    """p = q = H[1] = [1]."""
    return Beliefs(jnp.ones(1, dtype), jnp.ones(1, dtype), jnp.ones((1, 1), dtype))


def final(beliefs: Beliefs, run: SeriesSettings) -> tuple[Array, Array]:
    """The p and q to report. A sweep leaves q a value behind, so if p is held to the solution, q is formed from it."""
    p, q, H = beliefs
    return grown(p, run.n), grown(q if run.solution is None else normalised(product(p, H)), run.n)


def recursion(log_m: SegmentWeights, run: SeriesSettings) -> tuple[Array, Array, Records]:
    """The last p and q. The arrays grow in a few stages, since at first most of their entries would be zero."""
    beliefs, staged_records = initial(log_m.open.dtype), []
    for low, high in run.span.bounds(run.n):
        beliefs, records = stage(beliefs.widened(high), log_m, low, run)
        staged_records.append(records)
    return *final(beliefs, run), run.joined_records(staged_records)
