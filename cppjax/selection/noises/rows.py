"""The rows of a regression in AR(1) noise, for a batch of series of one length.

Rows are whitened by the Prais-Winsten transformation: a segment's first value has the stationary variance, and each
later one is taken less a multiple of the one before. `sums_at` gives running sums of the whitened products, from which
any stretch's Gram matrix is one subtraction.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from cppjax.models.joined import CROSSINGS
from cppjax.numerics.special import library_of
from cppjax.selection.robust import spread
from cppjax.selection.scales import ROUNDING_VARIANCE, SeriesView

LEAST_VARIANCE = 1e-11  # of a standardised series; below it, differences of running sums are mostly rounding


def as_rows(like: np.ndarray, rows: list[np.ndarray | float]) -> np.ndarray:
    filled = np.empty_like(like)
    for k, row in enumerate(rows):
        filled[k] = row
    return filled


def carried_over(phi: float, steps: Any) -> Any:
    """Return the correlation across so many steps, which need not be whole."""
    return abs(phi) ** steps * np.sign(phi) ** np.rint(steps)


class RegressionRows(NamedTuple):
    """`(series, n)` What a batch of segments is regressed on. `columns` is the level's, the shape's, time and value."""

    columns: list[np.ndarray]
    rounding_variance: np.ndarray
    bars: np.ndarray
    gaps: np.ndarray  # steps since the last value

    @classmethod
    def of(cls, views: list[SeriesView], further: np.ndarray) -> "RegressionRows":
        """`further` is `(series, n, columns)`."""
        times = np.stack([view.observed.seen.times for view in views])
        places, bars = np.stack([view.observed.seen.places for view in views]), np.stack([v.seen_bars for v in views])
        values = np.stack([view.values for view in views])
        rounding_variance = as_rows(values, [view.rounding_variance for view in views])
        columns = [np.ones_like(values), *np.moveaxis(further, -1, 0), times - times.mean(1, keepdims=True), values]
        return cls(columns, rounding_variance, bars, np.maximum(np.diff(places, prepend=places[:, :1]), 1))

    def following(self, phi: float) -> tuple[list[np.ndarray], np.ndarray]:
        """Whitened for a value that follows another in its segment, and the factor by which that weights it."""
        weight, columns = 1 / self.bars, self.columns
        columns = [column * weight for column in columns] if (self.bars != 1).any() else columns
        if not phi:
            return columns, weight
        if (self.gaps == 1).all():
            return [column - phi * np.roll(column, 1, 1) for column in columns], weight
        carry = carried_over(phi, self.gaps)
        shrink = (self.gaps if phi == 1 else (1 - carry**2) / (1 - phi**2)) ** -0.5
        return [(column - carry * np.roll(column, 1, 1)) * shrink for column in columns], weight * shrink


class Priors(NamedTuple):
    """`(series,)` Variances that a batch's priors are scaled to."""

    step: np.ndarray  # of the noise in a step between neighbours, which changes hardly touch
    level: np.ndarray
    slope: np.ndarray

    @classmethod
    def of(cls, rows: RegressionRows, smooth: np.ndarray) -> "Priors":
        """`smooth` is the values without what the shape's columns may explain."""
        values, times, bars = rows.columns[-1], rows.columns[-2], rows.bars
        span, gaps, steps = times[:, -1] - times[:, 0], np.diff(times), np.diff(smooth)
        level, drift = np.maximum(values.var(1), abs(values).max(1) ** 2 / 4), steps.sum(1) / span
        bars, rounding_variance = (
            np.sqrt((bars[:, 1:] ** 2 + bars[:, :-1] ** 2) / 2),
            (rows.rounding_variance / bars**2).mean(1),
        )
        rounding = np.sqrt(rounding_variance / ROUNDING_VARIANCE)
        step = spread((steps - drift[:, None] * gaps) / bars, 2 * rounding) ** 2
        if steps.shape[1] > 3:  # bends add to the steps, so second differences have a say too
            bends = np.diff(steps / np.maximum(gaps, 1e-9)) * np.minimum(gaps[:, 1:], gaps[:, :-1]) / bars[:, 1:]
            step = np.where(gaps.min(1) > 0, np.minimum(step, 2 * spread(bends, 4 * rounding) ** 2), step)
        level = np.maximum(level, np.maximum(rounding_variance, LEAST_VARIANCE))
        return cls(step + 2 * rounding_variance, level, np.maximum(cls.slope_for(level, rows), drift**2))

    @staticmethod
    def slope_for(level: np.ndarray, rows: RegressionRows) -> np.ndarray:
        times = rows.columns[-2]
        return level * (CROSSINGS / (times[:, -1] - times[:, 0])) ** 2

    def variance(self, phi: float) -> np.ndarray:
        return self.step * (1 + phi) / 2


def opening_weight(phi: float, kappa: Any) -> Any:
    """A segment's first value has no predecessor, and so the wider, stationary law."""
    return np.sqrt(np.maximum(1 - phi**2, np.minimum(kappa, 1)))


def sums_at(
    edges: np.ndarray, rows: RegressionRows, phi: float, first_weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`(series, edge, sum)` twice. A stretch's sums are the first at its end, less the second at its start.

    The sums are the products of each pair of columns, and then the log weights.
    """
    (count, n), starts = rows.rounding_variance.shape, edges[:, :-1]
    flat, (columns, weight) = (starts + n * np.arange(count)[:, None]).ravel(), rows.following(phi)

    def at_starts(array: np.ndarray) -> np.ndarray:
        return array.ravel()[flat].reshape(starts.shape)

    def terms(columns: list[np.ndarray], weight: np.ndarray, rounding_variance: np.ndarray) -> Any:
        *pairs, _ = itertools.combinations_with_replacement(columns, 2)
        yield from (one * other for one, other in pairs)
        yield columns[-1] ** 2 + rounding_variance * weight**2
        yield np.log(weight)

    opening = first_weight[:, None] / at_starts(rows.bars)
    firsts = terms([at_starts(column) * opening for column in rows.columns], opening, at_starts(rows.rounding_variance))
    closing, opened = [], []
    for term, first in zip(terms(columns, weight, rows.rounding_variance), firsts, strict=True):
        blocks = np.add.reduceat(term.ravel(), flat).reshape(starts.shape)
        closing.append(np.cumsum(blocks, 1))
        opened.append(closing[-1] - blocks + at_starts(term) - first)
    return np.stack(closing, -1), np.stack(opened, -1)


def eliminated(gram: list[list[Any]], precisions: Any) -> list[tuple[Any, Any]]:
    """Eliminate the columns in turn.

    Return after each the product of the prior's shares of the pivots, and the misfit.
    """
    share, fits = 1.0, []
    for precision in precisions:
        (head, *others), rest = gram[0], gram[1:]
        pivot = precision + library_of(head).maximum(head, 0)
        gram = [
            [cell - others[k] / pivot * other for cell, other in zip(row, others[k:], strict=True)]
            for k, row in enumerate(rest)
        ]
        share = share * precision / pivot
        fits.append((share, library_of(head).maximum(gram[-1][0], 0)))
    return fits
