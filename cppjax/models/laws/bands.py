"""A distribution's typical value, and the central band that holds 95% of it.

The quantiles come from the CDF where there is one, from summed probabilities for counts, and otherwise from draws.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.errors import InputError
from cppjax.models.laws.combined import WeightedDraws
from cppjax.models.laws.evaluating import cdf, log_density
from cppjax.models.lazy import Distribution
from cppjax.numerics.quantiles import invert

BAND_LEVELS = (0.025, 0.5, 0.975)
BAND_DRAWS = 4096
COUNTED_AT_ONCE = 128


def _mean_or(law: Distribution, median: Array) -> Array:
    try:
        return jnp.where(jnp.isfinite(law.mean), law.mean, median)
    except NotImplementedError:
        return median


def sampled_band(law: Distribution) -> tuple[Array, Array, Array]:
    """`band` from draws; NaN for a law that has none."""
    try:
        drawn = jax.vmap(law.sample)(jax.random.split(jax.random.key(0), BAND_DRAWS)) * 1.0
    except InputError:
        return (law.mean * jnp.nan,) * 3
    if getattr(law, "is_circular", False):
        drawn = WeightedDraws(drawn, drawn).turned(law.mean - np.pi).values
    low, median, high = jnp.sort(drawn, 0)[(np.array(BAND_LEVELS) * BAND_DRAWS).astype(int)]
    return _mean_or(law, median), low, high


def _counted_quantiles(law: Distribution, levels: np.ndarray) -> Array:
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


def band(law: Distribution) -> tuple[Array, Array, Array]:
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
