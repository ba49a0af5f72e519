"""Arrays, pandas, Polars and xarray objects as named series on their own time axes."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cppjax.engine.arrays import as_array
from cppjax.errors import InputError
from cppjax.tables.columns import Columns, is_wordy
from cppjax.tables.frames import series_of
from cppjax.tables.labelled import Labelled, channel_names
from cppjax.tables.names import is_axis_name
from cppjax.tables.side import COVARIATE, NO_SIDE, Side, with_arrays
from cppjax.tables.source import Source
from cppjax.tables.timeline import in_time_order, is_temporal
from cppjax.tables.times import from_column

if TYPE_CHECKING:
    import xarray


def _library(data: object) -> str:
    return type(data).__module__.partition(".")[0]


def as_pandas(data: Any) -> Any:
    """A Polars table or series as pandas'; anything else as it is. Integers with nulls stay integers."""
    if _library(data) != "polars":
        return data

    def converted(column: Any) -> pd.Series:
        if column.dtype.is_integer() and column.null_count():
            return pd.Series(
                column.to_list(), dtype="UInt64" if column.dtype.is_unsigned_integer() else "Int64", name=column.name
            )
        return pd.Series(
            column.to_list() if column.dtype.is_temporal() else column.to_numpy(), name=column.name or None
        )

    data = data.collect() if hasattr(data, "collect") else data
    return (
        pd.DataFrame({name: converted(data[name]) for name in data.columns})
        if hasattr(data, "columns")
        else converted(data)
    )


def listed(names: object) -> list[Hashable]:
    return [] if names is None else list(names) if isinstance(names, list | tuple) else [names]


def collect(
    data: Any,
    *,
    columns: Hashable | Sequence[Hashable] = None,
    time: Hashable = None,
    by: Hashable | Sequence[Hashable] = None,
    rows: bool = False,
    side: Side = NO_SIDE,
) -> list[Labelled]:
    """The series in `data`. With `rows`, a table's columns, or an array's last axis, make one series."""
    if isinstance(data, list) and data and all(isinstance(item, Labelled) for item in data):
        return data
    data = as_pandas(data)
    if isinstance(data, pd.Series):
        name = "series" if data.name is None else data.name
        data, columns = data.to_frame(name), columns or [name]
    if isinstance(data, pd.DataFrame):
        data, beside = _with_columns(data, side)
        return series_of(Source(data), listed(columns), time, listed(by), rows, beside)
    if side.names:
        return _with_variables(data, listed(columns), time, rows, side)
    if side:
        return with_arrays(collect(data, columns=columns, time=time, by=by, rows=rows), side.arrays)
    if _library(data) == "xarray" and by is None:
        if not hasattr(data, "data_vars"):
            return _from_xarray(data, time, rows)
        names, others = (listed(columns), []) if columns else along_time(data, time)
        left_out = f"; left out: {', '.join(map(str, others))} (not numbers along time)" * bool(others)
        labelled = [series for name in names for series in _from_xarray(data[name], time, rows, name)]
        return [dataclasses.replace(series, read=f"{series.read}{left_out}") for series in labelled]
    if columns is not None or time is not None or by is not None:
        raise InputError("columns=, time= and by= name the columns of a table, and this is not one.")
    if isinstance(data, list | tuple) and data and all(np.ndim(item) > rows for item in data[:1]) and _ragged(data):
        data = dict(enumerate(data))
    if isinstance(data, Mapping) and data:
        return [series for name, item in data.items() for series in _renamed(str(name), item, rows)]
    return _from_array(np.asarray(as_array(data)), rows)


def _with_columns(frame: pd.DataFrame, side: Side) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Side arrays join the table, so that they are sorted and grouped with its rows."""
    for key, array in side.arrays.items():
        if array.shape not in ((), (len(frame),)):
            raise InputError(
                f"The {key} has shape {array.shape}, but the table has {len(frame)} rows. Give one for each."
            )
    names = {key: f"the given {key}" for key in side.arrays}
    frame = frame.assign(**{names[key]: array for key, array in side.arrays.items()}) if names else frame
    return frame, dict(sorted({**side.names, **names}.items(), key=lambda item: not item[0].startswith(COVARIATE)))


def _with_variables(data: Any, columns: list[Hashable], time: Hashable, rows: bool, side: Side) -> list[Labelled]:
    """A Dataset whose side columns are among its variables."""
    if not hasattr(data, "data_vars") or rows:
        key, name = next(iter(side.names.items()))
        raise InputError(f"{name!r} names the {key.split()[0]} in a table, and this is not one. Pass its numbers.")
    if absent := [name for name in side.names.values() if name not in data.variables]:
        raise InputError(
            f"There is no variable {absent[0]!r}. The variables are: {', '.join(map(str, data.variables))}."
        )
    series = []
    for name in columns or [name for name in along_time(data, time)[0] if name not in side.names.values()]:
        if extra := [each for each in side.names.values() if not set(data[each].dims) <= set(data[name].dims)]:
            raise InputError(f"{extra[0]!r} has a dimension that {name!r} lacks. Select along it, or pass columns=.")
        arrays = {
            key: data[each].broadcast_like(data[name]).transpose(*data[name].dims) for key, each in side.names.items()
        }
        beside = {
            key: np.array([one.values for one in _from_xarray(array, time, False)]) for key, array in arrays.items()
        }
        series += with_arrays(collect(data, columns=[name], time=time), {**beside, **side.arrays})
    return series


def _ragged(items: Sequence[Any]) -> bool:
    return all(hasattr(item, "__len__") for item in items) and (
        len({len(item) for item in items}) > 1 or isinstance(items[0], pd.Series | pd.DataFrame)
    )


def _renamed(name: str, item: object, rows: bool) -> list[Labelled]:
    try:
        labelled = collect(item, rows=rows)
    except InputError as error:
        return [Labelled.unreadable(name, error)]
    return [dataclasses.replace(one, name=name if len(labelled) == 1 else f"{name}/{one.name}") for one in labelled]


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


def time_dimension(array: "xarray.DataArray", time: Hashable, rows: bool) -> Hashable:
    dims = list(array.dims)
    if len(dims) < 1 + rows or (time is not None and time not in dims):
        raise InputError(f"There is no time dimension {time or ''!r} among {dims}. Name it with time=.")
    dated = [
        dim for dim in dims if str(dim).lower() == "time" or (dim in array.indexes and is_temporal(array.indexes[dim]))
    ]
    dated = dated or [dim for dim in dims if is_axis_name(dim) and str(dim) != "index"]
    return time if time is not None else dated[0] if dated else dims[-1 - rows]


def along_time(dataset: "xarray.Dataset", time: Hashable) -> tuple[list[Hashable], list[Hashable]]:
    """The variables of a Dataset that are series, and the rest."""
    numeric = [name for name, variable in dataset.data_vars.items() if variable.dtype.kind in "biuf" and variable.ndim]
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    numeric = [name for name in numeric if name not in bounds and not str(name).endswith(("_bnds", "_bounds"))]
    if not numeric:
        raise InputError("The Dataset has no variable of numbers along a dimension.")
    time = time_dimension(dataset[numeric], time, False)
    names = [name for name in numeric if time in dataset[name].dims]
    return names, [name for name in dataset.data_vars if name not in names]


def _from_xarray(array: "xarray.DataArray", time: Hashable, rows: bool, prefix: Hashable = None) -> list[Labelled]:
    time = time_dimension(array, time, rows)
    others = [dim for dim in array.dims if dim != time]
    channel = [others.pop()] if rows else []
    axis = array.get_index(time)
    key = None
    if is_wordy(axis) and type(axis).__name__ != "CFTimeIndex" and not isinstance(axis, pd.MultiIndex):
        axis, _, key, *_ = from_column(Columns(Source(pd.DataFrame({time: axis}))), time)
    order, notes = in_time_order(axis, key)
    x, axis = as_array(array.isel({time: order}).transpose(*others, time, *channel).values), axis[order]
    if x.size == 0:
        raise InputError(f"The data are empty (shape {x.shape}). At least one value is needed.")
    indexes, head = [array.get_index(dim) for dim in others], [] if prefix is None else [str(prefix)]
    labelled, read = (
        [],
        f"{len(axis):,} values along {time}" + f"; series by {', '.join(map(str, others))}" * bool(others),
    )
    names = channel_names(array.get_index(channel[0])) if rows else ()
    for place in np.ndindex(x.shape[: len(others)]):
        name = ",".join(head + [str(index[k]) for index, k in zip(indexes, place, strict=True)])
        labelled.append(
            Labelled(name or str(array.name or "series"), x[place], axis, tuple(notes), read=read, channels=names)
        )
    return labelled


def stack(labelled: list[Labelled]) -> tuple[np.ndarray, np.ndarray]:
    """The series as one float64 array, padded with NaN, and their lengths."""
    lengths = np.array([len(series.values) for series in labelled])
    x = np.full((len(labelled), lengths.max(), *labelled[0].values.shape[1:]), np.nan)
    for row, series in zip(x, labelled, strict=True):
        row[: len(series.values)] = series.values
    return x, lengths
