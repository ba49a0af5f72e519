"""Times that are split over several columns, such as a year, a month and a day."""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from cppjax.errors import InputError
from cppjax.tables import times
from cppjax.tables.columns import Columns
from cppjax.tables.keys import REPEATED, codes_of, groups_of, paired, repeats
from cppjax.tables.names import hints_at, is_named
from cppjax.tables.timeline import is_rising
from cppjax.tables.times import Axis, direction_of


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
_NAMED = "year", "quarter", "month", "week", "day", "day of year", "hour", "minute", "second", "weekday", "clock"
_LETTERS = {"m": "month", "q": "quarter", "w": "week", "s": "half", "h": "half"}
_WORDS = {
    "month": times.MONTH_NAMES,
    "weekday": ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"),
}
MOST_STRAYS = 0.1  # the share of a part's cells that may be something else, such as Annual among months
LONGEST_MONTH = 31 / 28  # over the shortest
PARTIAL = {"quarter": range(4, 5), "day": range(7, 30), "hour": range(7, 24)}  # counts of values that might be a part
SMOOTHER = 0.8  # values in the order of a true part move by less than this share of what they do across it


def spelt_part(cell: str) -> tuple[str, float]:
    """The part that a cell spells, such as Mar, Q01 or 13:30, and its value. M13 is an average, and has none."""
    word = cell.lower().rstrip(".")
    for part, names in _WORDS.items():
        for number, name in enumerate(names, 1):
            if len(word) > 2 and name.startswith(word):
                return part, number
    if match := re.fullmatch(r"([mqwsh])(?:tr|k|eek)? ?(\d\d?)", word):
        part = _LETTERS[match[1]]
        return part, int(match[2]) if int(match[2]) <= PARTS[part].high else np.nan
    return "clock" if times.is_clock([cell]) else "", np.nan


def values_as(part: str, table: Columns, name: Hashable) -> np.ndarray | None:
    """None unless the column holds what this part can."""
    cells = table.texts.get(name)
    if part == "clock" or (cells and times.is_clock(cells.distinct)):
        return times.clock_seconds(cells) if cells and part == "clock" and times.is_clock(cells.distinct) else None
    if cells and table.kinds[name] == "text" and len(cells.distinct) < 100:
        spelt = [spelt_part(cell) for cell in cells.distinct]
        values = cells.each([value if kind == part else np.nan for kind, value in spelt], float)
        is_stray = cells.each([kind != part for kind, _ in spelt])
        return values if is_stray.mean() <= MOST_STRAYS and np.isnan(values).mean() <= 1 / 3 else None
    numbers = table.numbers_if_any(name)
    if numbers is None or not len(known := numbers[~np.isnan(numbers)]):
        return None
    fits = PARTS[part].low <= known.min() and known.max() <= PARTS[part].high and (known == np.rint(known)).all()
    return numbers.astype(float) if fits else None


def named_parts(table: Columns, names: list[Hashable]) -> dict[str, Hashable]:
    """Columns that are named as parts of a date, and hold what such a part can."""
    parts: dict[str, Hashable] = {}
    for name in names:
        roles = [part for part in _NAMED if is_named(name, part)]
        if str(name).strip().lower() == "period":  # its cells say which
            roles = ["half"] * (table.kinds[name] == "text") + ["quarter", "month", "week"]
        if table.source.delimiter == " " and name == "column 2":  # a log's time stamp holds the delimiter
            roles = ["clock"]
        # Abbreviations such as "min" and "mm" have other meanings, away from the larger parts.
        needs = {"minute": "hour", "second": "minute"} | ({"month": "year"} if name == "mm" else {})
        for part in roles:
            if part not in parts and needs.get(part, "") in ("", *parts) and values_as(part, table, name) is not None:
                parts[part] = name
                break
    return parts


def _as_labels(axis: Axis, order: np.ndarray, values: np.ndarray, pattern: str) -> Axis:
    codes, first_rows = pd.factorize(order)[0], np.flatnonzero(~pd.Index(order).duplicated() & ~np.isnan(order))
    labels = [pattern.format(axis.labels[row], int(values[row])).replace(".0-", "-") for row in first_rows]
    return axis._replace(labels=pd.Index(np.array([*labels, None], object)[codes], object), order=order)


def _in_years(axis: Axis, part: str, values: np.ndarray) -> Axis:
    """A part of a year as labels; or as days, if it is a calendar year."""
    years = np.asarray(axis.labels.year if isinstance(axis.labels, pd.DatetimeIndex) else axis.labels, float)
    years = np.where(years < 100, years + np.where(years < 50, 2000, 1900), years)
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


def joined(axis: Axis, part: str, values: np.ndarray, name: Hashable) -> Axis:
    """With one more part. A day that its month lacks has no time."""
    is_dated = isinstance(axis.labels, pd.DatetimeIndex)
    if part in PARTS["year"].finer:
        axis = _in_years(axis, part, values)
    elif is_dated:
        is_hhmm = part == "hour" and np.nanmax(values) > 24
        seconds = (
            values // 100 * 3600 + values % 100 * 60 if is_hhmm else (values - PARTS[part].low) * PARTS[part].seconds
        )
        labels = axis.labels + pd.to_timedelta(np.rint(seconds * 1e6).astype("timedelta64[us]"))
        axis = axis._replace(labels=labels.where(labels.month == axis.labels.month) if part == "day" else labels)
    else:
        order = np.asarray(axis.sortable, float) * (PARTS[part].high + 1) + values
        shown, pattern = (
            (values // 3600 * 100 + values // 60 % 60, "{} {:04}") if part == "clock" else (values, "{}-{:02}")
        )
        axis = _as_labels(axis, order, shown, pattern)
    columns = (*axis.columns, name)
    return axis._replace(labels=axis.labels.rename(" + ".join(map(str, columns))), columns=columns)


def _impossible_rows(axis: Axis, longer: Axis, values: np.ndarray) -> np.ndarray:
    """Those that had a time and a further part, but make no time together, as 30 February does not."""
    return np.flatnonzero(longer.labels.isna() & axis.labels.notna() & ~np.isnan(values))


def finer_than(axis: Axis) -> tuple[str, ...]:
    """The parts that a column of dates lacks."""
    if not isinstance(axis.labels, pd.DatetimeIndex) or is_rising(axis.labels):
        return ()
    if len(days := axis.labels.unique().dropna()) == len(axis.labels):
        return ()
    if (days != days.normalize()).any():
        return () if (days.minute + days.second).any() else PARTS["hour"].finer
    is_first = (days.day == 1).all()
    lacks = {"year": is_first and (days.month == 1).all(), "month": is_first, "day": True}
    return tuple(part for unit, does in lacks.items() if does for part in PARTS[unit].finer)


def _steps(axis: Axis) -> np.ndarray:
    """Between the distinct times, in the order in which they first come."""
    return np.diff(pd.unique(axis.labels.dropna().asi8 if axis.order is None else axis.order[~np.isnan(axis.order)]))


def _is_smoother(table: Columns, others: list[Hashable], values: np.ndarray) -> bool:
    """Whether measurements move less from row to row than between rows with the same value of a would-be part."""
    measured = next((each for name in others[::-1] if (each := table.numbers_if_any(name)) is not None), values)
    series = pd.Series(measured, dtype=float)
    return bool(series.diff().abs().mean() < SMOOTHER * series.groupby(values).diff().abs().mean())


def _is_told_apart(table: Columns, axis: Axis, others: list[Hashable]) -> bool:
    """Whether the rows of one time differ in their labels, so that the time needs no further part."""
    rows = codes_of(axis.sortable)
    labels = [
        name for name in others if table.kinds[name] == "text" and len(table.labels(name).distinct) <= len(rows) / 4
    ]
    groups = groups_of(table, labels)
    return repeats(rows if groups is None else paired(rows, groups)) <= REPEATED


def _guessed(table: Columns, axis: Axis, part: str, name: Hashable, others: list[Hashable]) -> Axis | None:
    """With a column that is not named as this part, if the two make one calendar."""
    is_hinted = hints_at(name, part)
    if (is_named(name, "key", "id", "thing") and not is_hinted) or (values := values_as(part, table, name)) is None:
        return None
    longer, distinct = joined(axis, part, values, name), np.unique(values[~np.isnan(values)])
    if len(distinct) < 2 or len(_impossible_rows(axis, longer, values)) or _is_told_apart(table, axis, others):
        return None
    steps, is_unbroken = _steps(longer), np.ptp(distinct) + 1 == len(distinct)
    is_whole = is_unbroken and len(distinct) in PARTS[part].counts
    if is_hinted or part == "clock":
        return longer if direction_of(steps) or is_whole else None
    if table.kinds[name] == "text":  # M1 to M5 are machines, and S1 and S2 sensors
        return longer if is_whole or part == "quarter" or table.texts[name].distinct[0].isalpha() else None
    # Series may be numbered 1 to 4, or 1 to 20, so there the values must show that the rows follow one another.
    is_spanning = part == "month" or axis.labels.nunique() > 1
    is_regular = longer.order is None and is_spanning and abs(steps).max() <= LONGEST_MONTH * abs(steps).min()
    is_partial = distinct[0] <= 1 and is_unbroken and len(distinct) in PARTIAL.get(part, ())
    if direction_of(steps) and (is_whole or is_regular or (is_partial and _is_smoother(table, others, values))):
        return longer._replace(
            doubt=f"{name} was read as the {part}. If it names series, pass --by {str(name)!r} (by=)."
        )
    return None


def refined(
    table: Columns, axis: Axis, finer: tuple[str, ...], parts: dict[str, Hashable], names: list[Hashable]
) -> Axis:
    """With every part that the other columns give. `finer` are those that may come next."""
    while finer:
        rest = [name for name in names if name not in axis.columns]
        # Beside a year alone, a day is that of the year.
        named = {"day of year": parts.get("day")} | parts if "month" in finer else parts
        for part in (part for part in finer if named.get(part) in rest and named.get(part) is not None):
            values = values_as(part, table, named[part])
            assert values is not None
            longer = joined(axis, part, values, named[part])
            for row in _impossible_rows(axis, longer, values)[:1]:
                raise InputError(f"{table.source[row]}: {longer.labels.name} is not a date. Mend or remove the row.")
            break
        else:
            has_repeats = not pd.Index(axis.sortable).is_unique
            guesses = (
                (part, _guessed(table, axis, part, name, [other for other in rest if other != name]))
                for part in (finer if has_repeats else ())
                for name in rest
            )
            part, longer = next(((part, guess) for part, guess in guesses if guess), ("", axis))
        axis, finer = longer, PARTS[part].finer if part else ()
    return axis
