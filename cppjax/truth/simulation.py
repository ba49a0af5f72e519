"""Draws series from a model's prior and likelihood, by ancestral sampling.

Each index is a change with the hazard's probability, each new segment draws its parameters, and each value is drawn
given them.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.errors import InputError
from cppjax.hazards import Hazard, HazardLike, HazardTables, log_chances
from cppjax.models.base import Context, Model
from cppjax.models.coordinates import draw
from cppjax.models.priors import is_prior, is_traced
from cppjax.models.series import Series, remember
from cppjax.models.tracing.fingerprints import fingerprinted
from cppjax.models.user_models import recorded, suited
from cppjax.numerics.loops import Heartbeat, Span, select
from cppjax.numerics.scope import scope
from cppjax.numerics.types import Data, Key
from cppjax.runtime import compiling, unknowns
from cppjax.runtime.arguments import as_array, as_key, probability, whole_number
from cppjax.runtime.preparation import DEFAULT_HAZARD, chances_of, flatten_model


def _one(series: Series, key: Array, heartbeat: Heartbeat | None) -> tuple[Array, Array]:
    """`series.x` holds only the given columns."""
    shared_key, key = jax.random.split(jax.random.wrap_key_data(key))
    known, model, hazard = (
        unknowns.with_values(series, unknowns.draw(series, shared_key)[0]) if series.unknowns else series
    )[:3]
    log_shares, parts = zip(*model.alternatives(), strict=True)

    def new_segment(key: Array, t: Array | int) -> Any:
        choice_key, *keys = jax.random.split(key, len(parts) + 1)
        params = [draw(part, part_key)[0] for part, part_key in zip(parts, keys, strict=True)]
        return t, jax.random.categorical(choice_key, jnp.array(log_shares)), params

    def one_value(carry: Any, now: Any) -> tuple[Any, Any]:
        (segment, past), (t, row) = carry, now
        change_key, segment_key, value_key = jax.random.split(jax.random.fold_in(key, t), 3)
        change = jax.random.bernoulli(change_key, jnp.exp(log_chances(hazard, t, t - segment[0])[0])) & (t > 0)
        start, choice, params = segment = select(change | (t == 0), new_segment(segment_key, t), segment)
        options = [
            part.likelihood(part_params, Context(1.0 * (t - start), start == 0, past[: part.lags], row)).sample(
                value_key
            )
            for part, part_params in zip(parts, params, strict=True)
        ]
        value = jnp.stack(options)[choice].astype(float)
        return (segment, remember(past, value, jnp.array(False))), (
            jnp.append(value, row) if model.given else value,
            change,
        )

    # The first value opens a segment, so the one before it needs only a shape.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(new_segment, key, jnp.array(0)))
    start = (blank, jnp.full(model.lags, jnp.nan))
    return Span(len(known), heartbeat=heartbeat).scan(one_value, start, (jnp.arange(len(known)), known))[1]


def _many(series: Series, keys: Array, heartbeat: Heartbeat | None = None) -> tuple[Array, Array]:
    return jax.vmap(_one, (Series(None, 0, 0, None, 0), 0, None))(series, keys, heartbeat)


def given_columns(model: Model, n: int, known: Data | None) -> tuple[Model, Any]:
    """The model suited to `known`, and that as an array."""
    known = as_array(np.zeros((whole_number("n", n), 0)) if known is None else known, "known")
    model = suited(model, (n, 1 + known.shape[-1]) if known.ndim else ())
    if known.shape != (n, model.given):
        raise InputError(f"known must have shape {(n, model.given)} for this model, not {known.shape}.")
    return model, known


def drawn(
    model: Model, hazard: Any, known: Any, shape: tuple[int, ...], key: Array, dtype: np.dtype
) -> tuple[Any, Any]:
    """Series with these leading axes, and their changes. Any array may be traced."""
    xp: Any = jnp if is_traced((model, hazard, known, key)) else np
    model, hazard, listed, unit = unknowns.separated(model, hazard)
    hazard, count = chances_of(hazard, len(known), len(known)), math.prod(shape)

    def for_each(table: Any) -> Any:
        event = np.shape(table)[-2:] if isinstance(hazard, HazardTables) else ()
        return xp.broadcast_to(xp.asarray(table, dtype), shape + event).reshape(count, *event)

    flat = unknowns.with_room_for_tied(flatten_model(recorded(model, dtype), shape, dtype, xp), xp.ones(count, dtype))
    shared = unknowns.flattened(listed, flat, unit, shape, dtype)
    series = Series(known.astype(dtype), fingerprinted(flat, dtype), jax.tree.map(for_each, hazard), None, shared)
    keys = jax.random.key_data(jax.random.split(key, count))
    values, changes = compiling.call(
        _many, series, keys, work=1000.0 * len(known) * count, width=count, values=len(known)
    )
    return values.reshape(shape + values.shape[1:]), changes.reshape(shape + changes.shape[1:])


def simulate(
    model: Model,
    n: int,
    hazard: HazardLike = DEFAULT_HAZARD,
    *,
    batch: tuple[int, ...] = (),
    known: Data | None = None,
    key: Key = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """Series of n values from the prior, and a mask of their changes. A hazard of 0 gives none.

    `known`, of shape `(n, k)`, holds the given columns of a model that has them. Each series draws its own unknowns.

    Returns:
        `(*batch, n)` The values; and an array that is true at each change.

    Raises:
        InputError: If the model needs `known` and it is lacking.

    Examples:
        >>> x, changes = cppjax.truth.simulate(cppjax.models.Normal(), 5, hazard=0)
        >>> x.shape, bool(changes.any())
        ((5,), False)
    """
    model, known = given_columns(model, n, known)
    if not (isinstance(hazard, Hazard) or is_prior(hazard)):
        hazard = probability("hazard", hazard) if hazard else 0.0
    with scope():
        return drawn(model, hazard, known, tuple(batch), as_key(key), np.dtype(np.float64))
