"""Normal values with outliers, as a contaminated normal likelihood.

Each value comes from its segment's normal or, rarely, from one wide Cauchy. There is no conjugate prior, so the
evidence is integrated numerically, as for a user's own model.
"""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.errors import InputError
from cppjax.models.base import Context, Distribution, Stats, is_traced, parameter
from cppjax.models.lazy import dist, laws, numpyro
from cppjax.models.user_models import Numerical
from cppjax.numerics.summaries import as_floats, namespace, positive_or, quantile
from cppjax.numerics.types import Data


class Robust(Numerical):
    """Normal values, any of which may instead be an outlier that says nothing about its segment.

    mu ~ Normal(mean, scale^2) and log(sigma) ~ Normal(log(noise), 1) change between segments. With probability
    `outliers` a value comes from Cauchy(mean, 10 x scale), the same in every segment, so no spike is a change.
    The predictive's mean is that of the values that are not outliers.
    """

    mean: Any = parameter(default=0.0)
    scale: Any = parameter(default=3.0, positive=True)
    noise: Any = parameter(default=1.0, positive=True)
    outliers: Any = parameter(default=0.02, positive=True, learn=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_traced(self.outliers) and np.any(np.asarray(self.outliers) >= 1):
            raise InputError(f"Robust: outliers is a probability, and must be below 1, not {self.outliers}.")

    def prior(self) -> dict[str, Array]:
        return {
            "mean": numpyro.sample("mean", dist.Normal(self.mean, self.scale)),
            "sigma": numpyro.sample("sigma", dist.LogNormal(jnp.log(self.noise), 1.0)),
        }

    def likelihood(self, params: dict[str, Array], at: Context) -> Distribution:
        clean, wild = dist.Normal(params["mean"], params["sigma"]), dist.Cauchy(self.mean, 10 * self.scale)
        return laws.Contaminated(
            laws.FiniteMixture([clean, wild], jnp.stack([1 - self.outliers, self.outliers])), clean
        )

    def band(self, stats: Stats, at: Context) -> tuple[Array, Array, Array]:
        law = self.predictive(stats, at)
        reach = 1.96 * jnp.sqrt(law.variance)
        return law.mean, law.mean - reach, law.mean + reach

    @classmethod
    def scaled(cls, x: Data) -> Self:
        x = as_floats(x)
        xp = namespace(x)
        centre = quantile(x, 0.5)
        distance = xp.abs(x - centre[..., None])
        reach = positive_or(quantile(distance, 0.9), positive_or(quantile(distance, 1.0), 1.0))
        return cls(centre, 2 * reach, positive_or(1.05 * quantile(abs(xp.diff(x)), 0.5), reach / 2))
