"""A table's series, and one line that says how it was read."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cppjax.errors import InputError
from cppjax.tables import reshaping, roles
from cppjax.tables.columns import Columns
from cppjax.tables.labelled import Labelled, channel_names
from cppjax.tables.roles import Roles
from cppjax.tables.source import Source
from cppjax.tables.timeline import in_time_order, is_ordered
from cppjax.tables.times import Axis

LISTED = 6


def _listed(names: list[Any]) -> str:
    return ", ".join(map(str, names[:LISTED])) + f" and {len(names) - LISTED:,} more" * (len(names) > LISTED)


def understand(
    source: Source, columns: list[Any], time: Any, by: list[Any], side: list[Any]
) -> tuple[Columns, Roles, bool]:
    """The table without what is not data, its columns' roles, and whether it was turned round."""
    if source.frame.empty:
        raise InputError("The table is empty. At least one row and one column are needed.")
    source.frame = frame = reshaping.with_index_as_columns(source.frame, [*by, time])
    if not frame.columns.is_unique:
        raise InputError(f"Two columns are named {frame.columns[frame.columns.duplicated()][0]!r}. Rename one.")
    reshaping.drop_labelled_totals(source)
    if is_turned := time is None and not side and reshaping.turn_round(source, [*columns, *by]):
        time, by = source.frame.columns[0], []
        columns = columns or list(source.frame.columns[1:])
    table = Columns(source)
    found = roles.decide(table, columns, time, by, side)
    axis, readable = found.axis, [values for name in found.values if (values := table.numbers_if_any(name)) is not None]
    timeless = np.zeros(len(source.frame), bool) if axis is None else np.asarray(axis.labels.isna())
    has_no_label = axis is None or timeless[-1] or not axis.columns or not is_ordered(axis.labels)
    if (
        has_no_label
        and source.lines is not None
        and reshaping.is_unlabelled_total([own.astype(float) for own in readable])
    ):
        source.left_out.append("a last row that is the Total of the others")
        source.keep(np.arange(len(timeless)) < len(timeless) - 1)
    elif timeless.all():
        raise InputError(
            f"The time column {_listed(list(axis.columns if axis else ()))} is empty. Name another with --time (time=)."
        )
    elif timeless.any():
        source.left_out.append(
            f"{timeless.sum()} row(s) with no time, the first being {source[int(timeless.argmax())].lower()}"
        )
        source.keep(~timeless)
    else:
        return table, found, is_turned
    return *understand(source, columns, time, by, side)[:2], is_turned


def _summary(source: Source, found: Roles, is_turned: bool, count: int, order: str) -> str:
    axis, parts = found.axis, [f"{len(source.frame):,} {'times across the header' if is_turned else 'rows'}, {order}"]
    if axis is None or not axis.columns:
        parts.append("no time column" if axis is None else "time = the index")
    elif not is_turned:
        parts.append(f"time = {' + '.join(map(str, axis.columns))}" + f" ({axis.how})" * bool(axis.how))
    parts.append(f"{count:,} series{f' by {_listed(found.keys)}' * bool(found.keys)}: {_listed(found.values)}")
    left = [
        reason if reason == "row numbers" else f"{_listed(names)} ({reason})"
        for reason, names in found.left_out.items()
    ]
    return "; ".join(parts + [f"left out: {', '.join([*left, *source.left_out])}"] * bool(left or source.left_out))


def _doubts(table: Columns, found: Roles) -> list[str]:
    """Where the table could have meant something else."""
    frame, doubts = table.source.frame, []
    for name in found.left_out.get("labels", []) + found.left_out.get("ids", []) if not found.keys else ():
        if 2 <= len(set(table.labels(name))) <= len(frame) / 8:
            doubts.append(
                f"{name} was taken as a label on one series. If it names several, pass --by {str(name)!r} (by=)."
            )
    return doubts[:1]


def series_of(
    source: Source, columns: list[Any], time: Any, by: list[Any], rows: bool, side: Mapping[str, Any]
) -> list[Labelled]:
    """`side` names the columns that go beside each series."""
    table, found, is_turned = understand(source, columns, time, by, list(side.values()))
    beside = {key: table.values(name).astype(float) for key, name in side.items()}
    index, values, errors = source.frame.index, {}, {}
    for name in found.values:
        try:
            values[name] = table.values(name)
        except InputError as error:
            # The first column is so often the time that going on without it could misorder every series.
            if (
                found.axis is None
                and name == source.frame.columns[0]
                and len(found.values) > 1
                and source.lines is not None
            ):
                raise
            values[name], errors[name] = np.full(len(index), np.nan), str(error)
    remarks = table.remarks
    if rows:
        joint = "+".join(map(str, found.values))
        remarks[joint] = [remark for name in values for remark in remarks[name]]
        values, errors = {joint: np.column_stack(list(values.values()))}, {joint: next(iter(errors.values()), "")}

    # An unnamed index of numbers is often left over from filtering or sorting, so it labels but never reorders.
    is_rising = index.dtype.kind in "iuf" and index.is_monotonic_increasing and not isinstance(index, pd.RangeIndex)
    if found.axis is None and (index.name is not None or (is_rising and source.lines is None and not found.keys)):
        found = found._replace(axis=Axis(index))
    axis, groups, notes = found.axis, roles.groups_of(table, found.keys), [*source.notes, *_doubts(table, found)]
    members = (
        [np.arange(len(index))]
        if groups is None
        else np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
    )
    keys, series, orders = [table.labels(name) for name in found.keys], [], set()
    for picked in members:
        order, own_notes = (
            (slice(None), [])
            if axis is None
            else in_time_order(axis.labels[picked], None if axis.order is None else axis.order[picked])
        )
        orders.add(
            "sorted by time"
            if not isinstance(order, slice)
            else "newest first, reversed"
            if order.step
            else "oldest first"
        )
        picked, group = picked[order], ",".join(key[picked[0]] for key in keys)
        own_axis = (
            axis.labels[picked] if axis else pd.RangeIndex(len(picked)) if keys or source.lines is not None else index
        )
        its_side = {key: column[picked] for key, column in beside.items()}
        for name, column in values.items():
            title = str(name) if not keys else group if len(values) == 1 else f"{group}/{name}"
            noted = (
                *notes,
                *remarks[name],
                *(remark for each in side.values() for remark in remarks[each]),
                *own_notes,
            )
            series.append(((title, column[picked], own_axis, noted, errors.get(name) or None), its_side))
    is_known = axis is not None and (axis.order is not None or is_ordered(axis.labels))
    said = (
        "in the order given" + " (their labels have no known order)" * bool(axis)
        if not is_known
        else orders.pop()
        if len(orders) == 1
        else "sorted by time"
    )
    read = _summary(source, found, is_turned, len(series), said)
    read += "".join(f"; {key.split()[0]} = {name}" for key, name in side.items())
    return [
        Labelled(*fields, read, its_side, channel_names(found.values) if rows else ()) for fields, its_side in series
    ]
