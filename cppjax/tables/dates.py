"""Dates as people write them. pandas parses; this decides what it must not guess."""

import functools
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd
from pandas.tseries.api import guess_datetime_format

from cppjax.errors import InputError

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d{{4}}[-/]\d\d?$|\d\d?([-/.])\d\d?\1\d\d"
    rf"|\d\d?[-/]\d{{4}}$|\d{{8}}T\d|\d{{4}}[- ]?Q[1-4]$"
    rf"|(?:[a-z]{{3,9}},? )?(?:\d\d?(?:st|nd|rd|th|\.)?[- /]?{_MONTH}\.?,?[- /]?\d\d|{_MONTH}\.?[- /]\d)"
    rf"|\d{{4}}[- ]{_MONTH}|\d{{4}}\u5e74\d\d?\u6708",
    re.IGNORECASE,
)
_DAY_AND_MONTH = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)\b")
_YEAR_FIRST = re.compile(r"\d{4}[-/.]?(\d\d?)")
_UTC_OFFSET = re.compile(r"(?::|\dT)\d\d.*?(Z\b|[+-]\d[\d:]*)")

_EAST_ASIAN = str.maketrans("\u5e74\u6708", "--", "\u65e5")
_ZONE = re.compile(r"\s+([A-Z]{3,4})(?=\s+\d{4}$|$)")
_HOURS = {
    -10: "HST", -9: "AKST", -8: "PST AKDT", -7: "PDT MST", -6: "MDT CST", -5: "CDT EST", -4: "EDT AST", -3: "ADT",
    0: "UTC GMT WET", 1: "BST CET WEST MEZ", 2: "CEST EET MESZ SAST", 3: "EEST MSK", 8: "AWST SGT HKT", 9: "JST KST",
    10: "AEST", 11: "AEDT", 12: "NZST", 13: "NZDT",
}  # fmt: skip
_OFFSETS = {zone: f" {hours:+03}:00" for hours, zones in _HOURS.items() for zone in zones.split()}


def _without_zone_names(cells: Sequence[str], places: Any) -> list[str]:
    """Some names mean several zones, so a column with only one stays in its own clock time."""
    found = [_ZONE.search(cell) if ":" in cell else None for cell in cells]
    zones = {match[1] for match in found if match}
    for row, match in enumerate(found if len(zones) > 1 else ()):
        if match and match[1] not in _OFFSETS:
            raise InputError(
                f"{places[row]}: the zone of {cells[row]!r} is not known. Write it as an offset, such as +02:00."
            )
    offsets = _OFFSETS if len(zones) > 1 else {}
    return [
        _ZONE.sub("", cell) + offsets.get(match[1], "") if match else cell
        for cell, match in zip(cells, found, strict=True)
    ]


def is_date(cell: str) -> bool:
    return bool(_DATE.match(cell))


def _day_first(cells: Sequence[str], places: Any, choice: str | None) -> bool:
    found = [(row, match) for row, cell in enumerate(cells) if (match := _DAY_AND_MONTH.match(cell))]
    pairs = [(row, int(match[1]), int(match[3])) for row, match in found]
    proofs = {
        "day-first": [row for row, a, _ in pairs if a > 12],
        "month-first": [row for row, _, b in pairs if b > 12],
    }
    shown = [order for order, rows in proofs.items() if rows]
    choice = choice or (min(shown, key=lambda order: proofs[order][0]) if shown else None)
    for order in shown:
        if order != choice:
            row = proofs[order][0]
            raise InputError(
                f"{places[row]}: {cells[row]!r} is {order}, but the column is read {choice}. Mend it, or check --dates."
            )
    unclear = [row for row, a, b in pairs if a != b]
    if choice is None and unclear and found[0][1][2] != ".":  # dotted dates are day first everywhere
        raise InputError(
            f"{places[unclear[0]]}: {cells[unclear[0]]!r} may have the day or the month first. "
            "Pass --dates day-first or --dates month-first."
        )
    return bool(found) and choice != "month-first"


def _has_mixed_offsets(cells: Sequence[str]) -> bool:
    """As across daylight saving. pandas 2 would warn of them, and a warning cannot be caught in one thread alone."""
    return len({match and match[1].replace(":", "") for match in map(_UTC_OFFSET.search, cells)}) > 1


def _guessed_layout(cell: str, day_first: bool) -> str | None:
    """pandas warns if a cell's order is not the one that it was told, so it is told the cell's own."""
    if match := _YEAR_FIRST.match(cell):
        day_first = int(match[1]) > 12
    return guess_datetime_format(cell, dayfirst=day_first) if is_date(cell) else None


def _convert(cells: pd.Series, layout: str, day_first: bool, in_utc: bool) -> pd.Series:
    try:
        return pd.to_datetime(cells, format=layout, dayfirst=day_first, errors="coerce", utc=in_utc)
    except ValueError:  # offsets that differ, in a spelling of their own
        return pd.to_datetime(cells, format=layout, dayfirst=day_first, errors="coerce", utc=True)


def parse(cells: Sequence[str], places: Any, choice: str | None) -> Any:
    """The column as timestamps; every cell must be one."""
    cells = [cell if cell.isascii() else cell.translate(_EAST_ASIAN).rstrip("-") for cell in cells]
    cells = _without_zone_names(cells, places)
    day_first, column = _day_first(cells, places, choice), pd.Series(cells, dtype=object)
    convert = functools.partial(_convert, in_utc=_has_mixed_offsets(cells))
    # "Jan-21" from a spreadsheet is a month and year, which a general parser reads as a day.
    for layout in filter(None, ["ISO8601", "%b-%y", "%b %y", _guessed_layout(cells[0], day_first)]):
        if (
            convert(column[:1], layout, day_first).notna().all()
            and (parsed := convert(column, layout, day_first)).notna().all()
        ):
            break
    else:
        year_first = column.str.match(r"\d{4}").astype(bool)
        parsed = convert(column, "mixed", False).where(year_first, convert(column, "mixed", day_first))
    for row in (parsed.isna() | ~column.map(is_date).astype(bool)).to_numpy().nonzero()[0][:1]:
        raise InputError(
            f"{places[row]}: {cells[row]!r} is not a date. Mend or remove the row, or name another --time."
        )
    if (
        (match := _DAY_AND_MONTH.match(cells[0]))
        and len(match[4]) == 2
        and (leap := abs(parsed.dt.year.diff()) > 90).any()
    ):
        row = int(leap.argmax())
        raise InputError(f"{places[row]}: the century of {cells[row]!r} is unclear. Save the years with four digits.")
    return parsed
