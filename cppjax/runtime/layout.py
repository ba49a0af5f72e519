"""Decides how a batch is padded and cut into launches.

Each kernel states its costs in a `Plan`, from which `layout_for` chooses the devices, the padded length and the number
of series in a chunk. Every distinct shape is a compilation, so lengths and counts are rounded up to a few sizes. Work
that cannot fit in memory is refused here, before any is taken.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from cppjax.runtime import resources
from cppjax.runtime.batch import Batch

CACHE_BYTES = 2**19  # a chunk whose working set is larger falls out of a core's own cache
CHUNKS = (1, 8, 64)
MAX_CHUNK = 256
ROUNDS, BRIEF = 8, 1e8  # so many chunks share a launch, if each touches fewer elements than this
TRIALS = 8  # about how many times an integral comes back with a batch of trial values
STAGES = ((2e8, 4), (1e9, 8))  # by elements touched: each stage is compiled by itself, which only a large job repays


def padded_length(n: int, multiple: int = 1) -> int:
    """Round a length up for a CPU, where loops stop at the true length, so that padding is cheap."""
    power = max(64, 1 << (n - 1).bit_length())
    grain = power if power <= 1024 else power // 4 if power <= 2**16 else power // 16
    return math.ceil(math.ceil(n / grain) * grain / multiple) * multiple


def rounded_up(size: int, an_octave: int) -> int:
    """Round up to one of `an_octave` sizes, evenly spaced from each power of two to the next."""
    grain = max((1 << size.bit_length() - 1) // an_octave, 1)
    return math.ceil(size / grain) * grain


def snug_length(n: int, multiple: int = 1, an_octave: int = 4) -> int:
    """Round a length up for a loop that works on all of its padding. By default that adds under a quarter, or 16."""
    return math.ceil(rounded_up(16 * math.ceil(n / 16), an_octave) / multiple) * multiple


def padded_count(rows: int) -> int:
    """Round up the number of series in a launch on an accelerator. Their cost is linear, so it may add a half."""
    return rounded_up(rows, 2)


class Plan(NamedTuple):
    """What a kernel costs for one series, in array elements."""

    name: str
    alternative: str  # what to suggest if it does not fit
    step: float  # touched for each value, by however many operations in turn
    width: float  # worked on side by side, by one operation; this alone says whether an accelerator has enough to do
    held: float  # alive at once
    kept: float  # returned
    multiple: int = 1  # the padded length must be a multiple of this
    cached: float | None = None  # what should stay in cache across a chunk, if not `step`
    stages: int = 8  # the most that the kernel gains from
    minds_gaps: bool = False  # whether it is faster when no value is missing
    is_snug: bool = False  # whether it works on its padding, so that a large job is worth a program of its own
    slowness: float = 1.0  # about the nanoseconds that a core takes over an element of `step`, as measured
    passes: int = 1  # how often the job will be run, which shares out the cost of compiling it
    loops: float = 1  # how many times the kernel loops over the series, from which a long launch works out its progress
    rows: int | None = None  # lay it out for so many series, so that one program serves a batch that shrinks


class Layout(NamedTuple):
    """Each of `devices` takes `rounds` chunks of `chunk` series of `n` values at a launch, from `threads` threads."""

    devices: tuple[jax.Device, ...]
    threads: int
    chunk: int
    n: int
    stages: int
    on_cpu: bool
    is_whole: bool = False
    rounds: int = 1


def _floor_power(size: float) -> int:
    return 1 << (max(1, int(size)).bit_length() - 1)


def work_of(batch: Batch, plan: Plan) -> float:
    """Count the array elements that the whole job touches."""
    return (batch.trial_size * TRIALS if batch.trial_size else batch.size * plan.passes) * batch.n * plan.step


def _cpu_layout(
    batch: Batch, plan: Plan, devices: tuple[jax.Device, ...], size: int, fits: int, cached: int, stages: int
) -> Layout:
    """Share `size` series among cores, in chunks of at most `cached`, with at most `fits` in memory at once."""
    workers = min(len(devices) if len(devices) > 1 else resources.cores(), size, fits)
    # Each size of chunk is compiled by itself, so there are few.
    keeps_all_busy = max(rows for rows in CHUNKS if rows == 1 or rows * workers <= size)
    chunk = min(cached, _floor_power(fits / workers), keeps_all_busy)
    # Only a large job repays a program for its own length, or one that knows that no value is missing.
    is_large = stages > 1
    n = snug_length(batch.n, plan.multiple, 16) if plan.is_snug and is_large else padded_length(batch.n, plan.multiple)
    is_whole = plan.minds_gaps and is_large and np.count_nonzero(~np.isnan(batch.series.x)) == batch.series.length.sum()
    # A launch costs half a millisecond, under Python's lock, so brief chunks share one.
    is_brief = work_of(batch, plan) >= STAGES[0][0] and chunk * batch.n * plan.step < BRIEF
    rounds = ROUNDS if is_brief and chunk * ROUNDS * workers <= min(fits, size / 4) else 1
    threads = workers if len(devices) == 1 else 1
    return Layout(devices[:workers], threads, chunk, n, stages, True, bool(is_whole), rounds)


def layout_for(batch: Batch, plan: Plan) -> Layout:
    """Choose the layout, or raise if the work cannot fit. Under a trace, the caller chooses the devices."""
    size = plan.rows or batch.trial_size or batch.size
    devices, itemsize = batch.devices_for(size * plan.width), batch.series.x.dtype.itemsize
    on_cpu = (devices[0].platform if devices else jax.default_backend()) == "cpu"
    budget = resources.device_budget(devices[0]) if devices else resources.host_budget()
    what = f"{plan.name} on {batch.size:,} series of {batch.n:,} values"
    resources.refuse_above(plan.held * itemsize, budget, what, plan.alternative)
    for_results = budget if batch.is_resident else resources.host_budget()
    resources.refuse_above(plan.kept * itemsize * batch.size, for_results, what, plan.alternative)
    fits = max(1, int(budget / (2 * (plan.held + plan.kept) * itemsize)))
    cached = _floor_power(min(fits, MAX_CHUNK, CACHE_BYTES / ((plan.cached or plan.step) * itemsize)))
    work = work_of(batch, plan)
    stages = min(plan.stages, max([1, *(count for least, count in STAGES if work >= least)]))

    if not devices:
        # A loop over chunks would gather a sharded batch.
        whole = not on_cpu or (jax.local_device_count() > 1 and size <= fits)
        n = math.ceil(batch.n / plan.multiple) * plan.multiple
        return Layout((), 1, min(size, fits if whole else cached), n, stages, on_cpu)
    if not on_cpu:
        # As few launches as memory allows, all of one size.
        devices = devices[:size]
        share = math.ceil(size / len(devices))
        chunk = padded_count(math.ceil(share / math.ceil(share / fits)))
        return Layout(devices, 1, chunk, snug_length(batch.n, plan.multiple), stages, False)
    return _cpu_layout(batch, plan, devices, size, fits, cached, stages)
