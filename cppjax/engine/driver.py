"""Runs a kernel, written for one series, over a batch: in chunks, on every core and device."""

import functools
import itertools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cppjax.engine import resources
from cppjax.engine.arrays import scope
from cppjax.engine.batch import Batch, Series, SeriesError
from cppjax.engine.compiling import options_for
from cppjax.models.base import is_traced

CACHE_BYTES = 2**19  # a chunk whose working set is larger falls out of a core's own cache
MAX_CHUNK = 256
STAGES = ((2e8, 4), (1e9, 8))  # by elements touched: each stage is compiled by itself, which only a large job repays
COPY_BELOW = 10**6  # a longer series' results stay read-only views, to halve their memory
UNSOUND = (
    "has no finite evidence under this model: a value is impossible under it, or so far from its prior "
    "that the arithmetic overflows. Scale the prior to the data (pass the family's name), or use float64."
)

Kernel = Callable[..., dict[str, Any]]
"""kernel(series, span, *extra, **options). Its result holds "valid", and whatever else it computes."""


class Span(NamedTuple):
    """How far a kernel's loops run.

    `limit` is the longest length in the chunk. On the host it is traced, so that one compilation serves many
    lengths; for JAX input it is a number, so that the loops can be differentiated. Arrays grow in `stages`
    equal steps, which skips most of the empty triangle.
    """

    limit: Any
    stages: int
    on_cpu: bool = False

    def loop(self, body: Callable[[Any, Any], Any], carry: Any, low: int, high: int) -> Any:
        stop = max(low, min(high, self.limit)) if isinstance(self.limit, int) else jnp.minimum(high, self.limit)
        bounds = np.int32(low), np.int32(stop) if isinstance(stop, int) else stop
        return lax.fori_loop(*bounds, lambda t, carry: body(t.astype(jnp.int32), carry), carry)

    def blocks(self, size: int) -> Any:
        return (self.limit + size - 1) // size

    def bounds(self, n: int) -> list[tuple[int, int]]:
        edges = sorted({n * k // self.stages for k in range(self.stages + 1)})
        pairs = itertools.pairwise(edges)
        return [pair for pair in pairs if not isinstance(self.limit, int) or pair[0] < self.limit]


class Plan(NamedTuple):
    """What a kernel costs for one series, in array elements."""

    name: str
    alternative: str  # what to suggest if it does not fit
    step: float  # touched at every step
    held: float  # alive at once
    kept: float  # returned
    multiple: int = 1  # the padded length must be a multiple of this
    cached: float | None = None  # what should stay in cache across a chunk, if less than `step`
    stages: int = 8  # the most that the kernel gains from


def padded_length(n: int, multiple: int = 1) -> int:
    """Few distinct lengths mean few compilations. Loops stop at the true length, so padding is cheap."""
    power = max(64, 1 << (n - 1).bit_length())
    grain = power if power <= 1024 else power // 4 if power <= 2**16 else power // 16
    return math.ceil(math.ceil(n / grain) * grain / multiple) * multiple


def _pad_time(series: Series, n: int, xp: Any) -> Series:
    widths = [(0, 0), (0, n - series.x.shape[1]), (0, 0)][: series.x.ndim]
    return series._replace(x=xp.pad(series.x, widths, constant_values=np.nan))


def _trim(outputs: dict[str, Any], timed: dict[str, int], n: int) -> dict[str, Any]:
    def cut(name: str) -> Any:
        return jax.tree.map(lambda leaf: leaf[(slice(None), *[slice(n)] * timed.get(name, 0))], outputs[name])

    return {name: cut(name) for name in outputs}


def _sharded(function: Callable[..., Any], devices: tuple[Any, ...]) -> Callable[..., Any]:
    """function(limit, arrays) with each device taking its own rows, and no communication."""
    if len(devices) == 1:
        return function
    rows = PartitionSpec("batch")
    mesh = Mesh(np.array(devices), ("batch",))
    return jax.shard_map(function, mesh=mesh, in_specs=(PartitionSpec(), rows), out_specs=rows, check_vma=False)


def _mapped(one: Callable[[Any], Any], arrays: Any, chunk: int) -> Any:
    """vmap in chunks. The last chunk repeats rows, so that the kernel is compiled once."""
    size = len(jax.tree.leaves(arrays)[0])
    if size == 1:
        return jax.tree.map(lambda leaf: leaf[None], one(jax.tree.map(lambda leaf: leaf[0], arrays)))
    if size <= chunk:
        return jax.vmap(one)(arrays)
    rows = np.minimum(np.arange(math.ceil(size / chunk) * chunk), size - 1).reshape(-1, chunk)
    outputs = lax.map(lambda part: _mapped(one, part, chunk), jax.tree.map(lambda leaf: leaf[rows], arrays))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:size], outputs)


@functools.lru_cache(maxsize=256)
def _compiled(
    kernel: Kernel, options: Any, stages: int, on_cpu: bool, chunk: int, devices: Any, fixed_limit: int | None
) -> Any:
    def batched(limit: Any, arrays: Any) -> Any:
        span = Span(fixed_limit or limit, stages, on_cpu)
        return _mapped(lambda one: kernel(one[0], span, *one[1:], **dict(options)), arrays, chunk)

    return jax.jit(_sharded(batched, devices))


def run(kernel: Kernel, batch: Batch, plan: Plan, timed: dict[str, int], *extra: Any, **options: Any) -> dict[str, Any]:
    """The kernel's outputs for a flat batch. `timed` says how many leading axes of each output are time.

    `extra` arrays have a row for each series; `options` are static.
    """
    with scope(batch.on_host):
        devices = resources.devices() if batch.on_host else _devices_of(batch.series.x)
        on_cpu = (devices[0].platform if devices else jax.default_backend()) == "cpu"
        width = batch.series.x.dtype.itemsize
        budget = resources.device_budget(devices[0]) if devices else resources.host_budget()
        what = f"{plan.name} on {batch.size:,} series of {batch.n:,} values"
        resources.refuse_above(plan.held * width, budget, what, plan.alternative)
        kept_budget = resources.host_budget() if batch.on_host else budget * max(len(devices), 1)
        resources.refuse_above(plan.kept * width * batch.size, kept_budget, what, plan.alternative)

        workers = len(devices) if len(devices) > 1 else resources.cores() if on_cpu and batch.on_host else 1
        workers = max(1, min(workers, batch.size, int(budget / (plan.held * width)) if on_cpu else workers))
        fits = budget / (workers if on_cpu else 1) / (2 * (plan.held + plan.kept) * width)
        cached = min(MAX_CHUNK, CACHE_BYTES / ((plan.cached or plan.step) * width)) if on_cpu else fits
        largest = 1 << (max(1, int(min(fits, cached))).bit_length() - 1)
        chunk = min(largest, 1 << (math.ceil(batch.size / workers) - 1).bit_length())
        work = batch.size * batch.n * plan.step
        stages = min(plan.stages, max([1, *(count for least, count in STAGES if work >= least)]))
        compiled = functools.partial(_compiled, kernel, tuple(options.items()), stages, on_cpu)
        n = padded_length(batch.n, plan.multiple)
        if batch.on_host:
            devices = devices[:workers]
            outputs = _run_on_host(compiled(chunk, devices, None), batch, extra, n, chunk, devices, workers, timed)
        else:
            if not devices and jax.local_device_count() > 1 and batch.size <= fits:
                chunk = batch.size  # a loop over chunks would gather a sharded batch
            mesh = devices if len(devices) > 1 else (None,)
            outputs = _trim(_run_in_jax(compiled(chunk, mesh, batch.n), batch, extra, n, devices), timed, batch.n)
    return _settle(outputs, batch)


def _devices_of(x: jax.Array) -> tuple[Any, ...]:
    if is_traced(x):
        return ()
    return tuple(x.sharding.mesh.devices.flat) if isinstance(x.sharding, NamedSharding) else tuple(x.devices())


def _run_in_jax(function: Any, batch: Batch, extra: Any, n: int, devices: tuple[Any, ...]) -> dict[str, Any]:
    arrays = (_pad_time(batch.series, n, jnp), *extra)
    if len(devices) > 1:
        spare = -batch.size % len(devices)
        rows = NamedSharding(Mesh(np.array(devices), ("batch",)), PartitionSpec("batch"))
        arrays = jax.tree.map(lambda leaf: jnp.pad(leaf, [(0, spare)] + [(0, 0)] * (leaf.ndim - 1), "edge"), arrays)
        return jax.tree.map(lambda leaf: leaf[: batch.size], function(0, jax.device_put(arrays, rows)))
    return function(0, arrays)


def _run_on_host(
    function: Any,
    batch: Batch,
    extra: Any,
    n: int,
    chunk: int,
    devices: tuple[Any, ...],
    workers: int,
    timed: dict[str, int],
) -> dict[str, Any]:
    stride = chunk * len(devices)
    # Series of similar length share a chunk, which stops at its longest.
    order = np.argsort(batch.series.length, kind="stable")
    parts = [order[start : start + stride] for start in range(0, batch.size, stride)]

    def arguments(rows: np.ndarray) -> tuple[Any, Any]:
        picked = np.pad(rows, (0, stride - len(rows)), "edge") if batch.size > 1 else slice(None)
        series, *rest = jax.tree.map(lambda leaf: np.asarray(leaf)[picked], (batch.series, *extra))
        return series.length.max(), (_pad_time(series, n, np), *rest)

    leaves, structure = jax.tree.flatten(first := arguments(parts[0]))
    executable = _executable(function, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves), devices[0])
    del leaves

    def compute(given: Any) -> dict[str, Any]:
        with scope():
            return _trim(jax.tree.map(np.asarray, executable(*given)), timed, batch.n)

    if batch.size == 1:
        return jax.tree.map(np.array, compute(first)) if batch.n < COPY_BELOW else compute(first)
    blank = jax.tree.map(lambda leaf: np.empty((0, *leaf.shape[1:]), leaf.dtype), executable.out_info)
    outputs = jax.tree.map(
        lambda leaf: np.empty((batch.size, *leaf.shape[1:]), leaf.dtype), _trim(blank, timed, batch.n)
    )

    def fill(rows: np.ndarray) -> None:
        for whole, piece in zip(jax.tree.leaves(outputs), jax.tree.leaves(compute(arguments(rows))), strict=True):
            whole[rows] = piece[: len(rows)]

    pool = ThreadPoolExecutor(workers // len(devices))
    try:
        list(pool.map(fill, parts))
    finally:
        pool.shutdown(cancel_futures=True)
    return outputs


@functools.lru_cache(maxsize=256)
def _executable(function: Any, structure: Any, shapes: Any, device: Any) -> Any:
    """Compile ahead of the threads: they would each compile, and NumPyro cannot be traced from two at once."""
    arguments = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*entry) for entry in shapes])
    with jax.default_device(device):
        return function.lower(*arguments).compile(options_for(device))


def _settle(outputs: dict[str, Any], batch: Batch) -> dict[str, Any]:
    """Raise for a series whose arithmetic failed; under a trace, give it NaN instead."""
    valid = outputs.pop("valid") & batch.valid
    if not is_traced(valid):
        if not valid.all():
            raise SeriesError(int(np.argmin(np.asarray(valid))), batch.shape, UNSOUND)
        return outputs | {"valid": valid}

    def blank(leaf: jax.Array) -> jax.Array:
        nothing = jnp.nan if jnp.issubdtype(leaf.dtype, jnp.floating) else jnp.zeros((), leaf.dtype)
        return jnp.where(valid.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, nothing)

    return jax.tree.map(blank, outputs) | {"valid": valid}


def series_keys(key: jax.Array, batch: Batch) -> Any:
    """The raw data of one random key for each series."""
    return batch.xp.asarray(jax.random.key_data(jax.random.split(key, batch.size)))
