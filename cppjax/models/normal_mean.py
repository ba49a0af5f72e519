"""Normal values of known variance whose mean changes."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from cppjax.models.base import Context, Distribution, Model, parameter
from cppjax.models.lazy import dist, numpyro
from cppjax.models.paper import PaperEvidence
from cppjax.numerics.special import LOG_2PI, log, retention
from cppjax.numerics.summaries import normal_prior
from cppjax.numerics.sums import Moments


class MeanStats(NamedTuple):
    """In units of sigma, from the prior's mean."""

    count: Array  # type: ignore[assignment]
    mean: Array
    squares: Array
    prior_variance: Array  # 0 where the mean is pinned


class NormalMean(Model, PaperEvidence):
    """Normal values with known `sigma`; mu ~ Normal(mean, scale^2) changes between segments.

    `first_mean` pins the mean of the first segment only: the paper's known mu_0.
    """

    sigma: Any = parameter(default=1.0, positive=True)
    mean: Any = parameter(default=0.0)
    scale: Any = parameter(default=1.0, positive=True)
    first_mean: Any = parameter(default=None, learn=False)

    def standardised(self, value: Array) -> Array:
        return (value - self.mean) / self.sigma

    def _variance(self, stats: MeanStats) -> Array:
        return stats.prior_variance / (1 + stats.count * stats.prior_variance)

    def empty(self, first: Array) -> MeanStats:
        variance = jnp.square(self.scale / self.sigma)
        zero = jnp.zeros_like(variance)
        if self.first_mean is None:
            return MeanStats(zero, zero, zero, variance)
        pinned = self.standardised(self.first_mean)
        return MeanStats(zero, jnp.where(first, pinned, zero), zero, jnp.where(first, zero, variance))

    def add(self, stats: MeanStats, value: Array, at: Context) -> MeanStats:
        residual, variance = self.standardised(value) - stats.mean, self._variance(stats)
        return stats._replace(
            count=stats.count * retention(stats.count) + 1,
            mean=stats.mean + residual * variance / (1 + variance),
            squares=stats.squares + residual**2 / (1 + variance),
        )

    def log_evidence(self, stats: MeanStats) -> Array:
        constant = stats.count * (LOG_2PI + 2 * jnp.log(self.sigma))
        return -(constant + jnp.log1p(stats.count * stats.prior_variance) + stats.squares) / 2

    def log_predictive(self, stats: MeanStats, value: Array, at: Context) -> Array:
        variance = 1 + self._variance(stats)
        misfit = (self.standardised(value) - stats.mean) ** 2 / variance
        return -(log(variance) + misfit) / 2 - (LOG_2PI / 2 + jnp.log(self.sigma))

    def predictive(self, stats: MeanStats, at: Context) -> Distribution:
        return dist.Normal(self.mean + self.sigma * stats.mean, self.sigma * jnp.sqrt(1 + self._variance(stats)))

    def posterior(self, stats: MeanStats) -> dict[str, Distribution]:
        # A pinned mean has no width, which a Normal cannot express.
        width = jnp.maximum(jnp.sqrt(self._variance(stats)), jnp.finfo(stats.mean.dtype).eps)
        return {"mean": dist.Normal(self.mean + self.sigma * stats.mean, self.sigma * width)}

    def band(self, stats: MeanStats, at: Context) -> tuple[Array, Array, Array]:
        centre, reach = self.mean + self.sigma * stats.mean, 1.96 * self.sigma * jnp.sqrt(1 + self._variance(stats))
        return centre, centre - reach, centre + reach

    def merge(self, before: Moments, run: Moments, first: Any) -> Array:
        """The log density of a run of standardised values after those `before`."""
        prior = self.empty(first)
        variance = prior.prior_variance / (1 + before.count * prior.prior_variance)
        mean = prior.mean + before.count * variance * (before.mean - prior.mean)
        misfit = run.squares + run.count * (run.mean - mean) ** 2 / (1 + run.count * variance)
        return -(misfit + log(1 + run.count * variance) + run.count * (LOG_2PI + 2 * jnp.log(self.sigma))) / 2

    def length_term(self, count: Array) -> Array:
        return jnp.zeros_like(count)

    def pair_scores(self, before: Moments, after: Moments, first: Array, evidence: str, key: Array) -> Array:
        # A mean drawn z standard errors off costs z^2 / 2. Each row is normalised by itself, so one draw
        # for each split gives every row the law of independent draws, at a linear cost.
        size, dtype = len(after.count), after.count.dtype
        z = jax.random.normal(key, (2, size, 1), dtype) if evidence == "draw" else jnp.zeros((2, size, 1), dtype)

        def misfit(moments: Moments, z: Array, opens: Array) -> Array:
            free = jnp.where(moments.count > 0, z**2, 0)
            if self.first_mean is None:
                return moments.squares + free
            pinned = moments.count * (moments.mean - self.standardised(self.first_mean)) ** 2
            return moments.squares + jnp.where(opens, pinned, free)

        whole = first[0] & (jnp.arange(size)[:, None] == 0)
        return -(misfit(before, z[0], first) + misfit(after, z[1], whole)) / 2

    def prior(self) -> dict[str, Array]:
        return {"mean": numpyro.sample("mean", dist.Normal(self.mean, self.scale))}

    def likelihood(self, params: dict[str, Array], at: Context) -> Distribution:
        mean = params["mean"] if self.first_mean is None else jnp.where(at.first, self.first_mean, params["mean"])
        return dist.Normal(mean, self.sigma)

    @classmethod
    def scaled(cls, x: Any) -> Self:
        prior = normal_prior(x)
        return cls(prior["beta"] ** 0.5, prior["mean"], (prior["beta"] / prior["kappa"]) ** 0.5)
