"""The predictive and posterior distributions that NumPyro lacks.

They offer the part of NumPyro's interface that cppjax uses, for one value at a time.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import betainc, gammaincc, xlogy

from cppjax.models.lazy import Distribution
from cppjax.numerics.linalg import cholesky, solve
from cppjax.numerics.special import LOG_2PI, log_rising


class Law:
    support: Any = dist.constraints.real
    is_discrete = False

    def cdf(self, value: Array) -> Array:
        raise NotImplementedError


class StudentT(dist.StudentT):
    """NumPyro's, with a CDF that stays in the parameters' dtype, and draws that compile quickly."""

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """By Bailey's polar method (1994), which needs no loop."""
        radius, turn = jax.random.uniform(key, (2, *sample_shape, *self.batch_shape), jnp.result_type(self.scale))
        squared = self.df * jnp.expm1(-2 / self.df * jnp.log1p(-radius))
        return self.loc + self.scale * jnp.sqrt(squared) * jnp.cos(2 * np.pi * turn)

    def cdf(self, value: Array) -> Array:
        z = (value - self.loc) / self.scale
        tail = betainc(self.df / 2, jnp.full_like(z, 0.5), self.df / (self.df + z**2)) / 2
        return jnp.where(z < 0, tail, 1 - tail)


class RootInverseGamma(Law):
    """sigma, where (scale / sigma)^2 ~ Gamma(shape, 1)."""

    support = dist.constraints.positive

    def __init__(self, shape: Array, scale: Array) -> None:
        self.shape, self.scale = shape, scale

    @property
    def mean(self) -> Array:
        return jnp.where(self.shape > 0.5, self.scale * jnp.exp(-log_rising(self.shape - 0.5, 0.5)), jnp.inf)

    def cdf(self, value: Array) -> Array:
        return jnp.where(value > 0, gammaincc(self.shape, (self.scale / jnp.where(value > 0, value, 1)) ** 2), 0)

    def sample(self, key: Array) -> Array:
        return self.scale * jnp.exp(-jax.random.loggamma(key, self.shape, dtype=self.scale.dtype) / 2)


class Exponentiated(Law):
    """exp of a Student t."""

    support = dist.constraints.positive

    def __init__(self, logs: Distribution) -> None:
        self.logs = logs
        self.mean = self.variance = jnp.full_like(logs.loc, jnp.inf)

    def log_prob(self, value: Array) -> Array:
        logs = jnp.log(jnp.where(value > 0, value, 1))
        return jnp.where(value > 0, self.logs.log_prob(logs) - logs, -jnp.inf)

    def cdf(self, value: Array) -> Array:
        return jnp.where(value > 0, self.logs.cdf(jnp.log(jnp.where(value > 0, value, 1))), 0)

    def sample(self, key: Array) -> Array:
        return jnp.exp(self.logs.sample(key))


class BetaPrime(Law):
    """scale x Gamma(a) / Gamma(b)."""

    support = dist.constraints.nonnegative

    def __init__(self, a: Array, b: Array, scale: Array) -> None:
        self.a, self.b, self.scale = a, b, scale
        self.mean = jnp.where(b > 1, scale * a / (b - 1), jnp.inf)
        self.variance = jnp.where(b > 2, self.mean**2 * (a + b - 1) / (a * (b - 2)), jnp.inf)

    def log_prob(self, value: Array) -> Array:
        ratio = value / self.scale
        log_kernel = xlogy(self.a - 1, ratio) - (self.a + self.b) * jnp.log1p(ratio)
        log_beta = jax.lax.lgamma(self.a) - log_rising(self.b, self.a)
        return jnp.where(value >= 0, log_kernel - log_beta - jnp.log(self.scale), -jnp.inf)

    def cdf(self, value: Array) -> Array:
        return betainc(self.a, self.b, value / (value + self.scale))

    def sample(self, key: Array) -> Array:
        top, bottom = jax.random.gamma(key, jnp.stack([self.a, self.b]), dtype=self.scale.dtype)
        return self.scale * top / bottom


class BetaNegativeBinomial(Law):
    """Failures before `successes` successes, whose probability ~ Beta(a, b)."""

    support = dist.constraints.nonnegative_integer
    is_discrete = True

    def __init__(self, a: Array, b: Array, successes: Array) -> None:
        self.a, self.b, self.successes = a, b, successes
        self.mean = jnp.where(a > 1, successes * b / (a - 1), jnp.inf)
        excess = (successes + a - 1) * (b + a - 1) / ((a - 1) * (a - 2))
        self.variance = jnp.where(a > 2, self.mean * excess, jnp.inf)

    def log_prob(self, value: Array) -> Array:
        r, k = self.successes, jnp.maximum(value, 0)
        ways = log_rising(r, k) - jax.lax.lgamma(k + 1)
        log_mass = ways + log_rising(self.a, r) + log_rising(self.b, k) - log_rising(self.a + self.b, r + k)
        return jnp.where(self.support(value), log_mass, -jnp.inf)

    def sample(self, key: Array) -> Array:
        beta_key, count_key = jax.random.split(key)
        return dist.NegativeBinomialProbs(self.successes, dist.Beta(self.b, self.a).sample(beta_key)).sample(count_key)


class FloatCategorical(Law):
    """A categorical distribution whose labels are floats, like the rest of a series."""

    support = dist.constraints.nonnegative_integer
    is_discrete = True

    def __init__(self, shares: Array) -> None:
        self.shares, self.labels = shares, jnp.arange(len(shares), dtype=shares.dtype)
        self.mean = (shares * self.labels).sum()
        self.variance = (shares * (self.labels - self.mean) ** 2).sum()

    def log_prob(self, value: Array) -> Array:
        return jnp.log(jnp.where(self.labels == value, self.shares, 0).sum())

    def cdf(self, value: Array) -> Array:
        return jnp.where(self.labels <= value, self.shares, 0).sum()

    def sample(self, key: Array) -> Array:
        return jax.random.choice(key, self.labels, p=self.shares)


class PiecewiseUniform(Law):
    """Flat between edges, with the given share in each bin."""

    def __init__(self, edges: Array, shares: Array) -> None:
        self.edges, self.shares = edges, shares
        middles, self.widths = (edges[1:] + edges[:-1]) / 2, jnp.diff(edges)
        self.mean = (shares * middles).sum()
        self.variance = (shares * ((middles - self.mean) ** 2 + self.widths**2 / 12)).sum()
        self.below = jnp.append(jnp.zeros_like(self.mean), jnp.cumsum(shares))

    def log_prob(self, value: Array) -> Array:
        index = jnp.clip(jnp.searchsorted(self.edges, value, "right", method="compare_all"), 1, len(self.shares)) - 1
        inside = (value >= self.edges[0]) & (value <= self.edges[-1])
        return jnp.where(inside, jnp.log(self.shares / self.widths)[index], -jnp.inf)

    def cdf(self, value: Array) -> Array:
        return jnp.interp(value, self.edges, self.below)

    def icdf(self, probability: Array) -> Array:
        return jnp.interp(probability, self.below, self.edges)

    def sample(self, key: Array) -> Array:
        return self.icdf(jax.random.uniform(key, dtype=self.edges.dtype))


class JointNormal(dist.MultivariateNormal):
    """NumPyro's, with a density that calls no LAPACK."""

    def log_prob(self, value: Array) -> Array:
        z = solve(self.scale_tril, value - self.loc)
        return -(z**2 + LOG_2PI).sum(-1) / 2 - jnp.log(jnp.diagonal(self.scale_tril)).sum()


class JointStudentT(Law):
    """A multivariate t whose `cdf` is that of each channel by itself."""

    def __init__(self, freedom: Array, centre: Array, matrix: Array) -> None:
        self.freedom, self.factor = freedom, cholesky(matrix)
        self.sample = dist.MultivariateStudentT(freedom, centre, self.factor).sample
        self.marginal = StudentT(freedom, centre, jnp.sqrt(jnp.diagonal(matrix)))
        self.mean, self.variance = self.marginal.mean, self.marginal.variance

    def log_prob(self, value: Array) -> Array:
        half, z = len(value) / 2, solve(self.factor, value - self.marginal.loc)
        log_volume = half * jnp.log(self.freedom * np.pi) + jnp.log(jnp.diagonal(self.factor)).sum()
        log_kernel = -(self.freedom / 2 + half) * jnp.log1p((z**2).sum() / self.freedom)
        return log_rising(self.freedom / 2, half) - log_volume + log_kernel

    def cdf(self, value: Array) -> Array:
        return self.marginal.cdf(value)
