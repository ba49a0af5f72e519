"""The predictive and posterior distributions that NumPyro lacks, and a CDF for those that have none.

These offer the part of NumPyro's interface that cppjax uses, for one value at a time.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import betainc, gammaincc, xlogy

from cppjax.errors import InputError
from cppjax.models.priors import unwrapped
from cppjax.numerics.quantiles import invert
from cppjax.numerics.special import LOG_2PI, direction, log_rising
from cppjax.numerics.triangular import cholesky, solve

BAND_LEVELS = (0.025, 0.5, 0.975)
BAND_DRAWS = 4096
COUNTED_AT_ONCE = 128
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(128)


def log_density(law: Any, value: Array) -> Array:
    """The log density, -inf outside the support, where NumPyro's formulas can give any number."""
    if not isinstance(law, dist.Distribution):
        return law.log_prob(value)
    inner, shape = unwrapped(law), jnp.broadcast_shapes(jnp.shape(value), law.shape())
    outer = shape[: len(shape) - law.event_dim]

    def by_event(flags: Array, otherwise: Array) -> Array:
        return jnp.where(jnp.reshape(flags, jnp.shape(flags) + (1,) * inner.event_dim), value, otherwise)

    if isinstance(inner, dist.MaskedDistribution):
        # What lies under the mask may be anything, and must not reach a gradient.
        terms = log_density(inner.base_dist, by_event(inner._mask, jnp.ones_like(value)))
        terms = jnp.where(inner._mask, terms, 0)
    else:
        inside = inner.support(value)
        safe = by_event(inside, inner.support.feasible_like(value)) if inner.is_discrete else value
        # These look their value up, so it must be an integer.
        is_label = isinstance(getattr(inner, "base_dist", inner), dist.CategoricalProbs | dist.CategoricalLogits)
        terms = jnp.where(inside, inner.log_prob(safe.astype(jnp.int32) if is_label else safe), -jnp.inf)
    terms = jnp.broadcast_to(terms, shape[: len(shape) - inner.event_dim])
    return terms if terms.shape == outer else terms.reshape(*outer, -1).sum(-1)


def marginal_cdf(law: dist.Distribution, value: Array) -> Array:
    """`cdf`; for a law of several channels, that of each by itself."""
    if isinstance(law, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
        law = dist.Normal(law.mean, jnp.sqrt(law.variance))
    if law.event_shape:
        raise NotImplementedError
    return cdf(law, value)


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

    def sample(self, key: Array) -> Array:
        return self.scale * jnp.exp(-jax.random.loggamma(key, self.shape, dtype=self.scale.dtype) / 2)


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
    """A mixture of a list of distributions."""

    def __init__(self, parts: list[Any], shares: Array) -> None:
        self.parts, self.shares = parts, shares

    def _each(self, function: Any) -> Array:
        return jnp.stack([function(part) for part in self.parts])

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
        return self._each(lambda part: part.sample(value_key) * 1.0)[choice]


class Centred(_Law):
    """A contaminated distribution that reports the moments of its clean part, since its own do not exist."""

    def __init__(self, whole: Any, clean: Any) -> None:
        self.whole, self.log_prob, self.sample = whole, whole.log_prob, whole.sample
        self.mean, self.variance = clean.mean, clean.variance

    def cdf(self, value: Array) -> Array:
        return self.whole.cdf(value)


class Averaged(Blend):
    """A likelihood averaged over weighted parameters. each(f) is f of every point's law, and one(k) is point k's."""

    def __init__(self, each: Callable[[Any], Array], one: Callable[[Array], Any], shares: Array) -> None:
        self._each, self._one, self.shares = each, one, shares  # type: ignore[assignment,method-assign]
        self.parts = [one(jnp.int32(0))]
        self.is_circular = getattr(self.parts[0], "is_circular", False)

    @property
    def mean(self) -> Array:
        means = self._each(lambda part: part.mean)
        if self.is_circular:
            return direction(Weighted(means, self.shares).resultant, -np.pi)
        return weighted_sum(self.shares, means)

    def sample(self, key: Array) -> Array:
        choice_key, value_key = jax.random.split(key)
        return self._one(jax.random.choice(choice_key, len(self.shares), p=self.shares)).sample(value_key)


class Weighted(_Law):
    """Draws along a leading axis, each with its share."""

    def __init__(self, values: Array, shares: Array) -> None:
        self.values, self.shares = values, shares

    @property
    def mean(self) -> Array:
        return weighted_sum(self.shares, self.values)

    @property
    def resultant(self) -> Array:
        return weighted_sum(self.shares, jnp.stack([jnp.cos(self.values), jnp.sin(self.values)], -1))

    def turned(self, low: Array) -> "Weighted":
        """For angles: the same, within one turn above `low`."""
        return Weighted(low + (self.values - low) % (2 * np.pi), self.shares)

    def cdf(self, value: Array) -> Array:
        return weighted_sum(self.shares, (self.values <= value).astype(self.shares.dtype))


def measures(law: Any) -> tuple[bool | None, ...]:
    """For each channel, whether the law gives probabilities rather than densities; None if that is unknown."""
    if isinstance(law, SideBySide):
        return tuple(flag for part in law.parts for flag in measures(part))
    if isinstance(law, Blend):
        return measures(law.parts[0])
    return (getattr(law, "is_discrete", None),)


def _mean_or(law: Any, median: Array) -> Array:
    try:
        return jnp.where(jnp.isfinite(law.mean), law.mean, median)
    except NotImplementedError:
        return median


def sampled_band(law: Any) -> tuple[Array, Array, Array]:
    """`band` from draws; NaN for a law that has none."""
    try:
        drawn = jax.vmap(law.sample)(jax.random.split(jax.random.key(0), BAND_DRAWS)) * 1.0
    except InputError:
        return (law.mean * jnp.nan,) * 3
    if getattr(law, "is_circular", False):
        drawn = Weighted(drawn, drawn).turned(law.mean - np.pi).values
    low, median, high = jnp.sort(drawn, 0)[(np.array(BAND_LEVELS) * BAND_DRAWS).astype(int)]
    return _mean_or(law, median), low, high


def _counted_quantiles(law: Any, levels: np.ndarray) -> Array:
    """For counts with no formula for their CDF: one walk up from the least, a block at a time, finds every level."""
    block = np.arange(COUNTED_AT_ONCE, dtype=levels.dtype)

    def add(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        first, total, quantiles = state
        below = total + jnp.cumsum(jnp.exp(jax.vmap(lambda count: log_density(law, count))(first + block)))
        return first + len(block), below[-1], quantiles + (below < levels[:, None]).sum(1).astype(levels.dtype)

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        first, total, _ = state
        return (total < levels[-1]) & (first <= getattr(law.support, "upper_bound", np.inf)) & (first + 1 > first)

    least = jnp.asarray(getattr(law.support, "lower_bound", 0), levels.dtype)
    _, total, quantiles = jax.lax.while_loop(unfinished, add, (least, 0 * least, jnp.full_like(levels, least)))
    return jnp.where(total >= levels[-1], quantiles, jnp.nan)


def band(law: Any) -> tuple[Array, Array, Array]:
    """The mean, or the median where there is none, and the quantiles at 2.5% and 97.5%."""
    guess = jnp.asarray(_mean_or(law, jnp.zeros((), jnp.float32)))
    try:
        jax.eval_shape(law.cdf, guess)
    except (NotImplementedError, AttributeError, ImportError):
        if getattr(law, "is_discrete", False) and not guess.ndim:
            low, median, high = _counted_quantiles(law, np.array(BAND_LEVELS, guess.dtype))
            return _mean_or(law, median), low, high
        if hasattr(law, "sample"):
            return sampled_band(law)
        return law.mean, law.mean - 1.96 * jnp.sqrt(law.variance), law.mean + 1.96 * jnp.sqrt(law.variance)
    levels = np.array(BAND_LEVELS, guess.dtype)
    low, median, high = jax.vmap(lambda level: invert(lambda value: cdf(law, value), level, guess))(levels)
    return _mean_or(law, median), low, high
