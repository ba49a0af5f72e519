"""The log density and the CDF of any distribution.

NumPyro's `log_prob` can give any number outside the support, and many of its distributions have no CDF. These functions
mask the first, and supply the second by summation or Gauss-Legendre quadrature.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from cppjax.errors import InputError
from cppjax.models.laws.limits import stable
from cppjax.models.lazy import Distribution
from cppjax.models.priors import unwrapped

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(128)


def log_density(law: Distribution, value: Array) -> Array:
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
        terms = jnp.where(inside, stable(inner).log_prob(safe.astype(jnp.int32) if is_label else safe), -jnp.inf)
    terms = jnp.broadcast_to(terms, shape[: len(shape) - inner.event_dim])
    return terms if terms.shape == outer else terms.reshape(*outer, -1).sum(-1)


def marginal_cdf(law: dist.Distribution, value: Array) -> Array:
    """`cdf`; for a law of several channels, that of each by itself."""
    if isinstance(law, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
        law = dist.Normal(law.mean, jnp.sqrt(law.variance))
    if law.event_shape:
        raise NotImplementedError
    return cdf(law, value)


def cdf(law: Distribution, value: Array) -> Array:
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


def _summed_cdf(law: Distribution, low: Any, value: Array) -> Array:
    def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
        k, total = state
        return k + 1, total + jnp.where(k <= value, jnp.exp(law.log_prob(k)), 0)

    def unfinished(state: tuple[Array, Array]) -> Array:
        k, total = state
        return jnp.any((k <= value) & (total < 1 - 16 * jnp.finfo(total.dtype).eps))

    start = jnp.min(jnp.asarray(low, value.dtype))
    return jax.lax.while_loop(unfinished, add, (start, 0 * jnp.exp(law.log_prob(start)) * jnp.ones_like(value)))[1]


def _integrated_cdf(law: Distribution, low: Any, value: Array) -> Array:
    if low is None:
        raise InputError(f"NumPyro's {type(law).__name__} has no CDF. Take quantiles of .sample() instead.")
    half = (value - low) / 2
    heights = jax.vmap(lambda node: jnp.exp(law.log_prob(low + half * (node + 1))))(_NODES.astype(value.dtype))
    return jnp.where(half > 0, half * (heights.T * _WEIGHTS.astype(value.dtype)).sum(-1), 0)
