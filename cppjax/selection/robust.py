"""Summaries that a few wild values do not move. They work along the last axis."""

import numpy as np

CLIP = 2.5  # upper quartiles of the deviations; for normal noise that is 2.9 standard deviations
FAR_FROM_NORMAL = 14.0  # of Jarque and Bera's statistic, which about 1 in 200 normal samples pass


def median(values: np.ndarray) -> np.ndarray:
    """NumPy's own spends most of its time on checks, at these sizes."""
    ordered, n = np.sort(values), values.shape[-1]
    return (ordered[..., n // 2] + ordered[..., (n - 1) // 2]) / 2


def spread(values: np.ndarray, least_clip: np.ndarray | float = 0.0) -> np.ndarray:
    """A standard deviation. Deviations up to `least_clip` always count in full."""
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
