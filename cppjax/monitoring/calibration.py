"""Calibrates each stream's threshold to a rate of false alarms, by simulation.

Copies of the stream without a change are filtered, and their alarms are counted at many thresholds at once. A rate too
low to observe is extrapolated, since the chance that a likelihood ratio reaches h falls as 1 / h. A model that is too
slow to simulate gets that bound itself.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.hazards import HazardTables, Prepared
from cppjax.models.base import Context, Model
from cppjax.models.numerical import is_numerical
from cppjax.models.series import remember, split_row
from cppjax.monitoring import alarm
from cppjax.numerics.loops import select
from cppjax.recursions import filter as filtering
from cppjax.runtime import compiling, plans, resources
from cppjax.runtime.threads import in_threads

LANES, STEPS = 16, 1550  # copies of one stream in a launch, and their length
SLOTS = 16  # merging keeps the mass of recent starts, so few of them give nearly the same odds
MOST_LAUNCHES = 16  # for all of a named model's streams, unless they are more
MOST_WORK = 3e8  # numbers updated in those launches
FEWEST_LAUNCHES = 3  # a model that is too slow for so many gets the bound
WANTED_ALARMS = 100  # beyond so many, more launches add little
LEVELS = np.arange(-4.0, 21.0, dtype=np.float32)  # thresholds tried, as log odds
ENOUGH_ALARMS = 15
SLOPE_LEVELS, SLOWEST_FALL = 2, 0.4  # over which the fall in the log of the alarms is measured, and the least believed
SETTLING = 50  # values of a copy in which its model learns, and whose alarms do not count

Simulator = Callable[[int, tuple[int, int], int], np.ndarray]
"""Of a stream, for `(lanes, steps)` and the number of the launch."""


def _count_alarms(
    model: Model, hazard: Prepared, rows: Array, skipped: Array, seed: Array, *, slots: int, recent: int, draws: bool
) -> tuple[Array, Array]:
    """Alarms at each level. With `draws`, each missing value in `rows` is drawn from the predictive.

    Drawing each value from the predictive and then adding it is the same as drawing parameters once from the
    posterior, and then values given them.
    """
    streams, dtype = len(rows), rows.dtype
    model, hazard = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (streams, *leaf.shape)), (model, hazard))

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
            keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), t), streams)
            sources, row = jax.vmap(next_row, (0, 0, None, 0, 0))(model, sources, t, row, keys)
        state, _ = alarm.step_all(model, hazard, state, row)
        raised = alarm.odds_of_new_change(state, quiet_until, recent)[1] > LEVELS[:, None]
        return (
            sources,
            state,
            jnp.where(raised, state.seen, quiet_until),
            counts + (raised & (t >= skipped)).astype(counts.dtype),
        )

    state = filtering.initial_states(model, slots=slots, dtype=dtype)
    sources = jax.tree.map(lambda leaf: leaf[..., 0], state.stats), state.past
    ones = jnp.ones((len(LEVELS), streams), jnp.int32)
    _, state, _, counts = lax.fori_loop(jnp.int32(0), jnp.int32(rows.shape[1]), body, (sources, state, ones, 0 * ones))
    return counts, ~jnp.isnan(state.log_weight).any(-1)


def _usual_hazard(hazard: Array | HazardTables) -> np.ndarray:
    """`(streams,)` The chance of a change at each value, once a stream is old."""
    if not isinstance(hazard, HazardTables):
        return np.asarray(hazard, float)
    by_time, by_age = np.asarray(hazard.by_time, float)[:, 0, -1], np.asarray(hazard.by_age, float)
    mean_length = 1 + np.cumprod(by_age[:, 1], -1).sum(-1)
    return np.where(by_time < 1, by_time * by_age[:, 0, -1], 1 / mean_length)


def _level_for(counts: np.ndarray, wanted: float) -> float:
    """From the alarms at each level, the one at which so many are to be expected."""
    if wanted >= ENOUGH_ALARMS and wanted >= counts[-1]:
        log_counts = np.minimum.accumulate(np.log(np.maximum(counts, 0.5)))
        return float(np.interp(-math.log(wanted), -log_counts, LEVELS))
    # The chance that a likelihood ratio reaches h falls as 1 / h; or more slowly, where the model misfits.
    trusted = max(int((counts >= ENOUGH_ALARMS).sum()) - 1, 0)
    lower = max(trusted - SLOPE_LEVELS, 0)
    fall = math.log(max(counts[lower], 1) / max(counts[trusted], 1)) / (trusted - lower) if trusted else 1.0
    surely = np.maximum(counts - 2 * np.sqrt(counts) * (np.arange(len(counts)) > trusted), 1e-12)[trusted:]
    return float((LEVELS[trusted:] + np.log(surely / wanted) / np.clip(fall, SLOWEST_FALL, 1)).max())


class CalibrationInput(NamedTuple):
    """`model` and `hazard` are a flat batch."""

    rate: float
    model: Model
    hazard: Any
    slots: int
    recent: int

    def _of(self, stream: int) -> tuple[Model, Any]:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[stream], (self.model, self.hazard))

    def bounds(self) -> np.ndarray:
        """Log odds that keep to the rate if the model is right, and take no simulation.

        Without a change, the odds of one grow by the hazard a step on average, so they seldom reach hazard / rate.
        """
        return np.log(_usual_hazard(self.hazard) / self.rate)

    def by_simulation(
        self,
        streams: list[int],
        rows: Simulator,
        launches: int,
        report: Callable[[float], None],
        skipped: int = SETTLING,
    ) -> np.ndarray:
        """Log odds for these streams. Missing values after the `skipped` are drawn from the model's predictive."""
        slots, dtype = min(self.slots, SLOTS), jax.tree.leaves(self.hazard)[0].dtype

        def counted(job: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
            stream, launch = job
            block = rows(stream, (LANES, STEPS), launch).astype(dtype)
            options = {"slots": slots, "recent": self.recent, "draws": bool(np.isnan(block[:, skipped:]).any())}
            seed = np.int32(launch + launches * stream)
            return compiling.call(
                _count_alarms, *self._of(stream), block, np.int32(skipped), seed, work=MOST_WORK, **options
            )

        jobs = [(stream, launch) for stream in streams for launch in range(launches)]
        outcomes = in_threads(counted, jobs, resources.cores(), report)
        log_odds = self.bounds()[streams]
        for k, bound in enumerate(log_odds.tolist()):
            counts, sound = (
                np.concatenate(each, -1) for each in zip(*outcomes[k * launches :][:launches], strict=True)
            )
            if sound.mean() >= 0.5:  # else streams from this prior overflow, and the bound stays
                level = _level_for(counts[:, sound].sum(1), self.rate * (STEPS - skipped) * sound.sum())
                log_odds[k] = max(level, min(bound, 0.0) - 3)
        return log_odds

    def after(self, warm: np.ndarray, report: Callable[[float], None]) -> np.ndarray:
        """Log odds for a named model, whose copies go on from these values. One too slow to simulate gets a bound."""
        model, warm = self.model, warm[:, -STEPS // 4 :]
        affordable = int(MOST_WORK / (LANES * STEPS * min(self.slots, SLOTS) * plans.stats_size(model)))
        if affordable < FEWEST_LAUNCHES or is_numerical(model) or (model.given and np.isnan(warm).all()):
            return self.bounds()
        traits = [
            np.nan_to_num(leaf, nan=np.inf).reshape(len(warm), -1) for leaf in jax.tree.leaves((*self[1:3], warm))
        ]
        _, distinct, which = np.unique(np.hstack(traits), True, True, axis=0)
        launches = min(
            min(affordable, MOST_LAUNCHES) // len(distinct), math.ceil(WANTED_ALARMS / self.rate / (LANES * STEPS))
        )

        def rows(stream: int, shape: tuple[int, int], launch: int) -> np.ndarray:
            seen, rng = warm[stream], np.random.default_rng([stream, launch])
            block = seen[rng.integers(len(seen), size=shape)]  # for its given columns
            values = (
                self._of(stream)[0].simulate_after(seen, rng, shape) if "simulate_after" in vars(type(model)) else None
            )
            block[..., 0 if model.given else slice(None)] = np.nan if values is None else values
            block[:, : len(seen)] = seen
            return block

        return self.by_simulation(distinct.tolist(), rows, max(launches, 1), report, warm.shape[1])[which.ravel()]
