"""How a long launch on a CPU says how far it has come, and hears that it should stop."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from cppjax.engine import progress, threads

# These are in a core's nanoseconds, as a plan estimates them.
LONG = 4e9  # a program with a pulse cannot be stored, so shorter launches have none
BETWEEN_BEATS = 1e8


@dataclasses.dataclass(eq=False)
class _Listener:
    is_unwanted: Callable[[], bool]
    report: Callable[[float], None]
    beats: float = 0.0


class Pulse:
    """One program's link to the launches of it that are under way. A beat does not say which of them it is from."""

    def __init__(self) -> None:
        self.expected = 0.0  # beats a launch, which its loops add up as they are traced
        self._listeners: list[_Listener] = []

    def expect(self, beats: float) -> None:
        self.expected += beats

    def beat(self) -> np.ndarray:
        listeners = [listener for listener in list(self._listeners) if not listener.is_unwanted()]
        for listener in listeners:
            listener.beats += 1 / len(listeners)
            listener.report(min(listener.beats / self.expected, 1))
        # An answer of the wrong shape ends the launch. So would an exception, but JAX would log that.
        return np.zeros(() if listeners else 0, np.int32)

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        listener = _Listener(threads.stop_signal(), progress.within_step())
        self._listeners.append(listener)
        try:
            yield
        finally:
            self._listeners.remove(listener)
