"""The regressors of one account, which all of its segments share, such as seasons, covariates and a smooth trend.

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


class SampledCurve(NamedTuple):
    """A function of time that is held by its values at every row and the next."""

    times: np.ndarray
    heights: np.ndarray
    log_prior: float = 0.0
    words: str = ""

    def at(self, frame: RowFacts) -> np.ndarray:
        return np.interp(frame.times, self.times, self.heights)


@dataclasses.dataclass(frozen=True)
class Regressors:
    seasons: tuple[Season, ...] = ()
    seasonal_spread: SeasonalSpread | None = None
    covariates: Covariates | None = None
    curve: SampledCurve | None = None  # a smooth trend, besides the lines that segments have of their own
    jumps: SampledCurve | None = None  # the sum of the resets so far
    swing: SampledCurve | None = None  # anything else that comes and goes
    spread_curve: SampledCurve | None = None

    def __bool__(self) -> bool:
        return bool(self.seasons or self.covariates or self.curve or self.jumps or self.swing)

    def swings(self, frame: RowFacts) -> np.ndarray:
        """What comes and goes about the level, such as the seasons and the covariates."""
        total = sum((part.at(frame) for part in (self.covariates, self.swing) if part), np.zeros(len(frame.times)))
        return sum((season.at(frame.places) for season in self.seasons), total)

    def bend(self, frame: RowFacts) -> np.ndarray | float:
        """What counts as part of the level."""
        return sum(part.at(frame) for part in (self.curve, self.jumps) if part)

    def at(self, frame: RowFacts) -> np.ndarray | float:
        return self.swings(frame) + self.bend(frame) if self else 0.0

    def bars(self, observed: Observed) -> np.ndarray | None:
        factors = [] if observed.bars is None else [observed.bars]
        if self.seasonal_spread:
            factors.append(self.seasonal_spread.at(observed.frame.places))
        if self.spread_curve:
            factors.append(self.spread_curve.heights)
        if self.covariates and self.covariates.widening > WORTH_WIDENING:
            factors.append(np.append(np.ones(len(observed.frame.places) - 1), self.covariates.widening))
        return np.prod(factors, 0) if factors else None

    @property
    def finest(self) -> float:
        return FINEST * sum(season.swing for season in self.seasons)

    @property
    def log_prior(self) -> float:
        """With the Occam factors of what was fitted."""
        return sum(part.log_prior for part in (*self.seasons, *list(vars(self).values())[1:]) if part)

    @property
    def words(self) -> list[str]:
        periods = [f"{period:.5g}" for period in sorted(season.period for season in self.seasons)]
        seasons = f"with {'seasons' if len(periods) > 1 else 'a season'} of {' and '.join(periods)}"
        return [
            *(part.words for part in (self.curve, self.jumps, self.swing) if part),
            *[seasons] * bool(periods),
            *([self.spread_curve.words] if self.spread_curve else []),
            *([f"allowing for {', '.join(self.covariates.names)}"] if self.covariates else []),
        ]
