"""`detect` on trends that turn, beside the narrowest-over-threshold search of skchange."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.signal import lfilter

import cppjax
from validation import peers
from validation.common import Study, main, steps_of


class Trend(NamedTuple):
    """Values, the true slope of each segment, and what `detect` is told. On a log scale the slopes are of logs."""

    x: np.ndarray
    slopes: np.ndarray
    is_log: bool = False
    options: Mapping[str, Any] = {}


NOISES: dict[str, Callable[[Generator, int], np.ndarray]] = {
    "sd 1": lambda rng, n: rng.normal(size=n),
    "sd 1.41": lambda rng, n: rng.normal(0, 2**0.5, n),
    "t(5)": lambda rng, n: rng.standard_t(5, n) * 0.6**0.5,
}
# The length, the first level and slope, the knots, and the change of slope at each.
WAVES = {
    "wave1": (1408, 1, 1 / 256, [256, 512, 768, 1024, 1152, 1280, 1344], [(-1) ** k * k / 64 for k in range(1, 8)]),
    "wave2": (1500, -0.5, 1 / 64, range(150, 1500, 150), [(-1) ** k / 32 for k in range(1, 10)]),
}


def _wave(name: str, noise: str, rng: Generator) -> Trend:
    n, level, slope, knots, turns = WAVES[name]
    t = np.arange(1, n + 1)
    x = level + slope * t + np.maximum(t[:, None] - knots, 0) @ turns + NOISES[noise](rng, n)
    # The second wave is periodic, and would rightly be taken for a season.
    return Trend(x, np.cumsum([slope, *turns]), options={"season": None} if name == "wave2" else {})


def _four_bends(rng: Generator, correlation: float = 0.0) -> Trend:
    slopes = np.array([0.2, -0.05, 0.15, -0.1, 0.1])
    noise = lfilter([1], [1, -correlation], rng.normal(size=370))
    return Trend(slopes.repeat([70, 50, 100, 60, 90]).cumsum() + noise, slopes)


def _yearly_rates(rng: Generator) -> Trend:
    knots, logs = [0, 9, 19, 24, 35], [0, 0.07, -0.09, -0.03, -0.3]
    x = 50 * np.exp(np.interp(np.arange(36), knots, logs) + rng.normal(0, 0.008, 36))
    return Trend(x, np.diff(logs) / np.diff(knots), is_log=True)


def _rare_successes(rng: Generator) -> Trend:
    x = rng.binomial(15_000, 1e-3 * 1.25 ** np.maximum(np.arange(30) - 14, 0))
    return Trend(x * 1.0, np.log([1, 1.25]), True, {"trials": np.full(30, 15_000)})


def _running_total(rng: Generator) -> Trend:
    rates = np.array([0.1, 0.25])
    return Trend(np.cumsum(rates.repeat([505, 225]) * rng.lognormal(0, 0.3, 730)), rates * np.exp(0.3**2 / 2))


KINDS: dict[str, Callable[[Generator], Trend]] = {
    "four bends": _four_bends,
    "four bends in correlated noise": functools.partial(_four_bends, correlation=0.5),
    "36 yearly rates, with three bends": _yearly_rates,
    "rare successes that start to grow": _rare_successes,
    "a running total whose rate rises": _running_total,
} | {f"{name}, {noise}": functools.partial(_wave, name, noise) for name in WAVES for noise in NOISES}


def _covered(trend: Trend, finding: cppjax.Finding) -> list[bool]:
    """Whether each slope is in its interval. Nothing is judged unless the count and the scale are the true ones."""
    if len(finding.segments) != len(trend.slopes) or trend.is_log != (finding.segments[0].growth is not None):
        return []
    intervals = [each.growth_interval or each.slope_interval for each in finding.segments]
    truths = 100 * np.expm1(trend.slopes) if trend.is_log else trend.slopes
    return [low <= truth <= high for (low, high), truth in zip(intervals, truths, strict=True)]


def run(study: Study) -> pd.DataFrame:
    rows, rng = [], np.random.default_rng(2026)
    for kind in steps_of(study.size(KINDS, ["four bends"]), "Bends"):
        trends = [KINDS[kind](rng) for _ in range(study.size(100, 4))]
        findings = cppjax.detect(np.stack([trend.x for trend in trends]), **trends[0].options)
        reported = {
            "cppjax": [finding.changepoints for finding in findings],
            "skchange": [peers.narrowest_over_threshold(trend.x) for trend in trends],
        }
        right = {
            name: round(100 * np.mean([len(each) == len(trends[0].slopes) - 1 for each in lists]))
            for name, lists in reported.items()
        }
        covered = [each for pair in zip(trends, findings, strict=True) for each in _covered(*pair)]
        rows.append({"kind of series": kind, **right, "slopes covered": np.mean(covered)})
    return study.table("bends", rows)


if __name__ == "__main__":
    main(run, __doc__)
