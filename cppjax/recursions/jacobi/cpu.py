"""The recursion without exponentials in its loop, which on a CPU cost more than the branch that avoids them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.hazards import Chances
from cppjax.numerics.loops import at, grown
from cppjax.numerics.products import product, total
from cppjax.recursions.jacobi import cpu_one_sweep, equations
from cppjax.recursions.jacobi.equations import Beliefs, TimesC
from cppjax.recursions.jacobi.factors import Factors, mended
from cppjax.recursions.jacobi.schedule import Run, Schedule, Trail
from cppjax.recursions.jacobi.segment_weights import SegmentWeights

ONE_SWEEP = Schedule(gauss_seidel=False, converge=False, sweeps=1)


def _times_C_at(factors: Factors, log_m: SegmentWeights, low: int, length: Array, t: Array) -> TimesC:
    def times_C(q: Array) -> Array:
        inverse = at(factors.inverse, t - low)
        p = at(factors.open, t - low) * product(factors.ended, q * inverse)
        is_lost = (t < length) & (total(jnp.where(inverse > 0, 0, q)) > 4 * np.finfo(q.dtype).eps)
        return mended(is_lost, p, q, log_m, t)

    return times_C


def _stage(beliefs: Beliefs, log_m: SegmentWeights, low: int, run: Run) -> tuple[Beliefs, Trail]:
    factors = Factors.of(log_m, low, len(beliefs.p))
    if run.schedule == ONE_SWEEP and len(beliefs.p) > 1 and not isinstance(log_m.hazard, Chances):
        return cpu_one_sweep.stage(beliefs, factors, log_m, low, run)
    return equations.stage(beliefs, log_m, low, run, functools.partial(_times_C_at, factors, log_m, low, run.length))


def _from_stage(
    beliefs: Beliefs, log_m: SegmentWeights, stages: list[tuple[int, int]], run: Run
) -> tuple[Array, Array, Trail]:
    """Stages past the longest series are skipped. Each holds those after it, so that no H is copied out of a branch."""
    (low, high), *later = stages
    beliefs, trail = _stage(beliefs.widened(high), log_m, low, run)
    go_on = functools.partial(_from_stage, beliefs, log_m, later, run)

    def stop() -> tuple[Array, Array, Trail]:
        return grown(beliefs.p, run.n), grown(beliefs.q, run.n), run.blank_trail(run.n - high)

    p, q, rest = (
        stop() if not later else go_on() if run.span.is_static else lax.cond(run.span.limit > high, go_on, stop)
    )
    return p, q, jax.tree.map(lambda *parts: jnp.concatenate(parts), trail, rest)


def recursion(log_m: SegmentWeights, run: Run) -> tuple[Array, Array, Trail]:
    """As `equations.recursion`."""
    return _from_stage(equations.initial(log_m.open.dtype), log_m, run.span.bounds(run.n), run)
