"""Sizes that vary smoothly, and so are no change: of the noise, with time or the level; and of the seasons, with time.

The variance is a power of one of a few covariates, which is fitted to squared differences by gamma regression.
That of counts follows from their mean.
"""

import dataclasses

import numpy as np

from cppjax.selection import contest
from cppjax.selection.account import Account, Pins, ScoreRequest
from cppjax.selection.noises.rates import are_counts
from cppjax.selection.regressors.shared import SampledCurve
from cppjax.selection.scales import PENALTY, Log, SeriesView

OFFSETS = (0.1, 0.4, 100.0)  # of the series' length, from its end to where the spread would be zero
NAMING_A_SPREAD = 6.0  # log evidence; a slight step in the spread looks much like a slope
WIDE = 2.0  # the least factor by which a level must vary, for the spread to follow it
CHANCE = 3.0  # log likelihood, that the best of many steps gains by chance
WILD = 25.0  # times its variance, beyond which a square counts no more
MANYFOLD = 3.0  # a range of the level, over which a constant spread of its log will not do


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


def log_of_counts(account: Account, pins: Pins) -> ScoreRequest | None:
    """Request counts that grow or shrink manyfold on a log scale, with a negative binomial's variance there.

    That is 1 / mean + 1 / shape, with the mean as this account has fitted it, and the shape by the method of moments.
    """
    observed = account.view.observed
    if not (account.slopes or len(account.changes) > 2) or observed.bars is not None or not are_counts(account.view):
        return None
    bands = account.noise.bands(account, account.first_fit)
    if not (scale := Log.suited_to(observed)) or bands.level.max() < MANYFOLD * bands.level.min():
        return None
    means = np.maximum(bands.values[:, 0], 0) + scale.shift + 1 / 2
    seen = means[observed.rows]
    variances = 1 / means + max(np.mean((observed.values / seen - 1) ** 2 - 1 / seen), 0)
    search, guess = contest.GreedySearch(observed, pins), contest.guess_from(account, scale)
    weights = guess.weights / variances[observed.rows]
    guess = guess._replace(weights=weights / weights.mean(), lines=True)
    request = search.request(scale, search.plan_of(account)._replace(curve=False), account.density, guess)
    bars = np.sqrt(variances / np.exp(np.log(variances[observed.rows]).mean()))
    curve = SampledCurve(observed.frame.times, bars, -PENALTY, "with the spread of counts")
    regressors = dataclasses.replace(request.view.regressors, seasonal_spread=None, spread_curve=curve)
    return request._replace(view=scale.view(observed, regressors))
