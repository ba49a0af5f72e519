"""The role of each column: time, part of a time, key, row number, value or label.

This is the one place that decides, for files, frames and the cluster alike.
"""

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cppjax.errors import InputError
from cppjax.tables import times
from cppjax.tables.axes import counts_rows, find_time, is_in_order, moves_evenly
from cppjax.tables.columns import Columns
from cppjax.tables.keys import find_keys, groups_of
from cppjax.tables.names import is_axis_name, is_named
from cppjax.tables.parts import named_parts
from cppjax.tables.timeline import is_temporal
from cppjax.tables.times import Axis

FIRST_ROWS = 5000  # which show whether a column moves evenly
LAST_RESORTS = "mixed labels", "even steps"  # such columns are values after all, if the table has no others


class NoValues(InputError):
    """A table that can be read, but has no series."""


class Roles(NamedTuple):
    axis: Axis | None  # None: the file's order is all there is
    keys: list[Hashable]
    values: list[Hashable]
    left_out: dict[str, list[Hashable]]  # by the reason


def _is_id(table: Columns, name: Hashable, values: np.ndarray, groups: np.ndarray | None) -> bool:
    cells = table.texts[name].distinct if name in table.texts else []
    if any(re.fullmatch(r"0\d{3,}", cell) for cell in cells[:20]) and len(cells) <= len(values) / 4:
        return True
    if not is_named(name, "id"):
        return False
    is_code = (
        re.search(r"(?i)(\b|_)(id|code|key)$|[a-z](?-i:I[Dd])$", str(name)) and not (values > np.floor(values)).any()
    )
    return bool(
        is_code or pd.Series(values).groupby(np.zeros(len(values)) if groups is None else groups).nunique().max() <= 1
    )


def _reason_in_numbers(
    table: Columns, name: Hashable, values: np.ndarray, is_timed: bool, groups: np.ndarray | None
) -> str | None:
    is_row = (
        is_named(name, "row") and not (values > np.floor(values)).any() and len(pd.unique(values)) > len(values) / 2
    )
    if is_row or (is_timed and name == table.source.frame.columns[0] and counts_rows(values)):
        return "row numbers"
    if _is_id(table, name, values, groups):
        return "ids"
    if not is_timed:
        return None
    if (is_named(name, "moment") and times.from_numbers(values, False)) or (
        is_axis_name(name) and is_in_order(values, groups)
    ):
        return "other times"
    is_even = all(
        moves_evenly(values[:rows], None if groups is None else groups[:rows])
        for rows in (max(FIRST_ROWS, len(values) // 20), None)
    )
    return "even steps" if is_even else None


def _reason_to_leave(table: Columns, name: Hashable, is_timed: bool, groups: np.ndarray | None) -> str | None:
    """Why a column is not a series; None if it is one."""
    kind, values = table.kinds[name], table.numbers_if_any(name)
    if kind in ("date", "text"):
        return "labels" if kind == "text" else "other times"
    if kind == "missing" or (values is not None and np.isnan(values).all()):
        is_filler = is_named(name, "row", "id") or name in ("result", "") or str(name).startswith("column ")
        return "empty columns" if is_filler else None
    if values is None:
        return "mixed labels" if table.is_mixed(name) else None
    return _reason_in_numbers(table, name, values, is_timed, groups)


def _without_values(table: Columns, roles: Roles) -> NoValues:
    times_and_others = (
        {"time": list(roles.axis.columns)} if roles.axis and roles.axis.columns else {}
    ) | roles.left_out
    listing = "; ".join(f"{reason}: {', '.join(map(str, names[:8]))}" for reason, names in times_and_others.items())
    has_numbers = any(table.numbers_if_any(name) is not None and not is_named(name, "clock") for name in table.kinds)
    advice = "Name the one to analyse with --column (columns=)." if has_numbers else "It needs a column of numbers."
    return NoValues(f"The table has no column of values ({listing}). {advice}")


def decide(
    table: Columns, columns: list[Hashable], time: Hashable, by: list[Hashable], side: Sequence[Hashable] = ()
) -> Roles:
    """The roles, given those that the user has named. Columns in `side` get none."""
    frame = table.source.frame
    for name in (*columns, *by, *side, *([] if time is None else [time])):
        if name not in frame.columns:
            raise InputError(
                f"There is no column {name!r}. The columns are: {', '.join(map(str, frame.columns[:30]))}."
            )
    taken = {*columns, *by, *side}
    parts = named_parts(table, free := [name for name in frame.columns if name not in taken])
    if time is not None:
        axis: Axis | None = times.from_column(table, time, is_named(time, "date"))
    elif is_temporal(frame.index):
        axis = Axis(times.as_index(frame.index))
    else:
        axis = find_time(table, free, parts, groups_of(table, by)) if free else None
    rest = [name for name in free if not axis or name not in axis.columns]
    keys = by or (find_keys(table, axis, rest) if axis else [])
    if not by and not columns and not any(table.kinds[name] == "number" for name in rest if name not in keys):
        keys = [name for name in keys if table.kinds[name] != "number"]
    reasons: dict[str | None, list[Hashable]] = {}
    groups = groups_of(table, keys)
    for name in (name for name in rest if name not in keys):
        reason = "other times" if axis and name in parts.values() else _reason_to_leave(table, name, bool(axis), groups)
        reasons.setdefault(reason or ("not asked for" if columns else None), []).append(name)
    values = list(columns) or next((reasons.pop(each) for each in (None, *LAST_RESORTS) if each in reasons), [])
    roles = Roles(axis, keys, values, {str(reason): names for reason, names in reasons.items()})
    if not values and frame.shape[1] == 1 and table.kinds[frame.columns[0]] == "number":
        return Roles(None, [], list(frame.columns), {})
    if not values:
        raise _without_values(table, roles)
    return roles
