"""The stored format of a `Detection`: a NetCDF file with a checksum.

The arrays of all the series are concatenated, and everything else about a series is one JSON record. `io/migrations.py`
brings the records of earlier versions up to date.
"""

import dataclasses
import hashlib
import io
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cppjax.detection.findings import Change, Finding, Reported, Segment, SharedEvents, with_labels, with_percents
from cppjax.errors import InputError
from cppjax.io import migrations, stored_times
from cppjax.io.atomic import PathLike, check_version, replacing
from cppjax.io.stored_models import from_plain, to_plain
from cppjax.io.text import plain
from cppjax.numerics.marginal import Marginal
from cppjax.panels.events import Event
from cppjax.runtime.preparation import Family
from cppjax.selection.account import Pins

if TYPE_CHECKING:
    import xarray


FORMAT, VERSION = "cppjax-detection", 6
SEAL = b"cppjax-sha256:"  # follows the NetCDF, whose readers ignore it, and is followed by the digest of all before it
ARRAYS = ("values", "probability", "bands", "forecast", "_level")
LISTS = ("changes", "minor", "earlier")
SCALARS = ("name", "model", "method", "hazard", "changed", "distance", "notes", "error", "account", "season", "read")

Stored = tuple[tuple[Finding, ...], Any, Pins, SharedEvents | None, dict[str | None, list[Reported]] | None]


def _change_record(change: Change) -> dict[str, Any]:
    return {name: value for name, value in vars(change).items() if name not in ("time_interval", "percent")} | {
        "time": None
    }


def _panel_record(shared: SharedEvents) -> str:
    events = [vars(dataclasses.replace(event, time=None)) for event in shared.events]
    time = stored_times.encode(shared.time)
    return json.dumps({"time": time, "event": shared.event.tolist(), "events": events, "notes": shared.notes})


def _shared_from(record: str) -> SharedEvents:
    stored = json.loads(record)
    time = stored_times.decode(stored["time"])
    events = (
        Event(**each | {"time": time[each["index"]], "interval": tuple(each["interval"])}) for each in stored["events"]
    )
    return SharedEvents(time, np.array(stored["event"]), tuple(events), tuple(stored["notes"]))


def save(
    findings: tuple[Finding, ...],
    family: Family | None,
    pins: Pins,
    shared: SharedEvents | None,
    reported: dict[str | None, list[Reported]] | None,
    path: PathLike,
) -> None:
    import xarray

    # Series of a wide table share one time axis, which is stored once.
    axes = {id(finding.time): finding.time for finding in findings}
    place = {key: k for k, key in enumerate(axes)}

    def record(finding: Finding) -> str:
        structure = {
            "axis": place[id(finding.time)],
            "shapes": [getattr(finding, name).shape for name in ARRAYS],
            **{name: (each := getattr(finding, name)) and [*map(_change_record, each)] for name in LISTS},
            "spikes": finding.spikes,
            "channels": finding.channels,
            "side": list(finding._side),
            "segments": [vars(segment) for segment in finding.segments],
            "shared": {name: marginal._plain() for name, marginal in (finding.shared or {}).items()},
        }
        return json.dumps({name: getattr(finding, name) for name in SCALARS} | structure)

    variables = {
        name.lstrip("_"): (f"{name.lstrip('_')}_cell", np.concatenate([getattr(f, name).ravel() for f in findings]))
        for name in ARRAYS
    }
    variables["side"] = ("side_cell", np.concatenate([np.zeros(0), *(c for f in findings for c in f._side.values())]))
    variables["record"] = ("series", np.array([record(finding) for finding in findings], object))
    variables["time_axis"] = (
        "axis",
        np.array([json.dumps(stored_times.encode(time)) for time in axes.values()], object),
    )
    if shared:
        variables["panel"] = ("panel_record", np.array([_panel_record(shared)], object))
    if reported is not None:
        variables["reported"] = ("reported_record", np.array([json.dumps(list(reported.items()))], object))
    model = None if family is None else (family and to_plain(family)) or False
    attributes = {"format": FORMAT, "version": VERSION, "model": json.dumps(model), "pins": json.dumps(plain(pins))}
    # HDF5 can crash the process when a write fails, so it writes to memory.
    content = io.BytesIO()
    xarray.Dataset(variables, attrs=attributes).to_netcdf(content, engine="h5netcdf")
    digest = hashlib.sha256(content.getbuffer()).digest()
    content.seek(0, io.SEEK_END)
    content.write(SEAL + digest)
    with replacing(path) as scratch:
        scratch.write_bytes(content.getbuffer())


def load(path: PathLike) -> Stored:
    import xarray

    try:
        whole = Path(path).expanduser().read_bytes()
        end = len(whole) - len(SEAL) - hashlib.sha256().digest_size
        is_sealed = whole.startswith(SEAL, end)
        if is_sealed and not whole.endswith(hashlib.sha256(memoryview(whole)[:end]).digest()):
            raise ValueError("the checksum differs")
        with xarray.open_dataset(io.BytesIO(whole), engine="h5netcdf") as dataset:
            if dataset.attrs["format"] != FORMAT:
                raise ValueError("another format")
            check_version(path, int(dataset.attrs["version"]), VERSION)
            if dataset.attrs["version"] >= 6 and not is_sealed:
                raise ValueError("the checksum is lost")
            return _rebuild(dataset)
    except (InputError, FileNotFoundError):
        raise
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is not a cppjax result, or is truncated or damaged. Run detect again.") from error


def _rebuild(dataset: "xarray.Dataset") -> Stored:
    axes = [stored_times.decode(json.loads(stored)) for stored in dataset["time_axis"].values]
    remaining, findings = {name: dataset[name].values for name in dataset}, []

    def take(name: str, shape: Sequence[int]) -> np.ndarray:
        part, remaining[name] = np.split(remaining.get(name, np.zeros(0)), [math.prod(shape)])
        return part.reshape(shape)

    for record in dataset["record"].values:
        stored = migrations.finding_record(json.loads(record))
        time = axes[stored["axis"]]
        fields = {name: stored[name] for name in SCALARS}
        fields |= {name: tuple(stored[name]) for name in ("notes", "spikes", "channels")}
        fields |= {name: take(name.lstrip("_"), shape) for name, shape in zip(ARRAYS, stored["shapes"], strict=True)}
        fields |= {
            name: tuple(_change_from(each, time) for each in stored[name]) for name in LISTS if stored[name] is not None
        }
        fields["segments"] = tuple(map(_segment_from, stored["segments"]))
        fields["shared"] = {name: Marginal._from_plain(**parts) for name, parts in stored["shared"].items()} or None
        side = {key: take("side", [len(time)]) for key in stored["side"]}
        findings.append(with_percents(Finding(time=time, _side=side, **fields)))
    model = json.loads(dataset.attrs["model"])
    pins: list[Any] = [
        tuple(pin) if isinstance(pin, list) else pin for pin in json.loads(dataset.attrs.get("pins", "[]"))
    ]
    panel = _shared_from(dataset["panel"].values[0]) if "panel" in dataset else None
    reported = None
    if "reported" in dataset:
        reported = {
            key: [Reported(*each) for each in listed] for key, listed in json.loads(dataset["reported"].values[0])
        }
    return tuple(findings), model and from_plain(model), Pins(*pins), panel, reported


def _change_from(record: dict[str, Any], time: pd.Index) -> Change:
    fields: dict[str, Any] = record | {name: tuple(record[name]) for name in ("interval", "channels")}
    return with_labels(Change(**fields), time)


def _segment_from(record: dict[str, Any]) -> Segment:
    intervals: dict[str, Any] = {name: tuple(ends) for name, ends in record.items() if ends and "interval" in name}
    return Segment(**record | intervals)
