"""Normal values whose mean changes, with one unknown variance for the whole series."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from cppjax.errors import InputError
from cppjax.models.base import Context, Distribution, Model, Stats, parameter
from cppjax.models.lazy import dist, numpyro
from cppjax.models.normal_mean import NormalMean
from cppjax.models.paper import PaperEvidence, log_scale_marginal, normal_fit, shrunk
from cppjax.numerics.summaries import normal_prior
from cppjax.numerics.sums import Moments


class Coupled(Model):
    """A family with a parameter that all segments share. Given it, they are independent again."""

    def empty(self, first: Array) -> Stats:
        raise self.refusal()

    def refusal(self) -> InputError:
        return InputError(
            f"{type(self).__name__} ties its segments together, so only exact, jacobi, mcmc and compare take it. "
            "Use Normal, or NormalMean with a known sigma."
        )

    def _node_count(self, n: int) -> int:
        """How many nodes `quadrature` gives for n values."""
        return 40 * math.ceil(math.sqrt(n / 2 + 16))

    def quadrature(self, x: Array) -> tuple[Array, Array]:
        """Nodes and log weights that integrate over the shared parameter's prior, for any prefix of x."""
        raise NotImplementedError

    def conditional(self, shared: Array) -> Model:
        """The model of a segment, given the shared parameter."""
        raise NotImplementedError

    def shared_prior(self) -> dict[str, Array]:
        """Draw the shared parameters with `numpyro.sample`. The likelihood gets them with the segment's own."""
        raise NotImplementedError


def whole_prior(model: Model) -> Model | Callable[[], dict[str, Array]]:
    """The prior of a segment that stands alone, and so has its own copy of any shared parameter."""
    return (lambda: model.prior() | model.shared_prior()) if isinstance(model, Coupled) else model


class NormalSharedSigma(Coupled, PaperEvidence):
    """Normal values; the mean changes, and one unknown variance holds throughout (the paper's Section 3.6).

    var ~ InverseGamma(alpha, beta) once, and mu | var ~ Normal(mean, var / kappa) for each segment.
    """

    mean: Any = parameter(default=0.0)
    kappa: Any = parameter(default=1.0, positive=True)
    alpha: Any = parameter(default=1.0, positive=True)
    beta: Any = parameter(default=1.0, positive=True)

    def standardised(self, value: Array) -> Array:
        return (value - self.mean) * jnp.sqrt(self.alpha / self.beta)

    def quadrature(self, x: Array) -> tuple[Array, Array]:
        # Whatever the segmentation, the variance's posterior is inverse gamma with a shape up to
        # alpha + n / 2 and a rate up to alpha + squares / 2. The trapezoid rule in log(var) spans them all.
        count = jnp.sum(~jnp.isnan(x)).astype(x.dtype)
        squares = jnp.nansum(self.standardised(x) ** 2)
        margin = jnp.sqrt(50 / self.alpha)
        low = -jnp.log1p(count / (2 * self.alpha)) - jnp.minimum(margin, 3.5 + jnp.log1p(1 / self.alpha))
        high = jnp.log1p(squares / (2 * self.alpha)) + margin + 15 / (self.alpha + 0.5)
        size = self._node_count(len(x))
        log_variance = jnp.linspace(low, high, size, dtype=x.dtype)
        log_weight = -self.alpha * (log_variance + jnp.expm1(-log_variance))
        constant = self.alpha * (jnp.log(self.alpha) - 1) - gammaln(self.alpha) + jnp.log((high - low) / (size - 1))
        # Nodes further apart than the posterior is wide would give a wrong answer, so give none.
        resolved = (high - low) / (size - 1) * jnp.sqrt(self.alpha + count / 2) < 1.5
        sigma = jnp.sqrt(self.beta / self.alpha) * jnp.exp(log_variance / 2)
        return sigma, jnp.where(resolved, log_weight + constant, jnp.nan)

    def conditional(self, shared: Array) -> Model:
        return NormalMean(shared, self.mean, shared / jnp.sqrt(self.kappa))

    def pair_scores(self, before: Moments, after: Moments, first: Array, evidence: str, key: Array) -> Array:
        """The two segments in view pool their residuals to estimate the variance."""
        count = before.count + after.count
        (left, left_occam), (right, right_occam) = shrunk(before, self.kappa), shrunk(after, self.kappa)
        marginal = left_occam + right_occam + log_scale_marginal(count, left + right, self.alpha)
        if evidence == "marginal":
            return marginal
        means = jnp.sign(before.count) + jnp.sign(after.count)
        fitted = normal_fit(count, before.squares + after.squares, means, evidence, key)
        return jnp.where(count > means, fitted, marginal)

    def shared_prior(self) -> dict[str, Array]:
        return {"sigma": numpyro.sample("precision", dist.Gamma(self.alpha, self.beta)) ** -0.5}

    def prior(self) -> dict[str, Array]:
        return {"offset": numpyro.sample("offset", dist.Normal(0.0, self.kappa**-0.5))}

    def likelihood(self, params: dict[str, Array], at: Context) -> Distribution:
        return dist.Normal(self.mean + params["offset"] * params["sigma"], params["sigma"])

    @classmethod
    def scaled(cls, x: Any) -> Self:
        return cls(**normal_prior(x))
