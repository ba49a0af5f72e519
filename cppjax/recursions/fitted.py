"""What each segment of a given segmentation looks like."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from cppjax.engine.arrays import scope
from cppjax.engine.batch import Batch, Series
from cppjax.engine.driver import Plan, Span, padded_length, run
from cppjax.models.base import contexts, select
from cppjax.recursions.filter import stats_size
from cppjax.recursions.forward import within


def _kernel(series: Series, span: Span, changes: Array) -> dict[str, Array]:
    model = series.model
    # One more row, missing, gives the context of the value after the last.
    values, missing, at = contexts(model, jnp.concatenate([series.x, jnp.full_like(series.x[:1], jnp.nan)]))
    index = jnp.arange(len(values), dtype=jnp.int32)
    opens = jnp.pad(changes, (0, len(values) - len(changes))) | (index == 0)
    start = lax.cummax(jnp.where(opens, index, 0))
    at = at._replace(age=(index - start).astype(series.x.dtype), first=start == 0)

    def grow(stats: Any, row: Any) -> tuple[Any, Any]:
        opening, value, gone, own = row
        stats = select(opening, model.empty(own.first), stats)
        stats = select(gone, stats, model.add(stats, value, own))
        return stats, stats

    def describe(whole: Any, row: Any) -> tuple[Any, Array]:
        closing, stats, own = row
        whole = select(closing, stats, whole)
        return whole, jnp.stack(model.band(whole, own), -1)

    last, growing = lax.scan(grow, model.empty(jnp.array(True)), (opens, values, missing, at))
    _, bands = lax.scan(describe, last, (jnp.roll(opens, -1), growing, at), reverse=True)
    unknown = missing.reshape(-1, *[1] * (bands.ndim - 1)) & bool(model.given)
    bands = jnp.where(unknown, jnp.nan, bands)
    return {"bands": within(series, bands[:-1]), "next": bands[series.length], "valid": jnp.array(True)}


def fitted(batch: Batch, changes: Any) -> tuple[Any, Any]:
    """Typical value, low and high along a last axis: at every time, and for the next value if nothing changes."""
    with scope(batch.on_host):
        size, n = stats_size(batch.series.model), padded_length(batch.n)
    cost = Plan(
        "Fitting segments",
        "Use a shorter series, or a simpler model.",
        size * 64,
        (size + 12) * n,
        3 * n,
        stages=1,
    )
    outputs = run(_kernel, batch, cost, {"bands": 1}, changes)
    return outputs["bands"], outputs["next"]
