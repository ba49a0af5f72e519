"""`cluster.apply`, which maps a recursion over the blocks of a Dask array, and returns a lazy Dataset.

Dask must know each result's shape and dtype before anything runs, so `_fields` works them out from the function and its
options. One task computes all the fields of a block.
"""

import dataclasses
import inspect
import math
import operator
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from cppjax.cluster.arrays import as_data_array
from cppjax.errors import InputError, require
from cppjax.hazards import Hazard, HazardLike, HazardTables, UnknownRate, read_prior
from cppjax.inference.exact import exact, pruned
from cppjax.inference.jacobi import jacobi
from cppjax.inference.results import View
from cppjax.inference.smooth import smooth
from cppjax.io.labels import Labels, from_xarray, matched
from cppjax.models import joined
from cppjax.models.base import Model, map_parameters
from cppjax.models.numerical import is_numerical
from cppjax.models.priors import is_unknown
from cppjax.models.user_models import suited
from cppjax.numerics.marginal import Marginal, summaries
from cppjax.numerics.scope import scope
from cppjax.numerics.types import Data
from cppjax.recursions.open_segments import uses_moments
from cppjax.runtime import unknowns
from cppjax.runtime.arguments import as_array, as_key
from cppjax.runtime.batch import SeriesError
from cppjax.runtime.jobs import TIME_AXES, JacobiOptions
from cppjax.runtime.layout import padded_length
from cppjax.runtime.preparation import DEFAULT_HAZARD, ModelLike, chances_of, family_of, joint_shape, takes_rows

if TYPE_CHECKING:
    import xarray

VALUES_A_BLOCK = 2**20  # 8 MB for each result along time, and seconds of work
FIELDS: dict[Callable[..., object], tuple[str, ...]] = {
    jacobi: ("last", "second_last", "changed", "sweeps", "residual", "valid"),
    exact: ("last", "changed", "log_evidence", "valid"),
    pruned: ("last", "changed", "log_evidence", "merged", "valid"),
    smooth: ("change", "best", "log_evidence", "valid"),
}
ALONG_TIME = TIME_AXES | {"change": 1, "best": 1}
NOT_FLOATS = {"valid": bool, "best": bool, "solved": bool, "sweeps": np.int32}


class _Call(NamedTuple):
    """What one block is given. `axes` are its series' labels, and `fields` the dtype of each result."""

    function: Callable[..., Any]
    model: ModelLike
    hazard: np.ndarray | HazardTables
    lengths: np.ndarray
    options: dict[str, Any]
    axes: tuple[pd.Index, ...]
    fields: dict[str, np.dtype]
    rate: UnknownRate | None = None  # of which `hazard` is the known part
    number: int = 0

    def of_block(self, place: tuple[slice, ...], number: int) -> "_Call":
        def cut(leaf: np.ndarray, event_ndim: int | None = 0) -> np.ndarray:
            lead = 0 if event_ndim is None else np.ndim(leaf) - event_ndim
            parts = zip(place[len(place) - lead :], np.shape(leaf), strict=False)
            return leaf[tuple(part if size > 1 else slice(None) for part, size in parts)] if lead else leaf

        model, hazard = self.model, self.hazard
        if isinstance(model, Model):
            model = map_parameters(
                lambda _, leaf, spec: leaf if is_unknown(leaf) else cut(leaf, spec.event_ndim), model
            )
        hazard = jax.tree.map(lambda table: cut(table, 2), hazard) if isinstance(hazard, HazardTables) else cut(hazard)
        axes = tuple(axis[part] for axis, part in zip(self.axes, place, strict=True))
        return self._replace(model=model, hazard=hazard, lengths=cut(self.lengths), axes=axes, number=number)


def _run(block: np.ndarray, calls: np.ndarray) -> dict[str, np.ndarray]:
    call, options = calls.item(), dict(calls.item().options)
    if options.get("key") is not None:
        with scope():  # so that no two blocks draw the same numbers
            options["key"] = jax.random.fold_in(as_key(options["key"]), call.number)
    try:
        hazard = dataclasses.replace(call.rate, known=call.hazard) if call.rate else call.hazard
        result = call.function(block, call.model, hazard, lengths=call.lengths, **options)
    except SeriesError as error:
        name = View(Labels(axes=call.axes)).names(error.shape, error.index + 1)[-1]
        raise InputError(f"Series {name!r} {error.reason}") from error
    shared = summaries(result.shared, len(call.axes))
    return {
        name: np.asarray(shared[name] if name in shared else getattr(result, name), dtype)
        for name, dtype in call.fields.items()
    }


def _shared_fields(function: Callable[..., object], model: Any, hazard: Any) -> list[str]:
    """The means and intervals of the unknowns."""
    listed = unknowns.given_in(model, hazard)
    for given in listed:
        if given.event_ndim is not None and len(given.prior.shape) > given.event_ndim:
            raise InputError(f"apply takes one prior of {given.name} for all series, without batch axes.")
    shapes = {given.name: given.prior.shape for given in listed}
    shapes |= {model._tied: ()} if model._tied and (listed or function is not jacobi) else {}
    return [*summaries({name: Marginal._of(np.zeros((1, *shape)), np.ones(1)) for name, shape in shapes.items()}, 0)]


def _accuracy_of_jacobi(model: Any, options: dict[str, Any]) -> list[str]:
    """The field in which `jacobi` says how near it came, if it has one with these options."""
    chosen = JacobiOptions(**options)
    if chosen.solves:
        return ["solved"]
    return [] if chosen.window or uses_moments(model, chosen.evidence or "marginal") else ["error"]


def _fields(
    function: Callable[..., object], model: ModelLike, hazard: Any, options: dict[str, Any], dtype: np.dtype
) -> dict[str, np.dtype]:
    if function not in FIELDS:
        raise InputError(
            f"apply takes cppjax.jacobi, exact, pruned or smooth, not {function!r:.60}. Pass options by name."
        )
    try:
        given = inspect.signature(function).bind(None, **options)
    except TypeError as error:
        raise InputError(f"{function.__name__} does not take these options: {error}.") from error
    given.apply_defaults()
    shared = _shared_fields(function, model, hazard)
    optional = [name for name in ("second_last", "history") if given.arguments.get(name)]
    optional += ["error", *shared] if shared or is_numerical(model) else []
    optional += _accuracy_of_jacobi(model, options) if function is jacobi else []
    floats = np.float32 if dtype == np.float32 else np.float64
    return {name: np.dtype(NOT_FLOATS.get(name, floats)) for name in (*FIELDS[function], *optional)}


def _in_blocks(data: "xarray.DataArray", batch_axes: int, values_a_series: int) -> "xarray.DataArray":
    """Whole series in blocks of one size, as Zarr needs, and no larger than the input's own."""
    sizes = [max(chunks) for chunks in data.chunks[:batch_axes]]
    while math.prod(sizes) > max(VALUES_A_BLOCK // values_a_series, 1):
        widest = int(np.argmax(sizes))
        sizes[widest] = math.ceil(sizes[widest] / 2)
    return data.rechunk((*sizes, *[-1] * (data.ndim - batch_axes)))


def _results(data: "xarray.DataArray", call: _Call) -> dict[str, Any]:
    """A Dask array for each field. One task makes all the fields of a block."""
    arrays, lead = require("dask.array", "dask"), len(call.axes)
    edges = [np.cumsum([0, *chunks]) for chunks in data.chunks[:lead]]
    calls = np.empty(data.numblocks[:lead], object)
    for number, block in enumerate(np.ndindex(calls.shape)):
        place = tuple(slice(edge[k], edge[k + 1]) for edge, k in zip(edges, block, strict=True))
        calls[block] = call.of_block(place, number)
    batch, given = tuple(range(lead)), arrays.from_array(calls, 1, name=False)
    together = arrays.blockwise(
        _run,
        batch,
        *(data, tuple(range(data.ndim)), given, batch),
        align_arrays=False,
        adjust_chunks=dict(enumerate(data.chunks[:lead])),
        concatenate=True,
        meta=np.empty((0,) * lead, object),
        token=call.function.__name__,
    )

    def field(name: str, dtype: np.dtype) -> Any:
        timed = dict.fromkeys(range(lead, lead + ALONG_TIME.get(name, 0)), data.shape[lead])
        meta = np.empty((0,) * (lead + len(timed)), dtype)
        return arrays.blockwise(
            operator.getitem, (*batch, *timed), together, batch, name, None, new_axes=timed, meta=meta, dtype=dtype
        )

    return {name: field(name, dtype) for name, dtype in call.fields.items()}


def _with_coordinates(dataset: "xarray.Dataset", array: "xarray.DataArray") -> "xarray.Dataset":
    """Those of the input that still fit. The lazy ones get the results' blocks."""
    lost = [dim for dim, size in array.sizes.items() if dataset.sizes.get(dim) != size]
    coordinates = array.coords.to_dataset().drop_dims(lost, errors="ignore")
    lazy = {
        name: variable.drop_encoding().chunk({dim: dataset.chunksizes[dim] for dim in variable.dims})
        for name, variable in coordinates.variables.items()
        if variable.chunks is not None
    }
    return dataset.assign_coords(coordinates.assign_coords(lazy).coords)


def apply(
    function: Callable[..., object],
    array: Data,
    model: ModelLike = None,
    hazard: HazardLike = DEFAULT_HAZARD,
    *,
    time: Hashable = None,
    lengths: Data | None = None,
    **options: Any,
) -> "xarray.Dataset":
    """The fields of `function`'s result as a lazy Dataset, ready for `to_zarr`, `to_netcdf` or `compute`.

    The model's parameters, `hazard` and `lengths` may vary by series. DataArrays are matched to the data by their
    names and labels, and other arrays broadcast against the batch. A series that cannot be used raises an error that
    names it, when its block is computed.

    Args:
        function: `cppjax.jacobi`, `exact`, `pruned` or `smooth`.
        array: An xarray `DataArray` or `Dataset`; a Dask array with time last; or a DataFrame with a column a series.
        time: xarray's time dimension; by default it is found.
        **options: The other keyword arguments of `function`. A `key` gives each block its own random numbers.

    Returns:
        A Dataset backed by Dask. Nothing is computed until it is asked for.

    Raises:
        InputError: If the function is not one of those, or an argument does not match the data.

    Examples:
        >>> import dask.array
        >>> x = dask.array.from_array(cppjax.datasets.steps([0, 9], 10, batch=(2,)))
        >>> cppjax.cluster.apply(cppjax.exact, x)["last"].values.argmax(-1).tolist()
        [10, 10]
    """
    import xarray

    arrays, family = require("dask.array", "dask"), family_of(model)
    if joined.is_joined(family):
        raise InputError("apply would drop the times that JoinedTrend needs, and its error. Call smooth on each block.")
    array = as_data_array(array, family)
    family = suited(family, getattr(array, "shape", ()))
    rows = takes_rows(family)
    array, labels = from_xarray(array, rows, time)
    if array.dtype.kind not in "biuf" or not array.size:
        raise InputError(f"The data must be real numbers, and at least one; these are {array.size:,} of {array.dtype}.")
    family, hazard, lengths = matched(labels, family, read_prior(hazard), lengths)
    fields = _fields(function, family, hazard, options, array.dtype)
    rate = hazard if isinstance(hazard, UnknownRate) else None
    hazard = rate.known if rate else hazard
    n, lead = len(labels.time), len(labels.axes)
    with scope():
        hazard = (
            chances_of(hazard, n, padded_length(n))
            if isinstance(hazard, Hazard)
            else np.asarray(as_array(hazard, "hazard"))
        )
    lengths = np.asarray(n if lengths is None else lengths)
    shape = joint_shape(array.shape[:lead], family, hazard, lengths, n)
    axes = View(labels).axes(shape)

    data = arrays.broadcast_to(arrays.asarray(array.data), shape + array.shape[lead:])
    data = _in_blocks(data, len(shape), math.prod(array.shape[lead:]) * (n if "history" in fields else 1))
    results = _results(data, _Call(function, family, hazard, lengths, options, tuple(axes), fields, rate))
    dims = (*(axis.name for axis in axes), array.dims[lead], "start")
    dataset = _with_coordinates(
        xarray.Dataset({name: (dims[: field.ndim], field) for name, field in results.items()}), array
    )
    return dataset.assign_coords(start=labels.time.to_flat_index().rename("start")) if "history" in fields else dataset
