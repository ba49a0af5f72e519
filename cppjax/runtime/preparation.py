"""Checks a call's data, model, hazard and lengths, and broadcasts them to one flat `Batch`.

A family that was given by name is scaled to each series here. Values on the host are checked at once, and an error
names the series and the index. Traced values cannot raise, so an unusable series is marked as not valid instead.
"""

import dataclasses
import functools
import math
import operator
import warnings
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cppjax.errors import AccuracyWarning, DataWarning, InputError
from cppjax.hazards import Hazard, HazardLike, HazardTables, Prepared, UnknownRate
from cppjax.models import FAMILIES, Model, Normal, joined
from cppjax.models.base import Spec, is_traced, is_usable, list_parameters, map_parameters
from cppjax.models.numerical import Positioned, is_numerical
from cppjax.models.priors import is_prior, is_unknown
from cppjax.models.series import Series
from cppjax.models.tracing.fingerprints import fingerprinted
from cppjax.models.user_models import awaits_columns, recorded, suited
from cppjax.numerics import forks
from cppjax.numerics.scope import scope
from cppjax.numerics.summaries import namespace
from cppjax.numerics.types import Data, Values
from cppjax.runtime import placement, unknowns
from cppjax.runtime.arguments import as_array, one_of
from cppjax.runtime.batch import Batch, SeriesError
from cppjax.runtime.layout import padded_length
from cppjax.runtime.placement import Origin
from cppjax.runtime.scaling import scaled_to_each

DEFAULT_HAZARD = 0.02
COUNTED_STARTS = 1024  # of one series, toward filling an accelerator; a longer one may well be pruned
HARMLESS_ROUNDING = 0.01  # of a series' typical step from one value to the next


Family = Model | type[Model]
"""A model, or a family that is yet to be scaled to each series."""

ModelLike = Family | str | None
"""A model; or a family, its name or None (for `Normal`), which is then scaled to each series."""


def family_of(model: ModelLike) -> Family:
    """Return a model as it is, or the class that a name or None stands for."""
    if model is None:
        return Normal
    if isinstance(model, str):
        return FAMILIES[one_of("model", model.lower().replace("_", "-"), FAMILIES)]
    if isinstance(model, Model) or (isinstance(model, type) and issubclass(model, Model)):
        return model
    if callable(model):
        raise InputError("model is a function. Wrap a NumPyro model of one segment in models.from_numpyro(...).")
    raise InputError(f"model must be a model such as models.Normal(), a family's name, or None; not {model!r:.60}.")


def takes_rows(family: Any) -> bool:
    if awaits_columns(family):
        return bool(family.channels) or not (family.lags or family.elapsed)
    return family.columns is not None if isinstance(family, Model) else family.takes_rows


def _batch_shape(leaf: Values, spec: Spec) -> tuple[int, ...]:
    shape = np.shape(leaf)
    return () if spec.event_ndim is None else shape[: len(shape) - spec.event_ndim]


def _broadcast(shapes: list[tuple[str, tuple[int, ...]]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*(shape for _, shape in shapes))
    except ValueError as error:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes if shape)
        raise InputError(
            f"These batch shapes do not broadcast together: {listed}. Time is the data's last axis, "
            "and the rest take one value for each series. For a hazard that varies in time, use hazards.per_step."
        ) from error


def _parameter_shapes(model: Model) -> list[tuple[str, tuple[int, ...]]]:
    return [(name, _batch_shape(leaf, spec)) for name, leaf, spec in list_parameters(model)]


def batch_shape(model: Model) -> tuple[int, ...]:
    return _broadcast(_parameter_shapes(model))


def _read_data(data: Data, family: Family) -> Values:
    x, rows = as_array(data), takes_rows(family)
    if hasattr(data, "columns") and not rows:
        x = x.T  # a table's time runs down its rows
    if x.ndim < 1 + rows:
        need = "(..., n, d), a row for each time" if rows else "(..., n), with time last"
        raise InputError(f"The data have shape {x.shape}, but this model needs {need}.")
    if x.size == 0:
        raise InputError(f"The data are empty (shape {x.shape}). At least one value is needed.")
    if rows and isinstance(family, Model) and x.shape[-1] != family.columns:
        raise InputError(f"The data have shape {x.shape}, but this model needs (..., n, {family.columns}).")
    return x


def _read_lengths(lengths: Data | None, n: int) -> Values:
    if is_traced(lengths):
        return jnp.asarray(lengths)
    lengths = np.asarray(as_array(n if lengths is None else np.asarray(lengths), "lengths"))
    wrong = ~((lengths >= 1) & (lengths <= n) & (np.floor(lengths) == lengths))
    if wrong.any():
        raise InputError(f"lengths must be whole numbers from 1 to {n}, but holds {lengths[wrong].flat[0]:g}.")
    return lengths.astype(np.int64)


def fitting_family(values: np.ndarray) -> str:
    """Name a family that takes these values, for an error's advice."""
    values = values[np.isfinite(values)]
    if (values < 0).any():
        return "Normal"
    if (values % 1 == 0).all():
        return "Poisson"
    return "LogNormal" if (values > 0).all() else "Exponential"


def along_time(model: Model) -> Model:
    """Reshape a flat batch of models so that its parameters broadcast against (series, time)."""
    return map_parameters(lambda _, leaf, spec: leaf[0] if spec.event_ndim is None else leaf[:, None], model)


def unusable_values(x: Values, model: Model, xp: ModuleType) -> Values:
    """Mark the values of a flat batch that are infinite, or outside the support of a model from `along_time`."""
    with np.errstate(invalid="ignore"):
        supported = model.supports(x)
    infinite, absent = xp.isinf(x), xp.isnan(x)
    if x.ndim == 3:
        infinite, absent = infinite.any(-1), absent.any(-1) if model.given else absent.all(-1)
    return infinite if supported is True else infinite | ~(supported | absent)


def value_problem(x: np.ndarray, index: int, model: Model, offset: int = 0) -> str:
    """Say what is wrong with x[index], and what to do."""
    value = x[index]
    if np.isinf(value).any():
        return f"is infinite at index {index + offset}. Replace that value with NaN to treat it as missing."
    if getattr(model, "errors", False) and value[-1] <= 0:
        return (
            f"has the error bar {value[-1]:g} in row {index + offset}, counting from 0, but error bars must be "
            "positive. Mend it, or replace it with NaN to treat that value as missing."
        )
    return (
        f"has {value} at index {index + offset}, but {type(model).__name__} takes {model.support}. "
        f"Mend the value, or use a family that fits, such as {fitting_family(x)}."
    )


def flatten_model(model: Model, shape: tuple[int, ...], dtype: np.dtype, xp: ModuleType) -> Model:
    """Broadcast a model's parameters to the batch shape, and flatten that to one axis."""

    def flatten(name: str, leaf: Values, spec: Spec) -> Values:
        with np.errstate(over="ignore"):
            leaf = xp.asarray(leaf, dtype)
        event = leaf.shape[len(_batch_shape(leaf, spec)) :]
        return xp.broadcast_to(leaf, shape + event).reshape(math.prod(shape), *event)

    return map_parameters(flatten, model)


def _likely_device(x: Values, time_axis: int) -> jax.Device:
    return placement.device_for(math.prod(x.shape[:time_axis]) * min(x.shape[time_axis], COUNTED_STARTS))


def _can_stay(x: jax.Array, family: Family, time_axis: int) -> bool:
    """Whether JAX input can be worked on where it is. The host steers a numerical model, and a search for unknowns."""
    devices = Origin.of(x).devices if x.committed else (_likely_device(x, time_axis),)
    is_steered = family._tied or is_numerical(family) or (isinstance(family, type) and issubclass(family, Positioned))
    return len(devices) == 1 and devices[0].platform != "cpu" and not (is_steered or joined.is_joined(family))


def _in_working_dtype(x: np.ndarray, time_axis: int) -> np.ndarray:
    """Cast values to the dtype of the device, unless that would round away part of what they vary by."""
    dtype = placement.float_type(x.dtype, _likely_device(x, time_axis))
    if dtype.itemsize >= x.dtype.itemsize:
        return x.astype(dtype, copy=False)
    with np.errstate(over="ignore", invalid="ignore"):
        narrow, moves = x.astype(dtype), abs(np.diff(x, axis=time_axis))
        typical = np.nansum(moves, time_axis) / (moves > 0).sum(time_axis)
        loses_detail = np.fmax.reduce(abs(narrow - x), time_axis) > HARMLESS_ROUNDING * typical
    if loses_detail.any():
        if placement.float_type(x.dtype, placement.host()) == np.float64:
            return x  # nobody asked for float32, so the work goes to the host
        warnings.warn(
            "This is computed in float32, which rounds away part of what these values vary by. Subtract an offset from "
            "them, or use float64.",
            AccuracyWarning,
            stacklevel=6,
        )
    return narrow


def _has_unknowns(family: Family, hazard: object) -> bool:
    is_in_model = family._tied or any(map(is_unknown, jax.tree.leaves(family, is_unknown)))
    return bool(is_in_model) or is_prior(hazard) or isinstance(hazard, UnknownRate)


@scope(False)
def prepare(
    data: Data,
    model: ModelLike,
    hazard: HazardLike,
    lengths: Data | None = None,
    *,
    others: object = None,
    takes_unknowns: bool = False,
    takes_resident: bool = False,
    takes_joined: bool = False,
) -> Batch:
    """Check every input and flatten the batch. Traced inputs cannot raise, so they mark series invalid."""
    forks.refuse_if_stranded()
    family = family_of(model)
    if awaits_columns(family):
        family = suited(family, as_array(data).shape)
    x = _read_data(data, family)
    listed: list[unknowns.Given] = []
    unit = None
    if _has_unknowns(family, hazard):
        if not takes_unknowns:
            unknowns.require_none(family, hazard)
        family, hazard, listed, unit = unknowns.separated(family, hazard)
    hazard = hazard if isinstance(hazard, Hazard | HazardTables) else as_array(hazard, "hazard")
    time_axis = x.ndim - 1 - takes_rows(family)
    lengths = _read_lengths(lengths, x.shape[time_axis])
    on_host = not is_traced((x, family, hazard, lengths, others, listed)) and getattr(x, "is_fully_addressable", True)
    if joined.is_joined(family) and not (takes_joined and on_host):
        joined.refuse()
    if on_host and isinstance(x, np.ndarray):
        x = _in_working_dtype(x, time_axis)
    if is_numerical(family) and on_host:
        with scope(), jax.enable_x64(x.dtype == np.float64):
            snapshot = recorded(family, x.dtype, x.shape[time_axis])
        # A user's function may close over a traced value.
        family, on_host = (family, False) if is_traced(snapshot) else (snapshot, True)
    with scope(on_host):
        if on_host:
            home = Origin.of(x) if isinstance(x, jax.Array) else None
            devices = home.devices if home else placement.devices()
            stays = takes_resident and isinstance(x, jax.Array) and not listed and _can_stay(x, family, time_axis)
            # Results read the values again, and by then the caller may have donated them.
            x, devices = (x.copy(), ()) if stays else (np.asarray(x), devices)
            batch = _flatten(x, family, hazard, lengths, time_axis, devices, listed, unit)
            return dataclasses.replace(batch, home=home)
        x = jnp.asarray(x)
        family = recorded(family, x.dtype, x.shape[time_axis]) if is_numerical(family) else family
        return _flatten(x, family, hazard, lengths, time_axis, (), listed, unit)


def prepare_in_float64(data: Data, *arguments: Any, **options: Any) -> Batch:
    """Prepare a batch for ground truth, which must not share the rounding of what it judges."""
    with placement.computing_in("float64"):
        return prepare(
            np.asarray(data) if isinstance(data, jax.Array) and not is_traced(data) else data, *arguments, **options
        )


def chances_of(hazard: Any, n: int | None, longest: int) -> Any:
    """Turn a prior from `hazards` into tables, for n values or for a stream. The tables are padded to few sizes."""
    if not isinstance(hazard, Hazard):
        return hazard

    def widened(table: Values) -> Values:
        size = table.shape[-1]
        spare = 0 if size == 1 else padded_length(size - 1) + 1 - size
        return namespace(table).pad(table, [(0, 0)] * (table.ndim - 1) + [(0, spare)], "edge")

    return jax.tree.map(widened, hazard.chances(n, longest))


def joint_shape(data: tuple[int, ...], family: Family, hazard: Prepared, lengths: Values, n: int) -> tuple[int, ...]:
    """Return the batch shape, to which the data and everything given for each series must broadcast."""
    shapes = [("data", data), *_hazard_shapes(hazard), ("lengths", lengths.shape)]
    if isinstance(family, Model):
        shapes += _parameter_shapes(family)
    shape = _broadcast(shapes)
    if 0 in shape:
        raise InputError(f"The batch is empty (shape {shape}): hazard, lengths or a parameter has no values.")
    _warn_of_copies(shapes, n)
    return shape


def _hazard_shapes(hazard: Prepared) -> list[tuple[str, tuple[int, ...]]]:
    if isinstance(hazard, HazardTables):
        return [("hazard", table.shape[:-2]) for table in jax.tree.leaves(hazard)]
    return [("hazard", hazard.shape)]


def _warn_of_copies(shapes: list[tuple[str, tuple[int, ...]]], n: int) -> None:
    (_, data), *rest = shapes
    for name, shape in rest:
        if n > 1 and math.prod(data) == 1 and shape == (n,) and name != "lengths":
            meant = "cppjax.hazards.per_step(f)" if name == "hazard" else "a column of a models.from_numpyro model"
            warnings.warn(
                f"{name} has {n} values, as the series has, but it broadcasts against the batch: this is {n} series, "
                f"one with each value. For one that varies in time, use {meant}. "
                f"If {n} series were meant, give it the shape ({n}, 1).",
                DataWarning,
                stacklevel=8,
            )


def _require(name: str, need: str, values: Values, is_met: Values) -> Any:
    """Return whether each series meets a need. Where the values are known, raise if any does not."""
    if not is_traced(is_met) and not is_met.all():
        example = np.asarray(jax.lax.stop_gradient(values))[~np.asarray(is_met)][0]
        raise InputError(f"{name} must be {need}, but holds {example}.")
    return is_met.reshape(len(is_met), -1).all(1)


def _flat_hazard(hazard: Prepared, shape: tuple[int, ...], dtype: np.dtype, xp: ModuleType) -> tuple[Any, Values]:
    """Return the hazard with a row for each series, and whether each is usable."""
    if not isinstance(hazard, HazardTables):
        flat = xp.broadcast_to(xp.asarray(hazard, dtype), shape).reshape(-1)
        return flat, _require("hazard", "strictly between 0 and 1", flat, (flat > 0) & (flat < 1))

    def flatten(table: Values) -> Values:
        return xp.broadcast_to(xp.asarray(table, dtype), shape + table.shape[-2:]).reshape(math.prod(shape), 2, -1)

    flat = jax.tree.map(flatten, hazard)
    verdicts = [_require("hazard", "a probability", table, table >= 0) for table in jax.tree.leaves(flat)]
    return flat, functools.reduce(operator.and_, verdicts)


def _flatten(
    x: Values,
    family: Any,
    hazard: Any,
    lengths: Values,
    time_axis: int,
    devices: tuple[jax.Device, ...],
    listed: list[unknowns.Given],
    unit: Any,
) -> Batch:
    """Broadcast everything to one leading axis, and check it. `devices` is empty unless the values are on the host."""
    on_host = bool(devices)
    xp: ModuleType = np if on_host else jnp
    event, n = x.shape[time_axis:], x.shape[time_axis]
    hazard = chances_of(hazard, n, padded_length(n))
    shape = joint_shape(x.shape[:time_axis], family, hazard, lengths, n)
    x = xp.broadcast_to(x, shape + event).reshape(-1, *event)
    hazard, valid = _flat_hazard(hazard, shape, x.dtype, xp)

    is_ragged = is_traced(lengths) or (lengths < n).any()
    lengths = xp.broadcast_to(xp.asarray(lengths), shape).reshape(-1)
    valid &= (lengths >= 1) & (lengths <= n) & (lengths % 1 == 0)
    if is_ragged:
        x = xp.where((xp.arange(n) < lengths[:, None].astype(int)).reshape(-1, n, *[1] * len(event[1:])), x, xp.nan)

    if isinstance(family, Model):
        model = flatten_model(family, shape, x.dtype, xp)
    else:
        model = flatten_model(recorded(scaled_to_each(family, x, shape, devices), x.dtype), (len(x),), x.dtype, xp)
    model = model.with_times_for(n, padded_length(n)) if isinstance(model, joined.JoinedTrend) else model
    shared = None
    if listed or model._tied:
        model = unknowns.with_room_for_tied(model, xp.ones(len(x), x.dtype))
        shared = unknowns.flattened(listed, model, unit, shape, x.dtype)
    for name, leaf, spec in list_parameters(model):
        if spec.event_ndim is not None:
            valid &= _require(
                name, f"finite{' and positive' * spec.positive} in {x.dtype}", leaf, is_usable(leaf, spec)
            )

    unusable = unusable_values(x, along_time(model), xp)
    for side in (-1, 1) * any(given.path for given in listed):  # what a value may be can depend on an unknown
        extreme = flatten_model(unknowns.with_examples(family, listed, side), shape, x.dtype, xp)
        unusable &= unusable_values(x, along_time(extreme), xp)
    valid &= ~unusable.any(1)
    if not is_traced(unusable) and unusable.any():
        where, values = np.asarray(unusable), x if on_host else np.asarray(jax.lax.stop_gradient(x))
        raise SeriesError.of_all(
            where.any(1), shape, lambda row: value_problem(values[row], where[row].argmax(), model)
        )

    if is_traced(valid):  # harmless stand-ins keep NaN out of the other series' gradients
        x = jnp.where(valid.reshape(-1, *[1] * len(event)), x, jnp.nan)
        hazard = jax.tree.map(lambda leaf: jnp.where(valid.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, 0.5), hazard)
    model = fingerprinted(model, x.dtype) if model._is_users_code else model
    return Batch(Series(x, model, hazard, xp.clip(lengths.astype(np.int32), 1, n), shared), valid, shape, on_host)
