"""Normal noise whose variance changes.

`UnknownVariance` holds the inverse-gamma update and the Student-t predictive that every family with such noise shares.
It works in units of the prior's scale, sqrt(beta / alpha), so that the data's own units never matter. `NormalVariance`
is the simplest such family, whose mean is known.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from cppjax.models.base import Context, Distribution, Model, parameter
from cppjax.models.lazy import dist, laws, numpyro
from cppjax.numerics.special import (
    FLOAT32_MEMORY,
    LOG_2PI,
    forgetting_factor,
    half_step_ratio,
    library_of,
    log,
    log1p,
    log_rising,
)
from cppjax.numerics.summaries import as_floats, centre_and_spread
from cppjax.numerics.types import Data


class VarianceStats(NamedTuple):
    """The inverse-gamma posterior of the variance."""

    count: Array  # type: ignore[assignment]
    rate: Array
    # Gamma(shape + 1/2) / Gamma(shape). One division updates it, where gammaln would dominate the cost.
    ratio: Array


class UnknownVariance(Model):
    """A family with var ~ InverseGamma(alpha, beta); subclasses declare those two fields.

    `residual` is a value less its prediction, and `shrink` is var over the variance of that residual.
    """

    @property
    def _unit(self: Any) -> Array:
        xp = library_of(self.alpha)
        return xp.sqrt(self.beta) / xp.sqrt(self.alpha)

    def _shape(self: Any, spread: VarianceStats) -> Array:
        return self.alpha + spread.count / 2

    def _empty_spread(self: Any) -> VarianceStats:
        xp = library_of(self.alpha)
        alpha = xp.asarray(self.alpha)
        return VarianceStats(xp.zeros_like(alpha), alpha, half_step_ratio(alpha))

    def _add_residual(self: Any, spread: VarianceStats, residual: Array, shrink: Array | float) -> VarianceStats:
        keep = forgetting_factor(spread.count)
        if isinstance(keep, float):
            return VarianceStats(
                spread.count + 1, spread.rate + shrink * residual**2 / 2, self._shape(spread) / spread.ratio
            )
        rate = spread.rate * keep + shrink * residual**2 / 2
        # Halving spares the prior, and restarts the ratio from its limit: sqrt(shape - 1/4).
        halved = keep < 1
        rate = jnp.where(halved, rate + self.alpha / 2, rate)
        ratio = jnp.where(halved, jnp.sqrt(self.alpha + (FLOAT32_MEMORY + 1) / 4), self._shape(spread) / spread.ratio)
        return VarianceStats(spread.count * keep + 1, rate, ratio)

    def _log_student(self, spread: VarianceStats, residual: Array, shrink: Array | float) -> Array:
        precision = shrink / spread.rate
        height = log(spread.ratio**2 * precision) / 2 - (LOG_2PI / 2 + library_of(self._unit).log(self._unit))
        return height - (self._shape(spread) + 0.5) * log1p(precision * residual**2 / 2)

    def _log_spread_evidence(self: Any, spread: VarianceStats) -> Array:
        half = spread.count / 2
        gammas = log_rising(jnp.asarray(self.alpha), half) + self.alpha * jnp.log(self.alpha)
        return gammas - self._shape(spread) * jnp.log(spread.rate) - half * (LOG_2PI + 2 * jnp.log(self._unit))

    def _student(self, spread: VarianceStats, centre: Array, shrink: Array | float) -> Distribution:
        shape = self._shape(spread)
        return laws.StudentT(2 * shape, centre, self._unit * jnp.sqrt(spread.rate / (shape * shrink)))

    def _student_band(self, spread: VarianceStats, centre: Array, shrink: Array | float) -> tuple[Array, Array, Array]:
        """`band` without NumPyro, whose import would be a good part of a short run of `detect`."""
        reach = 1.96 * self._unit * jnp.sqrt(spread.rate / (jnp.maximum(self._shape(spread) - 1, 0) * shrink))
        return centre, centre - reach, centre + reach

    def _sigma_posterior(self, spread: VarianceStats) -> Distribution:
        return laws.RootInverseGamma(self._shape(spread), self._unit * jnp.sqrt(spread.rate))

    def _sigma_draw(self, spread: VarianceStats, key: Array) -> Array:
        return self._sigma_posterior(spread).sample(key)

    def _sample_sigma(self: Any) -> Array:
        return numpyro.sample("precision", dist.Gamma(self.alpha, self.beta)) ** -0.5


class NormalVariance(UnknownVariance):
    """Normal values with known `mean`; var ~ InverseGamma(alpha, beta) changes between segments."""

    mean: Any = parameter(default=0.0)
    alpha: Any = parameter(default=1.0, positive=True)
    beta: Any = parameter(default=1.0, positive=True)

    def empty(self, first: Array) -> VarianceStats:
        return self._empty_spread()

    def add(self, stats: VarianceStats, value: Array, at: Context) -> VarianceStats:
        return self._add_residual(stats, (value - self.mean) / self._unit, 1.0)

    def log_evidence(self, stats: VarianceStats) -> Array:
        return self._log_spread_evidence(stats)

    def log_predictive(self, stats: VarianceStats, value: Array, at: Context) -> Array:
        return self._log_student(stats, (value - self.mean) / self._unit, 1.0)

    def predictive(self, stats: VarianceStats, at: Context) -> Distribution:
        return self._student(stats, self.mean, 1.0)

    def band(self, stats: VarianceStats, at: Context) -> tuple[Array, Array, Array]:
        return self._student_band(stats, self.mean, 1.0)

    def posterior(self, stats: VarianceStats) -> dict[str, Distribution]:
        return {"sigma": self._sigma_posterior(stats)}

    def prior(self) -> dict[str, Array]:
        return {"sigma": self._sample_sigma()}

    def likelihood(self, params: dict[str, Array], at: Context) -> Distribution:
        return dist.Normal(self.mean, params["sigma"])

    @classmethod
    def scaled(cls, x: Data) -> Self:
        mean, spread = centre_and_spread(as_floats(x))
        return cls(mean, 1.0, spread**2)
