"""The posterior predictive distribution of the next value.

It is a mixture with a component for each start of the current segment, weighted by P(i+), and one for a change at the
next step. With unknowns it is also a mixture over their values. Each function takes a `Forecast` for one series and one
argument, so that they can all be mapped in the same way.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cppjax.hazards import Prepared
from cppjax.models.base import Model
from cppjax.models.lazy import Distribution, laws
from cppjax.models.series import Series, contexts
from cppjax.numerics.quantiles import invert
from cppjax.recursions.filter import State, log_prior_step, next_stats, over_slots

YOUNG = (
    3  # values in the oldest segment for which a numerical model places its draws anew; see `integration/surprises.py`
)


class Recent(NamedTuple):
    past: Array  # the model's lags before these rows
    rows: Array  # the last `YOUNG`; missing before the series began

    @classmethod
    def of(cls, series: Series) -> "Recent":
        index = series.length + jnp.arange(-YOUNG, 0, dtype=jnp.int32)
        rows = jnp.where(index >= 0, series.x[jnp.maximum(index, 0)].T, jnp.nan).T
        return cls(contexts(series.model, series.x)[2].past[jnp.maximum(index[0], 0)], rows)


class Forecast(NamedTuple):
    """One series' filter, and what is known about its next value.

    With `shares` it is a mixture of filters, one for each value of the unknowns. All but `known` lead with that axis.
    """

    model: Model
    state: State
    hazard: Prepared
    known: Any
    recent: Recent | None = None
    shares: Any = None

    def part(self, index: Array) -> "Forecast":
        model, state, hazard, recent = jax.tree.map(
            lambda leaf: leaf[index], (self.model, self.state, self.hazard, self.recent)
        )
        return Forecast(model, state, hazard, self.known, recent)


Question = Callable[[Forecast, Array], Array]


def mixing(in_logs: bool) -> Callable[[Question], Question]:
    """Extend a function whose result is an expectation, or the log of one, to a mixture over unknowns."""

    def decorator(question: Question) -> Question:
        @functools.wraps(question)
        def wrapper(forecast: Forecast, argument: Array) -> Array:
            if (shares := forecast.shares) is None:
                return question(forecast, argument)
            answers = jax.vmap(lambda index: question(forecast.part(index), argument))(
                jnp.arange(len(shares), dtype=jnp.int32)
            )
            return jax.nn.logsumexp(answers + jnp.log(shares)) if in_logs else laws.weighted_sum(shares, answers)

        return wrapper

    return decorator


def pooled(model: Model, state: State) -> State:
    stats, log_weight = model.pool(state.stats, state.log_weight)
    return state._replace(stats=stats, log_weight=log_weight, start=state.start[: len(log_weight)])


def with_next_start(forecast: Forecast) -> State:
    """Return the filter with a slot for a change at the next value, and the weights before that is seen."""
    model, state, hazard = forecast[:3]
    opening, staying = log_prior_step(hazard, state)
    blank = next_stats(model, state)
    return state._replace(
        stats=jax.tree.map(lambda *both: jnp.concatenate(both, -1), state.stats, blank),
        log_weight=jnp.where(state.seen > 0, jnp.append(staying, opening), jnp.append(state.log_weight, -jnp.inf)),
        start=jnp.append(state.start, state.seen),
    )


def _components(
    forecast: Forecast, state: State | None = None
) -> tuple[Array, Callable[[Callable[[Distribution], Array]], Array]]:
    """Return the mixture's log weights, and a function that evaluates something of each component."""
    model, known = forecast.model, forecast.known
    state = pooled(model, with_next_start(forecast) if state is None else state)
    return state.log_weight, lambda what: over_slots(
        lambda stats, at: what(model.predictive(stats, at)), state, known, 0
    )


@mixing(in_logs=False)
def mean(forecast: Forecast, _: Array) -> Array:
    log_weight, each = _components(forecast)
    return laws.weighted_sum(jnp.exp(log_weight), each(lambda law: law.mean))


def log_prob_under(state: State, forecast: Forecast, value: Array) -> Array:
    """The log density under the slots of `state`, which is like that of `with_next_start`."""
    log_weight, each = _components(forecast, state)
    return jax.nn.logsumexp(log_weight + each(lambda law: laws.log_density(law, value)))


@mixing(in_logs=True)
def log_prob(forecast: Forecast, value: Array) -> Array:
    log_density = log_prob_under(with_next_start(forecast), forecast, value)
    return jnp.where(jnp.isnan(value).all(), jnp.nan, log_density)


@mixing(in_logs=False)
def cdf(forecast: Forecast, value: Array) -> Array:
    log_weight, each = _components(forecast)
    total = laws.weighted_sum(
        jnp.exp(log_weight), each(lambda law: laws.cdf(law, jnp.where(jnp.isfinite(value), value, 0)))
    )
    return jnp.where(jnp.isfinite(value), jnp.clip(total, 0, 1), (jnp.sign(value) + 1) / 2)


def quantile(forecast: Forecast, level: Array) -> Array:
    log_weight, each = _components(forecast if forecast.shares is None else forecast.part(forecast.shares.argmax()))
    return invert(functools.partial(cdf, forecast), level, each(lambda law: law.mean)[jnp.argmax(log_weight)])


def sample(forecast: Forecast, key: Array) -> Array:
    if forecast.shares is not None:
        part_key = jax.random.fold_in(jax.random.wrap_key_data(key), 2)
        forecast = forecast.part(jax.random.categorical(part_key, jnp.log(forecast.shares)))
    state, (slot_key, value_key) = with_next_start(forecast), jax.random.split(jax.random.wrap_key_data(key))
    slot = jax.random.choice(slot_key, len(state.start), (1,), p=jnp.exp(state.log_weight))
    chosen = state._replace(stats=jax.tree.map(lambda leaf: leaf[..., slot], state.stats), start=state.start[slot])
    drawn = over_slots(
        lambda stats, at: forecast.model.predictive(stats, at).sample(value_key), chosen, forecast.known, 0
    )
    return drawn[0].astype(state.log_weight.dtype)
