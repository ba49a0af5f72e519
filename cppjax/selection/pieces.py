"""Weighted least-squares levels or lines between given changes, for all the segments at once.

These plain fits serve wherever a posterior is not needed: for residuals, for the first guess of the regressors, and for
describing a change.
"""

from typing import NamedTuple

import numpy as np


class Pieces(NamedTuple):
    """An entry for each segment; but `residuals` has one for each value."""

    starts: np.ndarray
    counts: np.ndarray
    weight: np.ndarray
    middle: np.ndarray  # the mean time
    mean: np.ndarray
    slope: np.ndarray
    leverage: np.ndarray  # the sum of squared times about their mean; infinite for a level
    squares: np.ndarray  # of the residuals, weighted
    residuals: np.ndarray

    def at(self, segments: np.ndarray | slice, times: np.ndarray) -> np.ndarray:
        return self.mean[segments] + self.slope[segments] * (times - self.middle[segments])

    def uncertainty(self, segments: np.ndarray | slice, times: np.ndarray) -> np.ndarray:
        """The variance of the fit there, over that of the noise."""
        return 1 / self.weight[segments] + (times - self.middle[segments]) ** 2 / self.leverage[segments]

    @property
    def variances(self) -> np.ndarray:
        return self.squares / np.maximum(self.counts - 1 - np.isfinite(self.leverage), 1)


def fit_pieces(values: np.ndarray, times: np.ndarray, weights: np.ndarray, starts: np.ndarray, lines: bool) -> Pieces:
    """With `lines`, a segment slopes if that is worth its parameter by the BIC."""
    counts = np.append(starts[1:], len(values)) - starts

    def sums(terms: np.ndarray) -> np.ndarray:
        return np.add.reduceat(weights * terms, starts)

    weight = np.add.reduceat(weights, starts) + 1e-300
    middle, mean = sums(times) / weight, sums(values) / weight
    residuals = values - mean.repeat(counts)
    squares, slope, leverage = sums(residuals**2), np.zeros(len(starts)), np.full(len(starts), np.inf)
    if lines:
        offsets = times - middle.repeat(counts)
        spans = sums(offsets**2) + 1e-300
        slope = sums(offsets * residuals) / spans
        slopes = (counts > 2) & ((squares - slope**2 * spans) * counts ** (1 / counts) < squares)
        slope, leverage = slope * slopes, np.where(slopes, spans, np.inf)
        residuals = residuals - slope.repeat(counts) * offsets
        squares = sums(residuals**2)
    return Pieces(starts, counts, weight, middle, mean, slope, leverage, squares, residuals)
