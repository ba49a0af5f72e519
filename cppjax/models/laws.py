"""The predictive and posterior distributions that NumPyro lacks, and a CDF for those that have none.

These offer the part of NumPyro's interface that cppjax uses, for one value at a time.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import betainc, gammaincc, xlogy

from cppjax.errors import InputError
from cppjax.numerics.special import LOG_2PI, log_rising
from cppjax.numerics.triangular import cholesky, solve

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(128)


def log_density(law: Any, value: Array) -> Array:
    """The log density, -inf outside the support, where NumPyro's formulas can give any number."""
    if not isinstance(law, dist.Distribution):
        return law.log_prob(value)
    inside = law.support(value)
    return jnp.where(inside, law.log_prob(jnp.where(inside, value, law.support.feasible_like(value))), -jnp.inf)


def cdf(law: Any, value: Array) -> Array:
    """P(X <= value), by summation or quadrature where the distribution has no formula."""
    low = getattr(law.support, "lower_bound", 0 if law.is_discrete else None)
    high = getattr(law.support, "upper_bound", None)
    if law.is_discrete:
        value = jnp.floor(value)
        high = 1 if isinstance(law.support, type(dist.constraints.boolean)) else high
    inside = jnp.clip(value, low, high)
    try:
        probability = law.cdf(inside)
    except NotImplementedError:
        probability = _summed_cdf(law, low, inside) if law.is_discrete else _integrated_cdf(law, low, inside)
    return probability if low is None else jnp.where(value < low, 0, probability)


def _summed_cdf(law: Any, low: Any, value: Array) -> Array:
    def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
        k, total = state
        return k + 1, total + jnp.where(k <= value, jnp.exp(law.log_prob(k)), 0)

    def unfinished(state: tuple[Array, Array]) -> Array:
        k, total = state
        return jnp.any((k <= value) & (total < 1 - 16 * jnp.finfo(total.dtype).eps))

    start = jnp.min(jnp.asarray(low, value.dtype))
    return jax.lax.while_loop(unfinished, add, (start, 0 * jnp.exp(law.log_prob(start)) * jnp.ones_like(value)))[1]


def _integrated_cdf(law: Any, low: Any, value: Array) -> Array:
    if low is None:
        raise InputError(f"NumPyro's {type(law).__name__} has no CDF. Take quantiles of .sample() instead.")
    half = (value - low) / 2
    heights = jax.vmap(lambda node: jnp.exp(law.log_prob(low + half * (node + 1))))(_NODES.astype(value.dtype))
    return jnp.where(half > 0, half * (heights.T * _WEIGHTS.astype(value.dtype)).sum(-1), 0)


class _Law:
    support: Any = dist.constraints.real
    is_discrete = False

    def cdf(self, value: Array) -> Array:
        raise NotImplementedError


class StudentT(dist.StudentT):
    """NumPyro's, with a CDF that stays in the parameters' dtype."""

    def cdf(self, value: Array) -> Array:
        z = (value - self.loc) / self.scale
        tail = betainc(self.df / 2, jnp.full_like(z, 0.5), self.df / (self.df + z**2)) / 2
        return jnp.where(z < 0, tail, 1 - tail)


class RootInverseGamma(_Law):
    """sigma, where (scale / sigma)^2 ~ Gamma(shape, 1)."""

    support = dist.constraints.positive

    def __init__(self, shape: Array, scale: Array) -> None:
        self.shape, self.scale = shape, scale

    @property
    def mean(self) -> Array:
        return jnp.where(self.shape > 0.5, self.scale * jnp.exp(-log_rising(self.shape - 0.5, 0.5)), jnp.inf)

    def cdf(self, value: Array) -> Array:
        return jnp.where(value > 0, gammaincc(self.shape, (self.scale / jnp.where(value > 0, value, 1)) ** 2), 0)


class Exponentiated(_Law):
    """exp of a Student t."""

    support = dist.constraints.positive

    def __init__(self, logs: Any) -> None:
        self.logs = logs
        self.mean = self.variance = jnp.full_like(logs.loc, jnp.inf)

    def log_prob(self, value: Array) -> Array:
        logs = jnp.log(jnp.where(value > 0, value, 1))
        return jnp.where(value > 0, self.logs.log_prob(logs) - logs, -jnp.inf)

    def cdf(self, value: Array) -> Array:
        return jnp.where(value > 0, self.logs.cdf(jnp.log(jnp.where(value > 0, value, 1))), 0)

    def sample(self, key: Array) -> Array:
        return jnp.exp(self.logs.sample(key))


class BetaPrime(_Law):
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


class BetaNegativeBinomial(_Law):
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


class Labels(_Law):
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


class PiecewiseUniform(_Law):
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


class Tabulated(_Law):
    """A density known at rising nodes, each of which holds the given share."""

    def __init__(self, nodes: Array, shares: Array) -> None:
        self.nodes, self.shares = nodes, shares
        self.mean = (shares * nodes).sum()

    def cdf(self, value: Array) -> Array:
        return jnp.interp(value, self.nodes, jnp.cumsum(self.shares) - self.shares / 2, left=0, right=1)


class JointNormal(dist.MultivariateNormal):
    """NumPyro's, with a density that calls no LAPACK."""

    def log_prob(self, value: Array) -> Array:
        z = solve(self.scale_tril, value - self.loc)
        return -(z**2 + LOG_2PI).sum(-1) / 2 - jnp.log(jnp.diagonal(self.scale_tril)).sum()


class JointStudentT(_Law):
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


class SideBySide(_Law):
    """Independent channels. A NaN channel is integrated out, and `cdf` is that of each channel."""

    def __init__(self, parts: Sequence[Any], stand_ins: Sequence[Any] | None = None) -> None:
        self.parts, self.stand_ins = parts, stand_ins or [1.0] * len(parts)

    @property
    def mean(self) -> Array:
        return jnp.stack([part.mean for part in self.parts])

    def log_prob(self, value: Array) -> Array:
        gone = jnp.isnan(value)
        filled = jnp.where(gone, jnp.array(self.stand_ins, value.dtype), value)
        terms = jnp.stack([log_density(part, entry) for part, entry in zip(self.parts, filled, strict=True)])
        return jnp.where(gone, 0, terms).sum()

    def cdf(self, value: Array) -> Array:
        return jnp.stack([cdf(part, entry) for part, entry in zip(self.parts, value, strict=True)])

    def sample(self, key: Array) -> Array:
        keys = jax.random.split(key, len(self.parts))
        return jnp.stack([part.sample(own) * 1.0 for part, own in zip(self.parts, keys, strict=True)])


def weighted_sum(shares: Array, terms: Array) -> Array:
    """The sum over the first axis, in which a term without a share counts for nothing even if infinite."""
    return jnp.where(shares > 0, shares * terms.T, 0).T.sum(0)


class Blend(_Law):
    """A mixture: of a list of distributions, or of one whose parameters have an axis of components."""

    def __init__(self, parts: Any, shares: Array) -> None:
        self.parts, self.shares = parts if isinstance(parts, list) else [parts], shares
        self.listed = isinstance(parts, list)

    def _each(self, function: Any) -> Array:
        if self.listed:
            return jnp.stack([function(part) for part in self.parts])
        return jnp.broadcast_to(function(self.parts[0]), self.shares.shape)

    @property
    def mean(self) -> Array:
        return weighted_sum(self.shares, self._each(lambda part: part.mean))

    @property
    def variance(self) -> Array:
        mean = self.mean
        return weighted_sum(self.shares, self._each(lambda part: part.variance + (part.mean - mean) ** 2))

    def log_prob(self, value: Array) -> Array:
        return jax.nn.logsumexp(jnp.log(self.shares) + self._each(lambda part: log_density(part, value)))

    def cdf(self, value: Array) -> Array:
        return weighted_sum(self.shares, self._each(lambda part: cdf(part, value)))

    def sample(self, key: Array) -> Array:
        choice_key, value_key = jax.random.split(key)
        choice = jax.random.choice(choice_key, len(self.shares), p=self.shares)
        if self.listed:
            return self._each(lambda part: part.sample(value_key) * 1.0)[choice]
        expanded = self.parts[0].expand(self.shares.shape)
        return expanded.sample(value_key)[choice]


class Centred(_Law):
    """A contaminated distribution that reports the moments of its clean part, since its own do not exist."""

    def __init__(self, whole: Any, clean: Any) -> None:
        self.whole, self.log_prob, self.sample = whole, whole.log_prob, whole.sample
        self.mean, self.variance = clean.mean, clean.variance

    def cdf(self, value: Array) -> Array:
        return self.whole.cdf(value)
