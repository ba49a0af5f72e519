"""One model of every family, and a series drawn from it with a change in the middle."""

import functools

import numpy as np
import numpyro.distributions as dist

from cppjax import models
from cppjax.truth import simulate

_SCALE = dist.LogNormal(0, 0.5)

EXAMPLES: dict[str, models.Model] = {
    "normal": models.Normal(1, 0.3, 3, 2),
    "normal-mean": models.NormalMean(0.8, 1, 2, first_mean=0.5),
    "normal-variance": models.NormalVariance(1, 2, 3),
    "normal-shared-sigma": models.NormalSharedSigma(1, 0.3, 3, 2),
    "log-normal": models.LogNormal(0.5, 0.5, 3, 1),
    "exponential": models.Exponential(2, 3),
    "gamma": models.Gamma(2, 3, known_shape=4),
    "poisson": models.Poisson(2, 0.4),
    "poisson with exposure": models.Poisson(2, 0.4, exposure=True),
    "negative-binomial": models.NegativeBinomial(4, 3, dispersion=5),
    "bernoulli": models.Bernoulli(1, 1.5),
    "binomial": models.Binomial(2, 1.5),
    "categorical": models.Categorical([1, 2, 1]),
    "histogram": models.Histogram([0, 1, 3, 4, 8], 1),
    "regression": models.Regression(1, 0.5, 3, 2, slope_kappa=[1], centre=[2]),
    "trend": models.Trend(1, 0.3, 3, 2, slope_kappa=20, correlation=0.4),
    "autoregressive": models.AutoRegressive(1, 0.5, 4, 3, slope_kappa=12, order=2),
    "multivariate-normal": models.MultivariateNormal([0, 1], [[4, 1], [1, 3]], 0.5, 4),
    "channels": models.Channels([models.NormalMean(scale=2), models.Poisson(2, 0.5)]),
    "level-or-trend": models.Mixture([models.Normal(0, 0.3, 3, 2), models.Trend(0, 0.3, 3, 2, 10)], [2, 1]),
    "robust": models.Robust(0, 2, 1, 0.05),
    "custom Student-t": models.Custom({"loc": dist.Normal(0, 3)}, lambda loc: dist.StudentT(4, loc, 1)),
    "custom Laplace": models.Custom({"loc": dist.Normal(0, 2), "scale": _SCALE}, dist.Laplace),
    "custom Weibull": models.Custom({"scale": dist.LogNormal(0, 1), "concentration": _SCALE}, dist.Weibull),
    "custom von Mises": models.Custom({"loc": dist.Uniform(-np.pi, np.pi)}, lambda loc: dist.VonMises(loc, 3)),
}


@functools.cache
def example(name: str, n: int) -> tuple[models.Model, np.ndarray]:
    model = EXAMPLES[name]
    known = 1.0 + np.arange(n // 2 * model.given).reshape(n // 2, model.given) % 4
    halves, _ = simulate(model, n // 2, 0, batch=(2,), known=known, key=1)
    return model, np.concatenate(halves)
