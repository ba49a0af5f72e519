"""Takes the labels off pandas, Polars and xarray input, for the functions that take a batch as one array.

The array is put in time order, as `series.py` would put it. A hazard, a length or a model's parameter that has labels
of its own is lined up with the data by them, and not by position. `Labels` keeps the axes for the result.
"""

import itertools
import warnings
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from cppjax import hazards
from cppjax.errors import DataWarning, InputError
from cppjax.models.base import Model, is_traced, map_models, unchecked
from cppjax.models.categorical import Categorical
from cppjax.models.joined import JoinedTrend, is_joined
from cppjax.numerics.types import Data
from cppjax.runtime.arguments import as_array
from cppjax.runtime.preparation import ModelLike, family_of, takes_rows

if TYPE_CHECKING:
    import pandas as pd
    import xarray

    from cppjax.io.labelled import Labelled


class Labels(NamedTuple):
    time: Any = None  # a pandas Index
    axes: tuple[Any, ...] = ()  # a named pandas Index for each batch axis
    name: str | None = None
    classes: tuple[Any, ...] = ()  # what the values 0, 1, ... stand for, if they came as labels


def taken_apart(data: Data, model: ModelLike, hazard: Any, lengths: Any) -> tuple[Labels, tuple[Any, ...]]:
    """Return the data's labels, and the four arguments without theirs, all lined up."""
    data, model, classes = coded(data, model)
    array, labels = unlabelled(data, model)
    model = with_times(model, array, labels.time)
    return labels._replace(classes=classes), (array, *matched(labels, model, hazard, lengths))


def coded(data: Any, model: ModelLike) -> tuple[Any, ModelLike, tuple[Any, ...]]:
    """Number the classes of text that is given to the categorical family. Return the data, the model and the classes.

    They are in sorted order, or in that of a `pandas.Categorical`.
    """
    is_named = (family := family_of(model)) is Categorical
    is_numeric = getattr(getattr(data, "dtype", None), "kind", "O") in "biuf"
    if not (is_named or isinstance(family, Categorical)) or is_numeric or is_traced(data) or hasattr(data, "data_vars"):
        return data, model, ()
    import pandas as pd

    from cppjax.io.series import as_pandas

    # A string is its letters, unless it looks like the name of a file.
    data = list(data) if isinstance(data, str) and "." not in data else as_pandas(data)
    cells, declared = np.asarray(data, object), getattr(getattr(data, "dtype", None), "categories", None)
    is_text = cells.ndim and pd.api.types.infer_dtype(cells.ravel()) in ("string", "bytes")
    if not is_text and not (is_named and declared is not None):
        return data, model, ()
    found = pd.Categorical(cells.ravel(), declared)
    classes, codes = tuple(found.categories), np.where(found.codes < 0, np.nan, found.codes).reshape(cells.shape)
    if is_named:
        model = Categorical.scaled(codes, classes=max(len(classes), 2))
    elif (count := cast(Categorical, family).concentration.shape[-1]) != len(classes):
        raise InputError(
            f"The model has {count} classes, and the data {len(classes)}. Pass a pandas.Categorical with them all."
        )
    if isinstance(data, pd.Series):
        return pd.Series(codes, data.index, name=data.name), model, classes
    if isinstance(data, pd.DataFrame):
        if not all(np.isin(column, codes[:, 0]).any() for column in codes.T):
            raise InputError(
                "Each column is taken as a series, but these have no class in common. Make the times the index, and "
                "give each series a column."
            )
        return pd.DataFrame(codes, data.index, data.columns), model, classes
    return data.copy(data=codes) if hasattr(data, "dims") else codes, model, classes


def with_times(model: ModelLike, data: Any, time: "pd.Index | None") -> ModelLike:
    """Give a `JoinedTrend` the data's times, unless it has its own. If it is a family, it is scaled to them."""
    if time is None or not is_joined(family := family_of(model)) or getattr(family, "times", None) is not None:
        return model
    from cppjax.io.timeline import elapsed

    times = elapsed(time).times
    if isinstance(family, Model):
        return unchecked(type(family), vars(family) | {"times": times})
    values = np.asarray(as_array(data))
    return cast(type[JoinedTrend], family).scaled(values.T if hasattr(data, "columns") else values, times=times)


def repeats_in(time: "pd.Index | None") -> np.ndarray | None:
    """Mark the replicates, which are the rows that have the same time as the one before. Return None if none is."""
    if time is None or time.is_unique:
        return None
    from cppjax.io.timeline import is_ordered

    return np.append(False, time[1:] == time[:-1]) if is_ordered(time) and time.nunique() > 1 else None


def labels_of(labelled: "list[Labelled]") -> Labels:
    """Return the series' names, and their time axis if they all have the same one."""
    import pandas as pd

    time, names = labelled[0].time, pd.Index([series.name for series in labelled], name="series")
    return Labels(time if all(series.time.equals(time) for series in labelled) else None, (names,))


def unlabelled(data: Data, model: ModelLike) -> tuple[Any, Labels]:
    """Return the data as an array with time last, or next to last for rows, and its labels."""
    library = type(data).__module__.partition(".")[0]
    if library not in ("pandas", "polars", "xarray"):
        return data, Labels()
    rows = takes_rows(family_of(model))
    if library != "xarray":
        return _from_table(data, rows)
    data, labels = from_xarray(data, rows)
    return data.values, labels


def _warn_if_sorted(order: np.ndarray | slice, n: int) -> None:
    if not np.array_equal(kept := np.arange(n)[order], np.arange(n)):
        fault = (
            "The times were out of order" if len(kept) == n else f"{n - len(kept)} row(s) with no time were left out"
        )
        warnings.warn(f"{fault}. Values were sorted, and results are in time order.", DataWarning, 7)


def from_xarray(data: "xarray.DataArray", rows: bool, time: Hashable = None) -> tuple[Any, Labels]:
    """Arrange a DataArray with time last, or next to last for rows, without reading its values."""
    from cppjax.io.series import along_time, arranged

    if hasattr(data, "data_vars"):
        data = data[along_time(data, time)[0]].to_dataarray()
        data = data.transpose(..., "variable") if rows else data
    data, order, *_ = arranged(data, time, rows)
    *axes, times = (data.get_index(dim).rename(dim) for dim in data.dims[: data.ndim - rows])
    _warn_if_sorted(order, len(times))
    return data, Labels(times, tuple(axes), None if data.name is None else str(data.name))


def _from_table(data: Any, rows: bool) -> tuple[Any, Labels]:
    import pandas as pd

    from cppjax.io.series import as_pandas, collect, stack, time_order
    from cppjax.io.timeline import is_number

    if not isinstance(data := as_pandas(data), pd.Series | pd.DataFrame):
        return data, Labels()
    # A table of numbers alone is taken whole: each column is a series, or a part of the rows.
    is_whole = data.ndim == 1 or all(is_number(each.infer_objects()) or each.isna().all() for _, each in data.items())
    if is_whole and (order := time_order(data)) is not None:
        _warn_if_sorted(order, len(data))
        data = data.iloc[order]
        if data.ndim == 1:
            return data, Labels(data.index, (), None if data.name is None else str(data.name))
        return data, Labels(data.index, () if rows else (data.columns.rename(data.columns.name or "series"),))
    labelled = collect(data, rows=rows)
    if failed := [series for series in labelled if series.error]:
        raise InputError(f"{failed[0].name}: {failed[0].error}")
    if (labels := labels_of(labelled)).time is None:
        raise InputError("These series have different times. Pivot the table to a column a series, or use detect.")
    if rows and len(labelled) == 1:
        return labelled[0].values, Labels(labelled[0].time, (), labelled[0].name)
    return np.asarray(stack(labelled)[0]), labels


def _by_name(value: Any, axes: "tuple[pd.Index, ...]") -> Any:
    """Turn a Series or DataArray over some of these axes into an array that broadcasts against them.

    Any other value is returned as it is.
    """
    if not axes or type(value).__module__.partition(".")[0] not in ("pandas", "xarray"):
        return value
    from cppjax.io.timeline import along

    if not hasattr(value, "dims"):
        is_by_series = len(axes) == 1 and hasattr(value, "index") and value.ndim == 1
        return along(value, axes[0], "A number for each series") if is_by_series else value
    named = {axis.name: axis for axis in axes}
    if len(axes) == 1 == value.ndim and axes[0].name == "series":  # a table's columns, or what `collect` gave
        value = value.rename({value.dims[0]: "series"})
    if not set(value.dims) & set(named):
        return value
    for dim in set(value.indexes) & set(named):
        places = along(value[dim].copy(data=np.arange(value.sizes[dim])), named[dim], f"The array along {dim}")
        value = value.isel({dim: places})
    # Other dimensions before the batch's add to the batch, and those after them belong to one series' value.
    extra = list(itertools.takewhile(lambda dim: dim not in named, value.dims))
    return value.expand_dims([dim for dim in named if dim not in value.dims]).transpose(*extra, *named, ...).values


def in_time(hazard: Any, time: "pd.Index | None", axes: "tuple[pd.Index, ...]" = ()) -> Any:
    """Match any labelled probabilities of `hazards.per_step` to the data's times."""

    def probabilities(given: Any) -> np.ndarray:
        from cppjax.io.series import time_dimension
        from cppjax.io.timeline import along_with_next

        if not hasattr(given, "dims"):
            return along_with_next(given, time, "hazards.per_step")
        dim = time_dimension(given, None, False)
        places = along_with_next(given[dim].copy(data=np.arange(given.sizes[dim])), time, "hazards.per_step")
        return np.asarray(_by_name(given.isel({dim: places}).transpose(..., dim), axes))

    return hazard if time is None else hazards.relabelled(hazard, probabilities)


def matched(labels: Labels, model: ModelLike, hazard: Any, lengths: Any) -> tuple[Any, Any, Any]:
    """Line up the other arguments with the data, wherever they have labels, and keep replicates together."""

    def lined_up(part: Model) -> Model:
        fields = dict(vars(part))
        for name, given in fields.pop("_labelled", {}).items():
            if np.shape(fields[name]) == given.shape:  # a subclass may have changed the value since
                current = given.copy()
                current[:] = np.asarray(fields[name])
                fields[name] = np.asarray(_by_name(current, labels.axes))
        return unchecked(type(part), fields)

    if labels.axes and isinstance(model, Model):
        model = map_models(lined_up, model)
    hazard = _by_name(in_time(hazard, labels.time, labels.axes), labels.axes)
    is_repeat = repeats_in(labels.time)
    if isinstance(model, JoinedTrend) and model.times is not None and not is_traced(model.times):
        is_repeat = np.diff(model.times, prepend=-np.inf) == 0
    if hazard is not None and is_repeat is not None and is_repeat.any():
        hazard = hazards.between_times(hazard, is_repeat)
    return model, hazard, _by_name(lengths, labels.axes)
