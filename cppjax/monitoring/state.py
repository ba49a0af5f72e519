"""All that a monitor knows, as immutable records.

`Options` are its settings, and `Memory` is everything that an update changes. That holds the filter (`Running`) once
the model is known, and a window of values (`Learning`) if no model was named. An update builds a new `Memory`, so one
that fails changes nothing.

Each array that goes into or out of a compiled call costs as much as a step of the filter, and the filter's state has
dozens. So `Packed` holds them as one vector on the host, and they are unpacked inside the program.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from cppjax.hazards import Prepared
from cppjax.models import Model
from cppjax.models.base import holds_users_code
from cppjax.models.tracing.fingerprints import Fingerprint, fingerprints_in
from cppjax.numerics.linalg import materialised
from cppjax.numerics.summaries import namespace
from cppjax.numerics.types import Values
from cppjax.recursions import filter as filtering
from cppjax.recursions.filter import State
from cppjax.runtime import placement
from cppjax.runtime.preparation import along_time
from cppjax.selection.live.standardising import Standardisers, StreamScale


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """The leaves end to end, as NumPy or JAX arrays. float64 holds any int32; beside float32 they go apart."""

    vectors: dict[str, Values]
    layout: Any = dataclasses.field(metadata={"static": True})
    _is_users_code: bool = dataclasses.field(default=False, metadata={"static": True})
    _fingerprints: tuple[Fingerprint, ...] = dataclasses.field(default=(), metadata={"static": True})

    @classmethod
    def of(cls, tree: object, dtype: np.dtype) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        homes = [np.dtype(dtype if dtype == np.float64 else leaf.dtype).name for leaf in leaves]
        vectors = {
            home: namespace(*leaves).concatenate(
                [leaf.ravel().astype(home) for leaf, leaf_home in zip(leaves, homes, strict=True) if leaf_home == home]
            )
            for home in set(homes)
        }
        kinds = tuple((home, leaf.shape, leaf.dtype) for home, leaf in zip(homes, leaves, strict=True))
        return cls(vectors, (structure, kinds), holds_users_code(tree), fingerprints_in(tree))

    def unpacked(self) -> Any:
        (structure, kinds), used = self.layout, dict.fromkeys(self.vectors, 0)
        leaves: list[Values] = []
        for home, shape, dtype in kinds:
            start, used[home] = used[home], used[home] + math.prod(shape)
            leaves.append(_piece(self.vectors[home], start, shape, dtype, leaves))
        return jax.tree.unflatten(structure, leaves)


def _piece(vector: Values, start: int, shape: tuple[int, ...], dtype: np.dtype, earlier: list[Values]) -> Values:
    """In a program, each piece waits for one before it, by an offset that is always 0.

    When more than eight operations are ready at once, XLA wakes other threads, which takes as long as ten steps.
    """
    awaited = [leaf for leaf in earlier if leaf.size and leaf.dtype.kind == "f"]
    if isinstance(vector, np.ndarray) or not awaited:
        return vector[start : start + math.prod(shape)].reshape(shape).astype(dtype)
    first = awaited[-1].ravel()[0]
    offset = start + (first < first).astype(np.int32)
    piece = lax.dynamic_slice_in_dim(vector, offset, math.prod(shape), allow_negative_indices=False)
    return materialised(piece.reshape(shape).astype(dtype))


ROUND_TRIP = 16  # steps of a loop on an accelerator that take as long as sending it a value and reading its alarms
WINDOW = 2000  # values, unless the history or the warm-up is longer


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


class Running(NamedTuple):
    """The filter once its model is known. Every array has a leading axis of streams."""

    model: Model
    hazard: Prepared
    log_odds: Values
    state: State
    quiet_until: Values  # starts before this index have been reported, or precede a report

    def packed(self) -> tuple[Packed, Packed]:
        """What stays fixed and what changes."""
        dtype = self.state.log_weight.dtype
        return Packed.of(self[:3], dtype), Packed.of(self[3:], dtype)

    @classmethod
    def of(cls, packed: tuple[Packed, Packed]) -> "Running":
        """The inverse of `packed`, in NumPy arrays."""
        with jax.transfer_guard("allow"):
            settings, carry = jax.tree.map(np.asarray, packed)
        return cls(*settings.unpacked(), *carry.unpacked())


class Latest(NamedTuple):
    """`(streams,)` Each stream's last reading and its place; or NaN."""

    value: np.ndarray
    place: np.ndarray


class Learning(NamedTuple):
    """`values` is `(time, stream)`, from the index `first` on, with room for all that come before the next choice.

    An update writes beyond the values seen, and only then counts them. So one that fails has changed nothing.
    """

    values: np.ndarray
    places: np.ndarray
    first: int
    window: int
    calendar: tuple[float, ...] = ()
    standardisers: Standardisers | None = None
    latest: Latest | None = None
    accounts: tuple[str, ...] = ()
    settled: tuple[str | None, ...] = ()  # as `Learner._calibrated` gives

    @classmethod
    def begun(
        cls, streams: int, count: int, recent: int, first: int = 0, calendar: tuple[float, ...] = ()
    ) -> "Learning":
        """With room for the `count` values that the first choice waits for."""
        window = max(WINDOW, count, 2 * recent)
        return cls(np.full((count, streams), np.nan), np.zeros(count), first, window, calendar)

    @property
    def due(self) -> int:
        return self.first + len(self.values)

    def place_before(self, seen: int) -> float:
        return float(self.places[seen - self.first - 1]) if seen > self.first else seen - 1.0

    def from_the_start(self, state: Any, previous: np.ndarray) -> State:
        """With the streams' own indices. For all that came before the window stands the last alarm's location."""
        earlier = np.where(previous <= self.first, previous, 0)[:, None]
        start, low = (
            np.where(state.start > 0, state.start + self.first, earlier),
            state.low + self.first * (state.low > 0),
        )
        return state._replace(start=start, low=low, seen=state.seen + self.first)

    def known(self, place: float) -> tuple[np.ndarray, np.ndarray]:
        """For a value at this place: what is taken from it, and `(streams, 3)` the rest of its row."""
        assert self.standardisers and self.latest
        shared, swing, size = (each[0] for each in self.standardisers.ahead(np.array([place])))
        return shared, np.stack([np.nan_to_num(place - self.latest.place, nan=1), swing, size], -1)

    def levels(self, shape: tuple[int, ...]) -> StreamScale:
        """From the model's levels at each stream's last value to its own, without the seasons."""
        assert self.standardisers and self.latest
        each, places = self.standardisers.each, np.nan_to_num(self.latest.place - self.standardisers.origin)
        return self.standardisers.restoring(each.centre + each.slope * places, shape)


class Memory(NamedTuple):
    """All that a monitor knows. An update builds a new one, so a failed update changes nothing."""

    seen: int
    tail: np.ndarray  # (streams, time, ...) the latest values; all of them during the warm-up
    previous: np.ndarray  # (streams,) the location of the last alarm
    warm: np.ndarray  # the values that the model was scaled to
    running: tuple[Packed, Packed] | None
    model: Any = None  # on the host, to check values without a trip to the device
    learning: Learning | None = None  # which has the values instead, if no model was named

    def running_as(self, running: Running) -> "Memory":
        return self._replace(running=running.packed(), model=along_time(running.model))
