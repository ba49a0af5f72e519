"""The data and the models that several benchmarks share. What the GPU's use is in float32."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from benchmarks.races import data
from cppjax import models


def levels(count: int, n: int) -> np.ndarray:
    return data(count, n).astype(np.float32)


def rates(count: int, n: int, rng: np.random.Generator) -> np.ndarray:
    return np.repeat(rng.gamma(4, 2, (count, -(-n // 50))), 50, 1)[:, :n]


def counts(count: int, n: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.poisson(rates(count, n, rng)).astype(np.float32)


def long_tailed(y: np.ndarray) -> None:
    level, scale = numpyro.sample("level", dist.Normal(0, 3)), numpyro.sample("scale", dist.LogNormal(0, 1))
    numpyro.sample("y", dist.StudentT(4, level, scale), obs=y)


def weekly(count: int) -> pd.DataFrame:
    """Two years of daily series, each with a weekly pattern and one step."""
    rng, day = np.random.default_rng(0), np.arange(730)
    pattern, steps = 8 * rng.normal(size=(count, 7))[:, day % 7], 12 * (day >= rng.integers(100, 600, (count, 1)))
    return pd.DataFrame(rng.normal(100 + pattern + steps, 3).T, pd.date_range("2024-01-01", periods=len(day)))


def _epidemic(y: np.ndarray, day: np.ndarray, weekday: np.ndarray, effects: np.ndarray, dispersion: float) -> None:
    level, growth = numpyro.sample("level", dist.Normal(4, 2)), numpyro.sample("growth", dist.Normal(0, 0.1))
    rate = jnp.exp(level + growth * day + jnp.append(0.0, effects)[weekday.astype(int)])
    numpyro.sample("y", dist.NegativeBinomial2(rate, dispersion), obs=y)


def reported_cases() -> tuple[np.ndarray, models.Model]:
    """Ten weeks of counts that grow and then fall, and a model with six weekday effects and the dispersion unknown."""
    day = np.arange(70) - 35
    rate = np.exp(5.4 + np.minimum(0.04 * day, -0.05 * day) + np.array([0, 0.1, 0.1, 0, -0.1, -0.5, -0.6])[day % 7])
    rows = np.column_stack([np.random.default_rng(0).negative_binomial(30, 30 / (30 + rate)), day, day % 7])
    unknowns = {"effects": dist.Normal(0, 0.5).expand([6]), "dispersion": dist.LogNormal(3, 1)}
    return rows.astype(float), models.from_numpyro(_epidemic, **unknowns)
