"""Advances a monitor's filter by a block of values, and turns what the compiled loop records into alarms.

One program serves every size of block, so no split of the values can change the answer. A step takes microseconds, so a
single number that raises no alarm skips all but the launch.
"""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.errors import AccuracyWarning
from cppjax.models import Model
from cppjax.models.error_bars import takes_any_number
from cppjax.monitoring import alarm, shifts
from cppjax.monitoring.alarm import Alarm, Raised
from cppjax.monitoring.state import Memory, Options, Packed, Running, device_for
from cppjax.numerics import forks
from cppjax.numerics.scope import is_guarded, scope
from cppjax.recursions.filter import State
from cppjax.runtime import compiling
from cppjax.runtime.batch import SeriesError
from cppjax.runtime.preparation import unusable_values, value_problem
from cppjax.runtime.progress import progress_bar

RESOLUTION_CHECK_EVERY = 256


class Stepper:
    """The compiled program that advances streams of one shape. A step takes microseconds, so little else is done."""

    def __init__(
        self,
        running: tuple[Packed, Packed],
        options: Options,
        event: tuple[int, ...],
    ) -> None:
        shape, dtype, recent, streams = options.shape, options.dtype, options.recent, options.streams or 1
        self.shape, self.recent, device = shape, recent, device_for(streams, options.candidates, dtype)
        self.size = max(1, min(64, 1024 // streams)) if device.platform == "cpu" else 1
        self.blank = np.zeros((self.size + 1, streams, *event), dtype)
        self.single = self.blank.copy()  # a block that holds one value, which is written over each time
        self.single[-1] = 1
        self.is_scalar = not (shape or event) and dtype == "float64"
        self.device = device
        with progress_bar("Starting the monitor"), scope():
            self.program = compiling.executable(alarm.advance, *running, self.blank, device=device, recent=recent)

    def quietly(self, memory: Memory, value: float) -> Memory | None:
        """`advanced` for one float64 value of one stream, in few Python steps; None if more is called for."""
        seen, tail, previous, warm, running, model, _ = memory
        if running is None or not takes_any_number(model) or not (seen + 1) % RESOLUTION_CHECK_EVERY:
            return None
        forks.refuse_if_stranded()
        self.single[0, 0] = value
        # All of `scope` would take a fifth as long as the step.
        with scope() if is_guarded() else jax.enable_x64(True):
            carry, records = self.program(running[0], running[1], self.single)
            # This is done while XLA's own thread takes the step.
            tail = np.concatenate((tail[:, 1 - 2 * self.recent :], self.single[:1]), 1)
            after = Memory(seen + 1, tail, previous, warm, (running[0], carry), model)
            return None if np.asarray(records).item(0) else after

    def run(
        self, running: tuple[Packed, Packed], block: np.ndarray, seen: int, check: Callable[[], None] = lambda: None
    ) -> tuple[tuple[Packed, Packed], list[Raised]]:
        """Takes a block `(time, stream, ...)` whose first index is `seen`. `check` may explain a failure."""
        (settings, carry), raised = running, []
        is_long = len(block) > self.size
        with scope(), progress_bar("Updating") if is_long else contextlib.nullcontext(lambda fraction: None) as report:
            if isinstance(next(iter(settings.vectors.values())), np.ndarray):
                settings, carry = jax.device_put((settings, carry), self.device)
            if self.blank.itemsize == 4:
                with np.errstate(over="ignore"):
                    block = block.astype(np.float32)
            for low in range(0, len(block), self.size):
                padded, taken = self.blank.copy(), min(self.size, len(block) - low)
                padded[:taken], padded[-1] = block[low : low + taken], taken
                carry, records = self.program(settings, carry, padded)
                report(low / len(block))
                ages, log_odds = np.asarray(records)
                for k, stream in np.argwhere(ages).tolist() if np.count_nonzero(ages) else ():
                    index = seen + low + k
                    if ages[k, stream] < 0:
                        check()
                        reason = f"has a value at index {index} that is impossible, or overflows, under this model."
                        raise SeriesError(stream, self.shape, reason)
                    chance = 1 / (1 + math.exp(-log_odds[k, stream]))
                    raised.append(Raised(stream, index, index + 1 - int(ages[k, stream]), chance))
        return (settings, carry), raised

    def advanced(self, memory: Memory, block: np.ndarray) -> tuple[Memory, list[Alarm]]:
        """For a named model, and a block `(stream, time, ...)`."""
        assert memory.running is not None
        count, check = block.shape[1], functools.partial(self._check, block, memory)
        if not takes_any_number(memory.model):
            check()
        running, raised = self.run(memory.running, block.swapaxes(0, 1), memory.seen, check)
        tail, origin = np.concatenate([memory.tail, block], 1), memory.seen - memory.tail.shape[1]

        def shift(stream: int, first: int, cut: int, stop: int) -> shifts.Shift:
            return shifts.under_family(tail[stream, first - origin : stop - origin], cut, memory.model)

        alarms, previous = described(raised, memory.previous, self.recent, shift)
        if (memory.seen + count) // RESOLUTION_CHECK_EVERY > memory.seen // RESOLUTION_CHECK_EVERY:
            _warn_if_unresolved(memory.model, running)
        latest = tail[:, -2 * self.recent :]
        latest = latest.copy() if count > self.recent else latest  # a view would keep a long block alive
        return Memory(memory.seen + count, latest, previous, memory.warm, running, memory.model), alarms

    def _check(self, block: np.ndarray, memory: Memory) -> None:
        unusable = unusable_values(block, memory.model, np)
        for stream, k in np.argwhere(unusable)[:1]:
            raise SeriesError(stream, self.shape, value_problem(block[stream], k, memory.model, memory.seen))


def described(
    raised: list[Raised], previous: np.ndarray, recent: int, shift: Callable[[int, int, int, int], shifts.Shift]
) -> tuple[list[Alarm], np.ndarray]:
    """The alarms, and each stream's latest location.

    `shift` takes a stream, the first index to look at, how many values precede the change, and the index to stop at.
    """
    alarms, previous = [], previous.copy() if raised else previous
    for each in raised:
        first = min(max(each.location - recent, int(previous[each.stream])), each.location)
        alarms.append(each.of(*shift(each.stream, first, each.location - first, each.index + 1)))
        previous[each.stream] = each.location
    return alarms, previous


@jax.vmap
def _is_resolved(model: Model, state: State) -> Array | bool:
    likeliest = jnp.argmax(state.log_weight)
    return model.is_resolved(jax.tree.map(lambda leaf: leaf[..., likeliest], state.stats))


def _warn_if_unresolved(model: Model, packed: tuple[Packed, Packed]) -> None:
    if type(model).is_resolved is Model.is_resolved:
        return
    running = Running.of(packed)
    resolved = compiling.call(_is_resolved, running.model, running.state)
    if not np.all(resolved):
        warnings.warn(
            "The current segment's posterior is narrower than the grid of points that integrates it. Raise draws= "
            "or nodes=, narrow the prior, or use a closed-form family.",
            AccuracyWarning,
            stacklevel=5,
        )
