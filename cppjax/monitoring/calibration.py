"""The threshold at which streams without a change raise a given rate of false alarms."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.accounts import stream
from cppjax.accounts.stream import Tolerant
from cppjax.engine import compiling, plans
from cppjax.hazards import Chances
from cppjax.models import Poisson
from cppjax.models.base import Context, Model, remember, select, split_row
from cppjax.models.positioned import is_numerical
from cppjax.monitoring import alarm
from cppjax.recursions import filter as filtering

STREAMS = 64
SLOTS = 32  # merging keeps the mass of recent starts, so few of them give nearly the same odds
MOST_STEPS = 6000
MOST_WORK = 3e8  # numbers updated
LEVELS = np.arange(-3.0, 13.0, dtype=np.float32)  # thresholds tried, as log odds
ENOUGH_ALARMS = 40


def _count_alarms(
    model: Model, hazard: Any, rows: Array, steps: Array, *, slots: int, recent: int, draws: bool
) -> tuple[Array, Array]:
    """Alarms at each level. With `draws`, each missing value in `rows` is drawn from the predictive.

    Drawing each value from the predictive and then adding it is the same as drawing parameters once from the
    posterior, and then values given them.
    """
    streams, dtype = len(rows), rows.dtype

    def next_row(model: Model, source: Any, t: Array, row: Array, key: Array) -> tuple[Any, Array]:
        (stats, past), known = source, row[1:] if model.given else jnp.zeros(0, dtype)
        context = Context(t.astype(dtype), jnp.array(True), past, jnp.nan_to_num(known, nan=1))
        drawn = model.predictive(stats, context).sample(key).astype(dtype)
        row = jnp.where(jnp.isnan(row), jnp.append(drawn, known) if model.given else drawn, row)
        value, _, missing = split_row(model, row)
        return (select(missing, stats, model.add(stats, value, context)), remember(past, value, missing)), row

    def body(t: Array, loop: Any) -> Any:
        sources, state, quiet_until, counts = loop
        row = rows[:, t]
        if draws:
            keys = jax.random.split(jax.random.fold_in(jax.random.key(0), t), streams)
            sources, row = jax.vmap(next_row, (0, 0, None, 0, 0))(model, sources, t, row, keys)
        state, _ = alarm.step_all(model, hazard, state, row)
        raised = alarm.news(state, quiet_until, recent)[1] > LEVELS[:, None]
        return sources, state, jnp.where(raised, state.seen, quiet_until), counts + raised

    state = filtering.initial_states(model, slots=slots, dtype=dtype)
    sources = jax.tree.map(lambda leaf: leaf[..., 0], state.stats), state.past
    ones = jnp.ones((len(LEVELS), streams), jnp.int32)
    _, state, _, counts = lax.fori_loop(jnp.int32(0), steps, body, (sources, state, ones, 0 * ones))
    return counts, ~jnp.isnan(state.log_weight).any(-1)


def _bound(hazard: Any, rate: float) -> float:
    """Without a change, the odds of one grow by the hazard a step on average, so they seldom reach hazard / rate."""
    if isinstance(hazard, Chances):
        change = hazard.by_time[:, 0, -1] * hazard.by_age[:, 0, -1]
        hazard = np.maximum(
            change * (hazard.by_time[:, 0, -1] < 1),
            1 / (1 + np.cumprod(hazard.by_age[:, 1], -1).sum(-1)) * (hazard.by_time[:, 0, -1] == 1),
        )
    return math.log(np.mean(hazard) / rate)


def _plain_counts(model: Any) -> bool:
    return type(model) is Poisson and not model.exposure


def _rows(model: Model, warm: np.ndarray) -> np.ndarray:
    """The warm-up, and after it whatever can be known in advance: given columns, or values that NumPy can draw."""
    if isinstance(model, Tolerant):
        return stream.simulate(model, warm, MOST_STEPS)
    rows = warm[:, np.random.default_rng(0).integers(warm.shape[1], size=MOST_STEPS)]
    rows[..., 0 if model.given else slice(None)] = np.nan
    if _plain_counts(model):  # JAX's sampler for them takes five seconds to compile
        rng, prior = np.random.default_rng(0), vars(model)
        rates = rng.gamma(prior["shape"] + np.nansum(warm, 1), 1 / (prior["rate"] + (~np.isnan(warm)).sum(1)))
        rows[:] = rng.poisson(np.minimum(rates, 1e18)[:, None], rows.shape)
    rows[:, : warm.shape[1]] = warm[:, :MOST_STEPS]
    return rows


def log_odds_for(rate: float, model: Model, hazard: Any, warm: np.ndarray, slots: int, recent: int) -> float:
    """By simulation; or, where streams cannot be simulated in seconds, by a bound that holds if the model does."""
    steps, slots = int(np.clip(40 / rate / STREAMS, 1500, MOST_STEPS)), min(slots, SLOTS)
    steps = min(steps, int(MOST_WORK / (STREAMS * slots * plans.stats_size(model))))
    if steps < 1000 or is_numerical(model) or (model.given and np.isnan(warm).all()):
        return _bound(hazard, rate)
    picked = np.linspace(0, len(warm) - 1, STREAMS).round().astype(int)
    model, own, warm = jax.tree.map(lambda leaf: np.asarray(leaf)[picked], (model, hazard, warm))
    options = {"slots": slots, "recent": recent, "draws": not (isinstance(model, Tolerant) or _plain_counts(model))}
    counts, sound = compiling.call(
        _count_alarms, model, own, _rows(model, warm), np.int32(steps), work=MOST_WORK, **options
    )
    if sound.mean() < 0.5:  # streams from this prior overflow
        return _bound(hazard, rate)
    counts, wanted = counts[:, sound].sum(1), rate * steps * sound.sum()
    trusted = max(int((counts >= ENOUGH_ALARMS).sum()), 1)
    log_counts = np.minimum.accumulate(np.log(np.maximum(counts[: trusted + 1], 0.5)))
    if math.log(wanted) >= log_counts[-1] and wanted >= ENOUGH_ALARMS:
        found = float(np.interp(-math.log(wanted), -log_counts, LEVELS[: len(log_counts)]))
    else:
        # Beyond what was seen often enough: the chance that a likelihood ratio reaches h falls as 1 / h.
        found = float(LEVELS[trusted - 1] + log_counts[trusted - 1] - math.log(wanted))
    # A warm-up shows only part of an odd noise law, so a simulation from it is not trusted to go below the bound.
    is_odd = isinstance(model, Tolerant) and bool(np.any(model.step + model.tail + model.correlation))
    return max(found, _bound(hazard, rate)) if is_odd else max(found, min(_bound(hazard, rate), 0.0) - 3)
