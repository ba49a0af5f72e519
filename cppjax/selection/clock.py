"""Places each row on a regular grid of time, and lists the calendar's periods in that grid's steps.

Seasons repeat in time and not in rows, so gaps and weekends must count. The step is the commonest short gap. Dates are
read by the wall clock, which people's days follow through summer time.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cppjax.io.timeline import is_temporal, is_uneven, ticks_of

HOUR = 3600.0
DAY, WEEK, YEAR = 24 * HOUR, 7 * 24 * HOUR, 365.2425 * 24 * HOUR
JITTER = 0.1  # of a step; times that miss a grid by less than this, on average, are on it
SLACK = 3e-4  # a period that is so nearly whole is taken to be; a year of 365.24 days is not
MOST_REPEATS = 0.1  # of the rows; with more, the times are too coarse to place them
FEWEST_WEEKS = 3  # in which a step was skipped, for that to be a habit
SPARSEST = 30  # steps for each row; emptier grids would cost more memory than the series is worth


class Clock(NamedTuple):
    """`places` counts usual steps, for each row and then the next. `calendar` has periods, in the same steps."""

    places: np.ndarray
    calendar: tuple[float, ...] = ()
    days: np.ndarray | None = None  # the date of each row and the next, if they have dates

    @classmethod
    def of_rows(cls, n: int) -> "Clock":
        return cls(np.arange(n + 1.0))


def wall_seconds(time: pd.Index, zone: str | None = None, from_first: bool = False) -> np.ndarray:
    """By the clock on the wall, which is what people's days follow. Dates with a zone are first moved to `zone`."""
    dates = time.to_timestamp() if isinstance(time, pd.PeriodIndex) else time
    if not isinstance(dates, pd.DatetimeIndex):
        dates = pd.to_datetime(dates, utc=any(getattr(each, "tzinfo", None) for each in dates))
    dates = (dates.tz_convert(zone) if dates.tz and zone else dates).tz_localize(None)
    return np.asarray((dates - (dates[0] if from_first else pd.Timestamp(0).as_unit(dates.unit))).total_seconds())


def habitual_skips(places: np.ndarray, week: int) -> dict[int, float]:
    """The steps after each place of the week at which rows always skip some, as working days do after a Friday."""
    if week < 2 or (steps := np.diff(places)).max() <= 1 or (places % 1).any():
        return {}
    by_phase = pd.Series(steps).groupby(places[:-1].astype(int) % week).agg(["min", "size"])
    return dict(by_phase["min"][(by_phase["min"] > 1) & (by_phase["size"] >= FEWEST_WEEKS)].items())


def _usual_step(steps: np.ndarray, is_dated: bool) -> float:
    """The commonest of the short steps, so that it is found even where most rows are missing."""
    forward = steps[steps > 0]
    step = float(np.median(forward[forward < 1.5 * np.quantile(forward, 0.1)]))
    months = round(12 * step / YEAR)
    return months * YEAR / 12 if is_dated and abs(12 * step / YEAR - months) < JITTER * months else step


def _periods(step: float) -> tuple[float, ...]:
    periods = [length / step for length in (HOUR, DAY, WEEK, YEAR)]
    return tuple(round(p) * 1.0 if abs(p - round(p)) < SLACK * p else p for p in periods if p >= 2 - SLACK)


def days_of(seconds: np.ndarray) -> np.ndarray:
    return np.floor(seconds / DAY + 1e-6).astype(int).astype("M8[D]")


def clock_of(time: pd.Index) -> Clock:
    clock = _grid_of(time)
    if len(time) < 2 or not is_temporal(time):
        return clock
    try:
        seconds = wall_seconds(time)
    except (pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta, OverflowError):
        return clock
    step = (seconds[-1] - seconds[0]) / max(clock.places[-2], 1)
    return clock._replace(days=days_of(np.append(seconds, seconds[-1] + step * np.diff(clock.places[-2:]))))


def _grid_of(time: pd.Index) -> Clock:
    n = len(time)
    if n < 3 or isinstance(time, pd.RangeIndex) or not ((is_dated := is_temporal(time)) or is_uneven(time)):
        return Clock.of_rows(n)
    try:
        steps = np.diff(wall_seconds(time, from_first=True) if is_dated else np.asarray(ticks_of(time)))
    except (pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta, OverflowError):
        return Clock.of_rows(n)
    if np.mean(steps <= 0) > MOST_REPEATS:
        return Clock.of_rows(n)
    step = _usual_step(steps, is_dated)
    if np.mean(abs(steps / step - np.rint(steps / step))) < JITTER:
        whole = np.rint(steps / step)
        # Months differ in length, and summer time shifts a few steps. A jittered step is best known from the span.
        is_known = step > 3 * WEEK or np.mean(steps == step * whole) > 0.5
        steps, step = whole, step if is_known else steps.sum() / whole.sum()
    else:
        step = float(np.median(steps))
        steps = steps / step
    if steps.sum() > SPARSEST * n:
        return Clock.of_rows(n)
    places, week = np.append(0, np.cumsum(steps)), round(WEEK / step) if is_dated else 0
    skips = habitual_skips(places, week)
    following = skips.get(int(places[-1]) % week, 1) if skips else 1
    return Clock(np.append(places, places[-1] + following), _periods(step) if is_dated else ())
