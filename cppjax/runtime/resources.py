"""The cores and the memory that a call may take.

A call may use every core, and half of the memory, that the machine, the container or the Dask task allows. `os` and
psutil see only the machine, so a container's limits are read from its control groups.
"""

import contextlib
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import jax
import psutil

from cppjax.errors import InputError

MEMORY_VARIABLE = "CPPJAX_MEMORY_GB"


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """This process's control groups and their parents, under either version. Any of them may hold a limit."""
    places = [("", "/"), (controller, "/")]
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, names, path = line.split(":", 2)
            if not names or controller in names.split(","):
                places.append((names, path))
    for names, path in places:
        for folder in (Path(path), *Path(path).parents):
            yield root / "sys/fs/cgroup" / names / str(folder).lstrip("/\\")


def _read(*paths: Path) -> list[float]:
    """The numbers in some files; none if a file is absent or says that there is no limit."""
    try:
        numbers = [float(word) for path in paths for word in path.read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []


@functools.cache
def container_limits(root: Path = Path("/")) -> tuple[float, float]:
    """The bytes and the cores that a container allows; infinite if it does not say."""
    memory, quotas = [math.inf], [math.inf]
    for group in _groups(root, "memory"):
        memory += _read(group / "memory.max") + _read(group / "memory.limit_in_bytes")
    for group in _groups(root, "cpu"):
        for quota_text in (_read(group / "cpu.max"), _read(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")):
            quotas += [quota_text[0] / quota_text[1]] if len(quota_text) == 2 else []
    return min(memory), min(quotas)


def _task_limits() -> tuple[float, float]:
    """The same for one task of a Dask worker, which runs a task in each of its threads."""
    if "distributed" in sys.modules:
        with contextlib.suppress(ValueError, AttributeError):  # this is no worker, or Dask is still being imported
            worker = sys.modules["distributed"].get_worker()
            return (worker.memory_manager.memory_limit or math.inf) / worker.state.nthreads, 1
    return math.inf, math.inf


@functools.cache
def _installed_memory() -> int:
    return psutil.virtual_memory().total


def cores() -> int:
    present = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(present, container_limits()[1], _task_limits()[1]))


def host_budget() -> float:
    """Bytes that one call may take on the host: half its memory, unless the environment says otherwise."""
    if setting := os.environ.get(MEMORY_VARIABLE):
        with contextlib.suppress(ValueError):
            if 0 < float(setting) < 1e9:
                return float(setting) * 1e9
        raise InputError(
            f"{MEMORY_VARIABLE} must be a positive, finite number of gigabytes, such as 16, not {setting!r}. "
            "Unset it to use half of the memory."
        )
    return min(_installed_memory(), container_limits()[0], _task_limits()[0]) / 2


def device_budget(device: jax.Device) -> float:
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return min(limit / 2, host_budget() if os.environ.get(MEMORY_VARIABLE) else limit) if limit else host_budget()


def refuse_above(needed: float, budget: float, what: str, alternative: str) -> None:
    if needed > budget:
        raise InputError(
            f"{what} needs about {needed / 1e9:,.3g} GB, and the budget is {budget / 1e9:,.3g} GB "
            f"(set {MEMORY_VARIABLE} to change it). {alternative}"
        )
