"""What each segment of a given segmentation looks like."""

from typing import Any, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.models.base import Model
from cppjax.models.integration.sampled import Numerical
from cppjax.models.positioned import opened
from cppjax.models.series import Series, within
from cppjax.numerics import pacing
from cppjax.numerics.loops import Span, select
from cppjax.recursions.segmented import contexts_in_segments


class Bands(TypedDict):
    bands: Array
    next: Array
    valid: Array


def kernel(series: Series, span: Span, changes: Array) -> Bands:
    model = series.model
    # Quantiles are costly, and for these models they hold for a whole segment.
    is_plain = isinstance(model, Numerical) or (type(model).band is Model.band and not model._is_users_code)
    steady = is_plain and not (model.given or model.lags)
    # One more row, missing, gives the context of the value after the last.
    x = jnp.concatenate([series.x, jnp.full_like(series.x[:1], jnp.nan)])
    index = jnp.arange(len(x), dtype=jnp.int32)
    opens = jnp.append(changes, False) | (index == 0)
    values, missing, at = contexts_in_segments(model, x, opens)[1]

    def grow(stats: Any, row: Any) -> tuple[Any, Any]:
        t, opening, value, gone, row_context = row
        stats = select(opening, opened(model, t), stats)
        stats = select(gone, stats, model.add(stats, value, row_context))
        return stats, stats

    def band_of(stats: Any, row_context: Any) -> Array:
        return jnp.stack(model.band(stats, row_context), -1).astype(series.x.dtype)

    def describe(carry: Any, row: Any) -> tuple[Any, Array]:
        closing, stats, row_context = row
        whole = select(closing, stats, carry[0])
        if steady and span.on_cpu:
            # A loop of one turn or none stays lazy under vmap.
            band = lax.while_loop(
                lambda due: due[0], lambda _: (np.False_, band_of(whole, row_context)), (closing, carry[1])
            )[1]
        else:
            band = band_of(whole, row_context)
        return (whole, band), band

    last, growing = pacing.scan(grow, opened(model, jnp.int32(0)), (index, opens, values, missing, at))
    blank = jnp.zeros_like(jax.eval_shape(band_of, last, jax.tree.map(lambda leaf: leaf[0], at)))
    _, bands = pacing.scan(describe, (last, blank), (jnp.roll(opens, -1), growing, at), reverse=True)
    unknown = missing.reshape(-1, *[1] * (bands.ndim - 1)) & bool(model.given)
    bands = jnp.where(unknown, jnp.nan, bands)
    return {"bands": within(series, bands[:-1]), "next": bands[series.length], "valid": jnp.array(True)}
