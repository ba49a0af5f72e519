"""Runs `pruned` on very long NumPy series, one stretch of values at a launch.

The filter's state is carried from each stretch to the next, so no working array grows with the series' length. P(i++)
takes a second pass over the stretches.
"""

import functools
import operator
from collections.abc import Iterator
from typing import TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.models.series import Series, is_sound, within
from cppjax.numerics.loops import Span
from cppjax.numerics.scope import scope
from cppjax.numerics.types import Values
from cppjax.recursions import filter as filtering
from cppjax.recursions.filter import State
from cppjax.recursions.forward import credit_for_second_last, forward
from cppjax.runtime import compiling, plans, resources
from cppjax.runtime.batch import Batch
from cppjax.runtime.driver import Along, Fields, run
from cppjax.runtime.progress import progress_bar

STRETCH = 2**17


class _StretchOutput(TypedDict):
    state: State
    changed: Values
    credited: Values  # None without `ends`
    log_evidence: Values
    merged: Values
    valid: Values


def _kernel(series: Series, span: Span, state: State, ends: Array | None, *, slots: int) -> _StretchOutput:
    resumed = functools.partial(forward, series, span, slots, resume=state)
    done = resumed() if ends is None else resumed(credit=credit_for_second_last(series.hazard, ends))
    log_evidence = done.scores.sum()
    return {
        "state": done.state,
        "changed": within(series, 0 - jnp.expm1(done.log_none)),
        "credited": done.credited,
        "log_evidence": log_evidence,
        "merged": filtering.merged_share(done.state),
        "valid": is_sound(log_evidence),
    }


def _cut(array: np.ndarray, low: int, size: int, fill: float) -> np.ndarray:
    part = array[:, low : low + size]
    return np.pad(part, [(0, 0), (0, size - part.shape[1]), (0, 0)][: part.ndim], constant_values=fill)


def _passes(batch: Batch, slots: int, last: np.ndarray | None) -> Iterator[tuple[slice, State, _StretchOutput]]:
    """Yield each stretch's slice, the state before it, and its outputs. Given `last`, they include parts of P(i++)."""
    series, size = batch.series, STRETCH - STRETCH % filtering.block_size(slots)
    with scope():
        state = compiling.call(filtering.initial_states, series.model, slots=slots, dtype=series.x.dtype)
    with progress_bar("pruned" if last is None else "pruned, second pass", size / batch.n) as report:
        for low in range(0, batch.n, size):
            stretch = batch.having(x=_cut(series.x, low, size, np.nan), length=np.clip(series.length - low, 0, size))
            ends = Along(None if last is None else _cut(last, low + 1, size, 0))
            outputs = run(_kernel, stretch, plans.forward("pruned", stretch, slots), {}, state, ends, slots=slots)
            yield slice(low, min(low + size, batch.n)), state, outputs
            state = outputs["state"]
            report((low + size) / batch.n)


def run_pruned(batch: Batch, slots: int, second_last: bool) -> Fields:
    """Compute the fields of a `Posterior`, for a flat batch on the host."""
    shape, dtype = (batch.size, batch.n), batch.series.x.dtype
    needed = (2.0 + second_last) * batch.size * batch.n * dtype.itemsize
    what = f"pruned on {batch.size:,} series of {batch.n:,} values"
    resources.refuse_above(needed, resources.host_budget(), what, "Use fewer series a call, or a Monitor.")

    changed, last, log_evidence = np.empty(shape, dtype), np.empty(shape, dtype), np.zeros(batch.size)
    for place, _, outputs in _passes(batch, slots, None):
        changed[:, place] = outputs["changed"][:, : place.stop - place.start]
        log_evidence += outputs["log_evidence"]
    for row in range(batch.size):
        final = jax.tree.map(operator.itemgetter(row), outputs["state"])
        for low in range(0, batch.n, STRETCH):
            last[row, low : low + STRETCH] = filtering.by_index(final, min(low + STRETCH, batch.n), low)
    fields = Fields(
        last=last,
        changed=changed,
        log_evidence=log_evidence.astype(dtype),
        merged=outputs["merged"],
        valid=outputs["valid"],
    )
    if second_last:
        fields["second_last"] = second_last_of(batch, slots, last)
    return fields


def second_last_of(batch: Batch, slots: int, last: np.ndarray) -> np.ndarray:
    totals = np.zeros_like(last)
    totals[:, 0] = last[:, 0]
    for place, before, outputs in _passes(batch, slots, last):
        totals[:, place] += outputs["credited"][:, : place.stop - place.start]
        starts = np.minimum(before.start, batch.n - 1)  # a free slot's may lie beyond, and earns nothing here
        np.add.at(totals, (np.arange(batch.size)[:, None], starts), outputs["credited"][:, -slots:])
    return totals
