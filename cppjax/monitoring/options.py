"""A monitor's settings, as they are stored."""

import dataclasses
import math
from typing import Any

import jax

from cppjax.monitoring.packed import Packed
from cppjax.monitoring.running import Stepper
from cppjax.recursions import filter as filtering
from cppjax.runtime import placement

ROUND_TRIP = 16  # steps of a loop on an accelerator that take as long as sending it a value and reading its alarms


def device_for(streams: int | None, candidates: int, dtype: str | None = None) -> jax.Device:
    """Where a monitor of this size runs."""
    return placement.device_for((streams or 1) * candidates / ROUND_TRIP, dtype == "float64")


@dataclasses.dataclass(frozen=True)
class Options:
    hazard: Any
    streams: int | None
    candidates: int
    false_alarms: float
    threshold: float | None
    recent: int
    warmup: int
    dtype: str = "float64"

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.streams is None else (self.streams,)

    @property
    def slots(self) -> int:
        return filtering.slots_for(self.candidates)

    @property
    def log_odds(self) -> float | None:
        return None if self.threshold is None else math.log(self.threshold / (1 - self.threshold))

    def stepper(self, running: tuple[Packed, Packed], event: tuple[int, ...]) -> Stepper:
        device = device_for(self.streams, self.candidates, self.dtype)
        return Stepper(running, self.shape, event, self.dtype, self.recent, device)
