"""The default model of release 0.2's monitors, which their checkpoints go on with."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.models.base import Context, Distribution, parameter, unchecked
from cppjax.models.lazy import laws
from cppjax.models.normal import NormalInverseGamma, NormalStats
from cppjax.numerics.loops import select
from cppjax.numerics.special import LOG_2PI, log, log1p

BLUR = 1 / 6  # the variance that a rounded value is given, in steps squared


class Tolerant(NormalInverseGamma):
    """`Normal`, for what a warm-up can reveal: rounding, correlation, a drift, and long tails.

    It models each value less `correlation` times the last. With all three allowances at 0 it is `Normal`.
    """

    step: Any = parameter(default=0.0, learn=False)
    correlation: Any = parameter(default=0.0, learn=False)
    tail: Any = parameter(default=0.0, learn=False)  # one over the degrees of freedom
    is_unscaled: Any = parameter(default=0.0, learn=False)  # 1 until a constant stream first moves

    @property
    def lags(self) -> int:
        return 1

    def _carried(self, at: Context) -> Array:
        return self.correlation * jnp.where(jnp.isnan(at.past[0]), 0, at.past[0] - self.mean)

    def _surprise(self, stats: NormalStats, value: Array, at: Context) -> tuple[Array, Array, Array]:
        """The residual, its square allowing for rounding, and the precision of the prediction."""
        residual = self._standard(value - self._carried(at)) - stats.mean
        precision = self._gain(stats, at)[1] * self._shape(stats.spread) / stats.spread.rate
        return residual, residual**2 + BLUR * (self.step / self._unit) ** 2, precision

    def _is_given(self, at: Context) -> Array:
        return (self.correlation != 0) & jnp.isnan(at.past[0])

    def _freedom(self, stats: NormalStats) -> Array:
        return 2 * self._shape(stats.spread) / (1 + 2 * self._shape(stats.spread) * self.tail)

    def add(self, stats: NormalStats, value: Array, at: Context) -> NormalStats:
        (residual, square, precision), (gain, shrink) = self._surprise(stats, value, at), self._gain(stats, at)
        weight = (1 + self.tail) / (1 + self.tail * square * precision)
        spread = self._add_residual(stats.spread, jnp.sqrt(weight * square), shrink)
        return select(
            self._is_given(at), stats, NormalStats(spread, stats.mean + gain * jnp.minimum(weight, 1) * residual)
        )

    def log_predictive(self, stats: NormalStats, value: Array, at: Context) -> Array:
        (_, square, precision), freedom = self._surprise(stats, value, at), self._freedom(stats)
        # The square of Gamma(h + 1/2) / Gamma(h), over h, is close to this for any h from 1 up.
        height = jnp.where(
            self.tail > 0, 1 - 1 / (2 * freedom) + 1 / (8 * freedom**2), stats.spread.ratio**2 * 2 / freedom
        )
        density = (log(height * precision) - LOG_2PI) / 2 - (freedom + 1) / 2 * log1p(square * precision / freedom)
        return jnp.where(self._is_given(at), 0, density - jnp.log(self._unit))

    def predictive(self, stats: NormalStats, at: Context) -> Distribution:
        law = super().predictive(stats, at)
        return laws.StudentT(self._freedom(stats), law.loc + self._carried(at), law.scale)

    def posterior(self, stats: NormalStats) -> dict[str, Distribution]:
        by_name, lasting = super().posterior(stats), jnp.where(self.correlation < 1, 1 - self.correlation, jnp.nan)
        mean = by_name["mean"]  # a walk has none
        return by_name | {
            "mean": laws.StudentT(mean.df, self.mean + (mean.loc - self.mean) / lasting, mean.scale / lasting)
        }

    def rescaled(self, block: np.ndarray) -> Self:
        """A stream that has been constant takes its first move as its unit. Its statistics do not depend on that."""
        moves = np.nan_to_num(abs(block - self.mean[:, None]), posinf=0) * self.is_unscaled[:, None]
        first = np.take_along_axis(moves, (moves > 0).argmax(1)[:, None], 1)[:, 0].astype(self.mean.dtype)
        fields = {"step": first, "beta": self.alpha * BLUR * first**2, "is_unscaled": 0 * first}
        return unchecked(
            type(self),
            vars(self) | {name: np.where(first > 0, field, getattr(self, name)) for name, field in fields.items()},
        )
