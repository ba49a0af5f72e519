"""The models that search for changes under accounts of levels or lines in AR(1) noise, and of oscillations."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.models import AutoRegressive
from cppjax.models.base import Context, Model, parameter, select
from cppjax.numerics.special import LOG_2PI, half_step_ratio, library_of, log, log1p


class ShapeStats(NamedTuple):
    """For each channel. The level's fit is the first step of the line's, so one rotation serves both."""

    count: Array  # type: ignore[assignment]
    age: Array  # time since the segment's first value
    level_weight: Array
    level: Array
    tilt: Array  # how the slope's column leans on the level's
    slope_weight: Array
    slope: Array
    level_rate: Array
    line_rate: Array
    ratio: Array  # Gamma(shape + 1/2) / Gamma(shape)
    log_odds: Array  # of a line against a level


class Shapes(Model):
    """Rows hold, for each channel in turn: the value, its step from the last one seen, and the time between them.

    Values are in units of the prior's noise. It has only the face for evidence; every parameter has a channel axis.
    """

    correlation: Any = parameter(event_ndim=1)
    first_weight: Any = parameter(event_ndim=1)
    kappa: Any = parameter(event_ndim=1)
    slope_kappa: Any = parameter(event_ndim=1)
    alpha: Any = parameter(event_ndim=1)
    lines: Any = parameter(event_ndim=1)  # 1 if a segment may be a line, else 0

    _serves_numpy = True

    @property
    def columns(self) -> int:
        return 3 * self.alpha.shape[-1]

    def is_missing(self, row: Array) -> Array:
        return jnp.isnan(row).all()

    def empty(self, first: Array) -> ShapeStats:
        zero, alpha = library_of(self.alpha).zeros_like(self.alpha), self.alpha
        ratio = half_step_ratio(alpha)
        return ShapeStats(zero, zero, self.kappa, zero, zero, self.slope_kappa, zero, alpha, alpha, ratio, zero)

    def _step(self, stats: ShapeStats, row: Array, at: Context) -> tuple[ShapeStats, Array]:
        xp = library_of(row)
        gone = xp.isnan(row[::3])
        value, step, gap = xp.where(gone, 0, row.reshape(-1, 3).T)
        opens, phi = stats.count == 0, self.correlation
        age = xp.where(opens, 0, stats.age + gap)
        weight = xp.where(opens, self.first_weight, 1)
        one = xp.where(opens, weight, 1 - phi)
        response = xp.where(opens, weight * value, (1 - phi) * value + phi * step)
        column = xp.where(opens, 0, (1 - phi) * age + phi * gap) - one * stats.tilt

        level_weight = stats.level_weight + one**2
        level_residual, level_shrink = response - one * stats.level, stats.level_weight / level_weight
        slope_weight = stats.slope_weight + level_shrink * column**2
        line_residual = level_residual - column * stats.slope
        line_shrink = level_shrink * stats.slope_weight / slope_weight
        shape = self.alpha + stats.count / 2

        def log_student(residual: Array, shrink: Array, rate: Array) -> Array:
            return log(stats.ratio**2 * weight**2 * shrink / rate) / 2 - (shape + 0.5) * log1p(
                shrink * residual**2 / (2 * rate)
            )

        as_level = log_student(level_residual, level_shrink, stats.level_rate)
        log_odds = stats.log_odds + self.lines * (log_student(line_residual, line_shrink, stats.line_rate) - as_level)

        def softplus(odds: Array) -> Array:
            return xp.maximum(odds, 0) + log1p(xp.exp(-abs(odds)))

        grown = ShapeStats(
            stats.count + 1,
            age,
            level_weight,
            stats.level + one * level_residual / level_weight,
            stats.tilt + one * column / level_weight,
            slope_weight,
            stats.slope + level_shrink * column * line_residual / slope_weight,
            stats.level_rate + level_shrink * level_residual**2 / 2,
            stats.line_rate + line_shrink * line_residual**2 / 2,
            shape / stats.ratio,
            log_odds,
        )
        mixed = softplus(log_odds) - softplus(stats.log_odds)
        grown = ShapeStats(*(xp.where(gone, old, new) for old, new in zip(stats, grown, strict=True)))
        return grown, xp.where(gone, 0, as_level + mixed - LOG_2PI / 2).sum(-1)

    def add(self, stats: ShapeStats, value: Array, at: Context) -> ShapeStats:
        return self._step(stats, value, at)[0]

    def log_predictive(self, stats: ShapeStats, value: Array, at: Context) -> Array:
        return self._step(stats, value, at)[1]


class Waves(AutoRegressive):
    """The series' first values have no lags, so they are taken as given."""

    def add(self, stats: Any, value: Array, at: Context) -> Any:
        return select(jnp.isnan(at.past[-1]), stats, super().add(stats, value, at))

    def log_predictive(self, stats: Any, value: Array, at: Context) -> Array:
        return jnp.where(jnp.isnan(at.past[-1]), 0, super().log_predictive(stats, value, at))


def rows_for(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """One channel's three columns, for its observed values."""
    return np.column_stack([values, np.diff(values, prepend=values[0]), np.diff(times, prepend=times[0])])
