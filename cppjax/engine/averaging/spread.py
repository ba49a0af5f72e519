"""From weights on a lattice to a continuous posterior.

The trapezoid rule needs only about one node in a standard deviation, which is too coarse for quantiles or draws. So
along each axis the log density is interpolated, and a node stands for its own share of that distribution's quantiles.
"""

import numpy as np

from cppjax.engine.averaging.density import by_series

KNOTS = 17  # along a node's span, and along a cell
STEEPEST = 8.0  # a greater fall in log density from one node to the next is a wall, which no parabola fits
TAIL = 1e-7  # no span reaches beyond this quantile


def spans_of(row: np.ndarray, place: np.ndarray, step: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """`(nodes, KNOTS)` Places on one axis that cut each node's share into equal parts, in the lattice's units."""
    cells, cell = np.unique(np.column_stack([row, place, step]), axis=0, return_inverse=True)
    (row, place, step), mass = cells.T, np.bincount(cell.ravel(), weight)
    height, is_joined = np.log(np.maximum(mass, 1e-300)), (np.diff(place) == step[1:]) & (np.diff(row) == 0)
    rises = np.where(is_joined, np.diff(height).clip(-STEEPEST, STEEPEST), np.nan)
    before, after = np.append(np.nan, rises), np.append(rises, np.nan)
    before, after = (
        np.nan_to_num(np.where(np.isnan(one), other, one))[:, None] for one, other in ((before, after), (after, before))
    )

    edges = np.linspace(-0.5, 0.5, KNOTS)
    middles = (edges[1:] + edges[:-1]) / 2
    parts = mass[:, None] * np.exp(middles * (before + after) / 2 + middles**2 * (after - before) / 2)
    parts /= by_series(np.add, parts.sum(1), row)[:, None]
    # Each series adds 1 to the running sums, so one interpolation serves them all.
    below = np.append(0, parts.cumsum())[np.arange(len(mass))[:, None] * (KNOTS - 1) + np.arange(KNOTS)]
    levels = (mass.cumsum() - mass)[:, None] + mass[:, None] * (edges + 0.5)
    rank = np.cumsum(np.diff(row, prepend=row[0]) > 0)[:, None]
    levels = levels.clip(rank + TAIL, rank + 1 - TAIL)
    return np.interp(levels, below.ravel(), (place[:, None] + step[:, None] * edges).ravel())[cell.ravel()]


def within_spans(spans: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Vectors `(points, d)`, from their nodes' spans `(points, d, KNOTS)` and uniform numbers `(points, d)`."""
    knot, part = np.divmod(uniform[..., None] * (KNOTS - 1), 1)
    low, high = (np.take_along_axis(spans, knot.astype(int) + k, -1) for k in (0, 1))
    return (low + part * (high - low))[..., 0]
