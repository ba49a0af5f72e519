"""How sure a change is, and where it lies, given P(i) and a segmentation.

A change that is certain may have no one likely index. So its probability is the posterior mass near it, and its
interval is the shortest that holds a given share of the mass that is nearer to it than to any other change.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

NEAR = 5  # the least number of places either side that count as near a change


def chain_of(starts: np.ndarray) -> list[tuple[int, int]]:
    """Follow the likeliest start after each value back from the end. Return the segments' bounds, the last first."""
    chain, stop = [], len(starts)
    while stop:
        chain.append((int(starts[stop - 1]), stop))
        stop = chain[-1][0]
    return chain


def windows_of(indices: list[int], n: int) -> Iterator[tuple[slice, slice]]:
    """For each change, the places that are nearer to it than to any other; and those of them that count as near."""
    bounds = [0, *indices, n]
    for previous, index, following in zip(bounds, indices, bounds[2:], strict=False):
        low = (previous + index) // 2 + 1 if previous else 1
        high = (index + following) // 2 + 1 if following < n else following
        reach = max(NEAR, min(index - previous, following - index) // 10)
        yield slice(low, high), slice(max(low, index - reach), min(high, index + reach + 1))


def shortest_interval(mass: np.ndarray, inside: int, coverage: float = 0.9) -> tuple[int, int]:
    """Return the ends of the shortest run of indices that includes `inside` and holds `coverage` of the mass."""
    if mass[inside] >= coverage:
        return inside, inside
    below = np.zeros(len(mass) + 1)
    mass.cumsum(out=below[1:])
    lows = np.arange(inside + 1)
    highs = np.maximum(np.searchsorted(below, below[lows] + coverage * min(below[-1], 1)) - 1, inside)
    held = below[np.minimum(highs + 1, len(mass))] - below[lows]
    best = int(np.argmin(np.where(highs < len(mass), highs - lows - held / (1 + below[-1]), np.inf)))
    return best, int(highs[best])


class Location(NamedTuple):
    probability: float
    interval: tuple[int, int]  # its first and last index


def locations_of(indices: list[int], probability: np.ndarray, coverage: float = 0.9) -> Iterator[Location]:
    for index, (nearest, near) in zip(indices, windows_of(indices, len(probability)), strict=True):
        first, last = shortest_interval(probability[nearest], index - nearest.start, coverage)
        yield Location(float(min(probability[near].sum(), 1)), (nearest.start + first, nearest.start + last))


def are_jumps(indices: list[int], change: np.ndarray, jump: np.ndarray) -> list[bool]:
    """Say of each change of lines that join whether most of the mass near it is that of a jump."""
    return [jump[near].sum() / (change[near].sum() + 1e-30) > 0.5 for _, near in windows_of(indices, len(change))]
