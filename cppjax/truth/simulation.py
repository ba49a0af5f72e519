"""Series drawn from a model's prior and likelihood."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.engine import compiling
from cppjax.engine.arrays import as_array, as_key, probability, whole_number
from cppjax.engine.batch import DEFAULT_HAZARD, chances_of, flatten_model
from cppjax.errors import InputError
from cppjax.hazards import Hazard, log_chances
from cppjax.models.base import Context, Model, remember, select
from cppjax.models.generative.coordinates import draw
from cppjax.models.numerical import recorded, suited
from cppjax.models.shared_sigma import Coupled
from cppjax.models.stamps import stamped
from cppjax.numerics import pacing
from cppjax.numerics.scope import scope


def _one(model: Model, hazard: Any, known: Array, key: Array) -> tuple[Array, Array]:
    shared_key, key = jax.random.split(jax.random.wrap_key_data(key))
    shared = draw(model.shared_prior, shared_key)[0] if isinstance(model, Coupled) else {}
    log_shares, parts = zip(*model.alternatives(), strict=True)

    def new_segment(key: Array, t: Any) -> Any:
        choice_key, *keys = jax.random.split(key, len(parts) + 1)
        params = [draw(part, own)[0] | shared for part, own in zip(parts, keys, strict=True)]
        return t, jax.random.categorical(choice_key, jnp.array(log_shares)), params

    def one_value(carry: Any, now: Any) -> tuple[Any, Any]:
        (segment, past), (t, row) = carry, now
        change_key, segment_key, value_key = jax.random.split(jax.random.fold_in(key, t), 3)
        change = jax.random.bernoulli(change_key, jnp.exp(log_chances(hazard, t, t - segment[0])[0])) & (t > 0)
        start, choice, params = segment = select(change | (t == 0), new_segment(segment_key, t), segment)
        options = [
            part.likelihood(own, Context(1.0 * (t - start), start == 0, past[: part.lags], row)).sample(value_key)
            for part, own in zip(parts, params, strict=True)
        ]
        value = jnp.stack(options)[choice].astype(float)
        return (segment, remember(past, value, jnp.array(False))), (
            jnp.append(value, row) if model.given else value,
            change,
        )

    # The first value opens a segment, so the one before it needs only a shape.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(new_segment, key, jnp.array(0)))
    start = (blank, jnp.full(model.lags, jnp.nan))
    return pacing.scan(one_value, start, (jnp.arange(len(known)), known))[1]


def _many(*arguments: Any) -> tuple[Array, Array]:
    return jax.vmap(_one, (0, None, None, 0))(*arguments)


def simulate(
    model: Model,
    n: int,
    hazard: Any = DEFAULT_HAZARD,
    *,
    batch: tuple[int, ...] = (),
    known: Any = None,
    key: Any = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """Series of n values from the prior, and a mask of their changes. A hazard of 0 gives none.

    `known`, of shape `(n, k)`, holds the given columns of a model that has them.
    """
    known = as_array(np.zeros((whole_number("n", n), 0)) if known is None else known, "known")
    model = suited(model, (n, 1 + known.shape[-1]) if known.ndim else ())
    if known.shape != (n, model.given):
        raise InputError(f"known must have shape {(n, model.given)} for this model, not {known.shape}.")
    hazard = chances_of(hazard, n, n) if isinstance(hazard, Hazard) else float(hazard and probability("hazard", hazard))
    with scope():
        keys = jax.random.split(as_key(key), int(np.prod(batch)))
        flat = stamped(flatten_model(recorded(model, np.float64), batch, np.float64, np), np.float64)
        drawn = compiling.call(_many, flat, hazard, known, jax.random.key_data(keys), work=1000.0 * n * len(keys))
    values, changes = (np.array(leaf).reshape(batch + leaf.shape[1:]) for leaf in drawn)
    return values, changes
