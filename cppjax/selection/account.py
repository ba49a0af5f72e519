"""An account of a series: a scale, regressors, a noise law and a shape; and the hazard that goes with them."""

import dataclasses
import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cppjax.selection.pieces import Pieces, fit_pieces
from cppjax.selection.robust import is_normal
from cppjax.selection.scales import View
from cppjax.selection.shapes import Departure, Shape

if TYPE_CHECKING:
    from cppjax.selection.noises.base import Noise

EXPECTED_CHANGES = np.array([0.3, 4.0, 20.0])
SHORT = 10  # a shorter series gets the hazard of one this long, or every other value would be a change
HIGHEST_HAZARDS = np.array([0.5, 0.2, 0.2])
NAMING_A_CHANGE = 4.0  # log evidence, besides that of its place


class Pins(NamedTuple):
    """What the user has fixed. Stored results list these in order, so a new one goes last."""

    season: str | float | tuple[float, ...] | None = "auto"
    noise: str = "auto"
    shape: str = "auto"
    sensitivity: float = 1.0
    joint: bool = False  # whether this is one channel of several
    scale: str = "auto"

    @property
    def periods(self) -> tuple[float, ...]:
        return () if self.season in ("auto", None) else tuple(map(float, np.ravel(np.asarray(self.season))))


class Fit(NamedTuple):
    """An account's segments between given changes, in its legible view."""

    departure: Departure
    values: np.ndarray  # without the departure
    pieces: Pieces


@dataclasses.dataclass(frozen=True)
class Account:
    """The view holds the scale and the regressors. `changes` is a first guess, and counts observed values."""

    view: View
    noise: "Noise"
    shape: Shape
    hazard: float
    log_evidence: float = -np.inf
    changes: tuple[int, ...] = ()
    density: int = 1  # of the candidates on which it was scored

    @functools.cached_property
    def legible(self) -> View:
        return self.view.scale.legible(self.view)

    def fit(self, changes: list[int] | tuple[int, ...]) -> Fit:
        return self.first_fit if tuple(changes) == self.changes else self._fitted(changes)

    def _fitted(self, changes: list[int] | tuple[int, ...]) -> Fit:
        view, starts = self.legible, np.array([0, *changes])
        departure = self.shape.departure(view, starts)
        values = view.values - departure.values[view.observed.rows]
        pieces = fit_pieces(values, view.observed.seen.times, view.seen_bars**-2.0, starts, self.shape.lines)
        return Fit(departure, values, pieces)

    @functools.cached_property
    def first_fit(self) -> Fit:
        return self._fitted(self.changes)

    @functools.cached_property
    def is_adequate(self) -> bool:
        """Whether it leaves only independent normal noise of one spread, with hardly a spike."""
        return (
            self.noise.is_white
            and not self.view.is_spiky
            and is_normal(self.first_fit.pieces.residuals / self.view.seen_bars)
        )

    def passes_over(self, changes: tuple[int, ...]) -> bool:
        """Whether any of these is far from every one of its own."""
        reach = self.noise.resolution
        return changes is not self.changes and any(all(abs(a - b) > reach for b in self.changes) for a in changes)

    @property
    def words(self) -> str:
        shared = [*self.view.regressors.words, self.shape.words]
        parts = self.noise.words("levels or lines" if self.shape.lines else "levels", shared)
        return ", ".join(filter(None, [*parts, self.view.scale.words]))

    def __str__(self) -> str:
        count = len(self.view.spikes)
        return self.words + f", with {count} spike{'s' * (count > 1)} set aside" * bool(count)


def hazards_tried(n: np.ndarray, sensitivity: float) -> np.ndarray:
    return np.minimum(sensitivity * EXPECTED_CHANGES / np.maximum(n, SHORT), HIGHEST_HAZARDS)


def hazard_after(changes: int, n: int, sensitivity: float) -> float:
    """Where changes are many, their number is the best guide to the hazard."""
    least = min(sensitivity * EXPECTED_CHANGES[0] / max(n, SHORT), HIGHEST_HAZARDS[0])
    return float(
        least if changes < 2 else min(sensitivity * (changes - 1) / max(n, SHORT), max(HIGHEST_HAZARDS[1], least))
    )
