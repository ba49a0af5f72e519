"""The role of each column: time, part of a time, key, row number, value or label.

This is the one place that decides, for files, frames and the cluster alike.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cppjax.errors import InputError
from cppjax.tables import times
from cppjax.tables.columns import Columns
from cppjax.tables.timeline import is_temporal
from cppjax.tables.times import Axis

_NAMES = {
    "year": r"year|yr|yy|yyyy|jahr|ann[ée]e|a[ñn]o|fy|fiscal year",
    "quarter": r"quarter|qtr|quartal",
    "month": r"month|mo|mon|mm|monat|mois|mes|period",
    "week": r"week|wk|kw|iso ?week|week (no|number|of year)",
    "day": r"day|dy|dd|tag|jour|d[ií]a|day of month",
    "day of year": r"doy|day ?of ?year|yday|julian day|day",
    "hour": r"hour|hr|hh|stunde|hhmm|hour of day",
    "minute": r"minute|min|mn|mm|mi",
    "second": r"second|sec|ss",
    "weekday": r"weekday|day ?of ?week|dow|wday",
    "clock": r"(local |utc )?(time|hour|zeit|uhrzeit|heure|hora|clock)( of day| utc| local)?",
    "date": r"(.* )?(date|datum|fecha|day|month|week|period|time ?stamp|date ?time|time|ds|dt|zeit)",
    "moment": r"(.* )?(ts|time|time ?stamp|date ?time|date|datum|fecha|epoch|unix ?(time)?|at|ds|dt|t|zeit)( .*)?"
    r"|created|updated|index",
    "axis": r"(time|t|elapsed( time)?|wall ?time|relative time|time ?stamp|ts)( (in )?(s|ms|us|ns|sec|seconds|min|h))?"
    r"|date|datum|date ?time|epoch|period|(global |time ?)?step|iter|iteration|decimal( date| year)?"
    r"|frame|tick|cycle|round|episode",
    "row": r"index|idx|row|row (no|number|id)|#|unnamed \d+|no|nr|obs|seq|id|level \d|index level \d+|",
    "id": r"(.* )?(id|no|nr|code|key|uuid|zip|sku)|table|station|site|lat|lon|lng|latitude|longitude|elevation|version",
    "key": r"(.* )?(id|key|name|host|hostname|server|instance|sensor|device|series|metric|variable|store|site|station"
    r"|symbol|ticker|run|tag|field|node)",
}
_RANGES = {
    "year": (0, 2200),
    "quarter": (1, 4),
    "month": (1, 12),
    "week": (0, 53),
    "day": (1, 31),
    "day of year": (1, 366),
}
_RANGES |= {"hour": (0, 2400), "minute": (0, 59), "second": (0, 60), "weekday": (0, 7)}
REPEATED = 0.1  # the share of repeated times from which keys are looked for


class Roles(NamedTuple):
    axis: Axis | None  # None: the file's order is all there is
    keys: list[Any]
    values: list[Any]
    left_out: dict[str, list[Any]]  # by the reason


def is_named(name: Any, *roles: str) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower()
    words = " ".join(re.sub(r"[_.:()\[\]-]|(?<=.)#|#(?=.)", " ", words).split())
    return any(re.fullmatch(_NAMES[role], words) for role in roles)


def is_axis_name(name: Any) -> bool:
    return is_named(name, "axis", "row", "year", "quarter", "week") or str(name).strip().lower() in ("month", "day")


def _parts(table: Columns, names: list[Any]) -> dict[str, Any]:
    """Columns that are named as parts of a date, and hold what such a part can."""
    found: dict[str, Any] = {}
    for name in names:
        roles = [part for part in _RANGES if part not in found and is_named(name, part)]
        values = times.part_values(table, name) if roles else None
        for part in roles if values is not None and not np.isnan(values).all() else ():
            # Abbreviations such as "min" and "mm" have other meanings, away from the larger parts.
            is_placed = {
                "minute": "hour" in found,
                "second": "minute" in found,
                "month": str(name) != "mm" or "year" in found,
            }
            low, high = _RANGES[part]
            if is_placed.get(part, True) and values is not None and not ((values < low) | (values > high)).any():
                found[part] = name
                break
        if name in table.texts and is_named(name, "clock") and times.is_clock(table.texts[name]):
            found.setdefault("clock", name)
    return found


def _with_clock(table: Columns, day: Axis, parts: dict[str, Any]) -> Axis:
    within = {
        part: parts[part] for part in (["clock"] if "clock" in parts else ["hour", "minute", "second"]) if part in parts
    }
    if not within or not is_temporal(day.labels) or isinstance(day.labels, pd.PeriodIndex):
        return day
    days = pd.DatetimeIndex(day.labels).dropna()
    return times.from_parts(table, within, day) if (days == days.normalize()).all() and days.has_duplicates else day


def _runs_one_way(values: np.ndarray, groups: np.ndarray | None = None) -> bool:
    """Whether numbers are in order, but for starting again in a few places or in each group."""
    steps = (
        pd.Series(values, dtype=float).diff()
        if groups is None
        else pd.Series(values, dtype=float).groupby(groups).diff()
    ).dropna()
    against = min((steps > 0).sum(), (steps < 0).sum())
    restarts = (
        pd.Series(values).duplicated().mean() > 0.25
        and against <= len(steps) / 8
        and against < pd.Series(values).value_counts().max()
    )
    return bool(steps.any() and (not against or (restarts and (steps != 0).mean() > 0.9)))


def _is_grid(values: np.ndarray) -> bool:
    """Whether numbers, in any order, are evenly spaced and each as common as the next."""
    distinct, counts = np.unique(values, return_counts=True)
    return (
        len(distinct) > 7
        and np.ptp(counts) == 0
        and np.allclose(np.diff(distinct), np.diff(distinct)[0], rtol=1e-3, atol=0)
    )


def _counts_rows(values: np.ndarray) -> bool:
    steps = np.diff(values.astype(float))
    return len(steps) > 1 and bool((values % 1 == 0).all()) and (bool((steps == 1).all()) or bool((steps == -1).all()))


def _numeric_time(table: Columns, names: list[Any], groups: np.ndarray | None) -> Axis | None:
    """Dates written as numbers come first, then columns named like an axis, then a count of rows."""
    numeric = {
        name: values
        for name in names
        if (values := table.numbers_if_any(name)) is not None
        and np.isfinite(values).any()
        and not np.isinf(values).any()
    }
    for name, values in numeric.items():
        named = is_named(name, "moment", "date")
        bare = name == table.source.frame.columns[0] and re.fullmatch(r"column \d+|\d|Unnamed: 0|x", str(name))
        if (named or (bare and (_runs_one_way(values) or _is_grid(values)))) and times.from_numbers(
            values,
            is_named(name, "date")
            and (
                _runs_one_way(values) or _is_grid(values) or not is_named(name, "moment") or "date" in str(name).lower()
            ),
            named,
        ):
            return times.from_column(table, name)
    for name, values in numeric.items():
        is_year = is_named(name, "year") and 1000 <= np.nanmin(values) <= np.nanmax(values) <= 2200
        if is_year or (
            is_axis_name(name) and not is_named(name, "row") and (_runs_one_way(values, groups) or _is_grid(values))
        ):
            return times.from_column(table, name, False)
    for name, values in numeric.items():
        is_first, is_row = name == names[0], is_named(name, "row")
        is_grouped = groups is not None and is_first and (pd.Series(values).groupby(groups).diff().dropna() == 1).all()
        if (is_first and _counts_rows(values)) or is_grouped or (is_row and _runs_one_way(values, groups)):
            return times.from_column(table, name, False)
    return None


def _find_time(table: Columns, names: list[Any], parts: dict[str, Any], groups: np.ndarray | None) -> Axis | None:
    frame = table.source.frame
    dated = [name for name in names if times.is_calendar(table, name) and name not in parts.values()]
    if dated:
        # Exports often repeat a query's bounds, or the day, beside the time itself.
        counts = {name: frame[name].nunique() for name in dated}
        name = next(name for name in dated if counts[name] >= max(counts.values()) / 2)
        if counts[name] > 1 or len(frame) == 1 or {"clock", "hour"} & set(parts):
            return _with_clock(table, times.from_column(table, name), parts)
    if frame.shape[1] < 2 and not is_named(frame.columns[0], "row"):
        return None
    rest = [name for name in names if name not in parts.values()]
    found = _numeric_time(table, rest, groups) if rest else None
    if found and is_temporal(found.labels):
        return _with_clock(table, found, parts)
    if "year" in parts and (
        within := next((own for own in ("month", "day of year", "day", "week", "quarter") if own in parts), None)
    ):
        used = {"year": parts["year"], "day of year" if within == "day" else within: parts[within]}
        used |= {
            own: parts[own]
            for own in ("day", "hour", "minute", "second", "clock")
            if own in parts and within in ("month", "day of year") and (own != "day" or within == "month")
        }
        return times.from_parts(table, used, None)
    found = _numeric_time(table, [name for name in names if name != parts.get("clock")], groups)
    if found and not is_named(found.columns[0], "row"):
        return found
    for name in (name for name in names if name in table.texts):
        is_first_clock = name == names[0] and times.is_clock(table.texts[name])
        if name == parts.get("clock") or is_first_clock:
            axis = times.from_column(table, name)
            if axis.order is not None and (_runs_one_way(axis.order) or _is_grid(axis.order)):
                return axis
        elif (table.kinds[name] == "text" and is_axis_name(name)) or (
            times.is_calendar(table, name) and frame[name].nunique() > 1
        ):
            return times.from_column(table, name)
    return found


def _codes(*columns: Any) -> np.ndarray:
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        own = pd.factorize(column, use_na_sentinel=False)[0]
        codes = pd.factorize(codes * (own.max() + 1) + own)[0]
    return codes


def groups_of(table: Columns, keys: list[Any]) -> np.ndarray | None:
    """A number for each row's series, in order of first appearance."""
    return _codes(*(table.labels(name) for name in keys)) if keys else None


def _find_keys(table: Columns, axis: Axis, names: list[Any]) -> list[Any]:
    """Columns that tell apart the rows of one time."""
    time, size = _codes(axis.labels), len(axis.labels)

    def repeats(keys: list[Any]) -> float:
        return 1 - (_codes(time, *(codes[name] for name in keys)).max() + 1) / size

    def may_be_key(name: Any) -> bool:
        if table.kinds[name] != "number":
            return True
        values = table.numbers_if_any(name)
        is_whole = values is not None and not np.nanmax(values % 1, initial=0)
        return is_named(name, "id", "key") or (
            is_whole and table.source.frame[name].nunique() <= np.bincount(time).max()
        )

    is_long = 1 - (time.max() + 1) / size > REPEATED
    codes = {
        name: _codes(table.labels(name)) for name in names if (may_be_key(name) if is_long else is_named(name, "key"))
    }
    codes = {name: own for name, own in codes.items() if 1 <= own.max() < size / 2}
    if not is_long:
        # Series that take turns, each with times of its own, are told by a name that keeps changing.
        order = (
            np.argsort(axis.labels if axis.order is None else axis.order, kind="stable")
            if is_temporal(axis.labels)
            else slice(None)
        )
        turns = [
            name
            for name, own in codes.items()
            if own.max() < size / 8 and table.kinds[name] == "text" and np.diff(own[order]).astype(bool).mean() > 0.4
        ]
        return turns[:1]
    keys: list[Any] = []
    while codes.keys() - keys and repeats(keys) > 0:
        best = min(
            (name for name in codes if name not in keys),
            key=lambda name: (repeats([*keys, name]), table.kinds[name] == "number"),
        )
        if repeats([*keys, best]) > repeats(keys) - 0.02:
            break
        keys.append(best)
    is_plain = all(is_named(name, "key", "id") for name in keys)
    enough = (
        keys
        and repeats(keys) <= (1 if is_plain else REPEATED)
        and size >= 2 * (_codes(*(codes[name] for name in keys)).max() + 1)
    )
    return [name for name in names if name in keys] if enough else []


def _reason_to_leave(
    table: Columns, name: Any, axis: Axis | None, parts: dict[str, Any], groups: np.ndarray | None
) -> str | None:
    """Why a column is not a series; None if it is one."""
    kind, values = table.kinds[name], table.numbers_if_any(name)
    if kind == "date" or (axis and name in parts.values()):
        return "other times"
    if kind == "text":
        return "labels"
    if kind == "missing" or (values is not None and np.isnan(values).all()):
        return (
            "empty columns"
            if is_named(name, "row", "id") or name in ("result", "") or str(name).startswith("column ")
            else None
        )
    if values is None:
        return None
    known = values[np.isfinite(values)]
    is_whole, is_first = not (known % 1).any(), name == table.source.frame.columns[0]
    if is_whole and (
        (is_named(name, "row") and len(np.unique(known)) > len(known) / 2)
        or (axis and is_first and _counts_rows(known))
    ):
        return "row numbers"
    is_padded = (
        name in table.texts
        and any(re.fullmatch(r"0\d{3,}", cell) for cell in table.texts[name][:20])
        and len(np.unique(known)) <= len(known) / 4
    )
    is_steady = (
        not len(known)
        or not (pd.Series(values).groupby(np.zeros(len(values)) if groups is None else groups).nunique() > 1).any()
    )
    if is_padded or (
        is_named(name, "id")
        and (is_steady or (is_whole and re.search(r"(?i)(\b|_)(id|code|key)$|[a-z](?-i:I[Dd])$", str(name))))
    ):
        return "ids"
    is_time = (is_named(name, "moment") and times.from_numbers(values, False, True)) or (
        is_axis_name(name) and (_runs_one_way(values, groups) or _is_grid(values))
    )
    return "other times" if axis and is_time else None


def decide(table: Columns, columns: list[Any], time: Any, by: list[Any], side: Sequence[Any] = ()) -> Roles:
    """The roles, given those that the user has named. Columns in `side` get none."""
    frame = table.source.frame
    for name in (*columns, *by, *side, *([] if time is None else [time])):
        if name not in frame.columns:
            raise InputError(
                f"There is no column {name!r}. The columns are: {', '.join(map(str, frame.columns[:30]))}."
            )
    free = [name for name in frame.columns if name not in (*columns, *by, *side)]
    parts, groups = _parts(table, free), groups_of(table, by)
    if time is not None:
        axis: Axis | None = times.from_column(table, time, is_named(time, "date"))
    elif is_temporal(frame.index):
        axis = Axis(times.as_index(frame.index))
    else:
        axis = _find_time(table, free, parts, groups) if free else None
    rest = [name for name in free if not axis or name not in axis.columns]
    keys = by or (_find_keys(table, axis, rest) if axis else [])
    if not by and not columns and not any(table.kinds[name] == "number" for name in rest if name not in keys):
        keys = [name for name in keys if table.kinds[name] != "number"]
    left_out: dict[str, list[Any]] = {}
    values, groups = list(columns), groups_of(table, keys)
    for name in (name for name in rest if name not in keys):
        reason = _reason_to_leave(table, name, axis, parts, groups) or ("not asked for" if columns else None)
        (left_out.setdefault(reason, []) if reason else values).append(name)
    if not values and frame.shape[1] == 1 and table.kinds[frame.columns[0]] == "number":
        return Roles(None, [], list(frame.columns), {})
    if not values:
        found = "; ".join(f"{reason}: {', '.join(map(str, names[:8]))}" for reason, names in left_out.items())
        if axis and axis.columns:
            found = f"time: {', '.join(map(str, axis.columns))}; {found}".removesuffix("; ")
        has_numbers = any(kind == "number" for kind in table.kinds.values())
        advice = "Name the one to analyse with --column (columns=)." if has_numbers else "It needs a column of numbers."
        raise InputError(f"The table has no column of values ({found}). {advice}")
    return Roles(axis, keys, values, left_out)
