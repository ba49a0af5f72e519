"""Sizes that vary smoothly, and so are no change: of the noise, with time or the level; and of the seasons, with time.

The variance is a power of one of a few covariates, which is fitted to squared differences by gamma regression.
"""

import numpy as np

from cppjax.selection.regressors.shared import SampledCurve
from cppjax.selection.scales import SeriesView

OFFSETS = (0.1, 0.4, 100.0)  # of the series' length, from its end to where the spread would be zero
NAMING_A_SPREAD = 6.0  # log evidence; a slight step in the spread looks much like a slope
WIDE = 2.0  # the least factor by which a level must vary, for the spread to follow it
CHANCE = 3.0  # log likelihood, that the best of many steps gains by chance
WILD = 25.0  # times its variance, beyond which a square counts no more


def spread_curve(view: SeriesView, level: np.ndarray | None) -> SampledCurve | None:
    """Fit the likeliest curve, or return None if none pays for itself. `level` is at every row and the next."""
    every, rows, n = view.observed.frame.times, view.observed.rows, len(view.values)
    share = (every - every[0]) / (every[-1] - every[0])
    covariates = [end + offset for end in (share, 1 - share) for offset in OFFSETS]
    covariates += [level] if level is not None and 0 < WIDE * level.min() < level.max() else []
    logs = np.log(covariates)
    logs = (logs - logs[:, rows].mean(1, keepdims=True)) / (logs[:, rows].std(1, keepdims=True) + 1e-9)
    squares = (np.diff(view.values) / view.seen_bars[1:]) ** 2 + 2 * np.mean(view.rounding_variance) + 1e-24
    seen, powers = logs[:, rows[1:]], np.zeros((len(logs), 1))
    for _ in range(6):  # of Fisher scoring
        ratios = squares * np.exp(-powers * seen)
        powers += np.mean(seen * np.minimum(ratios / ratios.mean(1, keepdims=True), WILD), 1, keepdims=True)
    gains = n * np.log(squares.mean() / np.mean(squares * np.exp(-powers * seen), 1)) / 2
    best, cost = gains.argmax(), NAMING_A_SPREAD + np.log(n) / 2
    # A curve can pass for a step in a short series, so it must also fit as well as the best step does.
    counts, sums = np.arange(1, n - 1), np.cumsum(squares / squares.mean())[:-1]
    steps = -(counts * np.log(sums / counts) + (n - 1 - counts) * np.log((n - 1 - sums + 1e-9) / (n - 1 - counts))) / 2
    if gains[best] < max(cost, steps[n // 10 : n - n // 10].max() - CHANCE):
        return None
    words = f"with a spread that follows {'time' if best < 2 * len(OFFSETS) else 'the level'}"
    return SampledCurve(every, np.exp(powers[best] * logs[best] / 2), -cost, words)


def growing_swings(view: SeriesView) -> SampledCurve:
    """Fit what the seasons add beyond their usual size, if that follows a cubic in time."""
    frame, rows, n = view.observed.frame, view.observed.rows, len(view.values)
    powers = np.polynomial.legendre.legvander(2 * (frame.times - frame.times[0]) / np.ptp(frame.times) - 1, 3)
    columns = powers * view.regressors.swings(frame)[:, None]
    fit = np.linalg.lstsq(np.hstack([columns, powers])[rows], view.values)[0][: powers.shape[1]]
    cost = NAMING_A_SPREAD + 3 * np.log(n) / 2
    return SampledCurve(frame.times, view.unit * columns @ fit, -cost, "with swings whose size follows time")
