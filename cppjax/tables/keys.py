"""The columns that tell apart the series of a long table."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from cppjax.tables.columns import Columns
from cppjax.tables.names import is_named
from cppjax.tables.timeline import is_rising, is_temporal
from cppjax.tables.times import Axis

REPEATED = 0.1  # the share of repeated times from which keys are looked for
LEAST_GAIN = 0.02  # the share of the rows that one more key must tell apart
TAKING_TURNS = 0.4  # the share of rows at which a name changes, if its series take turns


def codes_of(values: np.ndarray | pd.Index) -> np.ndarray:
    """From 0, in order of first appearance."""
    return pd.factorize(values, use_na_sentinel=False, size_hint=1024)[0]


def paired(codes: np.ndarray, more: np.ndarray) -> np.ndarray:
    return codes.astype(np.int64) * (int(more.max()) + 1) + more


def groups_of(table: Columns, keys: list[Hashable]) -> np.ndarray | None:
    """A number for each row's series, in order of first appearance."""
    groups = None
    for name in keys:
        groups = table.labels(name).codes if groups is None else codes_of(paired(groups, table.labels(name).codes))
    return groups


def repeats(codes: np.ndarray) -> float:
    """The share of the rows whose code has come before."""
    if codes.max() > 8 * len(codes):
        return 1 - len(pd.unique(codes)) / len(codes)
    is_used = np.zeros(codes.max() + 1, bool)
    is_used[codes] = True
    return 1 - np.count_nonzero(is_used) / len(codes)


def _taking_turns(table: Columns, axis: Axis, names: list[Hashable]) -> list[Hashable]:
    """Series that take turns, each with times of its own, are told by a name that keeps changing."""
    for name in (name for name in names if is_named(name, "key") and table.kinds[name] == "text"):
        codes = table.labels(name).codes[np.argsort(axis.labels, kind="stable") if is_temporal(axis.labels) else ...]
        if codes.max() < len(codes) / 8 and np.count_nonzero(np.diff(codes)) > TAKING_TURNS * len(codes):
            return [name]
    return []


def _may_be_key(table: Columns, name: Hashable, most: int) -> bool:
    values = table.numbers_if_any(name)
    if table.kinds[name] != "number" or is_named(name, "id", "key") or table.is_mixed(name):
        return True
    return values is not None and not (values > np.floor(values)).any() and len(pd.unique(values)) <= most


def find_keys(table: Columns, axis: Axis, names: list[Hashable]) -> list[Hashable]:
    """One at a time, the column that leaves the fewest times repeated."""
    if is_rising(axis.labels):
        return _taking_turns(table, axis, names)
    rows = codes_of(axis.labels if axis.order is None or not axis.columns[1:] else axis.order)
    if (share := 1 - (rows.max() + 1) / len(rows)) <= REPEATED:
        return _taking_turns(table, axis, names)
    most, keys = np.bincount(rows).max(), list[Hashable]()
    codes = {name: table.labels(name).codes for name in names if _may_be_key(table, name, most)}
    codes = {name: each for name, each in codes.items() if 1 <= each.max() < len(rows) / 2}
    while codes and share:
        left = {name: repeats(paired(rows, each)) for name, each in codes.items()}
        best = min(left, key=lambda name: (left[name], table.kinds[name] == "number"))
        if left[best] > share - LEAST_GAIN:
            break
        keys, share = [*keys, best], left[best]
        rows = codes_of(paired(rows, codes.pop(best))) if share else rows
    groups, is_plain = groups_of(table, keys), all(is_named(name, "key", "id") for name in keys)
    is_enough = groups is not None and (is_plain or share <= REPEATED) and len(rows) >= 2 * (groups.max() + 1)
    return [name for name in names if name in keys] if is_enough else []
