"""Runs small jobs in NumPy, so that they need no compiling.

`detect` and `panel` smooth through this module. It counts the values that each model has been given in this process,
and uses `recursions/uncompiled.py` until a compiled program would have paid for itself.
"""

import collections

import jax
import numpy as np

from cppjax.recursions import uncompiled
from cppjax.recursions.links import LinksOutput
from cppjax.recursions.smooth import Smoothing
from cppjax.runtime import jobs, placement, plans
from cppjax.runtime.batch import Batch, SeriesError
from cppjax.runtime.driver import UNSOUND, Outputs

MOST_VALUES = 12_000  # for each model in a process; NumPy takes about as long over these as XLA does over a program

_values_seen: collections.Counter[type] = collections.Counter()


def _is_small(batch: Batch) -> bool:
    series = batch.series
    if not (batch.on_host and uncompiled.applies(series.model) and isinstance(series.hazard, np.ndarray)):
        return False
    _values_seen[type(series.model)] += int(series.length.sum())
    is_faster = getattr(series.model, "_prefers_numpy", False) and placement.devices()[0].platform == "cpu"
    return series.x.dtype == np.float64 and (is_faster or _values_seen[type(series.model)] <= MOST_VALUES)


def _stacked(rows: list[Outputs], batch: Batch) -> Outputs:
    if not all(is_valid := [row["valid"] for row in rows]):
        raise SeriesError.of_all(~np.array(is_valid), batch.shape, UNSOUND)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *rows)


def run_smooth(batch: Batch, slots: int | None) -> Smoothing:
    """As `jobs.run_smooth`."""
    if not _is_small(batch):
        return jobs.run_smooth(batch, slots)
    rows = [uncompiled.smooth(batch.one(row), slots) for row in range(batch.size)]
    for row in rows:
        padding = 0, batch.n - len(row["change"])
        row["change"], row["best"] = np.pad(row["change"], padding), np.pad(row["best"], padding)
    return _stacked(rows, batch)


def run_links(batch: Batch, places: np.ndarray, width: int) -> LinksOutput:
    """As `jobs.run_links`. A panel takes several passes, so one that would soon be compiled anyway is compiled now."""
    if plans.PANEL_PASSES * batch.size * batch.n > MOST_VALUES or not _is_small(batch):
        return jobs.run_links(batch, places, width)
    return _stacked([uncompiled.links(batch.one(row), places) for row in range(batch.size)], batch)
