"""The data and the model that the GPU's benchmarks and its report share. All is in float32."""

import numpy as np
import numpyro
import numpyro.distributions as dist

from benchmarks.races import data


def levels(count: int, n: int) -> np.ndarray:
    return data(count, n).astype(np.float32)


def counts(count: int, n: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    rates = np.repeat(rng.gamma(4, 2, (count, -(-n // 50))), 50, 1)[:, :n]
    return rng.poisson(rates).astype(np.float32)


def long_tailed(y: np.ndarray) -> None:
    level, scale = numpyro.sample("level", dist.Normal(0, 3)), numpyro.sample("scale", dist.LogNormal(0, 1))
    numpyro.sample("y", dist.StudentT(4, level, scale), obs=y)
