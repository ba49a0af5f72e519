"""A noise law for oscillations: an autoregression of order 8, with its own coefficients in each segment.

It finds changes in the spectrum. It is scored as a Gaussian account whose further columns are the lagged values.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.models import AutoRegressive
from cppjax.models.base import Context, Stats
from cppjax.numerics.loops import select
from cppjax.selection.account import Account, Forecaster, Pins, RecursionInput, ScoreRequest, ScoringInput, SegmentFit
from cppjax.selection.noises.gaussian import FREE, Gaussian
from cppjax.selection.noises.rows import Priors, RegressionRows
from cppjax.selection.regressors.shared import FINEST
from cppjax.selection.robust import lag_correlation, median
from cppjax.selection.scales import PENALTY, SeriesView

ORDER = 8
SHORTEST = 8 * ORDER  # values in a segment
BLOCKS = 16
WORTH_LAGS = 0.25  # the log of the factor by which all the lags must beat one, in at least two blocks


def lagged(values: np.ndarray) -> np.ndarray:
    """`(n, ORDER)` The previous values, the latest first. Where some are unknown, all are 0, the series' mean."""
    padded = np.concatenate([np.zeros(ORDER), values[:-1]])
    return np.lib.stride_tricks.sliding_window_view(padded, ORDER)[:, ::-1] * (np.arange(len(values)) >= ORDER)[:, None]


def _block_misfits(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In each block, the variance that the whole series' first lag leaves, and that the block's own lags do."""
    n, size = len(values), min(max(SHORTEST, len(values) // BLOCKS), len(values) - ORDER)
    rows = np.column_stack([np.ones(n), lagged(values), values])[ORDER + (n - ORDER) % size :].reshape(
        -1, size, ORDER + 2
    )
    squares = np.linalg.cholesky(rows.swapaxes(1, 2) @ rows + 1e-11 * size * np.eye(ORDER + 2))[:, -1] ** 2
    carried = lag_correlation(values - values.mean())
    return (rows[..., -1] - carried * rows[..., 1]).var(1) + 1e-11, squares[:, -1] / max(size - ORDER - 1, 1)


@dataclasses.dataclass(frozen=True)
class Waveform(Gaussian):
    shortest = SHORTEST
    has_lags = True
    kinds = ("level",)
    alphas = (FREE,)

    @classmethod
    def suits(cls, view: SeriesView) -> bool:
        return len(view.values) >= 2 * SHORTEST

    @staticmethod
    def is_promising(view: SeriesView) -> bool:
        one, every = _block_misfits(view.values)
        return bool(np.sort(np.log(one / every))[-2:][0] > WORTH_LAGS)

    @classmethod
    def correlations(cls, pins: Pins) -> tuple[float, ...]:
        return (0.0,)

    @classmethod
    def prepared(cls, requests: list[ScoreRequest]) -> tuple[list[SeriesView], RegressionRows, Priors]:
        plain, views = [request.view.standardised(request.view.values) for request in requests], []
        values = np.stack([view.values for view in plain])
        noise = np.array([median(_block_misfits(row)[1]) for row in values])
        for view, variance in zip(plain, noise, strict=True):
            bars = np.ones(len(view.observed.frame.times))
            # The first values have no lags to follow from, so they are as uncertain as the series is wide.
            bars[view.observed.rows[:ORDER]] = max(np.sqrt(view.values.var() / variance), 1)
            fields = {
                "bars": bars,
                "floor": (FINEST * np.ptp(view.values)) ** 2,
                "log_extra": view.log_extra - 3 * PENALTY,
            }
            views.append(dataclasses.replace(view, **fields))
        rows = RegressionRows.of(views, np.stack([lagged(row) for row in values]))
        return views, rows, Priors(2 * (noise + rows.rounding_variance.mean(1)), values.var(1), np.ones(len(values)))

    @classmethod
    def scoring_inputs(cls, requests: list[ScoreRequest]) -> list[ScoringInput]:
        return super().scoring_inputs(
            [request._replace(pins=request.pins._replace(shape="level")) for request in requests]
        )

    def columns(self, account: Account) -> np.ndarray:
        return lagged(account.view.values)

    def search(self, account: Account) -> RecursionInput:
        variance = self.variance / self.level_variance
        return RecursionInput(
            account.view.values / np.sqrt(self.level_variance),
            GivenStart(0.0, variance, 1.0, variance, variance, ORDER),
        )

    def forecaster(self, account: Account, fit: SegmentFit) -> Forecaster:
        view = account.view
        kappa, variance = self.variance / self.level_variance, self.variance * view.unit**2
        model = AutoRegressive(view.centre, kappa, 1.0, variance, variance, ORDER)
        return Forecaster(view.centre + view.unit * view.values, model)

    def words(self, segments: str, shared: list[str]) -> list[str]:
        return [f"an oscillation or a drift, with an autoregression of order {ORDER} for each segment", *shared]


class GivenStart(AutoRegressive):
    """The series' first values have no lags, so they are taken as given."""

    def add(self, stats: Stats, value: Array, at: Context) -> Stats:
        return select(jnp.isnan(at.past[-1]), stats, super().add(stats, value, at))

    def log_predictive(self, stats: Stats, value: Array, at: Context) -> Array:
        return jnp.where(jnp.isnan(at.past[-1]), 0, super().log_predictive(stats, value, at))
