"""A recording that oscillates, as a sequence of motifs: each cycle's worth of values is named by the shape nearest it.

A new waveform brings new motifs, even where the mean, the variance and the spectrum stay much as they were. Shapes are
taken without their level and their size, whose changes other accounts see better.
"""

import numpy as np

from cppjax.accounts import evidences, periods
from cppjax.accounts.account import Account, hazard_after
from cppjax.accounts.evidences import Stretches

FEWEST_VALUES, FEWEST_CYCLES = 200, 8
SHORTEST_WINDOW, POINTS = 10, 32  # a window is averaged down to at most so many points
ROUNDS = 8  # of k-means; motifs need only be distinct, not the best
MOTIFS = 32
LOOKS = 8  # windows used of each cycle. They overlap, so more of them would count the same evidence again.
SHORTEST = 3  # cycles in a segment
COMPARED = 12  # cycles either side of a change
TEMPOS = (0.84, 0.92, 1.0, 1.09, 1.19)  # a cycle that is only this much faster or slower is the same
UNUSED = -1


def cycle_of(values: np.ndarray) -> int | None:
    """The length of a cycle, if the series has enough of them to be read by motifs."""
    return periods.cycle_of(values, FEWEST_CYCLES, 0.1) if len(values) >= FEWEST_VALUES else None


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
    return evidences.categorical(names[used], Stretches.between(np.append(0, np.cumsum(used))[edges]), MOTIFS / 2)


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


def merit(account: Account, low: int, index: int, high: int) -> float:
    """Of the change between two segments; below 1, it does not stand.

    Neighbouring windows share their noise, so the evidence is overstated. The two sides must also be easy to tell
    apart, and the more so the fewer cycles they have.
    """
    width, reach = account.window, min(index - low, high - index, COMPARED * account.window)
    if reach < SHORTEST * width:
        return reach / (SHORTEST * width) - 1
    before, both, after = _log_evidences(account.searched, np.array([low, index, high]))
    by_evidence = (before + after - both) / (np.log((high - low) / width) + 4)
    return min(by_evidence, reach / width / 50 / (_mistaken(account.values, width, index, reach) + 1e-3))


def account_of(values: np.ndarray, cycle: int, like: Account, sensitivity: float) -> Account | None:
    """The account by motifs, if it finds a change."""
    n, width = len(values), cycle * -(-SHORTEST_WINDOW // cycle)
    names, stretches = _named(values, width), Stretches.between(np.linspace(0, n, min(2 * n // width, 150)).astype(int))
    table = _log_evidences(names, stretches.edges)
    table[stretches.edges[stretches.last] - stretches.edges[stretches.first] < SHORTEST * width] = -1e30
    changes = evidences.best_changes(table, np.log(sensitivity / len(stretches.edges)) - 4, stretches.edges)
    hazard, bounds = hazard_after(len(changes), n, sensitivity), [0, *changes, n]
    account = Account("motifs", names, values, like.noise, hazard=hazard, changes=tuple(changes), window=width)
    return account if any(merit(account, *bounds[k : k + 3]) >= 1 for k in range(len(changes))) else None
