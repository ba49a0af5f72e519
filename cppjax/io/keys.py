"""Finds the keys of a long table: the columns that tell its series apart.

Where times repeat, columns are added greedily until few times repeat within a series. Where they do not, a column is a
key only if its groups each span the whole time, or if its series take turns.
"""

import numpy as np
import pandas as pd

from cppjax.io.columns import Column, is_whole
from cppjax.io.names import is_named
from cppjax.io.timeline import is_number, is_rising, is_temporal
from cppjax.io.times import Axis

REPEATED = 0.1  # the share of repeated times from which keys are looked for
LEAST_GAIN = 0.02  # the share of the rows that one more key must tell apart
TAKING_TURNS = 0.4  # the share of rows at which a name changes, if its series take turns
FEWEST_TIMES = 3  # in a group of an experiment


def codes_of(values: np.ndarray | pd.Index) -> np.ndarray:
    """Number the distinct values from 0, in order of first appearance."""
    return pd.factorize(values, use_na_sentinel=False, size_hint=1024)[0]


def groups_of(keys: list[Column], groups: np.ndarray | None = None) -> np.ndarray | None:
    """Return a number for each row's series, in order of first appearance. The keys split any `groups` further."""
    for key in keys:
        groups = key.labels.codes if groups is None else codes_of(_paired(groups, key))
    return groups


def _paired(codes: np.ndarray, key: Column) -> np.ndarray:
    return codes.astype(np.int64) * len(key.labels.distinct) + key.labels.codes


def repeats(codes: np.ndarray) -> float:
    """Return the share of the rows whose code has come before."""
    count = len(pd.unique(codes)) if codes.max() > 8 * len(codes) else np.count_nonzero(np.bincount(codes))
    return 1 - count / len(codes)


def _may_be_key(column: Column, most: int) -> bool:
    values = column.numbers
    is_label = column.kind != "number" or column.is_named("id", "key") or column.is_mixed
    is_code = is_label or (values is not None and is_whole(values) and len(pd.unique(values)) <= most)
    return is_code and 1 < len(column.labels.distinct) < len(column.written) / 2 + 1


def _telling_apart(rows: np.ndarray, columns: list[Column]) -> list[Column]:
    """Add, one at a time, the column that leaves the fewest times repeated. Return none if too many still are."""
    share, most, keys = repeats(rows), np.bincount(rows).max(), list[Column]()
    left = dict.fromkeys((column for column in columns if _may_be_key(column, most)), share)
    while left and share:
        left = {column: repeats(_paired(rows, column)) for column in left}
        best = min(left, key=lambda column: (left[column], column.kind == "number"))
        if left[best] > share - LEAST_GAIN:
            break
        keys, share = [*keys, best], left.pop(best)
        rows = codes_of(_paired(rows, best)) if share else rows
    groups, are_named_so = groups_of(keys), all(key.is_named("key", "id") for key in keys)
    is_enough = groups is not None and (are_named_so or share <= REPEATED) and len(rows) >= 2 * (groups.max() + 1)
    return keys if is_enough else []


def _groups_of_an_experiment(times: pd.Series, columns: list[Column], are_repeated: bool) -> list[Column]:
    """Return the labels whose groups each span the times, with replicates or times of their own."""
    if times.is_monotonic_increasing and not are_repeated:
        return []
    keys, count = list[Column](), 1
    for column in (each for each in columns if each.kind == "text" or each.is_named("key", "id", "thing")):
        within = times.groupby(groups_of([*keys, column]))
        spans = (within.max() - within.min()).median() >= (times.max() - times.min()) / 2
        if within.ngroups > count and spans and within.nunique().median() >= FEWEST_TIMES:
            keys, count = [*keys, column], within.ngroups
    return keys if keys and (are_repeated or (times.groupby(groups_of(keys)).diff().dropna() >= 0).all()) else []


def _takes_turns(column: Column, axis: Axis) -> bool:
    """Series that take turns, each with times of its own, are told by a name that keeps changing."""
    codes = column.labels.codes[np.argsort(axis.labels, kind="stable") if is_temporal(axis.labels) else ...]
    return bool(codes.max() < len(codes) / 8 and np.count_nonzero(np.diff(codes)) > TAKING_TURNS * len(codes))


def find_keys(axis: Axis, columns: list[Column]) -> list[Column]:
    """Return those of the columns that name the series along this axis."""
    rows = None if is_rising(axis.labels) else codes_of(axis.sortable if axis.columns[1:] else axis.labels)
    are_repeated = rows is not None and repeats(rows) > REPEATED
    keys = _telling_apart(rows, columns) if rows is not None and are_repeated else []
    if not keys and is_number(axis.labels) and not is_named(axis.labels.name, "row"):
        keys = _groups_of_an_experiment(pd.Series(axis.labels), columns, are_repeated)
    if not keys and not are_repeated:
        named = [each for each in columns if each.kind == "text" and each.is_named("key")]
        keys = [each for each in named if _takes_turns(each, axis)][:1]
    return [column for column in columns if column in keys]
