"""`Monitor`, which watches live streams in fixed memory.

This module checks and orders the values that come in, warms a named model up, and reads results off the filter's state.
The filtering is in `stepper.py`, and the choice of accounts in `learning.py`.
"""

import copy
import operator
import threading
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Self, cast

import jax
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import DTypeLike

from cppjax.errors import DataWarning, InputError
from cppjax.hazards import STREAM_AGES, Hazard, HazardLike, HazardTables
from cppjax.inference.predictive import Predictive, known_columns
from cppjax.integration.proposals import proposed, with_draws
from cppjax.io.atomic import PathLike
from cppjax.io.labelled import side_from
from cppjax.io.migrations import awaits_scale
from cppjax.models import Model
from cppjax.models.user_models import awaits_columns, suited
from cppjax.monitoring.alarm import Alarm
from cppjax.monitoring.calibration import CalibrationInput
from cppjax.monitoring.history import Form, History
from cppjax.monitoring.learning import Learner
from cppjax.monitoring.state import WINDOW, Learning, Memory, Options, Running, device_for
from cppjax.monitoring.stepper import Stepper
from cppjax.monitoring.times import RecentTimes
from cppjax.numerics.scope import scope
from cppjax.numerics.types import Data, Values
from cppjax.recursions import filter as filtering
from cppjax.recursions.filter import State
from cppjax.recursions.predictive import Forecast
from cppjax.recursions.tracking import Estimate, estimates
from cppjax.runtime import compiling, placement, resources, unknowns
from cppjax.runtime.arguments import as_array, probability, whole_number
from cppjax.runtime.batch import Batch
from cppjax.runtime.plans import MAX_LENGTH, interval_cost, stats_size
from cppjax.runtime.preparation import Family, ModelLike, chances_of, family_of, prepare, takes_rows
from cppjax.runtime.progress import progress_bar
from cppjax.runtime.threads import alongside
from cppjax.selection.extras.special_days import holidays_from
from cppjax.selection.live.model import Live


def family_for(model: ModelLike) -> Family:
    """With no model named, a monitor chooses accounts, and runs them all as `Live`."""
    return Live if model is None or model == "auto" else family_of(model)


class Monitor:
    """Filters one stream or many, a value or a block at a time, and raises one alarm for each change.

    Args:
        model: A model. A family or its name is scaled to each stream's first values. By default each stream gets
            an account as in `detect`, which is chosen again as values arrive.
        hazard: The prior probability of a change at each value; or `hazards.lengths` or `hazards.min_length`.
        streams: How many streams advance together; None for one, whose results have no batch axis.
        candidates: The starts kept, as in `pruned`.
        false_alarms: False alarms a value, to which each stream's threshold is calibrated.
        threshold: Instead, the probability of a recent change above which to raise an alarm.
        recent: How many values back a change still counts as recent. One that takes longer to show raises no alarm.
        warmup: How many values the model is first chosen from. They are filtered too, once they have all arrived.
        dtype: float64 or float32. By default it is float64 if the device has that.
    """

    _form = Form()  # of the history
    _learner: Learner | None = None
    _times: RecentTimes | None = None

    def __init__(
        self,
        model: ModelLike = None,
        hazard: HazardLike = 0.001,
        *,
        streams: int | None = None,
        candidates: int = 256,
        false_alarms: float = 1e-4,
        threshold: float | None = None,
        recent: int = 100,
        warmup: int = 50,
        dtype: DTypeLike | None = None,
    ) -> None:
        if dtype not in (None, "float32", "float64", np.float32, np.float64, float):
            raise InputError(f"dtype must be float32 or float64, not {dtype!r}.")
        self._family = family_for(model)
        unknowns.require_none(Live if awaits_columns(self._family) else self._family, hazard)
        self._stepper: Stepper | None = None
        self._updating = threading.Lock()
        self._names: list[str] | None = None  # of the streams or their columns, from a history or the command line
        with scope():
            hazard = chances_of(hazard, None, STREAM_AGES) if isinstance(hazard, Hazard) else hazard
        size = 1 if streams is None else whole_number("streams", streams)
        device = device_for(size, whole_number("candidates", candidates, 8))
        self._options = Options(
            hazard if isinstance(hazard, HazardTables) else np.asarray(as_array(hazard, "hazard"), np.float64).tolist(),
            None if streams is None else size,
            int(candidates),
            probability("false_alarms", false_alarms),
            None if threshold is None else probability("threshold", threshold),
            whole_number("recent", recent),
            whole_number("warmup", warmup, 2),
            placement.float_type(np.dtype(dtype), device).name,
        )
        self._shape = self._options.shape
        # A default monitor's filter is larger, and exists several times over while an account is chosen.
        learning = (200 * candidates + 8 * max(WINDOW, warmup)) * (self._family is Live)
        needed = 8.0 * size * (40 * candidates + 4 * recent + 2 * warmup + learning)
        resources.refuse_above(needed, resources.host_budget(), "This monitor", "Use fewer streams or candidates.")
        self._memory = Memory(0, np.zeros((size, 0)), np.zeros(size, np.int64), np.zeros(0), None)
        if isinstance(self._family, Model) and not awaits_columns(self._family):
            self._start_from_prior()
        else:
            self._prepare(np.zeros((size, 1)), None)
        if self._family is Live:
            self._memory = self._memory._replace(
                learning=Learning.begun(size, self._options.warmup, self._options.recent)
            )

    @classmethod
    def from_history(
        cls,
        history: object,
        model: ModelLike = None,
        hazard: HazardLike = 0.001,
        *,
        columns: Hashable | Sequence[Hashable] = None,
        time: Hashable = None,
        by: Hashable | Sequence[Hashable] = None,
        holidays: str | Iterable[object] | None = None,
        covariates: str | Sequence[str] | Mapping[str, Data] | Data | None = None,
        **options: Any,
    ) -> Self:
        """A monitor that has seen these values, and carries on from the last with their scale, seasons and noise.

        Changes in the history raise no alarm. Indices count from its first value.

        Args:
            history: Anything that `detect` takes. Several series become streams, each with its own account.
            model: As in `Monitor`. A family is scaled to the whole history.
            hazard: As in `Monitor`.
            columns: As in `detect`, like `time` and `by`.
            time: A table's time column.
            by: The columns that name the streams in a long table.
            holidays: As in `detect`. Values on those days, now and later, are taken as missing.
            covariates: As in `detect`. Their effect is fitted to the history, and later values must come with them.
            **options: The other options of `Monitor`.
        """
        is_named = model is not None and model != "auto"
        days, side = holidays_from(holidays), side_from(covariates)
        if is_named and (days or side):
            raise InputError("A named model is used as given. Leave out the model, or holidays and covariates.")
        past = History.of(history, is_named and takes_rows(family_of(model)), columns, time, by, is_named, days, side)
        streams, count = past.values.shape[:2]
        if options.get("streams") not in (None, streams):
            raise InputError(f"streams is {options['streams']}, but the history has {streams}. Leave it out.")
        if past.is_batch:
            options["streams"] = streams
        monitor = cls(model, hazard, **options)
        monitor._form, monitor._names, recent = past.form, past.names, monitor._options.recent
        if not is_named:
            learning = Learning.begun(streams, count, recent, past.skipped, past.clock.calendar)
            memory = monitor._memory._replace(seen=past.skipped, learning=learning)
            monitor._memory = monitor._learning().advanced(memory, past.values, past.clock.places[:-1])[0]
        else:
            monitor._advance(
                monitor._block_of(past.values.reshape(monitor._shape + past.values.shape[1:])), None, count
            )
        if past.time is not None:
            kept = min(recent + monitor._options.warmup, count)
            latest = past.values[:, -kept:], past.time[-kept:], monitor.seen - kept
            monitor._times = monitor._recent_times.fresh(*latest, True, False).times.latest(kept)
        return monitor

    def __getstate__(self) -> dict[str, object]:
        """In NumPy arrays alone, since JAX narrows float64 as it unpickles."""
        memory = self._memory
        # A shallow copy must not write into the same window.
        kept = memory._replace(running=None, learning=copy.deepcopy(memory.learning))
        state = vars(self) | {"_stepper": None, "_learner": None, "_memory": kept, "_updating": None}
        return state | {"running": memory.running and Running.of(memory.running)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _updating=threading.Lock())
        if running := vars(self).pop("running", None):
            self._memory = self._memory.running_as(running)

    def _learning(self) -> Learner:
        if self._learner is None:
            with scope():
                hazard = self._prepare(np.zeros((len(self._memory.previous), 1)), None).series.hazard
            self._learner = Learner(self._options, hazard)
        return self._learner

    def _start_from_prior(self) -> None:
        event = () if self._family.columns is None else (self._family.columns,)
        nothing = np.full((len(self._memory.previous), 1, *event), np.nan)
        self._memory = self._memory._replace(tail=nothing[:, :0], warm=nothing).running_as(self._start(nothing))

    def _prepare(self, values: np.ndarray, family: Family | None) -> Batch:
        values = values.reshape(self._shape + values.shape[1:]).astype(self._options.dtype)
        batch = prepare(values, family, self._options.hazard)
        if batch.shape != self._shape:
            raise InputError(f"The hazard or model has batch shape {batch.shape}. Pass streams= to match.")
        return batch

    def _start(self, warm: np.ndarray) -> Running:
        options, slots, dtype = self._options, self._options.slots, np.dtype(self._options.dtype)
        with progress_bar("Starting the monitor") as report, scope():
            series = with_draws(proposed(self._prepare(warm, self._family)), share=0.5, stream=True).series
            needed = 4.0 * dtype.itemsize * len(warm) * slots * stats_size(series.model)
            resources.refuse_above(needed, resources.host_budget(), "This monitor", "Use fewer streams or candidates.")
            state = compiling.call(filtering.initial_states, series.model, slots=slots, dtype=dtype)
            running = Running(
                series.model, series.hazard, np.zeros(len(warm), dtype), state, np.ones(len(warm), np.int32)
            )
            if options.log_odds is not None:
                return running._replace(log_odds=np.full(len(warm), options.log_odds, dtype))
            with alongside(lambda: Stepper(running.packed(), options, series.x.shape[2:])):
                calibration = CalibrationInput(options.false_alarms, series.model, series.hazard, slots, options.recent)
                log_odds = calibration.after(np.asarray(series.x)[:, -options.warmup :], report)
            return running._replace(log_odds=log_odds.astype(dtype))

    def _as_block(self, values: Data) -> np.ndarray:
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

    def update(self, values: Data | Mapping[str, Data], time: object = None, covariates: object = None) -> list[Alarm]:
        """Take one value for each stream, or a block with time after the streams' axis. Returns new alarms.

        NaN is missing. If any value is rejected, the monitor is left as it was. Values that have times are sorted by
        them, and those at times already seen are skipped, with a `DataWarning` that counts them.

        Args:
            values: The values. They may be labelled, as a history may be.
            time: Their time or times. Without any, each value follows the last by one step.
            covariates: Those that the history had, unless they are among the values: by name, or along a last axis.
        """
        with self._updating:
            if time is None and covariates is None and self._took_quietly(values):
                return []
            names, are_times = self._names, time is not None
            if not isinstance(values, float | np.ndarray):
                names = names or self._form.names_in(values)
                values, among = self._form.split(values, names or ())
                covariates = among if covariates is None else covariates
                values, own = self._form.unpacked(values, names or (), bool(self._shape), takes_rows(self._family))
                time = own if time is None else time
            alarms, skipped, _ = self._take(cast(Data, values), time, are_times, covariates=covariates)
            self._names = names
        if skipped:
            warnings.warn(f"{skipped:,} row(s) were skipped, since their times had been seen already.", DataWarning, 2)
        if names and not self._shape:
            names = ["+".join(names)]
        return [alarm._replace(name=names[alarm.stream]) for alarm in alarms] if names else alarms

    def _take(
        self, values: Data, time: Any, are_numbers_times: bool, goes_on: bool = False, covariates: object = None
    ) -> tuple[list[Alarm], int, RecentTimes]:
        """The alarms, how many rows were skipped, and times that cover the alarms. See `RecentTimes.fresh`."""
        block, times = self._form.adjusted(self._block_of(values), covariates), self._recent_times
        if time is None or not block.size:
            return self._advance(block, None, self._options.warmup), 0, times
        time = time if isinstance(time, pd.Index) else pd.Index(time if np.ndim(time) else [time])
        if len(time) != block.shape[1]:
            raise InputError(f"There are {len(time)} times for {block.shape[1]} values. Give one for each.")
        fresh = times.fresh(block, time, self.seen, are_numbers_times or bool(self._form.timing), goes_on)
        alarms = self._advance(fresh.block, time[fresh.rows], self._options.warmup)
        self._times = fresh.times.latest(self._options.recent + self._options.warmup)
        return alarms, len(time) - len(fresh.rows), fresh.times

    @property
    def _recent_times(self) -> RecentTimes:
        return self._times or RecentTimes.none(len(self._memory.previous))

    def _took_quietly(self, values: object) -> bool:
        stepper, memory = self._stepper, self._memory
        if (
            stepper
            and stepper.is_scalar
            and isinstance(values, float)
            and memory.seen < MAX_LENGTH
            and not awaits_scale(memory.model)
            and (after := stepper.quietly(memory, values))
        ):
            self._memory = after
            return True
        return False

    def _block_of(self, values: Data) -> np.ndarray:
        if awaits_columns(self._family):
            rank = np.ndim(values) - len(self._shape)
            is_rows = rank > (not takes_rows(self._family))
            self._family = suited(self._family, (1, np.asarray(values).shape[-1]) if is_rows else ())
            self._start_from_prior()
        is_plain = isinstance(values, float) and not self._shape and self._memory.tail.ndim == 2 and self.ready
        return np.array([[values]]) if is_plain else self._as_block(values)

    def _advance(self, block: np.ndarray, time: pd.Index | None, warmup: int) -> list[Alarm]:
        memory = self._memory
        if memory.seen + block.shape[1] > MAX_LENGTH:
            raise InputError(f"A monitor counts up to {MAX_LENGTH:,} values. Start a new one.")
        if not block.size:
            return []
        if memory.learning:
            places = self._form.places(time, memory.learning.place_before(memory.seen), block.shape[1], self._shape)
            self._memory, alarms = self._learning().advanced(memory, self._form.without_holidays(block, places), places)
            return alarms
        if memory.running is None:
            block = np.concatenate([memory.tail, block], 1) if memory.seen else block
            warm = block[:, :warmup]
            if warm.shape[1] < warmup:
                self._prepare(warm, self._family)
                self._memory = memory._replace(seen=warm.shape[1], tail=warm.copy())
                return []
            memory = Memory(0, block[:, :0], memory.previous, warm.copy(), None).running_as(self._start(warm))
        if memory.running and awaits_scale(memory.model):
            running: Any = Running.of(memory.running)
            memory = memory.running_as(running._replace(model=running.model.rescaled(block)))
        assert memory.running is not None
        self._stepper = self._stepper or Stepper(memory.running, self._options, block.shape[2:])
        self._memory, alarms = self._stepper.advanced(memory, block)
        return alarms

    def save(self, path: PathLike) -> None:
        """Write a versioned checkpoint, atomically."""
        from cppjax.monitoring import checkpoint

        checkpoint.save(self, path)

    @classmethod
    def load(cls, path: PathLike, model: ModelLike = None) -> Self:
        """Resume from a checkpoint. Code is never stored, so a model of your own must be passed again."""
        from cppjax.monitoring import checkpoint

        return checkpoint.load(cls, path, model)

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

    def _shaped(self, array: Values) -> np.ndarray:
        return np.asarray(array).reshape(self._shape + array.shape[1:])[()]

    @property
    def names(self) -> tuple[str, ...] | None:
        """The streams' names, if a history or a table gave any. An alarm's `stream` is a position among them."""
        return None if self._names is None else tuple(self._names)

    @property
    def accounts(self) -> tuple[str, ...]:
        """What each stream is now taken to be, in words. There are none in the warm-up, or if a model was named."""
        return self._memory.learning.accounts if self._memory.learning else ()

    @property
    def thresholds(self) -> np.ndarray:
        """For each stream, the probability of a recent change above which an alarm is raised."""
        return self._shaped(1 / (1 + np.exp(-self._running.log_odds.astype(float))))

    @property
    def threshold(self) -> float:
        """The median of `thresholds`."""
        return float(np.median(self.thresholds))

    def _state(self) -> State:
        state, learning = self._running.state, self._memory.learning
        return learning.from_the_start(state, self._memory.previous) if learning else state

    @property
    def starts(self) -> tuple[np.ndarray, np.ndarray]:
        """P(i+) in fixed memory: the candidate indices, and their probabilities, which are 0 for spare slots."""
        state = self._state()
        return self._shaped(state.start), np.exp(self._shaped(state.log_weight))

    @property
    def last(self) -> np.ndarray:
        """P(i+) for every index so far. It grows with the stream; `starts` does not."""
        state = self._state()
        streams, n = len(state.start), max(self.seen, 1)
        resources.refuse_above(8.0 * streams * n, resources.host_budget(), "P(i+) at every index", "Use .starts.")
        by_stream = [jax.tree.map(operator.itemgetter(k), state) for k in range(streams)]
        return (
            self._shaped(np.stack([filtering.by_index(one, n) for one in by_stream]))
            if self.seen
            else self.starts[1][..., :1]
        )

    @property
    def changed(self) -> np.ndarray:
        """The probability of at least one change so far."""
        index, chance = self.starts
        return 1 - chance[..., 0] * (index[..., 0] == 0)

    @property
    def changed_recently(self) -> np.ndarray:
        """The probability that the last change lies within the latest `recent` values."""
        index, chance = self.starts
        return (chance * (index >= max(1, self.seen - self._options.recent))).sum(-1)

    def parameters(self, coverage: float = 0.9) -> dict[str, Estimate]:
        """The current segment's parameters, with intervals."""
        running = self._running
        with scope():
            coverage = running.log_odds.dtype.type(probability("coverage", coverage))
            width = sum(leaf.size for leaf in jax.tree.leaves(running.state))
            size = {"work": interval_cost(running.model) * width, "width": width}
            each = jax.tree.map(
                self._shaped, compiling.call(_estimates, running.model, running.state, coverage, **size)
            )
        if not (learning := self._memory.learning):
            return each
        outward, level = learning.levels(self._shape).outward, each["mean"].mean
        spreads = ((outward(level + sigma) - outward(level - sigma)) / 2 for sigma in each["sigma"])
        return {"mean": Estimate(*map(outward, each["mean"])), "sigma": Estimate(*spreads)}

    def predict(self, *, known: Data | None = None) -> Predictive:
        """The distribution of the next value.

        `known` is as in `cppjax.predict`. With no model named it holds the next covariates, if the history had any.
        Without it they are taken to be at their means.
        """
        running, learning, effects = self._running, self._memory.learning, self._form.effects
        restoring: Any = None
        if learning and learning.standardisers:
            if known is not None and not effects:
                raise InputError("For a monitor with no model named, known= must hold nothing.")
            shared, row = learning.known(self._form.places(None, learning.place_before(self.seen), 1, self._shape)[0])
            restoring = learning.standardisers.restoring(shared, self._shape)
            if effects and known is not None:
                restoring = effects.adjustment(effects.columns_from(known, 1), self._shape)._replace(inner=restoring)
            known = row.reshape(*self._shape, -1)
        known = known_columns(running.model, known, self._shape, running.log_odds.dtype, np)
        forecast = Forecast(running.model, running.state, running.hazard, known)
        return Predictive(forecast, self._shape, True, _restoring=restoring)


def _estimates(model: Model, state: State, coverage: Array | float) -> dict[str, Estimate]:
    return jax.vmap(estimates, (0, 0, None))(model, state, coverage)
