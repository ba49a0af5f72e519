"""Files that appear whole or not at all."""

import contextlib
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path

from cppjax.errors import InputError

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> Path:
    """Refuse a destination before any work is spent on it."""
    target = Path(path).resolve()
    advice = "Name a regular file in a folder that exists and is writable."
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}. {advice}")
    try:
        # Permissions say nothing of a read-only mount or of root, so only trying will tell.
        with tempfile.TemporaryFile(dir=target.parent) as probe:
            probe.write(b"0")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. {advice}") from error
    return target


def _sync_folder(folder: Path) -> None:
    """A new name survives a power cut only once its folder is on disk. Windows and some mounts cannot do this."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yields a scratch path, which takes the place of `path` once it is safely on disk."""
    target = check_writable(path)
    scratch = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
        _sync_folder(target.parent)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Nothing was changed.") from error
    finally:
        scratch.unlink(missing_ok=True)


def check_version(path: PathLike, version: object, supported: int) -> None:
    if not isinstance(version, int) or version > supported:
        raise InputError(
            f"{path} has format version {version}, and this cppjax reads up to {supported}. Upgrade cppjax."
        )
