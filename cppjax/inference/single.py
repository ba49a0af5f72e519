"""The paper's direct methods, for a series known to hold at most one change."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.engine.batch import DEFAULT_HAZARD, Batch, ModelLike, Series, prepare
from cppjax.engine.driver import Plan, Span, padded_length, run
from cppjax.errors import InputError
from cppjax.inference.posterior import TIME_AXES, Posterior
from cppjax.models.base import is_traced
from cppjax.recursions.forward import at, buffers_for, plan, put, slots_needed, within
from cppjax.recursions.segments import Tails, keys_for, pair_scores, uses_moments


def _kernel(series: Series, span: Span, key: Array, *, evidence: str, certain: bool) -> dict[str, Array]:
    n, model = len(series.x), series.model

    def body(t: Array, carry: Any) -> Any:
        tails, heads = carry
        heads = put(heads, jax.tree.map(lambda leaf: leaf[:1], tails.summary), t)
        return tails.advanced(model, at(series.x, t), t, t, 0), heads

    tails = Tails.initial(model, evidence, n, series.x.dtype)
    tails, heads = span.loop(body, (tails, buffers_for(jax.tree.map(lambda leaf: leaf[:1], tails.summary), n)), 0, n)
    scores = pair_scores(model, heads, tails, jnp.ones(1, bool), evidence, jax.random.wrap_key_data(key))[:, 0]
    none = -jnp.inf if certain else jnp.log1p(-series.hazard) - jnp.log(series.hazard)
    last = jax.nn.softmax(within(series, scores, -np.inf).at[0].add(none))
    return {"last": last, "valid": jnp.isfinite(last.sum())}


def _solve(batch: Batch, evidence: str, key: Any, certain: bool) -> Posterior:
    keys, n = keys_for(evidence, key, batch), padded_length(batch.n)
    slots_needed(batch, None)
    cost = Plan("A direct method", "Use fewer series a call.", 3 * n, 20 * n, n)
    if not uses_moments(batch.series.model, evidence):
        cost = plan(cost.name, batch, None, advice=cost.alternative)
    return Posterior(**batch.unflatten(run(_kernel, batch, cost, TIME_AXES, keys, evidence=evidence, certain=certain)))


def exactly_one(
    x: Any, model: ModelLike = None, *, evidence: str = "marginal", key: Any = None, lengths: Any = None
) -> Posterior:
    """`.last` given that there is exactly one change, equally likely anywhere (the paper's Section 3.1).

    The arguments are those of `jacobi`.
    """
    batch = prepare(x, model, DEFAULT_HAZARD, lengths, others=key)
    if not is_traced(batch.series.length) and (batch.series.length < 2).any():
        raise InputError("A series of one value has no room for a change. Use at_most_one.")
    return _solve(batch, evidence, key, True)


def at_most_one(
    x: Any,
    model: ModelLike = None,
    hazard: Any = DEFAULT_HAZARD,
    *,
    evidence: str = "marginal",
    key: Any = None,
    lengths: Any = None,
) -> Posterior:
    """`.last` given that there is no change or one (the paper's Section 3.2). The arguments are those of `jacobi`."""
    return _solve(prepare(x, model, hazard, lengths, others=key), evidence, key, False)
