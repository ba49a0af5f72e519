"""One named series on its own time axis, and the side columns that go with its values.

Side columns are covariates, error bars, an exposure or trials. A user gives each as a column's name or as numbers, and
`Side` holds them so until the series are known.
"""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cppjax.errors import InputError
from cppjax.io.timeline import along
from cppjax.runtime.arguments import as_array

COVARIATE = "covariate "  # begins the key of each one; the other keys are "errors", "exposure" and "trials"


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
    side: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)  # keyed as in `Side`
    channels: tuple[str | int, ...] = ()  # the names of the columns of `values`, if they have any

    @property
    def channel_labels(self) -> tuple[str | int, ...]:
        """Their names, or else their positions. A series of one column has none."""
        count = self.values.shape[1] if self.values.ndim > 1 else 1
        return () if count == 1 else self.channels if len(self.channels) == count else tuple(range(count))

    @classmethod
    def unreadable(cls, name: str, error: Exception) -> "Labelled":
        return cls(name, np.zeros(0), pd.RangeIndex(0), error=str(error))


class Side(NamedTuple):
    """By key: the columns that were named, and those that were given as numbers."""

    names: Mapping[str, Hashable] = {}
    arrays: Mapping[str, Any] = {}  # a Series or DataArray keeps its labels

    def __bool__(self) -> bool:
        return bool(self.names or self.arrays)


NO_SIDE = Side()


def _is_name(given: object) -> bool:
    return isinstance(given, str | int | np.integer)


def _covariates(given: Any) -> dict[str, Any]:
    if given is None or isinstance(given, Mapping):
        return {str(name): column for name, column in (given or {}).items()}
    if hasattr(given, "columns"):
        return {str(name): given[name] for name in given.columns}
    if isinstance(given, list | tuple) and all(isinstance(item, str) or np.ndim(item) for item in given):
        items = list(given)
    else:
        items = list(np.transpose(given)) if np.ndim(given) == 2 else [given]
    return {
        str(item) if _is_name(item) else str(getattr(item, "name", None) or f"x{k}"): item
        for k, item in enumerate(items)
    }


def _numbers(column: Any, key: str) -> Any:
    array = np.asarray(as_array(column, key), float)
    if isinstance(column, pd.Series):
        return pd.Series(array, column.index)
    return column.copy(data=array) if hasattr(column, "dims") else array


def side_from(covariates: Any = None, errors: Any = None, exposure: Any = None, trials: Any = None) -> Side:
    """Gather the side columns that a user gave, each as a column's name or as its numbers."""
    given = {"errors": errors, "exposure": exposure, "trials": trials}
    given = {key: column for key, column in given.items() if column is not None}
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} each say how precise the values are. Give only one of them.")
    given = {COVARIATE + name: column for name, column in _covariates(covariates).items()} | given
    if flags := [key for key, column in given.items() if isinstance(column, bool)]:
        raise InputError(f"{flags[0]} must be a column's name or its numbers, not {given[flags[0]]}.")
    arrays = {key: _numbers(column, key) for key, column in given.items() if not _is_name(column)}
    return Side({key: column for key, column in given.items() if _is_name(column)}, arrays)


def with_arrays(series: list[Labelled], arrays: Mapping[str, Any]) -> list[Labelled]:
    """Give each series its side columns.

    An array serves every series, or has a row for each. One that has labels is matched to each series' times.
    """

    def column(key: str, place: int) -> np.ndarray:
        array, n = arrays[key], len(series[place].values)
        is_labelled = not isinstance(array, np.ndarray) and array.ndim == 1
        array = along(array, series[place].time, f"The {key}") if is_labelled else np.asarray(array)
        rows = array.reshape(-1, array.shape[-1] if array.ndim else 1)
        if not series[place].error and (len(rows) not in (1, len(series)) or (array.ndim and rows.shape[1] != n)):
            raise InputError(
                f"The {key} has shape {array.shape}, but there are {len(series)} series, and {series[place].name} has "
                f"{n} values. Give one number for each value."
            )
        return np.resize(rows[place % len(rows)], n)

    return [
        dataclasses.replace(one, side={**one.side, **{key: column(key, place) for key in arrays}})
        for place, one in enumerate(series)
    ]
