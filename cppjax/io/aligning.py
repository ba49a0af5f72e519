"""Lines up series that each have their own times on one axis, as a panel needs.

The axis is the union of their times, in which times that are less than half a step apart count as one. Labels with no
order of their own, such as commits, are sorted topologically by the order in which each series lists them.
"""

import graphlib
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cppjax.errors import InputError
from cppjax.io.labelled import Labelled
from cppjax.io.text import label
from cppjax.io.timeline import is_ordered, is_temporal, ticks_of

SAME_TIME = 0.5  # of the finest usual step; times of different series that are this near share a row


class Alignment(NamedTuple):
    time: pd.Index
    rows: list[np.ndarray]  # where each series' values go
    notes: tuple[str, ...] = ()

    def placed(self, arrays: Sequence[np.ndarray], which: Sequence[int] | None = None) -> np.ndarray:
        """Stack an array for each series, or for those of `which`, with NaN at the times that it lacks."""
        whole = np.full((len(arrays), len(self.time), *arrays[0].shape[1:]), np.nan)
        for row, array, k in zip(whole, arrays, range(len(arrays)) if which is None else which, strict=True):
            row[self.rows[k]] = array
        return whole


def _in_listed_order(axes: list[pd.Index]) -> pd.Index:
    """Labels such as commits have no order but the one in which each series lists them."""
    sorter: graphlib.TopologicalSorter[object] = graphlib.TopologicalSorter()
    for axis in axes:
        sorter.add(axis[0])
        for earlier, later in itertools.pairwise(axis):
            sorter.add(later, earlier)
    try:
        return pd.Index(list(sorter.static_order()), name=axes[0].name)
    except graphlib.CycleError as error:
        raise InputError(
            f"The series list the time {label(error.args[1][0])} in different orders. Use dates or numbers as times."
        ) from error


def _in_time_order(axes: list[pd.Index]) -> pd.Index:
    if len({(is_temporal(axis), isinstance(axis, pd.PeriodIndex) and axis.freqstr) for axis in axes}) > 1:
        raise InputError("The series' times are of different kinds. Make them all dates, or all numbers.")
    zones = [getattr(axis, "tz", None) for axis in axes]
    if any(zones) and not all(zones):
        raise InputError("Some series' times have a time zone, and some have none. Give them all one, or none.")
    first, *others = [axis.tz_convert(zones[0]) for axis in axes] if zones[0] else axes
    return first.append(others).unique().sort_values().rename(first.name)


def _rows_of(union: pd.Index, places: list[np.ndarray]) -> np.ndarray:
    """Return the row of each time. Near times share one, unless a series has a value at both."""
    ticks = ticks_of(union) if is_ordered(union) else None
    if ticks is None or not (steps := [np.median(np.diff(ticks[each])) for each in places if len(each) > 1]):
        return np.arange(len(union))
    previous = np.full(len(union), -1)
    for each in places:
        previous[each[1:]] = np.maximum(previous[each[1:]], each[:-1])
    opens, first, reach, at = np.zeros(len(union), bool), 0, SAME_TIME * min(steps), ticks.tolist()
    for k, before in enumerate(previous.tolist()):
        if before >= first or at[k] - at[first] >= reach:
            opens[k], first = True, k
    return np.cumsum(opens)


def aligned(series: Sequence[Labelled]) -> Alignment:
    """Line the series up on the union of their times. Series that have none start together."""
    axes = {id(each.time): each.time for each in series}
    longest = max(axes.values(), key=len)
    if all(axis.equals(longest[: len(axis)]) for axis in axes.values()):
        return Alignment(longest, [np.arange(len(each.time)) for each in series])
    if repeated := next((each for each in series if not each.time.is_unique), None):
        raise InputError(
            f"{repeated.name} has the time {label(repeated.time[repeated.time.duplicated()][0])} more than once, so it "
            "cannot be lined up with the other series. Keep one value for each time, such as their mean."
        )
    distinct = [axis for axis in axes.values() if len(axis)]
    union = _in_time_order(distinct) if all(map(is_ordered, distinct)) else _in_listed_order(distinct)
    places = {key: union.get_indexer(axis) for key, axis in axes.items()}
    rows = _rows_of(union, list(places.values()))
    time = union[np.flatnonzero(np.diff(rows, prepend=-1))]
    note = f"The series have different times, and were lined up on {len(time):,} of them."
    note += " Times that are less than half a step apart count as one, the earliest." * (len(time) < len(union))
    return Alignment(time, [rows[places[id(each.time)]] for each in series], (note,))
