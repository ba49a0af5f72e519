"""Simulated series of the sort that business and science keep. Zero means something in them, so they get no offset."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

import cppjax
from validation import kinds


class Case(NamedTuple):
    """What `detect` is given, and its right answer. `natures` is each change's kind and direction, if they matter."""

    data: Any
    changes: list[int]
    margin: int = 0
    natures: list[str] | None = None
    options: Mapping[str, Any] = {}

    def finding(self) -> cppjax.Finding:
        return cppjax.detect(self.data, **self.options)[0]

    def is_met_by(self, finding: cppjax.Finding) -> bool:
        natures = [f"{change.kind} {change.direction}" for change in finding.changes]
        return kinds.is_right(finding.changepoints, self.changes, self.margin) and self.natures in (None, natures)


def _cut(rng: Generator, n: int) -> int:
    return int(rng.uniform(0.3, 0.7) * n)


def times_and_cut(rng: Generator, fewest: int, most: int) -> tuple[np.ndarray, int]:
    n = int(rng.integers(fewest, most))
    return np.arange(n), _cut(rng, n)


def _growth(rng: Generator, drop: float) -> Case:
    t, cut = times_and_cut(rng, 150, 300)
    n = len(t)
    x = np.exp(3 * t / n + 0.04 * rng.normal(size=n)) * (1 - drop * (t >= cut))
    return Case(x, [cut], 1, ["level down"]) if drop else Case(x, [])


def _growing_season(rng: Generator, drop: float) -> Case:
    t, cut = np.arange(n := 12 * rng.integers(8, 20)), _cut(rng, n)
    year = 0.2 * np.sin(2 * np.pi * t / 12 + rng.uniform(0, 7)) + 0.05 * rng.normal(size=12)[t % 12]
    x = 100 * np.exp(1.5 * t / n + year + 0.03 * rng.normal(size=n)) * (1 - drop * (t >= cut))
    return Case(x, [cut], 1, ["level down"]) if drop else Case(x, [])


def _day_and_week(rng: Generator, step: float) -> Case:
    t, cut = np.arange(n := 168 * rng.integers(4, 8)), _cut(rng, n)
    x = 10 * np.sin(2 * np.pi * t / 24) - 8 * (t // 24 % 7 >= 5) + rng.normal(size=n) + step * (t >= cut)
    return Case(x, [cut] * bool(step), 2)


def _patchy_cycle(rng: Generator) -> Case:
    x = np.sin(2 * np.pi * np.arange(460) / rng.uniform(15, 40)) + 0.2 * rng.normal(size=460)
    return Case(np.where(rng.random(460) < 0.3, np.nan, x), [])


def _fading_season(rng: Generator) -> Case:
    period = int(rng.choice([7, 12, 24]))
    t, cut = np.arange(n := period * rng.integers(15, 40)), _cut(rng, n)
    x = rng.uniform(4, 10) * np.sin(2 * np.pi * t / period) * np.where(t < cut, 1, 0.25) + rng.normal(size=n)
    return Case(x + rng.choice([0, 50]), [cut], 5, ["season down"])


def _shifted_season(rng: Generator) -> Case:
    t, cut = np.arange(n := 24 * rng.integers(15, 30)), _cut(rng, n)
    x = rng.uniform(4, 10) * np.sin(2 * np.pi * (t + rng.integers(3, 13) * (t >= cut)) / 24) + rng.normal(size=n)
    return Case(x, [cut], 6)


def _outage(rng: Generator) -> Case:
    t, cut = np.arange(n := 24 * rng.integers(14, 40)), _cut(rng, n)
    counts = rng.poisson(10 ** rng.uniform(1, 2.5) * (1 + 0.6 * np.sin(2 * np.pi * t / 24)))
    return Case(counts * ((t < cut) | (t >= cut + 40)), [cut, cut + 40], 1)


def _dip(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 100, 500)
    n = len(t)
    x = np.where((t >= cut) & (t < cut + 4), 0.4, 4.7) + rng.uniform(0.1, 0.3) * rng.standard_t(3, n)
    return Case(x, [cut, cut + 4], 1)


def _rain(rng: Generator, factor: float) -> Case:
    t, cut = np.arange(n := 365 * rng.integers(3, 6)), _cut(rng, n)
    rain = (rng.random(n) < 0.35) * rng.gamma(rng.uniform(0.8, 1.5), 6, n) * np.where(t < cut, 1, factor)
    return Case(rain.round(rng.choice([1, 9])), [cut] * (factor != 1), 90)


def _dip_among_dropouts(rng: Generator) -> Case:
    x, cut = rng.normal(size=1000), _cut(rng, 1000)
    x[cut : cut + 6] -= 5
    x[(cut + 50 + 90 * np.arange(10) + rng.integers(40, size=10)) % 1000] = -100
    return Case(x, [cut, cut + 6], 1)


def _halved_rate(rng: Generator, model: str | None, column: str) -> Case:
    later = np.arange(n := rng.integers(60, 300)) >= (cut := _cut(rng, n))
    sizes, rates = rng.integers(150, 250, n) * np.where(later, 10, 1), np.where(later, 0.1, 0.2)
    table = pd.DataFrame(
        {"y": rng.binomial(sizes, rates) if column == "trials" else rng.poisson(sizes * rates), "n": sizes}
    )
    return Case(table, [cut], 2, ["level down"], {"model": model, column: "n", "direction": "down"})


def _tripled_rate(rng: Generator) -> Case:
    later = np.arange(n := rng.integers(600, 1500)) >= (cut := _cut(rng, n))
    return Case(1 * (rng.random(n) < rng.uniform(0.1, 0.2) * np.where(later, 3, 1)), [cut], 60, ["level up"])


def _priced(rng: Generator, step: float) -> Case:
    t, cut = times_and_cut(rng, 100, 400)
    n = len(t)
    price = rng.normal(size=n // 20 + 1).repeat(20)[:n] + 0.2 * rng.normal(size=n)
    table = pd.DataFrame({"sales": 100 - 8 * price + rng.normal(size=n) + step * (t >= cut), "price": price})
    return Case(table, [cut] * bool(step), 2, None, {"covariates": ["price"]})


def _with_bars(rng: Generator) -> Case:
    t, cut = times_and_cut(rng, 100, 400)
    n = len(t)
    bars = np.where((t < 0.15 * n) | (rng.random(n) < 0.2), 10.0, 1.0) * rng.uniform(0.7, 1.4, n)
    return Case(
        pd.DataFrame({"y": bars * rng.normal(size=n) + 4 * (t >= cut), "sd": bars}), [cut], 5, None, {"errors": "sd"}
    )


def _with_lost_rows(rng: Generator) -> Case:
    days = pd.date_range("2022-01-01", periods=rng.integers(150, 500))
    days = days[rng.random(len(days)) < 0.8]
    cut = _cut(rng, len(days))
    x = 100 - 30 * (days.weekday >= 5) + 12 * (np.arange(len(days)) >= cut) + 2 * rng.normal(size=len(days))
    return Case(pd.Series(x, days), [cut], 1)


def _curve(rng: Generator) -> Case:
    t = np.linspace(0, 1, rng.integers(100, 400))
    return Case(rng.uniform(20, 80) * (t - rng.uniform(0, 0.5)) ** 2 + rng.normal(size=len(t)), [])


def _wilder_walk(rng: Generator) -> Case:
    later = np.arange(n := rng.integers(200, 600)) >= (cut := _cut(rng, n))
    return Case(np.cumsum(rng.normal(size=n) * np.where(later, 5, 1)), [cut], 8)


KINDS: dict[str, Callable[[Generator], Case]] = {
    "steady growth": lambda r: _growth(r, 0),
    "a drop in steady growth": lambda r: _growth(r, 0.3),
    "a season that grows with its trend": lambda r: _growing_season(r, 0),
    "a drop beneath a growing season": lambda r: _growing_season(r, 0.3),
    "a day and a week": lambda r: _day_and_week(r, 0),
    "a step beneath a day and a week": lambda r: _day_and_week(r, 5),
    "a cycle with 30% missing": _patchy_cycle,
    "a season that falls to a quarter": _fading_season,
    "a season that shifts its phase": _shifted_season,
    "an outage in daily counts": _outage,
    "readings carried forward": lambda r: Case(r.normal(size=r.integers(30, 100)).repeat(5), []),
    "a short dip in long tails": _dip,
    "rain": lambda r: _rain(r, 1),
    "rain that gets heavier": lambda r: _rain(r, 2.5),
    "a short dip among dropouts": _dip_among_dropouts,
    "a share that halves as trials rise": lambda r: _halved_rate(r, r.choice([None, "binomial"]), "trials"),
    "a rate that halves as exposure rises": lambda r: _halved_rate(r, r.choice([None, "poisson"]), "exposure"),
    "0s and 1s whose rate triples": _tripled_rate,
    "sales that follow a price": lambda r: _priced(r, 0),
    "a step in sales that follow a price": lambda r: _priced(r, 5),
    "a step among error bars": _with_bars,
    "a step beneath a week, with lost rows": _with_lost_rows,
    "a curve": _curve,
    "a price that compounds": lambda r: Case(50 * np.exp(np.cumsum(r.normal(0.003, 0.03, r.integers(200, 800)))), []),
    "a walk that gets wilder": _wilder_walk,
}
