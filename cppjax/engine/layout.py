"""How a batch is cut up and padded for the devices that will work on it."""

import math
from typing import NamedTuple

import jax
import numpy as np

from cppjax.engine import resources
from cppjax.engine.batch import Batch
from cppjax.engine.sizes import padded_count, padded_length, snug_length

CACHE_BYTES = 2**19  # a chunk whose working set is larger falls out of a core's own cache
CHUNKS = (1, 8, 64)
MAX_CHUNK = 256
ROUNDS, BRIEF = 8, 1e8  # so many chunks share a launch, if each touches fewer elements than this
TRIALS = 8  # about how many times an integral comes back with a batch of trial values
STAGES = ((2e8, 4), (1e9, 8))  # by elements touched: each stage is compiled by itself, which only a large job repays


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
    """The array elements that the job touches."""
    return (batch.trial_size * TRIALS if batch.trial_size else batch.size * plan.passes) * batch.n * plan.step


def layout_for(batch: Batch, plan: Plan) -> Layout:
    """The layout, or an error if the work cannot fit. Under a trace, the devices are the caller's affair."""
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
    workers = min(len(devices) if len(devices) > 1 else resources.cores(), size, fits)
    # Each size of chunk is compiled by itself, so there are few.
    chunk = min(
        cached, _floor_power(fits / workers), max(rows for rows in CHUNKS if rows == 1 or rows * workers <= size)
    )
    threads = workers if len(devices) == 1 else 1
    n = (
        snug_length(batch.n, plan.multiple, 16)
        if plan.is_snug and stages > 1
        else padded_length(batch.n, plan.multiple)
    )
    # Knowing that no value is missing takes a program of its own, which only a large job repays.
    is_whole = (
        plan.minds_gaps and stages > 1 and np.count_nonzero(~np.isnan(batch.series.x)) == batch.series.length.sum()
    )
    # A launch costs half a millisecond, under Python's lock.
    is_brief = (
        work >= STAGES[0][0] and chunk * batch.n * plan.step < BRIEF and chunk * ROUNDS * workers <= min(fits, size / 4)
    )
    return Layout(devices[:workers], threads, chunk, n, stages, True, bool(is_whole), ROUNDS if is_brief else 1)
