"""Families of likelihoods, and the protocol for writing another.

A model is a small immutable pytree with two independent faces. For the recursions it has sufficient statistics, a log
evidence and a predictive. For MCMC it has a prior and a likelihood, as NumPyro distributions.
"""

from cppjax.models.base import Context, Model, parameter, setting
from cppjax.models.binomial import Bernoulli, Binomial, NegativeBinomial
from cppjax.models.categorical import Categorical, Histogram
from cppjax.models.composite import Channels, Mixture
from cppjax.models.gamma import Exponential, Gamma, Poisson
from cppjax.models.given_evidence import from_evidence
from cppjax.models.joined import JoinedTrend
from cppjax.models.multivariate import MultivariateNormal
from cppjax.models.normal import LogNormal, Normal
from cppjax.models.normal_mean import NormalMean, NormalSharedSigma
from cppjax.models.normal_variance import NormalVariance
from cppjax.models.regression import AutoRegressive, Regression, Trend
from cppjax.models.robust import Robust
from cppjax.models.user_models import Custom, from_numpyro

FAMILIES: dict[str, type[Model]] = {
    "normal": Normal,
    "normal-mean": NormalMean,
    "normal-variance": NormalVariance,
    "normal-shared-sigma": NormalSharedSigma,
    "log-normal": LogNormal,
    "exponential": Exponential,
    "gamma": Gamma,
    "poisson": Poisson,
    "negative-binomial": NegativeBinomial,
    "bernoulli": Bernoulli,
    "binomial": Binomial,
    "categorical": Categorical,
    "histogram": Histogram,
    "regression": Regression,
    "trend": Trend,
    "joined-trend": JoinedTrend,
    "autoregressive": AutoRegressive,
    "multivariate-normal": MultivariateNormal,
    "channels": Channels,
    "level-or-trend": Mixture,
    "robust": Robust,
}
"""The names that `model=` accepts. A name stands for its family, scaled to each series."""

__all__ = ["FAMILIES", "Context", "Custom", "Model", "from_evidence", "from_numpyro", "parameter", "setting"]
__all__ += [family.__name__ for family in FAMILIES.values()]
