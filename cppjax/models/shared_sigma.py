"""Normal values whose mean changes, with one unknown variance for the whole series."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from cppjax.models.base import parameter
from cppjax.models.lazy import dist, numpyro
from cppjax.models.normal_mean import GivenSigma
from cppjax.models.paper import log_scale_marginal, normal_fit, shrunk
from cppjax.models.positioned import working
from cppjax.numerics.kinds import Data
from cppjax.numerics.summaries import normal_prior
from cppjax.numerics.sums import Moments


class NormalSharedSigma(GivenSigma):
    """Normal values; the mean changes, and one unknown variance holds throughout (the paper's Section 3.6).

    var ~ InverseGamma(alpha, beta) once, and mu | var ~ Normal(mean, var / kappa) for each segment. The posterior of
    the square root of var is `.shared["sigma"]`.
    """

    mean: Any = parameter(default=0.0)
    kappa: Any = parameter(default=1.0, positive=True)
    alpha: Any = parameter(default=1.0, positive=True)
    beta: Any = parameter(default=1.0, positive=True)
    sigma: Any = working(0)

    first_mean = None
    merge = GivenSigma.merge
    _tied = "sigma"

    def _tied_prior(self) -> Array:
        return numpyro.sample("precision", dist.Gamma(self.alpha, self.beta)) ** -0.5

    @property  # type: ignore[misc]
    def scale(self) -> Array:  # type: ignore[override]
        return self.sigma / jnp.sqrt(self.kappa)

    def pair_scores(self, before: Moments, after: Moments, first: Array, evidence: str, key: Array) -> Array:
        """The two segments in view pool their residuals to estimate the variance, so `sigma` plays no part."""
        ratio = self.sigma * jnp.sqrt(self.alpha / self.beta)
        before, after = (Moments(run.count, run.mean * ratio, run.squares * ratio**2) for run in (before, after))
        count = before.count + after.count
        (left, left_occam), (right, right_occam) = shrunk(before, self.kappa), shrunk(after, self.kappa)
        marginal = left_occam + right_occam + log_scale_marginal(count, left + right, self.alpha)
        if evidence == "marginal":
            return marginal
        means = jnp.sign(before.count) + jnp.sign(after.count)
        fitted = normal_fit(count, before.squares + after.squares, means, evidence, key)
        return jnp.where(count > means, fitted, marginal)

    def prior(self) -> dict[str, Array]:
        mean = super().prior()["mean"]
        return {"mean": mean, "offset": (mean - self.mean) / self.sigma, "sigma": self.sigma}

    @classmethod
    def scaled(cls, x: Data) -> Self:
        return cls(**normal_prior(x))
