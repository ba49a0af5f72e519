"""Integrals over unknowns, against dense quadrature of plain calls and against MCMC."""

import itertools
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy import special, stats

import cppjax
from cppjax import models
from validation.common import Study, main, steps_of

POINTS = (81, 41, 29)  # along each axis, by the number of axes
DROP = 16.0  # the grid covers all that is within this of the highest log density
SCALE, HAZARD = 3.0, 0.01


class Axis(NamedTuple):
    """An unknown's prior, for cppjax and again from SciPy, and the range of its coordinate in which to look."""

    prior: Callable[[], dist.Distribution]
    log_density: Callable[[np.ndarray], np.ndarray]  # of the coordinate
    value: Callable[[np.ndarray], np.ndarray]
    reach: tuple[float, float]


def _sigma(prior: Callable[[], dist.Distribution], law: stats.rv_continuous) -> dict[str, Axis]:
    return {"sigma": Axis(prior, lambda u: law.logpdf(np.exp(u)) + u, np.exp, (-8, 8))}


def _hazard(a: float, b: float) -> dict[str, Axis]:
    def log_density(u: np.ndarray) -> np.ndarray:
        return a * special.log_expit(u) + b * special.log_expit(-u) - special.betaln(a, b)

    return {"hazard": Axis(lambda: dist.Beta(a, b), log_density, special.expit, (-30, 15))}


SIGMA = _sigma(lambda: dist.HalfNormal(2), stats.halfnorm(scale=2))
MEAN = {"mean": Axis(lambda: dist.Normal(0, 100), stats.norm(0, 100).logpdf, np.asarray, (-50, 50))}
CASES = {
    "sigma": (200, SIGMA),
    "sigma, sharp": (5000, SIGMA),
    "sigma ~ HalfCauchy(10,000)": (200, _sigma(lambda: dist.HalfCauchy(1e4), stats.halfcauchy(scale=1e4))),
    "sigma ~ Gamma(0.001, 0.001)": (200, _sigma(lambda: dist.Gamma(0.001, 0.001), stats.gamma(0.001, scale=1000))),
    "hazard, sharp": (5000, _hazard(1, 30)),
    "hazard ~ Beta(0.5, 0.5)": (200, _hazard(0.5, 0.5)),
    "sigma and hazard, sharp": (5000, SIGMA | _hazard(1, 1)),
    "sigma, hazard and mean": (300, SIGMA | _hazard(1, 1) | MEAN),
}


def _steps(n: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.normal(0, 2, n)[(rng.random(n) < 0.02).cumsum()] + rng.normal(size=n)


def _posterior(x: np.ndarray, given: dict[str, np.ndarray | dist.Distribution]) -> cppjax.Posterior:
    model = models.NormalMean(given.get("sigma", 1.0), given.get("mean", 0.0), SCALE)
    return cppjax.exact(x, model, given.get("hazard", HAZARD), second_last=False)


def quadrature(x: np.ndarray, axes: dict[str, Axis]) -> tuple[np.ndarray, float]:
    """P(i+) and the log evidence, on an even grid. Coarser grids first close in on the posterior."""
    box, count = np.array([axis.reach for axis in axes.values()], float), 13
    while True:
        points = np.array([*itertools.product(*(np.linspace(*ends, count) for ends in box))])
        columns, step = [*zip(axes, axes.values(), points.T, strict=True)], np.diff(box)[:, 0] / (count - 1)
        each = _posterior(x[None, None], {name: axis.value(u)[:, None] for name, axis, u in columns})
        heights = each.log_evidence[:, 0] + sum(axis.log_density(u) for _, axis, u in columns)
        if count == POINTS[len(axes) - 1]:
            return special.softmax(heights) @ each.last[:, 0], special.logsumexp(heights) + np.log(step).sum()
        high = points[heights > heights.max() - DROP]
        closer = np.column_stack([high.min(0) - step, high.max(0) + step]).clip(box[:, :1], box[:, 1:])
        count, box = count if (np.diff(closer) < 0.7 * np.diff(box)).any() else POINTS[len(axes) - 1], closer


def _against_quadrature(name: str) -> dict[str, str | float]:
    n, axes = CASES[name]
    posterior = _posterior(_steps(n), {unknown: axis.prior() for unknown, axis in axes.items()})
    last, log_evidence = quadrature(_steps(n), axes)
    gaps = {"TV": abs(posterior.last - last).sum() / 2, "its error": posterior.error}
    gaps["gap in log evidence"] = abs(posterior.log_evidence - log_evidence)
    return {"unknown": name, "values": n} | {title: f"{gap:.0e}" for title, gap in gaps.items()}


def _with_pattern(y: np.ndarray, phase: np.ndarray, effects: np.ndarray) -> None:
    numpyro.sample("y", dist.Normal(numpyro.sample("level", dist.Normal(0, SCALE)) + effects[phase.astype(int)]), obs=y)


def _against_mcmc(period: int) -> dict[str, str | float]:
    phase, began = np.arange(64) % period, time.perf_counter()
    x = np.column_stack([_steps(64) + np.random.default_rng(1).normal(size=period)[phase], phase])
    model = models.from_numpyro(_with_pattern, effects=dist.Normal(0, 1).expand([period]))
    posterior = cppjax.exact(x, model, 0.02, second_last=False)
    seconds, truth = time.perf_counter() - began, cppjax.mcmc(x, model, 0.02)
    return {
        "unknowns": period,
        "TV from MCMC": abs(posterior.last - truth.last).sum() / 2,
        "MCMC's error": float(truth.error),
        "its error": float(posterior.error),
        "worst gap in a mean": abs(posterior.shared["effects"].mean - truth.shared["effects"].mean).max(),
        "seconds, with compiling": seconds,
    }


def run(study: Study) -> pd.DataFrame:
    names = list(CASES)[: study.size(None, 1)]
    table = study.table("unknowns", [_against_quadrature(name) for name in steps_of(names, "Quadrature")])
    if not study.quick:
        study.table("unknowns_sampled", [_against_mcmc(period) for period in steps_of((7, 16), "MCMC")])
    return table


if __name__ == "__main__":
    main(run, __doc__)
