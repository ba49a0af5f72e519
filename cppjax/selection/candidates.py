"""Chooses a few candidate places at which a series may have changed.

Accounts are scored by summing over segmentations on these places alone, which is cheap. The candidates are the peaks of
a moving-sum (MOSUM) contrast at every dyadic width, in the values, their steps and their spread, with a few evenly
spaced places besides. The winning account is then run on every index.
"""

import numpy as np

FEWEST, MOST, GRAIN = 48, 320, 16  # stretches between candidates; few distinct counts mean few programs
VALUES_EACH = 32  # a longer series gets one more candidate for so many values
EVEN_SHARE = 6  # one candidate in so many is placed evenly, for changes that no contrast shows


def count_for(n: int, density: int, most: int = MOST) -> int:
    count = min(density * max(FEWEST, (FEWEST - GRAIN // 2 + n // VALUES_EACH) // GRAIN * GRAIN), most)
    return n if n <= 1.5 * count else count


def _strengths(values: np.ndarray) -> np.ndarray:
    """Return at each place the contrast between the means either side, at whichever width makes that place a peak."""
    n = values.shape[-1]
    reach = 1 << (max(n // 2, 1).bit_length() - 1)
    size = -(-n // (2 * reach)) * 2 * reach
    # Places come first, so that every step below works on long rows.
    sums = np.zeros((size + 2 * reach + 1, len(values)))
    sums[reach + 1 : reach + n + 1] = np.cumsum(values, -1).T
    sums[reach + n + 1 :] = sums[reach + n]
    places, here = np.arange(size)[:, None], sums[reach : reach + size]
    strength = np.zeros(here.shape, np.float32)
    for width in 2 ** np.arange(reach.bit_length()):
        left, right = np.clip(places, 1, width), np.clip(n - places, 1, width)
        weight = np.sqrt(left * right / (left + right)) * ((places > 0) & (places < n))
        after = (sums[reach + width :][:size] - here).astype(np.float32) * (weight / right).astype(np.float32)
        before = (here - sums[reach - width :][:size]).astype(np.float32) * (weight / left).astype(np.float32)
        contrast = abs(after - before)
        blocks = contrast.reshape(-1, 2 * width, len(values))
        is_peak = (blocks == blocks.max(1, keepdims=True)).reshape(contrast.shape)
        # A block's largest value may be only the shoulder of a peak in the next.
        is_peak[1:] &= contrast[1:] >= contrast[:-1]
        is_peak[:-1] &= contrast[:-1] >= contrast[1:]
        np.maximum(strength, contrast * is_peak, out=strength)
    return strength[1:n].T


def edges_for(values: np.ndarray, hints: np.ndarray, count: int) -> np.ndarray:
    """Return `(series, count + 1)` edges: 0, the candidates in order, and the length.

    `hints` is a second series for each, whose mean shifts at changes that leave the mean of `values` as it was.
    """
    series, n = values.shape
    if count == n:
        return np.tile(np.arange(n + 1), (series, 1))
    steps, trend = np.diff(values, prepend=2 * values[:, :1] - values[:, 1:2]), np.linspace(-1, 1, n)
    # Each way of looking offers its best places in turn, and those with a larger share offer more often.
    looks = (
        (4, values),
        (2, values - np.outer((values * trend).sum(1), trend / (trend @ trend))),
        (1, steps),
        (1, np.sqrt(abs(steps - steps.mean(1, keepdims=True)))),
        (1, hints),
    )
    turns, rows = np.full((series, n - 1), np.inf), np.arange(series)[:, None]
    strengths = np.split(_strengths(np.concatenate([look for _, look in looks])), len(looks))
    for (share, _), strength in zip(looks, strengths, strict=True):
        weakness = -strength
        best = np.argpartition(weakness, count - 1)[:, :count]
        best = best[rows, np.argsort(weakness[rows, best])]
        turns[rows, best] = np.minimum(turns[rows, best], np.arange(1, count + 1) / share)
    turns[:, np.linspace(0, n, count // EVEN_SHARE + 2).astype(int)[1:-1] - 1] = 0
    chosen = np.sort(np.argsort(turns, kind="stable")[:, : count - 1]) + 1
    return np.column_stack([np.zeros(series, int), chosen, np.full(series, n)])
