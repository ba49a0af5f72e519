"""Decides which column of a table is its time.

A candidate is a time axis, joined to any finer parts, with the keys that split the rows into series along it.
Candidates are listed by the strength of what suggests them: cells that are dates, then names, then place. One counts
only if it gives the order that such a suggestion needs. Among equals, the one with the most distinct times is taken.
"""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cppjax.io import parts, times
from cppjax.io.columns import Column
from cppjax.io.keys import find_keys, groups_of
from cppjax.io.names import hints_at, is_axis_name
from cppjax.io.timeline import direction_of
from cppjax.io.times import Axis

FEWEST_STEPS = 5  # that must be even, for that to be no chance
USUAL_STEPS = 0.7  # the share that are alike in an even column; the rest are gaps
ROUNDING = 0.015  # of a step, as in decimal years of months
SHARED = 1.1  # times in all, for each of the longest series, if the series have the same ones
_OTHER_CALENDAR = re.compile(r"\D{0,2}\d+([-./])\d+\1\d+")  # as H31.4.8, of a Japanese era

Order = Callable[[np.ndarray, np.ndarray | None], bool]  # a test of times as numbers, given each row's series


class Axes(NamedTuple):
    """Time axes that are suggested equally strongly, and the order that they must give, if any."""

    axes: Sequence[Axis | None]
    order: Order | None = None


class TimeAndKeys(NamedTuple):
    axis: Axis
    keys: list[Column]


@np.errstate(invalid="ignore", over="ignore")
def _steps(values: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """Return the step from each row to the next of its series."""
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
    """Whether numbers move by equal steps, as no measurement does. A few steps may be several of the usual ones."""
    steps = _steps(values, groups)
    if len(steps) < FEWEST_STEPS or np.isinf(steps).any() or not ((steps > 0).all() or (steps < 0).all()):
        return False
    steps = steps / np.median(steps)
    return bool((abs(steps - np.rint(steps)) <= rounding * steps).all() and np.mean(steps < 1.5) >= USUAL_STEPS)


def _recurs(values: np.ndarray) -> bool:
    distinct = pd.unique(values)
    return FEWEST_STEPS <= len(distinct) <= len(values) / 1.5 and bool(direction_of(np.diff(distinct)))


def _is_even_or_shared(values: np.ndarray, groups: np.ndarray | None) -> bool:
    """Visits at 0, 1, 2, 4 and 8 hours are uneven, but every series has the same ones."""
    steps = _steps(values, groups)
    is_one_way = bool((steps > 0).all() or (steps < 0).all())
    is_shared = groups is not None and len(pd.unique(values)) <= SHARED * np.bincount(groups).max()
    return moves_evenly(values, groups) or (is_one_way and is_shared)


def _fullest(columns: list[Column]) -> list[Column]:
    """Return the first column with many distinct times. Exports often put a query's bounds or the day beside it."""
    counts = [each.written.nunique() if columns[1:] else 0 for each in columns]
    return [each for each, count in zip(columns, counts, strict=True) if count >= max(counts) / 2][:1]


def _are_dates(column: Column, values: np.ndarray) -> bool:
    """Whether numbers stand for dates. Unless the name says so, they must be in order too."""
    is_named_so, is_first = column.is_named("moment", "date"), column.name == column.source.frame.columns[0]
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


def _numeric(columns: list[Column], named: dict[str, Column]) -> dict[Column, np.ndarray]:
    """Return the columns whose numbers could be times."""
    numbers = {each: each.numbers for each in columns if each.numbers is not None and each is not named.get("clock")}
    return {
        each: values for each, values in numbers.items() if np.isfinite(values).any() and not np.isinf(values).any()
    }


def _dated_axes(columns: list[Column], named: dict[str, Column]) -> Iterator[Axes]:
    """Yield dates in text, and then dates as numbers."""

    def dated(column: Column) -> Axis | None:
        axis = parts.refined(times.from_column(column, may_be_serial=True), None, named, columns)
        return axis if len(axis.labels) == 1 or axis.columns[1:] or (axis.labels != axis.labels[0]).any() else None

    # Month names alone say less than a year does.
    unnamed = [each for each in columns if each not in named.values()]
    calendars = [each for each in unnamed if times.is_calendar(each) and parts.values_as("month", each) is None]
    yield Axes([*map(dated, _fullest(calendars))])
    stamps = [each for each, values in _numeric(unnamed, named).items() if _are_dates(each, values)]
    yield Axes([*map(dated, _fullest(stamps))])


def _named_axes(columns: list[Column], named: dict[str, Column]) -> Iterator[Axes]:
    """Yield several parts of a date, and then one column of numbers that is named as the time."""
    numeric = _numeric(columns, named)
    years = [each for each in numeric if hints_at(each.name, "year") or each is columns[0]]
    years = [each for each in years if _are_years(numeric[each], 1800)]
    cycles = {part: parts.from_cycle(part, named[part]) for part in parts.CYCLES if part in named}
    starts = [(parts.from_years(each), "year") for each in ([named["year"]] if "year" in named else years[:1])]
    starts += [(axis, part) for part, axis in cycles.items() if axis and named.get("year") not in years]
    joined = (parts.refined(start, part, named, columns) for start, part in starts)
    yield Axes([next((axis for axis in joined if axis.columns[1:]), None)])
    # A column may be named as a time and hold how long something took, so a name needs order. A year needs none.
    cyclic = {named[part]: axis for part, axis in cycles.items()}
    timed = [each for each in numeric if is_axis_name(each.name) and not each.is_named("row")]
    yield Axes([cyclic.get(each) or times.from_column(each) for each in timed], is_in_order)
    yield Axes([times.from_column(each) for each in timed if each.is_named("year") and _are_years(numeric[each], 1000)])


def _holds_labels_of_time(column: Column, is_first: bool) -> bool:
    cells = column.cells.distinct
    are_days = is_first and all(map(_OTHER_CALENDAR.fullmatch, column.cells.sample()))
    is_suggested = column.kind == "text" and (is_axis_name(column.name) or are_days)
    return bool((cells and is_suggested) or (cells[1:] and times.is_calendar(column)))


def _other_axes(columns: list[Column], named: dict[str, Column], groups: np.ndarray | None) -> Iterator[Axes]:
    """Yield an even first column; a clock; labels; any column that is even in each series; and row numbers."""
    numeric, first = _numeric(columns, named), columns[0]
    if first in numeric and not first.is_named("row"):
        is_even = len(numeric) > 1 and moves_evenly(numeric[first], groups, ROUNDING)
        yield Axes([times.from_column(first) if is_even or counts_rows(numeric[first], groups) else None])
    clocks = [each for each in columns if each in (first, named.get("clock")) and times.is_clock(each.cells.distinct)]
    yield Axes([*map(times.from_column, clocks)], is_in_order)
    labels = [each for each in columns if each not in clocks and _holds_labels_of_time(each, each is first)]
    yield Axes([*map(times.from_column, labels[:1])])
    measured = [each for each in numeric if len(numeric) > 1 and not each.is_named("row", "id", "key", "thing")]
    regular = [each for each in measured if moves_evenly(numeric[each], groups) or _recurs(numeric[each])]
    yield Axes([*map(times.from_column, regular)], _is_even_or_shared)
    rows = [each for each in numeric if each.is_named("row") and is_in_order(numeric[each], groups)]
    yield Axes([*map(times.from_column, rows[:1])])


def _gives(order: Order, candidate: TimeAndKeys, columns: list[Column]) -> bool:
    """Whether the times have this order, over all rows or within each series, and leave numbers to analyse."""
    axis, keys = candidate
    values = np.asarray(axis.sortable.asi8 if isinstance(axis.sortable, pd.DatetimeIndex) else axis.sortable)
    has_values = any(
        each.numbers is not None and each not in keys and each.name not in axis.columns for each in columns
    )
    return order(values, None) or (has_values and order(values, groups_of(keys)))


def _score(candidate: TimeAndKeys) -> tuple[bool, int]:
    """Numbered series rise evenly within each time too, so a hint decides, and then the greater count of times."""
    name = str(candidate.axis.columns[0])
    is_hinted = is_axis_name(name) or bool(re.search("(?i)time|day|week|visit|step", name))
    return is_hinted, candidate.axis.labels.nunique()


def find_time(columns: list[Column], named: dict[str, Column], by: list[Column]) -> TimeAndKeys | None:
    """Choose among the columns that have no role yet. `named` are the parts of a date, and `by` the user's keys."""
    possible = itertools.chain(
        _dated_axes(columns, named), _named_axes(columns, named), _other_axes(columns, named, groups_of(by))
    )
    # Numbers that stand alone are values.
    is_alone = columns[0].source.frame.shape[1] == 1 and not columns[0].is_named("row")
    for axes, order in itertools.islice(possible, 1 if is_alone else None):
        candidates = [
            TimeAndKeys(axis, by or find_keys(axis, [each for each in columns if each.name not in axis.columns]))
            for axis in filter(None, axes)
        ]
        candidates = [candidate for candidate in candidates if not order or _gives(order, candidate, columns)]
        if len(candidates) > 1:
            (axis, keys), other, *_ = sorted(candidates, key=_score, reverse=True)
            doubt = f"{axis.columns[0]} was taken as the time, and not {other.axis.columns[0]}."
            return TimeAndKeys(axis._replace(doubt=f"{doubt} To choose, pass --time (time=)."), keys)
        if candidates:
            return candidates[0]
    return None
