"""Lines up a labelled column, such as a covariate or a hazard, with the labels of the data."""

from typing import Any

import numpy as np
import pandas as pd

from cppjax.errors import InputError
from cppjax.io.text import label
from cppjax.io.timeline import as_index, is_temporal


def is_unlabelled(index: pd.Index) -> bool:
    """Whether it only counts from 0, as the index that pandas gives by default does."""
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def as_series(given: Any) -> pd.Series:
    return given.to_series() if hasattr(given, "dims") else given


def places_in(given: pd.Index, wanted: pd.Index) -> np.ndarray:
    """Where each wanted label is, or -1. One that is given twice is nowhere, unless the indexes are the same."""
    if given.equals(wanted):
        return np.arange(len(wanted))
    if is_temporal(given) and is_temporal(wanted):
        given, wanted = (
            each if isinstance(each, pd.PeriodIndex) else pd.to_datetime(as_index(each)) for each in (given, wanted)
        )
    elif (given.dtype.kind in "iu") != (wanted.dtype.kind in "iu") and "O" in given.dtype.kind + wanted.dtype.kind:
        given, wanted = given.map(str), wanted.map(str)  # a series' name is text, whatever its key was
    once = np.flatnonzero(~given.duplicated(keep=False))
    return np.append(once, -1)[given[once].get_indexer(wanted)]


def along(given: Any, wanted: pd.Index, what: str) -> np.ndarray:
    """The values of a Series or DataArray at these labels. If either side has no labels, they go by position."""
    series = as_series(given)
    if (places := places_in(series.index, wanted)).min(initial=0) >= 0:
        return series.to_numpy()[places]
    if is_unlabelled(series.index) or is_unlabelled(wanted):
        return series.to_numpy()
    lacking = wanted[places.argmin()]
    raise InputError(
        f"{what} is matched to the data by its labels, and has no single value for {label(lacking)}. "
        "Give one for each of the data's labels, or pass an array to match by position."
    )


def along_with_next(given: Any, time: pd.Index, what: str) -> np.ndarray:
    """As `along`, and then the value at the first later time, if there is one, which a forecast uses."""
    series = as_series(given)
    values, last = along(series, time, what), places_in(series.index, time[-1:])[0]
    if last < 0 or len(values) != len(time):
        return values
    return np.append(values, series[series.index > series.index[last]].sort_index().to_numpy()[:1])
