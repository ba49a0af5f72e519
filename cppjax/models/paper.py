"""The paper's way to score normal segments: by the likelihood at estimates, or at one posterior draw.

Both use the data twice, and so favour changes. They are here so that `jacobi(evidence=...)` can reproduce the paper.
All the functions work on `Moments` of standardised values.
"""

import jax
import jax.numpy as jnp
from jax import Array

from cppjax.models.runs import NormalRuns
from cppjax.numerics.special import LOG_2PI, log, log_rising
from cppjax.numerics.summaries import Moments


def shrunk(moments: Moments, kappa: Array | float) -> tuple[Array, Array]:
    """The sum of squares and the log Occam factor under mu ~ Normal(0, var / kappa)."""
    squares = moments.squares + moments.mean**2 * moments.count * kappa / (moments.count + kappa)
    return squares, -jnp.log1p(moments.count / kappa) / 2


def log_marginal(moments: Moments, kappa: Array | float, alpha: Array | float) -> Array:
    squares, occam = shrunk(moments, kappa)
    return occam + log_scale_marginal(moments.count, squares, alpha)


class PaperEvidence(NormalRuns):
    """Marks a family that `jacobi` can score with `evidence="draw"` or `"plugin"`."""

    def pair_scores(self, before: Moments, after: Moments, first: Array, evidence: str, key: Array) -> Array:
        """Log scores of segment pairs, up to a constant in each row.

        `before[i, j]` runs from j to i, `after[i, 0]` from i to now, and `first[j]` says if j opens the series.
        The pair [0, 0], whose `before` is empty, is the hypothesis of no change.
        """
        raise NotImplementedError


def log_scale_marginal(count: Array, squares: Array, alpha: Array | float) -> Array:
    """The log density of normal residuals with var ~ InverseGamma(alpha, alpha) integrated out."""
    half = count / 2
    rate = alpha + squares / 2
    return (
        log_rising(jnp.asarray(alpha), half) + alpha * jnp.log(alpha) - (alpha + half) * jnp.log(rate) - half * LOG_2PI
    )


def _chi_square(key: Array, freedom: Array) -> Array:
    """Marsaglia and Tsang's rejection sampler, with one stream of random numbers for each split `[i, :]`.

    C is normalised over i, so each of its rows has the law of independent draws. `jax.random.chisquare` would
    take a stream for every pair of segments, which is far slower.
    """
    shape, dtype = (len(freedom), 1), freedom.dtype
    boost_key, key = jax.random.split(key)
    d = jnp.where(freedom < 2, freedom / 2 + 1, freedom / 2) - 1 / 3

    def propose(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        key, normal_key, uniform_key = jax.random.split(carry[0], 3)
        z, u = jax.random.normal(normal_key, shape, dtype), jax.random.uniform(uniform_key, shape, dtype)
        v = (1 + z / jnp.sqrt(9 * d)) ** 3
        accepted = (v > 0) & (jnp.log(u) < z**2 / 2 + d * (1 - v + log(abs(v))))
        return key, jnp.where((carry[1] == 0) & accepted, d * v, carry[1])

    _, gamma = jax.lax.while_loop(lambda carry: (carry[1] == 0).any(), propose, (key, jnp.zeros_like(d)))
    # With one degree of freedom the shape is 1/2, which is drawn as 3/2 and scaled down.
    return 2 * gamma * jnp.where(freedom < 2, (1 - jax.random.uniform(boost_key, shape, dtype)) ** 2, 1)


def normal_fit(count: Array, squares: Array, means: Array | float, evidence: str, key: Array) -> Array:
    """The log likelihood at estimates, or at one posterior draw, of a variance and of `means` means."""
    freedom = jnp.maximum(count - means, 1)
    # Equal values estimate a variance of zero, and an infinite likelihood.
    squares = jnp.maximum(squares, jnp.finfo(squares.dtype).eps)
    if evidence == "plugin":
        return -(count * (LOG_2PI + log(squares / freedom)) + freedom) / 2
    variance_key, mean_key = jax.random.split(key)
    chi_square = _chi_square(variance_key, freedom)
    # A mean drawn z standard errors off costs z^2 / 2.
    z = jax.random.normal(mean_key, (2, len(squares), 1), squares.dtype)
    misfit = z[0] ** 2 + jnp.where(means > 1, z[1] ** 2, 0)
    return -(count * (LOG_2PI + log(squares / chi_square)) + chi_square + misfit) / 2
