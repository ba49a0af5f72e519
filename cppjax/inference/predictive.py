"""The distribution of the next value: a mixture over P(i+), and over a change at the next step."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.engine.arrays import as_array, as_key, scope, whole_number
from cppjax.errors import InputError
from cppjax.models.base import Model, is_traced
from cppjax.models.lazy import laws
from cppjax.numerics.quantiles import invert
from cppjax.recursions.filter import State, blank_stats, over_slots

CELLS_AT_ONCE = 2**22


class Forecast(NamedTuple):
    """One series' filter, and what is known about its next value."""

    model: Model
    state: State
    hazard: Array
    known: Array


def pooled(model: Model, state: State) -> State:
    stats, log_weight = model.pool(state.stats, state.log_weight)
    return state._replace(stats=stats, log_weight=log_weight, start=state.start[: len(log_weight)])


def _components(forecast: Forecast) -> tuple[Array, Callable[[Callable[[Any], Array]], Array]]:
    """The log weights of the mixture, and a function that evaluates something of each component."""
    model, state, hazard, known = forecast
    hazard = jnp.where(state.seen > 0, hazard, 0)
    state = state._replace(
        stats=jax.tree.map(lambda *both: jnp.concatenate(both, -1), state.stats, blank_stats(model, hazard.dtype)),
        log_weight=jnp.append(state.log_weight + jnp.log1p(-hazard), jnp.log(hazard)),
        start=jnp.append(state.start, state.seen),
    )
    state = pooled(model, state)
    return state.log_weight, lambda what: over_slots(
        lambda stats, at: what(model.predictive(stats, at)), state, known, 0
    )


def _mean(forecast: Forecast, _: Array) -> Array:
    log_weight, each = _components(forecast)
    return laws.weighted_sum(jnp.exp(log_weight), each(lambda law: law.mean))


def _log_prob(forecast: Forecast, value: Array) -> Array:
    log_weight, each = _components(forecast)
    log_density = jax.nn.logsumexp(log_weight + each(lambda law: laws.log_density(law, value)))
    return jnp.where(jnp.isnan(value).all(), jnp.nan, log_density)


def _cdf(forecast: Forecast, value: Array) -> Array:
    log_weight, each = _components(forecast)
    total = laws.weighted_sum(
        jnp.exp(log_weight), each(lambda law: laws.cdf(law, jnp.where(jnp.isfinite(value), value, 0)))
    )
    return jnp.where(jnp.isfinite(value), jnp.clip(total, 0, 1), (jnp.sign(value) + 1) / 2)


def _quantile(forecast: Forecast, level: Array) -> Array:
    log_weight, each = _components(forecast)
    return invert(functools.partial(_cdf, forecast), level, each(lambda law: law.mean)[jnp.argmax(log_weight)])


def _sample(forecast: Forecast, key: Array) -> Array:
    model, state, hazard, known = forecast
    slot_key, change_key, value_key = jax.random.split(jax.random.wrap_key_data(key), 3)
    slot = jax.random.choice(slot_key, len(state.start), (1,), p=jnp.exp(state.log_weight))
    changes = jax.random.bernoulli(change_key, hazard) & (state.seen > 0)
    stats = jax.tree.map(
        lambda blank, own: jnp.where(changes, blank, own[..., slot]),
        blank_stats(model, hazard.dtype),
        state.stats,
    )
    chosen = state._replace(stats=stats, start=jnp.where(changes, state.seen, state.start[slot]))
    return over_slots(lambda stats, at: model.predictive(stats, at).sample(value_key), chosen, known, 0)[0].astype(
        hazard.dtype
    )


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(
    function: Callable[[Forecast, Array], Array], forecasts: Forecast, rows: Array, arguments: Array
) -> Array:
    """function(forecast of each row, its argument), a bounded number at a time."""
    cells = sum(leaf[0].size for leaf in jax.tree.leaves(forecasts.state))
    return lax.map(
        lambda pair: function(jax.tree.map(lambda leaf: leaf[pair[0]], forecasts), pair[1]),
        (rows, arguments),
        batch_size=max(1, CELLS_AT_ONCE // cells),
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Predictive:
    """The distribution of each series' next value. Arguments broadcast against the batch, as in NumPyro.

    For a model of several channels a value is a row. `log_prob` is then joint, while `cdf` and `quantile`
    describe each channel by itself.
    """

    _forecasts: Forecast = dataclasses.field(repr=False)
    batch_shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    _on_host: bool = dataclasses.field(repr=False, metadata={"static": True})

    @property
    def _event(self) -> tuple[int, ...]:
        model = self._forecasts.model
        return (model.columns,) if model.columns and not model.given else ()

    def _apply(self, function: Any, argument: Any, event: tuple[int, ...]) -> Any:
        on_host = self._on_host and not is_traced(argument)
        xp: Any = np if on_host else jnp
        try:
            shape = np.broadcast_shapes(argument.shape, self.batch_shape + event)
        except ValueError as error:
            raise InputError(
                f"Shape {argument.shape} does not broadcast against {self.batch_shape + event}."
            ) from error
        outer = shape[: len(shape) - len(event)]
        rows = np.arange(len(self._forecasts.hazard), dtype=np.int32).reshape(self.batch_shape)
        with scope(on_host):
            flat = xp.broadcast_to(argument, shape).reshape(-1, *event)
            result = xp.asarray(_evaluate(function, self._forecasts, np.broadcast_to(rows, outer).ravel(), flat))
        return result.reshape(outer + result.shape[1:])[()]

    def _floats(self, values: Any, name: str) -> Any:
        dtype = self._forecasts.hazard.dtype
        values = as_array(values, name)
        return (
            values
            if is_traced(values) and self._on_host
            else (np.asarray(values) if self._on_host else values).astype(dtype)
        )

    @property
    def mean(self) -> Any:
        """The mean; infinite or NaN where the tails are too heavy to have one."""
        return self._apply(_mean, self._floats(0, ""), ())

    def log_prob(self, value: Any) -> Any:
        """The log density, or log probability of a count."""
        return self._apply(_log_prob, self._floats(value, "value"), self._event)

    def cdf(self, value: Any) -> Any:
        """P(next value <= value)."""
        return self._apply(_cdf, self._floats(value, "value"), self._event)

    def quantile(self, level: Any) -> Any:
        """The least value whose `cdf` reaches `level`."""
        level = self._floats(level, "level")
        if not is_traced(level) and not ((level > 0) & (level < 1)).all():
            raise InputError(f"level must be strictly between 0 and 1, not {level}.")
        return self._apply(_quantile, level, ())

    def sample(self, draws: int, *, key: Any) -> Any:
        """`(draws, ...)` Independent draws of the next value."""
        with scope(self._on_host and not is_traced(key)):
            keys = jax.random.key_data(jax.random.split(as_key(key), (whole_number("draws", draws), *self.batch_shape)))
        return self._apply(_sample, keys, keys.shape[-1:])


def known_columns(model: Model, known: Any, shape: tuple[int, ...], dtype: Any, xp: Any) -> Any:
    """The next row's given columns, for a flat batch."""
    if (known is None) == bool(model.given):
        need = (
            f"the next row's {model.given} given column(s)" if model.given else "nothing, since it has no given columns"
        )
        raise InputError(f"For this {type(model).__name__}, known= must hold {need}.")
    known = as_array(() if known is None else known, "known")
    try:
        return xp.broadcast_to(known, (*shape, model.given)).reshape(int(np.prod(shape)), model.given).astype(dtype)
    except ValueError as error:
        raise InputError(f"known has shape {known.shape}, but must broadcast to {(*shape, model.given)}.") from error
