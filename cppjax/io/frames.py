"""Turns a table into its series.

The table is reshaped, and its columns are typed and given roles. Its rows are then grouped by their keys, and sorted by
time. Each series carries a sentence on how the table was read, and notes on whatever could have been read otherwise.
"""

import codecs
import dataclasses
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cppjax.errors import InputError
from cppjax.io import reshaping
from cppjax.io.columns import Column, Source
from cppjax.io.keys import codes_of, groups_of
from cppjax.io.labelled import Labelled, channel_names
from cppjax.io.roles import Roles, decide
from cppjax.io.timeline import in_time_order, is_ordered
from cppjax.io.times import Axis

LISTED = 6
YEARS = 1500, 2200
UNORDERED = "in the order given (their labels have no known order)"


def _listed(columns: list[Column]) -> str:
    names = ", ".join(str(column.name) for column in columns[:LISTED])
    return names + f" and {len(columns) - LISTED:,} more" * (len(columns) > LISTED)


def _rows_to_keep(source: Source, roles: Roles) -> np.ndarray:
    axis = roles.axis
    timeless = np.zeros(len(source.frame), bool) if axis is None else np.asarray(axis.labels.isna())
    has_no_label = axis is None or timeless[-1] or not axis.columns or not is_ordered(axis.labels)
    readable = (column.numbers.astype(float) for column in roles.values if column.numbers is not None)
    if has_no_label and source.lines is not None and reshaping.is_unlabelled_total([*readable]):
        source.left_out.append("a last row that is the Total of the others")
        return np.arange(len(timeless)) < len(timeless) - 1
    if axis and timeless.all():
        raise InputError(f"The time column {' + '.join(map(str, axis.columns))} is empty. Fill it in, or remove it.")
    if timeless.any():
        first = source.row_name(int(timeless.argmax())).lower()
        source.left_out.append(f"{timeless.sum()} row(s) with no time, the first being {first}")
    return ~timeless


def understand(
    source: Source, columns: list[Hashable], time: Hashable, by: list[Hashable], side: Sequence[Hashable] = ()
) -> tuple[dict[Hashable, Column], Roles, bool]:
    """Return the typed columns without what is not data, their roles, and whether the table was turned round."""
    if source.frame.empty:
        raise InputError("The table is empty. At least one row and one column are needed.")
    source.frame = frame = reshaping.with_index_as_columns(source.frame, [*by, time])
    if not frame.columns.is_unique:
        raise InputError(f"Two columns are named {frame.columns[frame.columns.duplicated()][0]!r}. Rename one.")
    if (totals := reshaping.labelled_totals(frame, table := source.typed())).any():
        source.left_out.append("a Total row" if totals.sum() == 1 else f"{totals.sum()} Total rows")
        source.keep(~totals)
    may_transpose = time is None and not side
    is_transposed = may_transpose and reshaping.transpose(source, [*columns, *by])
    is_transposed &= not (may_transpose and not columns and reshaping.unroll(source))
    names = source.frame.columns
    time, by = (names[0], []) if is_transposed else (time, by)
    while True:
        table = table if source.frame is frame else source.typed()
        filled = (
            [name for name in names[1:] if not (source.drops_empty and table[name].is_empty)] if is_transposed else []
        )
        roles = decide(table, columns or filled, time, by, side)
        if (kept := _rows_to_keep(source, roles)).all():
            return table, roles, is_transposed
        source.keep(kept)  # those rows may have spoilt a column's type, so the rest are read anew


def _summary(source: Source, roles: Roles, is_transposed: bool, count: int, order: str) -> str:
    axis, parts = (
        roles.axis,
        [f"{len(source.frame):,} {'times across the header' if is_transposed else 'rows'}, {order}"],
    )
    if axis is None or not axis.columns:
        parts.append("no time column" if axis is None else "time = the index")
    elif not is_transposed:
        parts.append(f"time = {' + '.join(map(str, axis.columns))}" + f" ({axis.how})" * bool(axis.how))
    parts.append(f"{count:,} series{f' by {_listed(roles.keys)}' * bool(roles.keys)}: {_listed(roles.values)}")
    left = [
        reason if reason == "row numbers" else f"{_listed(names)} ({reason})"
        for reason, names in roles.left_out.items()
    ]
    parts += [f"left out: {', '.join([*left, *source.left_out])}"] * bool(left or source.left_out)
    return "; ".join(parts + [f"encoding = {source.encoding}"] * (codecs.lookup(source.encoding).name != "utf-8"))


def _doubts(roles: Roles) -> Iterator[str]:
    """Yield a note wherever the table could have meant something else."""
    if roles.axis and roles.axis.doubt:
        yield roles.axis.doubt
    for name in [str(column.name) for column in roles.left_out.get("mixed labels", [])[:1]]:
        yield f"{name} has words among its numbers, so it was left out. If it is a series, pass --column {name!r}."
    labels = [] if roles.keys else roles.left_out.get("labels", []) + roles.left_out.get("ids", [])
    for name in [str(each.name) for each in labels if 2 <= len(each.labels.distinct) <= len(each.written) / 8][:1]:
        yield f"{name} was taken as a label on one series. If it names several, pass --by {name!r} (by=)."


def _values(column: Column, roles: Roles) -> np.ndarray:
    """Return a column's values. One that cannot be read is all missing, and its failure is noted in the source."""
    source = column.source
    try:
        return column.values()
    except InputError as error:
        # The first column is so often the time that going on without it could misorder every series.
        if not roles.axis and column.name == source.frame.columns[0] and roles.values[1:] and source.lines is not None:
            raise
        source.failures[column.name] = error
        return np.full(len(source.frame), np.nan)


class _Member(NamedTuple):
    """The rows of one key, in time order."""

    rows: np.ndarray
    time: pd.Index
    notes: list[str]
    order: str


def _said(order: np.ndarray | slice) -> str:
    return (
        ("newest first, reversed" if order.step else "oldest first") if isinstance(order, slice) else "sorted by time"
    )


def _members(source: Source, roles: Roles) -> Iterator[_Member]:
    axis, groups, every = roles.axis, groups_of(roles.keys), [np.arange(len(source.frame))]
    if groups is not None:
        by_key = np.argsort(groups.astype(np.min_scalar_type(groups.max())), kind="stable")
        every = np.split(by_key, np.cumsum(np.bincount(groups))[:-1])
    if axis is None:
        is_plain = roles.keys or source.lines is not None
        yield from (
            _Member(rows, pd.RangeIndex(len(rows)) if is_plain else source.frame.index, [], "in the order given")
            for rows in every
        )
        return
    ticks, before = axis.order if axis.order is not None else codes_of(axis.labels) if roles.keys else every[0], None
    for rows in every:
        # Most series have the same times as the one before, and then share its axis.
        if before is None or not np.array_equal(ticks[rows], before):
            time = axis.labels if groups is None else axis.labels[rows]
            order, notes = in_time_order(time, None if axis.order is None else axis.order[rows])
            before, time = ticks[rows], time[order]
            said = _said(order) if axis.order is not None or is_ordered(time) else UNORDERED
        yield _Member(rows[order], time, notes, said)


def _is_time(index: pd.Index) -> bool:
    """An unnamed index of numbers is often left over from filtering or sorting, so only years reorder the rows."""
    is_rising = index.dtype.kind in "iuf" and index.is_monotonic_increasing and not isinstance(index, pd.RangeIndex)
    is_years = index.dtype.kind in "iu" and index.is_unique and YEARS[0] <= index.min() and index.max() <= YEARS[1]
    return is_rising or is_years or index.dtype.kind == "m"


def series_of(
    source: Source,
    columns: list[Hashable],
    time: Hashable,
    by: list[Hashable],
    rows: bool,
    side: Mapping[str, Hashable],
) -> list[Labelled]:
    """Build the table's series. `side` names the columns that go beside each series."""
    table, roles, is_transposed = understand(source, columns, time, by, list(side.values()))
    index = source.frame.index
    if roles.axis is None and (index.name is not None or (source.lines is None and not roles.keys and _is_time(index))):
        roles = roles._replace(axis=Axis(index))
    beside = {key: table[name].values().astype(float) for key, name in side.items()}
    members, values = list(_members(source, roles)), {column: _values(column, roles) for column in roles.values}
    order = members[0].order if len({member.order for member in members}) == 1 else "sorted by time"
    read = _summary(source, roles, is_transposed, len(members) * (1 if rows else len(values)), order)
    read += "".join(f"; {key.split()[0]} = {name}" for key, name in side.items())
    doubts, side_notes = (
        [*source.notes, *_doubts(roles)],
        [note for name in side.values() for note in table[name].notes],
    )

    def over_all_rows(parts: list[Column]) -> Labelled:
        names = [part.name for part in parts]
        array, channels = (
            (np.column_stack([*values.values()]), channel_names(names)) if rows else (values[parts[0]], ())
        )
        notes = (*doubts, *(note for part in parts for note in part.notes), *side_notes)
        error = next((str(source.failures[name]) for name in names if name in source.failures), None)
        return Labelled("+".join(map(str, names)), array, index, notes, error, read, channels=channels)

    wholes = [over_all_rows(roles.values)] if rows else [over_all_rows([column]) for column in roles.values]
    return [_of_member(whole, member, roles.keys, beside, len(wholes) > 1) for member in members for whole in wholes]


def _of_member(
    whole: Labelled, member: _Member, keys: list[Column], beside: dict[str, np.ndarray], has_others: bool
) -> Labelled:
    """Cut out the part of a column of values that belongs to one key."""
    group = ",".join(key.labels.distinct[key.labels.codes[member.rows[0]]] for key in keys)
    return dataclasses.replace(
        whole,
        name=whole.name if not keys else f"{group}/{whole.name}" if has_others else group,
        values=whole.values[member.rows],
        time=member.time,
        notes=(*whole.notes, *member.notes),
        side={key: column[member.rows] for key, column in beside.items()},
    )
