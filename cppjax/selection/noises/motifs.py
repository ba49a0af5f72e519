"""A recording that oscillates, as a sequence of motifs: each cycle's worth of values is named by the shape nearest it.

A new waveform brings new motifs, even where the mean, the variance and the spectrum stay much as they were. Shapes are
taken without their level and their size, whose changes other accounts see better.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from cppjax.selection import scoring
from cppjax.selection.account import NAMING_A_CHANGE, Account, Noise, RecursionInput, hazard_after, stretches
from cppjax.selection.noises import histogram
from cppjax.selection.regressors import periods
from cppjax.selection.scales import SeriesView
from cppjax.selection.shapes import Shape

FEWEST_VALUES, FEWEST_CYCLES = 200, 8
SHORTEST_WINDOW, POINTS = 10, 32  # a window is averaged down to at most so many points
ROUNDS = 8  # of k-means; motifs need only be distinct, not the best
MOTIFS = 32
LOOKS = 8  # windows used of each cycle. They overlap, so more of them would count the same evidence again.
SHORTEST = 3  # cycles in a segment
COMPARED = 12  # cycles either side of a change
TEMPOS = (0.84, 0.92, 1.0, 1.09, 1.19)  # a cycle that is only this much faster or slower is the same
UNUSED = -1
LIKENESS = 0.1  # the autocorrelation of one cycle with the next, at the least
MOST_EDGES = 150
MISTAKES_A_CYCLE = 0.02  # the share of windows that may match the other side best, for each cycle compared


def cycle_of(values: np.ndarray) -> int | None:
    """The length of a cycle, if the series has enough of them to be read by motifs."""
    return periods.in_autocorrelation(values, FEWEST_CYCLES, LIKENESS) if len(values) >= FEWEST_VALUES else None


def _shapes(values: np.ndarray, starts: np.ndarray, width: int, tempo: float = 1.0) -> np.ndarray:
    cuts = width / 2 + np.linspace(-width / 2, width / 2, min(width, POINTS) + 1) * tempo
    sums = np.interp(starts[:, None] + cuts, np.arange(len(values) + 1), np.append(0, np.cumsum(values)))
    windows = np.diff(sums) / np.diff(cuts)
    windows -= windows.mean(1, keepdims=True)
    return windows / (windows.std(1, keepdims=True) + 0.05 * values.std())  # a flat window stays flat


def _nearest(shapes: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return ((centres**2).sum(1) - 2 * shapes @ centres.T).argmin(1)


def _centres(shapes: np.ndarray) -> np.ndarray:
    """By k-means. SciPy's takes longer to import than `detect` does to run."""
    centres = shapes[:MOTIFS]
    for _ in range(ROUNDS):
        members = _nearest(shapes, centres) == np.arange(MOTIFS)[:, None]
        counts = members.sum(1, keepdims=True)
        centres = np.where(counts > 0, members @ shapes / np.maximum(counts, 1), centres)
    return centres


def _named(values: np.ndarray, width: int) -> np.ndarray:
    """The motif of the window around each value. They are picked at random, as a stride would beat with cycles."""
    rng, places = np.random.default_rng(0), len(values) - width + 1
    centres = _centres(_shapes(values, rng.integers(places, size=60 * MOTIFS), width))
    starts, names = np.flatnonzero(rng.random(places) < LOOKS / width), np.full(len(values), UNUSED)
    names[starts + width // 2] = np.unique(_nearest(_shapes(values, starts, width), centres), return_inverse=True)[1]
    return names


def _log_evidences(names: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Of each stretch between edges."""
    used = names != UNUSED
    return histogram.log_evidences(names[used], np.append(0, np.cumsum(used))[edges], MOTIFS / 2)


def _mistaken(values: np.ndarray, width: int, index: int, reach: int) -> float:
    """The share of the windows near a change whose closest match, at any tempo, lies on its other side."""
    count = min(reach - width + 1, 300)
    starts = (index + np.linspace([-reach, 0], [-width, reach - width], count).T.ravel()).astype(int)
    shapes, nearest = _shapes(values, starts, width), np.full((2 * count, 2), np.inf)
    for tempo in TEMPOS:
        others = _shapes(values, starts, width, tempo)
        distances = np.where(abs(starts[:, None] - starts) < width, np.inf, (others**2).sum(1) - 2 * shapes @ others.T)
        nearest = np.minimum(nearest, distances.reshape(-1, 2, count).min(-1))
    return float(np.mean(nearest.argmin(1) != (starts >= index)))


@dataclasses.dataclass(frozen=True, eq=False)
class Motifs(Noise):
    """It gives no density to the values, so it cannot compete by evidence, nor forecast."""

    names: np.ndarray  # of the window around each value
    width: int

    is_rough = True

    @property
    def resolution(self) -> int:
        return SHORTEST * self.width

    def search(self, account: Account) -> RecursionInput:
        used = self.names != UNUSED
        return RecursionInput(np.where(used, self.names, np.nan), histogram.categorical(self.names[used], MOTIFS / 2))

    def words(self, segments: str, shared: list[str]) -> list[str]:
        return [f"an oscillation, with its own shapes of {self.width} values for each segment"]

    def _merit(self, values: np.ndarray, low: int, index: int, high: int) -> float:
        width, reach = self.width, min(index - low, high - index, COMPARED * self.width)
        if reach < SHORTEST * width:
            return reach / (SHORTEST * width) - 1
        before, both, after = _log_evidences(self.names, np.array([low, index, high]))
        by_evidence = (before + after - both) / (np.log((high - low) / width) + NAMING_A_CHANGE)
        return min(by_evidence, MISTAKES_A_CYCLE * reach / width / (_mistaken(values, width, index, reach) + 1e-3))

    def merit(self, account: Account) -> Callable[[int, int, int], float]:
        """Neighbouring windows share their noise, so the evidence is overstated.

        The two sides must also be easy to tell apart, and the more so the fewer cycles they have.
        """
        return functools.partial(self._merit, account.view.values)


def account_of(view: SeriesView, cycle: int, sensitivity: float) -> Account | None:
    """The account by motifs, if it finds a change."""
    values, n = view.values, len(view.values)
    width = cycle * -(-SHORTEST_WINDOW // cycle)
    noise, edges = Motifs(_named(values, width), width), np.linspace(0, n, min(2 * n // width, MOST_EDGES)).astype(int)
    first, last = stretches(len(edges))
    table = np.where(edges[last] - edges[first] < SHORTEST * width, scoring.NEVER, _log_evidences(noise.names, edges))
    changes = scoring.best_changes(table, np.log(sensitivity / len(edges)) - NAMING_A_CHANGE, edges)
    account = Account(view, noise, Shape(), hazard_after(len(changes), n, sensitivity), changes=changes)
    bounds, merit = [0, *changes, n], noise.merit(account)
    return account if any(merit(*bounds[k : k + 3]) >= 1 for k in range(len(changes))) else None
