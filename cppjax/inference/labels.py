"""Takes the labels off pandas, Polars and xarray input, and finds its time axis."""

import itertools
import warnings
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cppjax.engine.batch import ModelLike, family_of, takes_rows
from cppjax.errors import DataWarning, InputError
from cppjax.models.base import Model, map_models, unchecked
from cppjax.numerics.kinds import Data

if TYPE_CHECKING:
    import pandas as pd
    import xarray


class Labels(NamedTuple):
    time: Any = None  # a pandas Index
    axes: tuple[Any, ...] = ()  # a named pandas Index for each batch axis
    name: str | None = None


def unlabelled(data: Data, model: ModelLike) -> tuple[Any, Labels]:
    """The data with time last, or next to last for rows."""
    library = type(data).__module__.partition(".")[0]
    if library not in ("pandas", "polars", "xarray"):
        return data, Labels()
    rows = takes_rows(family_of(model))
    if library != "xarray":
        return _from_table(data, rows)
    data, labels = from_xarray(data, rows)
    return data.values, labels


def _in_order(time: "pd.Index") -> "pd.Index":
    from cppjax.tables.timeline import in_time_order, is_temporal

    if not is_temporal(time) or time.is_monotonic_increasing:
        return slice(None)
    warnings.warn("The dates were out of order. Values were sorted, and results are in time order.", DataWarning, 6)
    return in_time_order(time)[0]


def from_xarray(data: "xarray.DataArray", rows: bool, time: Hashable = None) -> tuple[Any, Labels]:
    """A DataArray with time last, or next to last for rows. Its values have not been read."""
    from cppjax.tables.series import along_time, time_dimension

    if hasattr(data, "data_vars"):
        data = data[along_time(data, time)[0]].to_dataarray()
        data = data.transpose(..., "variable") if rows else data
    time = time_dimension(data, time, rows)
    others = [dim for dim in data.dims if dim != time]
    channel = [others.pop()] if rows else []
    data = data.isel({time: _in_order(data.get_index(time))}).transpose(*others, time, *channel)
    axes = tuple(data.get_index(dim).rename(dim) for dim in others)
    return data, Labels(data.get_index(time), axes, None if data.name is None else str(data.name))


def _by_name(value: Any, labels: Labels) -> Any:
    """A DataArray over some of the batch's dimensions, as an array that broadcasts against the batch.

    Anything else is left to broadcast by position, and so is a dimension whose labels are not the data's.
    """
    axes = {axis.name: axis for axis in labels.axes}
    if not hasattr(value, "dims") or not set(value.dims) & set(axes):
        return value
    for dim, index in value.indexes.items():
        if dim in axes and index.is_unique and (places := index.get_indexer(axes[dim])).min() >= 0:
            value = value.isel({dim: places})
    # Other dimensions before the batch's add to the batch, and those after them belong to one series' value.
    extra = list(itertools.takewhile(lambda dim: dim not in axes, value.dims))
    return value.expand_dims([dim for dim in axes if dim not in value.dims]).transpose(*extra, *axes, ...).values


def matched(labels: Labels, model: ModelLike, *values: Any) -> tuple[Any, ...]:
    """The model and the other values for each series, with those given as DataArrays lined up with the data."""

    def lined_up(part: Model) -> Model:
        fields = dict(vars(part))
        for name, given in fields.pop("_labelled", {}).items():
            if np.shape(fields[name]) == given.shape:  # a subclass may have changed the value since
                fields[name] = np.asarray(_by_name(given.copy(data=np.asarray(fields[name])), labels))
        return unchecked(type(part), fields)

    if labels.axes and isinstance(model, Model):
        model = map_models(lined_up, model)
    return model, *(_by_name(value, labels) for value in values)


def _from_table(data: Any, rows: bool) -> tuple[Any, Labels]:
    import pandas as pd

    from cppjax.tables.series import as_pandas, collect, stack
    from cppjax.tables.timeline import is_number

    data = as_pandas(data)
    if isinstance(data, pd.Series):
        data = data.iloc[_in_order(data.index)]
        return data, Labels(data.index, (), None if data.name is None else str(data.name))
    if not isinstance(data, pd.DataFrame):
        return data, Labels()
    if all(is_number(data.iloc[:, k].infer_objects()) or data.iloc[:, k].isna().all() for k in range(data.shape[1])):
        # A table of numbers alone is taken whole: each column is a series, or a part of the rows.
        data = data.iloc[_in_order(data.index)]
        return data, Labels(data.index, () if rows else (data.columns.rename(data.columns.name or "series"),))
    labelled = collect(data, rows=rows)
    if failed := [series for series in labelled if series.error]:
        raise InputError(f"{failed[0].name}: {failed[0].error}")
    if not all(series.time.equals(labelled[0].time) for series in labelled):
        raise InputError("These series have different times. Pivot the table to a column a series, or use detect.")
    if rows and len(labelled) == 1:
        return labelled[0].values, Labels(labelled[0].time, (), labelled[0].name)
    names = pd.Index([series.name for series in labelled], name="series")
    return np.asarray(stack(labelled)[0]), Labels(labelled[0].time, (names,))
