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


def fit_pieces(
    values: np.ndarray, times: np.ndarray, weights: np.ndarray, starts: np.ndarray, lines: bool, always: bool = False
) -> Pieces:
    """With `lines`, a segment slopes if that is worth its parameter by the BIC; or `always`, if it has two times."""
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
        slopes = times[starts + counts - 1] > times[starts] if always else slopes
        slope, leverage = slope * slopes, np.where(slopes, spans, np.inf)
        residuals = residuals - slope.repeat(counts) * offsets
        squares = sums(residuals**2)
    return Pieces(starts, counts, weight, middle, mean, slope, leverage, squares, residuals)


def fit_joined(
    values: np.ndarray, times: np.ndarray, weights: np.ndarray, starts: np.ndarray, breaks: tuple[int, ...] = ()
) -> Pieces:
    """Fit lines that join, except at the starts that are among `breaks`.

    Two lines meet where they would if fitted apart, if that is in the gap between their values (Hudson, 1966).
    The unknowns are then the levels at the knots, whose normal equations are tridiagonal.
    """
    from scipy.linalg import solveh_banded

    apart, is_break = fit_pieces(values, times, weights, starts, True, True), np.isin(starts, (0, *breaks))
    before, after, is_sloping = times[starts[1:] - 1], times[starts[1:]], np.isfinite(apart.leverage)
    apart_by = apart.at(slice(1, None), before) - apart.at(slice(-1), before)
    meeting = np.clip(before - apart_by / (np.diff(apart.slope) + 1e-100), before, after)
    knots = np.where(is_sloping[1:] & is_sloping[:-1] & ~is_break[1:], meeting, before)
    lefts = np.where(is_break, times[starts], np.append(0, knots))
    spans, nodes = np.append(knots, times[-1]) - lefts, np.arange(len(starts)) + np.cumsum(is_break) - 1
    inverse_spans = (spans > 0) / np.where(spans > 0, spans, 1)

    share = 1 - (np.repeat(lefts + spans, apart.counts) - times) * inverse_spans.repeat(apart.counts)
    node, size = nodes.repeat(apart.counts), nodes[-1] + 2

    def at_nodes(of_left: np.ndarray, of_right: np.ndarray) -> np.ndarray:
        return np.bincount(node, weights * of_left, size) + np.bincount(node + 1, weights * of_right, size)

    diagonal = at_nodes((1 - share) ** 2, share**2) * (1 + 1e-14) + 1e-14 * weights.min()
    bands = np.stack([at_nodes(0 * share, share * (1 - share)), diagonal])
    levels = solveh_banded(bands, at_nodes((1 - share) * values, share * values), check_finite=False)
    rises = np.diff(levels)
    slope, residuals = rises[nodes] * inverse_spans, values - levels[node] - share * rises[node]
    return apart._replace(
        mean=levels[nodes + 1] - slope * (lefts + spans - apart.middle),
        slope=slope,
        leverage=np.where(is_sloping, apart.leverage, apart.weight * spans**2 / 2 + 1e-100),
        squares=np.add.reduceat(weights * residuals**2, starts),
        residuals=residuals,
    )
