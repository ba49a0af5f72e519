"""Reads one column as a time axis.

Its cells may be dates, or numbers that stand for dates, such as 20240131 or seconds since 1970. Or they may be labels
that have an order but no date: clock times, quarters, or days without a year. Those keep their spelling, and the `Axis`
holds numbers to sort them by.
"""

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cppjax.io import dates
from cppjax.io.cells import Cells
from cppjax.io.columns import Column
from cppjax.io.timeline import as_index, direction_of

MONTH_NAMES = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
MONTHS = tuple(name[:3] for name in MONTH_NAMES)
_LIKE_A_MONTH = "|".join(name[:length] for name in MONTH_NAMES for length in range(3, len(name) + 1))
_CLOCK = re.compile(
    r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([AaPp][Mm])?(?: ?[-\u2013/] ?\d\d?:\d\d.{0,6})?"
)  # or a range
_NO_YEAR = re.compile(
    rf"(?=.*\d|(?:{_LIKE_A_MONTH})\.?$)"  # Mark and Jane are no months
    rf"(?:(\d\d?)[- ]?)?({'|'.join(MONTHS)})[a-z]*\.?(?:[- ](\d\d?))?(?:,? (\d\d?:\d\d\S*))?",
    re.IGNORECASE,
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
    columns: tuple[Hashable, ...] = ()
    order: np.ndarray | None = None
    how: str = ""
    doubt: str = ""  # another reading, if there is one

    @property
    def sortable(self) -> pd.Index | np.ndarray:
        return self.labels if self.order is None else self.order


def unwrapped(values: np.ndarray, period: float) -> np.ndarray | None:
    """Order places in a cycle, such as months without a year. Return None unless the rows run one way through it."""
    is_known = ~np.isnan(values)
    known, order = values[is_known], values.astype(float)
    steps = (np.diff(known) + period / 2) % period - period / 2
    order[is_known] = np.cumsum(np.append(known[:1], steps))
    return order if direction_of(steps) else None


def is_clock(cells: Sequence[str]) -> bool:
    return any(cells[:50]) and all(_CLOCK.fullmatch(cell) for cell in cells[:: len(cells) // 50 + 1] if cell)


def clock_seconds(cells: Cells) -> np.ndarray:
    def seconds(match: re.Match[str]) -> float:
        hours = int(match[1]) % 12 + 12 * (match[4].lower() == "pm") if match[4] else int(match[1])
        return 3600 * hours + 60 * int(match[2]) + float((match[3] or "0").replace(",", "."))

    return cells.each([seconds(match) if match else np.nan for match in map(_CLOCK.fullmatch, cells.distinct)], float)


def from_numbers(values: np.ndarray, is_date: bool) -> tuple[pd.Index, str] | None:
    """Read dates that are written as numbers. Small ones count only in a column that is named as dates."""
    known = values[~np.isnan(values)]
    if not len(known):
        return None
    low, high, whole = known.min(), known.max(), bool((known == np.rint(known)).all())
    for digits, layout in ((8, "%Y%m%d"), (14, "%Y%m%d%H%M%S"), (12, "%Y%m%d%H%M"), (10, "%Y%m%d%H"), (6, "%Y%m")):
        if whole and low >= 18 * 10 ** (digits - 2) and high < 21 * 10 ** (digits - 2):
            codes, distinct = pd.factorize(values)
            parsed = pd.to_datetime(distinct.astype(np.int64).astype(str), format=layout, errors="coerce")
            if not parsed.hasnans:
                return parsed.take(codes, fill_value=pd.NaT), "yyyymmddhhmmss"[:digits]
    for unit, size in (("s", 1), ("ms", 10**3), ("us", 10**6), ("ns", 10**9)):
        # From 1973 to 2100. Before that, a count of seconds could as well be anything.
        if float(low) >= 1e8 * size and float(high) < 4.1e9 * size:
            return pd.to_datetime(values, unit=unit).round("ns" if whole else "us"), f"{unit} since 1970"
    if is_date and low >= 10_000 and high < 80_000:
        return (pd.Timestamp("1899-12-30") + pd.to_timedelta(values, "D")).round("s"), "spreadsheet days"
    return None


def is_period(cells: Sequence[str]) -> bool:
    """Whether cells are quarters, weeks or fiscal years, which keep their own labels. Plain months are dates."""
    present = [cell for cell in cells if cell]
    return (
        bool(present)
        and all(map(_PERIOD.fullmatch, present))
        and (
            not all(re.fullmatch(r"\d{4}[-/](0[1-9]|1[0-2])", cell) for cell in present)
            or all((int(cell[:4]) + 1) % 100 == int(cell[5:]) for cell in present)
        )
    )


def _year_and_part(period: str) -> tuple[float, float]:
    fields = [*map(float, re.findall(r"\d+", period))] or [np.nan]
    year_last = len(fields) > 1 and re.match(r"[QHWK]|\d[QH]", period, re.IGNORECASE)
    return (fields[-1], fields[0]) if year_last else (fields[0], fields[-1] * (len(fields) > 1))


def _without_year(cells: Cells) -> np.ndarray | None:
    """Return places in the year for labels such as Nov 22, and None for any other labels."""
    if not all(map(_NO_YEAR.fullmatch, cells.distinct)):
        return None
    matches = [*filter(None, map(_NO_YEAR.fullmatch, cells.distinct))]
    months = np.array([MONTHS.index(match[2].lower()) for match in matches])
    days = np.array([int(match[1] or match[3] or 0) for match in matches])
    # Jan-21 is a year if it is the month that moves from row to row, or if it could not be a day.
    is_after, moves = any(match[3] and not match[4] for match in matches), np.count_nonzero(np.diff(days))
    are_years = is_after and (
        not days.min() or moves < 0.9 * np.count_nonzero(np.diff(months)) or len(set(days)) <= len(days) / 8 + 1
    )
    has_year = are_years or days.max() > 31 or any(match[1] and match[3] for match in matches)
    return None if has_year else cells.each(months * 31 + days, float)


def is_calendar(column: Column) -> bool:
    """Whether a column's cells are times, whatever its name."""
    cells = column.cells.distinct[:500] or [""]
    return column.kind == "date" or (
        column.kind == "text" and (is_period(cells) or all(map(_NO_YEAR.fullmatch, cells)))
    )


def _from_dates(column: Column) -> Axis:
    cells = column.cells
    present = np.flatnonzero([*map(bool, cells.distinct)])
    parsed, order = dates.parse(
        [*filter(None, cells.distinct)], lambda k: column.place(present[k]), column.source.options.dates
    )
    labels = pd.Index(parsed.set_axis(present).reindex(range(len(cells.distinct))), name=column.name)
    return Axis(labels[cells.codes], (column.name,), how="year first" * (order == "year-first"))


def _order_of_labels(column: Column) -> np.ndarray | None:
    """Return numbers that sort a column of clock times, periods, days without a year or numbered labels."""
    cells = column.cells
    if is_clock(cells.distinct):
        steps = np.diff(seconds := clock_seconds(cells), prepend=0)
        # A clock that only runs on, past midnight too, is in order already.
        return seconds + 86400 * np.cumsum(steps < -43200) * ((steps < 0).sum() < len(steps) / 10)
    if is_period(cells.distinct):
        years, parts = np.transpose([*map(_year_and_part, cells.distinct)])
        return cells.each(1e4 * dates.full_years(years) + parts)
    if (places := _without_year(cells)) is not None:
        order = unwrapped(places, 372)
        return None if order is None else np.arange(len(order)) * np.sign(order[-1] - order[0])
    if getattr(column.written.dtype, "ordered", False):
        return column.written.cat.codes.to_numpy(float)
    # Labels such as Week 7 differ only in one number.
    if len({re.sub(r"\d+", "0", cell, count=1) for cell in cells.distinct if cell}) == 1 and re.search(
        r"\d", max(cells.distinct)
    ):
        return cells.each(
            [float(match[0]) if (match := re.search(r"\d+", cell)) else np.nan for cell in cells.distinct]
        )
    return None


def from_column(column: Column, may_be_serial: bool = False) -> Axis:
    """Read any column as an axis. With `may_be_serial`, numbers may be a spreadsheet's days."""
    cells, name = column.cells, column.name
    if not cells.distinct and (column.kind != "number" or column.written.dtype.kind == "m"):
        return Axis(as_index(column.written), (name,))
    is_label = is_clock(cells.distinct) or is_period(cells.distinct)
    if column.kind == "number" and not is_label:
        index, how = from_numbers(values := column.required_numbers(), may_be_serial) or (pd.Index(values), "")
        return Axis(index.rename(name), (name,), None, how)
    if column.kind == "date" and not is_label and _without_year(cells) is None:
        return _from_dates(column)
    labels = pd.Index(cells.each([cell or None for cell in cells.distinct], object), object, name=name)
    return Axis(labels, (name,), _order_of_labels(column))
