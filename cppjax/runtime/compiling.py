"""Compiles functions, and keeps a bounded number of the programs.

A program holds hundreds of memory maps, of which a process may have only so many. So every program that depends on a
model is compiled here, from a function that nothing else holds, and is freed when the cache drops it. Compiling
outlasts a small job, so a program is first built quickly, and is optimised only once its work has added up. Programs
are also kept on disk, for later processes.
"""

import collections
import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.stages import Compiled

from cppjax.models.base import holds_users_code, is_traced
from cppjax.models.lazy import tracing
from cppjax.models.tracing import fingerprints
from cppjax.numerics.loops import Heartbeat
from cppjax.numerics.scope import scope
from cppjax.numerics.types import Tree
from cppjax.runtime import meshes, placement, program_store, threads

KEPT = {False: 48, True: 16}  # programs, by whether they hold a user's own code
WORTH_OPTIMISING = 1e8  # array elements touched over all runs; a quick build takes as long over them as optimising does
BRIEF = 1e6  # nanoseconds; a shorter launch is not worth a thread

_LOOPS: dict[str, Any] = {
    # A step is too short to share among threads, and each core has its own series anyway.
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
QUICK = _LOOPS | {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,  # the older code generator compiles in half the time
    "xla_cpu_parallel_codegen_split_count": 2,
}
THOROUGH = _LOOPS | {
    # Otherwise barriers are dropped before fusing, and `materialised` does nothing.
    "xla_disable_hlo_passes": _LOOPS["xla_disable_hlo_passes"] + ",cse_barrier_expander",
    "xla_backend_optimization_level": 1,  # higher levels compile more slowly, and these loops run no faster
    "xla_cpu_prefer_vector_width": 512,  # where the processor has it
    "xla_cpu_copy_insertion_use_region_analysis": True,  # a loop's state is then updated in place
}


@dataclasses.dataclass
class _Entry:
    jitted: Any
    executable: Any = None
    thorough: bool = False
    work: float = 0.0
    building: threading.Lock = dataclasses.field(default_factory=threading.Lock)


_programs: dict[bool, collections.OrderedDict[tuple[object, ...], _Entry]] = {
    is_users: collections.OrderedDict() for is_users in KEPT
}
_unknown_options: set[str] = set()
_listing = threading.Lock()


def _entry(
    function: Callable[..., object], arguments: object, options: Mapping[str, object], where: Hashable
) -> _Entry:
    """Find or make the cache entry for this function, these static options and arguments of these shapes."""
    leaves, structure = jax.tree.flatten(arguments)
    kinds = tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
    key = (function, tuple(options.items()), structure, kinds, where, jax.dtypes.canonicalize_dtype(float))
    is_users = holds_users_code(arguments)
    with _listing:
        programs = _programs[is_users]
        if key not in programs:
            bound = functools.partial(function, **options)
            # With every argument kept, a program's text says all that it does.
            jitted = jax.jit(meshes.on_own_shard(bound) if where == "shard" else bound, keep_unused=True)
            programs[key] = _Entry(jitted)
            if len(programs) > KEPT[is_users]:
                programs.popitem(last=False)[1].jitted.clear_cache()
        programs.move_to_end(key)
        return programs[key]


def _compile(lowered: jax.stages.Lowered, wanted: dict[str, Any]) -> Compiled:
    """Compile with the wanted options. They affect only speed, so an XLA that lacks one goes without it."""
    options = {name: value for name, value in wanted.items() if name not in _unknown_options}
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        unknown = {name for name in options if name in str(error)}
        if not unknown:
            raise
        _unknown_options.update(unknown)
        return _compile(lowered, wanted)


def _is_64_bit(arguments: object) -> bool:
    """Without a 64-bit argument, a program is traced so that nothing in it can be 64-bit. A TPU has none."""
    return any(leaf.dtype.itemsize == 8 for leaf in jax.tree.leaves(arguments))


def _built(
    entry: _Entry,
    named: tuple[object, tuple[object, ...]],
    shapes: tuple[object, ...],
    device: jax.Device,
    wanted: dict[str, Any],
) -> Compiled:
    """Load the program from disk, or else compile and store it. The library's own are found without being traced."""
    home, inputs = (
        None if isinstance(shapes[-1], Heartbeat) else program_store.folder(),
        jax.tree.structure((shapes, {})),
    )
    key = home and program_store.before_tracing(*named, shapes, device, wanted)
    if home and key and (stored := program_store.load(home, key, device, inputs)):
        return stored
    with tracing:
        threads.stop_if_asked()
        if holds_users_code(shapes):
            fingerprints.require_current(shapes)
        lowered = entry.jitted.lower(*shapes)
    is_named = bool(key)
    if home and not is_named:
        key = program_store.after_tracing(lowered, device, wanted)
        if key and (stored := program_store.load(home, key, device, inputs, lowered.out_tree)):
            return stored

    def compile_and_keep() -> Compiled:
        with scope(), jax.enable_x64(_is_64_bit(shapes)):
            program = _compile(lowered, wanted)
        if home and key:
            program_store.save(home, key, program, with_outputs=is_named)
        return program

    # JAX 0.10 can be interrupted here by itself, but may then crash.
    return threads.interruptibly(compile_and_keep)


def _entry_with_program(
    function: Callable[..., object],
    arguments: tuple[object, ...],
    options: Mapping[str, object],
    device: jax.Device,
    work: float,
) -> _Entry:
    """Return the entry with its program built, and rebuilt with optimisation once its `work` has added up."""
    entry = _entry(function, arguments, options, device)
    entry.work += work
    thorough = entry.work >= WORTH_OPTIMISING or device.platform != "cpu"
    with entry.building:
        if entry.executable is None or thorough > entry.thorough:
            shapes = jax.tree.map(
                lambda leaf: jax.ShapeDtypeStruct(
                    np.shape(leaf), leaf.dtype if hasattr(leaf, "dtype") else np.result_type(leaf)
                ),
                arguments,
            )
            wanted = {} if device.platform != "cpu" else THOROUGH if thorough else QUICK
            with scope(), jax.default_device(device), jax.enable_x64(_is_64_bit(shapes)):
                entry.executable = _built(entry, (function, tuple(options.items())), shapes, device, wanted)
            entry.thorough = thorough
    return entry


def executable(function: Callable[..., object], *arguments: object, device: jax.Device, **options: object) -> Compiled:
    """Compile `function(*arguments, **options)` with optimisation, for many brief runs on arguments like these."""
    return _entry_with_program(function, arguments, options, device, np.inf).executable


class Launcher(NamedTuple):
    """A compiled program that can be run from any thread. It returns NumPy arrays, which may be read-only."""

    program: Compiled
    heartbeat: Heartbeat | None
    is_brief: bool

    def __call__(self, *arguments: object) -> Any:
        def launch() -> Any:
            threads.stop_if_asked()
            with scope(), contextlib.ExitStack() as stack:
                extra = [stack.enter_context(threads.listening(self.heartbeat))] if self.heartbeat else []
                return jax.tree.map(np.asarray, self.program(*arguments, *extra))

        return launch() if self.is_brief else threads.interruptibly(launch)


def launcher(
    function: Callable[..., object],
    *arguments: object,
    device: jax.Device,
    work: float,
    each: float,
    values: float = 0,
    **options: object,
) -> Launcher:
    """Compile `function(*arguments, **options)` for launches that touch `work` array elements in all.

    One launch takes about `each` nanoseconds, and its loops take `values` values. If that is given, a long launch on a
    CPU passes the function a `Heartbeat` as one more argument.
    """
    heartbeat = threads.heartbeat_for(each, values) if device.platform == "cpu" else None
    entry = _entry_with_program(function, (*arguments, heartbeat) if heartbeat else arguments, options, device, work)
    return Launcher(entry.executable, heartbeat, each < BRIEF)


def traced(function: Callable[..., Tree], *arguments: object, **options: object) -> Tree:
    """Call `function(*arguments, **options)` as part of the caller's own program."""
    jitted = _entry(function, arguments, options, "shard" if meshes.is_manual() else None).jitted
    with tracing:
        return jitted(*arguments)


def call(
    function: Callable[..., object],
    *arguments: object,
    work: float = 0.0,
    width: float = 0.0,
    values: float = 0,
    **options: object,
) -> Any:
    """Run a function of arrays once. `options` are static. Outside a trace, NumPy arrays come back.

    It touches `work` array elements in all, `width` of them at a time. Only if both are large does it leave the host.
    `values` is as in `launcher`.
    """
    if is_traced(arguments):
        return traced(function, *arguments, **options)
    with scope():
        arguments = jax.tree.map(np.asarray, arguments)
        device = placement.device_for_call(work, width, _is_64_bit(arguments))
        launch = launcher(function, *arguments, device=device, work=work, each=work, values=values, **options)
    return jax.tree.map(np.array, launch(*arguments))
