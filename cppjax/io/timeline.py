"""Time axes as pandas indexes: their order, their spacing, and the matching of one to another.

Rows are sorted by time, with notes on repeats and gaps, and none is added or dropped. A labelled column, such as a
covariate or a hazard, is lined up with the data by its labels, and by position only if either side has none.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from cppjax.errors import InputError
from cppjax.io.text import label, plain

MOSTLY = 0.9  # of the steps go one way, in rows that are in order
DAYS = {"year": 365.2425, "quarter": 365.2425 / 4, "month": 365.2425 / 12, "week": 7, "day": 1}
SECONDS = {unit: 86400 * days for unit, days in DAYS.items()} | {"hour": 3600, "minute": 60, "second": 1}


def is_temporal(values: pd.Index | pd.Series) -> bool:
    kinds = ("datetime64", "datetime", "date", "period")
    return types.infer_dtype(values, skipna=True) in kinds


def is_number(values: pd.Index | pd.Series) -> bool:
    return types.is_numeric_dtype(values) and not types.is_complex_dtype(values)


def as_index(values: pd.Index | pd.Series) -> pd.Index:
    """Times as an index. Datetimes with differing offsets have no common clock but UTC."""
    if values.dtype == object and types.infer_dtype(values, skipna=True) == "datetime":
        is_aware = any(getattr(value, "tzinfo", None) for value in values)
        zones = {str(value.tzinfo) for value in values if not pd.isna(value)}
        return pd.Index(pd.to_datetime(values, utc=is_aware and len(zones) > 1), name=values.name)
    return pd.Index(values, name=values.name)


def in_time_order(time: pd.Index, key: np.ndarray | None = None) -> tuple[np.ndarray | slice, list[str]]:
    """Return how to take the rows so that time runs forward, and what a reader should know about the axis."""
    if time.hasnans:
        raise InputError(f"Value {int(np.argmax(time.isna())) + 1} has no time. Fill it in, or drop it.")
    if not is_ordered(time) and key is None:
        return slice(None), []
    order: np.ndarray | slice = slice(None)
    ranked, notes = time if key is None else pd.Index(key), []
    if not ranked.is_monotonic_increasing:
        backward = ranked.is_monotonic_decreasing
        order = slice(None, None, -1) if backward else ranked.argsort(kind="stable")
        notes.append("The newest row came first, so rows were reversed." if backward else "Rows were sorted by time.")
    time, ticks = time[order], ticks_of(ranked[order])
    steps = np.zeros(0) if ticks is None else np.diff(ticks)
    if (repeats := steps == 0).any():
        where = label(time[int(repeats.argmax())])
        notes.append(f"{repeats.sum()} repeated time(s), first at {where}. Every row is kept, as a step of its own.")
    if key is None and not repeats.all() and (gaps := steps > 1.5 * np.median(steps[~repeats])).any():
        where = label(time[int(gaps.argmax())])
        notes.append(f"{gaps.sum()} gap(s) in time, first after {where}. No row was added for them.")
    return order, notes


def direction_of(steps: np.ndarray) -> int:
    """Return 1 or -1 if nearly all steps go that way, and otherwise 0."""
    forward, backward = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return int(np.sign(forward - backward)) if max(forward, backward) >= MOSTLY * (forward + backward) else 0


def is_ordered(time: pd.Index) -> bool:
    return is_temporal(time) or is_number(time) or time.dtype.kind == "m"


def runs_forward(time: pd.Index) -> bool:
    """Whether the labels are times or numbers, and never fall."""
    return is_ordered(time) and time.is_monotonic_increasing


def is_rising(time: pd.Index) -> bool:
    """Whether dates rise strictly, which is a quick proof that none is repeated."""
    return isinstance(time, pd.DatetimeIndex) and bool((np.diff(time.asi8) > 0).all())


def ticks_of(time: pd.Index) -> np.ndarray | None:
    """Return the times as numbers from 0, or None if they are only labels."""
    if isinstance(time, pd.RangeIndex):
        return None
    if is_temporal(time) and not hasattr(time, "asi8"):
        time = pd.to_datetime(time, utc=True)
    if not (hasattr(time, "asi8") or is_number(time)) or not len(time) or types.is_bool_dtype(time):
        return None
    ticks = (
        time.asi8
        if getattr(time, "asi8", None) is not None
        else np.asarray(time.to_numpy() if time.dtype in (int, float) else time.tolist())
    )
    return (ticks - ticks[0]).astype(float)


def is_uneven(time: pd.Index) -> bool:
    """Whether some step is half as long again as the usual one. Months and leap years are even."""
    if (ticks := ticks_of(time)) is None:
        return False
    steps = np.diff(ticks)
    # A bare index of whole numbers is often left over from filtering.
    is_time = time.name is not None or not types.is_integer_dtype(time) or not steps.all()
    return bool(
        is_time and len(steps) and steps.min() >= 0 and steps.any() and steps.max() > 1.5 * np.median(steps[steps > 0])
    )


def positions(time: pd.Index, exact: bool = False) -> np.ndarray:
    """Return where each value lies, in units of the mean step. Unless `exact`, nearly even times count as even."""
    has_replicates = is_number(time) and not time.is_unique and time.is_monotonic_increasing
    ticks = ticks_of(time) if exact or has_replicates or is_uneven(time) else None
    return np.arange(len(time), dtype=float) if ticks is None or not ticks[-1] else ticks * (len(time) - 1) / ticks[-1]


class NumericTimes(NamedTuple):
    times: np.ndarray  # from the first
    unit: str | None = None  # of dates or durations


def elapsed(time: pd.Index) -> NumericTimes:
    """Return the times as numbers in which to quote a slope. Labels that are in no order count as steps.

    Dates count in the longest of the calendar's units that is no longer than their usual step.
    """
    in_steps = NumericTimes(np.arange(len(time), dtype=float))
    if not runs_forward(time):
        return in_steps
    if is_number(time):
        ticks = ticks_of(pd.Index(time.to_numpy()))
        return in_steps if ticks is None or not ticks[-1] else NumericTimes(ticks)
    if is_temporal(time) and not isinstance(time, pd.DatetimeIndex):
        time = time.to_timestamp() if isinstance(time, pd.PeriodIndex) else pd.to_datetime(time, utc=True)
    seconds = np.asarray((time - time[0]).total_seconds())
    if not (steps := np.diff(seconds)).any():
        return in_steps
    unit = next((name for name, length in SECONDS.items() if MOSTLY * length <= np.median(steps[steps > 0])), "second")
    if SECONDS[unit] < SECONDS["month"] or not is_temporal(time):
        return NumericTimes(seconds / SECONDS[unit], unit)
    months = np.asarray(12 * time.year + time.month + (time.day - time.is_month_end * (time.day - 31)) / 31, float)
    return NumericTimes((months - months[0]) / round(SECONDS[unit] / SECONDS["month"]), unit)  # months count as equal


def count_until(time: pd.Index, when: Any) -> int:
    """Count the rows up to and at a time, which may be text. Among unordered labels, one that is absent gives 0."""
    if not runs_forward(time):
        return int(np.flatnonzero(time.map(label) == label(when)).max(initial=-1)) + 1
    try:
        if isinstance(time, pd.PeriodIndex):
            return int(time.searchsorted(pd.Period(str(when), time.freq), "right"))
        if not is_temporal(time):
            return int(
                time.searchsorted(pd.to_numeric(str(when)) if is_number(time) else pd.Timedelta(str(when)), "right")
            )
        dates, date = pd.DatetimeIndex(as_index(time)), pd.to_datetime(str(plain(when)), format="ISO8601")
        return int(np.sum(dates <= (date if date.tz else date.tz_localize(dates.tz, True, "shift_forward"))))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The time {label(when)} cannot be placed among the data's, which are written as {label(time[-1])}. "
            "Give a time of that form, or a result whose times are."
        ) from error


def is_unlabelled(index: pd.Index) -> bool:
    """Whether it only counts from 0, as the index that pandas gives by default does."""
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def as_series(given: Any) -> pd.Series:
    return given.to_series() if hasattr(given, "dims") else given


def places_in(given: pd.Index, wanted: pd.Index) -> np.ndarray:
    """Return where each wanted label is, or -1. One that is given twice is nowhere, unless the indexes are equal."""
    if given.equals(wanted):
        return np.arange(len(wanted))
    if is_temporal(given) and is_temporal(wanted):
        given, wanted = (
            each if isinstance(each, pd.PeriodIndex) else pd.to_datetime(as_index(each)) for each in (given, wanted)
        )
    elif (given.dtype.kind in "iu") != (wanted.dtype.kind in "iu") and "O" in given.dtype.kind + wanted.dtype.kind:
        given, wanted = given.map(str), wanted.map(str)  # a series' name is text, whatever its key was
    once = np.flatnonzero(~given.duplicated(keep=False))
    return np.append(once, -1)[given[once].get_indexer(wanted)]


def along(given: Any, wanted: pd.Index, what: str) -> np.ndarray:
    """Return the values of a Series or DataArray at these labels. If either side has none, they go by position."""
    series = as_series(given)
    if (places := places_in(series.index, wanted)).min(initial=0) >= 0:
        return series.to_numpy()[places]
    if is_unlabelled(series.index) or is_unlabelled(wanted):
        return series.to_numpy()
    lacking = wanted[places.argmin()]
    raise InputError(
        f"{what} is matched to the data by its labels, and has no single value for {label(lacking)}. "
        "Give one for each of the data's labels, or pass an array to match by position."
    )


def along_with_next(given: Any, time: pd.Index, what: str) -> np.ndarray:
    """Return what `along` does, and then the value at the first later time, if any, which a forecast uses."""
    series = as_series(given)
    values, last = along(series, time, what), places_in(series.index, time[-1:])[0]
    if last < 0 or len(values) != len(time):
        return values
    return np.append(values, series[series.index > series.index[last]].sort_index().to_numpy()[:1])
