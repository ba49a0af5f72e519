"""What each segment has of its own: a level or a line, and perhaps its own version of what the segments share.

A shape adds columns to each segment's regression. So a season may change in size or in pattern, and a channel may
change how closely it follows another.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import numpy as np

from cppjax.selection.pieces import Pieces, fit_joined, fit_pieces
from cppjax.selection.regressors.seasons import Cycle, waves
from cppjax.selection.scales import PENALTY, SeriesView

GAIN_VARIANCE = 0.5  # of a segment's multiple of the shared swings, about 1
LOW_HARMONICS = 4
VALUES_A_COLUMN = 8  # in a block that is fitted by itself


class Departure(NamedTuple):
    """How each segment departs from the shared swings."""

    coefficients: np.ndarray  # (segment, column)
    values: np.ndarray  # at every row and the next


@dataclasses.dataclass(frozen=True)
class Shape:
    """Levels; or with `lines`, levels and lines, which are as likely as each other for a segment."""

    lines: bool = False
    penalty: ClassVar[float] = 0.0
    words: ClassVar[str] = ""
    has_own_phases: ClassVar[bool] = False
    joins: ClassVar[bool] = False

    @property
    def segments(self) -> str:
        return "lines that join" if self.joins else "levels or lines" if self.lines else "levels"

    def pieces(self, view: SeriesView, values: np.ndarray, starts: np.ndarray) -> Pieces:
        return fit_pieces(values, view.observed.seen.times, view.seen_bars**-2.0, starts, self.lines)

    def columns(self, view: SeriesView) -> np.ndarray:
        """`(rows + 1, columns)` Further regressors of each segment, whose coefficients are standard normal."""
        return np.zeros((len(view.observed.frame.times), 0))

    def gains(self, departure: Departure) -> np.ndarray:
        """Each segment's multiple of the shared swings."""
        return np.ones(len(departure.coefficients))

    def last_seasons(self, view: SeriesView, departure: Departure) -> tuple[Cycle, ...]:
        """As the last segment has them."""
        gain = self.gains(departure)[-1]
        return tuple((each.period, lambda places, at=each.at: gain * at(places)) for each in view.regressors.seasons)

    def departure(self, view: SeriesView, starts: np.ndarray) -> Departure:
        """By least squares in each segment, with its prior for where the columns say little."""
        columns, rows = self.columns(view), view.observed.rows
        if not columns.size:
            return Departure(np.zeros((len(starts), columns.shape[1])), np.zeros(len(columns)))
        design = np.column_stack([columns[rows], np.ones(len(rows)), view.observed.seen.times / len(columns)])
        design, values = design[:, : None if self.lines else -1] / view.seen_bars[:, None], view.values / view.seen_bars
        ridge = np.where(np.arange(design.shape[1]) < columns.shape[1], np.diff(values).var() / 4 + 1e-12, 1e-12)
        grams = np.stack([np.add.reduceat(design * column[:, None], starts) for column in design.T], 1)
        grams += np.eye(len(ridge)) * (ridge + 1e-12 * grams)
        sums = np.add.reduceat(design * values[:, None], starts)
        coefficients = np.linalg.solve(grams, sums[..., None])[:, : columns.shape[1], 0]
        segments = view.observed.segments_of_rows(starts)
        return Departure(coefficients, (columns * coefficients[segments]).sum(1))

    def rough_departure(self, view: SeriesView, starts: np.ndarray | None) -> np.ndarray | float:
        """At each observed value, so that it is not taken for noise or for spikes. By default it is by blocks."""
        if not (count := self.columns(view).shape[1]):
            return 0.0
        n, longest = len(view.values), max((season.period for season in view.regressors.seasons), default=0)
        size = int(min(max(VALUES_A_COLUMN * (count + 1), longest), n))
        return self.departure(view, np.arange(0, n - size + 1, size) if starts is None else starts).values[
            view.observed.rows
        ]


@dataclasses.dataclass(frozen=True)
class Joined(Shape):
    """Lines that join, except at any `breaks`, which count observed values."""

    lines: bool = True
    breaks: tuple[int, ...] = ()
    joins = True

    def pieces(self, view: SeriesView, values: np.ndarray, starts: np.ndarray) -> Pieces:
        return fit_joined(values, view.observed.seen.times, view.seen_bars**-2.0, starts, self.breaks)


class Resized(Shape):
    """The seasons and the covariates' effect grow or shrink, as a whole."""

    penalty = PENALTY
    words = "whose size changes"

    def columns(self, view: SeriesView) -> np.ndarray:
        return view.regressors.swings(view.observed.frame)[:, None] * np.sqrt(GAIN_VARIANCE) / view.unit

    def gains(self, departure: Departure) -> np.ndarray:
        return 1 + departure.coefficients[:, 0] * np.sqrt(GAIN_VARIANCE)


class Reshaped(Shape):
    """The first season's low harmonics and its largest are redrawn, as when its phase or its pattern changes."""

    penalty = 2 * PENALTY
    words = "whose pattern changes"
    has_own_phases = True

    @staticmethod
    def _harmonics(view: SeriesView, places: np.ndarray) -> np.ndarray:
        season = view.regressors.seasons[0]
        low = np.arange(1, min(max(int(season.period / 2), 1), LOW_HARMONICS) + 1)
        orders = np.union1d(low, season.largest_harmonics)
        return waves(places, season.period, orders).view(float) * np.sqrt(view.values.var() / len(orders))

    def columns(self, view: SeriesView) -> np.ndarray:
        return self._harmonics(view, view.observed.frame.places)

    def last_seasons(self, view: SeriesView, departure: Departure) -> tuple[Cycle, ...]:
        (period, shared), *others = super().last_seasons(view, departure)
        loadings = view.unit * departure.coefficients[-1]
        return (period, lambda places: shared(places) + self._harmonics(view, places) @ loadings), *others


@dataclasses.dataclass(frozen=True, eq=False)
class Coupled(Shape):
    """A channel's noise follows that of other channels, by a factor that each segment has of its own."""

    partner: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))  # standardised, at every row
    penalty = PENALTY

    def columns(self, view: SeriesView) -> np.ndarray:
        return np.append(self.partner, 0)[:, None] * np.diff(view.values).std() / np.sqrt(2)
