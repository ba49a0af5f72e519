"""Credible intervals for a place."""

import numpy as np


def shortest_interval(mass: np.ndarray, inside: int, coverage: float = 0.9) -> tuple[int, int]:
    """The first and last of the fewest places in a row that include `inside`, and hold so much of the mass."""
    if mass[inside] >= coverage:
        return inside, inside
    below = np.zeros(len(mass) + 1)
    mass.cumsum(out=below[1:])
    lows = np.arange(inside + 1)
    highs = np.maximum(np.searchsorted(below, below[lows] + coverage * min(below[-1], 1)) - 1, inside)
    held = below[np.minimum(highs + 1, len(mass))] - below[lows]
    best = int(np.argmin(np.where(highs < len(mass), highs - lows - held / (1 + below[-1]), np.inf)))
    return best, int(highs[best])
