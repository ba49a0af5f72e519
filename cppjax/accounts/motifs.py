"""A recording that oscillates, as a sequence of motifs: each cycle's worth of values is named by the shape nearest it.

A new waveform brings new motifs, even where the mean, the variance and the spectrum stay much as they were. Shapes are
taken without their level and their size, whose changes other accounts see better.
"""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2, vq

from cppjax.accounts import evidences
from cppjax.accounts.account import Account, hazard_after
from cppjax.accounts.evidences import Stretches

FEWEST_VALUES, FEWEST_CYCLES = 200, 8
SHORTEST_WINDOW, POINTS = 10, 32  # a window is averaged down to at most so many points
MOTIFS = 32
LOOKS = 8  # windows used of each cycle. They overlap, so more of them would count the same evidence again.
SHORTEST = 3  # cycles in a segment
UNUSED = -1


def cycle_of(values: np.ndarray) -> int | None:
    """The length of a cycle, if there are many: the first high peak of the autocorrelation after a trough."""
    if (n := len(values)) < FEWEST_VALUES:
        return None
    lagged = np.fft.irfft(abs(np.fft.rfft(values - values.mean(), 2 * n)) ** 2)[: n // FEWEST_CYCLES + 2]
    lagged /= lagged[0]
    lags = 1 + np.flatnonzero((lagged[1:-1] > lagged[:-2]) & (lagged[1:-1] >= lagged[2:]))
    troughs = np.minimum.accumulate(lagged)[lags]
    lags = lags[(troughs < 0) & (lagged[lags] > 0.1) & (lagged[lags] - troughs > 0.35)]
    return int(lags[np.argmax(lagged[lags] > 0.8 * lagged[lags].max())]) if len(lags) else None


def _shapes(values: np.ndarray, starts: np.ndarray, width: int) -> np.ndarray:
    cuts, sums = np.linspace(0, width, min(width, POINTS) + 1).astype(int), np.append(0, np.cumsum(values))
    windows = np.diff(sums[starts[:, None] + cuts]) / np.diff(cuts)
    windows -= windows.mean(1, keepdims=True)
    return windows / (windows.std(1, keepdims=True) + 0.05 * values.std())  # a flat window stays flat


def _named(values: np.ndarray, width: int) -> np.ndarray:
    """The motif of the window around each value. They are picked at random, as a stride would beat with cycles."""
    rng, places = np.random.default_rng(0), len(values) - width + 1
    centres = _shapes(values, rng.integers(places, size=60 * MOTIFS), width)
    with warnings.catch_warnings(action="ignore"):  # a motif may well go unused
        centres = kmeans2(centres, centres[:MOTIFS], iter=8, minit="matrix")[0]
    starts, names = np.flatnonzero(rng.random(places) < LOOKS / width), np.full(len(values), UNUSED)
    names[starts + width // 2] = np.unique(vq(_shapes(values, starts, width), centres)[0], return_inverse=True)[1]
    return names


def log_evidences(names: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Of each stretch between edges."""
    used = names != UNUSED
    return evidences.categorical(names[used], Stretches.between(np.append(0, np.cumsum(used))[edges]), MOTIFS / 2)


def account_of(values: np.ndarray, cycle: int, like: Account, sensitivity: float) -> Account | None:
    """The account by motifs, if it finds a change."""
    n, width = len(values), cycle * -(-SHORTEST_WINDOW // cycle)
    names, stretches = _named(values, width), Stretches.between(np.linspace(0, n, min(2 * n // width, 150)).astype(int))
    table = log_evidences(names, stretches.edges)
    table[stretches.edges[stretches.last] - stretches.edges[stretches.first] < SHORTEST * width] = -1e30
    changes = evidences.best_changes(table, np.log(sensitivity / len(stretches.edges)) - 4, stretches.edges)
    if not changes:
        return None
    hazard = hazard_after(len(changes), n, sensitivity)
    return Account("motifs", names, values, like.noise, hazard=hazard, changes=tuple(changes), window=width)
