"""Which column is the time.

A reading is a time axis, joined to any finer parts, with the keys that split the rows into series along it. The
possible readings are listed by the strength of what suggests them: cells that are dates, then names, then place. One
counts only if it gives the order that such a suggestion needs, and the best of those gives the fullest time axis.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cppjax.tables import parts, times
from cppjax.tables.columns import Column
from cppjax.tables.keys import find_keys, groups_of
from cppjax.tables.names import hints_at, is_axis_name
from cppjax.tables.timeline import direction_of
from cppjax.tables.times import Axis

FEWEST_STEPS = 5  # that must be even, for that to be no chance
USUAL_STEPS = 0.7  # the share that are alike in an even column; the rest are gaps
ROUNDING = 0.015  # of a step, as in decimal years of months
SHARED = 1.1  # times in all, for each of the longest series, if the series have the same ones
_OTHER_CALENDAR = re.compile(r"\D{0,2}\d+([-./])\d+\1\d+")  # as H31.4.8, of a Japanese era

Order = Callable[[np.ndarray, np.ndarray | None], bool]  # a test of times as numbers, given each row's series


class Reading(NamedTuple):
    axis: Axis
    keys: list[Column]


@np.errstate(invalid="ignore", over="ignore")
def _steps(values: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """From each row to the next of its series."""
    steps = np.diff(values.astype(float)) if groups is None else pd.Series(values, dtype=float).groupby(groups).diff()
    return np.asarray(steps)[~np.isnan(steps)]


def is_in_order(values: np.ndarray, groups: np.ndarray | None = None) -> bool:
    """Whether numbers run one way, but for starting again in a few places; or are a grid, in any order."""
    steps = _steps(values, groups)
    if not (against := min((steps > 0).sum(), (steps < 0).sum())):
        return bool(steps.any())
    distinct, counts = np.unique(values, return_counts=True)
    recur = len(distinct) < len(values) * (0.75 if (steps != 0).mean() > 0.9 else 1 / 3)  # more so with replicates
    restarts = recur and against <= np.count_nonzero(steps) / 8 and against < counts.max()
    is_even = len(distinct) > 7 and np.allclose(np.diff(distinct), distinct[1] - distinct[0], 1e-3, 0)
    is_replicated = len(distinct) >= FEWEST_STEPS and counts.min() > 1
    return bool(restarts or (np.ptp(counts) == 0 and (is_even or is_replicated)))


def counts_rows(values: np.ndarray, groups: np.ndarray | None = None) -> bool:
    steps = _steps(values, groups)
    return len(steps) > 1 and float(values[0]).is_integer() and bool((steps == 1).all() or (steps == -1).all())


def moves_evenly(values: np.ndarray, groups: np.ndarray | None = None, rounding: float = 1e-6) -> bool:
    """No measurement does. A few steps may be several of the usual ones."""
    steps = _steps(values, groups)
    if len(steps) < FEWEST_STEPS or np.isinf(steps).any() or not ((steps > 0).all() or (steps < 0).all()):
        return False
    steps = steps / np.median(steps)
    return bool((abs(steps - np.rint(steps)) <= rounding * steps).all() and np.mean(steps < 1.5) >= USUAL_STEPS)


def _recurs(values: np.ndarray) -> bool:
    distinct = pd.unique(values)
    return FEWEST_STEPS <= len(distinct) <= len(values) / 1.5 and bool(direction_of(np.diff(distinct)))


def _is_shared(values: np.ndarray, groups: np.ndarray | None) -> bool:
    """Visits at 0, 1, 2, 4 and 8 hours are uneven, but every series has the same ones."""
    steps = _steps(values, groups)
    is_one_way = bool((steps > 0).all() or (steps < 0).all())
    return groups is not None and is_one_way and len(pd.unique(values)) <= SHARED * np.bincount(groups).max()


def _fullest(columns: list[Column]) -> list[Column]:
    """The first with many distinct times, since exports often repeat a query's bounds or the day beside the time."""
    counts = [each.written.nunique() if columns[1:] else 0 for each in columns]
    return [each for each, count in zip(columns, counts, strict=True) if count >= max(counts) / 2][:1]


def _are_dates(column: Column, values: np.ndarray, is_first: bool) -> bool:
    """Whether numbers stand for dates. Unless the name says so, they must be in order too."""
    is_named_so = column.is_named("moment", "date")
    is_bare = is_first and re.fullmatch(r"column \d+|\d|Unnamed: 0|x", str(column.name))
    if not (is_named_so or is_first or (values.dtype.kind == "i" and not column.is_named("id"))):
        return False
    may_be_serial = column.is_named("date") and (
        not column.is_named("moment") or "date" in str(column.name).lower() or is_in_order(values)
    )
    dated = times.from_numbers(values, may_be_serial)
    # Under any name, numbers that all spell a month or a day, in order, are no coincidence.
    is_spelt = dated and "yyyy" in dated[1] and dated[0].nunique() > FEWEST_STEPS
    return bool(dated and (is_named_so or ((is_bare or is_spelt) and is_in_order(values))))


def _are_years(values: np.ndarray, earliest: int) -> bool:
    return bool(earliest <= np.nanmin(values) <= np.nanmax(values) <= 2200)


def _possible_axes(
    columns: list[Column], named: dict[str, Column], groups: np.ndarray | None
) -> Iterator[tuple[Sequence[Axis | None], Order | None]]:
    """Yield axes from the strongest suggestion to the weakest, with the order that they must give, if any."""
    first, names = columns[0], columns[0].source.frame.columns

    def dated(column: Column) -> Axis | None:
        axis = parts.refined(times.from_column(column, True), None, named, columns)
        return axis if len(axis.labels) == 1 or axis.columns[1:] or (axis.labels != axis.labels[0]).any() else None

    # Month names alone say less than a year does.
    unnamed = [each for each in columns if each not in named.values()]
    calendars = [each for each in unnamed if times.is_calendar(each) and parts.values_as("month", each) is None]
    yield [*map(dated, _fullest(calendars))], None
    if len(names) == 1 and not first.is_named("row"):
        return
    numeric = {
        each: values
        for each in columns
        if each is not named.get("clock") and (values := each.numbers) is not None
        if np.isfinite(values).any() and not np.isinf(values).any()
    }
    stamps = [each for each in unnamed if each in numeric and _are_dates(each, numeric[each], each.name == names[0])]
    yield [*map(dated, _fullest(stamps))], None
    years = [
        each for each in numeric if (hints_at(each.name, "year") or each is first) and _are_years(numeric[each], 1800)
    ]
    starts = [(parts.from_years(each), "year") for each in ([named["year"]] if "year" in named else years[:1])]
    cycles = {part: parts.from_cycle(part, named[part]) for part in parts.CYCLES if part in named}
    starts += [(axis, part) for part, axis in cycles.items() if axis and named.get("year") not in years]
    yield [axis for start, part in starts if (axis := parts.refined(start, part, named, columns)).columns[1:]][:1], None
    # A column may be named as a time and hold how long something took, so a name needs order. A year needs none.
    cyclic = {named[part]: axis for part, axis in cycles.items()}
    timed = [each for each in numeric if is_axis_name(each.name) and not each.is_named("row")]
    yield [cyclic.get(each) or times.from_column(each) for each in timed], is_in_order
    yield [times.from_column(each) for each in timed if each.is_named("year") and _are_years(numeric[each], 1000)], None
    if first in numeric and not first.is_named("row"):
        is_even = len(numeric) > 1 and moves_evenly(numeric[first], groups, ROUNDING)
        yield [times.from_column(first)] * (is_even or counts_rows(numeric[first], groups)), None
    clocks = [
        each
        for each in columns
        if each is named.get("clock") or (each is first and times.is_clock(each.cells.distinct))
    ]
    yield [*map(times.from_column, clocks)], is_in_order
    labels = [
        each
        for each in columns
        if each not in clocks
        and (
            (each.kind == "text" and each.cells.distinct and is_axis_name(each.name))
            or (times.is_calendar(each) and each.cells.distinct[1:])
            or (
                each is first
                and each.kind == "text"
                and all(map(_OTHER_CALENDAR.fullmatch, each.cells.sample() or [""]))
            )
        )
    ]
    yield [*map(times.from_column, labels[:1])], None
    measured = [each for each in numeric if len(numeric) > 1 and not each.is_named("row", "id", "key", "thing")]
    yield (
        [
            times.from_column(each)
            for each in measured
            if moves_evenly(numeric[each], groups) or (groups is None and _recurs(numeric[each]))
        ],
        lambda values, groups: moves_evenly(values, groups) or _is_shared(values, groups),
    )
    yield (
        [times.from_column(each) for each in numeric if each.is_named("row") and is_in_order(numeric[each], groups)][
            :1
        ],
        None,
    )


def _gives(order: Order, reading: Reading, columns: list[Column]) -> bool:
    """Whether the times have this order, over all rows or within each series, and leave numbers to analyse."""
    axis, keys = reading
    values = np.asarray(axis.sortable.asi8 if isinstance(axis.sortable, pd.DatetimeIndex) else axis.sortable)
    has_values = any(
        each.numbers is not None and each not in keys and each.name not in axis.columns for each in columns
    )
    return order(values, None) or (has_values and order(values, groups_of(keys)))


def _score(reading: Reading) -> tuple[bool, int]:
    """Numbered series rise evenly within each time too, so a hint decides, and then the greater count of times."""
    name = reading.axis.columns[0]
    return is_axis_name(name) or bool(
        re.search("(?i)time|day|week|visit|step", str(name))
    ), reading.axis.labels.nunique()


def best_reading(columns: list[Column], named: dict[str, Column], by: list[Column]) -> Reading | None:
    """Choose among the columns that have no role yet. `named` are the parts of a date, and `by` the user's keys."""
    for axes, order in _possible_axes(columns, named, groups_of(by)) if columns else ():
        readings = [
            Reading(axis, by or find_keys(axis, [each for each in columns if each.name not in axis.columns]))
            for axis in axes
            if axis
        ]
        readings = [reading for reading in readings if not order or _gives(order, reading, columns)]
        if len(readings) > 1:
            (axis, keys), other, *_ = sorted(readings, key=_score, reverse=True)
            doubt = f"{axis.columns[0]} was taken as the time, and not {other.axis.columns[0]}."
            return Reading(axis._replace(doubt=f"{doubt} To choose, pass --time (time=)."), keys)
        if readings:
            return readings[0]
    return None
