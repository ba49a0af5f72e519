"""Watching live streams in fixed memory."""

import dataclasses
import math
import operator
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cppjax.engine import resources
from cppjax.engine.arrays import as_array, probability, scope, whole_number
from cppjax.engine.batch import (
    ModelLike,
    SeriesError,
    along_time,
    family_of,
    prepare,
    takes_rows,
    unusable_values,
    value_problem,
)
from cppjax.errors import AccuracyWarning, InputError
from cppjax.inference.forecasts import Estimate, estimates
from cppjax.inference.predictive import Forecast, Predictive, known_columns
from cppjax.models import Model
from cppjax.monitoring import alarm
from cppjax.monitoring.alarm import Alarm
from cppjax.monitoring.packed import Packed
from cppjax.numerics.summaries import average
from cppjax.recursions import filter as filtering
from cppjax.recursions.filter import State
from cppjax.recursions.forward import MAX_LENGTH

RESOLUTION_CHECK_EVERY = 256

_estimates = jax.jit(jax.vmap(estimates, (0, 0, None)))


@dataclasses.dataclass(frozen=True)
class Options:
    hazard: Any
    streams: int | None
    candidates: int
    false_alarms: float
    threshold: float | None
    recent: int
    warmup: int


class Running(NamedTuple):
    """The filter once its model is known. Every array has a leading axis of streams, but the threshold."""

    model: Model
    hazard: Any
    log_odds: Any
    state: State
    quiet_until: Any  # starts before this index have been reported, or precede a report

    def packed(self) -> tuple[Packed, Packed]:
        """What stays fixed and what changes, on the device."""
        with scope():
            return jax.device_put((Packed.of(self[:3]), Packed.of(self[3:])))

    @classmethod
    def of(cls, packed: tuple[Packed, Packed]) -> "Running":
        """The inverse of `packed`, in NumPy arrays."""
        settings, carry = jax.tree.map(np.asarray, packed)
        return cls(*settings.unpacked(), *carry.unpacked())


class Memory(NamedTuple):
    """All that a monitor knows. An update builds a new one, so a failed update changes nothing."""

    seen: int
    tail: np.ndarray  # (streams, time, ...) the latest values; all of them during the warm-up
    previous: np.ndarray  # (streams,) the location of the last alarm
    warm: np.ndarray  # the values that the model was scaled to
    running: tuple[Packed, Packed] | None


class Monitor:
    """Filters one stream or many, a value or a block at a time, and raises one alarm for each change.

    Args:
        model: A model. A family, its name, or None for `Normal`, is scaled to each stream's first values.
        hazard: The prior probability of a change at each value.
        streams: How many streams advance together; None for one, whose results have no batch axis.
        candidates: The starts kept, as in `pruned`.
        false_alarms: False alarms a value, to which the threshold is calibrated by a few seconds' simulation.
        threshold: Instead, the probability of a recent change above which to raise an alarm.
        recent: How many values back a change still counts as recent. One that takes longer to show raises no alarm.
        warmup: How many values a family is scaled to. They are filtered too, once they have all arrived.
    """

    def __init__(
        self,
        model: ModelLike = None,
        hazard: Any = 0.001,
        *,
        streams: int | None = None,
        candidates: int = 256,
        false_alarms: float = 1e-4,
        threshold: float | None = None,
        recent: int = 100,
        warmup: int = 50,
    ) -> None:
        self._family = family_of(model)
        self._options = Options(
            np.asarray(as_array(hazard, "hazard"), np.float64).tolist(),
            None if streams is None else whole_number("streams", streams),
            whole_number("candidates", candidates, 8),
            probability("false_alarms", false_alarms),
            None if threshold is None else probability("threshold", threshold),
            whole_number("recent", recent),
            whole_number("warmup", warmup, 2),
        )
        size = streams or 1
        self._shape: tuple[int, ...] = () if streams is None else (size,)
        needed = 8.0 * size * (40 * candidates + 4 * recent + 2 * warmup)
        resources.refuse_above(needed, resources.host_budget(), "This monitor", "Use fewer streams or candidates.")
        self._memory = Memory(0, np.zeros((size, 0)), np.zeros(size, np.int64), np.zeros(0), None)
        if isinstance(self._family, Model):
            event = () if self._family.columns is None else (self._family.columns,)
            nothing = np.full((size, 1, *event), np.nan)
            self._memory = self._memory._replace(
                tail=nothing[:, :0], warm=nothing, running=self._start(nothing).packed()
            )
        else:
            self._prepare(np.zeros((size, 1)), None)

    def _prepare(self, values: np.ndarray, family: Any) -> Any:
        batch = prepare(values.reshape(self._shape + values.shape[1:]), family, self._options.hazard)
        if batch.shape != self._shape:
            raise InputError(f"The hazard or model has batch shape {batch.shape}. Pass streams= to match.")
        return batch.series

    def _start(self, warm: np.ndarray) -> Running:
        options, series = self._options, self._prepare(warm, self._family)
        slots = filtering.slots_for(options.candidates)
        self._host_model = along_time(series.model)  # checks values without a trip to the device
        with scope():
            if options.threshold is not None:
                log_odds = math.log(options.threshold / (1 - options.threshold))
            else:
                log_odds = alarm.calibrated_log_odds(
                    series.model, series.hazard, warm, options.false_alarms, slots, options.recent
                )
            state = filtering.initial_states(series.model, slots, np.float64)
            quiet_until = np.ones(len(warm), np.int32)
            return Running(series.model, series.hazard, np.float64(log_odds), state, quiet_until)

    def _as_block(self, values: Any) -> np.ndarray:
        """The values as (streams, time, ...)."""
        block, rows = np.asarray(as_array(values, "values"), np.float64), takes_rows(self._family)
        lead = len(self._shape)
        if block.ndim == lead + rows:
            block = np.expand_dims(block, lead)
        tail = self._memory.tail
        event = tail.shape[2:] if tail.ndim > 2 or not rows else block.shape[-1:]
        if block.ndim != lead + 1 + rows or block.shape[:lead] != self._shape or block.shape[lead + 1 :] != event:
            one = self._shape + event
            raise InputError(
                f"values has shape {np.shape(values)}. Pass one value for each stream, shape {one}, "
                f"or a block with a time axis at position {lead}."
            )
        return block if lead else block[None]

    def update(self, values: Any) -> list[Alarm]:
        """Take one value for each stream, or a block with time after the streams' axis. Returns new alarms.

        NaN is missing. If any value is rejected, the monitor is left as it was.
        """
        block, memory = self._as_block(values), self._memory
        if memory.seen + block.shape[1] > MAX_LENGTH:
            raise InputError(f"A monitor counts up to {MAX_LENGTH:,} values. Start a new one.")
        if not block.size:
            return []
        if memory.running is None:
            block = np.concatenate([memory.tail, block], 1) if memory.seen else block
            warm = block[:, : self._options.warmup]
            if warm.shape[1] < self._options.warmup:
                self._prepare(warm, self._family)
                self._memory = memory._replace(seen=warm.shape[1], tail=warm.copy())
                return []
            memory = Memory(0, block[:, :0], memory.previous, warm.copy(), self._start(warm).packed())
        self._memory, alarms = self._advanced(memory, block)
        return alarms

    def _advanced(self, memory: Memory, block: np.ndarray) -> tuple[Memory, list[Alarm]]:
        assert memory.running is not None
        (settings, carry), recent, model = memory.running, self._options.recent, self._host_model
        streams, count = block.shape[:2]
        size = max(1, min(128, 1024 // streams))
        tail, previous, alarms = np.concatenate([memory.tail, block], 1), memory.previous, []
        origin = memory.seen - memory.tail.shape[1]
        with jax.enable_x64(True):
            if (unusable := unusable_values(block, model, np)).any():
                stream, k = np.argwhere(unusable)[0]
                raise SeriesError(stream, self._shape, value_problem(block[stream], k, model, memory.seen))
            for low in range(0, count, size):
                taken = min(size, count - low)
                padded = np.full((size + 1, streams, *block.shape[2:]), float(taken))
                padded[:taken] = block[:, low : low + taken].swapaxes(0, 1)
                carry, records = alarm.advance(settings, carry, padded, recent)
                locations, log_odds = np.asarray(records).swapaxes(0, 1)
                for k, stream in zip(*locations.nonzero(), strict=True):
                    index, location = int(memory.seen + low + k), int(locations[k, stream])
                    if location < 0:
                        raise SeriesError(
                            stream,
                            self._shape,
                            f"has a value at index {index} that is impossible, or overflows, under this model.",
                        )
                    values = tail[stream, max(location - recent, previous[stream]) - origin : index + 1 - origin]
                    shift = _shift(values[: location - index - 1], values[location - index - 1 :], model)
                    chance = 1 / (1 + math.exp(-log_odds[k, stream]))
                    alarms.append(Alarm(int(stream), index, location, chance, "down" if shift < 0 else "up", shift))
                    previous = np.where(np.arange(streams) == stream, location, previous)
            running = settings, carry
            if (memory.seen + count) // RESOLUTION_CHECK_EVERY > memory.seen // RESOLUTION_CHECK_EVERY:
                _warn_if_unresolved(Running.of(running))
        return Memory(memory.seen + count, tail[:, -2 * recent :].copy(), previous, memory.warm, running), alarms

    @property
    def seen(self) -> int:
        """How many values each stream has had, missing ones included."""
        return self._memory.seen

    @property
    def ready(self) -> bool:
        """False during the warm-up, when there are no results to read yet."""
        return self._memory.running is not None

    @property
    def _running(self) -> Running:
        if self._memory.running is None:
            raise InputError(
                f"The monitor has {self.seen} of the {self._options.warmup} values of its warm-up. Wait until .ready."
            )
        return Running.of(self._memory.running)

    def _shaped(self, array: Any) -> Any:
        return np.asarray(array).reshape(self._shape + array.shape[1:])[()]

    @property
    def threshold(self) -> float:
        """The probability of a recent change above which an alarm is raised."""
        return 1 / (1 + math.exp(-float(self._running.log_odds)))

    @property
    def starts(self) -> tuple[np.ndarray, np.ndarray]:
        """P(i+) in fixed memory: the candidate indices, and their probabilities, which are 0 for spare slots."""
        state = self._running.state
        return self._shaped(state.start), np.exp(self._shaped(state.log_weight))

    @property
    def last(self) -> np.ndarray:
        """P(i+) for every index so far. It grows with the stream; `starts` does not."""
        state = self._running.state
        streams, n = len(state.start), max(self.seen, 1)
        resources.refuse_above(8.0 * streams * n, resources.host_budget(), "P(i+) at every index", "Use .starts.")
        own = [jax.tree.map(operator.itemgetter(k), state) for k in range(streams)]
        return (
            self._shaped(np.stack([filtering.by_index(one, n) for one in own]))
            if self.seen
            else self.starts[1][..., :1]
        )

    @property
    def changed(self) -> Any:
        """The probability of at least one change so far."""
        return 1 - self.starts[1][..., 0]

    @property
    def changed_recently(self) -> Any:
        """The probability that the last change lies within the latest `recent` values."""
        index, chance = self.starts
        return (chance * (index >= max(1, self.seen - self._options.recent))).sum(-1)

    def parameters(self, coverage: float = 0.9) -> dict[str, Estimate]:
        """The current segment's parameters, with intervals."""
        running = self._running
        with scope():
            return jax.tree.map(
                self._shaped, _estimates(running.model, running.state, probability("coverage", coverage))
            )

    def predict(self, *, known: Any = None) -> Predictive:
        """The distribution of the next value. `known` is as in `cppjax.predict`."""
        running = self._running
        known = known_columns(running.model, known, self._shape, np.float64, np)
        return Predictive(Forecast(running.model, running.state, running.hazard, known), self._shape, True)


def _shift(before: np.ndarray, after: np.ndarray, model: Model) -> float:
    modelled = slice(1 if model.given else None)
    means = [average(side.reshape(len(side), -1)[:, modelled].T, np.nan) for side in (before, after)]
    shifts = means[1] - means[0]
    return float(shifts[np.nan_to_num(abs(shifts)).argmax()])


@jax.jit
@jax.vmap
def _is_resolved(model: Model, state: State) -> Any:
    likeliest = jnp.argmax(state.log_weight)
    return model.is_resolved(jax.tree.map(lambda leaf: leaf[..., likeliest], state.stats))


def _warn_if_unresolved(running: Running) -> None:
    if type(running.model).is_resolved is not Model.is_resolved and not np.all(
        _is_resolved(running.model, running.state)
    ):
        warnings.warn(
            "The current segment's posterior is narrower than the grid that integrates it, which a monitor cannot "
            "move. Raise nodes=, narrow the prior, or use a closed-form family.",
            AccuracyWarning,
            stacklevel=4,
        )
