"""Keys for the compiled programs on disk, which are equal in two processes only if the programs are.

A program of the library's own is keyed on its function's name, its arguments' shapes and a hash of the source, so it is
found without tracing, which JAX's own cache cannot do. A program that holds a user's code is keyed on its traced text.
"""

import functools
import hashlib
import importlib.util
import inspect
import os
import platform
import sys
from pathlib import Path

import jax
import jaxlib
import numpy as np
from jax.tree_util import PyTreeDef

from cppjax.models.base import Model

PACKAGE = Path(__file__).parent.parent
# Settings that cannot change a program, and that differ between the command line, a script and a notebook.
HARMLESS_SETTINGS = ("cache", "log", "traceback")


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
