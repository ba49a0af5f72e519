"""An account of a series: a view of its values, a noise law, the shapes that segments take, a season and a hazard."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from cppjax.accounts import evidences
from cppjax.accounts.evidences import Noise
from cppjax.accounts.seasons import Season

EXPECTED_CHANGES = np.array([0.3, 4.0, 20.0])
SHORT = 10  # a shorter series gets the hazard of one this long, or every other value would be a change
PLACES = 2.0  # a candidate stands for about this many places at which its change could be
NOISES = ("independent", "correlated", "walk", "ranks", "histogram", "waveform")
SHAPES = ("level", "line")


class Pins(NamedTuple):
    """What the user has fixed."""

    season: Any = "auto"  # or None, or a period
    noise: str = "auto"
    shape: str = "auto"
    sensitivity: float = 1.0
    joint: bool = False  # whether this is one channel of several


@dataclasses.dataclass(frozen=True)
class Account:
    """The winner. Its arrays hold the observed values alone, less `centre` and over `unit`."""

    kind: str  # "gaussian", "ranks", "histogram", "waveform", "outline" or "motifs"
    searched: np.ndarray  # what the search sees: numbers, or for a histogram, cells
    values: np.ndarray  # without the season and spikes
    noise: Noise
    alpha: float = evidences.FREE
    lines: bool = False
    season: Season | None = None
    spikes: int = 0
    hazard: float = 0.01
    log_evidence: float = -np.inf
    changes: tuple[int, ...] = ()  # a first guess, among the candidates
    centre: float = 0.0
    unit: float = 1.0
    window: int = 0  # the values in one cycle of an oscillation
    stand_in: "Account | None" = None  # an outline or motifs, to search instead; it gives no forecast

    def __str__(self) -> str:
        season = f", with a season of {self.season.period:.4g}" if self.season else ""
        if self.kind == "outline":
            return f"the outline of a series that wanders, as {'levels or lines' if self.lines else 'levels'}{season}"
        if self.kind == "motifs":
            return f"an oscillation, with its own shapes of {self.window} values for each segment"
        if self.kind == "histogram":
            return f"independent draws from a distribution of any shape{season}"
        if self.kind == "waveform":
            return f"an oscillation or a drift, with an autoregression of order {evidences.ORDER} for each segment"
        phi = self.noise.correlation
        noise = "a random walk" if phi == 1 else f"noise of correlation {phi:g}" if phi else "independent noise"
        details = ["of changing spread"] * (self.alpha == evidences.FREE) + ["on the scale of ranks"] * (
            self.kind == "ranks"
        )
        details += [f"with {self.spikes} spike{'s' * (self.spikes > 1)} set aside"] * bool(self.spikes)
        return ", ".join([f"{'levels or lines' if self.lines else 'levels'}{season}", f"in {noise}", *details])


def trend_of(account: Account, times: np.ndarray) -> np.ndarray:
    """Least-squares levels or lines between the account's first guess at the changes."""
    starts = np.array([0, *account.changes])
    sizes = np.diff(starts, append=len(times))

    def means(values: np.ndarray) -> np.ndarray:
        return np.repeat(np.add.reduceat(values, starts) / sizes, sizes)

    offsets = times - means(times)
    slopes = means(offsets * account.values) / np.maximum(means(offsets**2), 1e-300) if account.lines else 0.0
    return means(account.values) + slopes * offsets


def hazards_tried(edges: np.ndarray, sensitivity: float) -> tuple[np.ndarray, np.ndarray]:
    """The hazards that compete, and the log odds of a change at one of these candidates."""
    n = edges[-1]
    hazards = np.minimum(sensitivity * EXPECTED_CHANGES / max(n, SHORT), [0.5, 0.2, 0.2])
    return hazards, np.log(hazards / (1 - hazards) * min(PLACES, n / (len(edges) - 1)))


def hazard_after(changes: int, n: int, sensitivity: float) -> float:
    """Where changes are many, their number is the best guide to the hazard."""
    least = min(sensitivity * EXPECTED_CHANGES[0] / max(n, SHORT), 0.5)
    return float(least if changes < 2 else min(sensitivity * (changes - 1) / max(n, SHORT), max(0.2, least)))
