"""Files that appear whole or not at all, and that only one process works on at a time.

A file is written beside its destination, flushed to disk, and then renamed over it. On Linux it has no name until it is
complete, so a killed process leaves nothing behind.
"""

import contextlib
import glob
import os
import shutil
import stat
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from cppjax.errors import InputError

PathLike = str | os.PathLike[str]

ABANDONED = 600  # seconds without a write, after which a scratch file is taken to be a killed process's


def _scratch_beside(target: Path) -> Path:
    return target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")


def _mode_for(path: PathLike) -> int:
    """Return the permissions that the file has, or would get, and refuse it if it cannot be written."""
    target = Path(path).resolve()
    advice = "Name a regular file in a folder that exists and is writable."
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}. {advice}")
    try:
        # Permissions say nothing of a read-only mount or of root, so only trying will tell.
        # On Windows, `tempfile` would try for ever in a protected folder.
        (probe := _scratch_beside(target)).touch(exist_ok=False)
        mode = (target if target.exists() else probe).stat().st_mode
        probe.unlink()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. {advice}") from error
    return stat.S_IMODE(mode)


def check_writable(path: PathLike) -> Path:
    """Refuse a destination before any work is spent on it."""
    _mode_for(path)
    return Path(path).resolve()


def _sync_folder(folder: Path) -> None:
    """A new name survives a power cut only once its folder is on disk. Windows and some mounts cannot do this."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _open_unnamed(folder: Path) -> int | None:
    """On Linux, a file that has no name yet, and so is gone if the process is killed."""
    with contextlib.suppress(AttributeError, OSError):
        return os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o600) if os.path.isdir("/proc/self/fd") else None
    return None


@contextlib.contextmanager
def _filling(named: Path) -> Iterator[Path]:
    """Yield a private file to write, which then has this name."""
    if (descriptor := _open_unnamed(named.parent)) is None:
        for left in named.parent.glob(f"{glob.escape(named.name[:-12])}{'?' * 8}.tmp"):
            with contextlib.suppress(OSError):
                if left.stat().st_mtime < time.time() - ABANDONED:
                    left.unlink()
        named.touch(0o600, exist_ok=False)
        yield named
        return
    try:
        yield (unnamed := Path(f"/proc/self/fd/{descriptor}"))
        try:
            os.link(unnamed, named, src_dir_fd=descriptor)  # only with a descriptor does Python follow the link
        except OSError:
            named.touch(0o600, exist_ok=False)
            shutil.copyfile(unnamed, named)
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of `path` once it is safely on disk."""
    mode, target = _mode_for(path), Path(path).resolve()
    named = _scratch_beside(target)
    try:
        with _filling(named) as scratch:
            yield scratch
        with named.open("r+b") as written:
            os.fsync(written.fileno())
        named.chmod(mode)
        os.replace(named, target)
        _sync_folder(target.parent)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Nothing was changed.") from error
    finally:
        named.unlink(missing_ok=True)


@contextlib.contextmanager
def locked(target: Path, shown: object = None) -> Iterator[None]:
    """Refuse a second process. The system holds the lock, so one that was killed blocks nothing."""
    import filelock

    target = check_writable(target)
    lock = filelock.FileLock(path := target.with_name(f".{target.name[:100]}.lock"), blocking=False)
    try:
        lock.acquire()
        if not path.exists():  # its holder removed it between our opening and our locking it
            lock.release()
            lock.acquire()
    except filelock.Timeout as error:
        raise InputError(
            f"Another cppjax process is working on {shown or target}. Wait for it to end, or choose another name."
        ) from error
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # on Windows, releasing removes it
            path.unlink()
        lock.release()


def check_version(path: PathLike, version: object, supported: int) -> None:
    if not isinstance(version, int) or version > supported:
        raise InputError(
            f"{path} has format version {version}, and this cppjax reads up to {supported}. Upgrade cppjax."
        )
