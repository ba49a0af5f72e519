"""GLR, CUSUM and Shiryaev, for a shift from a known mean under normal noise of known sigma."""

import math
from collections.abc import Callable
from typing import Any, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.engine.arrays import one_of, whole_number
from cppjax.engine.batch import DEFAULT_HAZARD, prepare
from cppjax.engine.driver import Kernel, run
from cppjax.engine.layout import Plan
from cppjax.engine.meshes import anywhere
from cppjax.engine.plans import MAX_EXACT_LENGTH
from cppjax.engine.sizes import padded_length
from cppjax.errors import InputError
from cppjax.hazards import HazardLike, log_chances
from cppjax.models.base import Model, is_traced, parameter
from cppjax.models.series import Series, within
from cppjax.numerics.kinds import Data, Tree, Values
from cppjax.numerics.loops import Span, at, put
from cppjax.tables.labels import taken_apart

SIDES = {"both": (1.0, -1.0), "up": (1.0,), "down": (-1.0,)}


class Baseline(Model):
    """Carries a detector's settings, so that they are checked and broadcast like any model's."""

    mean: Any = parameter()
    sigma: Any = parameter(positive=True)
    shift: Any = parameter(default=1.0, positive=True)
    min_shift: Any = parameter(default=0.0)


class Statistic(TypedDict):
    along: Array
    valid: Array


def _scan(
    series: Series, span: Span, state: Tree, update: Callable[[Tree, Array, Array, Array], tuple[Tree, Array]]
) -> Statistic:
    """update(state, t, deviation in sigmas, 1 if it was observed else 0) -> (state, statistic)."""
    deviations = (series.x - series.model.mean) / series.model.sigma
    seen = ~jnp.isnan(deviations)
    deviations, counts = jnp.where(seen, deviations, 0), seen.astype(deviations.dtype)

    def body(t: Array, carry: tuple[Tree, Array]) -> tuple[Tree, Array]:
        state, statistic = update(carry[0], t, at(deviations, t), at(counts, t))
        return state, put(carry[1], statistic, t)

    _, statistics = span.loop(body, (state, jnp.zeros_like(deviations)), 0, len(deviations))
    return {"along": within(series, statistics), "valid": ~jnp.isnan(statistics).any()}


def _log_ratios(series: Series, side: str, deviation: Array, seen: Array) -> Array:
    shifts = np.array(SIDES[side], deviation.dtype) * series.model.shift / series.model.sigma
    return shifts * deviation - seen * shifts**2 / 2


def _cusum(series: Series, span: Span, *, side: str) -> Statistic:
    def update(sums: Array, t: Array, deviation: Array, seen: Array) -> tuple[Array, Array]:
        sums = jnp.maximum(sums + _log_ratios(series, side, deviation, seen), 0)
        return sums, sums.max()

    return _scan(series, span, jnp.zeros(len(SIDES[side]), series.x.dtype), update)


def _shiryaev(series: Series, span: Span, *, side: str) -> Statistic:
    def update(log_odds: Array, t: Array, deviation: Array, seen: Array) -> tuple[Array, Array]:
        log_change, log_stay = log_chances(series.hazard, t, t)
        # A forced change would swamp the odds, which must stay small enough to tell the sides apart.
        prior = jnp.logaddexp(log_odds, log_change - math.log(len(SIDES[side]))) - jnp.maximum(log_stay, -1e4)
        log_odds = jnp.where(t > 0, prior + _log_ratios(series, side, deviation, seen), log_odds)
        return log_odds, jax.nn.sigmoid(jax.nn.logsumexp(log_odds))

    return _scan(series, span, jnp.full(len(SIDES[side]), -jnp.inf, series.x.dtype), update)


def _glr(series: Series, span: Span, *, side: str, window: int) -> Statistic:
    least = series.model.min_shift / series.model.sigma

    def update(state: Any, t: Array, deviation: Array, seen: Array) -> tuple[Any, Array]:
        fresh = jnp.arange(window, dtype=jnp.int32) == t % window
        sums, counts = jnp.where(fresh, 0, state[0]) + deviation, jnp.where(fresh, 0, state[1]) + seen
        toward = abs(sums) if side == "both" else SIDES[side][0] * sums
        shift = jnp.maximum(toward / jnp.maximum(counts, 1), least)
        return (sums, counts), (shift * toward - counts * shift**2 / 2).max()

    return _scan(series, span, (jnp.zeros(window, series.x.dtype),) * 2, update)


@anywhere
def _run(
    kernel: Kernel[Statistic],
    x: Data,
    baseline: Baseline,
    side: str,
    lengths: Data | None,
    hazard: HazardLike = DEFAULT_HAZARD,
    **options: Any,
) -> Values:
    batch = prepare(*taken_apart(x, baseline, hazard, lengths)[1])
    n = padded_length(batch.n)
    if "window" in options:
        options["window"] = min(n, whole_number("window", n if options["window"] is None else options["window"]))
        if options["window"] > 2 * MAX_EXACT_LENGTH:
            raise InputError(f"GLR over {batch.n:,} values takes quadratic time. Pass window=, such as 1000.")
    step = 2 * options.get("window", 2)
    cost = Plan("An alarm statistic", "Use fewer series a call.", step, step, 6 * n, batch.n, stages=1, slowness=3)
    return batch.unflatten(run(kernel, batch, cost, {"along": 1}, side=one_of("side", side, SIDES), **options)["along"])


def glr(
    x: Data,
    mean: Data = 0.0,
    sigma: Data = 1.0,
    *,
    min_shift: Data = 0.0,
    side: str = "both",
    window: int | None = None,
    lengths: Data | None = None,
) -> Values:
    """The generalised log likelihood ratio: maximised over the start, and over shifts of at least `min_shift`.

    The shift is estimated from the mean of the deviations. `window` limits how far back the start may lie.

    Returns:
        `(..., n)` The statistic after each value.

    Raises:
        InputError: If a value is infinite, or `sigma` is not positive.

    Examples:
        >>> cppjax.alarms.glr([0, 2, 2]).tolist()
        [0.0, 2.0, 4.0]
    """
    if not is_traced(min_shift) and np.any(np.asarray(min_shift) < 0):
        raise InputError(f'min_shift must be 0 or more, not {min_shift!s}. For decreases, pass side="down".')
    return _run(_glr, x, Baseline(mean, sigma, min_shift=min_shift), side, lengths, window=window)


def cusum(
    x: Data, mean: Data = 0.0, sigma: Data = 1.0, *, shift: Data = 1.0, side: str = "both", lengths: Data | None = None
) -> Values:
    """Page's cumulative log likelihood ratio for a shift of known size; for both sides, the larger.

    Returns:
        `(..., n)` The statistic after each value.

    Raises:
        InputError: If a value is infinite, or `sigma` or `shift` is not positive.

    Examples:
        >>> cppjax.alarms.cusum([0, 2, 2], shift=1).tolist()
        [0.0, 1.5, 3.0]
    """
    return _run(_cusum, x, Baseline(mean, sigma, shift), side, lengths)


def shiryaev(
    x: Data,
    mean: Data = 0.0,
    sigma: Data = 1.0,
    *,
    shift: Data = 1.0,
    hazard: HazardLike = DEFAULT_HAZARD,
    side: str = "both",
    lengths: Data | None = None,
) -> Values:
    """The probability that a shift of known size has happened. No rule is quicker when that size is right.

    Returns:
        `(..., n)` That probability, after each value.

    Raises:
        InputError: If a value is infinite, or `sigma` or `shift` is not positive.

    Examples:
        >>> cppjax.alarms.shiryaev([0, 0, 5], shift=5).round().tolist()
        [0.0, 0.0, 1.0]
    """
    return _run(_shiryaev, x, Baseline(mean, sigma, shift), side, lengths, hazard)
