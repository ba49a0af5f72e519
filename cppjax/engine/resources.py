"""Which devices a call uses, and how much memory it may take."""

import contextlib
import os
from pathlib import Path
from typing import Any

import jax

from cppjax.errors import InputError

MEMORY_VARIABLE = "CPPJAX_MEMORY_GB"


def devices() -> tuple[Any, ...]:
    """JAX's default device if one is set, otherwise every local device."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def host_budget() -> float:
    """Bytes that one call may take on the host: half its memory, unless the environment says otherwise."""
    setting = os.environ.get(MEMORY_VARIABLE)
    if setting is not None:
        try:
            return float(setting) * 1e9
        except ValueError as error:
            raise InputError(f"{MEMORY_VARIABLE} must be a number of gigabytes, not {setting!r}.") from error
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 8e9
    with contextlib.suppress(OSError, ValueError):  # there may be no container limit
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total / 2


def device_budget(device: Any) -> float:
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return min(limit / 2, host_budget() if MEMORY_VARIABLE in os.environ else limit) if limit else host_budget()


def refuse_above(needed: float, budget: float, what: str, alternative: str) -> None:
    if needed > budget:
        raise InputError(
            f"{what} needs about {needed / 1e9:,.3g} GB, and the budget is {budget / 1e9:,.3g} GB "
            f"(set {MEMORY_VARIABLE} to change it). {alternative}"
        )
