"""When a monitor raises an alarm: the rule, its compiled loop, and a threshold for a false-alarm rate."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.errors import InputError
from cppjax.models.base import Context, Model, remember
from cppjax.monitoring.packed import Packed
from cppjax.recursions import filter as filtering
from cppjax.recursions.filter import State
from cppjax.recursions.forward import at, is_sound

SIMULATED_STREAMS = 64
MAX_SIMULATED_STATS = 100
LEVELS = np.arange(-3.0, 13.0)  # thresholds tried, as log odds
ENOUGH_ALARMS = 40


class Alarm(NamedTuple):
    """One change, reported once.

    Attributes:
        stream: Which stream it is in; 0 if there is only one.
        index: The value that raised the alarm, counted from 0.
        location: The likeliest first value after the change.
        probability: That of a recent change since the last alarm.
        direction: "up" or "down", the sign of `size`.
        size: The mean of the values since `location`, less that of up to `recent` values before it; of the
            channel that moved most, if there are several. NaN if either side has only missing values.
    """

    stream: int
    index: int  # type: ignore[assignment]
    location: int
    probability: float
    direction: str
    size: float


def _recent(state: State, quiet_until: Array, recent: int) -> tuple[Array, Array]:
    """Which starts would be news, and the log odds that the last change is one of them."""
    news = state.start >= jnp.maximum(quiet_until, state.seen - recent)[..., None]
    mass = jnp.exp(state.log_weight)
    return news, jnp.log(jnp.where(news, mass, 0).sum(-1) / jnp.where(news, 0, mass).sum(-1))


def _steps(model: Model, hazard: Array, state: State, rows: Array) -> tuple[State, Array]:
    """Advance a batch of streams, which have all seen the same number of values."""
    full = filtering.is_full(jax.tree.map(lambda leaf: leaf[0], state))
    state = lax.cond(full, jax.vmap(lambda state: filtering.merge(state, jnp.array(True))), lambda state: state, state)
    return jax.vmap(lambda model, hazard, state, row: filtering.stepper(model, hazard)(state, row, True))(
        model, hazard, state, rows
    )


@functools.partial(jax.jit, static_argnames="recent")
def advance(settings: Packed, carry: Packed, block: Array, recent: int) -> tuple[Packed, Array]:
    """Take times from a block, `(time, stream, ...)`. Its last time is not data, but says how many to take.

    Returns for each time and stream the alarm's location, 0 for none, -1 if the arithmetic failed; and its log
    odds. One compiled loop serves every count, so no split into blocks can change a bit of the answer.
    """
    (model, hazard, threshold), count = settings.unpacked(), block.ravel()[-1].astype(jnp.int32)

    def body(k: Array, loop: Any) -> Any:
        (state, quiet_until), records = loop
        state, score = _steps(model, hazard, state, at(block, k))
        news, log_odds = _recent(state, quiet_until, recent)
        likeliest = jnp.argmax(jnp.where(news, state.log_weight, -jnp.inf), -1, keepdims=True)
        raised = log_odds > threshold
        location = jnp.where(raised, jnp.take_along_axis(state.start, likeliest, -1)[:, 0], 0)
        record = jnp.stack([jnp.where(is_sound(score), location, -1), log_odds])
        return (state, jnp.where(raised, state.seen, quiet_until)), lax.dynamic_update_index_in_dim(
            records, record, k, 0
        )

    records = jnp.zeros((len(block) - 1, 2, block.shape[1]), block.dtype)
    after, records = lax.fori_loop(0, count, body, (carry.unpacked(), records))
    return Packed.of(after), records


@functools.partial(jax.jit, static_argnames=("slots", "recent"))
def _count_alarms(
    model: Model, hazard: Array, warm: Array, steps: Array, slots: int, recent: int
) -> tuple[Array, Array]:
    """Alarms at each level, on streams without a change that carry on from the warm-up values.

    Drawing each value from the predictive and then adding it is the same as drawing parameters once from the
    posterior, and then values given them.
    """
    streams, dtype = len(hazard), hazard.dtype

    def next_value(model: Model, source: Any, t: Array, given: Array, key: Array) -> tuple[Any, Array]:
        stats, past = source
        context = Context(t.astype(dtype), jnp.array(True), past, jnp.zeros(0, dtype))
        value = jnp.where(model.is_missing(given), model.predictive(stats, context).sample(key).astype(dtype), given)
        return (model.add(stats, value, context), remember(past, value, jnp.array(False))), value

    def body(t: Array, loop: Any) -> Any:
        sources, state, quiet_until, counts = loop
        given = jnp.where(t < warm.shape[1], warm[:, jnp.minimum(t, warm.shape[1] - 1)], jnp.nan)
        keys = jax.random.split(jax.random.fold_in(jax.random.key(0), t), streams)
        sources, rows = jax.vmap(next_value, (0, 0, None, 0, 0))(model, sources, t, given, keys)
        state, _ = _steps(model, hazard, state, rows)
        raised = _recent(state, quiet_until, recent)[1] > LEVELS[:, None]
        return sources, state, jnp.where(raised, state.seen, quiet_until), counts + raised

    sources = jax.vmap(lambda model: (model.empty(jnp.array(True)), jnp.full(model.lags, jnp.nan, dtype)))(model)
    state = filtering.initial_states(model, slots, dtype)
    ones = jnp.ones((len(LEVELS), streams), jnp.int32)
    _, state, _, counts = lax.fori_loop(0, steps, body, (sources, state, ones, 0 * ones))
    return counts, ~jnp.isnan(state.log_weight).any(-1)


def calibrated_log_odds(model: Model, hazard: Any, warm: np.ndarray, rate: float, slots: int, recent: int) -> float:
    """The threshold at which streams like these raise `rate` false alarms a value. Call it with x64 enabled."""
    if model.given or filtering.stats_size(model) > MAX_SIMULATED_STATS:
        raise InputError(
            f"Streams of this {type(model).__name__} cannot be simulated quickly. Pass threshold=, such as 0.99."
        )
    rows = np.linspace(0, len(hazard) - 1, SIMULATED_STREAMS).round().astype(int)
    steps = int(np.clip(60 / rate / SIMULATED_STREAMS, 1500, 10_000))
    sample = jax.tree.map(lambda leaf: np.asarray(leaf)[rows], (model, hazard, warm))
    counts, sound = map(np.asarray, _count_alarms(*sample, np.int32(steps), slots, recent))
    if sound.mean() < 0.5:
        raise InputError("Most streams simulated from this prior overflow. Narrow the prior, or pass threshold=.")
    counts, wanted = counts[:, sound].sum(1), rate * steps * sound.sum()
    trusted = max(int((counts >= ENOUGH_ALARMS).sum()), 1)
    log_counts = np.minimum.accumulate(np.log(np.maximum(counts[: trusted + 1], 0.5)))
    if math.log(wanted) >= log_counts[-1] and wanted >= ENOUGH_ALARMS:
        return float(np.interp(-math.log(wanted), -log_counts, LEVELS[: len(log_counts)]))
    # Beyond what was seen often enough: the chance that a likelihood ratio reaches h falls as 1 / h.
    return float(LEVELS[trusted - 1] + log_counts[trusted - 1] - math.log(wanted))
