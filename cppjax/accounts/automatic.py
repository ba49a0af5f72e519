"""What `detect` does when it is given no model. No setting here depends on the data's units or offset."""

from typing import Any, NamedTuple

import numpy as np

from cppjax.models import Channels, Mixture, Model, Trend
from cppjax.numerics.summaries import average, centre_and_spread, noise

NAME = "auto"
SPIKE_WINDOW = 5  # a run of one or two values can be a spike; three are a segment
SPIKE_REACH = 3.0  # in local standard deviations
NOISE_WINDOW = 41
GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples fill the unit interval evenly in every stretch
MAX_CORRELATION = 0.3
VARIANCE_SHARE = 0.2
LOCAL_SHARE = 10.0
LEVEL_WIDTH = 2.0
SLOPE_REACH = 0.1  # a typical line crosses the series' spread in this share of its length


class Prepared(NamedTuple):
    """The values and model to search with, and those that describe the segments found."""

    search_values: np.ndarray
    search_model: Model
    values: np.ndarray
    model: Model


def _running_median(values: np.ndarray, window: int) -> np.ndarray:
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(values, window // 2, "reflect"), window)
    # Sorting copies the windows, so a long series goes a stretch at a time.
    return np.concatenate([np.sort(windows[k : k + 4096])[:, window // 2].copy() for k in range(0, len(values), 4096)])


def _clean(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Observed values with lone spikes pulled in; and the same with rounding undone by a fixed dither.

    Without the dither, every run of equal readings would look like a segment with no variance.
    """
    gaps = np.diff(np.sort(values))
    if len(values) < 3 or not gaps.any():
        return values, values
    # Rounding in the last bits must not make equal readings distinct.
    distinct = gaps > max(16 * np.spacing(abs(values).max()), 1e-9 * np.median(gaps[gaps > 0]))
    step = np.quantile(gaps[distinct], 0.25, method="lower") if distinct.any() and distinct.mean() < 0.5 else 0.0
    dither = step * (np.arange(len(values)) * GOLDEN_RATIO % 1 - 0.5)
    jumps = abs(np.diff(values + dither))
    local = np.maximum(_running_median(np.append(jumps, jumps[-1]), NOISE_WINDOW), np.median(jumps))
    # For normal noise, the median jump is 0.954 standard deviations.
    reach, middle = SPIKE_REACH * local / 0.954, _running_median(values, SPIKE_WINDOW)
    tamed = np.clip(values, middle - reach, middle + reach)
    return tamed, tamed + dither


def _correlation(x: np.ndarray) -> np.ndarray:
    """The noise's lag-one correlation, from how differences grow with the lag, which changes hardly affect."""
    sizes = []
    for lag in (1, 2):
        steps = x[..., lag:] - x[..., :-lag]
        sizes.append(average(abs(steps - average(steps)[..., None])) ** 2)
    return np.clip(
        np.divide(sizes[1], sizes[0], out=np.ones_like(sizes[0]), where=sizes[0] > 0) - 1, 0, MAX_CORRELATION
    )


def _local_variance(x: np.ndarray) -> np.ndarray:
    """The typical variance within a fifth of each series, which one huge step does not inflate."""
    seen = np.isfinite(x)
    fifth = (np.cumsum(seen, -1) - 1) * 5 // np.maximum(seen.sum(-1, keepdims=True), 1)
    parts = [np.where(fifth == k, x, np.nan) for k in range(5)]
    return np.median([average((part - average(part)[..., None]) ** 2) for part in parts], axis=0)


def _priors(x: np.ndarray, correlated: bool) -> tuple[list[Trend], list[Trend]]:
    """A level and a line to search with; and the same with priors too weak to bias the levels reported."""
    mean, spread = centre_and_spread(x)
    standard = (x - mean[..., None]) / spread[..., None]
    local = LOCAL_SHARE * _local_variance(standard)
    share = np.where(local > 0, np.minimum(local, VARIANCE_SHARE), VARIANCE_SHARE)
    steps = np.maximum(SLOPE_REACH * np.isfinite(x).sum(-1), 1)
    correlation = _correlation(standard) if correlated else None

    def pair(share: Any, kappa: Any) -> list[Trend]:
        return [Trend(mean, kappa, 1.0, share * spread**2, slope, correlation) for slope in (None, share * steps**2)]

    return pair(share, share / LEVEL_WIDTH**2), pair(np.minimum(noise(standard, 1.0) ** 2, share), 1e-9)


def prepare(x: np.ndarray) -> Prepared:
    """For a flat batch, `(series, n)` or `(series, n, d)`: each segment is a level or a line."""
    columns = x[..., None] if x.ndim == 2 else x
    tamed, dithered = columns.copy(), columns.copy()
    for row, channel in np.ndindex(len(x), columns.shape[-1]):
        seen = np.flatnonzero(np.isfinite(columns[row, :, channel]))
        tamed[row, seen, channel], dithered[row, seen, channel] = _clean(columns[row, seen, channel])
    priors = [_priors(dithered[..., channel], x.ndim == 2) for channel in range(columns.shape[-1])]
    search, describe = (
        Mixture(pairs[0] if x.ndim == 2 else [Channels(parts) for parts in zip(*pairs, strict=True)])
        for pairs in zip(*priors, strict=True)
    )
    return Prepared(dithered.reshape(x.shape), search, tamed.reshape(x.shape), describe)
