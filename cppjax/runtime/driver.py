"""Runs a kernel, written for one series, over a whole batch.

`run` pads the series to one of a few lengths, maps the kernel over chunks of them, and launches the chunks on every
core or device. It trims the padding from the outputs, and raises an error for any series whose arithmetic failed. Under
a caller's `jit` the same kernel is traced into the caller's program instead.
"""

import math
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, NamedTuple, TypedDict, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cppjax.models.base import is_traced
from cppjax.models.series import Series
from cppjax.numerics.loops import Heartbeat, Span
from cppjax.numerics.marginal import Marginal
from cppjax.numerics.scope import scope
from cppjax.numerics.types import Values
from cppjax.runtime import compiling
from cppjax.runtime.batch import Batch, SeriesError
from cppjax.runtime.layout import Layout, Plan, layout_for, work_of
from cppjax.runtime.meshes import across
from cppjax.runtime.progress import progress_bar
from cppjax.runtime.threads import in_threads

COPY_BELOW = 10**6  # a longer series' results stay read-only views, to halve their memory
UNSOUND = (
    "has no finite evidence under this model: a value is impossible under it, or so far from its prior "
    "that the arithmetic overflows. Scale the prior to the data (pass the family's name), or use float64."
)


class Fields(TypedDict, total=False):
    """As many of a `Posterior`'s fields as a method computes."""

    last: Values
    valid: Values
    second_last: Values
    changed: Values
    log_evidence: Values
    history: Values
    sweeps: Values
    residual: Values
    solved: Values
    merged: Values
    error: Values
    shared: dict[str, Marginal]


def with_added_error(fields: Fields, error: Values | None) -> Fields:
    """Return the fields, with a further source of error added to any that they have."""
    if error is None:
        return fields
    return fields | {"error": (fields["error"] + error).clip(max=1) if "error" in fields else error}


def fields_in(arrays: Mapping[str, object], *names: str) -> Fields:
    """Pick those of the named fields that are present."""
    return cast(Fields, {name: arrays[name] for name in names if name in arrays})


Outputs = TypeVar("Outputs", bound=Mapping[str, object])
Kernel = Callable[..., Outputs]
"""kernel(series, span, *extra, **options). Its result is a `TypedDict` of arrays, with "valid" if it can fail."""


Arguments = tuple[Series, *tuple[object, ...]]


class Along(NamedTuple):
    """An extra argument whose first axes, after the batch's, are time. It is padded as the series is.

    It may be a pytree of arrays. With a `fill` of None, the last entries are repeated.
    """

    array: Any
    axes: int = 1
    fill: float | None = 0.0


def _padded(arguments: Arguments, n: int, xp: ModuleType) -> Arguments:
    """Pad the series, and every `Along` argument, to n values."""

    def pad(item: object) -> object:
        if not isinstance(item, Along):
            return item

        def pad_leaf(leaf: Values) -> Values:
            widths = [(0, n - size if 0 < axis <= item.axes else 0) for axis, size in enumerate(leaf.shape)]
            return (
                xp.pad(leaf, widths, "edge") if item.fill is None else xp.pad(leaf, widths, constant_values=item.fill)
            )

        return jax.tree.map(pad_leaf, item.array)

    series, *extra = arguments
    return (series._replace(x=pad(Along(series.x, 1, np.nan))), *map(pad, extra))


def _trim(outputs: Outputs, timed: dict[str, int], n: int) -> Outputs:
    """Cut the padding from the time axes of the outputs."""

    def cut(name: str) -> object:
        return jax.tree.map(lambda leaf: leaf[(slice(None), *[slice(n)] * timed.get(name, 0))], outputs[name])

    return cast(Outputs, {name: cut(name) for name in outputs})


def _mapped(one: Callable[[Arguments], Outputs], arrays: Arguments, chunk: int) -> Outputs:
    """Apply `vmap` in chunks. The last chunk repeats rows, so that the kernel is compiled once."""
    size = len(jax.tree.leaves(arrays)[0])
    if size == 1:
        return jax.tree.map(lambda leaf: leaf[None], one(jax.tree.map(lambda leaf: leaf[0], arrays)))
    if size <= chunk:
        return jax.vmap(one)(arrays)
    rows = np.minimum(np.arange(math.ceil(size / chunk) * chunk), size - 1).reshape(-1, chunk)
    outputs = lax.map(lambda part: _mapped(one, part, chunk), jax.tree.map(lambda leaf: leaf[rows], arrays))
    return jax.tree.map(lambda leaf: leaf.reshape(rows.size, *leaf.shape[2:])[:size], outputs)


def _launch(
    longest: jax.Array,
    arrays: Arguments,
    heartbeat: Heartbeat | None = None,
    *,
    kernel: Kernel[Outputs],
    options: tuple[tuple[str, object], ...],
    layout: Layout,
) -> Outputs:
    """The function that is compiled: the kernel, mapped over one launch's series."""

    def batched(common: tuple[jax.Array, Heartbeat | None], arrays: Arguments) -> Outputs:
        # Only on a CPU, and outside the caller's trace, do loops stop at the chunk's longest series.
        limit = common[0] if layout.on_cpu and layout.devices else layout.n
        span = Span(limit, layout.stages, layout.on_cpu, layout.is_whole, common[1])
        return _mapped(lambda one: kernel(one[0], span, *one[1:], **dict(options)), arrays, layout.chunk)

    return across(batched, layout.devices)((longest, heartbeat), arrays)


def run(
    kernel: Kernel[Outputs], batch: Batch, plan: Plan, timed: dict[str, int], *extra: object, **options: object
) -> Outputs:
    """Run a kernel on a flat batch, and return its outputs with a row for each series.

    `timed` says how many leading axes of each output are time. `extra` arrays have a row for each series, and `options`
    are static.
    """
    with scope(batch.is_known):
        layout = layout_for(batch, plan)
        settings = {"kernel": kernel, "options": tuple(options.items()), "layout": layout._replace(threads=1)}
        if batch.on_host:
            outputs: Outputs = _run_on_host(batch, extra, plan, layout, settings, timed)
        else:
            launch = _run_on_device if batch.is_resident else compiling.traced
            arrays = _padded((batch.series, *extra), layout.n, jnp)
            outputs = _trim(launch(_launch, np.int32(0), arrays, **settings), timed, batch.n)
        return _checked_for_failure(outputs, batch)


def _run_on_device(function: Callable[..., Outputs], longest: np.int32, arrays: Arguments, **settings: Any) -> Outputs:
    """Launch on arrays that are already on an accelerator, with the same programs and no copy to the host."""
    layout, size = settings["layout"], len(arrays[0].x)
    parts = np.minimum(np.arange(size + -size % layout.chunk, dtype=np.int32), size - 1).reshape(-1, layout.chunk)

    def launch(rows: np.ndarray) -> Outputs:
        part = arrays if size == layout.chunk else jax.tree.map(lambda leaf: leaf[rows], arrays)
        return compiling.executable(function, longest, part, device=layout.devices[0], **settings)(longest, part)

    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:size], *map(launch, parts))


def _run_on_host(
    batch: Batch,
    extra: tuple[object, ...],
    plan: Plan,
    layout: Layout,
    settings: dict[str, Any],
    timed: dict[str, int],
) -> Any:
    """Launch chunks of NumPy arrays from several threads, and gather the outputs in NumPy arrays."""
    stride = layout.chunk * layout.rounds * len(layout.devices)
    # Series of similar length share a chunk, which stops at its longest.
    order = np.argsort(batch.series.length, kind="stable")
    parts = [order[start : start + stride] for start in range(0, batch.size, stride)]

    def arguments(rows: np.ndarray) -> tuple[Values, Arguments]:
        picked = np.pad(rows, (0, stride - len(rows)), "edge") if max(batch.size, stride) > 1 else slice(None)
        given = [batch.series, *(item.array if isinstance(item, Along) else item for item in extra)]
        series, *rest = jax.tree.map(lambda leaf: np.asarray(leaf)[picked], given)
        rest = [
            item._replace(array=array) if isinstance(item, Along) else array
            for item, array in zip(extra, rest, strict=True)
        ]
        return series.length.max(), _padded((series, *rest), layout.n, np)

    def compute(given: tuple[Values, Arguments]) -> Mapping[str, object]:
        return _trim(launch(*given), timed, batch.n)

    def fill(rows: np.ndarray) -> None:
        for whole, piece in zip(jax.tree.leaves(outputs), jax.tree.leaves(compute(arguments(rows))), strict=True):
            whole[rows] = piece[: len(rows)]

    first, work = arguments(parts[0]), batch.n * plan.step
    # Trials that will not add up to much count as they come, or they would soon seem to.
    total = work_of(batch, plan) if work_of(batch, plan) >= compiling.WORTH_OPTIMISING else batch.size * work
    each = layout.chunk * layout.rounds * work * plan.slowness
    with progress_bar(plan.name, layout.threads / len(parts)) as report:
        launch = compiling.launcher(
            _launch, *first, device=layout.devices[0], work=total, each=each, values=batch.n * plan.loops, **settings
        )
        if batch.size == stride == 1:
            return jax.tree.map(np.array, compute(first)) if batch.n < COPY_BELOW else compute(first)
        blank = jax.tree.map(lambda leaf: np.empty((0, *leaf.shape[1:]), leaf.dtype), launch.program.out_info)
        outputs = jax.tree.map(
            lambda leaf: np.empty((batch.size, *leaf.shape[1:]), leaf.dtype), _trim(blank, timed, batch.n)
        )
        in_threads(fill, parts, layout.threads, report)
    return outputs


def _checked_for_failure(outputs: Outputs, batch: Batch) -> Outputs:
    """Raise for a series whose arithmetic failed. Under a trace, give it NaN instead."""
    valid = cast(Values, outputs.get("valid", True)) & batch.valid
    if not is_traced(valid):
        if not (valid.all() or batch.trial_size):
            raise SeriesError.of_all(~np.asarray(valid), batch.shape, UNSOUND)
        return cast(Outputs, {**outputs, "valid": valid})

    def blank(leaf: jax.Array) -> jax.Array:
        nothing = jnp.nan if jnp.issubdtype(leaf.dtype, jnp.floating) else jnp.zeros((), leaf.dtype)
        return jnp.where(valid.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, nothing)

    return jax.tree.map(blank, outputs) | {"valid": valid}


def series_keys(key: jax.Array, batch: Batch) -> Values:
    """Split a key into the raw data of one key for each series."""
    return batch.xp.asarray(jax.random.key_data(jax.random.split(key, batch.size)))
