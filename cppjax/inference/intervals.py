"""Summaries of posterior draws: a Dataset, a table of segments, and bands for a plot.

Each interval is of the parameter in force at a time, so it allows for doubt about where the changes are.
"""

from typing import TYPE_CHECKING

import numpy as np

from cppjax.inference import draws
from cppjax.inference.results import View, as_coordinates
from cppjax.models.numerical import angles_of
from cppjax.numerics.types import Key

if TYPE_CHECKING:
    import pandas as pd
    import xarray


DRAWS_FOR_A_TABLE, DRAWS_FOR_A_PLOT = 4000, 1000  # a 5% quantile is then off by 0.03 and 0.07 standard deviations
PLOTTED_COVERAGE, PLOTTED_TIMES = 0.9, 2000
PLOTTED_CELLS, FEWEST_FOR_A_PLOT = 2e7, 50  # a long series gets fewer draws, so that its plot takes seconds


def dataset(source: draws.Source, view: View, count: int, key: Key) -> "xarray.Dataset":
    import xarray

    batch, drawn = source.ready.evidence, draws.drawn(source, count, key)
    axes = {str(axis.name): axis for axis in view.axes(batch.shape)}
    variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
    groups = (
        ({"change": drawn["change"]}, "", True),
        (drawn["parameters"], "segment_", True),
        (drawn["shared"], "shared_", False),
    )
    for arrays, prefix, has_time in groups:
        for name, array in arrays.items():
            title = prefix + name if name in (*variables, *axes, "draw", "time", "chain", "changes") else name
            dims = ("draw", *axes, *["time"] * has_time)
            shaped = array.swapaxes(0, 1).reshape(count, *batch.shape, *array.shape[2:])
            variables[title] = (*dims, *(f"{title}_dim_{k}" for k in range(shaped.ndim - len(dims)))), shaped
    indexes = as_coordinates(axes | {"time": view.time(batch.n)})
    return xarray.Dataset(variables, indexes | {"draw": ("draw", np.arange(count))})


def _quantiles(values: np.ndarray, levels: list[float]) -> np.ndarray:
    """Over the first axis, without NaN. NumPy's own function warns of a column that has nothing else."""
    known = np.count_nonzero(~np.isnan(values), 0)
    ranks = np.rint(np.multiply.outer(levels, np.maximum(known - 1, 0))).astype(int)
    return np.take_along_axis(np.sort(values, 0), ranks, 0)


def _estimates(source: draws.Source, count: int, key: Key, times: np.ndarray, coverage: float) -> dict[str, np.ndarray]:
    """For each parameter, or entry of one: its median, low and high along axes (3, series, times)."""
    angles = angles_of((source.ready.proposed or source.ready.evidence).series.model)
    estimates: dict[str, np.ndarray] = {}
    for name, values in draws.drawn(source, count, key, times)["parameters"].items():
        values = values.swapaxes(0, 1)
        if name in angles:  # the interval runs either side of the circular mean
            middle = (np.angle(np.exp(1j * values).mean(0)) - angles[name]) % (2 * np.pi) + angles[name]
            values = (values - middle + np.pi) % (2 * np.pi) + middle - np.pi
        ends = _quantiles(values, [0.5, (1 - coverage) / 2, (1 + coverage) / 2])
        estimates |= {
            f"{name}{list(place) if place else ''}": ends[(..., *place)] for place in np.ndindex(ends.shape[3:])
        }
    return estimates


def table(source: draws.Source, view: View, best: np.ndarray, coverage: float, key: Key) -> "pd.DataFrame":
    import pandas as pd

    batch = source.ready.evidence
    rows, starts = np.nonzero(best | (np.arange(batch.n) == 0))
    stops = np.where(np.roll(starts, -1) > 0, np.roll(starts, -1), batch.series.length[rows])
    numbers = np.arange(len(rows)) - np.searchsorted(rows, rows)
    middles = np.zeros((batch.size, numbers.max() + 1), int)
    middles[rows, numbers] = (starts + stops - 1) // 2
    time = view.time(batch.n).to_flat_index()
    columns = {"first": time[starts], "last": time[stops - 1], "length": stops - starts}
    for name, ends in _estimates(source, DRAWS_FOR_A_TABLE, key, middles, coverage).items():
        title = f"segment_{name}" if name in columns else name
        columns |= {title + end: array[rows, numbers] for end, array in zip(("", "_low", "_high"), ends, strict=True)}
    index = pd.Index(numbers, name="segment")
    if batch.shape:
        places = np.unravel_index(rows, batch.shape)
        labels = [axis.to_flat_index()[place] for axis, place in zip(view.axes(batch.shape), places, strict=True)]
        index = pd.MultiIndex.from_arrays([*labels, index])
    return pd.DataFrame(columns, index)


def bands(source: draws.Source, row: int) -> dict[str, np.ndarray]:
    """For one series, each parameter's median, low and high along time."""
    source = source.of_row(row)
    index = np.arange(source.ready.evidence.n)
    stride = -(-len(index) // PLOTTED_TIMES)
    count = int(np.clip(PLOTTED_CELLS / len(index), FEWEST_FOR_A_PLOT, DRAWS_FOR_A_PLOT))
    estimates = _estimates(source, count, 0, index[None, ::stride], PLOTTED_COVERAGE)
    return {name: ends[:, 0, index // stride] for name, ends in estimates.items()}
