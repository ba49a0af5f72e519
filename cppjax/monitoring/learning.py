"""A monitor with no model named, which chooses each stream's account again and again from a window of its values.

Choices fall at fixed counts of values, so results do not depend on how the values are split into blocks. After each
choice the threshold is calibrated again, and the window is filtered anew.
"""

from collections.abc import Callable

import jax
import numpy as np

from cppjax.hazards import Prepared
from cppjax.models import Normal
from cppjax.monitoring import shifts
from cppjax.monitoring.alarm import Alarm, Raised
from cppjax.monitoring.calibration import CalibrationInput
from cppjax.monitoring.state import Latest, Learning, Memory, Options, Running
from cppjax.monitoring.stepper import Stepper, described
from cppjax.numerics.scope import scope
from cppjax.recursions import filter as filtering
from cppjax.runtime import compiling
from cppjax.runtime.batch import SeriesError
from cppjax.runtime.preparation import value_problem
from cppjax.runtime.progress import progress_bar
from cppjax.selection.live.choice import StreamAccounts, choose
from cppjax.selection.live.model import FARTHEST, Live
from cppjax.selection.live.standardising import Standardisers

LARGEST = 1e150  # beyond this, a square overflows
FEWEST_TO_SETTLE = 400  # values; with fewer, noise that looks plain may not be, and gets a bound instead
EARLY_MARGIN = 1.0  # in log odds, above that bound
LONGEST_GAP = 1e5  # steps; the filter knows no more after a longer one, whose square could overflow
CELLS_AT_ONCE = 2**18  # values that are turned into rows


def _rows(
    standardisers: Standardisers, latest: Latest, values: np.ndarray, places: np.ndarray, is_new: bool, farthest: float
) -> tuple[np.ndarray, Latest]:
    """`(time, stream, 4)` What `Live` takes."""
    (y, swing, size), streams = standardisers.standard(values, places, is_new), np.arange(values.shape[1])

    def carried_forward(first: np.ndarray, column: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
        """What was last seen before each row, and after them all."""
        whole = np.concatenate([first[None], np.where(is_seen, column, np.nan)])
        if is_seen.all():
            return whole
        return whole[np.maximum.accumulate(np.arange(len(whole))[:, None] * ~np.isnan(whole)), streams]

    readings = carried_forward(latest.value, values, is_seen := ~np.isnan(values))
    if standardisers.each.is_held.any():
        is_seen = is_seen & ~(standardisers.each.is_held & (values == readings[:-1]))
    seen_at, rows = carried_forward(latest.place, places[:, None], is_seen), np.empty((*values.shape, 4))
    gaps = np.maximum(places[:, None] - seen_at[:-1], -LONGEST_GAP)
    rows[..., 0] = np.where(is_seen, np.maximum(np.minimum(y, farthest), -farthest), np.nan)
    rows[..., 1], rows[..., 2], rows[..., 3] = np.where(gaps == gaps, np.minimum(gaps, LONGEST_GAP), 1), swing, size
    return rows, Latest(readings[-1].copy(), seen_at[-1].copy())


class Learner:
    """It holds nothing but compiled programs. `hazard` is a flat batch."""

    def __init__(self, options: Options, hazard: Prepared) -> None:
        self.options, self.hazard = options, hazard
        self._steppers: dict[bool, Stepper] = {}

    def started(self, model: Live) -> Running:
        """Before any value, and with no threshold."""
        dtype, streams = np.dtype(self.options.dtype), len(model.wild)
        with scope():
            state = compiling.call(filtering.initial_states, model, slots=self.options.slots, dtype=dtype)
        return Running(model, self.hazard, np.full(streams, np.inf, dtype), state, np.ones(streams, np.int32))

    def _filtered(self, memory: Memory, start: int, stop: int, is_new: bool) -> tuple[Memory, list[Raised]]:
        """The values between two indices, which are in the window."""
        learning, running, has_counts = memory.learning, memory.running, memory.model.has_counts
        assert learning and learning.standardisers and learning.latest and running
        if has_counts not in self._steppers:
            self._steppers[has_counts] = Stepper(running, self.options, (4,))
        standardisers, latest, raised = learning.standardisers, learning.latest, []
        size = max(CELLS_AT_ONCE // learning.values.shape[1], 1)
        for low in range(start, stop, size):
            part = slice(low - learning.first, min(low + size, stop) - learning.first)
            standardisers = standardisers.rescaled(values := learning.values[part])
            rows, latest = _rows(
                standardisers, latest, values, learning.places[part], is_new, FARTHEST[self.options.dtype]
            )
            running, more = self._steppers[has_counts].run(running, rows, low)
            raised += more
        return memory._replace(
            running=running, learning=learning._replace(standardisers=standardisers, latest=latest)
        ), raised

    def _described(self, memory: Memory, raised: list[Raised]) -> tuple[Memory, list[Alarm]]:
        if not raised:
            return memory, []
        learning = memory.learning

        def shift(stream: int, first: int, cut: int, stop: int) -> shifts.Shift:
            assert learning and learning.standardisers
            part, cut = (
                slice(max(first - learning.first, 0), stop - learning.first),
                cut + min(first - learning.first, 0),
            )
            model = jax.tree.map(lambda leaf: leaf[stream].item(), memory.model)
            standardisers = learning.standardisers.of_stream(stream)
            return shifts.under_account(learning.values[part, stream], learning.places[part], cut, standardisers, model)

        alarms, previous = described(raised, memory.previous, self.options.recent, shift)
        return memory._replace(previous=previous), alarms

    def _calibrated(
        self, choice: StreamAccounts, count: int, memory: Memory, report: Callable[[float], None]
    ) -> tuple[np.ndarray, tuple[str | None, ...]]:
        """Each stream's log odds; and the account with which they will hold from now on, if they will.

        A simulation costs as much as filtering thousands of values, so a stream with plain noise gets only one.
        """
        options, streams = self.options, len(choice.carried)
        if options.log_odds is not None:
            return np.full(streams, options.log_odds), ()
        # Copies are in units of the noise, so float32 will do, and is faster.
        model, hazard = jax.tree.map(lambda leaf: leaf.astype(np.float32), (choice.model, self.hazard))
        calibration = CalibrationInput(options.false_alarms, model, hazard, options.slots, options.recent)
        is_plain, is_long = np.array([each.is_plain for each in choice.carried]), count >= FEWEST_TO_SETTLE
        log_odds, is_due = calibration.bounds() + EARLY_MARGIN, ~is_plain | is_long
        settled = tuple(each.words if each.is_plain and is_long else None for each in choice.carried)
        if memory.running and memory.learning and memory.learning.settled:
            is_kept = np.array(
                [bool(now) and now == then for now, then in zip(settled, memory.learning.settled, strict=True)]
            )
            log_odds, is_due = np.where(is_kept, Running.of(memory.running).log_odds, log_odds), is_due & ~is_kept
        log_odds[is_due] = calibration.by_simulation(np.flatnonzero(is_due).tolist(), choice.simulated, 1, report)
        return log_odds, settled

    def _chosen(self, memory: Memory) -> tuple[Memory, list[Raised]]:
        """The first choice judges every value. A later one judges only the present, as the rest were judged before."""
        old, dtype = memory.learning, np.dtype(self.options.dtype)
        assert old is not None
        values, places = old.values[-old.window :], old.places[-old.window :]
        (count, streams), first = values.shape, memory.seen - len(values)
        with progress_bar("Choosing accounts") as report:
            choice = choose(values.T, places, old.calendar, dtype, lambda share: report(share / 3))
            log_odds, settled = self._calibrated(choice, count, memory, lambda share: report((1 + share) / 3))
            running = self.started(choice.model)
            if memory.running is not None:
                quiet_until = np.maximum(Running.of(memory.running).quiet_until + old.first - first, 1)
                running = running._replace(quiet_until=quiet_until.astype(np.int32))
            # The wait for the next choice is as long as the window, so it doubles until that is full.
            learning = Learning(
                np.concatenate([values, np.full_like(values, np.nan)]),
                np.pad(places, (0, count)),
                first,
                old.window,
                old.calendar,
                choice.standardisers,
                Latest(*np.full((2, streams), np.nan)),
                tuple(each.words for each in choice.carried),
                settled,
            )
            judged_from = first if memory.running is None else memory.seen - 1
            memory = memory._replace(learning=learning).running_as(running)
            memory = self._filtered(memory, first, judged_from, False)[0]
            assert memory.running is not None
            memory = memory.running_as(Running.of(memory.running)._replace(log_odds=log_odds.astype(dtype)))
            return self._filtered(memory, judged_from, memory.seen, False)

    @np.errstate(all="ignore")  # values may be any number of standard deviations out, and are then clipped
    def advanced(self, memory: Memory, block: np.ndarray, places: np.ndarray) -> tuple[Memory, list[Alarm]]:
        """For a block `(stream, time)`, and each value's place in the seasons."""
        if (is_unusable := abs(block) > LARGEST).any():
            stream, k = np.argwhere(is_unusable)[0]
            too_large = f"has a value at index {memory.seen + k} that is too large to square. Divide it by a constant."
            reason = value_problem(block[stream], k, Normal(), memory.seen) if np.isinf(block[stream, k]) else too_large
            raise SeriesError(stream, self.options.shape, reason)
        alarms, done = [], 0
        while done < len(places):
            learning, seen = memory.learning, memory.seen
            assert learning is not None
            count = min(len(places) - done, learning.due - seen)
            source, target = slice(done, done + count), slice(seen - learning.first, seen - learning.first + count)
            learning.values[target], learning.places[target] = block[:, source].T, places[source]
            memory, done = memory._replace(seen=seen + count), done + count
            if memory.running is not None:
                memory, more = self._described(*self._filtered(memory, seen, seen + count, True))
                alarms += more
            if memory.seen == learning.due:
                memory, more = self._described(*self._chosen(memory))
                alarms += more
        return memory, alarms
