"""One column, read as a time axis."""

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cppjax.tables import dates, numbers, units
from cppjax.tables.cells import Cells
from cppjax.tables.columns import Columns
from cppjax.tables.timeline import as_index

MONTH_NAMES = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
MONTHS = tuple(name[:3] for name in MONTH_NAMES)
_LIKE_A_MONTH = "|".join(name[:length] for name in MONTH_NAMES for length in range(3, len(name) + 1))
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[AaPp][Mm])?")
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
MOSTLY = 0.9  # of the steps go one way, in rows that are in order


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


def direction_of(steps: np.ndarray) -> int:
    """1 or -1 if nearly all steps go that way, and otherwise 0."""
    forward, backward = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return int(np.sign(forward - backward)) if max(forward, backward) >= MOSTLY * (forward + backward) else 0


def unwrapped(values: np.ndarray, period: float) -> np.ndarray | None:
    """An order for places in a cycle, such as months without a year; None unless the rows run one way through it."""
    is_known = ~np.isnan(values)
    known, order = values[is_known], values.astype(float)
    steps = (np.diff(known) + period / 2) % period - period / 2
    order[is_known] = np.cumsum(np.append(known[:1], steps))
    return order if direction_of(steps) else None


def is_clock(cells: Sequence[str]) -> bool:
    return any(cells[:50]) and all(_CLOCK.fullmatch(cell) for cell in cells[:: len(cells) // 50 + 1] if cell)


def clock_seconds(cells: Cells) -> np.ndarray:
    def seconds(cell: str) -> float:
        clock, noon = cell.lower().rstrip("apm "), cell.lower()[-2:]
        parts = units.split(clock if clock.count(":") > 1 else f"{clock}:00") if _CLOCK.fullmatch(cell) else None
        total = float(parts[1]) if parts else np.nan
        return total % 43200 + 43200 * (noon == "pm") if noon in ("am", "pm") else total

    return cells.each([*map(seconds, cells.distinct)])


def from_numbers(values: np.ndarray, is_date: bool) -> tuple[pd.Index, str] | None:
    """Dates that are written as numbers. Small ones count only in a column that is named as dates."""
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
    """Quarters, weeks and fiscal years, which keep their own labels. Plain months are dates."""
    if not any(cells) or not all(_PERIOD.fullmatch(cell) for cell in cells if cell):
        return False
    present = [cell for cell in cells if cell]
    return not all(re.fullmatch(r"\d{4}[-/](0[1-9]|1[0-2])", cell) for cell in present) or all(
        (int(cell[:4]) + 1) % 100 == int(cell[5:]) for cell in present
    )


def _period_order(cell: str) -> float:
    fields = [*map(int, re.findall(r"\d+", cell))]
    year_last = len(fields) > 1 and re.match(r"[QHWK]|\d[QH]", cell, re.IGNORECASE)
    year, part = (fields[-1], fields[0]) if year_last else (fields[0], fields[-1] * (len(fields) > 1))
    return (year if year > 99 else year + (2000 if year < 70 else 1900)) * 1e4 + part


def _without_year(cells: Cells) -> np.ndarray | None:
    """Places in the year, for labels such as Nov 22; None for any other labels."""
    if not all(map(_NO_YEAR.fullmatch, cells.distinct)):
        return None
    matches = [match for cell in cells.distinct if (match := _NO_YEAR.fullmatch(cell))]
    months = np.array([MONTHS.index(match[2].lower()) for match in matches])
    days = np.array([int(match[1] or match[3] or 0) for match in matches])
    if any(match[1] and match[3] for match in matches) or days.max() > 31:
        return None
    # Jan-21 is a year if it is the month that moves from row to row, or if it could not be a day.
    is_after, moves = any(match[3] and not match[4] for match in matches), np.count_nonzero(np.diff(days))
    if is_after and (
        not days.min() or moves < 0.9 * np.count_nonzero(np.diff(months)) or len(set(days)) <= len(days) / 8 + 1
    ):
        return None
    return cells.each(months * 31 + days, float)


def _numbered(cells: list[str]) -> list[float] | None:
    """An order for labels such as Week 7, which differ only in one number."""
    if len({re.sub(r"\d+", "0", cell, count=1) for cell in cells if cell}) != 1 or not re.search(r"\d", max(cells)):
        return None
    return [float(match[0]) if (match := re.search(r"\d+", cell)) else np.nan for cell in cells]


def is_calendar(table: Columns, name: Hashable) -> bool:
    """Whether a column's cells are times, whatever its name."""
    cells = table.texts[name].distinct[:500] if name in table.texts else [""]
    kind = table.kinds[name]
    return kind == "date" or (kind == "text" and (is_period(cells) or all(map(_NO_YEAR.fullmatch, cells))))


def _from_dates(table: Columns, name: Hashable, cells: Cells) -> Axis:
    present = np.flatnonzero(np.array(cells.distinct, object) != "")
    texts = cells.distinct if len(present) == len(cells.distinct) else [*filter(None, cells.distinct)]
    parsed = dates.parse(texts, lambda k: table.place(name, present[k]), table.options.dates, cells.shapes - {""})
    places = np.full(len(cells.distinct), -1)
    places[present] = np.arange(len(present))
    return Axis(pd.Index(parsed, name=name).take(places[cells.codes], fill_value=pd.NaT), (name,))


def _from_text(table: Columns, name: Hashable, cells: Cells) -> Axis | None:
    """None for plain numbers."""

    def labelled(order: np.ndarray | None) -> Axis:
        return Axis(
            pd.Index(cells.each([cell or None for cell in cells.distinct], object), object, name=name), (name,), order
        )

    if is_clock(cells.distinct):
        seconds = clock_seconds(cells)
        # A clock that only runs on, past midnight too, is in order already.
        wraps = (
            np.cumsum(np.diff(seconds, prepend=0) < -43200) if (np.diff(seconds) < 0).sum() < len(seconds) / 10 else 0
        )
        return labelled(seconds + 86400 * wraps)
    if is_period(cells.distinct):
        return labelled(cells.each([_period_order(cell) if cell else np.nan for cell in cells.distinct]))
    if table.kinds[name] == "number":
        return None
    if (places := _without_year(cells)) is not None:
        order = unwrapped(places, 372)
        return labelled(None if order is None else np.arange(len(order)) * np.sign(order[-1] - order[0]))
    if table.kinds[name] == "date":
        return _from_dates(table, name, cells)
    if getattr((column := table.source.frame[name]).dtype, "ordered", False):
        return labelled(column.cat.codes.to_numpy(float))
    return labelled(None if (numbered := _numbered(cells.distinct)) is None else cells.each(numbered))


def from_column(table: Columns, name: Hashable, is_date: bool = True) -> Axis:
    """Any column as an axis."""
    column, cells = table.source.frame[name], table.texts.get(name)
    if (not cells and table.kinds[name] != "number") or column.dtype.kind == "m":
        return Axis(as_index(column), (name,))
    if cells and (is_missing := cells.where(numbers.is_missing)).any():
        cells = Cells(np.where(is_missing, "", np.array(cells.distinct, object)).tolist(), cells.codes)
    if cells and (axis := _from_text(table, name, cells)):
        return axis
    index, how = from_numbers(values := table.numbers(name), is_date) or (pd.Index(values), "")
    return Axis(index.rename(name), (name,), None, how)
