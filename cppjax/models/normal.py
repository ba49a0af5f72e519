"""Normal and log-normal values whose mean and variance both change.

The prior is the conjugate normal-inverse-gamma, so the predictive is a Student t. The statistics are a running
posterior mean and a sum of squared residuals, in the prior's units, which stay accurate however far the data lie from
zero.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from cppjax.models.base import Context, Distribution, Stats, parameter
from cppjax.models.error_bars import Bars, WithErrorBars, errors_setting, prior_for
from cppjax.models.lazy import dist, laws, numpyro
from cppjax.models.normal_variance import UnknownVariance, VarianceStats
from cppjax.models.paper import PaperEvidence, log_marginal, normal_fit
from cppjax.models.runs import Before
from cppjax.numerics.linalg import materialised
from cppjax.numerics.special import LOG_2PI, forgetting_factor, log, log1p, stirling_error
from cppjax.numerics.summaries import Moments, as_floats, namespace, normal_prior
from cppjax.numerics.types import Data, Values


class NormalStats(NamedTuple):
    spread: VarianceStats
    mean: Array  # the posterior mean, from the prior's and in its units
    bars: Bars | None = None

    @property
    def weight(self) -> Array:
        return self.spread.count if self.bars is None else self.bars.weight


class NormalInverseGamma(UnknownVariance, WithErrorBars):
    """The conjugate normal prior, with the fields of `Normal`."""

    mean: Any = parameter(default=0.0)
    kappa: Any = parameter(default=1.0, positive=True)
    alpha: Any = parameter(default=1.0, positive=True)
    beta: Any = parameter(default=1.0, positive=True)

    def _standard(self, value: Array) -> Array:
        return (value - self.mean) / self._unit

    def _gain(self, stats: NormalStats, at: Context) -> tuple[Array, Array]:
        """The share of a residual that moves the mean, and its `shrink`."""
        weight = self.kappa + stats.weight
        gain = 1 / (weight * self._bar(at) ** 2 + 1) if self.errors else 1 / (weight + 1)
        return gain, weight * gain

    def empty(self, first: Array) -> NormalStats:
        spread = self._empty_spread()
        return NormalStats(spread, spread.count, self._no_bars(spread.count))

    def add(self, stats: NormalStats, value: Array, at: Context) -> NormalStats:
        residual = self._standard(value) - stats.mean
        gain, shrink = self._gain(stats, at)
        bars = stats.bars and stats.bars.plus(self._bar(at), forgetting_factor(stats.spread.count))
        return NormalStats(self._add_residual(stats.spread, residual, shrink), stats.mean + gain * residual, bars)

    def log_evidence(self, stats: NormalStats) -> Array:
        log_bars = stats.bars.log_sum if stats.bars else 0
        return self._log_spread_evidence(stats.spread) - jnp.log1p(stats.weight / self.kappa) / 2 - log_bars

    def log_predictive(self, stats: NormalStats, value: Array, at: Context) -> Array:
        return self._log_student(stats.spread, self._standard(value) - stats.mean, self._gain(stats, at)[1])

    def predictive(self, stats: NormalStats, at: Context) -> Distribution:
        return self._student(stats.spread, self.mean + self._unit * stats.mean, self._gain(stats, at)[1])

    def posterior(self, stats: NormalStats) -> dict[str, Distribution]:
        centre = self.mean + self._unit * stats.mean
        return {
            "mean": self._student(stats.spread, centre, self.kappa + stats.weight),
            "sigma": self._sigma_posterior(stats.spread),
        }

    def posterior_draw(self, stats: NormalStats, key: Array) -> dict[str, Array]:
        sigma_key, mean_key = jax.random.split(key)
        sigma = self._sigma_draw(stats.spread, sigma_key)
        offset = jax.random.normal(mean_key, dtype=sigma.dtype) * sigma / jnp.sqrt(self.kappa + stats.weight)
        return {"mean": self.mean + self._unit * stats.mean + offset, "sigma": sigma}

    def prior(self) -> dict[str, Array]:
        sigma = self._sample_sigma()
        mean = numpyro.sample("mean", dist.Normal(self.mean, sigma / jnp.sqrt(self.kappa)))
        return {"mean": mean, "sigma": sigma}

    def likelihood(self, params: dict[str, Array], at: Context) -> Distribution:
        return dist.Normal(params["mean"], params["sigma"] * self._bar(at))

    @classmethod
    def scaled(cls, x: Data) -> Self:
        return cls(**normal_prior(x))


class Normal(NormalInverseGamma, PaperEvidence):
    """Normal values; mean and variance both change between segments.

    var ~ InverseGamma(alpha, beta), and mu | var ~ Normal(mean, var / kappa). With `errors=True` the data are rows
    (value, error bar), and a value's variance is var times the square of its bar.
    """

    errors: bool = errors_setting()

    _serves_numpy = True
    _scales_on_device = True

    def standardised(self, value: Array) -> Array:
        return self._standard(value)

    def band(self, stats: NormalStats, at: Context) -> tuple[Array, Array, Array]:
        return self._student_band(stats.spread, self.mean + self._unit * stats.mean, self._gain(stats, at)[1])

    @classmethod
    def scaled(cls, x: Data, *, errors: bool = False) -> Self:
        model = cls(**prior_for(x, errors))
        return dataclasses.replace(model, errors=True) if errors else model

    def _length_terms(self, count: Array) -> list[Array]:
        shape = self.alpha + count / 2
        return [stirling_error(shape) - log(shape * (self.kappa + count)) / 2]

    def _log_gain(self, before: Before, shared: None, run: Moments, terms: list[Array]) -> Array:
        """It is written as the change in the variance's estimate, so that no two large terms cancel."""
        seen: Moments = before.summary
        weight, shape, half = self.kappa + seen.count, self.alpha + seen.count / 2, run.count / 2
        mean = seen.mean * (seen.count / weight)
        variance = (self.alpha + (seen.squares + self.kappa * mean * seen.mean) / 2) / shape
        each = log(variance) + (1 + LOG_2PI + 2 * jnp.log(self._unit))
        mean, variance, each = materialised((mean, variance, each))
        # Both divisions are made as one.
        grown, heavier = shape + half, weight + run.count
        excess = (run.squares / 2 - half * variance) * heavier + weight * half * (run.mean - mean) ** 2
        ratio = excess / (heavier * grown * variance)
        return terms[0] - before.terms[0] - grown * log1p(ratio) - half * each

    def pair_scores(self, before: Moments, after: Moments, first: Array, evidence: str, key: Array) -> Array:
        def score(moments: Moments, key: Array) -> Array:
            fitted = normal_fit(moments.count, moments.squares, 1, evidence, key)
            # One value has no variance to estimate, so the prior scores it.
            return jnp.where(moments.count > 1, fitted, log_marginal(moments, self.kappa, self.alpha))

        before_key, after_key = jax.random.split(key)
        return score(before, before_key) + score(after, after_key)


class LogNormal(NormalInverseGamma):
    """`Normal` for log(x), with the same fields.

    The evidence is a density of x, Jacobian included, so it compares with other families'.
    The predictive has no finite mean: use its median.
    """

    support = "positive numbers"

    def empty(self, first: Array) -> Stats:
        stats = super().empty(first)
        return stats, jnp.zeros_like(stats.mean)

    def add(self, stats: Stats, value: Array, at: Context) -> Stats:
        return super().add(stats[0], jnp.log(value), at), stats[1] + jnp.log(value)

    def log_evidence(self, stats: Stats) -> Array:
        return super().log_evidence(stats[0]) - stats[1]

    def log_predictive(self, stats: Stats, value: Array, at: Context) -> Array:
        return super().log_predictive(stats[0], jnp.log(value), at) - jnp.log(value)

    def predictive(self, stats: Stats, at: Context) -> Distribution:
        return laws.Exponentiated(super().predictive(stats[0], at))

    def band(self, stats: Stats, at: Context) -> tuple[Array, Array, Array]:
        logs = super().predictive(stats[0], at)
        factor = jnp.exp(1.96 * jnp.sqrt(logs.variance))
        return jnp.exp(logs.loc), jnp.exp(logs.loc) / factor, jnp.exp(logs.loc) * factor

    def posterior(self, stats: Stats) -> dict[str, Distribution]:
        return super().posterior(stats[0])

    def posterior_draw(self, stats: Stats, key: Array) -> dict[str, Array]:
        return super().posterior_draw(stats[0], key)

    def likelihood(self, params: dict[str, Array], at: Context) -> Distribution:
        return dist.LogNormal(params["mean"], params["sigma"])

    def supports(self, x: Values) -> Values | bool:
        return x > 0

    @classmethod
    def scaled(cls, x: Data) -> Self:
        x = as_floats(x)
        xp = namespace(x)
        return cls(**normal_prior(xp.log(xp.where(x > 0, x, xp.nan))))
