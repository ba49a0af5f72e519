"""What the families with normal noise of unknown variance share.

They work in units of the prior's scale, sqrt(beta / alpha), so that the data's own units never matter.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from cppjax.models.base import Distribution, Model
from cppjax.models.lazy import dist, laws, numpyro
from cppjax.numerics.special import (
    FLOAT32_MEMORY,
    LOG_2PI,
    half_step_ratio,
    library_of,
    log,
    log1p,
    log_rising,
    retention,
)


class Spread(NamedTuple):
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

    def _shape(self: Any, spread: Spread) -> Array:
        return self.alpha + spread.count / 2

    def _empty_spread(self: Any) -> Spread:
        xp = library_of(self.alpha)
        alpha = xp.asarray(self.alpha)
        return Spread(xp.zeros_like(alpha), alpha, half_step_ratio(alpha))

    def _add_residual(self: Any, spread: Spread, residual: Array, shrink: Array | float) -> Spread:
        keep = retention(spread.count)
        if isinstance(keep, float):
            return Spread(spread.count + 1, spread.rate + shrink * residual**2 / 2, self._shape(spread) / spread.ratio)
        rate = spread.rate * keep + shrink * residual**2 / 2
        # Halving spares the prior, and restarts the ratio from its limit: sqrt(shape - 1/4).
        halved = keep < 1
        rate = jnp.where(halved, rate + self.alpha / 2, rate)
        ratio = jnp.where(halved, jnp.sqrt(self.alpha + (FLOAT32_MEMORY + 1) / 4), self._shape(spread) / spread.ratio)
        return Spread(spread.count * keep + 1, rate, ratio)

    def _log_student(self, spread: Spread, residual: Array, shrink: Array | float) -> Array:
        precision = shrink / spread.rate
        height = log(spread.ratio**2 * precision) / 2 - (LOG_2PI / 2 + library_of(self._unit).log(self._unit))
        return height - (self._shape(spread) + 0.5) * log1p(precision * residual**2 / 2)

    def _log_spread_evidence(self: Any, spread: Spread) -> Array:
        half = spread.count / 2
        gammas = log_rising(jnp.asarray(self.alpha), half) + self.alpha * jnp.log(self.alpha)
        return gammas - self._shape(spread) * jnp.log(spread.rate) - half * (LOG_2PI + 2 * jnp.log(self._unit))

    def _student(self, spread: Spread, centre: Array, shrink: Array | float) -> Distribution:
        shape = self._shape(spread)
        return laws.StudentT(2 * shape, centre, self._unit * jnp.sqrt(spread.rate / (shape * shrink)))

    def _student_band(self, spread: Spread, centre: Array, shrink: Array | float) -> tuple[Array, Array, Array]:
        """`band` without NumPyro, whose import would be a good part of a short run of `detect`."""
        reach = 1.96 * self._unit * jnp.sqrt(spread.rate / (jnp.maximum(self._shape(spread) - 1, 0) * shrink))
        return centre, centre - reach, centre + reach

    def _sigma_posterior(self, spread: Spread) -> Distribution:
        return laws.RootInverseGamma(self._shape(spread), self._unit * jnp.sqrt(spread.rate))

    def _sigma_draw(self, spread: Spread, key: Array) -> Array:
        return self._sigma_posterior(spread).sample(key)

    def _sample_sigma(self: Any) -> Array:
        return numpyro.sample("precision", dist.Gamma(self.alpha, self.beta)) ** -0.5
