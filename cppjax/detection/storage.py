"""`detect`'s full results as NetCDF, and its summary as JSON or CSV."""

import dataclasses
import datetime
import json
import math
from typing import Any

import numpy as np
import pandas as pd

from cppjax.detection.findings import Change, Finding, Segment
from cppjax.detection.result import Detection
from cppjax.errors import InputError
from cppjax.models.serial import from_plain, to_plain
from cppjax.tables.atomic import PathLike, check_version, replacing
from cppjax.tables.text import plain

FORMAT, VERSION = "cppjax-detection", 1
ARRAYS = ("values", "probability", "bands", "forecast")
SCALARS = ("name", "model", "method", "hazard", "changed", "distance", "notes", "error")


def to_json(found: Detection) -> str:
    def summary(finding: Finding) -> dict[str, Any]:
        changes = [{name: plain(value) for name, value in vars(change).items()} for change in finding.changes]
        segments = [{name: plain(value) for name, value in vars(segment).items()} for segment in finding.segments]
        forecast = dict(zip(("value", "low", "high"), plain(finding.forecast.T), strict=True))
        fields = {name: plain(getattr(finding, name)) for name in SCALARS}
        return {
            "name": finding.name,
            "n": finding.n,
            "changepoints": changes,
            "segments": segments,
            "forecast": forecast,
        } | fields

    return json.dumps({"version": VERSION, "series": [summary(finding) for finding in found]}, allow_nan=False)


def to_csv(frame: pd.DataFrame) -> str:
    """CSV in which no name from a user's file can run as a spreadsheet formula."""

    def inert(cell: Any) -> Any:
        cell = plain(cell) if isinstance(cell, datetime.datetime) and cell is not pd.NaT else cell
        risky = isinstance(cell, str) and (cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in ("\t", "\r"))
        return f"'{cell}" if risky else cell

    cells = {name: pd.Series([inert(cell) for cell in frame[name]], dtype=object) for name in frame.columns}
    return pd.DataFrame(cells).to_csv(index=False, lineterminator="\n")


def _encode_time(time: pd.Index) -> dict[str, Any]:
    head = {"name": plain(time.name), "dtype": str(time.dtype)}
    if isinstance(time, pd.RangeIndex):
        return head | {"range": [time.start, time.stop, time.step]}
    if isinstance(time, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return head | {"ticks": time.asi8.tolist()}
    if pd.api.types.infer_dtype(time) == "date":
        return head | {"days": [day.toordinal() for day in time]}
    return head | {"labels": [plain(label) for label in time]}


def _decode_time(stored: dict[str, Any]) -> pd.Index:
    if "range" in stored:
        time = pd.RangeIndex(*stored["range"])
    elif "days" in stored:
        time = pd.Index([datetime.date.fromordinal(day) for day in stored["days"]])
    elif "labels" in stored:
        time = pd.Index(stored["labels"], dtype=stored["dtype"], tupleize_cols=False)
    elif isinstance(dtype := pd.api.types.pandas_dtype(stored["dtype"]), pd.PeriodDtype):
        time = pd.PeriodIndex.from_ordinals(stored["ticks"], freq=dtype.freq)
    elif isinstance(dtype, pd.DatetimeTZDtype):
        time = pd.DatetimeIndex(np.array(stored["ticks"], f"datetime64[{dtype.unit}]"), tz="UTC").tz_convert(dtype.tz)
    else:
        time = pd.Index(np.array(stored["ticks"], dtype))
    return time.rename(stored["name"])


def save(found: Detection, path: PathLike) -> None:
    import xarray

    # Series of a wide table share one time axis, which is stored once.
    axes = {id(finding.time): finding.time for finding in found}
    place = {key: k for k, key in enumerate(axes)}

    def record(finding: Finding) -> str:
        structure = {
            "axis": place[id(finding.time)],
            "shapes": [getattr(finding, name).shape for name in ARRAYS],
            "changes": [vars(dataclasses.replace(change, time=None)) for change in finding.changes],
            "segments": [vars(segment) for segment in finding.segments],
        }
        return json.dumps({name: getattr(finding, name) for name in SCALARS} | structure)

    family = found._family
    variables = {name: (f"{name}_cell", np.concatenate([getattr(f, name).ravel() for f in found])) for name in ARRAYS}
    variables["record"] = ("series", np.array([record(finding) for finding in found], object))
    variables["time_axis"] = (
        "axis",
        np.array([json.dumps(_encode_time(time)) for time in axes.values()], object),
    )
    model = None if family is None else (family and to_plain(family)) or False
    dataset = xarray.Dataset(variables, attrs={"format": FORMAT, "version": VERSION, "model": json.dumps(model)})
    with replacing(path) as scratch:
        dataset.to_netcdf(scratch, engine="h5netcdf")


def load(path: PathLike) -> tuple[tuple[Finding, ...], Any]:
    import xarray

    try:
        with xarray.open_dataset(path, engine="h5netcdf") as dataset:
            if dataset.attrs["format"] != FORMAT:
                raise ValueError("another format")
            check_version(path, int(dataset.attrs["version"]), VERSION)
            return _rebuild(dataset)
    except (InputError, FileNotFoundError):
        raise
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is not a cppjax result, or is truncated or damaged. Run detect again.") from error


def _rebuild(dataset: Any) -> tuple[tuple[Finding, ...], Any]:
    axes = [_decode_time(json.loads(stored)) for stored in dataset["time_axis"].values]
    remaining, findings = {name: dataset[name].values for name in ARRAYS}, []
    fields: dict[str, Any]
    for stored in map(json.loads, dataset["record"].values):
        time, fields = (
            axes[stored["axis"]],
            {name: stored[name] for name in SCALARS} | {"notes": tuple(stored["notes"])},
        )
        for name, shape in zip(ARRAYS, stored["shapes"], strict=True):
            size = math.prod(shape)
            fields[name], remaining[name] = remaining[name][:size].reshape(shape), remaining[name][size:]
        changes = tuple(
            Change(**c | {"time": time[c["index"]], "interval": tuple(c["interval"])}) for c in stored["changes"]
        )
        findings.append(
            Finding(time=time, changes=changes, segments=tuple(Segment(**s) for s in stored["segments"]), **fields)
        )
    model = json.loads(dataset.attrs["model"])
    return tuple(findings), model and from_plain(model)
