"""Twenty kinds of metric that people keep, which were not run until `detect`'s design was fixed."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.signal import lfilter

from validation.everyday import Case, times_and_cut


def _daily(x: np.ndarray, start: str = "2022-02-07") -> pd.Series:
    return pd.Series(x, pd.date_range(start, periods=len(x)))


def _nightly_job(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 400, 900)
    load = 20 + 45 * np.isin(t % 24, (2, 3)) + 12 * (t >= cut) + 2 * rng.normal(size=len(t))
    return Case(pd.Series(load, pd.date_range("2025-05-01", periods=len(t), freq="h")), [cut], 3)


def _leak(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 200, 500)
    return Case(np.round(800 + rng.uniform(1, 3) * np.maximum(t - cut, 0) + 8 * rng.normal(size=len(t))), [cut], 12)


def _conversion(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 150, 400)
    visits = rng.poisson(np.where(t % 7 >= 5, 900, 4000))
    return Case(_daily(rng.binomial(visits, np.where(t < cut, 0.05, 0.03)) / visits), [cut], 3)


def _slow_requests(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 200, 500)
    noise = lfilter([0.06], [1, -0.4], rng.gumbel(size=len(t)))
    return Case(_daily(250 * np.exp(noise - 0.15 * (t % 7 >= 5) + 0.5 * (t >= cut))), [cut], 3)


def _monthly_revenue(rng: Generator) -> Case:
    months = pd.date_range("2016-01-01", periods=rng.integers(60, 110), freq="MS")
    peak = np.select([months.month == 12, months.month == 11, months.month == 1], [1.6, 1.25, 0.8], 1)
    growth = np.exp(0.012 * np.arange(len(months)) + 0.025 * rng.normal(size=len(months)))
    return Case(pd.Series(1e5 * peak * growth, months), [])


def _disk(rng: Generator) -> Case:
    used = [rng.uniform(40, 80)]
    for added in rng.gamma(4, 0.25, rng.integers(300, 700)):
        used.append(used[-1] + added if used[-1] < 90 else rng.uniform(35, 55))
    return Case(np.round(used, 1), [])


def _builds(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 200, 500)
    on_old_machine = rng.random(len(t)) < 0.3
    return Case(
        np.where(on_old_machine, 420, 300) * np.where(t < cut, 1, 1.2) * rng.lognormal(0, 0.02, len(t)), [cut], 4
    )


def _retries(rng: Generator) -> Case:
    """Each failure may cause more in the next few minutes."""
    counts, pressure = [], 0.0
    for _ in range(rng.integers(400, 900)):
        counts.append(rng.poisson(0.6 + pressure))
        pressure = 0.4 * pressure + 0.4 * counts[-1]
    return Case(np.array(counts), [])


def _paydays(rng: Generator) -> Case:
    days = pd.date_range("2023-01-09", periods=rng.integers(300, 600))
    usual = np.where(days.weekday >= 5, 700, 1000) * np.where(days.day <= 3, 1.5, 1)
    return Case(pd.Series(usual * rng.lognormal(0, 0.04, len(days)), days), [])


def _thermostat(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 400, 800)
    room, is_heating = [19.0], False
    for wanted in np.where(t < cut, 19, 22)[1:]:
        is_heating = room[-1] < wanted + (0.5 if is_heating else -0.5)
        room.append(room[-1] + (0.3 if is_heating else -0.12) + 0.04 * rng.normal())
    return Case(np.round(room, 1), [cut + 5], 10)


def _household(rng: Generator) -> Case:
    hours = pd.date_range("2025-03-03", periods=24 * rng.integers(20, 50), freq="h")
    usual = 0.2 + 0.5 * np.exp(-(((hours.hour - 7.5) / 1.2) ** 2)) + np.exp(-(((hours.hour - 19) / 2.5) ** 2))
    return Case(pd.Series(usual * rng.gamma(5, 0.2, len(hours)), hours).round(3), [])


def _weekly_average(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 150, 400)
    return Case(_daily(rng.poisson(np.where(t < cut, 60, 110))).rolling(7).mean(), [cut + 3], 5)


def _battery(rng: Generator) -> Case:
    uses = [np.linspace(100, rng.uniform(10, 40), rng.integers(25, 45)) for _ in range(rng.integers(8, 16))]
    charge = np.concatenate([[*use, *np.linspace(use[-1], 100, 4)[1:-1]] for use in uses])
    return Case(np.round(charge + 0.7 * rng.normal(size=len(charge))), [])


def _training_loss(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 300, 800)
    return Case((0.5 + 6 / np.sqrt(t + 5)) * np.where(t < cut, 1, 0.8) * rng.lognormal(0, 0.02, len(t)), [cut], 2)


def _promotions(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 120, 260)
    lift = np.where(rng.random(len(t)) < 0.08, rng.uniform(1.8, 3, len(t)), 1)
    units = rng.poisson(np.where(t < cut, 400, 280) * lift * rng.lognormal(0, 0.05, len(t)))
    return Case(pd.Series(units, pd.date_range("2020-01-05", periods=len(t), freq="W")), [cut], 3)


def _ratings(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 300, 800)
    liked, disliked = (
        rng.choice(5, len(t), p=p) + 1 for p in ([0.05, 0.03, 0.07, 0.2, 0.65], [0.45, 0.2, 0.1, 0.1, 0.15])
    )
    return Case(np.where(t < cut, liked, disliked), [cut], 15)


def _river(rng: Generator) -> Case:
    n = rng.integers(400, 900)
    storms = (rng.random(n + 50) < 0.06) * rng.exponential(20, n + 50)
    return Case(_daily((5 + lfilter([1], [1, -0.8], storms)[50:]) * rng.lognormal(0, 0.03, n)), [])


def _help_desk(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 250, 500)
    is_open = (t % 7 < 5) & (rng.random(len(t)) > 0.025)
    return Case(_daily(rng.poisson(np.where(t < cut, 40, 75) * np.where(t % 7 == 0, 1.3, 1) * is_open)), [cut], 4)


def _oven(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 200, 500)
    heat = 180 + 20 * -np.expm1(-np.maximum(t - cut, 0) / rng.uniform(2, 5))
    return Case(heat + 0.7 * rng.normal(size=len(t)), [cut + 4], 8)


def _availability(rng: Generator) -> Case:
    n = rng.integers(200, 600)
    incidents = (rng.random(n) < 0.06) * rng.lognormal(-1, 1.2, n)
    return Case(_daily(np.round(100 - rng.exponential(0.01, n) - incidents, 3)), [])


KINDS: dict[str, Callable[[Generator], Case]] = {
    "a load with a nightly job, which steps": _nightly_job,
    "memory that starts to leak": _leak,
    "a conversion rate that falls": _conversion,
    "slow requests that get slower": _slow_requests,
    "monthly revenue that peaks in December": _monthly_revenue,
    "a disk that fills and is cleaned": _disk,
    "builds on two machines, which slow down": _builds,
    "failures that cause retries": _retries,
    "spending that follows paydays": _paydays,
    "a thermostat that is turned up": _thermostat,
    "a household's hourly power": _household,
    "a weekly average of counts that step": _weekly_average,
    "a battery that is used and charged": _battery,
    "a training loss that drops": _training_loss,
    "weekly sales with promotions, which fall": _promotions,
    "star ratings that sour": _ratings,
    "a river after storms": _river,
    "a help desk that gets busier": _help_desk,
    "an oven that is turned up": _oven,
    "daily availability, with incidents": _availability,
}
