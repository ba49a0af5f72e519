"""From a statistic to alarms, at a threshold found by simulation."""

import math
from collections.abc import Callable

import numpy as np

from cppjax.engine import resources
from cppjax.engine.arrays import as_array, positive, probability, whole_number
from cppjax.errors import InputError
from cppjax.numerics.kinds import Data, Values
from cppjax.numerics.scope import scope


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
