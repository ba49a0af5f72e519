"""Dates as people write them. pandas parses; this decides what it must not guess."""

import re
import warnings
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
    rf"|\d{{4}}[- ]{_MONTH}",
    re.IGNORECASE,
)
_DAY_AND_MONTH = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)\b")


def is_date(cell: str) -> bool:
    return bool(_DATE.match(cell))


def _day_first(cells: Sequence[str], places: Sequence[str], choice: str | None) -> bool:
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


def _convert(cells: pd.Series, layout: str, day_first: bool) -> pd.Series:
    try:
        return pd.to_datetime(cells, format=layout, dayfirst=day_first, errors="coerce")
    except ValueError:  # offsets that differ, as across daylight saving
        return pd.to_datetime(cells, format=layout, dayfirst=day_first, errors="coerce", utc=True)


def parse(cells: Sequence[str], places: Sequence[str], choice: str | None) -> Any:
    """The column as timestamps; every cell must be one."""
    day_first, column = _day_first(cells, places, choice), pd.Series(cells, dtype=object)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # pandas comments on its guesses
        # "Jan-21" from a spreadsheet is a month and year, which a general parser reads as a day.
        layouts = ["ISO8601", "%b-%y", "%b %y", guess_datetime_format(cells[0], dayfirst=day_first)]
        for layout in filter(None, layouts):
            if (
                _convert(column[:1], layout, day_first).notna().all()
                and (parsed := _convert(column, layout, day_first)).notna().all()
            ):
                break
        else:
            year_first = column.str.match(r"\d{4}").astype(bool)
            parsed = _convert(column, "mixed", False).where(year_first, _convert(column, "mixed", day_first))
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
