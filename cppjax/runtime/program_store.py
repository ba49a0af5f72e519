"""Compiled programs on disk. Whatever goes wrong here costs only the time to compile again.

A stored program is code, so it is read only from a folder and a file that are the user's, and that others cannot write.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import stat
import sys
import uuid
from pathlib import Path

import jax
from jax.experimental import serialize_executable
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

VARIABLE = "CPPJAX_CACHE_DIR"
MOST_BYTES = 2**29  # several hundred programs; beyond it, those unused for longest go
FORMAT = b"cppjax-program 1\n"
PREFIX = "cppjax-program-"  # nothing else in the folder is ever touched


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows, which guards a user's own folders by other means
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def folder() -> Path | None:
    """Where programs are kept; None if nowhere."""
    if (name := os.environ.get(VARIABLE)) is None:
        import platformdirs

        name = platformdirs.user_cache_dir("cppjax")
    with contextlib.suppress(OSError, RuntimeError):
        if name:
            path = Path(name).expanduser()
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            return path if _is_private(path.stat()) else None
    return None


def _seal(key: str, body: bytes) -> bytes:
    """It covers the key too, so that a sound file under another's name is no hit."""
    return FORMAT + hashlib.sha256(key.encode() + body).digest()


@functools.cache
def _bind_lapack() -> None:
    """JAX finds LAPACK's routines only when it lowers a call to one. A stored program would call a null pointer."""
    jax.jit(jax.lax.linalg.cholesky).trace(jax.ShapeDtypeStruct((2, 2), "float32")).lower(lowering_platforms=("cpu",))


def load(
    home: Path, key: str, device: jax.Device, inputs: PyTreeDef, outputs: PyTreeDef | None = None
) -> Compiled | None:
    """`outputs` is the structure of the program's results, if that was not stored with it."""
    path, seal_size = home / (PREFIX + key), len(_seal("", b""))
    try:
        status = path.lstat()
        if not stat.S_ISREG(status.st_mode) or status.st_size > MOST_BYTES:
            return None
        with path.open("rb") as file:
            seal, body = file.read(seal_size), file.read()
            if not _is_private(os.fstat(file.fileno())) or seal != _seal(key, body):
                return None
        payload, stored_outputs, ids = pickle.loads(body)
        if b"lapack_" in payload:
            _bind_lapack()
        devices = {each.id: each for each in device.client.devices()}
        program = serialize_executable.deserialize_and_load(
            payload, inputs, stored_outputs if outputs is None else outputs, device.client, [devices[k] for k in ids]
        )
    except Exception:  # a backend may refuse a program in any way that it likes
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return program


def _trim(home: Path) -> None:
    sized = []
    for path in home.glob(PREFIX + "*"):
        with contextlib.suppress(OSError):  # another process may be trimming too
            status = path.stat()
            sized.append((status.st_mtime, status.st_size, path))
    total = 0
    for _, size, path in sorted(sized, reverse=True):
        total += size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)


def _may_lack_code(payload: bytes, device: jax.Device) -> bool:
    """A CPU program that came out of JAX's own cache is serialised without its machine code, and fails when run."""
    if device.platform != "cpu":
        return False
    if sys.platform == "linux":
        return b"\x7fELF" not in payload
    return bool(jax.config.values["jax_compilation_cache_dir"])


def save(home: Path, key: str, program: Compiled, with_outputs: bool) -> None:
    scratch = None
    try:
        payload, _, outputs = serialize_executable.serialize(program)
        devices = program.runtime_executable().local_devices()  # type: ignore[union-attr]
        if _may_lack_code(payload, devices[0]):
            return
        body = pickle.dumps((payload, outputs if with_outputs else None, [device.id for device in devices]))
        # On Windows, `tempfile` would try for ever in a protected folder.
        (scratch := home / (PREFIX + uuid.uuid4().hex)).touch(0o600, exist_ok=False)
        scratch.write_bytes(_seal(key, body) + body)
        os.replace(scratch, home / (PREFIX + key))
        _trim(home)
    except Exception:  # a full disk, say, or a program that calls back into Python
        if scratch:
            with contextlib.suppress(OSError):
                os.unlink(scratch)
