"""Decision statistics that rise after a change, and thresholds for them.

`cpp` is the paper's posterior probability of a change. GLR, CUSUM and Shiryaev's rule are the classical statistics for
a shift from a known mean, under normal noise of known sigma. Each has the shape of the data, and its `side` is "both",
"up" or "down". `calibrate` finds a threshold for any of them by simulation.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.errors import InputError
from cppjax.hazards import HazardLike, log_chances
from cppjax.integration import evidence as integration
from cppjax.integration.unknowns import averaged
from cppjax.integration.unknowns.integral import integrate
from cppjax.io.labels import taken_apart
from cppjax.models.base import Model, Stats, is_traced, parameter
from cppjax.models.lazy import laws
from cppjax.models.series import Output, Series, is_sound, within
from cppjax.numerics.loops import Span, at, put
from cppjax.numerics.scope import scope
from cppjax.numerics.types import Data, Key, Tree, Values
from cppjax.recursions.filter import State, over_slots
from cppjax.recursions.forward import replay
from cppjax.runtime import jobs, plans, resources, unknowns
from cppjax.runtime.arguments import as_array, one_of, positive, probability, whole_number
from cppjax.runtime.driver import Along, Kernel, fields_in, run
from cppjax.runtime.layout import Plan, padded_length
from cppjax.runtime.meshes import anywhere
from cppjax.runtime.plans import MAX_EXACT_LENGTH
from cppjax.runtime.preparation import DEFAULT_HAZARD, ModelLike, family_of, prepare

__all__ = ["calibrate", "cpp", "cusum", "first_alarm", "glr", "shiryaev"]
SIDES = {"both": (1.0, -1.0), "up": (1.0,), "down": (-1.0,)}


class Baseline(Model):
    """Carries a detector's settings, so that they are checked and broadcast like any model's."""

    mean: Any = parameter()
    sigma: Any = parameter(positive=True)
    shift: Any = parameter(default=1.0, positive=True)
    min_shift: Any = parameter(default=0.0)


def _scan(
    series: Series, span: Span, state: Tree, update: Callable[[Tree, Array, Array, Array], tuple[Tree, Array]]
) -> Output[Array]:
    """update(state, t, deviation in sigmas, 1 if it was observed else 0) -> (state, statistic)."""
    deviations = (series.x - series.model.mean) / series.model.sigma
    seen = ~jnp.isnan(deviations)
    deviations, counts = jnp.where(seen, deviations, 0), seen.astype(deviations.dtype)

    def body(t: Array, carry: tuple[Tree, Array]) -> tuple[Tree, Array]:
        state, statistic = update(carry[0], t, at(deviations, t), at(counts, t))
        return state, put(carry[1], statistic, t)

    _, statistics = span.loop(body, (state, jnp.zeros_like(deviations)), 0, len(deviations))
    return {"value": within(series, statistics), "valid": ~jnp.isnan(statistics).any()}


def _log_ratios(series: Series, side: str, deviation: Array, seen: Array) -> Array:
    shifts = np.array(SIDES[side], deviation.dtype) * series.model.shift / series.model.sigma
    return shifts * deviation - seen * shifts**2 / 2


def _cusum(series: Series, span: Span, *, side: str) -> Output[Array]:
    def update(sums: Array, t: Array, deviation: Array, seen: Array) -> tuple[Array, Array]:
        sums = jnp.maximum(sums + _log_ratios(series, side, deviation, seen), 0)
        return sums, sums.max()

    return _scan(series, span, jnp.zeros(len(SIDES[side]), series.x.dtype), update)


def _shiryaev(series: Series, span: Span, *, side: str) -> Output[Array]:
    def update(log_odds: Array, t: Array, deviation: Array, seen: Array) -> tuple[Array, Array]:
        log_change, log_stay = log_chances(series.hazard, t, t)
        # A forced change would swamp the odds, which must stay small enough to tell the sides apart.
        prior = jnp.logaddexp(log_odds, log_change - math.log(len(SIDES[side]))) - jnp.maximum(log_stay, -1e4)
        log_odds = jnp.where(t > 0, prior + _log_ratios(series, side, deviation, seen), log_odds)
        return log_odds, jax.nn.sigmoid(jax.nn.logsumexp(log_odds))

    return _scan(series, span, jnp.full(len(SIDES[side]), -jnp.inf, series.x.dtype), update)


def _glr(series: Series, span: Span, *, side: str, window: int) -> Output[Array]:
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
    kernel: Kernel[Output[Array]],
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
    return batch.unflatten(run(kernel, batch, cost, {"value": 1}, side=one_of("side", side, SIDES), **options)["value"])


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


def _one_sided(series: Series, span: Span, history: Array | None, *, side: str) -> Output[Array]:
    def moved(state: State, t: Array) -> Array:
        def below(stats: Stats, _: object) -> Array:
            return laws.cdf(series.model.posterior(stats)["mean"], series.model.first_mean)

        lower = over_slots(below, state, jnp.zeros(0))
        return (jnp.exp(state.log_weight) * (lower if side == "down" else 1 - lower))[1:].sum()

    done = replay(series, span, history, None, observe=moved)
    return {"value": within(series, done.observed), "valid": is_sound(done.scores.sum())}


@anywhere
def cpp(
    x: Data,
    model: ModelLike = None,
    hazard: HazardLike = DEFAULT_HAZARD,
    *,
    side: str = "both",
    method: str = "exact",
    sweeps: int | None = None,
    evidence: str = "marginal",
    key: Key | None = None,
    lengths: Data | None = None,
) -> Values:
    """The probability that a change has happened; for one side, that the mean now lies that side of `first_mean`.

    The paper's own algorithm is `method="jacobi", evidence="draw"`, with `NormalMean(first_mean=...)`.
    The other arguments are those of `cppjax.jacobi`.

    Returns:
        `(..., n)` That probability, after each value.

    Raises:
        InputError: If an option is out of range, or a value is infinite or does not suit the model.

    Examples:
        >>> x = cppjax.datasets.steps([0, 9], 10)
        >>> cppjax.alarms.cpp(x, cppjax.models.NormalMean(scale=9))[[9, 10]].round().tolist()
        [0.0, 1.0]
    """
    batch = prepare(*taken_apart(x, model, hazard, lengths)[1], others=key, takes_unknowns=True)
    if averaged.has_priors(batch):
        unknowns.require_none(family_of(model), hazard)
    plain, batch = batch, integration.integrated(batch.having(unknowns=None)).evidence
    sided = one_of("side", side, SIDES) != "both"
    if sided and getattr(batch.series.model, "first_mean", None) is None:
        raise InputError(f'side="{side}" needs a known level to compare with. Use NormalMean(first_mean=...).')
    if one_of("method", method, ("exact", "jacobi")) == "jacobi":
        options = jobs.JacobiOptions(
            sweeps, evidence=None if evidence == "marginal" else evidence, key=key, history=sided
        )
        outputs = averaged.run_jacobi(plain if plain.series.unknowns else batch, options)
    elif sweeps is not None or evidence != "marginal":
        raise InputError('sweeps= and evidence= go with method="jacobi".')
    else:
        plans.slots_needed(batch, None)
        if plain.series.unknowns:
            outputs = (
                fields_in(integrate(plain, None, every_time=True).along, "changed")
                if plain.on_host
                else averaged.run_in_trace(plain, False, False)
            )
        else:
            outputs = {} if sided else jobs.run_exact(batch)
    if not sided:
        return batch.unflatten(outputs["changed"])
    cost = plans.forward("cpp", batch, None, held=2 * bool(outputs) * padded_length(batch.n) ** 2)
    return batch.unflatten(
        run(_one_sided, batch, cost, {"value": 1}, Along(outputs.get("history"), 2), side=side)["value"]
    )


@scope(False)
def first_alarm(statistic: Data, threshold: Data) -> Values:
    """`(...)` The first index at which each series' statistic exceeds the threshold, or -1 if it never does.

    Returns:
        `(...)` Indices, as whole numbers.

    Examples:
        >>> cppjax.alarms.first_alarm([[0, 1, 5], [0, 1, 1]], 2).tolist()
        [2, -1]
    """
    above = as_array(statistic, "statistic") > as_array(threshold, "threshold")[..., None]
    return (above.argmax(-1) + 1) * above.any(-1) - 1


def calibrate(
    statistic: Callable[[np.ndarray], Data],
    *,
    false_alarm: float | None = None,
    horizon: int | None = None,
    hazard: float | None = None,
    run_length: float | None = None,
    simulate: Callable[[np.random.Generator, tuple[int, int]], np.ndarray] | None = None,
    trials: int = 4000,
    seed: int = 0,
) -> float:
    """The threshold that meets a false-alarm target on simulated series without a change.

    Give `false_alarm` with `horizon` or `hazard`, or give `run_length` alone.

    Args:
        statistic: Maps a batch of series to their statistic, such as `lambda x: glr(x, min_shift=0.5)`.
        false_alarm: The probability of an alarm before the change.
        horizon: The change comes after this many values.
        hazard: The change comes at each index with this probability, as in the paper.
        run_length: The mean number of values up to a false alarm.
        simulate: Draws series of a given shape without a change; standard normal by default.
        trials: How many series to simulate.
        seed: Seeds NumPy's generator.

    Returns:
        The threshold, to pass to `first_alarm`.

    Raises:
        InputError: If the targets are not given in one of those ways, or the statistic has the wrong shape.

    Examples:
        >>> threshold = cppjax.alarms.calibrate(lambda x: x, false_alarm=0.025, horizon=1)
        >>> round(threshold)  # near the normal quantile, 1.96
        2
    """
    given = tuple(value is not None for value in (false_alarm, horizon, hazard, run_length))
    if given not in {(True, True, False, False), (True, False, True, False), (False, False, False, True)}:
        raise InputError("Give false_alarm= with either horizon= or hazard=, or give run_length= alone.")
    rng, trials = np.random.default_rng(seed), whole_number("trials", trials, 100)
    if false_alarm is None:
        # Run lengths are close to geometric, so about one in 3,000 is cut short.
        lengths = np.full(trials, math.ceil(8 * positive("run_length", run_length)))
    elif trials * min(probability("false_alarm", false_alarm), 1 - false_alarm) < 10:
        raise InputError(
            f"{trials:,} trials would see too few false alarms. Pass trials={math.ceil(100 / false_alarm)}."
        )
    elif hazard is None:
        lengths = np.full(trials, whole_number("horizon", horizon))
    else:
        lengths = rng.geometric(probability("hazard", hazard), trials)
    shape = (trials, int(lengths.max()))
    resources.refuse_above(32.0 * math.prod(shape), resources.host_budget(), "This calibration", "Use fewer trials.")
    peaks = np.maximum.accumulate(
        np.asarray(statistic(simulate(rng, shape) if simulate else rng.standard_normal(shape))), axis=-1
    )
    if peaks.shape != shape or not np.isfinite(peaks).all():
        raise InputError(f"statistic must return finite numbers in the shape of its input, {shape}.")
    if false_alarm is not None:
        return float(np.quantile(peaks[np.arange(trials), lengths - 1], 1 - false_alarm))
    # A run lasts one value longer than its running peak stays under the threshold, so the mean is a quantile.
    return float(np.quantile(peaks, max(positive("run_length", run_length) - 1, 0) / shape[1]))
