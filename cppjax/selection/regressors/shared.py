"""The regressors of one account, which all of its segments share: seasons, covariates and a polynomial trend.

They are fitted once and subtracted, and their Occam factors enter the account's evidence.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from cppjax.selection.observed import Observed, RowFacts
from cppjax.selection.regressors.seasons import Season, SeasonalSpread

FINEST = 0.003  # of a cycle's swing. None is fitted perfectly, so nothing finer is believed.
WORTH_WIDENING = 1.05


class Covariates(NamedTuple):
    """The effect of the user's columns, which is 0 where they are at their means."""

    names: tuple[str, ...]
    means: np.ndarray
    slopes: np.ndarray
    log_prior: float = 0.0
    widening: float = 1.0  # of the next value's noise beside the residuals, since the slopes fit these and not that

    def at(self, frame: RowFacts) -> np.ndarray:
        return (frame.covariates - self.means) @ self.slopes


class Curve(NamedTuple):
    """A polynomial in time, without the line that segments have of their own."""

    polynomial: np.polynomial.Legendre
    log_prior: float

    def at(self, frame: RowFacts) -> np.ndarray:
        return self.polynomial(frame.times)


@dataclasses.dataclass(frozen=True)
class Regressors:
    seasons: tuple[Season, ...] = ()
    seasonal_spread: SeasonalSpread | None = None
    covariates: Covariates | None = None
    curve: Curve | None = None

    def __bool__(self) -> bool:
        return bool(self.seasons or self.covariates or self.curve)

    def swings(self, frame: RowFacts) -> np.ndarray:
        """What comes and goes about the level: the seasons and the covariates."""
        total = self.covariates.at(frame) if self.covariates else np.zeros(len(frame.times))
        return sum((season.at(frame.places) for season in self.seasons), total)

    def bend(self, frame: RowFacts) -> np.ndarray | float:
        """What counts as part of the level."""
        return self.curve.at(frame) if self.curve else 0.0

    def at(self, frame: RowFacts) -> np.ndarray | float:
        return self.swings(frame) + self.bend(frame) if self else 0.0

    def bars(self, observed: Observed) -> np.ndarray | None:
        factors = [] if observed.bars is None else [observed.bars]
        if self.seasonal_spread:
            factors.append(self.seasonal_spread.at(observed.frame.places))
        if self.covariates and self.covariates.widening > WORTH_WIDENING:
            factors.append(np.append(np.ones(len(observed.frame.places) - 1), self.covariates.widening))
        return np.prod(factors, 0) if factors else None

    @property
    def finest(self) -> float:
        return FINEST * sum(season.swing for season in self.seasons)

    @property
    def log_prior(self) -> float:
        """With the Occam factors of what was fitted."""
        return sum(
            part.log_prior for part in (*self.seasons, self.seasonal_spread, self.covariates, self.curve) if part
        )

    @property
    def words(self) -> list[str]:
        periods = [f"{period:.5g}" for period in sorted(season.period for season in self.seasons)]
        seasons = f"with {'seasons' if len(periods) > 1 else 'a season'} of {' and '.join(periods)}"
        return [
            *["on a curve"] * bool(self.curve),
            *[seasons] * bool(periods),
            *([f"allowing for {', '.join(self.covariates.names)}"] if self.covariates else []),
        ]
