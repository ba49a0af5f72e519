"""What a monitor does with its values' times.

A feed may send rows out of order, or again after a restart. By its `RecentTimes` the monitor sorts a block, skips the
rows that it has had, and labels its alarms.

`Timing` places a new value in the seasons. The history fixes a grid: its step, its zone, and the steps that it always
skips, such as weekends. Later times are rounded to that grid, and values without times follow it.
"""

import contextlib
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cppjax.errors import InputError
from cppjax.io.dates import is_date, start_of
from cppjax.io.names import is_named
from cppjax.io.series import axis_of
from cppjax.io.text import plain
from cppjax.io.timeline import as_index, is_number, is_temporal
from cppjax.selection.clock import WEEK, Clock, habitual_skips, wall_seconds

_ORDERS = {"dayfirst": False}, {"dayfirst": True}, {"yearfirst": True}
EPOCH_UNITS = (1.0, 1e-3, 1e-6, 1e-9)  # in seconds


def _microseconds(time: pd.Index) -> np.ndarray:
    dates = time.to_timestamp() if isinstance(time, pd.PeriodIndex) else time
    dates = dates if isinstance(dates, pd.DatetimeIndex) else pd.to_datetime(as_index(dates), utc=True)
    return np.where(dates.isna(), np.nan, dates.as_unit("us").asi8)


def _filled(ticks: np.ndarray) -> np.ndarray:
    """A row with no date goes with its neighbour in the same block. By itself it cannot be known for a repeat."""
    return pd.Series(ticks).ffill().bfill().to_numpy() if np.isnan(ticks).any() else ticks


def ticks_of(labels: pd.Index, are_numbers_times: bool) -> np.ndarray:
    """Numbers that put labels in order. They are NaN for what may come round again, such as an hour or a row number."""
    if is_temporal(labels):
        return _microseconds(labels)
    if labels.dtype.kind == "m":
        return np.asarray(labels / pd.Timedelta(1, "us"))
    is_dated = np.array([isinstance(label, str) and is_date(label) for label in labels])
    try:
        axis = axis_of(labels.where(is_dated) if is_dated.mean() > 0.5 else labels)
    except InputError:  # dates that can be read in several ways have no known order, but a repeat still shows
        return pd.factorize(labels)[0] * 1.0 if is_dated.mean() > 0.5 else np.full(len(labels), np.nan)
    if is_temporal(axis.labels):
        return _microseconds(axis.labels)
    if is_number(axis.labels) and (are_numbers_times or is_named(labels.name, "year")):
        return axis.labels.to_numpy(float, na_value=np.nan)
    return np.full(len(labels), np.nan)


class Fresh(NamedTuple):
    """What is new in a block."""

    rows: np.ndarray  # in time order
    block: np.ndarray  # those rows, without the values that a stream has had at that time
    times: "RecentTimes"  # once they have been taken


class RecentTimes(NamedTuple):
    """An entry for each of the latest values that came with a time."""

    indices: np.ndarray
    labels: list[Any]  # as JSON can hold them
    ticks: np.ndarray
    has_value: np.ndarray  # (entries, streams)

    @classmethod
    def none(cls, streams: int) -> "RecentTimes":
        return cls(np.zeros(0, np.int64), [], np.zeros(0), np.zeros((0, streams), bool))

    def label_at(self, index: int) -> Any:
        return next((self.labels[k] for k in np.flatnonzero(self.indices == index)), None)

    def latest(self, count: int) -> "RecentTimes":
        indices, ticks, has_value = (each[-count:].copy() for each in (self.indices, self.ticks, self.has_value))
        return RecentTimes(indices, [*map(plain, self.labels[-count:])], ticks, has_value)

    def _ticks_with(self, time: pd.Index, are_numbers_times: bool) -> tuple[np.ndarray, np.ndarray]:
        """Its own, and the new ones. Text is read together with the earlier text, which tells a day from a month."""
        if not self.labels or not isinstance(time[0], str):
            return self.ticks, ticks_of(time, are_numbers_times)
        both = ticks_of(pd.Index([*map(str, self.labels), *time], object, name=time.name), are_numbers_times)
        if np.isnan(both).all():  # the earlier ones may be written in another way
            return self.ticks, ticks_of(time, are_numbers_times)
        return both[: len(self.labels)], both[len(self.labels) :]

    def fresh(self, block: np.ndarray, time: pd.Index, seen: int, are_numbers_times: bool, goes_on: bool) -> Fresh:
        """For a block `(stream, time, ...)` that follows so many values.

        Rows that come together with one time are each a step, as in `detect`. That holds across blocks if this one
        `goes_on` from the last. A time that comes again later, or lies before all that are kept, has been seen.
        """
        known, ticks = map(_filled, self._ticks_with(time, are_numbers_times))
        has_value = ~np.isnan(block).reshape(*block.shape[:2], -1).all(2).T
        rows, is_repeat = np.arange(len(ticks)), np.zeros_like(has_value)
        if not np.isnan(ticks).all():
            every, new = np.append(known, ticks), slice(len(known), None)
            opens = np.append(True, every[1:] != every[:-1])
            opens[len(known)] |= not goes_on
            runs, (_, firsts, which) = np.cumsum(opens), np.unique(every, return_index=True, return_inverse=True)
            # A stream that had no value at a time may still send one.
            first_value = np.full((len(firsts), len(block)), np.inf)
            np.minimum.at(first_value, which, np.where(np.vstack([self.has_value, has_value]), runs[:, None], np.inf))
            is_repeat = runs[new, None] > first_value[which[new]]
            is_new = (runs == runs[firsts][which])[new] | (has_value & ~is_repeat).any(1)
            is_new &= ~(ticks < np.fmin.reduce(known, initial=np.nan))
            rows = np.flatnonzero(is_new)[np.argsort(ticks[is_new], kind="stable")]
        block = block[:, rows]
        block[is_repeat[rows].T] = np.nan
        times = RecentTimes(
            np.append(self.indices, seen + np.arange(len(rows))),
            [*self.labels, *time[rows]],
            np.append(known, ticks[rows]),
            np.concatenate([self.has_value, has_value[rows]]),
        )
        return Fresh(rows, block, times)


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
