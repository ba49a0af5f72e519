"""Joins times that are split over several columns, such as a year, a month and a day.

An axis starts from the coarsest part, and `refined` adds each finer one in turn. A column that is named as a part is
taken at its word. One that is not counts only if times would otherwise repeat, and if the two together make one
calendar.
"""

import itertools
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from cppjax.errors import InputError
from cppjax.io import dates, times
from cppjax.io.columns import Column, is_whole
from cppjax.io.keys import REPEATED, codes_of, groups_of, repeats
from cppjax.io.names import hints_at
from cppjax.io.timeline import direction_of, is_rising
from cppjax.io.times import Axis


class Part(NamedTuple):
    low: int
    high: int
    counts: tuple[int, ...]  # of distinct values, by which a column of any name is recognised
    finer: tuple[str, ...] = ()
    seconds: int = 0


_OF_A_DAY = "clock", "hour", "half hour", "quarter hour"
PARTS = {
    "year": Part(0, 2200, (), ("month", "day of year", "week", "quarter", "half")),
    "half": Part(1, 2, ()),
    "quarter": Part(1, 4, ()),
    "month": Part(1, 12, (12,), ("day",)),
    "week": Part(0, 53, (52, 53), ("weekday",)),
    "day": Part(1, 31, (30, 31), _OF_A_DAY, 86400),
    "day of year": Part(1, 366, (365, 366), _OF_A_DAY, 86400),
    "weekday": Part(0, 7, (7,), _OF_A_DAY),
    "clock": Part(0, 86400, (), (), 1),
    "hour": Part(0, 2400, (24,), ("minute",), 3600),  # or 1330 for half past one
    "half hour": Part(1, 48, (48,), (), 1800),
    "quarter hour": Part(1, 96, (96,), (), 900),
    "minute": Part(0, 59, (60,), ("second",), 60),
    "second": Part(0, 60, (60,), (), 1),
}
CYCLES = {"month": 12, "week": 53, "day of year": 366, "day": 31, "hour": 24}  # parts that may lack their year
_NAMED = "year", "quarter", "month", "week", "day", "day of year", "hour", "minute", "second", "weekday", "clock"
_LETTERS = {"m": "month", "q": "quarter", "w": "week", "s": "half", "h": "half"}
_WORDS = (
    ("month", " ".join(times.MONTH_NAMES)),
    ("weekday", "monday tuesday wednesday thursday friday saturday sunday"),
    ("month", "januar februar märz april mai juni juli august september oktober november dezember"),
    ("month", "janvier février mars avril mai juin juillet août septembre octobre novembre décembre"),
    ("month", "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre"),
)
MOST_STRAYS = 0.1  # the share of a part's cells that may be something else, such as Annual among months
LONGEST_MONTH = 31 / 28  # over the shortest
PARTIAL = {"quarter": range(4, 5), "day": range(7, 30), "hour": range(7, 24)}  # counts of values that might be a part
SMOOTHER = 0.8  # values in the order of a true part move by less than this share of what they do across it


def spelt_part(cell: str) -> tuple[str, float]:
    """Return the part that a cell spells, such as Mar, Q01 or 13:30, and its value. M13, an average, has none."""
    word = cell.lower().rstrip(".").replace("mrz", "mär")
    for part, names in _WORDS:
        for number, name in enumerate(names.split(), 1):
            if len(word) > 2 and name.startswith(word):
                return part, number
    if match := re.fullmatch(r"([mqwsh])(?:tr|k|eek)? ?(\d\d?)", word):
        part = _LETTERS[match[1]]
        return part, int(match[2]) if int(match[2]) <= PARTS[part].high else np.nan
    return "clock" if times.is_clock([cell]) else "", np.nan


def values_as(part: str, column: Column) -> np.ndarray | None:
    """Return the column's values as this part, or None unless it holds what the part can."""
    cells, numbers = column.cells, column.numbers
    if (is_clock := times.is_clock(cells.distinct)) or part == "clock":
        return times.clock_seconds(cells) if is_clock and part == "clock" else None
    if column.kind == "text" and 0 < len(cells.distinct) < 100:
        spelt = [spelt_part(cell) for cell in cells.distinct]
        values = cells.each([value if kind == part else np.nan for kind, value in spelt], float)
        is_stray = cells.each([kind != part for kind, _ in spelt])
        return values if is_stray.mean() <= MOST_STRAYS and np.isnan(values).mean() <= 1 / 3 else None
    if numbers is None or not PARTS[part].low <= np.fmin.reduce(numbers) <= np.fmax.reduce(numbers) <= PARTS[part].high:
        return None
    return numbers.astype(float) if is_whole(numbers) else None


def named_parts(columns: list[Column]) -> dict[str, Column]:
    """Return the columns that are named as parts of a date, and hold what such a part can."""
    parts: dict[str, Column] = {}
    for column in columns:
        roles = [part for part in _NAMED if column.is_named(part)]
        if str(column.name).strip().lower() == "period":  # its cells say which
            roles = ["half"] * (column.kind == "text") + ["quarter", "month", "week"]
        if column.source.delimiter == " " and column.name == "column 2":  # a log's time stamp holds the delimiter
            roles = ["clock"]
        # Abbreviations such as "min" and "mm" have other meanings, away from the larger parts.
        needs = {"minute": "hour", "second": "minute"} | ({"month": "year"} if column.name == "mm" else {})
        free = [part for part in roles if part not in parts and needs.get(part, "") in ("", *parts)]
        parts |= dict.fromkeys([part for part in free if values_as(part, column) is not None][:1], column)
    return parts


def from_years(column: Column) -> Axis:
    """Make an axis of years. A printed table gives each year only on its first row."""
    years = pd.Series(column.required_numbers())
    return Axis(pd.Index(years.ffill() if years.isna().mean() >= 0.5 else years), (column.name,))


def from_cycle(part: str, column: Column) -> Axis | None:
    """Make an axis of a part that lacks its year, in the order in which the rows go round it."""
    if (values := values_as(part, column)) is None or np.nanmax(values) > CYCLES[part]:
        return None
    is_sorted = len(pd.unique(values)) > 2 and not ((np.diff(values) < 0).any() and (np.diff(values) > 0).any())
    order, labels = values if is_sorted else times.unwrapped(values, CYCLES[part]), times.from_column(column).labels
    is_plain = labels.dtype != object and np.array_equal(order, values)  # type: ignore[arg-type]
    return None if order is None else Axis(labels, (column.name,), None if is_plain else order)


def _as_labels(axis: Axis, order: np.ndarray, values: np.ndarray, pattern: str) -> Axis:
    codes, first_rows = pd.factorize(order)[0], np.flatnonzero(~pd.Index(order).duplicated() & ~np.isnan(order))
    labels = [pattern.format(axis.labels[row], int(values[row])).replace(".0-", "-") for row in first_rows]
    return axis._replace(labels=pd.Index(np.array([*labels, None], object)[codes], object), order=order)


def _in_years(axis: Axis, part: str, values: np.ndarray) -> Axis:
    """Join a part of a year to the years: as dates in a calendar year, and otherwise as labels."""
    years = dates.full_years(np.asarray(getattr(axis.labels, "year", axis.labels), float))
    # A fiscal year turns between two months that follow one another.
    turns = values[1:][(np.diff(years) == 1) & (np.diff(values) == 1)]
    first = turns[0] if part == "month" and len(turns) and (np.diff(years)[np.diff(values) == -11] == 0).all() else 1
    if part in ("half", "quarter", "week") or first != 1:
        pattern = {"week": "{:.0f}-W{:02}", "month": "{:.0f}-M{:02}"}.get(part, "{:.0f}-" + part[0].upper() + "{}")
        order = 100 * years + values + 12 * (values < first) * (part == "month")
        return _as_labels(axis._replace(labels=pd.Index(years)), order, values, pattern)
    months = (12 * (years - 1970) + (values - 1 if part == "month" else 0)).astype("timedelta64[M]")
    days = pd.DatetimeIndex((np.datetime64("1970-01") + months).astype("datetime64[us]"))
    return axis._replace(labels=days if part == "month" else days + pd.to_timedelta(values - 1, "D").as_unit("us"))


def _is_hhmm(hours: np.ndarray) -> bool:
    return bool(np.nanmax(hours) > 24 and np.nanmax(hours % 100) < 60)


def _joined(axis: Axis, part: str, values: np.ndarray, column: Column) -> Axis:
    """Return the axis with one more part. A day that its month lacks has no time."""
    if part in PARTS["year"].finer:
        axis = _in_years(axis, part, values)
    elif isinstance(axis.labels, pd.DatetimeIndex):
        seconds = (values - PARTS[part].low) * PARTS[part].seconds
        seconds = values // 100 * 3600 + values % 100 * 60 if part == "hour" and _is_hhmm(values) else seconds
        labels = axis.labels + pd.to_timedelta(np.rint(seconds * 1e6).astype("timedelta64[us]"))
        axis = axis._replace(labels=labels.where(labels.month == axis.labels.month) if part == "day" else labels)
    else:
        order = np.asarray(axis.sortable, float) * (PARTS[part].high + 1) + values
        shown, pattern = (
            (values // 3600 * 100 + values // 60 % 60, "{} {:04}") if part == "clock" else (values, "{}-{:02}")
        )
        axis = _as_labels(axis, order, shown, pattern)
    names = (*axis.columns, column.name)
    return axis._replace(labels=axis.labels.rename(" + ".join(map(str, names))), columns=names)


def _impossible_rows(axis: Axis, longer: Axis, values: np.ndarray) -> np.ndarray:
    """Return the rows whose time and further part make no time together, as 30 February does not."""
    return np.flatnonzero(longer.labels.isna() & axis.labels.notna() & ~np.isnan(values))


def _lacking(axis: Axis, clock: Column | None) -> tuple[str, ...]:
    """Return the parts that a column of dates lacks."""
    if not isinstance(axis.labels, pd.DatetimeIndex) or is_rising(axis.labels) or axis.labels.dropna().is_unique:
        # A clock with no name of its own belongs to the day before it, even if no day has two rows.
        return ("clock",) * bool(
            clock and axis.order is None and re.fullmatch(r"column \d|time of day", str(clock.name))
        )
    days = axis.labels.unique().dropna()
    if (days != days.normalize()).any():
        return () if (days.minute + days.second).any() else PARTS["hour"].finer
    is_first = (days.day == 1).all()
    lacks = {"year": is_first and (days.month == 1).all(), "month": is_first, "day": True}
    return tuple(part for unit, does in lacks.items() if does for part in PARTS[unit].finer)


def _is_smoother(others: list[Column], values: np.ndarray) -> bool:
    """Whether measurements move less from row to row than between rows with the same value of a would-be part."""
    series = pd.Series(next((each.numbers for each in others[::-1] if each.numbers is not None), values), dtype=float)
    return bool(series.diff().abs().mean() < SMOOTHER * series.groupby(values).diff().abs().mean())


def _guessed(axis: Axis, part: str, column: Column, others: list[Column]) -> Axis | None:
    """Join a column that is not named as this part to the axis, if the two make one calendar."""
    is_hinted = hints_at(column.name, part)
    if (column.is_named("key", "id", "thing") and not is_hinted) or (values := values_as(part, column)) is None:
        return None
    longer, distinct = _joined(axis, part, values, column), np.unique(values[~np.isnan(values)])
    if len(distinct) < 2 or len(_impossible_rows(axis, longer, values)):
        return None
    # If the rows of one time differ in their labels, the time needs no further part.
    labels = [each for each in others if each.kind == "text" and len(each.labels.distinct) <= len(values) / 4]
    if repeats(np.asarray(groups_of(labels, codes_of(axis.sortable)))) <= REPEATED:
        return None
    steps = np.diff(
        pd.unique(longer.labels.dropna().asi8 if longer.order is None else longer.order[~np.isnan(longer.order)])
    )
    is_unbroken = np.ptp(distinct) + 1 == len(distinct)
    is_complete = is_unbroken and len(distinct) in PARTS[part].counts
    if is_hinted or part == "clock":
        return longer if direction_of(steps) or is_complete else None
    if column.kind == "text":  # M1 to M5 are machines, and S1 and S2 sensors
        return longer if is_complete or part == "quarter" or column.spelt.distinct[0].isalpha() else None
    # Series may be numbered 1 to 4, or 1 to 20, so there the values must show that the rows follow one another.
    is_spanning = part == "month" or axis.labels.nunique() > 1
    is_regular = longer.order is None and is_spanning and abs(steps).max() <= LONGEST_MONTH * abs(steps).min()
    is_partial = distinct[0] <= 1 and is_unbroken and len(distinct) in PARTIAL.get(part, ())
    # From 0040 to 0100 is one step like the others only on a clock.
    is_clock = part == "hour" and distinct[-1] >= 100 and _is_hhmm(values) and np.mean(steps == np.median(steps)) > 0.7
    if direction_of(steps) and (is_complete or is_regular or is_clock or (is_partial and _is_smoother(others, values))):
        doubt = f"{column.name} was read as the {part}. If it names series, pass --by {str(column.name)!r} (by=)."
        return longer._replace(doubt=doubt)
    return None


def refined(axis: Axis, part: str | None, named: dict[str, Column], columns: list[Column]) -> Axis:
    """Join to an axis every finer part that the columns give. `part` is its finest so far, or None for dates."""
    finer = PARTS[part].finer if part else _lacking(axis, named.get("clock"))
    rest = [column for column in columns if column.name not in axis.columns]
    # Beside a year alone, a day is that of the year.
    given = {"day of year": named.get("day")} | named if "month" in finer else named
    for part in finer:
        if (column := given.get(part)) in rest and column and (values := values_as(part, column)) is not None:
            longer = _joined(axis, part, values, column)
            for row in _impossible_rows(axis, longer, values)[:1]:
                raise InputError(
                    f"{column.source.row_name(row)}: {longer.labels.name} is not a date. Mend or remove the row."
                )
            return refined(longer, part, named, columns)
    for part, column in itertools.product(finer, rest) if finer and not pd.Index(axis.sortable).is_unique else ():
        if guess := _guessed(axis, part, column, [other for other in rest if other is not column]):
            return refined(guess, part, named, columns)
    return axis
