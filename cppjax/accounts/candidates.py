"""A few places where a series may have changed. Accounts are scored on these alone, which is cheap."""

import functools

import numpy as np

FEWEST, MOST = 40, 320


@functools.lru_cache(maxsize=8)
def _windows(n: int) -> tuple[np.ndarray, ...]:
    """For each scale and place: where the windows either side end, and which places compete with it."""
    widths, places = 2 ** np.arange(0, max(n // 2, 1).bit_length())[:, None], np.arange(1, n)
    low, high = np.maximum(places - widths, 0), np.minimum(places + widths, n)
    left, right = places - low, high - places
    weight = np.sqrt(left * right / (left + right))
    blocks = (places - 1) // np.maximum(2 * widths, 2) + n * np.arange(len(widths))[:, None]
    return low, high, weight / left, weight / right, np.flatnonzero(np.diff(blocks.ravel(), prepend=-1))


def contrasts(values: np.ndarray) -> np.ndarray:
    """`(scale, place)` The difference of the means either side, in standard errors if the noise's variance is 1."""
    low, high, left, right, _ = _windows(len(values))
    sums = np.concatenate([[0], np.cumsum(values)])
    return abs((sums.take(high) - sums[1:-1]) * right - (sums[1:-1] - sums.take(low)) * left)


def strongest(values: np.ndarray, count: int) -> np.ndarray:
    """Places where the mean before and after differ most, at any scale. Each scale offers one from every block."""
    contrast, firsts = contrasts(values), _windows(len(values))[-1]
    is_peak = contrast.ravel() == np.repeat(
        np.maximum.reduceat(contrast.ravel(), firsts), np.diff(firsts, append=contrast.size)
    )
    # A block's largest value may be only the shoulder of a peak in the next.
    is_peak = is_peak.reshape(contrast.shape)
    is_peak[:, 1:] &= contrast[:, 1:] >= contrast[:, :-1]
    is_peak[:, :-1] &= contrast[:, :-1] >= contrast[:, 1:]
    strength = (contrast * is_peak).max(0)
    return 1 + np.argsort(-strength, kind="stable")[:count]


def edges_for(values: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """0, the candidates in order, and the length."""
    n = len(values)
    count = min(FEWEST + n // 32, MOST)
    if n <= 1.5 * count:
        return np.arange(n + 1)
    steps, trend = np.diff(values), np.linspace(-1, 1, n)
    found = [
        strongest(values, count * 3 // 8),
        strongest(values - trend * (trend @ values) / (trend @ trend), count // 4),
        strongest(ranks, count // 4),
        strongest(steps, count // 8) + 1,
        strongest(np.sqrt(abs(steps - steps.mean())), count // 8) + 1,
        strongest(abs(ranks - 0.5), count // 8),
        np.linspace(0, n, count // 5).astype(int),
    ]
    return np.unique(np.concatenate(found))
