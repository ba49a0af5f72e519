"""Finding a table's time axis, and putting rows in its order."""

import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from cppjax.errors import InputError
from cppjax.tables.text import label

_AXIS_NAME = re.compile(
    r"(year|yr|jahr|ann[ée]e|a[ñn]o|month|quarter|week|day|date|datum|time|timestamp|datetime|epoch|period"
    r"|step|t|index|idx|row|#|unnamed: \d+|)",
    re.IGNORECASE,
)


def is_axis_name(name: Any) -> bool:
    return bool(_AXIS_NAME.fullmatch(str(name).strip()))


def is_temporal(values: Any) -> bool:
    kinds = ("datetime64", "datetime", "date", "period")
    return types.infer_dtype(values, skipna=True) in kinds


def is_number(values: Any) -> bool:
    return types.is_numeric_dtype(values) and not types.is_complex_dtype(values)


def find_time(frame: pd.DataFrame, groups: Any = None) -> Any:
    """The column that holds time: dates; or numbers in order, if they count rows or are named like an axis."""
    for name in frame.columns:
        if is_temporal(frame[name]):
            return name
    if frame.shape[1] < 2:
        return None
    for place, name in enumerate(frame.columns):
        column, named = frame[name], is_axis_name(name)
        if not is_number(column):
            if named and types.infer_dtype(column) == "string" and (groups is not None or column.is_unique):
                return name
            continue
        if not (named or place == 0) or types.is_bool_dtype(column):
            continue
        values = column.astype(float)
        steps = (values.diff() if groups is None else values.groupby(groups).diff()).dropna().to_numpy()
        whole = bool((values.dropna() % 1 == 0).all())
        in_order = steps.any() and ((steps >= 0).all() or (steps <= 0).all())
        counts = whole and len(steps) > 1 and in_order and (abs(steps) == 1).all()
        years = whole and str(name).strip().lower() == "year"
        if counts or years or (named and in_order):
            return name
    return None


def in_time_order(time: pd.Index) -> tuple[Any, list[str]]:
    """How to take the rows so that time runs forward, and what a reader should know about the axis."""
    if time.hasnans:
        row = int(np.argmax(time.isna())) + 1
        raise InputError(f"Data row {row} has no time. Fill it in, or name another column as the time (--time).")
    if not (is_temporal(time) or is_number(time) or types.is_timedelta64_dtype(time)):
        return slice(None), []
    order: Any = slice(None)
    notes = []
    if not time.is_monotonic_increasing:
        backward = time.is_monotonic_decreasing
        order = slice(None, None, -1) if backward else time.argsort(kind="stable")
        notes.append("The newest row came first, so rows were reversed." if backward else "Rows were sorted by time.")
    time = time[order]
    ticks = (
        time.asi8 if hasattr(time, "asi8") else time.to_numpy(float) if is_number(time) else pd.to_datetime(time).asi8
    )
    steps = np.diff(ticks)
    if (repeats := steps == 0).any():
        where = label(time[int(repeats.argmax())])
        notes.append(f"{repeats.sum()} repeated time(s), first at {where}. Every row is kept, as a step of its own.")
    if not repeats.all() and (gaps := steps > 1.5 * np.median(steps[~repeats])).any():
        where = label(time[int(gaps.argmax())])
        notes.append(f"{gaps.sum()} gap(s) in time, first after {where}. Rows count as consecutive steps.")
    return order, notes


def _ticks(time: pd.Index) -> np.ndarray | None:
    """Times as numbers from 0, or None if they are only labels."""
    if isinstance(time, pd.RangeIndex):
        return None
    if is_temporal(time) and not hasattr(time, "asi8"):
        time = pd.to_datetime(time, utc=True)
    if not (hasattr(time, "asi8") or is_number(time)) or not len(time) or types.is_bool_dtype(time):
        return None
    ticks = time.asi8 if hasattr(time, "asi8") else time.to_numpy()
    return (ticks - ticks[0]).astype(float)


def is_uneven(time: pd.Index) -> bool:
    """Whether some step is half as long again as the usual one. Months and leap years are even."""
    steps = np.zeros(0) if (ticks := _ticks(time)) is None else np.diff(ticks)
    # A bare index of numbers is often left over from filtering.
    is_time = time.name is not None or not is_number(time)
    return bool(
        is_time and len(steps) and steps.min() >= 0 and steps.any() and steps.max() > 1.5 * np.median(steps[steps > 0])
    )


def positions(time: pd.Index, exact: bool = False) -> np.ndarray:
    """Where each value lies, in units of the mean step. Unless `exact`, times that are nearly even count as even."""
    ticks = _ticks(time) if exact or is_uneven(time) else None
    return np.arange(len(time), dtype=float) if ticks is None or not ticks[-1] else ticks * (len(time) - 1) / ticks[-1]
