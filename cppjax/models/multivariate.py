"""Correlated normal channels, with the conjugate normal-inverse-Wishart prior.

The statistics hold a square root of the inverse scale matrix, which each row updates in O(d^2) time by Potter's method.
The predictive is a multivariate Student t.
"""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.errors import InputError
from cppjax.models.base import Context, Distribution, Model, is_traced, parameter
from cppjax.models.lazy import dist, laws, numpyro
from cppjax.numerics.linalg import cholesky, solve
from cppjax.numerics.special import forgetting_factor, log, log1p, log_rising
from cppjax.numerics.summaries import as_floats, namespace, normal_prior
from cppjax.numerics.types import Data


class WishartStats(NamedTuple):
    """In coordinates where the prior's mean is 0 and its scale matrix is the identity."""

    count: Array  # type: ignore[assignment]
    mean: Array
    root: Array  # root' root is the inverse of the posterior's scale matrix
    log_volume: Array  # log det(scale matrix / (1 + count)), which stays small enough for float32


def _gram(rows: Array) -> Array:
    return jnp.matmul(rows, rows.T, precision="highest")


class MultivariateNormal(Model):
    """Rows of d values. cov ~ InverseWishart(d + freedom, scale), and mu | cov ~ Normal(mean, cov / kappa).

    A row with any NaN is missing as a whole; `Channels` uses the rest of such a row.
    """

    mean: Any = parameter(event_ndim=1)
    scale: Any = parameter(event_ndim=2, learn=False)
    kappa: Any = parameter(default=1.0, positive=True)
    freedom: Any = parameter(default=2.0, positive=True)

    takes_rows = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scale.shape[-2:] != (self.columns, self.columns):
            raise InputError(f"MultivariateNormal: scale must be {self.columns} x {self.columns}, to match mean.")
        if is_traced(self.scale):
            return
        if (
            not np.allclose(self.scale, self.scale.swapaxes(-1, -2), atol=0)
            or np.linalg.eigvalsh(self.scale).min() <= 0
        ):
            raise InputError("MultivariateNormal: scale must be symmetric and positive definite.")

    @property
    def _factor(self) -> Array:
        return cholesky(self.scale)

    @property
    def _log_unit(self) -> Array:
        return jnp.log(jnp.diagonal(self._factor)).sum() + self.columns * math.log(math.pi) / 2

    def _log_determinant(self, stats: WishartStats) -> Array:
        return stats.log_volume + self.columns * log1p(stats.count)

    def _surprise(self, stats: WishartStats, value: Array) -> tuple[Array, Array, Array]:
        residual = solve(self._factor, value - self.mean) - stats.mean
        weight = self.kappa + stats.count
        shrink = weight / (weight + 1)
        return residual, (stats.root * residual).sum(-1) * jnp.sqrt(shrink), shrink

    def empty(self, first: Array) -> WishartStats:
        zeros = jnp.zeros_like(self.mean)
        return WishartStats(zeros[0], zeros, jnp.diag(zeros + 1), zeros[0])

    def add(self, stats: WishartStats, value: Array, at: Context) -> WishartStats:
        residual, whitened, _ = self._surprise(stats, value)
        distance = (whitened**2).sum()
        # Potter's update of a square root cannot lose positive definiteness.
        stretch = jnp.sqrt(1 + distance)
        root = stats.root - whitened[:, None] * (whitened[:, None] * stats.root).sum(0) / (stretch * (1 + stretch))
        keep = forgetting_factor(stats.count)
        dilution = self.columns * log1p((2 / keep - 1) / (1 + stats.count))
        return WishartStats(
            stats.count * keep + 1,
            stats.mean + residual / (self.kappa + stats.count + 1),
            root / keep**0.5,
            stats.log_volume + (log1p(distance) - dilution),
        )

    def log_evidence(self, stats: WishartStats) -> Array:
        halves = (self.freedom + 1 + jnp.arange(self.columns, dtype=stats.count.dtype)) / 2
        return (
            log_rising(halves, stats.count / 2).sum()
            - (self.columns + self.freedom + stats.count) / 2 * self._log_determinant(stats)
            - self.columns / 2 * jnp.log1p(stats.count / self.kappa)
            - stats.count * self._log_unit
        )

    def log_predictive(self, stats: WishartStats, value: Array, at: Context) -> Array:
        _, whitened, shrink = self._surprise(stats, value)
        half, d = (self.freedom + stats.count + 1) / 2, self.columns
        height = log_rising(half, d / 2) + (d * log(shrink) - self._log_determinant(stats)) / 2 - self._log_unit
        return height - (half + d / 2) * log1p((whitened**2).sum())

    def _student(self, stats: WishartStats, precision: Array) -> tuple[Array, Array, Array]:
        freedom = self.freedom + stats.count + 1
        matrix = _gram(solve(cholesky(_gram(stats.root.T)), self._factor)) / (freedom * precision)
        return freedom, self.mean + (self._factor * stats.mean).sum(-1), matrix

    def predictive(self, stats: WishartStats, at: Context) -> Distribution:
        weight = self.kappa + stats.count
        return laws.JointStudentT(*self._student(stats, weight / (weight + 1)))

    def posterior(self, stats: WishartStats) -> dict[str, Distribution]:
        freedom, centre, matrix = self._student(stats, self.kappa + stats.count)
        return {"mean": laws.StudentT(freedom, centre, jnp.sqrt(jnp.diagonal(matrix)))}

    def posterior_draw(self, stats: WishartStats, key: Array) -> dict[str, Array]:
        (diagonal_key, below_key, mean_key), d = jax.random.split(key, 3), self.columns
        freedom, centre, scale = self._student(stats, 1 / (self.freedom + stats.count + 1))
        shapes = (freedom + d - 1 - jnp.arange(d, dtype=centre.dtype)) / 2
        bartlett = jnp.diag(jnp.sqrt(2 * jax.random.gamma(diagonal_key, shapes, dtype=centre.dtype)))
        bartlett += jnp.tril(jax.random.normal(below_key, (d, d), centre.dtype), -1)
        root = solve(bartlett, cholesky(scale))
        offset = (root * jax.random.normal(mean_key, (d,), centre.dtype)).sum(-1)
        return {"mean": centre + offset / jnp.sqrt(self.kappa + stats.count), "covariance": _gram(root)}

    def prior(self) -> dict[str, Array]:
        # Bartlett's decomposition of the Wishart precision.
        d = self.columns
        shapes = (d + self.freedom - jnp.arange(d)) / 2
        bartlett = jnp.diag(jnp.sqrt(numpyro.sample("diagonal", dist.Gamma(shapes, 0.5).to_event(1))))
        if d > 1:
            below = numpyro.sample("below", dist.Normal().expand([d * (d - 1) // 2]).to_event(1))
            bartlett = bartlett.at[np.tril_indices(d, -1)].set(below)
        factor = cholesky(_gram(solve(bartlett, self._factor)))
        mean = numpyro.sample("mean", laws.JointNormal(self.mean, scale_tril=factor / jnp.sqrt(self.kappa)))
        return {"mean": mean, "factor": factor}

    def likelihood(self, params: dict[str, Array], at: Context) -> Distribution:
        return laws.JointNormal(params["mean"], scale_tril=params["factor"])

    @property
    def columns(self) -> int:
        return self.mean.shape[-1]

    @classmethod
    def scaled(cls, x: Data) -> Self:
        x = as_floats(x)
        prior = normal_prior(x.swapaxes(-1, -2))
        scale = prior["beta"][..., None] * namespace(x).eye(x.shape[-1], dtype=x.dtype)
        return cls(prior["mean"], scale, prior["kappa"].min(-1))
