"""Finding a table's time axis, and putting rows in its order."""

import numpy as np
import pandas as pd
from pandas.api import types

from cppjax.errors import InputError
from cppjax.io.text import label

MOSTLY = 0.9  # of the steps go one way, in rows that are in order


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
    """How to take the rows so that time runs forward, and what a reader should know about the axis."""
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
    """1 or -1 if nearly all steps go that way, and otherwise 0."""
    forward, backward = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return int(np.sign(forward - backward)) if max(forward, backward) >= MOSTLY * (forward + backward) else 0


def is_ordered(time: pd.Index) -> bool:
    return is_temporal(time) or is_number(time) or time.dtype.kind == "m"


def is_rising(time: pd.Index) -> bool:
    """A quick proof that no time is repeated."""
    return isinstance(time, pd.DatetimeIndex) and bool((np.diff(time.asi8) > 0).all())


def ticks_of(time: pd.Index) -> np.ndarray | None:
    """Times as numbers from 0, or None if they are only labels."""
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
    # A bare index of numbers is often left over from filtering.
    is_time = time.name is not None or not is_number(time)
    return bool(
        is_time and len(steps) and steps.min() >= 0 and steps.any() and steps.max() > 1.5 * np.median(steps[steps > 0])
    )


def positions(time: pd.Index, exact: bool = False) -> np.ndarray:
    """Where each value lies, in units of the mean step. Unless `exact`, times that are nearly even count as even."""
    ticks = ticks_of(time) if exact or is_uneven(time) else None
    return np.arange(len(time), dtype=float) if ticks is None or not ticks[-1] else ticks * (len(time) - 1) / ticks[-1]
