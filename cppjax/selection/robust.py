"""Robust statistics along the last axis, and a Hampel filter that sets spikes aside.

A spike is a run of one or two values that lie far from the median of their five neighbours, in units of the local
noise. Each is replaced by that median, and the account pays for it under a Pareto tail, so its evidence is still that
of the values as they came.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

CLIP = 2.5  # upper quartiles of the deviations; for normal noise that is 2.9 standard deviations
FAR_FROM_NORMAL = 14.0  # of Jarque and Bera's statistic, which about 1 in 200 normal samples pass
FEWEST_VALUES = 7
WILD = 3.5  # local standard deviations from the median of five neighbours; about 1 normal value in 4,000 is as far
DOUBT = 8  # over the length, the share by which a short series may understate its noise
NOISE_BLOCK = 16
ROUNDING = 1e-9  # of a value; noise is never taken to be less
MEDIAN_JUMP = 0.954  # between neighbours in normal noise, in standard deviations


def median(values: np.ndarray) -> np.ndarray:
    """Return the median. NumPy's own spends most of its time on checks, at these sizes."""
    ordered, n = np.sort(values), values.shape[-1]
    return (ordered[..., n // 2] + ordered[..., (n - 1) // 2]) / 2


def spread(values: np.ndarray, least_clip: np.ndarray | float = 0.0) -> np.ndarray:
    """Return a winsorised standard deviation. Deviations up to `least_clip` always count in full."""
    sizes = np.sort(abs(values - median(values)[..., None]))
    clip = np.maximum(CLIP * sizes[..., 3 * sizes.shape[-1] // 4], least_clip)
    return np.sqrt(np.mean(np.minimum(sizes, clip[..., None]) ** 2, -1))


def skew_and_excess(residuals: np.ndarray) -> tuple[float, float]:
    """The two parts of Jarque and Bera's statistic (1980). The second is negative if the tails are short."""
    n, z = len(residuals), residuals - residuals.sum() / len(residuals)
    squares = z * z
    variance = squares.sum() / n + 1e-100
    skew, excess = squares @ z / n / variance**1.5, squares @ squares / n / variance**2 - 3
    return n * skew**2 / 6, n * excess * abs(excess) / 24


def is_normal(residuals: np.ndarray) -> bool:
    skew, excess = skew_and_excess(residuals)
    return bool(skew + abs(excess) < FAR_FROM_NORMAL)


def has_long_tails(residuals: np.ndarray) -> bool:
    skew, excess = skew_and_excess(residuals)
    return bool(skew + max(excess, 0) > FAR_FROM_NORMAL)


def lag_correlation(residuals: np.ndarray) -> float:
    return float(residuals[1:] @ residuals[:-1] / (residuals @ residuals + 1e-300))


@functools.lru_cache(maxsize=8)
def _responses(phis: tuple[float, ...], n: int) -> np.ndarray:
    return np.fft.rfft(np.array(phis)[:, None] ** np.arange(n), 2 << (n - 1).bit_length())


def correlated(innovations: np.ndarray, *phis: float) -> np.ndarray:
    """Filter innovations into AR(1) noise: a batch by one coefficient, or one series by each of several.

    SciPy's filter takes long to import.
    """
    responses = _responses(phis, n := innovations.shape[-1])
    return np.fft.irfft(np.fft.rfft(innovations, 2 * responses.shape[1] - 2) * responses)[..., :n]


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Return the normal quantiles of one series' ranks, less their mean. Equal values share their middle rank."""
    ordered = np.sort(values)
    scores = ndtri((ordered.searchsorted(values) + ordered.searchsorted(values, "right")) / (2 * len(values)))
    return scores - scores.mean()


Recurrence = Callable[[int, np.ndarray, np.ndarray], np.ndarray]
"""Of a series, some places in it and the noise there: which of them come again too regularly to be spikes."""


class Despiked(NamedTuple):
    """In `values`, each spike has given way to its neighbours' median. `log_cost` is what that costs."""

    values: np.ndarray
    is_spike: np.ndarray
    log_cost: np.ndarray


def _median_of_five(values: np.ndarray) -> np.ndarray:
    """The first and last two places get the median nearest them."""
    n = values.shape[-1]
    a, b, c, d, e = (values[:, k : n - 4 + k] for k in range(5))
    low, high = np.maximum(np.minimum(a, b), np.minimum(c, d)), np.minimum(np.maximum(a, b), np.maximum(c, d))
    middle = np.maximum(np.minimum(low, high), np.minimum(np.maximum(low, high), e))
    return middle[:, np.clip(np.arange(n) - 2, 0, n - 5)]


def _local_noise(jumps: np.ndarray) -> np.ndarray:
    """At each value, on its noisier side, so that the start of a noisy stretch is not taken for spikes."""
    n = jumps.shape[-1] + 1
    blocks = np.minimum(np.arange(0, n, NOISE_BLOCK), max(n - 1 - NOISE_BLOCK, 0))
    typical = median(jumps[:, blocks[:, None] + np.arange(min(NOISE_BLOCK, n - 1))])
    nearby = typical[:, np.clip(np.arange(len(blocks)) + np.array([[-1], [0], [1]]), 0, len(blocks) - 1)].max(1)
    return np.repeat(np.maximum(nearby, median(jumps)[:, None]), NOISE_BLOCK, 1)[:, :n] / MEDIAN_JUMP


def _log_cost(values: np.ndarray, distances: np.ndarray, noise: np.ndarray, n: int) -> float:
    """Of one series' spikes, beyond that of ordinary values. A spike has a Pareto tail, or is like the others."""
    count, ordered = len(values), np.sort(values)
    alike = np.searchsorted(ordered, values + noise, "right") - np.searchsorted(ordered, values - noise) - 1
    tail = WILD / 2 / distances**2
    densities = np.log(tail).sum(), np.log((tail + alike / (2 * count)) / 2).sum() + np.log(tail.min())
    return max(densities) + count * np.log(count / n * np.sqrt(2 * np.pi)) + (n - count) * np.log1p(-count / n) - 1


def despiked(
    values: np.ndarray, bars: np.ndarray, rounding_variance: np.ndarray, recur: Recurrence | None = None
) -> Despiked:
    """Set aside the spikes of a batch. The three arrays are `(series, n)`."""
    count, n = values.shape
    if n < FEWEST_VALUES:
        return Despiked(values, np.zeros(values.shape, bool), np.zeros(count))
    steps = np.diff(values)
    drift = median(steps)[:, None]
    line = drift * np.arange(n)
    middle = _median_of_five(values - line) + line
    local = _local_noise(abs(steps - drift) * 2 / (bars[:, 1:] + bars[:, :-1]))
    noise = np.maximum(
        local * np.maximum(bars, _median_of_five(bars)),
        2 * np.sqrt(rounding_variance) + ROUNDING * (abs(middle) + median(abs(values))[:, None]) + 1e-100,
    )
    distances = abs(values - middle) / noise
    for end, nearest in ((slice(2), slice(5)), (slice(-2, None), slice(-5, None))):
        # The ends are held against a median that is two places off, and may carry on a line of their own.
        bend = abs(np.diff(values[:, nearest], 2)).max(1, keepdims=True)
        distances[:, end] = np.minimum(distances[:, end] - 0.5, 2 * bend / noise[:, end])
    is_spike, log_cost = distances > WILD * (1 + DOUBT / n), np.zeros(count)
    for row in np.flatnonzero(is_spike.any(1)).tolist():
        places = np.flatnonzero(is_spike[row])
        is_spike[row, places] = ~recur(row, places, noise[row, places]) if recur else True
        if is_spike[row].any():
            at = row, is_spike[row]
            log_cost[row] = _log_cost(values[at], distances[at], noise[at], n)
    return Despiked(np.where(is_spike, middle, values), is_spike, log_cost)
