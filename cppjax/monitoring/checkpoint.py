"""A monitor's checkpoint: NumPy's .npz, which holds plain arrays and one JSON header, and no pickle.

The filter's arrays are stored by their paths in its pytree. Loading starts a fresh monitor with the stored options, and
fills its state by those paths, so a model's field names are part of the format.
"""

import dataclasses
import json
import zipfile
import zlib
from typing import Any

import jax
import numpy as np

from cppjax.errors import InputError
from cppjax.hazards import HazardTables
from cppjax.io import migrations
from cppjax.io.atomic import PathLike, check_version, replacing
from cppjax.io.migrations import Tolerant
from cppjax.io.stored_models import from_plain, name_of, to_plain
from cppjax.models.numerical import parts
from cppjax.models.user_models import suited
from cppjax.monitoring.covariates import Effects
from cppjax.monitoring.history import Form
from cppjax.monitoring.state import Latest, Learning, Memory, Options
from cppjax.monitoring.times import RecentTimes, Timing
from cppjax.numerics.types import Values
from cppjax.runtime.preparation import ModelLike, family_of
from cppjax.selection.live.model import Live
from cppjax.selection.live.standardising import Profiles, Standardiser, Standardisers

FORMAT, VERSION = "cppjax-monitor", 4
TIME_ARRAYS = ("indices", "ticks", "has_value")
AUTO = {"family": "auto"}


def _named_leaves(tree: object) -> dict[str, Values]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def identity(family: ModelLike) -> dict[str, Any]:
    return (
        {"model": AUTO, "model_name": "auto"}
        if family is Live or family is Tolerant
        else {"model": to_plain(family), "model_name": name_of(family)}
    )


def _stored(learning: Learning) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Its part of the header, and its arrays."""
    header = {name: getattr(learning, name) for name in ("first", "window", "calendar", "accounts", "settled")}
    arrays = {"values": learning.values, "places": learning.places}
    if learning.standardisers and learning.latest:
        header["origin"] = learning.standardisers.origin
        arrays |= (
            learning.standardisers.each._asdict()
            | learning.standardisers.profiles._asdict()
            | learning.latest._asdict()
        )
    return header, {f"learning.{name}": array for name, array in arrays.items()}


def _learning(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Learning:
    def stored(*names: str) -> list[np.ndarray]:
        return [arrays[f"learning.{name}"] for name in names]

    values, places = stored("values", "places")
    learning = Learning(values, places, header["first"], header["window"], tuple(header["calendar"]))
    if "origin" not in header:
        return learning
    standardisers = Standardisers(
        Standardiser(*stored(*Standardiser._fields)), Profiles(*stored(*Profiles._fields)), header["origin"]
    )
    latest, accounts = Latest(*stored(*Latest._fields)), tuple(header["accounts"])
    return learning._replace(
        standardisers=standardisers, latest=latest, accounts=accounts, settled=tuple(header["settled"])
    )


def _live_model(arrays: dict[str, np.ndarray]) -> Live:
    return Live.of({name.removeprefix(".model."): each for name, each in arrays.items() if name.startswith(".model.")})


def save(monitor: Any, path: PathLike) -> None:
    memory, options = monitor._memory, vars(monitor._options)
    arrays = {"tail": memory.tail, "previous": memory.previous, "warm": memory.warm}
    if isinstance(options["hazard"], HazardTables):
        arrays, options = arrays | options["hazard"]._asdict(), options | {"hazard": None}
    header = {"format": FORMAT, "version": VERSION, "options": options, "names": monitor._names}
    header["renews"] = [part.renews for part in parts(memory.model)] if monitor.ready else []
    header |= identity(monitor._family) | {"seen": memory.seen, "ready": monitor.ready}
    header["form"] = monitor._form._asdict()
    header["times"] = monitor._recent_times.labels
    arrays |= {f"times.{name}": getattr(monitor._recent_times, name) for name in TIME_ARRAYS}
    if memory.learning:
        header["learning"], more = _stored(memory.learning)
        arrays |= more
    # What the user's function closes over belongs with its code, which is passed again.
    leaves = _named_leaves(monitor._running) if monitor.ready else {}
    arrays |= {name: leaf for name, leaf in leaves.items() if ".constants" not in name}
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def load(cls: Any, path: PathLike, model: ModelLike) -> Any:
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            # NumPy reads only as far as an array's header says, so it may skip a checksum.
            if archive.zip and archive.zip.testzip():
                raise ValueError("a checksum differs")
            arrays = dict(archive)
        header = json.loads(arrays.pop("header").tobytes())
        if header["format"] != FORMAT:
            raise ValueError("another format")
        check_version(path, header["version"], VERSION)
        return _rebuild(cls, migrations.monitor_header(header), arrays, path, model)
    except (InputError, FileNotFoundError, PermissionError):
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is not a cppjax monitor checkpoint, or is truncated or damaged. Restore a copy, or start afresh."
        ) from error


def _rebuild(cls: Any, header: dict[str, Any], arrays: dict[str, np.ndarray], path: PathLike, model: ModelLike) -> Any:
    if header["model"] is None and model is None:
        raise InputError(
            f"{path} was saved with your own {header['model_name']}, whose code is not stored. Pass it as model=."
        )
    if model is None:
        family = Live if header["model"] == AUTO else from_plain(header["model"])
    else:
        family = Live if model == "auto" else family_of(model)
        family = suited(family, arrays["warm"].shape[1:]) if header["ready"] else family
        if identity(family) != {name: header[name] for name in ("model", "model_name")}:
            raise InputError(f"{path} was saved with a different model. Leave out model=, or pass the same one.")
    options = dict(header["options"])
    options["hazard"] = (
        HazardTables(arrays["by_time"], arrays["by_age"]) if options["hazard"] is None else options["hazard"]
    )
    # Any threshold will do here, and spares a calibration: the stored one replaces it.
    monitor = cls(None if family is Live else family, **options | {"threshold": 0.5})
    learning = _learning(header["learning"], arrays) if header["learning"] else None
    memory = monitor._memory._replace(
        seen=header["seen"], learning=learning, **{name: arrays[name] for name in ("tail", "previous", "warm")}
    )
    if family is Live and not learning:
        monitor._family = Tolerant
    if header["ready"]:
        if learning:
            template = monitor._learning().started(_live_model(arrays))
        else:
            template = monitor._running if monitor.ready else monitor._start(arrays["warm"])
        template, arrays = migrations.monitor_state(template, header, arrays)
        wanted = _named_leaves(template)
        leaves = [leaf if ".constants" in name else arrays[name] for name, leaf in wanted.items()]
        if any(
            (ours.shape, ours.dtype) != (leaf.shape, leaf.dtype)
            for ours, leaf in zip(leaves, wanted.values(), strict=True)
        ):
            raise InputError(f"The arrays in {path} do not fit its model. Pass the model that it was saved with.")
        memory = memory.running_as(jax.tree.unflatten(jax.tree.structure(template), leaves))
    monitor._options = dataclasses.replace(monitor._options, threshold=options["threshold"])
    monitor._memory, monitor._names, monitor._learner = memory, header["names"], None
    if "times" in header:  # since version 4
        monitor._times = RecentTimes(labels=header["times"], **{name: arrays[f"times.{name}"] for name in TIME_ARRAYS})
    if form := header["form"]:
        records = {"timing": Timing, "effects": Effects}
        monitor._form = Form(**form | {name: kind(*form[name]) for name, kind in records.items() if form.get(name)})
    if monitor._family is Tolerant and not monitor.ready:
        monitor._family, monitor._memory = Live, learning_instead(memory, monitor._options)
    return monitor


def learning_instead(memory: Memory, options: Options) -> Memory:
    """For a default monitor of release 0.2 that was still in its warm-up, and so had chosen nothing."""
    learning = Learning.begun(len(memory.tail), options.warmup, options.recent)
    learning.values[: memory.seen], learning.places[: memory.seen] = memory.tail.T, np.arange(memory.seen)
    return memory._replace(learning=learning, tail=memory.tail[:, :0])
