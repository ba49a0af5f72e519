"""The role of each column: time, part of a time, key, row number, value or label.

This is the one place that decides, for files, frames and the cluster alike.
"""

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cppjax.errors import InputError
from cppjax.io import times
from cppjax.io.columns import Column, is_whole
from cppjax.io.keys import find_keys, groups_of
from cppjax.io.names import is_axis_name
from cppjax.io.parts import named_parts
from cppjax.io.time_column import counts_rows, find_time, is_in_order, moves_evenly
from cppjax.io.timeline import as_index, is_temporal
from cppjax.io.times import Axis

FIRST_ROWS = 5000  # which show whether a column moves evenly
LAST_RESORTS = "mixed labels", "even steps"  # such columns are values after all, if the table has no others


class NoValues(InputError):
    """A table that can be read, but has no series."""


class Roles(NamedTuple):
    axis: Axis | None  # None: the file's order is all there is
    keys: list[Column]
    values: list[Column]
    left_out: dict[str, list[Column]]  # by the reason


def _is_id(column: Column, values: np.ndarray, groups: np.ndarray | None) -> bool:
    cells = column.cells.distinct
    is_padded = any(re.fullmatch(r"0\d{3,}", cell) for cell in cells[:20]) and len(cells) <= len(values) / 4
    if is_padded or not column.is_named("id"):
        return is_padded
    is_code = re.search(r"(?i)(\b|_)(id|code|key)$|[a-z](?-i:I[Dd])$", str(column.name)) and is_whole(values)
    return bool(
        is_code or pd.Series(values).groupby(np.zeros(len(values)) if groups is None else groups).nunique().max() <= 1
    )


def _reason_to_leave(column: Column, is_timed: bool, groups: np.ndarray | None) -> str | None:
    """Why a column is not a series; None if it is one."""
    name, values = column.name, column.numbers
    if column.is_empty:
        is_filler = column.is_named("row", "id") or name == "result" or str(name).startswith("column ")
        return "empty columns" if is_filler or column.source.drops_empty else None
    if values is None:
        return {"text": "labels", "date": "other times"}.get(column.kind, "mixed labels" if column.is_mixed else None)
    is_row = column.is_named("row") and is_whole(values) and len(pd.unique(values)) > len(values) / 2
    if is_row or (is_timed and name == column.source.frame.columns[0] and counts_rows(values)):
        return "row numbers"
    if _is_id(column, values, groups):
        return "ids"
    if not is_timed:
        return None
    is_stamp = column.is_named("moment") and times.from_numbers(values, False)
    if is_stamp or (is_axis_name(name) and is_in_order(values, groups)):
        return "other times"
    ends = (max(FIRST_ROWS, len(values) // 20), None)
    is_even = all(moves_evenly(values[:end], None if groups is None else groups[:end]) for end in ends)
    return "even steps" if is_even else None


def _without_values(table: dict[Hashable, Column], roles: Roles) -> NoValues:
    found = {"time": roles.axis.columns if roles.axis else ()}
    found |= {reason: tuple(each.name for each in columns) for reason, columns in roles.left_out.items()}
    listing = "; ".join(f"{reason}: {', '.join(map(str, names[:8]))}" for reason, names in found.items() if names)
    has_numbers = any(column.numbers is not None and not column.is_named("clock") for column in table.values())
    advice = "Name the one to analyse with --column (columns=)." if has_numbers else "It needs a column of numbers."
    return NoValues(f"The table has no column of values ({listing}). {advice}")


def decide(
    table: dict[Hashable, Column],
    columns: list[Hashable],
    time: Hashable,
    by: list[Hashable],
    side: Sequence[Hashable] = (),
) -> Roles:
    """Give the typed columns their roles, beside those that the user has named. Columns in `side` get none."""
    named = [*columns, *by, *side, *([] if time is None else [time])]
    if absent := [name for name in named if name not in table]:
        raise InputError(f"There is no column {absent[0]!r}. The columns are: {', '.join(map(str, [*table][:30]))}.")
    taken, keys, first = {*named, time}, [table[name] for name in by], next(iter(table.values()))
    parts = named_parts(free := [column for name, column in table.items() if name not in taken])
    axis: Axis | None
    if time is not None or is_temporal(index := first.source.frame.index):
        axis = Axis(as_index(index)) if time is None else times.from_column(table[time], table[time].is_named("date"))
        keys = keys or find_keys(axis, free)
    else:
        axis, keys = (find_time(free, parts, keys) if free else None) or (None, keys)
    rest = [column for column in free if not axis or column.name not in axis.columns]
    if (
        not by
        and not columns
        and not any(each.kind == "number" and not each.is_named("row") for each in rest if each not in keys)
    ):
        keys = [key for key in keys if key.kind != "number"]
    reasons, groups = dict[str, list[Column]](), groups_of(keys)
    for column in (column for column in rest if column not in keys):
        reason = "other times" if axis and column in parts.values() else _reason_to_leave(column, bool(axis), groups)
        reasons.setdefault(reason or "not asked for" * bool(columns), []).append(column)
    values = [table[name] for name in columns] or next(
        (reasons.pop(each) for each in ("", *LAST_RESORTS) if each in reasons), []
    )
    if not values and len(table) == 1 and first.kind == "number":
        return Roles(None, [], [first], {})
    if not values:
        raise _without_values(table, Roles(axis, keys, values, reasons))
    return Roles(axis, keys, values, reasons)
