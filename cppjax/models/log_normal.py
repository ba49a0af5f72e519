"""Positive values whose logarithms are normal."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from cppjax.models.base import Context, Distribution, Stats
from cppjax.models.lazy import dist, laws
from cppjax.models.normal import NormalInverseGamma
from cppjax.numerics.kinds import Data, Values
from cppjax.numerics.summaries import as_floats, namespace, normal_prior


class LogNormal(NormalInverseGamma):
    """`Normal` for log(x), with the same fields.

    The evidence is a density of x, Jacobian included, so it compares with other families'.
    The predictive has no finite mean: use its median.
    """

    support = "positive numbers"

    def empty(self, first: Array) -> Stats:
        stats = super().empty(first)
        return stats, jnp.zeros_like(stats.mean)

    def add(self, stats: Stats, value: Array, at: Context) -> Stats:
        return super().add(stats[0], jnp.log(value), at), stats[1] + jnp.log(value)

    def log_evidence(self, stats: Stats) -> Array:
        return super().log_evidence(stats[0]) - stats[1]

    def log_predictive(self, stats: Stats, value: Array, at: Context) -> Array:
        return super().log_predictive(stats[0], jnp.log(value), at) - jnp.log(value)

    def predictive(self, stats: Stats, at: Context) -> Distribution:
        return laws.Exponentiated(super().predictive(stats[0], at))

    def band(self, stats: Stats, at: Context) -> tuple[Array, Array, Array]:
        logs = super().predictive(stats[0], at)
        factor = jnp.exp(1.96 * jnp.sqrt(logs.variance))
        return jnp.exp(logs.loc), jnp.exp(logs.loc) / factor, jnp.exp(logs.loc) * factor

    def posterior(self, stats: Stats) -> dict[str, Distribution]:
        return super().posterior(stats[0])

    def posterior_draw(self, stats: Stats, key: Array) -> dict[str, Array]:
        return super().posterior_draw(stats[0], key)

    def likelihood(self, params: dict[str, Array], at: Context) -> Distribution:
        return dist.LogNormal(params["mean"], params["sigma"])

    def supports(self, x: Values) -> Values | bool:
        return x > 0

    @classmethod
    def scaled(cls, x: Data) -> Self:
        x = as_floats(x)
        xp = namespace(x)
        return cls(**normal_prior(xp.log(xp.where(x > 0, x, xp.nan))))
