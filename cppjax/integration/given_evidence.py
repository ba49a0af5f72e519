"""The table of every segment's log evidence under a `from_evidence` model, with log m(a, b + 1) at [a, b].

The user's function is called once for each segment. A few segments are evaluated again with other values around them,
which shows whether it reads outside its mask.
"""

import dataclasses
import math
from typing import TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.integration.tabulation import on_tables
from cppjax.models.base import is_traced
from cppjax.models.given_evidence import FromEvidence
from cppjax.models.series import Series
from cppjax.models.table import Table
from cppjax.numerics.loops import Span
from cppjax.numerics.special import floored
from cppjax.numerics.types import Values
from cppjax.runtime.batch import Batch, SeriesError
from cppjax.runtime.driver import run
from cppjax.runtime.layout import Plan, padded_length

PROBED = np.array([[0, 0], [0, 0.3], [0, 0.7], [0.2, 0.5], [0.4, 0.9], [0.5, 0.5], [0.6, 1], [0.1, 1]])  # of the length
CELLS_AT_ONCE = 2**22  # on an accelerator, if each call holds an n by n matrix
FAULTS = (
    "shows that log_m reads values outside its mask, since a segment's evidence changes with them. Take every value "
    "through the mask, as in jnp.where(inside, y, 0).",
    "has a segment for which log_m is NaN or +inf. It must be a log density even for a single value.",
    "has a segment for which log_m is -inf, although it is finite for a longer one. Return any finite number for a "
    "segment that is too short, and rule that out with hazards.min_length.",
)


class _Evaluated(TypedDict):
    model: Table
    faults: Values  # whether it has each of FAULTS


def _kernel(series: Series, span: Span, *, n: int) -> _Evaluated:
    model, index = series.model, np.arange(n, dtype=np.int32)
    is_seen = ~jax.vmap(model.is_missing)(series.x[:n])

    def where(mask: Array, values: Array, other: Array | float) -> Array:
        return jnp.where(mask.reshape(n, *[1] * (values.ndim - 1)), values, other)

    # Values of the series' own stand in for the others, since those are sure to be in the support.
    known = lax.stop_gradient(where(is_seen, series.x[:n], jnp.nan))
    least, most = (jnp.nan_to_num(end(known, 0), nan=1) for end in (jnp.nanmin, jnp.nanmax))
    y = where(is_seen, series.x[:n], least)

    def log_m(bounds: Array, around: Array | None = None) -> Array:
        inside = is_seen & (index >= bounds[0]) & (index <= bounds[1])
        mask = jnp.where(inside.any(), inside, index == 0)
        return jnp.where(
            inside.any(), model.code(model.constants, y if around is None else where(mask, y, around), mask), 0
        )

    # Each index is paired with the next half of the indices, round a circle, which gives every segment.
    others = (index[:, None] + jnp.arange(n // 2 + 1, dtype=jnp.int32)) % n
    pairs = jnp.stack([jnp.minimum(index[:, None], others), jnp.maximum(index[:, None], others)], -1)
    # A CPU makes one call at a time, since batches of calls to LAPACK can deadlock.
    at_once = None if span.on_cpu else max(CELLS_AT_ONCE // n**2, 1)
    values = span.scan(lambda _, some: (None, lax.map(jax.checkpoint(log_m), some, batch_size=at_once)), None, pairs)[1]
    # With an even length the pairs that lie opposite come twice, and only one may carry the gradient.
    is_new = (2 * np.arange(n // 2 + 1) < n) | (others > index[:, None])
    table = jnp.zeros((len(series.x),) * 2, y.dtype).at[pairs[..., 0], pairs[..., 1]].add(jnp.where(is_new, values, 0))

    bounds = (PROBED.astype(y.dtype) * (series.length - 1)).astype(jnp.int32)
    probed = lax.map(lambda around: lax.map(lambda pair: log_m(pair, around), bounds), jnp.stack([least, most]))
    usual, slack = table[bounds[:, 0], bounds[:, 1]], float(np.finfo(y.dtype).eps) ** 0.5
    is_off = ~jnp.isclose(lax.stop_gradient(probed), lax.stop_gradient(usual), slack, slack, equal_nan=True)
    revives = jnp.isneginf(table[:n, : n - 1]) & jnp.isfinite(table[:n, 1:n])
    faults = jnp.stack([is_off.any(), ~(table < jnp.inf).all(), revives.any()])
    return {"model": Table.of(floored(table)), "faults": faults}


def tabled(batch: Batch) -> Batch:
    """Replace a `from_evidence` model with its table. Under a trace, a series that would be refused is not valid."""
    if not isinstance(batch.series.model, FromEvidence):
        return batch
    n, cells = batch.n, padded_length(batch.n) ** 2
    held, advice = 8 * cells + 4 * CELLS_AT_ONCE, "Use fewer series a call."
    plan = Plan("Evaluating log_m", advice, n**2, n**2, held, cells, cached=math.inf, stages=1, slowness=n)
    outputs = run(_kernel, batch, plan, {}, n=n)
    if not is_traced(faults := outputs["faults"]) and faults.any():
        raise SeriesError.of_all(faults.any(1), batch.shape, lambda row: FAULTS[faults[row].argmax()])
    return dataclasses.replace(on_tables(batch, outputs["model"]), valid=batch.valid & ~faults.any(1))
