"""The density of a next value under a numerical model, however far it lies from the series.

A model's draws were placed for the values seen, and few of them suit a surprising one. Such a value is best explained
by a segment that is new or very young. So for those segments, draws are placed anew with the value in view.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.integration.proposals import fitted_to, seeded
from cppjax.integration.segments import log_evidences
from cppjax.models.base import Context, Model
from cppjax.models.numerical import Particles
from cppjax.numerics.loops import Span
from cppjax.numerics.special import is_possible
from cppjax.recursions import predictive
from cppjax.recursions.predictive import Forecast

SHARE = 4.0  # of the usual number of draws
FEWEST_DRAWS = 5  # that must effectively bear on a value, in a new segment, for its density there to mean anything
GREATEST_ERROR = 0.01  # in the whole density, from the noise of those draws
GREATEST_PART = 0.5  # of a value's density that may come from a new segment, whose draws are few among those pooled


def _rows_of(model: Model, values: Array, known: Array) -> Array:
    """Values `(k, ...)` with the same given columns beside each."""
    if not model.given:
        return values
    return jnp.column_stack([values, jnp.broadcast_to(known, (len(values), model.given))])


@predictive.mixing(in_logs=True)
def usual_log_prob(forecast: Forecast, value: Array) -> Array:
    """The log density by the draws that the model has; NaN if they do not suit this value."""
    model, state, log_density = (
        forecast.model,
        predictive.with_next_start(forecast),
        predictive.log_prob(forecast, value),
    )
    if forecast.recent is None:  # a stream's draws were placed for its first values alone
        return jnp.full_like(log_density, jnp.nan)
    stats = jax.tree.map(lambda leaf: leaf[..., -1], state.stats)
    at = Context(jnp.zeros_like(log_density), state.seen == 0, state.past, forecast.known)
    nodes = jax.tree.leaves(model.add(stats, value, at), lambda node: isinstance(node, Particles))
    counts = jnp.stack([1 / jnp.exp(2 * node.log_mass).sum() for node in nodes if isinstance(node, Particles)])
    part, count = jnp.exp(state.log_weight[-1] + model.log_predictive(stats, value, at) - log_density), counts.min()
    is_served = (count >= FEWEST_DRAWS) & (part <= GREATEST_PART) & (part <= GREATEST_ERROR * jnp.sqrt(count))
    return jnp.where(is_served, log_density, jnp.nan)


@predictive.mixing(in_logs=True)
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
