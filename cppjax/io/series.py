"""Turns arrays, pandas, Polars and xarray objects into named series, each on its own time axis.

`collect` dispatches on the container. A table goes to `frames.py`, an xarray object is split along its dimensions, and
an array along its leading axes. Side columns are matched to the series by their labels where they have any.
"""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cppjax.errors import InputError
from cppjax.io.columns import Column, Source, is_wordy
from cppjax.io.frames import series_of
from cppjax.io.labelled import COVARIATE, NO_SIDE, Labelled, Side, channel_names, with_arrays
from cppjax.io.names import is_axis_name
from cppjax.io.timeline import along, as_index, as_series, in_time_order, is_temporal, is_unlabelled, places_in
from cppjax.io.times import Axis, from_column
from cppjax.runtime.arguments import as_array

if TYPE_CHECKING:
    import xarray


def _library(data: object) -> str:
    return type(data).__module__.partition(".")[0]


def as_pandas(data: Any) -> Any:
    """Convert a Polars table or series to pandas, keeping integers with nulls. Return anything else as it is."""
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
    """Return the series in `data`. With `rows`, a table's columns, or an array's last axis, make one series."""
    if isinstance(data, list) and data and all(isinstance(item, Labelled) for item in data):
        return data
    data = as_pandas(data)
    if isinstance(data, pd.Series):
        name = "series" if data.name is None else data.name
        data, columns = data.to_frame(name), columns or [name]
    if isinstance(data, pd.DataFrame):
        return _from_frame(data, listed(columns), time, listed(by), rows, side)
    if side.names:
        return _with_variables(data, listed(columns), time, rows, side)
    if side:
        arrays = {key: _beside(data, array, key, time, rows) for key, array in side.arrays.items()}
        return with_arrays(collect(data, columns=columns, time=time, by=by, rows=rows), arrays)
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


def _from_frame(
    frame: pd.DataFrame, columns: list[Hashable], time: Hashable, by: list[Hashable], rows: bool, side: Side
) -> list[Labelled]:
    """Side arrays join the table, so that they are sorted and grouped with its rows.

    One whose labels are not those of the rows is matched to each series' times instead, once those are known.
    """
    joined, by_time = {}, {}
    for key, array in side.arrays.items():
        if not isinstance(array, np.ndarray) and array.ndim == 1:
            index = (array := as_series(array)).index
            has_rows = index.name not in frame.columns and places_in(index, frame.index).min() >= 0
            if not (has_rows or is_unlabelled(index)):
                by_time[key] = _in_time(array)
                continue
            array = along(array, frame.index, f"The {key}")
        if array.shape not in ((), (len(frame),)):
            raise InputError(
                f"The {key} has shape {array.shape}, but the table has {len(frame)} rows. Give one for each."
            )
        joined[key] = np.asarray(array)
    names = {key: f"the given {key}" for key in joined}
    frame = frame.assign(**{names[key]: array for key, array in joined.items()}) if names else frame
    series = with_arrays(series_of(Source(frame), columns, time, by, rows, {**side.names, **names}), by_time)
    keys = sorted([*side.names, *side.arrays], key=lambda key: not key.startswith(COVARIATE))
    return [dataclasses.replace(one, side={key: one.side[key] for key in keys}) for one in series] if keys else series


def _in_time(column: pd.Series) -> pd.Series:
    """With any text in its index read as the data's times are."""
    is_text = is_wordy(column.index) and not isinstance(column.index, pd.MultiIndex)
    return column.set_axis(axis_of(column.index).labels) if is_text else column


def _beside(data: Any, array: Any, key: str, time: Hashable, rows: bool) -> Any:
    """Arrange a side array for `with_arrays`, which takes plain numbers in time order, and a row for each series."""
    if hasattr(data, "data_vars"):
        data = data[along_time(data, time)[0][0]]
    if not hasattr(data, "dims") or isinstance(array, pd.Series) or not array.ndim:
        return _in_time(array) if isinstance(array, pd.Series) else array
    ordered, order, *_ = arranged(data, time, rows)
    like = ordered.isel({ordered.dims[-1]: 0}, drop=True) if rows else ordered
    if not hasattr(array, "dims") or not set(array.dims) <= set(like.dims):
        return np.asarray(array)[..., order] if array.shape[-1] == like.shape[-1] else np.asarray(array)
    for dim in array.dims:
        places = along(pd.Series(np.arange(array.sizes[dim]), array.get_index(dim)), data.get_index(dim), f"The {key}")
        array = array.isel({dim: places[order] if dim == like.dims[-1] and len(places) == like.shape[-1] else places})
    return array.variable.set_dims({**like.sizes, **array.sizes}).values


def _with_variables(data: Any, columns: list[Hashable], time: Hashable, rows: bool, side: Side) -> list[Labelled]:
    """Return the series of a Dataset whose side columns are among its variables."""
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
        arrays = {key: data[each] for key, each in side.names.items()}
        beside = {key: _beside(data[name], array, key, time, False) for key, array in {**arrays, **side.arrays}.items()}
        series += with_arrays(collect(data, columns=[name], time=time), beside)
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
    """Return the variables of a Dataset that are series, and the rest."""
    numeric = [name for name, variable in dataset.data_vars.items() if variable.dtype.kind in "biuf" and variable.ndim]
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    numeric = [name for name in numeric if name not in bounds and not str(name).endswith(("_bnds", "_bounds"))]
    if not numeric:
        raise InputError("The Dataset has no variable of numbers along a dimension.")
    time = time_dimension(dataset[numeric], time, False)
    names = [name for name in numeric if time in dataset[name].dims]
    return names, [name for name in dataset.data_vars if name not in names]


def axis_of(labels: pd.Index) -> Axis:
    """Read labels as a table's time column is read."""
    column = Column(labels.name, pd.Series(labels), Source(pd.DataFrame()))
    return from_column(column, column.is_named("date"))


def time_order(data: pd.Series | pd.DataFrame) -> np.ndarray | slice | None:
    """Return the order in which `collect` would put these rows, or None if their index names several series."""
    index = data.index
    if is_unlabelled(index):
        # Only a column that runs backward can stand in for an index, since one named so may be a measurement.
        times = (each for name, each in data.items() if is_axis_name(name)) if data.ndim > 1 else ()
        is_backward = any(each.is_monotonic_decreasing and each.is_unique for each in times)
        return slice(None, None, -1 if is_backward else None)
    if is_temporal(index):
        return in_time_order(as_index(index))[0]
    first, *others = collect(pd.Series(np.arange(len(index), dtype=float), index, name="the rows"))
    return None if others else first.values.astype(int)


def arranged(array: Any, time: Hashable, rows: bool) -> tuple[Any, np.ndarray | slice, pd.Index, list[str]]:
    """Put a DataArray in time order, with time last or before the channels, without reading it.

    It is returned with that order, its times, and any notes on them.
    """
    time = time_dimension(array, time, rows)
    others, axis, key = [dim for dim in array.dims if dim != time], array.get_index(time), None
    if is_wordy(axis) and type(axis).__name__ != "CFTimeIndex" and not isinstance(axis, pd.MultiIndex):
        axis, _, key, *_ = axis_of(axis.rename(time))
    order, notes = in_time_order(axis, key)
    others.insert(len(others) - rows, time)
    return array.isel({time: order}).transpose(*others), order, axis[order], notes


def _from_xarray(array: "xarray.DataArray", time: Hashable, rows: bool, prefix: Hashable = None) -> list[Labelled]:
    array, _, axis, notes = arranged(array, time, rows)
    x, (*others, time), channel = as_array(array.values), array.dims[: array.ndim - rows], array.dims[-1:]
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
    """Return the series as one float64 array, padded with NaN, and their lengths."""
    lengths = np.array([len(series.values) for series in labelled])
    x = np.full((len(labelled), lengths.max(), *labelled[0].values.shape[1:]), np.nan)
    for row, series in zip(x, labelled, strict=True):
        row[: len(series.values)] = series.values
    return x, lengths
