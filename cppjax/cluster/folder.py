"""The folder of results, on a disk or behind an fsspec URL, and the manifest that says which files make a complete run.

Files appear whole or not at all. The manifest lists no parts until a run has finished, so a reader never takes part of
a run for all of it.
"""

import contextlib
import hashlib
import json
import os
import re
import tempfile
import uuid
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, cast

import pandas as pd

from cppjax.errors import InputError, require
from cppjax.io import migrations
from cppjax.io.atomic import PathLike, check_version, locked, replacing

FORMAT, VERSION = "cppjax-partitions", 5
MANIFEST = "_cppjax.json"
STAGING = "_staging"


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
    if not (filesystem := _filesystem(path)):
        return path.stat().st_size, path.stat().st_mtime_ns
    # fsspec's own `ukey` may be no more than the URL. A server's time is only to the second, so it will not do either.
    info = {key.lower(): value for key, value in filesystem.info(cast(Any, path).path).items()}
    if tag := info.get("etag"):
        return info["size"], tag
    with path.open("rb") as file:
        return (hashlib.file_digest(cast(Any, file), "sha256").hexdigest(),)


def files_under(folder: Path) -> list[Path]:
    """At any depth. Here and below, nothing that fsspec does with a name takes it for a pattern."""
    found = list(folder.iterdir())
    return sorted(file for path in found for file in (files_under(path) if path.is_dir() else [path]))


def remove(path: Path) -> None:
    if filesystem := _filesystem(path):
        filesystem.rm_file(cast(Any, path).path)
    else:
        path.unlink()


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
            try:
                filesystem.cp_file(partial, final)
                filesystem.rm_file(partial)
            except NotImplementedError:  # a store that cannot copy can rename
                filesystem.mv(partial, final)
        except (OSError, NotImplementedError) as error:
            raise InputError(f"Cannot write {path}: {error!r}. Name a place that you may write to.") from error


def remove_folder(path: Path) -> None:
    """It holds only files."""
    with contextlib.suppress(OSError):
        for file in list(path.iterdir()):
            remove(file)
        path.rmdir()


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[Callable[[], None]]:
    """Refuses a second run into the folder. Yields a check to call before the results are declared complete.

    A store behind a URL has no locks, so a run from another machine cannot be refused. It takes over the folder's
    token instead, and the first run then fails that check.
    """
    mine, token = uuid.uuid4().hex, folder / ".run"
    is_local, name = not _filesystem(folder), hashlib.sha256(str(folder).encode()).hexdigest()[:20]

    def check() -> None:
        forget_listings(folder)
        if not is_local and not (token.exists() and token.read_text() == mine):
            raise InputError(f"Another run has taken over {folder}. Give each run a folder of its own.")

    with locked(folder / "run" if is_local else Path(tempfile.gettempdir(), f"cppjax-{name}"), folder):
        if not is_local:
            with writing(token) as scratch:
                scratch.write_text(mine)
        yield check
        if not is_local:
            remove(token)


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / MANIFEST).read_text())
        check_version(folder, manifest["version"], VERSION)
    except InputError:
        raise
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{folder} is not a folder of cppjax results. For output, name a new or empty one.") from error
    return manifest


def write_manifest(folder: Path, parts: list[str] | None) -> None:
    with writing(folder / MANIFEST) as scratch:
        scratch.write_text(json.dumps({"format": FORMAT, "version": VERSION, "parts": parts}))


def require_in_view(folder: Path) -> None:
    """On a worker, whose results would otherwise go where nobody can read them."""
    forget_listings(folder)
    if not (folder / MANIFEST).exists():
        raise InputError(f"A worker cannot see {folder}. Name a shared folder, or the URL of an object store.")


def read_part(path: Path, columns: list[str] | None = None) -> pd.DataFrame:
    try:
        with path.open("rb") as file:
            return pd.read_parquet(file, columns=columns, page_checksum_verification=True)
    except (OSError, ValueError, NotImplementedError) as error:
        raise InputError(f"{path} is missing, truncated or damaged. Run the job again to write it anew.") from error


def is_whole(part: Path) -> bool:
    """Whether a rerun may keep this file."""
    try:
        read_part(part)
    except InputError:
        return False
    return True


def load(output: PathLike, *, storage_options: StorageOptions = None) -> pd.DataFrame:
    """The last complete run in a folder, sorted by series. Times are text, so that all files share a schema.

    Returns:
        A row for each change, as `Detection.to_frame` gives.

    Raises:
        InputError: If the folder holds no complete run.

    Examples:
        >>> run = cppjax.cluster.detect(cppjax.datasets.steps([0, 9], 10), "results")
        >>> cppjax.cluster.load("results")["index"].tolist()
        [10]
    """
    forget_listings(folder := located(output, storage_options))
    parts = read_manifest(folder)["parts"]
    if parts is None:
        raise InputError(f"The run in {output} has not finished. Run it again; what is done will be skipped.")
    frame = migrations.partitions(pd.concat([read_part(folder / name) for name in parts]))
    return frame.astype(dict.fromkeys(("index", "first", "last", "reverts_at"), "Int64")).sort_values(
        ["series", "index"], ignore_index=True
    )
