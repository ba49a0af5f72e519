"""Plain series that need more than levels or lines in steady noise; and noises that no account fits."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.signal import lfilter

from validation.everyday import Case, times_and_cut

HOLIDAYS = ("01-01", "05-01", "10-03", "12-24", "12-25", "12-26", "12-31")


def sales_with_holidays(rng: Generator, days: pd.DatetimeIndex) -> pd.Series:
    usual = np.where(days.weekday >= 5, 600, 1000) * np.where(days.strftime("%m-%d").isin(HOLIDAYS), 1 / 3, 1)
    return pd.Series(usual * rng.lognormal(0, 0.05, len(days)), days)


def _holidays(rng: Generator, factor: float) -> Case:
    t, cut = times_and_cut(rng, 730, 800)
    sales = sales_with_holidays(rng, pd.date_range("2023-01-01", periods=len(t)))
    cut -= 40 * (abs(cut - 362) < 15)
    return Case(sales * np.where(t < cut, 1, factor), [cut] * (factor != 1), 3)


def _ramp(rng: Generator, width: int, size: float) -> Case:
    t, cut = times_and_cut(rng, 150, 500)
    return Case(size * np.clip((t - cut) / width + 0.5, 0, 1) + rng.normal(size=len(t)), [cut], width // 2 + 1)


def _quiet_weekends(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 150, 400)
    cut = cut // 7 * 7 + 5
    usual = 100 * np.where(t % 7 < 5, 1, np.where(t < cut, rng.choice([1, 0.8]), 0.1))
    return Case(usual + 3 * rng.normal(size=len(t)), [cut], 7)


def _stock(rng: Generator, factor: float) -> Case:
    t, cut = times_and_cut(rng, 300, 800)
    stock, is_topped_up = [200], rng.random() < 0.5
    for sold in rng.poisson(rng.uniform(6, 12) * np.where(t < cut, 1, factor))[1:]:
        stock.append(stock[-1] - sold if stock[-1] > 50 else 300 if is_topped_up else stock[-1] + 250 - sold)
    return Case(np.array(stock), [cut] * (factor != 1), 8)


def _sawtooth(rng: Generator, has_one_height: bool) -> Case:
    lengths = rng.integers(15, 45, rng.integers(8, 25))
    x = np.concatenate([np.arange(length) * (30 / length if has_one_height else 1) for length in lengths])
    return Case(x + rng.uniform(0.3, 1.5) * rng.normal(size=len(x)), [])


def _counter(rng: Generator) -> Case:
    lengths = rng.integers(30, 150, rng.integers(5, 12))
    return Case(np.concatenate([rng.poisson(40, length).cumsum() for length in lengths]), [])


def _queue(rng: Generator) -> Case:
    n, load = rng.integers(300, 1000), rng.uniform(0.7, 0.9)
    moves = np.cumsum(rng.poisson(2 * load, n + 200) - rng.poisson(2, n + 200))
    return Case((moves - np.minimum.accumulate(moves))[200:], [])


def _occupancy(rng: Generator, factor: float) -> Case:
    """Each of those present stays with a fixed probability."""
    t, cut = times_and_cut(rng, 300, 700)
    stays, mean = rng.uniform(0.6, 0.85), rng.uniform(1, 6)
    present = [rng.poisson(mean)]
    for arrivals in rng.poisson(mean * (1 - stays) * np.where(t < cut, 1, factor))[1:]:
        present.append(rng.binomial(present[-1], stays) + arrivals)
    return Case(np.array(present), [cut + 3] * (factor != 1), 15)


def _launch(rng: Generator) -> Case:
    t, _ = times_and_cut(rng, 150, 400)
    return Case(rng.poisson(rng.uniform(200, 900) * np.exp(-t / rng.uniform(15, 60)) + rng.uniform(2, 20)), [])


def _growing_spread(rng: Generator) -> Case:
    t, _ = times_and_cut(rng, 200, 600)
    return Case(rng.normal(size=len(t)) * np.linspace(1, rng.uniform(3, 8), len(t)), [])


def _filled_gap(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 150, 400)
    return Case(pd.Series(rng.normal(50, 5, len(t))).mask((t >= cut) & (t < cut + 30)).interpolate().round(3), [])


def _upsampled(rng: Generator, step: float) -> Case:
    t, cut = times_and_cut(rng, 30, 80)
    x = np.interp(np.arange(10 * len(t) - 9) / 10, t, rng.normal(size=len(t)) + step * (t >= cut))
    return Case(x, [10 * cut - 5] * bool(step), 10)


KINDS: dict[str, Callable[[Generator], Case]] = {
    "two years of sales, with holidays": lambda r: _holidays(r, 1),
    "a step in sales with holidays": lambda r: _holidays(r, 1.3),
    "a rise over five values": lambda r: _ramp(r, 5, 12),
    "a fall over fifteen values": lambda r: _ramp(r, 15, -10),
    "weekends that fall by 90%": _quiet_weekends,
    "a stock that is refilled": lambda r: _stock(r, 1),
    "a stock that sells twice as fast": lambda r: _stock(r, 2),
    "uneven teeth of one slope": lambda r: _sawtooth(r, False),
    "uneven teeth of one height": lambda r: _sawtooth(r, True),
    "a counter with resets": _counter,
    "a steady queue": _queue,
    "an occupancy": lambda r: _occupancy(r, 1),
    "an occupancy that rises": lambda r: _occupancy(r, 5),
    "counts that decay after a launch": _launch,
    "a spread that grows steadily": _growing_spread,
    "a gap that was interpolated": _filled_gap,
    "values interpolated tenfold": lambda r: _upsampled(r, 0),
    "a step in values interpolated tenfold": lambda r: _upsampled(r, 8),
}


def _filtered(rng: Generator, n: int, moving: np.ndarray | list[float], carried: list[float]) -> np.ndarray:
    return lfilter(moving, carried, rng.normal(size=n + 300))[300:]


def _long_memory(rng: Generator, n: int) -> np.ndarray:
    lags = np.arange(1, 300)
    return _filtered(rng, n, np.cumprod(np.append(1, (lags - 0.65) / lags)), [1])


def _switching(rng: Generator, n: int) -> np.ndarray:
    return np.cumsum(rng.random(n) < 0.2) % 2 * 1.0


MISFITS: dict[str, Callable[[Generator, int], np.ndarray]] = {
    "long memory": _long_memory,
    "a slow wobble beneath white noise": lambda r, n: _filtered(r, n, [0.3], [1, -0.93]) + r.normal(size=n),
    "a moving average": lambda r, n: _filtered(r, n, np.ones(r.integers(5, 15)), [1]),
    "smooth noise": lambda r, n: _filtered(r, n, [1], [1, -1.6, 0.64]),
    "clustered volatility": lambda r, n: r.normal(size=n) * np.exp(_filtered(r, n, [0.25], [1, -0.9])),
    "shocks that die away": lambda r, n: lfilter([1], [1, -0.75], r.standard_t(2.5, n + 50))[50:],
    "counts whose rate wobbles": lambda r, n: r.poisson(2 * np.exp(_filtered(r, n, [0.3], [1, -0.85]))) * 1.0,
    "a switch with memory": _switching,
    "correlated noise, cut off at zero": lambda r, n: np.maximum(_filtered(r, n, [1], [1, -0.85]), 0),
    "a week whose pattern wobbles": lambda r, n: (
        lfilter([0.5], [1, 0, 0, 0, 0, 0, 0, -0.9], r.normal(size=n + 300))[300:] + 0.5 * r.normal(size=n)
    ),
}
"""Stationary noises, which have no change."""
