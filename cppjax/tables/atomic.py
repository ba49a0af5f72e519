"""Files that appear whole or not at all."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

from cppjax.errors import InputError

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> Path:
    """Refuse a destination before any work is spent on it."""
    target = Path(path).resolve()
    if (
        not target.parent.is_dir()
        or not os.access(target.parent, os.W_OK)
        or (target.exists() and not target.is_file())
    ):
        raise InputError(f"Cannot write {path}. Name a regular file in a folder that exists and is writable.")
    return target


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yields a scratch path, which takes the place of `path` once it is safely on disk."""
    target = check_writable(path)
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def check_version(path: PathLike, found: object, supported: int) -> None:
    if not isinstance(found, int) or found > supported:
        raise InputError(f"{path} has format version {found}, and this cppjax reads up to {supported}. Upgrade cppjax.")
