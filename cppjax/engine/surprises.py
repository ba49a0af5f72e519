"""The density of a next value under a numerical model, however far it lies from the series.

A model's draws were placed for the values seen, and few of them suit a surprising one. Such a value is best explained
by a segment that is new or very young. So for those segments, draws are placed anew with the value in view.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.engine.proposals import fitted_to, seeded
from cppjax.models.base import Model
from cppjax.models.integration.table import log_evidences
from cppjax.numerics.loops import Span
from cppjax.numerics.sums import is_possible
from cppjax.recursions import predictive
from cppjax.recursions.predictive import Forecast

SHARE = 4.0  # of the usual number of draws


def _rows_of(model: Model, values: Array, known: Array) -> Array:
    """Values `(k, ...)` with the same given columns beside each."""
    if not model.given:
        return values
    return jnp.column_stack([values, jnp.broadcast_to(known, (len(values), model.given))])


def log_prob(forecast: Forecast, value: Array) -> Array:
    model, state, recent = forecast.model, forecast.state, forecast.recent
    past, rows = (state.past, None) if recent is None else recent
    # The earlier values come first, for the lags' sake. The row before them keeps any start from being the first.
    earlier = jnp.concatenate([jnp.full_like(value, jnp.nan)[None], past.reshape(-1, *value.shape)[::-1]])
    lead, last = (_rows_of(model, values, forecast.known) for values in (earlier, value[None]))
    x = jnp.concatenate([lead, last] if rows is None else [lead, rows, last])
    table = log_evidences(seeded(fitted_to(model, x), 0, SHARE), x, Span(len(x)))[len(lead) :]
    young = jnp.where(is_possible(table[:, -1]), table[:, -1] - table[:, -2], -jnp.inf)

    state = predictive.with_next_start(forecast)
    starts = state.seen + np.arange(1 - len(young), 1, dtype=np.int32)
    # The first segment may have a prior of its own, so it keeps its draws unless it is yet to begin.
    is_young = (state.start == starts[:, None]) & ((starts > 0) | (state.seen == 0))[:, None]
    by_young = jax.nn.logsumexp(jnp.where(is_young, state.log_weight + young[:, None], -jnp.inf))
    log_older = jnp.where(is_young.any(0), -jnp.inf, state.log_weight)
    log_share = jax.nn.logsumexp(log_older)
    older = state._replace(log_weight=jnp.where(log_share > -jnp.inf, log_older - log_share, state.log_weight))
    total = jnp.logaddexp(by_young, log_share + predictive.log_prob_under(older, forecast, value))
    return jnp.where(jnp.isnan(value).all(), jnp.nan, jnp.where(is_possible(total), total, -jnp.inf))
