"""One named series on its own time axis."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd


def channel_names(labels: Iterable[Hashable]) -> tuple[str | int, ...]:
    return tuple(int(label) if isinstance(label, int | np.integer) else str(label) for label in labels)


@dataclasses.dataclass(frozen=True)
class Labelled:
    """One series: `values` is `(n,)` or `(n, d)`. If it cannot be used, `error` says why."""

    name: str
    values: np.ndarray
    time: pd.Index
    notes: tuple[str, ...] = ()
    error: str | None = None
    read: str | None = None  # how its table was understood
    side: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)  # keyed as in `side.py`
    channels: tuple[str | int, ...] = ()  # the names of the columns of `values`, if they have any

    @property
    def channel_labels(self) -> tuple[str | int, ...]:
        """Their names, or else their positions. A series of one column has none."""
        count = self.values.shape[1] if self.values.ndim > 1 else 1
        return () if count == 1 else self.channels if len(self.channels) == count else tuple(range(count))

    @classmethod
    def unreadable(cls, name: str, error: Exception) -> "Labelled":
        return cls(name, np.zeros(0), pd.RangeIndex(0), error=str(error))
