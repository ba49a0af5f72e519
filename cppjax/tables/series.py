"""Arrays, pandas, Polars and xarray objects as named series on their own time axes."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from cppjax.engine.arrays import as_array
from cppjax.errors import InputError
from cppjax.tables.timeline import find_time, in_time_order, is_number, is_temporal


@dataclasses.dataclass(frozen=True)
class Labelled:
    """One series: `values` is `(n,)` or `(n, d)`. If it cannot be used, `error` says why."""

    name: str
    values: np.ndarray
    time: pd.Index
    notes: tuple[str, ...] = ()
    error: str | None = None
    read: str | None = None  # how its table was understood

    @classmethod
    def unreadable(cls, name: str, error: Exception) -> "Labelled":
        return cls(name, np.zeros(0), pd.RangeIndex(0), error=str(error))


def _library(data: Any) -> str:
    return type(data).__module__.partition(".")[0]


def listed(names: Any) -> list[Any]:
    return [] if names is None else list(names) if isinstance(names, list | tuple) else [names]


def collect(
    data: Any,
    *,
    columns: Any = None,
    time: Any = None,
    by: Any = None,
    rows: bool = False,
    errors: dict[str, str] | None = None,
) -> list[Labelled]:
    """The series in `data`. With `rows`, a table's columns, or an array's last axis, make one series.

    `errors` says which of a table's columns could not be read, and why.
    """
    if isinstance(data, list) and data and all(isinstance(item, Labelled) for item in data):
        return data
    if _library(data) == "polars":
        frame = data.collect() if hasattr(data, "collect") else data
        frame = frame if hasattr(frame, "columns") else frame.to_frame()
        data = pd.DataFrame(
            {
                name: frame[name].to_list() if frame[name].dtype.is_temporal() else frame[name].to_numpy()
                for name in frame.columns
            }
        )
    if isinstance(data, pd.Series):
        data = data.to_frame("series" if data.name is None else data.name)
    if isinstance(data, pd.DataFrame):
        return _from_frame(data, listed(columns), time, listed(by), rows, errors or {})
    if _library(data) == "xarray" and by is None:
        if not hasattr(data, "data_vars"):
            return _from_xarray(data, time, rows)
        return [
            series
            for name in listed(columns) or data.data_vars
            for series in _from_xarray(data[name], time, rows, name)
        ]
    if columns is not None or time is not None or by is not None:
        raise InputError("columns=, time= and by= name the columns of a table, and this is not one.")
    if isinstance(data, list | tuple) and data and all(np.ndim(item) > rows for item in data[:1]) and _ragged(data):
        data = dict(enumerate(data))
    if isinstance(data, Mapping) and data:
        return [series for name, item in data.items() for series in _renamed(str(name), item, rows)]
    return _from_array(np.asarray(as_array(data)), rows)


def _ragged(items: Sequence[Any]) -> bool:
    return all(hasattr(item, "__len__") for item in items) and (
        len({len(item) for item in items}) > 1 or isinstance(items[0], pd.Series | pd.DataFrame)
    )


def _renamed(name: str, item: Any, rows: bool) -> list[Labelled]:
    try:
        found = collect(item, rows=rows)
    except InputError as error:
        return [Labelled.unreadable(name, error)]
    return [dataclasses.replace(one, name=name if len(found) == 1 else f"{name}/{one.name}") for one in found]


def _from_array(x: np.ndarray, rows: bool) -> list[Labelled]:
    if x.ndim < 1 + rows or x.size == 0:
        need = "(n, d)" if rows else "(n,)"
        raise InputError(f"The data are empty or have too few axes: shape {x.shape}, where a series is {need}.")
    shape = x.shape[: x.ndim - 1 - rows]
    if not rows and shape and x.shape[-1] == 1:
        raise InputError(
            f"Time is the last axis, so shape {x.shape} means series of one value. Pass data.T or data.ravel()."
        )
    time = pd.RangeIndex(x.shape[len(shape)])
    return [Labelled(",".join(map(str, place)) or "series", x[place], time) for place in np.ndindex(shape)]


def time_dimension(array: Any, time: Any, rows: bool) -> Any:
    dims = list(array.dims)
    if len(dims) < 1 + rows or (time is not None and time not in dims):
        raise InputError(f"There is no time dimension {time or ''!r} among {dims}. Name it with time=.")
    dated = [
        dim for dim in dims if str(dim).lower() == "time" or (dim in array.indexes and is_temporal(array.indexes[dim]))
    ]
    return time if time is not None else dated[0] if dated else dims[-1 - rows]


def _from_xarray(array: Any, time: Any, rows: bool, prefix: Any = None) -> list[Labelled]:
    time = time_dimension(array, time, rows)
    others = [dim for dim in array.dims if dim != time]
    channel = [others.pop()] if rows else []
    axis = array.get_index(time)
    order, notes = in_time_order(axis)
    x, axis = as_array(array.isel({time: order}).transpose(*others, time, *channel).values), axis[order]
    if x.size == 0:
        raise InputError(f"The data are empty (shape {x.shape}). At least one value is needed.")
    indexes, head = [array.get_index(dim) for dim in others], [] if prefix is None else [str(prefix)]
    found = []
    for place in np.ndindex(x.shape[: len(others)]):
        name = ",".join(head + [str(index[k]) for index, k in zip(indexes, place, strict=True)])
        found.append(Labelled(name or str(array.name or "series"), x[place], axis, tuple(notes)))
    return found


def _numbers(column: pd.Series) -> np.ndarray:
    if is_number(column):
        return column.to_numpy(np.float64, na_value=np.nan)
    return as_array(column.astype(object).where(column.notna(), None).to_numpy(), f"Column {column.name!r}")


def _holds_numbers(column: pd.Series) -> bool:
    """True of text too, if it is mostly numbers: such a column deserves an error, not silence."""
    if is_number(column) or column.isna().all():
        return True
    wordy = types.is_object_dtype(column) or types.is_string_dtype(column)
    return wordy and pd.to_numeric(column.dropna().head(1000).astype(str), errors="coerce").notna().mean() >= 0.5


def _from_frame(
    frame: pd.DataFrame, columns: list[Any], time: Any, by: list[Any], rows: bool, unread: dict[str, str]
) -> list[Labelled]:
    if frame.empty:
        raise InputError("The table is empty. At least one row and one column are needed.")
    if not frame.columns.is_unique:
        raise InputError(f"Two columns are named {frame.columns[frame.columns.duplicated()][0]!r}. Rename one.")
    if isinstance(frame.index, pd.MultiIndex) or (frame.index.name is not None and frame.index.name in (*by, time)):
        frame = frame.reset_index(drop=frame.index.name in frame.columns)
    for name in (*columns, *by, *listed(time)):
        if name not in frame.columns:
            raise InputError(
                f"There is no column {name!r}. The columns are: {', '.join(map(str, frame.columns[:30]))}."
            )
    grouped = frame.groupby(by, sort=False, dropna=False, observed=True) if by else None
    groups = None if grouped is None else grouped.ngroup().to_numpy()
    # An unnamed index of numbers is often left over from filtering or sorting, so it labels but never reorders.
    indexed = is_temporal(frame.index) or frame.index.name is not None
    if time is None and not is_temporal(frame.index):
        free = frame.drop(columns=by)
        time = find_time(free, groups)
        time = None if time in columns else time
    axis = frame.index if time is None else pd.Index(frame[time])
    notes = []
    if not columns:
        rest = [name for name in frame.columns if name != time and name not in by]
        columns = [name for name in rest if _holds_numbers(frame[name])]
        if ignored := [name for name in rest if name not in columns]:
            _refuse_long_table(frame, axis, ignored if not by else [])
            notes.append(f"Columns without numbers were left out: {', '.join(map(str, ignored[:10]))}.")
    if not columns:
        raise InputError("The table has no column of numbers beside its time axis. Name one with --column (columns=).")

    values, errors = {}, {name: unread[name] for name in columns if name in unread}
    for name in columns:
        try:
            values[name] = _numbers(frame[name])
        except InputError as error:
            values[name], errors[name] = np.full(len(frame), np.nan), str(error)
    if rows:
        joint = "+".join(map(str, columns))
        values, errors = (
            {joint: np.column_stack(list(values.values()))},
            {joint: next(iter(errors.values()), "")},
        )

    found = []
    members = (
        [np.arange(len(frame))]
        if groups is None
        else np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
    )
    keys = [frame[name].to_numpy(object) for name in by]
    for picked in members:
        order, own_notes = in_time_order(axis[picked]) if time is not None or indexed else (slice(None), [])
        picked = picked[order]
        own_axis = pd.RangeIndex(len(picked)) if by and time is None and not indexed else axis[picked]
        group = ",".join(str(key[picked[0]]) for key in keys)
        for name, column in values.items():
            title = str(name) if not by else group if len(values) == 1 else f"{group}/{name}"
            found.append(Labelled(title, column[picked], own_axis, (*notes, *own_notes), errors.get(name) or None))
    return found


def _refuse_long_table(frame: pd.DataFrame, axis: pd.Index, labels: list[Any]) -> None:
    """Several series stacked in one column would otherwise be shuffled into one."""
    if axis.duplicated().mean() > 0.25:
        for name in labels:
            if not pd.MultiIndex.from_arrays([axis, frame[name].astype(str)]).has_duplicates:
                raise InputError(f"Times repeat for each value of {name!r}. Split the series with --by {name} (by=).")


def stack(labelled: list[Labelled]) -> tuple[np.ndarray, np.ndarray]:
    """The series as one float64 array, padded with NaN, and their lengths."""
    lengths = np.array([len(series.values) for series in labelled])
    x = np.full((len(labelled), lengths.max(), *labelled[0].values.shape[1:]), np.nan)
    for row, series in zip(x, labelled, strict=True):
        row[: len(series.values)] = series.values
    return x, lengths
