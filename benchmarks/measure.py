"""Timing, and running each case in a process of its own so that compile time and peak memory are its own."""

import concurrent.futures
import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Timing(NamedTuple):
    seconds: float  # the median
    compiling: float  # how much longer the first call took
    cores: float


def race(contenders: dict[str, Callable[[], Any]], repeats: int) -> tuple[dict[str, Timing], dict[str, Any]]:
    """Time the contenders in turn, so that a change in the machine's speed meets them all. Also their answers."""
    walls: dict[str, list[float]] = {name: [] for name in contenders}
    cpus: dict[str, list[float]] = {name: [] for name in contenders}
    answers = {}
    for _ in range(1 + repeats):
        for name, call in contenders.items():
            answers[name] = None
            wall, cpu = time.perf_counter(), time.process_time()
            answers[name] = call()
            walls[name].append(time.perf_counter() - wall)
            cpus[name].append(time.process_time() - cpu)
    timings = {}
    for name, (first, *rest) in walls.items():
        median = statistics.median(rest)
        timings[name] = Timing(median, max(first - median, 0), sum(cpus[name][1:]) / sum(rest))
    return timings, answers


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def isolated(case: Callable[..., Any], *arguments: Any) -> Any:
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(case, *arguments).result()
