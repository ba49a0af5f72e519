"""Small problems with unknowns, each with its answer by enumeration and quadrature."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

from cppjax import hazards, models
from tests.integration import oracle
from tests.integration.oracle import COUNTS, X, chance, even, grid, positive

HAZARD = 0.15
TIMES = np.array([0, 1, 2, 10, 11, 11.5, 13, 20])


class Case(NamedTuple):
    x: np.ndarray
    model: models.Model
    hazard: object
    points: dict[str, np.ndarray]
    answer: Callable[..., oracle.Answer]  # after so many values


def _case(x, model, hazard, points, log_m, chances, log_prior):
    return Case(x, model, hazard, points, lambda n=8, **limits: oracle.answer(n, log_m, chances, log_prior, **limits))


def sigma():
    sd, log_prior = grid(positive(stats.halfnorm(scale=2)))
    model = models.NormalMean(dist.HalfNormal(2), scale=3)
    return _case(X, model, HAZARD, {"sigma": sd}, oracle.normal_mean(X, sd, scale=3), HAZARD, log_prior)


def hazard():
    f, log_prior = grid(chance(stats.beta(1.5, 8)))
    log_m = oracle.poisson(COUNTS, 2, 0.5)
    return _case(COUNTS, models.Poisson(2, 0.5), dist.Beta(1.5, 8), {"hazard": f}, log_m, f, log_prior)


def rate_in_time():
    rate, log_prior = grid(positive(stats.gamma(2, scale=0.05), 1e-5, 2))
    prior, gaps = hazards.elapsed(TIMES, dist.Gamma(2, 20)), np.diff(TIMES, prepend=-1)
    log_m, chances = oracle.poisson(COUNTS, 2, 0.5), lambda i: -np.expm1(-rate * gaps[i])
    return _case(COUNTS, models.Poisson(2, 0.5), prior, {"hazard": rate}, log_m, chances, log_prior)


def walled():
    sd, log_prior = grid(even(stats.uniform(0.8, 2.2), 0.8, 3))
    model = models.NormalMean(dist.Uniform(0.8, 3), scale=3)
    return _case(X, model, HAZARD, {"sigma": sd}, oracle.normal_mean(X, sd, scale=3), HAZARD, log_prior)


def discrete():
    sd, log_prior = grid((np.arange(1, 5), np.log([0.25] * 4)))
    model = models.NormalMean(dist.DiscreteUniform(1, 4), scale=3)
    return _case(X, model, HAZARD, {"sigma": sd}, oracle.normal_mean(X, sd, scale=3), HAZARD, log_prior)


def two():
    sd, f, log_prior = grid(positive(stats.halfnorm(scale=2), 0.01, 12, 200), chance(stats.beta(1.5, 8), 150))
    model, log_m = models.NormalMean(dist.HalfNormal(2), scale=3), oracle.normal_mean(X, sd, scale=3)
    return _case(X, model, dist.Beta(1.5, 8), {"sigma": sd, "hazard": f}, log_m, f, log_prior)


def three():
    sd, mean, f, log_prior = grid(
        positive(stats.lognorm(0.7), 0.05, 12, 48),
        even(stats.norm(0, 3), -12, 12, 48),
        chance(stats.beta(2, 8), 48),
    )
    model = models.NormalMean(dist.LogNormal(0, 0.7), dist.Normal(0, 3), 3)
    points = {"sigma": sd, "mean": mean, "hazard": f}
    return _case(X, model, dist.Beta(2, 8), points, oracle.normal_mean(X, sd, mean, 3), f, log_prior)


def segment(y, sigma):
    numpyro.sample("y", dist.Normal(numpyro.sample("level", dist.Normal(0, 3)), sigma), obs=y)


def keyword():
    return sigma()._replace(model=models.from_numpyro(segment, sigma=dist.HalfNormal(2)))


def four():
    """The grid is of draws from the prior."""
    rng = np.random.default_rng(0)
    sd, scale = rng.lognormal([[0], [1]], 0.5, (2, 100_000))
    mean, f = rng.normal(0, 3, 100_000), rng.beta(2, 8, 100_000)
    model = models.NormalMean(dist.LogNormal(0, 0.5), dist.Normal(0, 3), dist.LogNormal(1, 0.5))
    points = {"sigma": sd, "mean": mean, "scale": scale, "hazard": f}
    return _case(X, model, dist.Beta(2, 8), points, oracle.normal_mean(X, sd, mean, scale), f, -np.log(len(f)))


CASES = {
    make.__name__: functools.cache(make)
    for make in (sigma, hazard, rate_in_time, walled, discrete, two, three, keyword, four)
}
