"""Smooths short series without compiling, until so many have come that a program would pay for itself."""

import collections

import numpy as np

from cppjax.engine import jobs, placement
from cppjax.engine.batch import Batch
from cppjax.engine.driver import UNSOUND
from cppjax.engine.series_error import SeriesError
from cppjax.recursions import uncompiled

MOST_VALUES = 12_000  # for each model in a process; NumPy takes about as long over these as XLA does over a program
PASSES = 4  # of a panel, at the least

_values_seen: collections.Counter[type] = collections.Counter()


def _is_small(batch: Batch) -> bool:
    series = batch.series
    if not (batch.on_host and uncompiled.applies(series.model) and isinstance(series.hazard, np.ndarray)):
        return False
    _values_seen[type(series.model)] += int(series.length.sum())
    is_faster = getattr(series.model, "_prefers_numpy", False) and placement.devices()[0].platform == "cpu"
    return series.x.dtype == np.float64 and (is_faster or _values_seen[type(series.model)] <= MOST_VALUES)


def _stacked(rows: list[dict[str, np.ndarray]], batch: Batch) -> dict[str, np.ndarray]:
    if not all(is_valid := [row["valid"] for row in rows]):
        raise SeriesError.of_all(~np.array(is_valid), batch.shape, UNSOUND)
    return {name: np.stack([row[name] for row in rows]) for name in rows[0]}


def run_smooth(batch: Batch, slots: int | None) -> dict[str, np.ndarray]:
    """As `jobs.run_smooth`."""
    if not _is_small(batch):
        return jobs.run_smooth(batch, slots)
    rows = [uncompiled.smooth(batch.one(row), slots) for row in range(batch.size)]
    for row in rows:
        row |= {name: np.pad(row[name], (0, batch.n - len(row[name]))) for name in ("change", "best")}
    return _stacked(rows, batch)


def run_links(batch: Batch, places: np.ndarray, width: int) -> dict[str, np.ndarray]:
    """As `jobs.run_links`. A panel takes several passes, so one that would soon be compiled anyway is compiled now."""
    if PASSES * batch.size * batch.n > MOST_VALUES or not _is_small(batch):
        return jobs.run_links(batch, places, width)
    return _stacked([uncompiled.links(batch.one(row), places) for row in range(batch.size)], batch)
