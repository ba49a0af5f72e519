"""Ways to look at one series' observed values, each with what it costs in log evidence.

Accounts compare only if they give densities to the same numbers. So rounding is undone once, for all of them, by a
fixed dither; and a view that sets spikes aside, or bends the scale, pays for that.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, ndtri

SPIKE_REACH = 3.5  # in local standard deviations, which are taken on the noisier side
NOISE_BLOCK = 16
SHORTEST_PLATEAU = 4
GROUPS = (4, 8, 16, 32)


def median(values: np.ndarray) -> np.ndarray:
    """Along the last axis. NumPy's own spends most of its time on checks, at these sizes."""
    ordered, n = np.sort(values), values.shape[-1]
    return (ordered[..., n // 2] + ordered[..., (n - 1) // 2]) / 2


def spread(values: np.ndarray) -> float:
    """A standard deviation that a few wild values do not inflate."""
    sizes = np.sort(abs(values - median(values)))
    return float(np.sqrt(np.mean(np.minimum(sizes, 2.5 * sizes[3 * len(sizes) // 4]) ** 2)))


def rounding_step(values: np.ndarray) -> float:
    """The least gap between values, if some repeat; otherwise 0."""
    gaps = np.diff(np.sort(values))
    # Rounding in the last bits must not make equal readings distinct.
    distinct = gaps > 16 * np.spacing(abs(values).max())
    if distinct.all() or not distinct.any():
        return 0.0
    step = float(gaps[distinct].min())
    # Values that hold still between moves have no noise for the step to be the rounding of.
    moves = np.flatnonzero(abs(np.diff(values)) > step / 2)
    plateaus = np.diff(moves if len(moves) > 8 else [-1, *moves, len(values) - 1])  # the ends may cut two short
    return step / 100 if plateaus.min() >= SHORTEST_PLATEAU else step


@functools.lru_cache(maxsize=4)
def dither(n: int) -> np.ndarray:
    return np.random.default_rng(0).random(n) - 0.5


class Tamed(NamedTuple):
    values: np.ndarray
    is_spike: np.ndarray
    log_cost: float


def tamed(values: np.ndarray) -> Tamed:
    """Runs of one or two wild values give way to their neighbours' median, and are scored by a Pareto tail."""
    n = len(values)
    if n < 7:
        return Tamed(values, np.zeros(n, bool), 0.0)
    steps = np.diff(values)
    drift = median(steps)
    level = values - drift * np.arange(n)
    middle = median(np.lib.stride_tricks.sliding_window_view(level, 5))[np.clip(np.arange(n) - 2, 0, n - 5)]
    jumps = abs(steps - drift)
    blocks = np.minimum(np.arange(0, n, NOISE_BLOCK), max(n - 1 - NOISE_BLOCK, 0))
    typical = median(jumps[blocks[:, None] + np.arange(min(NOISE_BLOCK, n - 1))])
    nearby = typical[np.clip(np.arange(len(blocks))[:, None] + [-1, 0, 1], 0, len(blocks) - 1)].max(1)
    # For normal noise, the median jump is 0.954 standard deviations.
    scale = np.maximum(np.repeat(np.maximum(nearby, median(jumps)), NOISE_BLOCK)[:n] / 0.954, 1e-9)
    distance = abs(level - middle) / scale
    # The ends are held against a median that is two places off.
    distance[[0, 1, -2, -1]] -= 0.5
    for end, nearest in ((slice(2), slice(5)), (slice(-2, None), slice(-5, None))):
        # An end that carries on a line of its own is no spike.
        distance[end] = np.minimum(distance[end], 2 * abs(np.diff(values[nearest], 2)).max() / scale[end])
    is_spike = distance > SPIKE_REACH
    if not is_spike.any():
        return Tamed(values, is_spike, 0.0)
    share, tail = is_spike.mean(), SPIKE_REACH / 2 / distance[is_spike] ** 2
    cost = np.log(share * tail * np.sqrt(2 * np.pi)).sum() + (~is_spike).sum() * np.log1p(-share) - 1
    return Tamed(np.where(is_spike, values + middle - level, values), is_spike, float(cost))


class Margin(NamedTuple):
    """A histogram of all the values. `ranks` is its CDF at each, and `log_evidence` that of independent draws."""

    edges: np.ndarray
    ranks: np.ndarray
    log_evidence: float

    @property
    def scores(self) -> np.ndarray:
        return ndtri(self.ranks)


def _atoms(exact: np.ndarray, step: float, groups: int) -> np.ndarray:
    """Values common enough for a bin of their own."""
    if not step:
        return np.zeros(0)
    ordered = np.sort(exact)
    first = np.flatnonzero(np.diff(ordered, prepend=-np.inf) > step / 2)
    return ordered[first[np.diff(first, append=len(exact)) >= max(len(exact) / groups, 3)]]


def bin_edges(ordered: np.ndarray, exact: np.ndarray, step: float, groups: int, tails: bool = False) -> np.ndarray:
    """Edges that share sorted, dithered values out evenly, and split no rounded value."""
    n = len(ordered)
    cuts = np.arange(1, groups) * n // groups
    if tails:
        outer = n // groups // np.array([4, 16, 64])
        cuts = np.concatenate([cuts, outer[outer > 1], n - outer[outer > 1]])
    inner, atoms = (ordered[cuts - 1] + ordered[cuts]) / 2, _atoms(exact, step, groups)
    if len(atoms):
        inner = np.concatenate(
            [inner[abs(inner[:, None] - atoms).min(1) > step / 2], atoms - step / 2, atoms + step / 2]
        )
    margins = np.array([ordered[0] - ordered[1], ordered[-1] - ordered[-2]]) + np.array([-1, 1]) * 1e-9
    low, high = ordered[[0, -1]] + margins
    inner = np.sort(inner[(inner > ordered[0]) & (inner < ordered[-1])])
    edges = np.concatenate([[low], inner, [high]])
    return edges[np.diff(edges, prepend=-np.inf) > max(step * 1e-3, 1e-12)]


def margin(values: np.ndarray, exact: np.ndarray, step: float) -> Margin:
    """The best of a few histograms, each of which pays for its shares and for edges that were read off the values."""
    ordered, n, best = np.sort(values), len(values), None
    for groups in [count for count in GROUPS if count <= max(n // 4, GROUPS[0])]:
        edges = bin_edges(ordered, exact, step, groups, tails=True)
        below = np.searchsorted(ordered, edges)
        counts = np.diff(below)
        shares = (gammaln(counts + 0.5) - gammaln(0.5)).sum() + gammaln(len(counts) / 2) - gammaln(n + len(counts) / 2)
        evidence = shares - counts @ np.log(np.diff(edges)) - len(edges)
        if best is None or evidence > best[0]:
            best = evidence, edges, below
    assert best is not None
    return Margin(best[1], np.clip(np.interp(values, best[1], best[2] / n), 0.25 / n, 1 - 0.25 / n), float(best[0]))
