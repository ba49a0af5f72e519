"""A monitor's settings, as they are stored."""

import dataclasses
import math
from typing import Any

from cppjax.engine import placement
from cppjax.monitoring.packed import Packed
from cppjax.monitoring.running import Stepper
from cppjax.recursions import filter as filtering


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
        device = placement.device_for((self.streams or 1) * self.candidates, self.dtype == "float64")
        return Stepper(running, self.shape, event, self.dtype, self.recent, device)
