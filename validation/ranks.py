"""Simulation-based calibration of `Smoothed.draws` (Talts et al. 2018). The series are made in NumPy alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy import stats

import cppjax
from cppjax import models
from validation.common import Study, main, steps_of

N, HAZARD, DRAWS, BINS, MIDDLE = 24, 0.08, 63, 8, 12


class Trial(NamedTuple):
    """`truths` has what each series was drawn from, under the names of the draws."""

    x: np.ndarray
    truths: dict[str, np.ndarray]
    model: models.Model
    hazard: float | dist.Distribution = HAZARD
    changes: int | None = None


def _in_force(change: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, change.cumsum(1), 1)


def _changes(rng: np.random.Generator, count: int, hazard: float | np.ndarray = HAZARD) -> np.ndarray:
    return (rng.random((count, N)) < hazard) & (np.arange(N) > 0)


def _normal(rng: np.random.Generator, count: int) -> Trial:
    change = _changes(rng, count)
    variance = _in_force(change, 2 / rng.gamma(3, size=(count, N)))
    mean = _in_force(change, rng.normal(size=(count, N))) * np.sqrt(variance / 0.2)
    truths = {"change": change, "mean": mean, "sigma": variance**0.5}
    return Trial(rng.normal(mean, variance**0.5), truths, models.Normal(0, 0.2, 3, 2))


def _counted(rng: np.random.Generator, count: int) -> Trial:
    change = np.pad(rng.permuted(np.tile(np.arange(N - 1) < 2, (count, 1)), axis=1), [(0, 0), (1, 0)])
    rate = _in_force(change, rng.gamma(2, 2, (count, N)))
    return Trial(rng.poisson(rate), {"change": change, "rate": rate}, models.Poisson(2, 0.5), changes=2)


def _unknowns(rng: np.random.Generator, count: int) -> Trial:
    hazard, sigma = rng.beta(2, 15, count), rng.lognormal(0, 0.5, count)
    change = _changes(rng, count, hazard[:, None])
    mean = _in_force(change, rng.normal(0, 3, (count, N)))
    truths = {"change": change, "mean": mean, "sigma": sigma, "hazard": hazard}
    model = models.NormalMean(dist.LogNormal(0, 0.5), scale=3)
    return Trial(rng.normal(mean, sigma[:, None]), truths, model, dist.Beta(2, 15))


def _segment(y: np.ndarray) -> None:
    numpyro.sample("y", dist.StudentT(4, numpyro.sample("level", dist.Normal(0, 3))), obs=y)


def _numerical(rng: np.random.Generator, count: int) -> Trial:
    change = _changes(rng, count)
    level = _in_force(change, rng.normal(0, 3, (count, N)))
    x = level + rng.standard_t(4, (count, N))
    return Trial(x, {"change": change, "level": level}, models.from_numpyro(_segment))


TRIALS: dict[str, Callable[[np.random.Generator, int], Trial]] = {
    "Normal": _normal,
    "Poisson, two changes": _counted,
    "unknown sigma and hazard": _unknowns,
    "from_numpyro, Student-t": _numerical,
}


def uniformity(truth: np.ndarray, draws: np.ndarray, rng: np.random.Generator) -> float:
    """The p-value of the truths' ranks among their draws being uniform. Ties are broken at random."""
    rank = (draws < truth).sum(0) + rng.integers((draws == truth).sum(0) + 1)
    return float(stats.chisquare(np.bincount(rank * BINS // (DRAWS + 1), minlength=BINS)).pvalue)


def _quantities(arrays: dict[str, np.ndarray], timed: list[str]) -> dict[str, np.ndarray]:
    change = arrays["change"]
    quantities = {"number of changes": change.sum(-1), "last change": (change * np.arange(N)).max(-1)}
    return quantities | {
        name: array[..., MIDDLE] if name in timed else array for name, array in arrays.items() if name != "change"
    }


def trial(name: str, count: int) -> dict[str, float]:
    rng = np.random.default_rng(0)
    x, truths, model, hazard, changes = TRIALS[name](rng, count)
    drawn = cppjax.smooth(x, model, hazard, changes=changes).draws(DRAWS, key=0)
    timed = [each for each in truths if "time" in drawn[each].dims]
    true, sampled = _quantities(truths, timed), _quantities({each: drawn[each].values for each in truths}, timed)
    return {quantity: uniformity(true[quantity], sampled[quantity], rng) for quantity in true}


def run(study: Study) -> pd.DataFrame:
    rows = []
    for name in steps_of(list(TRIALS)[: study.size(None, 1)], "Ranks"):
        count = study.size(64 if "numpyro" in name else 500, 256)
        p_values = trial(name, count)
        rows.append({"model": name, "series": count, "ranked": ", ".join(p_values), "least p": min(p_values.values())})
    return study.table("ranks", rows)


if __name__ == "__main__":
    main(run, __doc__)
