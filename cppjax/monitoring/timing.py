"""Places a new value in the seasons, given its time.

The history fixes a grid: its step, its zone, and the steps that it always skips, such as weekends. Later times are
rounded to that grid, and values without times follow it.
"""

import contextlib
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cppjax.errors import InputError
from cppjax.io.dates import start_of
from cppjax.io.timeline import is_number, is_temporal
from cppjax.selection.clock import WEEK, Clock, habitual_skips, wall_seconds

_ORDERS = {"dayfirst": False}, {"dayfirst": True}, {"yearfirst": True}
EPOCH_UNITS = (1.0, 1e-3, 1e-6, 1e-9)  # in seconds


def _zone_of(time: pd.Index) -> str | None:
    zone = getattr(time, "tz", None)
    return None if zone is None else str(getattr(zone, "key", zone)).replace("tzutc()", "UTC")


def _ticks(time: pd.Index, zone: str | None) -> np.ndarray:
    if is_temporal(time):
        return wall_seconds(time, zone)
    return np.asarray(time.total_seconds() if time.dtype.kind == "m" else time, float)


class Timing(NamedTuple):
    """The history's last time is `tick`, at `place`. Ticks are seconds if it `is_dated`."""

    tick: float
    place: float
    step: float
    is_whole: bool  # whether the history keeps to a grid, to which later times are then rounded
    is_dated: bool
    zone: str | None
    week: int
    skips: dict[str, int]  # the steps after each place of the week at which the history always skips some

    @classmethod
    def of(cls, time: pd.Index, clock: Clock) -> "Timing | None":
        """None unless the times are what placed the rows. A bare index of numbers is often left over from filtering."""
        is_dated, places = is_temporal(time), clock.places[:-1]
        if len(time) < 3 or not (is_dated or time.dtype.kind == "m" or (is_number(time) and time.name is not None)):
            return None
        try:
            ticks = _ticks(time, zone := _zone_of(time))
        except (ValueError, OverflowError):
            return None
        step = (ticks[-1] - ticks[0]) / places[-1]
        if not step > 0 or np.median(abs(np.diff(ticks) / step - np.diff(places))) > 0.5:
            return None
        is_whole, week = bool((places % 1 == 0).all()), round(WEEK / step)
        skips = {str(phase): int(count) for phase, count in habitual_skips(places, week * is_dated).items()}
        return cls(float(ticks[-1]), float(places[-1]), float(step), is_whole, is_dated, zone, week, skips)

    def following(self, place: float, count: int) -> np.ndarray:
        """For values that come without times. After a Friday, a stream of working days goes on with Monday."""
        if not self.skips:
            return place + np.arange(1.0, count + 1)
        places = np.empty(count)
        for k in range(count):
            places[k] = place = place + self.skips.get(str(int(place) % self.week), 1)
        return places

    def _read(self, label: Any, near: float) -> float:
        """Text, or a number where dates are due. If it can be read in several ways, the nearest in time is meant."""
        readings = []
        with contextlib.suppress(TypeError, ValueError):
            number = float(label)
            dates = pd.to_datetime([number * unit for unit in EPOCH_UNITS], unit="s", utc=True, errors="coerce")
            readings += [*wall_seconds(dates, self.zone)] if self.is_dated else [number]
        text = start_of(str(label))
        for order in _ORDERS[: 1 if re.match(r"\d{4}", text) else None] if self.is_dated else ():
            with contextlib.suppress(ValueError, OverflowError):
                readings += [*wall_seconds(pd.Index([pd.to_datetime(text, format="mixed", **order)]), self.zone)]
        return min((each for each in readings if np.isfinite(each)), key=lambda each: abs(each - near), default=np.nan)

    def places_of(self, time: pd.Index, last_place: float) -> np.ndarray:
        """NaN for a time that cannot be read."""
        if is_temporal(time) and not self.is_dated:
            raise InputError("The history's times were numbers, and these are dates. Pass times of the same kind.")
        if is_temporal(time) or (not self.is_dated and time.dtype.kind in "iufm"):
            ticks = _ticks(time, self.zone)
        else:
            near, ticks = self.tick + (last_place - self.place) * self.step, np.empty(len(time))
            for k, label in enumerate(time):
                ticks[k] = self._read(label, near)
                near = near if np.isnan(ticks[k]) else ticks[k]
        places = self.place + (ticks - self.tick) / self.step
        return np.rint(places) if self.is_whole else places
