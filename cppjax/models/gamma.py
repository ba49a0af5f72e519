"""Families whose rate changes, with a conjugate Gamma prior: Poisson counts, and exponential or Gamma amounts.

The posterior of the rate is Gamma(shape + left, rate + right), where `left` and `right` are two running totals of the
data. For counts those are the events and the exposure.
"""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlogy

from cppjax.models.base import Context, Distribution, Model, is_count, parameter, setting
from cppjax.models.lazy import dist, laws, numpyro
from cppjax.numerics.special import log, log1p, log_rising, log_split
from cppjax.numerics.summaries import Totals, as_floats, average, centre_and_spread, noise_sd, positive_or
from cppjax.numerics.types import Data, Values


class _GammaRate(Model):
    shape: Any = parameter(default=1.0, positive=True)
    rate: Any = parameter(default=1.0, positive=True)

    @property
    def _form(self) -> Array | float:
        """The shape of the values' own distribution."""
        raise NotImplementedError

    def _log_constant(self, value: Array) -> Array:
        return xlogy(self._form - 1, value) - gammaln(self._form)

    def empty(self, first: Array) -> Totals:
        return Totals.zero(self.shape)

    def add(self, stats: Totals, value: Array, at: Context) -> Totals:
        return stats.plus(self._form, value, self._log_constant(value))

    def log_evidence(self, stats: Totals) -> Array:
        rates = self.shape * jnp.log1p(stats.right / self.rate) + stats.left * jnp.log(self.rate + stats.right)
        return log_rising(self.shape, stats.left) - rates + stats.log_constant

    def log_predictive(self, stats: Totals, value: Array, at: Context) -> Array:
        shape, rate = self.shape + stats.left, self.rate + stats.right
        rates = shape * log1p(value / rate) + self._form * log(rate + value)
        return log_rising(shape, self._form) - rates + self._log_constant(value)

    def predictive(self, stats: Totals, at: Context) -> Distribution:
        return laws.BetaPrime(self._form, self.shape + stats.left, self.rate + stats.right)

    def posterior(self, stats: Totals) -> dict[str, Distribution]:
        return {"rate": dist.Gamma(self.shape + stats.left, self.rate + stats.right)}

    def prior(self) -> dict[str, Array]:
        return {"rate": numpyro.sample("rate", dist.Gamma(self.shape, self.rate))}


class Exponential(_GammaRate):
    """Exponential values whose rate ~ Gamma(shape, rate)."""

    support = "numbers from 0 up"

    @property
    def _form(self) -> Array | float:
        return jnp.ones_like(self.shape)

    def likelihood(self, params: dict[str, Array], at: Context) -> Distribution:
        return dist.Exponential(params["rate"])

    def supports(self, x: Values) -> Values | bool:
        return x >= 0

    @classmethod
    def scaled(cls, x: Data) -> Self:
        return cls(2.0, positive_or(average(as_floats(x)), 1.0))


class Gamma(_GammaRate):
    """Gamma values with shape `known_shape`, whose rate ~ Gamma(shape, rate)."""

    known_shape: Any = parameter(default=1.0, positive=True)

    support = "positive numbers"

    @property
    def _form(self) -> Array | float:
        return self.known_shape

    def likelihood(self, params: dict[str, Array], at: Context) -> Distribution:
        return dist.Gamma(self.known_shape, params["rate"])

    def supports(self, x: Values) -> Values | bool:
        return x > 0

    @classmethod
    def scaled(cls, x: Data, *, known_shape: Values | float | None = None) -> Self:
        x = as_floats(x)
        mean, spread = centre_and_spread(x)
        mean = positive_or(mean, 1.0)
        if known_shape is None:
            known_shape = (mean / noise_sd(x, spread)) ** 2
        return cls(2.0, mean / known_shape, known_shape)


class Poisson(Model):
    """Counts with lambda ~ Gamma(shape, rate).

    With `exposure=True` the data are rows (count, exposure), and a count's mean is lambda x exposure.
    """

    shape: Any = parameter(default=1.0, positive=True)
    rate: Any = parameter(default=1.0, positive=True)
    exposure: bool = setting(default=False)

    support = "whole numbers from 0 up, and positive exposures"

    def _exposure(self, at: Context) -> Any:
        return at.known[0] if self.exposure else 1.0

    def empty(self, first: Array) -> Totals:
        return Totals.zero(self.shape)

    def add(self, stats: Totals, value: Array, at: Context) -> Totals:
        exposure = self._exposure(at)
        return stats.plus(value, exposure, value * jnp.log(exposure) - gammaln(value + 1))

    def log_evidence(self, stats: Totals) -> Array:
        rates = self.shape * jnp.log1p(stats.right / self.rate) + stats.left * jnp.log(self.rate + stats.right)
        return log_rising(self.shape, stats.left) - rates + stats.log_constant

    def log_predictive(self, stats: Totals, value: Array, at: Context) -> Array:
        shape, rate, exposure = self.shape + stats.left, self.rate + stats.right, self._exposure(at)
        count = jnp.maximum(value, 1)
        some = log_split(shape, count, rate, exposure) - jnp.log(count)
        return jnp.where(value > 0, some, -shape * log1p(exposure / rate))

    def predictive(self, stats: Totals, at: Context) -> Distribution:
        return dist.GammaPoisson(self.shape + stats.left, (self.rate + stats.right) / self._exposure(at))

    def posterior(self, stats: Totals) -> dict[str, Distribution]:
        return {"rate": dist.Gamma(self.shape + stats.left, self.rate + stats.right)}

    def simulate_after(self, seen: np.ndarray, rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray | None:
        if self.exposure:
            return None
        rates = rng.gamma(self.shape + np.nansum(seen), 1 / (self.rate + np.sum(~np.isnan(seen))), (shape[0], 1))
        return rng.poisson(np.minimum(rates, 1e18), shape)

    def prior(self) -> dict[str, Array]:
        return {"rate": numpyro.sample("rate", dist.Gamma(self.shape, self.rate))}

    def likelihood(self, params: dict[str, Array], at: Context) -> Distribution:
        return dist.Poisson(params["rate"] * self._exposure(at))

    @property
    def columns(self) -> int | None:
        return 2 if self.exposure else None

    @property
    def given(self) -> int:
        return int(self.exposure)

    def supports(self, x: Values) -> Values | bool:
        return is_count(x[..., 0]) & (x[..., 1] > 0) if self.exposure else is_count(x)

    @classmethod
    def scaled(cls, x: Data, *, exposure: bool = False) -> Self:
        x = as_floats(x)
        counts, exposures = (x[..., 0], positive_or(average(x[..., 1]), 1.0)) if exposure else (x, 1.0)
        return cls(1.0, exposures / positive_or(average(counts), 1.0), exposure)
