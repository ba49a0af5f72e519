"""A table's series, and one line that says how it was read."""

from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from cppjax.errors import InputError
from cppjax.tables import reshaping
from cppjax.tables.columns import Columns
from cppjax.tables.keys import codes_of, groups_of
from cppjax.tables.labelled import Labelled, channel_names
from cppjax.tables.roles import Roles, decide
from cppjax.tables.source import Source
from cppjax.tables.timeline import in_time_order, is_ordered
from cppjax.tables.times import Axis

LISTED = 6
YEARS = 1500, 2200


def _listed(names: list[Hashable]) -> str:
    return ", ".join(map(str, names[:LISTED])) + f" and {len(names) - LISTED:,} more" * (len(names) > LISTED)


def _upright(
    source: Source, columns: list[Hashable], time: Hashable, by: list[Hashable], may_turn: bool
) -> tuple[Columns, bool]:
    """The table with its times down the rows and no labelled totals, and whether it was turned round."""
    if source.frame.empty:
        raise InputError("The table is empty. At least one row and one column are needed.")
    source.frame = frame = reshaping.with_index_as_columns(source.frame, [*by, time])
    if not frame.columns.is_unique:
        raise InputError(f"Two columns are named {frame.columns[frame.columns.duplicated()][0]!r}. Rename one.")
    if has_totals := (totals := reshaping.labelled_totals(table := Columns(source))).any():
        source.left_out.append("a Total row" if totals.sum() == 1 else f"{totals.sum()} Total rows")
        source.keep(~totals)
    is_turned = may_turn and reshaping.turn_round(source, [*columns, *by])
    is_unrolled = may_turn and not columns and reshaping.unroll(source)
    return Columns(source) if has_totals or is_turned or is_unrolled else table, is_turned and not is_unrolled


def _rows_to_keep(table: Columns, roles: Roles) -> np.ndarray:
    source, axis = table.source, roles.axis
    timeless = np.zeros(len(source.frame), bool) if axis is None else np.asarray(axis.labels.isna())
    has_no_label = axis is None or timeless[-1] or not axis.columns or not is_ordered(axis.labels)
    readable = (values.astype(float) for name in roles.values if (values := table.numbers_if_any(name)) is not None)
    if has_no_label and source.lines is not None and reshaping.is_unlabelled_total([*readable]):
        source.left_out.append("a last row that is the Total of the others")
        return np.arange(len(timeless)) < len(timeless) - 1
    if axis and timeless.all():
        raise InputError(f"The time column {_listed(list(axis.columns))} is empty. Fill it in, or remove it.")
    if timeless.any():
        source.left_out.append(
            f"{timeless.sum()} row(s) with no time, the first being {source[int(timeless.argmax())].lower()}"
        )
    return ~timeless


def understand(
    source: Source, columns: list[Hashable], time: Hashable, by: list[Hashable], side: list[Hashable]
) -> tuple[Columns, Roles, bool]:
    """The table without what is not data, its columns' roles, and whether it was turned round."""
    table, is_turned = _upright(source, columns, time, by, time is None and not side)
    if is_turned:
        time, by, columns = source.frame.columns[0], [], columns or list(source.frame.columns[1:])
    while not (kept := _rows_to_keep(table, roles := decide(table, columns, time, by, side))).all():
        source.keep(kept)
        table = _upright(source, columns, time, by, False)[0]
    return table, roles, is_turned


def _summary(source: Source, roles: Roles, is_turned: bool, count: int, order: str) -> str:
    axis, parts = roles.axis, [f"{len(source.frame):,} {'times across the header' if is_turned else 'rows'}, {order}"]
    if axis is None or not axis.columns:
        parts.append("no time column" if axis is None else "time = the index")
    elif not is_turned:
        parts.append(f"time = {' + '.join(map(str, axis.columns))}" + f" ({axis.how})" * bool(axis.how))
    parts.append(f"{count:,} series{f' by {_listed(roles.keys)}' * bool(roles.keys)}: {_listed(roles.values)}")
    left = [
        reason if reason == "row numbers" else f"{_listed(names)} ({reason})"
        for reason, names in roles.left_out.items()
    ]
    return "; ".join(parts + [f"left out: {', '.join([*left, *source.left_out])}"] * bool(left or source.left_out))


def _doubts(table: Columns, roles: Roles) -> Iterator[str]:
    """Where the table could have meant something else."""
    if roles.axis and roles.axis.doubt:
        yield roles.axis.doubt
    for name in roles.left_out.get("mixed labels", [])[:1]:
        yield f"{name} has words among its numbers, so it was left out. If it is a series, pass --column {str(name)!r}."
    for name in [] if roles.keys else roles.left_out.get("labels", []) + roles.left_out.get("ids", []):
        if 2 <= len(table.labels(name).distinct) <= len(table.source.frame) / 8:
            yield f"{name} was taken as a label on one series. If it names several, pass --by {str(name)!r} (by=)."
            return


def _values(table: Columns, roles: Roles) -> dict[Hashable, np.ndarray]:
    """A column that cannot be read is all missing, and its failure is noted in the source."""
    source, values = table.source, {}
    for name in roles.values:
        try:
            values[name] = table.values(name)
        except InputError as error:
            # The first column is so often the time that going on without it could misorder every series.
            if not roles.axis and name == source.frame.columns[0] and roles.values[1:] and source.lines is not None:
                raise
            values[name], source.failures[name] = np.full(len(source.frame), np.nan), error
    return values


class _Member(NamedTuple):
    """The rows of one key, in time order."""

    rows: np.ndarray
    time: pd.Index
    notes: list[str]
    order: str


def _members(table: Columns, roles: Roles) -> Iterator[_Member]:
    source, axis, groups = table.source, roles.axis, groups_of(table, roles.keys)
    every = (
        np.arange(len(source.frame))
        if groups is None
        else np.argsort(groups.astype(np.min_scalar_type(groups.max())), kind="stable")
    )
    is_known = axis is not None and (axis.order is not None or is_ordered(axis.labels))
    ticks, before = (
        axis and (axis.order if axis.order is not None else codes_of(axis.labels) if roles.keys else every),
        None,
    )
    for rows in [every] if groups is None else np.split(every, np.cumsum(np.bincount(groups))[:-1]):
        if not axis or ticks is None:
            is_plain = roles.keys or source.lines is not None
            yield _Member(rows, pd.RangeIndex(len(rows)) if is_plain else source.frame.index, [], "in the order given")
            continue
        # Most series have the same times as the one before, and then share its axis.
        if before is None or not np.array_equal(ticks[rows], before):
            time = axis.labels if groups is None else axis.labels[rows]
            order, notes = in_time_order(time, None if axis.order is None else axis.order[rows])
            said = (
                "sorted by time"
                if not isinstance(order, slice)
                else "newest first, reversed"
                if order.step
                else "oldest first"
            )
            before, time = ticks[rows], time[order]
        yield _Member(
            rows[order], time, notes, said if is_known else "in the order given (their labels have no known order)"
        )


def series_of(
    source: Source,
    columns: list[Hashable],
    time: Hashable,
    by: list[Hashable],
    rows: bool,
    side: Mapping[str, Hashable],
) -> list[Labelled]:
    """`side` names the columns that go beside each series."""
    table, roles, is_turned = understand(source, columns, time, by, list(side.values()))
    beside, values = {key: table.values(name).astype(float) for key, name in side.items()}, _values(table, roles)
    errors, remarks = {name: str(error) for name, error in source.failures.items()}, table.remarks
    if rows:
        joint = "+".join(map(str, roles.values))
        remarks[joint] = [remark for name in values for remark in remarks[name]]
        values, errors = {joint: np.column_stack(list(values.values()))}, {joint: next(iter(errors.values()), "")}
    # An unnamed index of numbers is often left over from filtering or sorting, so only years reorder the rows.
    index = source.frame.index
    is_rising = index.dtype.kind in "iuf" and index.is_monotonic_increasing and not isinstance(index, pd.RangeIndex)
    is_years = index.dtype.kind in "iu" and index.is_unique and YEARS[0] <= index.min() and index.max() <= YEARS[1]
    is_time = (is_rising or is_years or index.dtype.kind == "m") and source.lines is None and not roles.keys
    if roles.axis is None and (index.name is not None or is_time):
        roles = roles._replace(axis=Axis(index))
    members, keys = list(_members(table, roles)), [table.labels(name) for name in roles.keys]
    order = members[0].order if len({member.order for member in members}) == 1 else "sorted by time"
    read = _summary(source, roles, is_turned, len(members) * len(values), order)
    read += "".join(f"; {key.split()[0]} = {name}" for key, name in side.items())
    notes, side_notes = (
        [*source.notes, *_doubts(table, roles)],
        [note for name in side.values() for note in remarks[name]],
    )
    series, channels = [], channel_names(roles.values) if rows else ()
    for member in members:
        group = ",".join(key.distinct[key.codes[member.rows[0]]] for key in keys)
        its_side = {key: column[member.rows] for key, column in beside.items()}
        for name, column in values.items():
            title = str(name) if not keys else group if len(values) == 1 else f"{group}/{name}"
            noted = (*notes, *remarks[name], *side_notes, *member.notes)
            series.append(
                Labelled(
                    title, column[member.rows], member.time, noted, errors.get(name) or None, read, its_side, channels
                )
            )
    return series
