"""Maps streams' own values to the standardised rows that `Live` takes, and back.

A stream's scale, trend and seasons are held as plain arrays, with each season as a table over one period. So a new
value costs a few array operations for all the streams together, and a checkpoint can store everything.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cppjax.numerics.special import library_of
from cppjax.numerics.types import Alike, Values
from cppjax.selection.contest import MOST_SEASONS
from cppjax.selection.regressors.seasons import Cycle
from cppjax.selection.scales import SMOOTH_SCALES, Scale

SCALES = tuple(SMOOTH_SCALES.values())
FINE_POINTS, POINTS_A_STEP = 1024, 8  # in the table of a season whose period is not whole
UNIT_OF_A_MOVE = 0.3  # of the first move of a stream that has been constant, so that one move is no alarm but two are


class Standardiser(NamedTuple):
    """Of one stream; or of many, with an array for each field."""

    centre: Any  # NaN until a first value has come
    unit: Any  # NaN until a constant stream first moves
    slope: Any = 0.0
    scale: Any = 0  # its place among `SCALES`
    shift: Any = 0.0
    floor: Any = 1.0  # below this a bent scale goes on straight, so that any value can come
    rate: Any = 0.0  # of counts. If it is not 0, the seasons multiply it, and values are left as they are.
    least_size: Any = 0.0
    widening: Any = 1.0  # of the noise in values to which the seasons were not fitted
    is_held: Any = False  # whether readings are carried forward, so that a repeat is no news

    def scales(self) -> Iterator[tuple[Any, Scale]]:
        """Each bent scale that is in use, and which streams have it."""
        for kind in np.unique(self.scale[self.scale > 0]) if self.scale.any() else ():
            yield self.scale == kind, SCALES[kind](self.shift)  # type: ignore[call-arg]


class Profiles(NamedTuple):
    """Each stream's seasons, and last the cycle of its spread, as pieces of one table. The rest is by cycle."""

    table: np.ndarray
    periods: np.ndarray
    offsets: np.ndarray
    lengths: np.ndarray

    @classmethod
    def of(cls, seasons: Sequence[Sequence[Cycle]], seasonal_spreads: Sequence[Cycle | None]) -> "Profiles":
        """A cycle that a stream lacks is one of the table's first two entries: 0 for a season, and 1 for a spread."""
        pieces, used, shape = [np.array([0.0, 1.0])], 2, (MOST_SEASONS + 1, len(seasons))
        periods, offsets, lengths = np.ones(shape), np.zeros(shape, np.int64), np.ones(shape, np.int64)
        offsets[-1] = 1
        for stream, (cycles, seasonal_spread) in enumerate(zip(seasons, seasonal_spreads, strict=True)):
            for k, (period, at) in [
                *enumerate(cycles),
                *([(MOST_SEASONS, seasonal_spread)] if seasonal_spread else []),
            ]:
                length = int(period) if period % 1 == 0 else max(int(POINTS_A_STEP * period), FINE_POINTS)
                pieces.append(at(np.arange(length) * (period / length)))
                periods[k, stream], offsets[k, stream], lengths[k, stream] = period, used, length
                used += length
        return cls(np.concatenate(pieces), periods, offsets, lengths)

    def at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`(place, stream)` What the seasons add, and the factor on the spread."""
        swing = np.zeros((len(places), self.periods.shape[1]))
        bars = swing + 1
        for k in np.flatnonzero((self.lengths > 1).any(1)) if len(self.table) > 2 else ():
            periods, offsets, lengths = self.periods[k], self.offsets[k], self.lengths[k]
            whole, part = np.divmod(places[:, None] % periods * (lengths / periods), 1)
            low, high = (self.table[offsets + (whole.astype(np.int64) + step) % lengths] for step in (0, 1))
            value = low + part * (high - low)
            swing, bars = (swing, value) if k == MOST_SEASONS else (swing + value, bars)
        return swing, bars


@dataclasses.dataclass(frozen=True, eq=False)
class StreamScale:
    """Between the model's values and the streams' own, given what is `shared` there. Streams are the last axis."""

    standardiser: Standardiser
    shared: np.ndarray

    @property
    def is_straight(self) -> bool:
        return not self.standardiser.scale.any()

    @property
    def unit(self) -> np.ndarray:
        """A stream that has never moved has next to no noise."""
        return np.where(
            np.isnan(self.standardiser.unit), 1e-12 * (abs(self.standardiser.centre) + 1e-100), self.standardiser.unit
        )

    def outward(self, y: Values) -> Any:
        x = y * self.unit + self.shared
        for has_it, scale in self.standardiser.scales():
            x = library_of(x).where(has_it, scale.inverse(x), x)
        return x[()]

    def inward(self, x: Alike) -> tuple[Any, Any]:
        xp, y, log_slope = library_of(x), x, 0.0
        for has_it, scale in self.standardiser.scales():
            y, log_slope = xp.where(has_it, scale.forward(x), y), xp.where(has_it, scale.log_slope(x), log_slope)
        return (y - self.shared) / self.unit, log_slope - np.log(self.unit)


class Standardisers(NamedTuple):
    """Of all the streams. Time is the first axis here, and places count from `origin`."""

    each: Standardiser
    profiles: Profiles
    origin: float

    def of_stream(self, stream: int) -> "Standardisers":
        table, *cycles = self.profiles
        each = Standardiser(*(field[[stream]] for field in self.each))
        return Standardisers(each, Profiles(table, *(field[:, [stream]] for field in cycles)), self.origin)

    def ahead(self, places: np.ndarray, is_new: bool = True) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`(place, stream)` What is taken from a value on its scale; and the swing and the size that go with it."""
        each, (swing, size) = self.each, self.profiles.at(places - self.origin)
        size = size * each.widening if is_new else size
        if each.rate.any():
            is_count = each.rate > 0
            exposure = np.maximum(1 + swing / np.where(is_count, each.rate, 1), each.least_size)
            swing, size = np.where(is_count, 0, swing), np.where(is_count, exposure, size)
        shared = each.centre + each.slope * (places - self.origin)[:, None] + swing
        return shared, swing / np.where(np.isnan(each.unit), 1, each.unit), size

    def standard(self, values: np.ndarray, places: np.ndarray, is_new: bool = True) -> tuple[np.ndarray, ...]:
        """The model's values, their swings and their sizes."""
        each, (shared, swing, size), scaled = self.each, self.ahead(places, is_new), values
        for has_it, scale in each.scales():
            inside = np.maximum(values, each.floor)
            bent = scale.forward(inside) + (values - inside) * np.exp(scale.log_slope(inside))
            scaled = np.where(has_it, bent, scaled)
        return (scaled - shared) / np.where(np.isnan(each.unit), 1, each.unit), swing, size

    def rescaled(self, values: np.ndarray) -> "Standardisers":
        """A stream that has been constant takes its unit from its first move. Its values so far are 0 in any unit."""
        each, streams = self.each, np.arange(values.shape[1])
        if not np.isnan(each.unit).any():
            return self
        centre = np.where(np.isnan(each.centre), values[np.isnan(values).argmin(0), streams], each.centre)
        moves = np.nan_to_num(abs(values - centre))
        first = moves[(moves > 0).argmax(0), streams]
        unit = np.where(np.isnan(each.unit) & (first > 0), UNIT_OF_A_MOVE * first, each.unit)
        return self._replace(each=each._replace(centre=centre, unit=unit))

    def restoring(self, shared: np.ndarray, shape: tuple[int, ...]) -> StreamScale:
        """For results with a batch of this shape."""
        return StreamScale(Standardiser(*(field.reshape(shape) for field in self.each)), shared.reshape(shape))
