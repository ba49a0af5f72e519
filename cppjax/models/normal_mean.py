"""Normal values whose mean changes while their variance does not.

The mean has a conjugate normal prior, so each update is that of a Kalman filter with a constant state. In `NormalMean`
the variance is known. In `NormalSharedSigma` it is one unknown for the whole series, which is integrated out
numerically.
"""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from cppjax.models.base import Context, Distribution, parameter
from cppjax.models.error_bars import Bars, WithErrorBars, errors_setting, prior_for
from cppjax.models.lazy import dist, numpyro
from cppjax.models.numerical import working
from cppjax.models.paper import PaperEvidence, log_scale_marginal, normal_fit, shrunk
from cppjax.models.runs import Before
from cppjax.numerics.special import LOG_2PI, forgetting_factor, log
from cppjax.numerics.summaries import Moments, normal_prior
from cppjax.numerics.types import Data


class MeanStats(NamedTuple):
    """In units of sigma, from the prior's mean."""

    count: Array  # type: ignore[assignment]
    mean: Array
    squares: Array
    prior_variance: Array  # 0 where the mean is pinned
    bars: Bars | None = None

    @property
    def weight(self) -> Array:
        return self.count if self.bars is None else self.bars.weight


class GivenSigma(WithErrorBars, PaperEvidence):
    """What `NormalMean` computes. A subclass has its `sigma`, `mean`, `scale` and `first_mean`."""

    if TYPE_CHECKING:
        sigma: Any = dataclasses.field(init=False)
        mean: Any = dataclasses.field(init=False)
        scale: Any = dataclasses.field(init=False)
        first_mean: Any = dataclasses.field(init=False)

    def standardised(self, value: Array) -> Array:
        return (value - self.mean) / self.sigma

    def _variance(self, stats: MeanStats) -> Array:
        return stats.prior_variance / (1 + stats.weight * stats.prior_variance)

    def _next_variance(self, stats: MeanStats, at: Context) -> Array:
        return self._bar(at) ** 2 + self._variance(stats)

    def empty(self, first: Array) -> MeanStats:
        variance = jnp.square(self.scale / self.sigma)
        zero = jnp.zeros_like(variance)
        if self.first_mean is None:
            return MeanStats(zero, zero, zero, variance, self._no_bars(zero))
        pinned = self.standardised(self.first_mean)
        mean, variance = jnp.where(first, pinned, zero), jnp.where(first, zero, variance)
        return MeanStats(zero, mean, zero, variance, self._no_bars(zero))

    def add(self, stats: MeanStats, value: Array, at: Context) -> MeanStats:
        residual, variance = self.standardised(value) - stats.mean, self._variance(stats)
        whole, keep = self._next_variance(stats, at), forgetting_factor(stats.count)
        return stats._replace(
            count=stats.count * keep + 1,
            mean=stats.mean + residual * variance / whole,
            squares=stats.squares + residual**2 / whole,
            bars=stats.bars and stats.bars.plus(self._bar(at), keep),
        )

    def log_evidence(self, stats: MeanStats) -> Array:
        constant = stats.count * (LOG_2PI + 2 * jnp.log(self.sigma)) + (2 * stats.bars.log_sum if stats.bars else 0)
        return -(constant + jnp.log1p(stats.weight * stats.prior_variance) + stats.squares) / 2

    def log_predictive(self, stats: MeanStats, value: Array, at: Context) -> Array:
        variance = self._next_variance(stats, at)
        misfit = (self.standardised(value) - stats.mean) ** 2 / variance
        return -(log(variance) + misfit) / 2 - (LOG_2PI / 2 + jnp.log(self.sigma))

    def predictive(self, stats: MeanStats, at: Context) -> Distribution:
        return dist.Normal(self.mean + self.sigma * stats.mean, self.sigma * jnp.sqrt(self._next_variance(stats, at)))

    def posterior(self, stats: MeanStats) -> dict[str, Distribution]:
        # A pinned mean has no width, which a Normal cannot express.
        width = jnp.maximum(jnp.sqrt(self._variance(stats)), jnp.finfo(stats.mean.dtype).eps)
        return {"mean": dist.Normal(self.mean + self.sigma * stats.mean, self.sigma * width)}

    def band(self, stats: MeanStats, at: Context) -> tuple[Array, Array, Array]:
        centre = self.mean + self.sigma * stats.mean
        reach = 1.96 * self.sigma * jnp.sqrt(self._next_variance(stats, at))
        return centre, centre - reach, centre + reach

    def _log_gain(self, before: Before, shared: None, run: Moments, terms: list[Array]) -> Array:
        prior, seen = self.empty(before.is_first), before.summary
        variance = prior.prior_variance / (1 + seen.count * prior.prior_variance)
        mean = prior.mean + seen.count * variance * (seen.mean - prior.mean)
        misfit = run.squares + run.count * (run.mean - mean) ** 2 / (1 + run.count * variance)
        return -(misfit + log(1 + run.count * variance) + run.count * (LOG_2PI + 2 * jnp.log(self.sigma))) / 2

    def prior(self) -> dict[str, Array]:
        return {"mean": numpyro.sample("mean", dist.Normal(self.mean, self.scale))}

    def likelihood(self, params: dict[str, Array], at: Context) -> Distribution:
        mean = params["mean"] if self.first_mean is None else jnp.where(at.first, self.first_mean, params["mean"])
        return dist.Normal(mean, self.sigma * self._bar(at))


class NormalMean(GivenSigma):
    """Normal values with known `sigma`; mu ~ Normal(mean, scale^2) changes between segments.

    `first_mean` pins the mean of the first segment only: the paper's known mu_0. With `errors=True` the data are rows
    (value, error bar), and a value's standard deviation is `sigma` times its bar.
    """

    sigma: Any = parameter(default=1.0, positive=True)
    mean: Any = parameter(default=0.0)
    scale: Any = parameter(default=1.0, positive=True)
    first_mean: Any = parameter(default=None, learn=False)
    errors: bool = errors_setting()

    def pair_scores(self, before: Moments, after: Moments, first: Array, evidence: str, key: Array) -> Array:
        # A mean drawn z standard errors off costs z^2 / 2. Each row is normalised by itself, so one draw
        # for each split gives every row the law of independent draws, at a linear cost.
        size, dtype = len(after.count), after.count.dtype
        z = jax.random.normal(key, (2, size, 1), dtype) if evidence == "draw" else jnp.zeros((2, size, 1), dtype)

        def misfit(moments: Moments, z: Array, opens: Array) -> Array:
            free = jnp.where(moments.count > 0, z**2, 0)
            if self.first_mean is None:
                return moments.squares + free
            pinned = moments.count * (moments.mean - self.standardised(self.first_mean)) ** 2
            return moments.squares + jnp.where(opens, pinned, free)

        whole = first[0] & (jnp.arange(size)[:, None] == 0)
        return -(misfit(before, z[0], first) + misfit(after, z[1], whole)) / 2

    @classmethod
    def scaled(cls, x: Data, *, errors: bool = False) -> Self:
        prior = prior_for(x, errors)
        model = cls(prior["beta"] ** 0.5, prior["mean"], (prior["beta"] / prior["kappa"]) ** 0.5)
        return dataclasses.replace(model, errors=True) if errors else model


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
