"""Distributions that are made of others: independent channels, finite mixtures, and weighted draws.

They are the predictives of `Channels`, of `Mixture`, and of numerically integrated models.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from cppjax.models.laws.evaluating import cdf, log_density
from cppjax.models.laws.simple import Law
from cppjax.models.lazy import Distribution
from cppjax.numerics.special import circular_mean


class IndependentChannels(Law):
    """Independent channels. A NaN channel is integrated out, and `cdf` is that of each channel."""

    def __init__(self, parts: Sequence[Distribution], stand_ins: Sequence[ArrayLike] | None = None) -> None:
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
        return jnp.stack([part.sample(part_key) * 1.0 for part, part_key in zip(self.parts, keys, strict=True)])


def weighted_sum(shares: Array, terms: Array) -> Array:
    """The sum over the first axis, in which a term without a share counts for nothing even if infinite."""
    return jnp.where(shares > 0, shares * terms.T, 0).T.sum(0)


class FiniteMixture(Law):
    """A mixture of a list of distributions."""

    def __init__(self, parts: list[Distribution], shares: Array) -> None:
        self.parts, self.shares = parts, shares

    def _each(self, function: Callable[[Distribution], Array]) -> Array:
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


class Contaminated(Law):
    """A contaminated distribution that reports the moments of its clean part, since its own do not exist."""

    def __init__(self, whole: Distribution, clean: Distribution) -> None:
        self.whole, self.log_prob, self.sample = whole, whole.log_prob, whole.sample
        self.mean, self.variance = clean.mean, clean.variance

    def cdf(self, value: Array) -> Array:
        return self.whole.cdf(value)


class Averaged(FiniteMixture):
    """A likelihood averaged over weighted parameters. each(f) is f of every point's law, and one(k) is point k's."""

    def __init__(
        self,
        each: Callable[[Callable[[Distribution], Array]], Array],
        one: Callable[[Array], Distribution],
        shares: Array,
    ) -> None:
        self._each, self._one, self.shares = each, one, shares  # type: ignore[assignment,method-assign]
        self.parts = [one(jnp.int32(0))]
        self.is_circular = getattr(self.parts[0], "is_circular", False)

    @property
    def mean(self) -> Array:
        means = self._each(lambda part: part.mean)
        if self.is_circular:
            return circular_mean(WeightedDraws(means, self.shares).resultant, -np.pi)
        return weighted_sum(self.shares, means)

    def sample(self, key: Array) -> Array:
        choice_key, value_key = jax.random.split(key)
        return self._one(jax.random.choice(choice_key, len(self.shares), p=self.shares)).sample(value_key)


class WeightedDraws(Law):
    """Draws along a leading axis, each with its share."""

    def __init__(self, values: Array, shares: Array) -> None:
        self.values, self.shares = values, shares

    @property
    def mean(self) -> Array:
        return weighted_sum(self.shares, self.values)

    @property
    def resultant(self) -> Array:
        return weighted_sum(self.shares, jnp.stack([jnp.cos(self.values), jnp.sin(self.values)], -1))

    def turned(self, low: Array) -> "WeightedDraws":
        """For angles: the same, within one turn above `low`."""
        return WeightedDraws(low + (self.values - low) % (2 * np.pi), self.shares)

    def cdf(self, value: Array) -> Array:
        return weighted_sum(self.shares, (self.values <= value).astype(self.shares.dtype))


def measures(law: Distribution) -> tuple[bool | None, ...]:
    """For each channel, whether the law gives probabilities rather than densities; None if that is unknown."""
    if isinstance(law, IndependentChannels):
        return tuple(flag for part in law.parts for flag in measures(part))
    if isinstance(law, FiniteMixture):
        return measures(law.parts[0])
    return (getattr(law, "is_discrete", None),)
