"""Refuses to work in a forked process in which JAX had already started.

XLA's threads do not survive a fork, so any work in the child would hang. This module is imported with cppjax, before
JAX, so that its hooks see every fork.
"""

import contextlib
import os
import sys
from pathlib import Path

_has_started = False
_is_stranded = False


def _has_xla_threads() -> bool:
    """This also sees JAX that other code has started. Only Linux tells, and only Linux forks by default."""
    for path in Path("/proc/self/task").glob("*/comm"):
        with contextlib.suppress(OSError):  # the thread has ended
            if b"XLA" in path.read_bytes():
                return True
    return False


def _before_fork() -> None:
    global _has_started
    _has_started = _has_started or ("jax" in sys.modules and _has_xla_threads())


def _in_child() -> None:
    global _is_stranded
    _is_stranded = _has_started


def refuse_if_stranded() -> None:
    if _is_stranded:
        raise RuntimeError(
            "This process was forked from one in which JAX had started, so JAX would hang here. Start workers with "
            'multiprocessing.get_context("spawn"). Or pass all the series as one batch, which already uses every core.'
        )


def note_start() -> None:
    """Call this before asking JAX for its devices."""
    global _has_started
    refuse_if_stranded()
    _has_started = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
