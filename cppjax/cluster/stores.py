"""Files on a disk, or behind an fsspec URL."""

import contextlib
import os
import re
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, cast

from cppjax.errors import InputError, require
from cppjax.tables.atomic import PathLike, replacing

StorageOptions = Mapping[str, object] | None

_URL = re.compile(r"[a-zA-Z][\w+.-]+(://|::)")  # a Windows drive has only one letter


def is_location(thing: object) -> bool:
    return isinstance(thing, str | os.PathLike) or hasattr(thing, "storage_options")


def located(location: PathLike, storage_options: StorageOptions = None) -> Path:
    """A path on a disk as a `Path`, and any other as a `UPath`, which has the same methods."""
    if not (hasattr(location, "storage_options") or _URL.match(os.fspath(location))):
        return Path(location).resolve()
    upath = require("upath", "dask")
    try:
        path = upath.UPath(location, **(storage_options or {}))
        is_local = "file" in path.fs.protocol and path.protocol in ("", "file", "local")
    except (ImportError, ValueError, TypeError) as error:
        raise InputError(f"Cannot open {location}: {error}. Install the fsspec package for its protocol.") from error
    return Path(path.path).resolve() if is_local else cast(Path, path)


def _filesystem(path: Path) -> Any:
    """None for a path on a disk."""
    return getattr(path, "fs", None)


def forget_listings(path: Path) -> None:
    """fsspec remembers what a folder held, which other processes have since changed."""
    if filesystem := _filesystem(path):
        filesystem.invalidate_cache()


def version_of(path: Path) -> tuple[object, ...]:
    """What changes when a file is written again."""
    if filesystem := _filesystem(path):
        return (filesystem.ukey(cast(Any, path).path),)
    return path.stat().st_size, path.stat().st_mtime_ns


@contextlib.contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Yields a scratch path on a disk, whose contents then appear at `path` whole or not at all."""
    if not (filesystem := _filesystem(path)):
        with replacing(path) as scratch:
            yield scratch
        return
    partial, final = (
        cast(Any, each).path for each in (path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp"), path)
    )
    with tempfile.TemporaryDirectory() as folder:
        yield (scratch := Path(folder, "scratch"))
        try:
            filesystem.put_file(str(scratch), partial)
            filesystem.mv(partial, final)
        except (OSError, NotImplementedError) as error:
            raise InputError(f"Cannot write {path}: {error!r}. Name a place that you may write to.") from error


def remove_folder(path: Path) -> None:
    """It holds only files."""
    with contextlib.suppress(OSError):
        for file in list(path.iterdir()):
            file.unlink()
        path.rmdir()
