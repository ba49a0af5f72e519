"""One series as every account sees it: the values that carry evidence, and what is known about their rows.

Missing rows are dropped, and so are readings that were only carried forward or interpolated. A rounded value stands for
an interval, whose width is found here. Without that, a repeated value could be given unbounded density.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cppjax.selection.clock import Clock
from cppjax.selection.robust import median, spread

NARROWEST_ATOM = 0.25  # of the noise
VERY_COMMON = 1 / 32  # of the values
FINEST_STEP = 1e-5  # of the range; running sums cannot resolve a finer one, so no account may gain by it
SUMMED_ERRORS = 300  # roundings, by which a recursion in the values' own precision may be off
LAST_BITS = 16 * np.finfo(float).eps
VALUES_A_WILD_ONE = 20
SHORTEST_PLATEAU = 4
FEWEST_HELD = 12  # runs of equal readings; fewer are a few clean steps
FEWEST_HELD_EVENLY = 20  # the same, if the runs are long, but all of one length
UNLIKELY = 1e-3  # the chance that noise lines up as exactly, anywhere in the series
CHANCE_RETURNS = 0.25  # of the runs; where more return to the value before last, values repeat because they are few


def places_among(rows: np.ndarray, indices: list[int]) -> list[int]:
    """Changes at these indices, counted among the observed rows. Those with no value between them are one."""
    return sorted(set(np.searchsorted(rows, indices).tolist()) - {0, len(rows)})


class RowFacts(NamedTuple):
    """What is known of each row beforehand, and last, of the row after the end."""

    times: np.ndarray  # along which lines are straight
    places: np.ndarray  # along which seasons repeat
    covariates: np.ndarray  # (n + 1, covariates)

    def take(self, rows: np.ndarray | slice) -> "RowFacts":
        return RowFacts(*(column[rows] for column in self))


class SetAside(NamedTuple):
    """Values that were seen, but that have a law of their own, and so are missing for the segments."""

    rows: np.ndarray
    values: np.ndarray
    codes: np.ndarray | None = None  # for every row and the next, its special day or transition, or 0; None for spikes
    log_evidence: float = 0.0  # theirs, with what it costs to name them
    words: str = ""
    shares: np.ndarray | None = None  # on transitions: how far each value has come from the level before


@dataclasses.dataclass(frozen=True)
class Observed:
    """`values` are those of `rows`. Given an exposure or trials, they are rates.

    `step` is what values were rounded to, or 0. `bars` and `sizes` are, like the frame, for every row and the next.
    """

    values: np.ndarray
    rows: np.ndarray
    frame: RowFacts
    calendar: tuple[float, ...] = ()
    step: float = 0.0
    bars: np.ndarray | None = None  # in proportion to each value's standard deviation
    sizes: np.ndarray | None = None  # exposures or trials
    has_trials: bool = False
    covariate_names: tuple[str, ...] = ()
    held: int = 0  # rows that only repeat the last reading
    interpolated: int = 0  # rows that only lie on lines between readings
    days: np.ndarray | None = None  # the date of every row and the next
    aside: tuple[SetAside, ...] = ()

    def without(self, is_aside: np.ndarray, **fields: Any) -> "Observed":
        """Set some of the values aside. The fields are the rest of a `SetAside`."""
        aside = (*self.aside, SetAside(self.rows[is_aside], self.values[is_aside], **fields))
        return dataclasses.replace(self, values=self.values[~is_aside], rows=self.rows[~is_aside], aside=aside)

    @functools.cached_property
    def seen(self) -> RowFacts:
        return self.frame.take(slice(-1) if len(self.rows) + 1 == len(self.frame.times) else self.rows)

    def segments_of_rows(self, starts: np.ndarray) -> np.ndarray:
        """The segment of every row and the next, given the values at which segments start."""
        return np.searchsorted(self.rows[starts[1:]], np.arange(len(self.frame.times)), "right")

    @functools.cached_property
    def atom(self) -> float:
        """The width that a very common value stands for. Were it 0, such a value would give boundless evidence."""
        step = self.step if self.sizes is None else self.step / float(np.median(self.sizes))
        return max(step, NARROWEST_ATOM * float(spread(np.diff(self.values, prepend=self.values[-1]))) / np.sqrt(2))

    @functools.cached_property
    def steps(self) -> np.ndarray | float:
        """The width of the interval that each value stands for."""
        if self.sizes is not None or not self.step:
            return self.step if self.sizes is None else self.step / self.sizes[self.rows]
        _, which, counts = np.unique(self.values, return_inverse=True, return_counts=True)
        return np.where(counts[which] >= max(VERY_COMMON * len(which), 3), self.atom, self.step)

    @property
    def has_errors(self) -> bool:
        return self.bars is not None and self.sizes is None

    @functools.cached_property
    def is_blank(self) -> bool:
        """Whether there are too few values, or they differ too little, for anything to be told from noise."""
        low, high = self.values.min(), self.values.max()
        return bool(len(self.values) < 3 or high - low <= LAST_BITS * max(-low, high))


def _usual_size(ordered: np.ndarray) -> float:
    """The largest magnitude, but for a few wild values."""
    wild = len(ordered) // VALUES_A_WILD_ONE
    return float(max(-ordered[wild], ordered[-1 - wild]))


def rounding_step(values: np.ndarray) -> float:
    """The least gap between values, if some repeat; otherwise 0."""
    ordered = np.sort(values)
    gaps = ordered[1:] - ordered[:-1]
    # Rounding in the last bits must not make equal readings distinct.
    distinct = gaps[gaps > LAST_BITS * np.maximum(abs(ordered[1:]), _usual_size(ordered))]
    if not 0 < len(distinct) < len(gaps):
        return 0.0
    step = float(distinct.min())
    # Values that hold still between moves have no noise for the step to be the rounding of.
    moves = np.flatnonzero(abs(np.diff(values)) > step / 2)
    plateaus = np.diff(moves if len(moves) > 8 else [-1, *moves, len(values) - 1])  # the ends may cut two short
    return step / 100 if plateaus.min() >= SHORTEST_PLATEAU else step


def _fresh_readings(values: np.ndarray, step: float) -> np.ndarray | None:
    """If readings were carried forward, where each first appears."""
    firsts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    lengths, readings = np.diff(firsts), values[firsts]
    if len(firsts) < FEWEST_HELD or np.mean(lengths > 1) < 0.4:
        return None
    is_many = len(firsts) >= lengths.mean() or (len(firsts) >= FEWEST_HELD_EVENLY and np.ptp(lengths[1:]) <= 1)
    # Coarse rounding makes runs too, but those move by a single step, or come back to the same few values.
    by_chance = (readings[2:] == readings[:-2]) | (abs(np.diff(readings[1:])) < 1.5 * step)
    is_varied = len(np.unique(readings)) > 0.4 * min(len(readings), 50)
    return firsts if is_many and is_varied and by_chance.mean() < CHANCE_RETURNS else None


def without_interpolated(observed: Observed) -> Observed:
    """Drop the values that lie on a line between their neighbours, too exactly and for too long for chance."""
    values, times = observed.values, observed.seen.times
    if len(values) < 2 * FEWEST_HELD or observed.sizes is not None:
        return observed
    steps, gaps = values[1:] - values[:-1], times[1:] - times[:-1]
    with np.errstate(all="ignore"):  # replicates have no line between them in time
        by_time = 2 * abs(steps[1:] * gaps[:-1] - steps[:-1] * gaps[1:]) / (gaps[1:] + gaps[:-1])
    bends = np.fmin(abs(steps[1:] - steps[:-1]), by_time)
    if np.maximum(bends[1:], bends[:-1]).min() > bends.mean() / 100 and bends.min() > 0:  # as in most series
        return observed
    tolerance = max(2.5 * _decimal_step(values), 1e3 * LAST_BITS * abs(values).max())
    knots = np.flatnonzero(np.concatenate([[True], bends > tolerance, [True]]))
    if not FEWEST_HELD <= len(knots) < len(values):
        return observed
    lengths, rises = np.diff(knots), np.diff(values[knots])
    chance = 2 * tolerance / median(bends[bends > tolerance])  # that noise leaves a value on the line
    is_line = (lengths > 1) & (abs(rises) > 2 * tolerance)
    if not is_line.mean() > 0.5:  # each line must then be unlikely by itself
        is_line &= (lengths - 1) * np.log(min(chance, 1)) < np.log(UNLIKELY / len(values))
    # Exact lines that keep one slope, or that are few and uneven, are the series itself.
    slopes = np.sort(abs(rises / lengths)[is_line])
    is_varied = np.sum(np.diff(slopes) > tolerance / lengths.max()) >= (len(slopes) - 1) / 2
    is_even = np.ptp(np.quantile(lengths, [0.25, 0.75])) <= 0.1 * median(lengths)
    if chance > 0.5 or not (is_line.any() and is_varied and (is_even or len(knots) >= lengths.mean())):
        return observed
    is_kept = ~np.append(is_line.repeat(lengths), False) | np.isin(np.arange(len(values)), knots)
    values, rows = values[is_kept], observed.rows[is_kept]
    return dataclasses.replace(observed, values=values, rows=rows, interpolated=len(is_kept) - len(rows))


def _decimal_step(values: np.ndarray) -> float:
    """Return the last decimal place to which all the values were written, or else their precision in float32, or 0."""
    largest = abs(values).max()
    is_single = largest < 1e38 and (values.astype(np.float32) == values).all()
    precision = float(np.spacing(np.float32(largest))) if is_single else 0.0
    steps = 10.0 ** (np.floor(np.log10(largest + 1e-300)) - np.arange(10))
    is_whole = abs((values[:16, None] / steps + 0.5) % 1 - 0.5) < np.clip(precision / steps, 1e-4, 0.1)
    return float(max(steps[is_whole.all(0)], default=precision))


def _filled(column: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Where a column is missing, it is as in the last row that was used."""
    latest = rows[np.maximum(np.searchsorted(rows, np.arange(len(column)), "right") - 1, 0)]
    return np.where(np.isfinite(column), column, column[latest])


def observe(
    x: np.ndarray,
    times: np.ndarray,
    clock: Clock,
    covariates: Mapping[str, np.ndarray] | None = None,
    errors: np.ndarray | None = None,
    exposure: np.ndarray | None = None,
    trials: np.ndarray | None = None,
    precision: float = 0.0,
) -> Observed:
    """NaN in `x` is missing. The other columns end with the next row's, and must be usable wherever `x` is.

    `precision` is the share of their size to which the values were rounded, if they came with fewer than 64 bits.
    """
    rows, covariates, sizes = np.flatnonzero(~np.isnan(x)), covariates or {}, exposure if trials is None else trials
    step, held = rounding_step(x[rows]), 0
    if step and sizes is None and (fresh := _fresh_readings(x[rows], step)) is not None:
        rows, step, held = rows[fresh], rounding_step(x[rows[fresh]]), len(rows) - len(fresh)
    if step or precision:
        ordered = np.sort(x[rows])
        finest = max(FINEST_STEP, SUMMED_ERRORS * precision) * _usual_size(ordered - median(ordered))
        step = max(step, finest, precision * _usual_size(ordered))
    values, bars = x[rows], None if errors is None else _filled(errors, rows)
    if sizes is not None:
        sizes = _filled(np.where(sizes > 0, sizes, np.nan), rows)
        step, values, bars = 1.0 if (values % 1 == 0).all() else step, values / sizes[rows], sizes**-0.5
    if bars is not None:
        bars = bars / np.exp(np.log(bars[rows]).mean())
    times = times if times[rows[-1]] > times[rows[0]] else np.arange(len(x)) * 1.0
    columns = np.reshape([_filled(column, rows) for column in covariates.values()], (-1, len(x) + 1)).T
    frame = RowFacts(np.append(times, times[-1] + 1), clock.places, columns)
    has_trials, names = trials is not None, tuple(covariates)
    return Observed(values, rows, frame, clock.calendar, step, bars, sizes, has_trials, names, held, days=clock.days)
