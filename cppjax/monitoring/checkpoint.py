"""A monitor's checkpoint: NumPy's .npz, holding plain arrays and one JSON header, and no pickle."""

import dataclasses
import json
import zipfile
from typing import Any

import jax
import numpy as np

from cppjax.engine.batch import ModelLike, family_of
from cppjax.errors import InputError
from cppjax.models.serial import from_plain, name_of, to_plain
from cppjax.monitoring.monitor import Memory, Monitor
from cppjax.tables.atomic import PathLike, check_version, replacing

FORMAT, VERSION = "cppjax-monitor", 1


def _named_leaves(tree: Any) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def save(monitor: Monitor, path: PathLike) -> None:
    memory = monitor._memory
    header = {
        "format": FORMAT,
        "version": VERSION,
        "model": to_plain(monitor._family),
        "model_name": name_of(monitor._family),
        "options": dataclasses.asdict(monitor._options),
        "seen": memory.seen,
        "ready": monitor.ready,
    }
    arrays = {"tail": memory.tail, "previous": memory.previous, "warm": memory.warm}
    arrays |= _named_leaves(monitor._running) if monitor.ready else {}
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, allow_pickle=False, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def load(cls: type[Monitor], path: PathLike, model: ModelLike) -> Any:
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(arrays.pop("header").tobytes())
        if header["format"] != FORMAT:
            raise ValueError("another format")
        check_version(path, header["version"], VERSION)
        return _rebuild(cls, header, arrays, path, model)
    except InputError:
        raise
    except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError, NotImplementedError) as error:
        raise InputError(
            f"{path} is not a cppjax monitor checkpoint, or is truncated or damaged. Restore a copy, or start afresh."
        ) from error


def _rebuild(
    cls: type[Monitor], header: dict[str, Any], arrays: dict[str, Any], path: PathLike, model: ModelLike
) -> Any:
    if header["model"] is None and model is None:
        raise InputError(
            f"{path} was saved with your own {header['model_name']}, whose code is not stored. Pass it as model=."
        )
    family = from_plain(header["model"]) if model is None else family_of(model)
    if model is not None and (name_of(family), to_plain(family)) != (header["model_name"], header["model"]):
        raise InputError(f"{path} was saved with a different model. Leave out model=, or pass the same one.")
    # Any threshold will do here, and spares a calibration: the stored one replaces it.
    monitor = cls(family, **header["options"] | {"threshold": 0.5})
    running = None
    if header["ready"]:
        template = monitor._start(arrays["warm"])
        wanted = _named_leaves(template)
        if any((arrays[name].shape, arrays[name].dtype) != (leaf.shape, leaf.dtype) for name, leaf in wanted.items()):
            raise InputError(f"The arrays in {path} do not fit its model. Pass the model that it was saved with.")
        running = jax.tree.unflatten(jax.tree.structure(template), [arrays[name] for name in wanted]).packed()
    monitor._options = dataclasses.replace(monitor._options, threshold=header["options"]["threshold"])
    monitor._memory = Memory(header["seen"], arrays["tail"], arrays["previous"], arrays["warm"], running)
    return monitor
