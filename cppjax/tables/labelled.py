"""One named series on its own time axis."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd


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

    @classmethod
    def unreadable(cls, name: str, error: Exception) -> "Labelled":
        return cls(name, np.zeros(0), pd.RangeIndex(0), error=str(error))
