"""Compiled programs on disk, and their keys. Whatever goes wrong here costs only the time to compile again.

Two processes have the same key only for the same program. A program of the library's own is keyed on its function's
name, its arguments' shapes and a hash of the source, so it is found without tracing, which JAX's own cache cannot do. A
program that holds a user's code is keyed on its traced text.

A stored program is code, so it is read only from a folder and a file that are the user's, and that others cannot write.
"""

import contextlib
import functools
import hashlib
import importlib.util
import inspect
import os
import pickle
import platform
import stat
import sys
import uuid
from pathlib import Path

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from cppjax.models.base import Model

PACKAGE = Path(__file__).parent.parent
# Settings that cannot change a program, and that differ between the command line, a script and a notebook.
HARMLESS_SETTINGS = ("cache", "log", "traceback")
VARIABLE = "CPPJAX_CACHE_DIR"
MOST_BYTES = 2**29  # several hundred programs; beyond it, those unused for longest go
FORMAT = b"cppjax-program 1\n"
PREFIX = "cppjax-program-"  # nothing else in the folder is ever touched


class _Unnameable(Exception):
    """Something that is not the library's own, and that only a trace can see into."""


def _processor() -> str:
    """Code for one processor may not run on another. Where features cannot be read, the machine stands for them."""
    try:
        with open("/proc/cpuinfo") as file:
            lines = file.read(2**14).partition("\n\n")[0].splitlines()
    except OSError:
        lines = []
    features = [line for line in lines if line.startswith(("flags", "Features", "model name", "CPU part"))]
    return repr(features or platform.uname())


@functools.cache
def _machinery() -> str:
    return repr((jax.__version__, jaxlib.__version__, np.__version__, sys.version, _processor()))


@functools.cache
def _source() -> str:
    """A hash of all of our code, and of NumPyro's version, which is not worth importing for."""
    numpyro = importlib.util.find_spec("numpyro")
    version = [Path(numpyro.origin).with_name("version.py")] if numpyro and numpyro.origin else []
    return hashlib.sha256(
        b"\0".join(path.read_bytes() for path in (*sorted(PACKAGE.rglob("*.py")), *version))
    ).hexdigest()


def _is_source_as_imported() -> bool:
    """After an upgrade or an edit under a running process, the files no longer say what it would trace."""
    changes = [path.stat().st_ctime for path in PACKAGE.rglob("*.py")]
    return bool(changes) and max(changes) < sys.modules["cppjax"]._IMPORTED_AT


def _is_patched(kind: type) -> bool:
    """Whether someone has put a function of their own into one of our classes."""
    members = [getattr(member, "fget", member) for base in kind.__mro__ for member in vars(base).values()]
    files = [
        member.__code__.co_filename
        for member in members
        if inspect.isfunction(member) and not member.__name__.startswith("__")
    ]
    return not all(Path(file).is_relative_to(PACKAGE) for file in files)


def _named(thing: object) -> object:
    if thing is None or type(thing) in (bool, int, float, str) or isinstance(thing, np.dtype | np.generic):
        return repr(thing)
    if isinstance(thing, PyTreeDef):
        return _named(thing.node_data()), _named(thing.children())
    if isinstance(thing, jax.ShapeDtypeStruct):
        return thing.shape, str(thing.dtype)
    if isinstance(thing, jax.Device):
        return thing.platform, thing.id
    if isinstance(thing, tuple | list):
        return _named(type(thing)), [*map(_named, thing)]
    if isinstance(thing, type) and issubclass(thing, Model) and _is_patched(thing):
        raise _Unnameable
    module, name = getattr(thing, "__module__", None) or "", getattr(thing, "__qualname__", "<")
    if module.partition(".")[0] in ("cppjax", "builtins", "numpy") and "<" not in name:
        return module, name
    raise _Unnameable


def _digest(device: jax.Device, *facts: object) -> str:
    backend = device.client.platform_version, device.device_kind, device.id, device.client.device_count()
    return hashlib.sha256(repr((_machinery(), backend, os.environ.get("XLA_FLAGS"), facts)).encode()).hexdigest()


def before_tracing(
    function: object, options: tuple[object, ...], shapes: object, device: jax.Device, build: object
) -> str | None:
    """A key for a program of the library's own; None for one that has to be traced to be known."""
    try:
        names = _named((function, options, *jax.tree.flatten(shapes)))
        if not _is_source_as_imported():
            return None
        settings = [
            item
            for item in sorted(jax.config.values.items())
            if not any(word in item[0].split("_") for word in HARMLESS_SETTINGS)
        ]
        return _digest(device, _source(), names, settings, build)
    except (_Unnameable, OSError):
        return None


def after_tracing(lowered: jax.stages.Lowered, device: jax.Device, build: object) -> str | None:
    """A key from what a program computes; None if it has Python code or constants that its text does not show."""
    try:
        avals = jax.tree.leaves(lowered.in_avals)
    except ValueError:  # JAX 0.12 passes large constants as further arguments, and then has too many to list
        return None
    text = lowered.as_text()
    return None if "callback" in text else _digest(device, text, str(avals), build)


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
