"""`detect` on twenty kinds of series that were not in view when it was designed."""

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.signal import lfilter

from validation import plain
from validation.common import Study, main
from validation.everyday import Case, times_and_cut


def _dated(x: np.ndarray, step: str = "D", start: str = "2023-03-06") -> pd.Series:
    return pd.Series(x, pd.date_range(start, periods=len(x), freq=step))


def _steps_walked(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 200, 500)
    steps = rng.gamma(8, 1, len(t)) * np.where(t < cut, 700, 1300)
    return Case(_dated(np.round(steps * (rng.random(len(t)) > 0.03))), [cut], 5)


def _body_weight(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 200, 400)
    weight = 90 - 0.06 * np.maximum(t - cut, 0) + lfilter([0.3], [1, -0.5], rng.normal(size=len(t)))
    return Case(_dated(np.round(weight, 1)), [cut], 20)


def _solar(rng: Generator) -> Case:
    t = np.arange(rng.integers(750, 1100))
    return Case(_dated((18 - 13 * np.cos(2 * np.pi * t / 365.25)) * rng.beta(3, 1.5, len(t)), start="2021-01-01"), [])


def _solar_hourly(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 700, 1200)
    cut -= cut % 24 - 7  # in the morning, when it can be seen
    sun = np.maximum(-np.cos(2 * np.pi * t / 24), 0) * rng.beta(12, 2, len(t))
    return Case(_dated(np.round(sun * np.where(t < cut, 5, 2.5), 2), "h"), [cut], 14)


def _signups_compounding(rng: Generator) -> Case:
    t = np.arange(rng.integers(300, 600))
    return Case(_dated(rng.poisson(5 * np.exp(t / 150) * np.where(t % 7 > 4, 0.6, 1))), [])


def _bundle_size(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 150, 400)
    return Case(
        np.round(500 + np.cumsum((rng.random(len(t)) < 0.3) * rng.normal(0.2, 0.4, len(t))) + 40 * (t >= cut), 1),
        [cut],
        1,
    )


def _cache_hit(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 300, 700)
    return Case(_dated(1 - rng.beta(np.where(t < cut, 4, 14), 200), "5min"), [cut], 3)


def _max_latency(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 200, 500)
    return Case(np.where(t < cut, 100, 300) * rng.lognormal(0, 0.6, (50, len(t))).max(0), [cut], 3)


def _month_end(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 400, 800)
    invoices = _dated(rng.normal(200, 12, len(t)) * np.where(t < cut, 1, 1.3))
    return Case(invoices * np.where(invoices.index.is_month_end, 3, 1), [cut], 3)


def _shop_closed_sunday(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 200, 600)
    return Case(_dated(rng.negative_binomial(60, 60 / (60 + np.where(t < cut, 200, 120))) * (t % 7 != 6)), [cut], 3)


def _wind(rng: Generator) -> Case:
    n = rng.integers(500, 1500)
    return Case(_dated(np.round(np.hypot(*lfilter([1.5], [1, -0.9], rng.normal(size=(2, n)))), 1), "h"), [])


def _returns(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 400, 900)
    return Case(_dated(rng.standard_t(5, len(t)) * np.where(t < cut, 0.01, 0.035), "B"), [cut], 15)


def _quarterly(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 48, 90)
    sales = (100 + 1.2 * t) * np.array([0.9, 1, 0.95, 1.15])[t % 4] * np.where(t < cut, 1, 0.75)
    return Case(_dated(sales * np.exp(0.015 * rng.normal(size=len(t))), "QS", "2000"), [cut], 1)


def _autoscaler(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 600, 1000)
    return Case(
        _dated(
            np.ceil((6 + 3 * np.sin(2 * np.pi * t / 24)) * np.where(t < cut, 1, 1.8) + 0.4 * rng.normal(size=len(t))),
            "h",
        ),
        [cut],
        4,
    )


def _glucose(rng: Generator) -> Case:
    meals = np.zeros(n := rng.integers(800, 1500))
    for usual in np.add.outer(np.arange(0, n, 96), [30, 50, 76]).ravel():
        if (at := usual + rng.integers(-3, 4)) < n:
            meals[at] = rng.uniform(10, 25)
    return Case(_dated(np.round(95 + lfilter([1], [1, -1.5, 0.5625], meals) + 3 * rng.normal(size=n)), "15min"), [])


def _test_count(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 200, 400)
    return Case(rng.binomial(2000, np.where(t < cut, 0.0005, 0.004)), [cut], 3)


def _bill_mtd(rng: Generator) -> Case:
    spent = _dated(rng.normal(100, 8, rng.integers(200, 500)))
    return Case(spent.groupby(spent.index.to_period("M")).cumsum(), [])


def _gps_jitter(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 300, 600)
    return Case(np.round(52.5200 + 1e-5 * rng.standard_t(4, len(t)) + 1e-4 * (t >= cut), 5), [cut], 2)


def _newsletter(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 200, 500)
    return Case(
        _dated(rng.poisson((100 + lfilter([1], [1, -0.5], 400.0 * (t % 14 == 1))) * np.where(t < cut, 1, 1.6))),
        [cut],
        3,
    )


def _flu(rng: Generator) -> Case:
    t = np.arange(rng.integers(260, 420))
    winter = np.exp(4 * (np.cos(2 * np.pi * t / 52.18) - 1))
    return Case(_dated(rng.poisson(20 + 300 * winter * np.exp(0.1 * rng.normal(size=len(t)))), "W", "2015"), [])


KINDS = {
    "daily steps that rise, with days off": _steps_walked,
    "a weight that starts to fall": _body_weight,
    "years of daily solar yield": _solar,
    "hourly solar yield that halves": _solar_hourly,
    "sign-ups that compound": _signups_compounding,
    "a program's size, which drifts and once jumps": _bundle_size,
    "a cache's hit rate that falls": _cache_hit,
    "the slowest of 50 requests, which triples": _max_latency,
    "invoices that peak at month ends, and rise": _month_end,
    "a shop that is shut on Sundays, and loses custom": _shop_closed_sunday,
    "hourly wind speed": _wind,
    "returns that get wilder": _returns,
    "quarterly sales that drop": _quarterly,
    "a count of servers that follows the day, and rises": _autoscaler,
    "glucose after meals": _glucose,
    "failing tests that become common": _test_count,
    "a bill for the month to date": _bill_mtd,
    "a latitude that moves": _gps_jitter,
    "visits after a fortnightly newsletter, which rise": _newsletter,
    "weekly cases of flu": _flu,
}


def run(study: Study) -> pd.DataFrame:
    return study.table("unseen", plain.shares(study.size(KINDS, dict(list(KINDS.items())[::2])), study.size(30, 2)))


if __name__ == "__main__":
    main(run, __doc__)
