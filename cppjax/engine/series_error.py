"""The error that names the series of a batch that cannot be used."""

from collections.abc import Callable, Mapping
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from cppjax.errors import InputError

MOST_EXPLAINED = 2**12  # series with a reason of their own; more than `detect` ever puts in a batch on a CPU


class SeriesError(InputError):
    """One series of a batch cannot be used. `index` is its place in the flattened batch.

    `reasons` holds, by place, that series and the others that failed the same check.
    """

    def __init__(
        self, index: int, shape: tuple[int, ...], reason: str, reasons: Mapping[int, str] | None = None
    ) -> None:
        self.index, self.shape, self.reason, self.reasons = index, shape, reason, reasons or {int(index): reason}
        place = tuple(int(k) for k in np.unravel_index(index, shape))
        name = f"Series {place[0] if len(place) == 1 else place}" if shape else "The series"
        super().__init__(f"{name} {reason}")

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.index, self.shape, self.reason, self.reasons)

    @classmethod
    def of_all(cls, has_failed: ArrayLike, shape: tuple[int, ...], reason: str | Callable[[int], str]) -> Self:
        """From a mask over the flattened batch, and the reason or a function of the place that gives it."""
        places = np.flatnonzero(has_failed)[:MOST_EXPLAINED].tolist()
        reasons = {place: reason if isinstance(reason, str) else reason(place) for place in places}
        return cls(places[0], shape, reasons[places[0]], reasons)
