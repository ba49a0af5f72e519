"""Families whose probability of success changes, with a conjugate Beta prior.

Bernoulli, binomial and negative binomial likelihoods are all a power of p times a power of 1 - p. So they share one
update, which adds those two powers to the Beta's parameters.
"""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from cppjax.errors import InputError
from cppjax.models.base import Context, Distribution, is_count, is_traced, parameter
from cppjax.models.conjugate import Pair, TwoTotals
from cppjax.models.lazy import dist, laws, numpyro
from cppjax.numerics.special import (
    log,
    log1p,
    log_and_deviance,
    log_poisson_peak,
    log_rising,
    stirling_error,
    stirling_error_from_one,
    stirling_error_of_total,
)
from cppjax.numerics.summaries import Totals, as_floats, average, centre_and_spread, namespace, noise_sd, positive_or
from cppjax.numerics.types import Data, Values


def _log_beta_ratio(alpha: Array, beta: Array, left: Array | float, right: Array | float) -> Array:
    return log_rising(alpha, left) + log_rising(beta, right) - log_rising(alpha + beta, left + right)


class _BetaPrior(TwoTotals):
    """A value's outcomes are the powers of p and of 1 - p. By default their sum is a given number of trials."""

    alpha: Any = parameter(default=1.0, positive=True)
    beta: Any = parameter(default=1.0, positive=True)

    @property
    def _pseudocounts(self) -> Pair:
        return self.alpha, self.beta

    def _log_saturated(self, value: Array, at: Context) -> Array:
        left, right = self._outcomes(value, at)
        return log_poisson_peak(left) + log_poisson_peak(right) - log_poisson_peak(left + right)

    def _size(self, totals: Pair) -> Array:
        return totals[0] + totals[1]

    def _deviance(self, totals: Pair, base: Pair, gap: Array) -> tuple[Array, Pair]:
        log_left, left = log_and_deviance(totals[0], self._size(totals) * base[0], gap)
        log_right, right = log_and_deviance(totals[1], self._size(totals) * base[1], -gap)
        return left + right, (log_left, log_right)

    def _small_terms(self, totals: Pair, logs: Pair, fixed: list[Array]) -> Array:
        errors = stirling_error_of_total(totals[0], self.alpha) + stirling_error_of_total(totals[1], self.beta)
        return fixed[0] + errors - (logs[0] + logs[1]) / 2

    def _fixed_terms(self, totals: Pair) -> list[Array]:
        return [-stirling_error(totals[0] + totals[1]) - log(totals[0] + totals[1]) / 2]

    def log_evidence(self, stats: Totals) -> Array:
        return _log_beta_ratio(self.alpha, self.beta, stats.left, stats.right) + stats.log_constant

    def log_predictive(self, stats: Totals, value: Array, at: Context) -> Array:
        return _log_beta_ratio(*self._updated(stats), *self._outcomes(value, at)) + self._log_constant(value, at)

    def posterior(self, stats: Totals) -> dict[str, Distribution]:
        return {"probability": dist.Beta(*self._updated(stats))}

    def prior(self) -> dict[str, Array]:
        return {"probability": numpyro.sample("probability", dist.Beta(self.alpha, self.beta))}


def _weak_beta(share: Values) -> tuple[Values, Values]:
    """The Beta prior with this mean whose smaller parameter is 1."""
    xp = namespace(share)
    share = xp.where((share > 0) & (share < 1), share, 0.5)
    return xp.maximum(share / (1 - share), 1.0), xp.maximum((1 - share) / share, 1.0)


class Bernoulli(_BetaPrior):
    """Zeros and ones, with P(1) ~ Beta(alpha, beta)."""

    support = "0 and 1"
    _gains_from_tiles = False  # its predictive is one ratio

    def _outcomes(self, value: Array, at: Context) -> Pair:
        return value, 1 - value

    def _log_constant(self, value: Array, at: Context) -> Array:
        return jnp.zeros_like(value)

    def log_predictive(self, stats: Totals, value: Array, at: Context) -> Array:
        alpha, beta = self._updated(stats)
        return log(jnp.where(value > 0, alpha, beta) / (alpha + beta))

    def predictive(self, stats: Totals, at: Context) -> Distribution:
        alpha, beta = self._updated(stats)
        return dist.Bernoulli(alpha / (alpha + beta))

    def simulate_after(self, seen: np.ndarray, rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
        return rng.random(shape) < rng.beta(
            self.alpha + np.sum(seen == 1), self.beta + np.sum(seen == 0), (shape[0], 1)
        )

    def likelihood(self, params: dict[str, Array], at: Context) -> Distribution:
        return dist.Bernoulli(params["probability"])

    def supports(self, x: Values) -> Values | bool:
        return (x == 0) | (x == 1)

    @classmethod
    def scaled(cls, x: Data) -> Self:
        return cls(*_weak_beta(average(as_floats(x))))


class Binomial(_BetaPrior):
    """Successes in `trials`, with P(success) ~ Beta(alpha, beta).

    With `trials=None` the data are rows (successes, trials).
    """

    trials: Any = parameter(default=None, positive=True, learn=False)

    support = "whole numbers from 0 to the number of trials"
    takes_rows = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.trials is not None and not is_traced(self.trials) and namespace(self.trials).any(self.trials % 1):
            raise InputError(f"Binomial: trials must be a whole number, not {self.trials}.")

    def _trials(self, at: Context) -> Array:
        return at.known[0] if self.trials is None else self.trials

    def _outcomes(self, value: Array, at: Context) -> Pair:
        return value, self._trials(at) - value

    def _log_constant(self, value: Array, at: Context) -> Array:
        return log_rising(self._trials(at) - value + 1, value) - gammaln(value + 1)

    def predictive(self, stats: Totals, at: Context) -> Distribution:
        return dist.BetaBinomial(*self._updated(stats), self._trials(at).astype(int))

    def likelihood(self, params: dict[str, Array], at: Context) -> Distribution:
        return dist.Binomial(self._trials(at).astype(int), params["probability"])

    @property
    def columns(self) -> int | None:
        return 2 if self.trials is None else None

    @property
    def given(self) -> int:
        return int(self.trials is None)

    def supports(self, x: Values) -> Values | bool:
        successes, trials = (x[..., 0], x[..., 1]) if self.trials is None else (x, self.trials)
        return is_count(successes) & is_count(trials - successes)

    @classmethod
    def scaled(cls, x: Data, *, trials: Values | float | None = None) -> Self:
        x = as_floats(x)
        successes, attempts = (x[..., 0], positive_or(average(x[..., 1]), 1.0)) if trials is None else (x, trials)
        return cls(*_weak_beta(average(successes) / attempts), trials)


class NegativeBinomial(_BetaPrior):
    """Overdispersed counts: failures before `dispersion` successes, with P(success) ~ Beta(alpha, beta).

    A segment of mean m has variance m + m^2 / dispersion.
    """

    dispersion: Any = parameter(default=1.0, positive=True)

    support = "whole numbers from 0 up"

    def _outcomes(self, value: Array, at: Context) -> Pair:
        return self.dispersion, value

    def _log_constant(self, value: Array, at: Context) -> Array:
        return log_rising(self.dispersion, value) - gammaln(value + 1)

    def _log_saturated(self, value: Array, at: Context) -> Array:
        return super()._log_saturated(value, at) - log1p(value / self.dispersion)

    def _small_terms(self, totals: Pair, logs: Pair, fixed: list[Array]) -> Array:
        errors = stirling_error_from_one(totals[1]) - stirling_error_from_one(totals[0] + totals[1])
        return fixed[0] + jnp.where(totals[1] < 1, fixed[1], errors) - logs[1] / 2

    def _fixed_terms(self, totals: Pair) -> list[Array]:
        """The second serves a segment of zeros alone, which is the only kind whose totals can be below 1."""
        of_zeros = stirling_error(self.beta) - stirling_error(totals[0] + self.beta)
        return [stirling_error(totals[0]) - log(totals[0]) / 2, of_zeros]

    def predictive(self, stats: Totals, at: Context) -> Distribution:
        alpha, beta = self._updated(stats)
        return laws.BetaNegativeBinomial(alpha, beta, self.dispersion)

    def likelihood(self, params: dict[str, Array], at: Context) -> Distribution:
        return dist.NegativeBinomialProbs(self.dispersion, 1 - params["probability"])

    def supports(self, x: Values) -> Values | bool:
        return is_count(x)

    @classmethod
    def scaled(cls, x: Data, *, dispersion: Values | float | None = None) -> Self:
        x = as_floats(x)
        mean, spread = centre_and_spread(x)
        mean = positive_or(mean, 1.0)
        if dispersion is None:
            dispersion = mean**2 / namespace(x).maximum(noise_sd(x, spread) ** 2 - mean, mean / 100)
        alpha, beta = _weak_beta(dispersion / (dispersion + mean))
        return cls(alpha + 1, beta, dispersion)
