"""The `Model` that the recursions run for a Gaussian account.

Each segment is a Bayesian regression on rows that were whitened beforehand, and is a level or a line with equal prior
odds. One sequence of Givens rotations updates both, since the level's fit is a step on the way to the line's.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.models.base import Context, Model, parameter
from cppjax.numerics.special import LOG_2PI, half_step_ratio, library_of, log, log1p

MOST_COMPILED = 4  # columns


class RegressionStats(NamedTuple):
    """For each channel. The slope's column comes last, so the level's fit is a step on the way to the line's."""

    count: Array  # type: ignore[assignment]
    age: Array  # time since the segment's first value
    pivots: tuple[Array, ...]  # the precision of each column's coefficient, given the earlier ones
    leans: tuple[tuple[Array, ...], ...]  # of the later columns and the value, on each column
    level_rate: Array
    line_rate: Array
    ratio: Array  # Gamma(shape + 1/2) / Gamma(shape)
    log_odds: Array  # of a line against a level


class SegmentRegression(Model):
    """Values are in units of the prior's noise. It has only the face for evidence.

    For each channel in turn, a row holds the time since the last value and what that adds to the slope's column. Then
    it has these twice, as they are if the value opens a segment and if it follows in one: the columns, the value, a
    variance that the value has besides, and the factor by which it was weighted.
    """

    precisions: Any = parameter(event_ndim=2)  # (channel, column), the slope's last
    alpha: Any = parameter(event_ndim=1)
    lines: Any = parameter(event_ndim=1)  # 1 if a segment may be a line, else 0

    _serves_numpy = True

    @property
    def _prefers_numpy(self) -> bool:
        """XLA's code for a long chain of rotations is slower on a CPU, and takes many seconds to compile."""
        return self.precisions.shape[-1] > MOST_COMPILED

    @property
    def columns(self) -> int:
        return self.precisions.shape[-2] * (2 * self.precisions.shape[-1] + 6)

    def is_missing(self, row: Array) -> Array:
        return jnp.isnan(row).all()

    def empty(self, first: Array) -> RegressionStats:
        zero, alpha, size = library_of(self.alpha).zeros_like(self.alpha), self.alpha, self.precisions.shape[-1]
        pivots = tuple(self.precisions[..., k] for k in range(size))
        leans = tuple((zero,) * (size - k) for k in range(size))
        return RegressionStats(zero, zero, pivots, leans, alpha, alpha, half_step_ratio(alpha), zero)

    def _step(self, stats: RegressionStats, row: Array, at: Context) -> tuple[RegressionStats, Array]:
        xp, size = library_of(row), len(stats.pivots)
        cells = row.reshape(-1, 2 * size + 6).T
        is_seen, opens = ~xp.isnan(cells[0]), stats.count == 0
        # A missing value adds a row of zeros, which changes no fit.
        gap, lean, *cells = xp.where(xp.isnan(cells), 0, cells)
        *columns, value, rounding_variance, weight = (
            xp.where(opens, cells[k], cells[k + size + 2]) for k in range(size + 2)
        )
        age = xp.where(opens, 0, stats.age + gap)
        rest, shrink = [*columns, xp.where(opens, 0, columns[0] * age + lean), value], 1.0
        pivots, leans, fits = [], [], []
        for pivot, leaning in zip(stats.pivots, stats.leans, strict=True):  # Gentleman's rotations, without roots
            column, grown = rest[0], pivot + shrink * rest[0] ** 2
            rest = [later - column * old for later, old in zip(rest[1:], leaning, strict=True)]
            gain, shrink = shrink * column / grown, shrink * pivot / grown
            pivots.append(grown)
            leans.append(tuple(old + gain * later for later, old in zip(rest, leaning, strict=True)))
            fits.append((shrink, rest[-1]))
        shape, seen = self.alpha + stats.count / 2, is_seen.astype(row.dtype)
        height = (stats.ratio * xp.where(is_seen, weight, 1)) ** 2

        def student(shrink: Array, residual: Array, rate: Array) -> tuple[Array, Array]:
            added = (shrink * residual**2 + rounding_variance) / 2
            return log(height * shrink / rate) / 2 - (shape + 0.5) * log1p(added / rate), rate + added

        def softplus(odds: Array) -> Array:
            return xp.maximum(odds, 0) + log1p(xp.exp(-abs(odds)))

        as_level, level_rate = student(*fits[-2], stats.level_rate)
        as_line, line_rate = student(*fits[-1], stats.line_rate)
        log_odds = stats.log_odds + seen * self.lines * (as_line - as_level)
        ratio = xp.where(is_seen, shape / stats.ratio, stats.ratio)
        added = RegressionStats(
            stats.count + seen, age, tuple(pivots), tuple(leans), level_rate, line_rate, ratio, log_odds
        )
        return added, (seen * (as_level - LOG_2PI / 2) + softplus(log_odds) - softplus(stats.log_odds)).sum(-1)

    def add(self, stats: RegressionStats, value: Array, at: Context) -> RegressionStats:
        return self._step(stats, value, at)[0]

    def log_predictive(self, stats: RegressionStats, value: Array, at: Context) -> Array:
        return self._step(stats, value, at)[1]


def joined(models: list[SegmentRegression]) -> SegmentRegression:
    """One model, whose channels are those of all these."""
    names = ("precisions", "alpha", "lines")
    return SegmentRegression(*(np.concatenate([getattr(model, name) for model in models]) for name in names))
