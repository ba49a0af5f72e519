"""Families whose rate changes, with a conjugate Gamma prior: Poisson counts, and exponential or Gamma amounts.

The posterior of the rate is Gamma(shape + left, rate + right), where `left` and `right` are two running totals of the
data. For counts those are the events and the exposure.
"""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlogy

from cppjax.models.base import Context, Distribution, is_count, parameter, setting
from cppjax.models.conjugate import LEAST_TOTAL, Pair, TwoTotals
from cppjax.models.lazy import dist, laws, numpyro
from cppjax.numerics.special import (
    log,
    log1p,
    log_and_deviance,
    log_poisson_peak,
    log_rising,
    log_split,
    stirling_error,
    stirling_error_of_total,
)
from cppjax.numerics.summaries import Totals, as_floats, average, centre_and_spread, noise_sd, positive_or
from cppjax.numerics.types import Data, Values


class _GammaPrior(TwoTotals):
    shape: Any = parameter(default=1.0, positive=True)
    rate: Any = parameter(default=1.0, positive=True)

    @property
    def _pseudocounts(self) -> Pair:
        return self.shape, self.rate

    def _size(self, totals: Pair) -> Array:
        return totals[1]

    def _deviance(self, totals: Pair, base: Pair, gap: Array) -> tuple[Array, Pair]:
        log_ratio, deviance = log_and_deviance(totals[0], totals[1] * base[0], gap)
        return deviance, (log_ratio, 0.0)

    def log_evidence(self, stats: Totals) -> Array:
        rates = self.shape * jnp.log1p(stats.right / self.rate) + stats.left * jnp.log(self.rate + stats.right)
        return log_rising(self.shape, stats.left) - rates + stats.log_constant

    def posterior(self, stats: Totals) -> dict[str, Distribution]:
        return {"rate": dist.Gamma(*self._updated(stats))}

    def prior(self) -> dict[str, Array]:
        return {"rate": numpyro.sample("rate", dist.Gamma(self.shape, self.rate))}


class _GammaRate(_GammaPrior):
    @property
    def _form(self) -> Array:
        """The shape of the values' own distribution."""
        raise NotImplementedError

    def _outcomes(self, value: Array, at: Context) -> Pair:
        return self._form, value

    def _log_constant(self, value: Array, at: Context) -> Array:
        return xlogy(self._form - 1, value) - gammaln(self._form)

    def _log_saturated(self, value: Array, at: Context) -> Array:
        form, amount = self._form, self._at_least((self._form, value), LEAST_TOTAL)[1]
        return log_poisson_peak(form) + log(form / amount) + xlogy(form - 1, value / amount)

    def _fixed_terms(self, totals: Pair) -> list[Array]:
        return [stirling_error(totals[0]) - log(totals[0]) / 2]

    def log_predictive(self, stats: Totals, value: Array, at: Context) -> Array:
        shape, rate = self._updated(stats)
        rates = shape * log1p(value / rate) + self._form * log(rate + value)
        return log_rising(shape, self._form) - rates + self._log_constant(value, at)

    def predictive(self, stats: Totals, at: Context) -> Distribution:
        return laws.BetaPrime(self._form, *self._updated(stats))


class Exponential(_GammaRate):
    """Exponential values whose rate ~ Gamma(shape, rate)."""

    support = "numbers from 0 up"

    @property
    def _form(self) -> Array:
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
    def _form(self) -> Array:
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


class Poisson(_GammaPrior):
    """Counts with lambda ~ Gamma(shape, rate).

    With `exposure=True` the data are rows (count, exposure), and a count's mean is lambda x exposure.
    """

    exposure: bool = setting(default=False)

    support = "whole numbers from 0 up, with exposures that are positive, or zero beside a count of zero"

    def _exposure(self, at: Context) -> Any:
        return at.known[0] if self.exposure else jnp.ones_like(self.rate)

    def _outcomes(self, value: Array, at: Context) -> Pair:
        return value, self._exposure(at)

    def _log_constant(self, value: Array, at: Context) -> Array:
        return value * jnp.log(self._exposure(at)) - gammaln(value + 1)

    def _log_saturated(self, value: Array, at: Context) -> Array:
        return log_poisson_peak(value)

    def _small_terms(self, totals: Pair, logs: Pair, fixed: list[Array]) -> Array:
        return fixed[0] + stirling_error_of_total(totals[0], self.shape) - logs[0] / 2

    def _fixed_terms(self, totals: Pair) -> list[Array]:
        return [-log(totals[1]) / 2]

    def log_predictive(self, stats: Totals, value: Array, at: Context) -> Array:
        (shape, rate), exposure = self._updated(stats), self._exposure(at)
        count = jnp.maximum(value, 1)
        some = log_split(shape, count, rate, exposure) - jnp.log(count)
        return jnp.where(value > 0, some, -shape * log1p(exposure / rate))

    def predictive(self, stats: Totals, at: Context) -> Distribution:
        return dist.GammaPoisson(self.shape + stats.left, (self.rate + stats.right) / self._exposure(at))

    def simulate_after(self, seen: np.ndarray, rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray | None:
        if self.exposure:
            return None
        rates = rng.gamma(self.shape + np.nansum(seen), 1 / (self.rate + np.sum(~np.isnan(seen))), (shape[0], 1))
        return rng.poisson(np.minimum(rates, 1e18), shape)

    def likelihood(self, params: dict[str, Array], at: Context) -> Distribution:
        return dist.Poisson(params["rate"] * self._exposure(at))

    @property
    def columns(self) -> int | None:
        return 2 if self.exposure else None

    @property
    def given(self) -> int:
        return int(self.exposure)

    def supports(self, x: Values) -> Values | bool:
        if not self.exposure:
            return is_count(x)
        return is_count(x[..., 0]) & ((x[..., 1] > 0) | ((x[..., 0] == 0) & (x[..., 1] == 0)))

    def is_missing(self, row: Array) -> Array:
        """Where nothing was exposed, a count of zero says nothing."""
        return super().is_missing(row) | (row[1] == 0 if self.exposure else False)

    @classmethod
    def scaled(cls, x: Data, *, exposure: bool = False) -> Self:
        x = as_floats(x)
        counts, exposures = (x[..., 0], positive_or(average(x[..., 1]), 1.0)) if exposure else (x, 1.0)
        return cls(1.0, exposures / positive_or(average(counts), 1.0), exposure)
