"""Dates as people write them. pandas parses; this decides what it must not guess."""

import functools
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from cppjax.errors import InputError
from cppjax.tables.options import Flag, Unclear

Place = Callable[[int], str]  # names the row of a cell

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


_DIGITS, _SHAPES_AT_ONCE = str.maketrans("123456789", "0" * 9), 2**14
EVEN, UNEVEN = 3, 10  # the longest step over the usual one, in a calendar that is regular and in one that is not


def shape_of(cell: str) -> str:
    return cell.translate(_DIGITS)


def shapes_of(cells: Sequence[str]) -> set[str]:
    """With every digit as 0. A million dates have only a few shapes, and most questions can be put to those."""
    pieces = ("\0".join(cells[low : low + _SHAPES_AT_ONCE]) for low in range(0, len(cells), _SHAPES_AT_ONCE))
    return {shape for piece in pieces for shape in set(shape_of(piece).split("\0"))}


def _without_zone_names(cells: Sequence[str], place: Place) -> list[str]:
    """Some names mean several zones, so a column with only one stays in its own clock time."""
    matches = [_ZONE.search(cell) if ":" in cell else None for cell in cells]
    zones = {match[1] for match in matches if match}
    for row, match in enumerate(matches if len(zones) > 1 else ()):
        if match and match[1] not in _OFFSETS:
            raise InputError(
                f"{place(row)}: the zone of {cells[row]!r} is not known. Write it as an offset, such as +02:00."
            )
    offsets = _OFFSETS if len(zones) > 1 else {}
    return [
        _ZONE.sub("", cell) + offsets.get(match[1], "") if match else cell
        for cell, match in zip(cells, matches, strict=True)
    ]


def is_date(cell: str) -> bool:
    return bool(_DATE.match(cell))


def _unevenness(years: np.ndarray, months: np.ndarray, days: np.ndarray) -> float:
    steps = np.diff(np.unique((12 * years + months) * 31 + days))
    return steps.max() / np.median(steps) if len(steps) > 2 else np.nan


def _day_first(cells: Sequence[str], place: Place, choice: str | None) -> bool:
    starts = dict.fromkeys(cell[:10] for cell in cells)
    matches = [match for start in starts if (match := _DAY_AND_MONTH.match(start))]
    if not matches:
        return False
    first, second, years = np.array([match.group(1, 3, 4) for match in matches], int).T

    def example(is_one: np.ndarray) -> str:
        row = next(row for row, cell in enumerate(cells) if cell[:10] == matches[is_one.argmax()].string)
        return f"{place(row)}: {cells[row]!r}"

    proofs = {order: proof for order, proof in (("day-first", first > 12), ("month-first", second > 12)) if proof.any()}
    choice = choice or min(proofs, key=lambda order: proofs[order].argmax(), default=None)
    for order in proofs.keys() - {choice}:
        raise Unclear(
            f"{example(proofs[order])} is {order}, but the column is read {choice}. Mend it.", Flag("dates", order)
        )
    if choice or matches[0][2] == "." or (first == second).all():  # dotted dates are day first everywhere
        return choice != "month-first"
    # The first of every month could also be twelve days of every January, but no one keeps such a calendar.
    by_day, by_month = _unevenness(years, second, first), _unevenness(years, first, second)
    if min(by_day, by_month) <= EVEN and max(by_day, by_month) >= UNEVEN:
        return by_day < by_month
    flags = Flag("dates", "day-first"), Flag("dates", "month-first")
    raise Unclear(f"{example(first != second)} may have the day or the month first. Write the year first.", *flags)


def _has_mixed_offsets(cells: Sequence[str], shapes: set[str]) -> bool:
    """As across daylight saving. pandas 2 would warn of them, and a warning cannot be caught in one thread alone."""

    def offsets(texts: Sequence[str] | set[str]) -> set[str | None]:
        return {match and match[1].replace(":", "") for match in map(_UTC_OFFSET.search, texts)}

    return len(offsets(shapes if offsets(shapes) <= {None, "Z"} else cells)) > 1


def _guessed_layout(cell: str, day_first: bool) -> str | None:
    """pandas warns if a cell's order is not the one that it was told, so it is told the cell's own."""
    if match := _YEAR_FIRST.match(cell):
        day_first = int(match[1]) > 12
    return guess_datetime_format(cell, dayfirst=day_first) if is_date(cell) else None


def _convert(cells: pd.Series, layout: str, day_first: bool, in_utc: bool) -> pd.Series:
    convert = functools.partial(pd.to_datetime, cells, format=layout, dayfirst=day_first, errors="coerce", cache=False)
    try:
        return convert(utc=in_utc)
    except ValueError:  # offsets that differ, in a spelling of their own
        return convert(utc=True)


def parse(cells: Sequence[str], place: Place, choice: str | None, shapes: set[str] | None = None) -> pd.Series:
    """The cells as timestamps; every cell must be one. Their `shapes` may be known already."""
    shapes = shapes or shapes_of(cells)
    if not all(shape.isascii() and not (":" in shape and _ZONE.search(shape)) for shape in shapes):
        cells = _without_zone_names([cell.translate(_EAST_ASIAN).rstrip("-") for cell in cells], place)
        shapes = shapes_of(cells)
    day_first = any(map(_DAY_AND_MONTH.match, shapes)) and _day_first(cells, place, choice)
    column, convert = (
        pd.Series(cells, dtype=object),
        functools.partial(_convert, in_utc=_has_mixed_offsets(cells, shapes)),
    )
    # "Jan-21" from a spreadsheet is a month and year, which a general parser reads as a day.
    layouts = filter(None, ["ISO8601", "%b-%y", "%b %y", _guessed_layout(cells[0], day_first)])
    layout = next((each for each in layouts if convert(column[:1], each, day_first).notna().all()), None)
    parsed = convert(column, layout, day_first) if layout else None
    if parsed is None or parsed.hasnans:
        # One cell that is no date at all must not send all the others through the slowest parser.
        _refuse_any(cells, place, [] if parsed is None else np.flatnonzero(parsed.isna()).tolist(), is_date)
        is_year_first = column.str.match(r"\d{4}").astype(bool)
        parsed = convert(column, "mixed", False).where(is_year_first, convert(column, "mixed", day_first))
    _refuse_any(cells, place, np.flatnonzero(parsed.isna()).tolist(), lambda cell: False)
    _refuse_any(
        cells, place, () if all(is_date(shape.replace("0", "1")) for shape in shapes) else range(len(cells)), is_date
    )
    match = _DAY_AND_MONTH.match(cells[0])
    if match and len(match[4]) == 2 and (leap := abs(parsed.dt.year.diff()) > 90).any():
        row = int(leap.argmax())
        raise InputError(f"{place(row)}: the century of {cells[row]!r} is unclear. Save the years with four digits.")
    return parsed


def _refuse_any(cells: Sequence[str], place: Place, rows: Sequence[int], is_sound: Callable[[str], bool]) -> None:
    for row in rows:
        if not is_sound(cells[row]):
            raise InputError(f"{place(row)}: {cells[row]!r} is not a date. Mend or remove the row.")
