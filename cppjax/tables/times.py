"""A column, or several, read as a time axis."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cppjax.errors import InputError
from cppjax.tables import dates, numbers, units
from cppjax.tables.columns import Columns
from cppjax.tables.timeline import as_index

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[AaPp][Mm])?")
_NO_YEAR = re.compile(
    rf"(?:(\d\d?)[- ]?)?({'|'.join(MONTHS)})[a-z]*\.?(?:[- ](\d\d?))?(?:,? (\d\d?:\d\d\S*))?", re.IGNORECASE
)
_PERIOD = re.compile(
    r"(?:FY|CY)?[ ']?(\d{4}|\d\d)(?:[-/](?:\d\d){1,2})?[-_ :/.]?[QWHMTS] ?\d\d?"
    r"|(?:[QHW]|wk|week|KW) ?\d\d?[-_ /,']*(?:FY|CY)? ?\d{2,4}"
    r"|\d[QH] ?\d{2,4}|(?:FY|CY) ?'?[\d/-]{2,9}|\d{4}[-/\u2013](?:\d\d){1,2}",
    re.IGNORECASE,
)


class Axis(NamedTuple):
    """`order` sorts the rows where their labels cannot; for labels of unknown order it is None as well."""

    labels: pd.Index
    columns: tuple[Any, ...] = ()
    order: np.ndarray | None = None
    how: str = ""


def is_clock(cells: list[str]) -> bool:
    return any(cells[:50]) and all(_CLOCK.fullmatch(cell) for cell in cells[:: len(cells) // 50 + 1] if cell)


def clock_seconds(cells: list[str]) -> np.ndarray:
    def seconds(cell: str) -> float:
        clock, noon = cell.lower().rstrip("apm "), cell.lower()[-2:]
        parts = units.split(clock if clock.count(":") > 1 else f"{clock}:00") if _CLOCK.fullmatch(cell) else None
        total = float(parts[1]) if parts else np.nan
        return total % 43200 + 43200 * (noon == "pm") if noon in ("am", "pm") else total

    return np.array([*map(seconds, cells)])


def from_numbers(values: np.ndarray, is_date: bool, is_named: bool) -> tuple[pd.Index, str] | None:
    """Dates that are written as numbers. Small ones count only in a column that is named as dates."""
    known = values[~np.isnan(values)]
    if not len(known):
        return None
    low, high, whole = known.min(), known.max(), bool((known % 1 == 0).all())
    for digits, layout in ((8, "%Y%m%d"), (14, "%Y%m%d%H%M%S"), (12, "%Y%m%d%H%M"), (10, "%Y%m%d%H"), (6, "%Y%m")):
        if whole and low >= 18 * 10 ** (digits - 2) and high < 21 * 10 ** (digits - 2) and (is_named or digits == 8):
            parsed = pd.to_datetime(
                [None if np.isnan(own) else str(int(own)) for own in values], format=layout, errors="coerce"
            )
            if parsed.notna().sum() == len(known):
                return parsed, "yyyymmddhhmmss"[:digits]
    for unit, size in (("s", 1), ("ms", 10**3), ("us", 10**6), ("ns", 10**9)):
        # From 1973 to 2100. Before that, a count of seconds could as well be anything.
        if float(low) >= 1e8 * size and float(high) < 4.1e9 * size:
            return pd.to_datetime(values, unit=unit).round("ns" if whole else "us"), f"{unit} since 1970"
    if is_date and low >= 10_000 and high < 80_000:
        return (pd.Timestamp("1899-12-30") + pd.to_timedelta(values, "D")).round("s"), "spreadsheet days"
    return None


def is_period(cells: list[str]) -> bool:
    """Quarters, weeks and fiscal years, which keep their own labels. Plain months are dates."""
    present = [cell for cell in dict.fromkeys(cells) if cell]
    if not present or not all(_PERIOD.fullmatch(cell) for cell in present):
        return False
    return not all(re.fullmatch(r"\d{4}[-/](0[1-9]|1[0-2])", cell) for cell in present) or all(
        (int(cell[:4]) + 1) % 100 == int(cell[5:]) for cell in present
    )


def _period_order(cell: str) -> float:
    found = [*map(int, re.findall(r"\d+", cell))]
    year_last = len(found) > 1 and re.match(r"[QHWK]|\d[QH]", cell, re.IGNORECASE)
    year, part = (found[-1], found[0]) if year_last else (found[0], found[-1] * (len(found) > 1))
    return (year if year > 99 else year + (2000 if year < 70 else 1900)) * 1e4 + part


def _without_year(cells: list[str]) -> np.ndarray | None:
    """An order for labels such as Nov 22, if the rows run one way through the calendar. Otherwise it is all NaN."""
    found = [_NO_YEAR.fullmatch(cell) for cell in cells]
    if not all(found):
        return None
    months = np.array([MONTHS.index(match[2].lower()) for match in found if match])
    numbered = np.array([int(match[1] or match[3] or 0) for match in found if match])
    if any(match and match[1] and match[3] for match in found) or numbered.max() > 31:
        return None
    # Jan-21 is a year if it is the month that moves from row to row, or if it could not be a day.
    is_after, moves = any(match and match[3] and not match[4] for match in found), np.diff(numbered) != 0
    if is_after and (
        numbered.min() == 0
        or moves.mean() < (np.diff(months) != 0).mean() * 0.9
        or len(set(numbered)) <= len(set(cells)) / 8 + 1
    ):
        return None
    steps = (np.diff(months * 31 + numbered) + 186) % 372 - 186
    if (steps >= 0).mean() < 0.9 and (steps <= 0).mean() < 0.9:
        return np.full(len(cells), np.nan)
    return np.arange(len(cells)) * (-1.0 if steps.sum() < 0 else 1.0)


def _numbered(cells: list[str]) -> np.ndarray | None:
    """An order for labels such as Week 7, which differ only in one number."""
    if len({re.sub(r"\d+", "0", cell, count=1) for cell in cells if cell}) != 1 or not re.search(r"\d", max(cells)):
        return None
    return np.array([float(match[0]) if (match := re.search(r"\d+", cell)) else np.nan for cell in cells])


def is_calendar(table: Columns, name: Any) -> bool:
    """Whether a column's cells are times, whatever its name."""
    cells = table.texts.get(name, [])[:500]
    return table.kinds[name] == "date" or (
        table.kinds[name] == "text" and (is_period(cells) or all(map(_NO_YEAR.fullmatch, cells or [""])))
    )


def from_column(table: Columns, name: Any, is_date: bool = True) -> Axis:
    """Any column as an axis."""
    column, kind = table.source.frame[name], table.kinds[name]
    if (name not in table.texts and kind != "number") or column.dtype.kind == "m":
        return Axis(as_index(column), (name,))
    cells = ["" if numbers.is_missing(cell) else cell for cell in table.texts.get(name, [])]
    labels = pd.Index([cell or None for cell in cells], object, name=name)
    if is_clock(cells):
        seconds = clock_seconds(cells)
        # A clock that only runs on, past midnight too, is in order already.
        wraps = np.cumsum(np.diff(seconds, prepend=0) < -43200) if (np.diff(seconds) < 0).mean() < 0.1 else 0
        return Axis(labels, (name,), seconds + 86400 * wraps)
    if is_period(cells):
        return Axis(labels, (name,), np.array([_period_order(cell) if cell else np.nan for cell in cells]))
    if kind == "number":
        values = table.numbers(name)
        index, how = from_numbers(values, is_date, True) or (pd.Index(values), "")
        return Axis(index.rename(name), (name,), None, how)
    if (order := _without_year(cells)) is not None:
        return Axis(labels, (name,), None if np.isnan(order).any() else order)
    if kind == "date":
        present = np.flatnonzero(labels.notna())
        places = [table.source[row] for row in present]
        parsed = dates.parse([cells[row] for row in present], places, table.options.dates)
        return Axis(pd.Index(parsed.set_axis(present).reindex(range(len(cells))), name=name), (name,))
    if getattr(column.dtype, "ordered", False):
        return Axis(labels, (name,), column.cat.codes.to_numpy(float))
    return Axis(labels, (name,), _numbered(cells))


def part_values(table: Columns, name: Any) -> np.ndarray | None:
    """A column as a part of a date: whole numbers, which months and quarters may spell."""
    if table.kinds[name] == "text" and name in table.texts:
        words = {month: k + 1 for k, month in enumerate(MONTHS)} | {f"{a}{k}": k for a in "qh" for k in range(1, 5)}
        words |= {f"{letter}{k:02}": k for letter in "mwq" for k in range(1, 54)}
        values = np.array([words.get(cell[:3].lower(), np.nan) for cell in table.texts[name]])
        return None if np.isnan(values).mean() > 0.1 else values
    found = table.numbers_if_any(name)
    return None if found is None or np.isinf(found).any() or np.nanmax(found % 1, initial=0) else found.astype(float)


def from_parts(table: Columns, parts: dict[str, Any], day: Axis | None) -> Axis:
    """A time from columns for its year, month and so on; or from a column of days and its clock."""
    found: dict[str, Any] = {part: part_values(table, name) for part, name in parts.items() if part != "clock"}
    names = (*(day.columns if day else ()), *parts.values())
    title = " + ".join(map(str, names))
    if "hour" in found and np.nanmax(found["hour"]) > 24:  # written as 1330
        found["hour"], found["minute"] = divmod(found["hour"], 100)
    seconds = sum(found.get(part, 0) * size for part, size in (("hour", 3600), ("minute", 60), ("second", 1)))
    seconds = seconds + (clock_seconds(table.texts[parts["clock"]]) if "clock" in parts else 0)
    if day is not None:
        return Axis((pd.DatetimeIndex(day.labels) + pd.to_timedelta(seconds, "s")).rename(title), names)
    year = np.where(found["year"] < 100, found["year"] + np.where(found["year"] < 50, 2000, 1900), found["year"])
    for part, letter in (("quarter", "Q"), ("week", "W")):
        if part in found:
            labels = [
                None if np.isnan(a + b) else f"{a:.0f}-{letter}{b:0{1 + (letter == 'W')}.0f}"
                for a, b in zip(year, found[part], strict=True)
            ]
            return Axis(pd.Index(labels, object, name=title), names, year * 100 + found[part])
    fields = pd.DataFrame({"year": year, "month": found.get("month", 1), "day": found.get("day", 1)})
    days = pd.to_datetime(fields, errors="coerce")
    for row in np.flatnonzero(days.isna() & fields.notna().all(axis=1))[:1]:
        raise InputError(f"{table.source[row]}: {title} is not a date. Mend the row, or name one column as --time.")
    offsets = pd.to_timedelta(np.zeros(len(year)) + seconds + 86400 * (found.get("day of year", 1) - 1), "s")
    return Axis(pd.DatetimeIndex(days + offsets, name=title), names)
