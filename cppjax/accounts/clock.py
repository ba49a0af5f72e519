"""Where each row stands in a season, and which periods its dates suggest."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cppjax.tables.timeline import is_temporal, is_uneven, ticks_of

HOUR = 3600.0
DAY, WEEK, YEAR = 24 * HOUR, 7 * 24 * HOUR, 365.2425 * 24 * HOUR
JITTER = 0.1  # of a step; times that miss a grid by less than this, on average, are on it
SLACK = 3e-4  # a period that is so nearly whole is taken to be; a year of 365.24 days is not
MOST_REPEATS = 0.1  # of the rows; with more, the times are too coarse to place them
SPARSEST = 30  # steps for each row; emptier grids would cost more memory than the series is worth


class Clock(NamedTuple):
    """`places` counts usual steps, for each row and then the next. `calendar` has periods, in the same steps."""

    places: np.ndarray
    calendar: tuple[float, ...] = ()

    @classmethod
    def of_rows(cls, n: int) -> "Clock":
        return cls(np.arange(n + 1.0))


def _seconds(time: pd.Index) -> np.ndarray:
    """By the clock on the wall, which is what people's days follow."""
    dates = time.to_timestamp() if isinstance(time, pd.PeriodIndex) else time
    dates = dates if isinstance(dates, pd.DatetimeIndex) else pd.to_datetime(dates, utc=True)
    return np.asarray((dates.tz_localize(None) - dates.tz_localize(None)[0]).total_seconds())


def _usual_step(steps: np.ndarray, is_dated: bool) -> float:
    """The commonest of the short steps, so that it is found even where most rows are missing."""
    forward = steps[steps > 0]
    step = float(np.median(forward[forward < 1.5 * np.quantile(forward, 0.1)]))
    months = round(12 * step / YEAR)
    return months * YEAR / 12 if is_dated and abs(12 * step / YEAR - months) < JITTER * months else step


def _periods(step: float) -> tuple[float, ...]:
    periods = [length / step for length in (HOUR, DAY, WEEK, YEAR)]
    return tuple(round(p) * 1.0 if abs(p - round(p)) < SLACK * p else p for p in periods if p >= 2 - SLACK)


def clock_of(time: pd.Index) -> Clock:
    n = len(time)
    if n < 3 or isinstance(time, pd.RangeIndex) or not ((is_dated := is_temporal(time)) or is_uneven(time)):
        return Clock.of_rows(n)
    try:
        steps = np.diff(_seconds(time) if is_dated else np.asarray(ticks_of(time)))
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
    places, week = np.append(0, np.cumsum(steps)), WEEK / step
    # After a Friday, a table of working days goes on with Monday.
    like_last = steps[(places[-1] - places[:-1]) % week == 0] if is_dated else steps[:0]
    following = max(like_last.min(), 1) if len(like_last) > 2 else 1
    return Clock(np.append(places, places[-1] + following), _periods(step) if is_dated else ())
