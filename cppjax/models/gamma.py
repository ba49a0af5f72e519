"""Waiting times and other positive amounts whose rate changes."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, xlogy

from cppjax.models._totals import Totals
from cppjax.models.base import Context, Distribution, Model, parameter
from cppjax.models.lazy import dist, laws, numpyro
from cppjax.numerics.kinds import Data, Values
from cppjax.numerics.special import log, log1p, log_rising
from cppjax.numerics.summaries import as_floats, average, centre_and_spread, noise, positive_or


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
            known_shape = (mean / noise(x, spread)) ** 2
        return cls(2.0, mean / known_shape, known_shape)
