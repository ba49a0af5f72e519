"""Columns that go beside a series' values: covariates, error bars, an exposure or trials."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cppjax.errors import InputError
from cppjax.io.labelled import Labelled
from cppjax.io.matching import along
from cppjax.runtime.arguments import as_array

COVARIATE = "covariate "  # begins the key of each one; the other keys are "errors", "exposure" and "trials"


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
    """Each is a column's name, or its numbers."""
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
    """An array serves every series, or has a row for each. One that has labels is matched to each series' times."""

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
