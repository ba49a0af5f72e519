"""Dates as people write them. pandas parses; this decides what it must not guess: the order of the fields, the
century of a short year, and the offset of a zone's name."""

import collections
import datetime
import functools
import re
import zoneinfo
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from cppjax.errors import InputError
from cppjax.io.numbers import shape_of
from cppjax.io.options import Flag, Unclear
from cppjax.io.timeline import direction_of

Place = Callable[[int], str]  # names the row of a cell

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d{{4}}[-/]\d\d?$|\d\d?([-/.])\d\d?\1\d\d"
    rf"|\d\d?[-/]\d{{4}}$|\d{{8}}T\d|\d{{4}}[- ]?Q[1-4]$"
    rf"|(?:[a-z]{{3,9}},? )?(?:\d\d?(?:st|nd|rd|th|\.)?[- /]?{_MONTH}\.?,?[- /]?\d\d|{_MONTH}\.?[- /]\d)"
    rf"|\d{{4}}[- ]{_MONTH}|\d{{4}}\u5e74\d\d?\u6708",
    re.IGNORECASE,
)
# A range ends with a date, an ISO 8601 duration, or a clock that follows another.
_END_OF_RANGE = re.compile(
    rf"(?<=.{{6}})(?: +(?:[-\u2013]|to) +|[/\u2013]|--)(?={_DATE.pattern}|P[\dT]).*"
    r"|(?<=:\d\d)(?: +[-\u2013] +|[/\u2013])\d\d?:\d\d.*",
    re.IGNORECASE,
)
_THREE_FIELDS = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?!\d)")
_UTC_OFFSET = re.compile(r"(?::|\dT|\d{4}-\d\d-\d\d )\d\d.*?([Zz]\b|[+-]\d[\d:]*|\b[A-Z]{3,5}\b)")
_ZONE = re.compile(r"(?<=[\dM])\s+([A-Z]{3,4})(?=\s+\d{4}$|$)")
_EAST_ASIAN = str.maketrans("\u5e74\u6708", "--", "\u65e5")

ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}  # places of year, month and day
NEARER = 1.2  # how much shorter the steps must be for the year to be first; leap days alone must not decide
EVEN, UNEVEN = 3, 10  # the longest step over the usual one, in a calendar that is regular and in one that is not


def is_date(cell: str) -> bool:
    return bool(_DATE.match(cell))


def start_of(cell: str) -> str:
    """A range of times as its start, and any other cell as it is."""
    return _END_OF_RANGE.sub("", cell)


def _shapes(cells: Sequence[str]) -> list[str]:
    return shape_of("\0".join(cells)).split("\0")


def full_years(written: np.ndarray) -> np.ndarray:
    """Give any years of two digits the centuries that make them one stretch, which ends by next year at the latest."""
    if not len(short := written[written < 100]):
        return written
    steps = (np.diff(short) + 50) % 100 - 50
    if (abs(steps) <= 10).all():  # rows that follow one another may span centuries
        years = short[0] + np.append(0, steps.cumsum())
    else:  # the stretch begins after the widest gap
        distinct = np.unique(short)
        first = distinct[np.diff(distinct, prepend=distinct[-1] - 100).argmax()]
        years = first + (short - first) % 100
    full = written.copy()
    full[written < 100] = years + (datetime.date.today().year + 1 - years.max()) // 100 * 100
    return full


def _days(years: np.ndarray, months: np.ndarray, days: np.ndarray) -> pd.DatetimeIndex:
    return pd.to_datetime(
        [*map("{}-{}-{}".format, full_years(years), months, days)], format="%Y-%m-%d", errors="coerce"
    )


def _unevenness(days: pd.DatetimeIndex) -> float:
    steps = np.diff(np.unique(days.dropna().asi8))
    return steps.max() / np.median(steps) if len(steps) > 2 else np.nan


def _mean_step(days: pd.DatetimeIndex) -> float:
    """From row to row. It is infinite if more than a stray cell is no date."""
    steps = abs(np.diff(days.dropna().asi8).astype(float))
    return steps.mean() if len(steps) and days.isna().mean() <= 0.1 else np.inf


def _likeliest_order(days: dict[str, pd.DatetimeIndex], is_dotted: bool) -> str | None:
    """The order of the fields that makes the most regular calendar; or None, if day and month could be swapped."""
    usual = by_day, by_month = days["day-first"], days["month-first"]
    # Read day first, the days of one month in yy.mm.dd are a year apart. Only a month's start or end recurs so.
    rival = min(0 if (each.is_month_start | each.is_month_end).all() else _mean_step(each) for each in usual)
    if NEARER * _mean_step(days["year-first"]) < rival and (
        rival == np.inf or direction_of(np.diff(days["year-first"].asi8))
    ):
        return "year-first"
    day_fit, month_fit = ((each.notna().sum(), each.isna().argmax()) for each in usual)
    if day_fit != month_fit or is_dotted or by_day.equals(by_month):  # dotted dates are day first everywhere
        return "month-first" if month_fit > day_fit else "day-first"
    # The first of every month could also be twelve days of every January, but no one keeps such a calendar.
    day_gap, month_gap = map(_unevenness, usual)
    is_clear = min(day_gap, month_gap) <= EVEN and max(day_gap, month_gap) >= UNEVEN
    return None if not is_clear else "day-first" if day_gap < month_gap else "month-first"


def _as_iso(cells: Sequence[str], place: Place, order: str | None) -> tuple[list[str], str]:
    """The cells with any date such as 01/02/24 written as 2024-02-01, and the order in which its fields were read."""
    matches = [*map(_THREE_FIELDS.match, cells)]
    written = {match[0]: match for match in matches if match}
    fields = np.array([match.group(1, 3, 4) for match in written.values()], int).T
    days = {each: _days(*fields[list(places)]) for each, places in ORDERS.items()}

    def example(is_one: np.ndarray) -> str:
        cell = list(written.values())[is_one.argmax()].string
        return f"{place(cells.index(cell))}: {cell!r}"

    if not (order := order or _likeliest_order(days, all("." in date for date in written))):
        problem = f"{example(fields[0] != fields[1])} may have the day or the month first. Write the year first."
        raise Unclear(problem, Flag("dates", "day-first"), Flag("dates", "month-first"))
    if (is_bad := days[order].isna()).any():
        others = [other for other in ORDERS if days[other].notna()[is_bad.argmax()]]
        problem = (
            f"is {others[0]}, but the column is read {order}. Mend it" if others else "is not a date. Mend the row"
        )
        raise Unclear(f"{example(is_bad)} {problem}.", *(Flag("dates", other) for other in others))
    iso = dict(zip(written, days[order].strftime("%Y-%m-%d"), strict=True))
    return [
        iso[match[0]] + cell[match.end() :] if match else cell for cell, match in zip(cells, matches, strict=True)
    ], order


@functools.lru_cache(16)  # a monitor asks again at every update
def _offsets(names: frozenset[str]) -> dict[str, str]:
    """Look up zones' names in the tz database. One with several meanings takes that of the zones that use them all."""
    votes = collections.Counter[tuple[str, str]]()
    for key in zoneinfo.available_timezones():
        seasons = [datetime.datetime(2020, month, 1, tzinfo=zoneinfo.ZoneInfo(key)) for month in (1, 7)]
        own = {f"{season:%Z}": f"{season: %z}" for season in seasons}
        votes.update(dict.fromkeys(own.items(), 100 ** len(names & own.keys())))
    offsets = dict(pair for pair, _ in reversed(votes.most_common()))
    return offsets | {"MEZ": " +0100", "MESZ": " +0200"}  # as German programs write them


def _without_zone_names(cells: Sequence[str], place: Place) -> list[str]:
    """Some names mean several zones, so a column with only one stays in its own clock time."""
    names = [match[1] if ":" in cell and (match := _ZONE.search(cell)) else "" for cell in cells]
    zones = frozenset(names) - {""}
    offsets = _offsets(zones) if len(zones) > 1 else dict.fromkeys(zones, "")
    if unknown := zones - offsets.keys():
        row = min(map(names.index, unknown))
        raise InputError(
            f"{place(row)}: the zone of {cells[row]!r} is not known. Write it as an offset, such as +02:00."
        )
    return [_ZONE.sub("", cell) + offsets[name] if name else cell for cell, name in zip(cells, names, strict=True)]


def _converted(cells: Sequence[str]) -> pd.Series:
    """Cells whose fields are in no doubt as timestamps, with NaT for any that is not one."""
    # Offsets that differ, as across daylight saving, have no common clock but UTC.
    shapes = set(_shapes(cells))
    has_offsets = any(match and match[1][0] in "+-" for match in map(_UTC_OFFSET.search, shapes))
    offsets = {
        match and match[1].replace(":", "") for match in map(_UTC_OFFSET.search, cells if has_offsets else shapes)
    }
    column = pd.Series(cells, dtype=object)
    convert = functools.partial(pd.to_datetime, errors="coerce", cache=False, utc=len(offsets) > 1)
    # "Jan-21" from a spreadsheet is a month and year, which a general parser reads as a day.
    # The layouts with a colon after the year are those of web servers' logs.
    guess = guess_datetime_format(cells[0], dayfirst=bool(re.match(r"\d{4}\D?(1[3-9]|[23]\d)", cells[0])))
    layouts = filter(None, ["ISO8601", "%b-%y", "%b %y", "%d/%b/%Y:%H:%M:%S", "%d/%b/%Y:%H:%M:%S %z", guess])
    layout = next((each for each in layouts if convert(cells[0], format=each) is not pd.NaT), "mixed")
    parsed = convert(column, format=layout)
    try:
        parsed = convert(column, format="mixed") if parsed.hasnans else parsed
    except ValueError:  # offsets that differ, in a spelling of their own
        parsed = convert(column, format="mixed", utc=True)
    if not parsed.hasnans and not re.search(r"\d{4}", cells[0]):
        shifts = full_years(parsed.dt.year.to_numpy() % 100) - parsed.dt.year
        parsed = parsed.groupby(shifts).transform(lambda dates: dates + pd.DateOffset(years=int(dates.name)))
    return parsed


def parse(cells: Sequence[str], place: Place, order: str | None = None) -> tuple[pd.Series, str | None]:
    """Return the cells as timestamps, and the order in which day, month and year were read, if that was in doubt.

    Every cell must be a date. A range of times is read as its start.
    """
    examples, text = dict(zip(_shapes(cells), cells, strict=False)).values(), cells
    if all(map(is_date, examples)):
        if any(not cell.isascii() or _ZONE.search(cell) or _END_OF_RANGE.search(cell) for cell in examples):
            starts = [start_of(cell).translate(_EAST_ASIAN).rstrip("-") for cell in cells]
            text = _without_zone_names(starts, place)
        text, order = _as_iso(text, place, order) if any(map(_THREE_FIELDS.match, examples)) else (text, None)
        if not (parsed := _converted(text)).hasnans:
            return parsed, order
        row = int(parsed.isna().argmax())
    else:
        row = [*map(is_date, cells)].index(False)
    raise InputError(f"{place(row)}: {cells[row]!r} is not a date. Mend or remove the row.")
