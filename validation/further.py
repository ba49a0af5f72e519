"""Kinds of series that were thought of only after `detect` had been designed."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.signal import lfilter

from validation.everyday import Case, times_and_cut


def _tides(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 600, 1200)
    x = 8 * np.sin(2 * np.pi * t / 12.42) + 4 * np.sin(2 * np.pi * t / 25.82 + 1) + rng.normal(size=len(t))
    return Case(x + 4 * (t >= cut), [cut], 3)


def _trading_days(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 200, 500)
    days = pd.bdate_range("2021-03-01", periods=len(t))
    x = (np.array([130, 100, 95, 100, 70])[days.weekday] + 20 * (t >= cut)) + 4 * rng.normal(size=len(t))
    return Case(pd.Series(x, days), [cut], 2)


def _rare_faults(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 400, 800)
    return Case(rng.poisson(np.where(t < cut, 0.1, 0.8)), [cut], 25, ["level up"])


def _overdispersed_visits(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 200, 500)
    mean = 200 * np.where(t % 7 >= 5, 0.5, 1) * np.where(t < cut, 1, 1.8)
    return Case(rng.poisson(mean * rng.gamma(40, 1 / 40, len(t))), [cut], 4)


def _saturated(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 200, 500)
    return Case(np.minimum(np.where(t < cut, 70, 97) + 5 * rng.normal(size=len(t)), 100), [cut], 2, ["level up"])


def _decay(rng: Generator) -> Case:
    t, _ = times_and_cut(rng, 100, 400)
    return Case(20 + 60 * np.exp(-3 * t / len(t)) + 0.7 * rng.normal(size=len(t)), [])


def _temperatures(rng: Generator) -> Case:
    t, _ = times_and_cut(rng, 1100, 2200)
    x = 10 - 9 * np.cos(2 * np.pi * t / 365.25) + lfilter([2], [1, -0.7], rng.normal(size=len(t)))
    return Case(pd.Series(x.round(1), pd.date_range("2015-01-10", periods=len(t))), [])


def _running_total(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 150, 400)
    return Case(np.cumsum(rng.poisson(np.where(t < cut, 20, 45))), [cut], 4)


def _waiting_times(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 200, 600)
    return Case(rng.exponential(np.where(t < cut, 1, 5)), [cut], 12)


def _stuck_sensor(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 300, 600)
    x = 21 + rng.normal(size=len(t))
    return Case(np.where((t >= cut) & (t < cut + 60), x[cut], x), [cut, cut + 60], 4)


KINDS: dict[str, Callable[[Generator], Case]] = {
    "a step beneath two tides": _tides,
    "a step in trading days": _trading_days,
    "rare faults that become common": _rare_faults,
    "overdispersed visits with a week, which rise": _overdispersed_visits,
    "a load that comes to saturate": _saturated,
    "cooling to a floor": _decay,
    "years of daily temperatures": _temperatures,
    "a running total whose rate doubles": _running_total,
    "waiting times that lengthen": _waiting_times,
    "a sensor that sticks for a while": _stuck_sensor,
}
