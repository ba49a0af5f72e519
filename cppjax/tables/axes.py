"""Which column is the time. Each way of finding it checks what a name suggests against the cells."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from cppjax.tables import parts, times
from cppjax.tables.columns import Columns
from cppjax.tables.keys import find_keys, groups_of
from cppjax.tables.names import hints_at, is_axis_name, is_named
from cppjax.tables.parts import PARTS
from cppjax.tables.timeline import is_rising
from cppjax.tables.times import Axis

FEWEST_STEPS = 5  # that must be even, for that to be no chance
USUAL_STEPS = 0.7  # the share that are alike in an even column; the rest are gaps
ROUNDING = 0.015  # of a step, as in decimal years of months
SHARED = 1.1  # times in all, for each of the longest series, if the series have the same ones
CYCLES = {"month": 12, "week": 53, "day of year": 366, "day": 31, "hour": 24}


@np.errstate(invalid="ignore", over="ignore")
def _steps(values: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    if groups is None:
        steps = np.diff(values.astype(float))
    else:
        order = np.argsort(groups, kind="stable")
        steps = np.diff(values[order].astype(float))[np.diff(groups[order]) == 0]
    return steps[~np.isnan(steps)]


def is_in_order(values: np.ndarray, groups: np.ndarray | None = None) -> bool:
    """Whether numbers run one way, but for starting again in a few places or in each group; or are a shuffled grid."""
    steps = _steps(values, groups)
    against = min((steps > 0).sum(), (steps < 0).sum())
    if steps.any() and not against:
        return True
    distinct, counts = np.unique(values, return_counts=True)
    restarts = len(distinct) < 0.75 * len(values) and against <= len(steps) / 8 and against < counts.max()
    is_grid = (
        len(distinct) > 7 and np.ptp(counts) == 0 and np.allclose(np.diff(distinct), distinct[1] - distinct[0], 1e-3, 0)
    )
    return bool((restarts and steps.any() and (steps != 0).mean() > 0.9) or is_grid)


def counts_rows(values: np.ndarray, groups: np.ndarray | None = None) -> bool:
    steps = _steps(values, groups)
    return len(steps) > 1 and float(values[0]).is_integer() and bool((steps == 1).all() or (steps == -1).all())


def moves_evenly(values: np.ndarray, groups: np.ndarray | None = None, rounding: float = 1e-6) -> bool:
    """No measurement does. A few steps may be several of the usual ones."""
    if (
        len(steps := _steps(values, groups)) < FEWEST_STEPS
        or np.isinf(steps).any()
        or not ((steps > 0).all() or (steps < 0).all())
    ):
        return False
    steps = steps / np.median(steps)
    return bool((abs(steps - np.rint(steps)) <= rounding * steps).all() and np.mean(steps < 1.5) >= USUAL_STEPS)


class _Search:
    """`names` are the columns that have no role yet, and `groups` the user's series."""

    def __init__(
        self, table: Columns, names: list[Hashable], named: dict[str, Hashable], groups: np.ndarray | None
    ) -> None:
        self.table, self.names, self.named, self.groups = table, names, named, groups
        numbers = {name: table.numbers_if_any(name) for name in names if name != named.get("clock")}
        self.numbers = {
            name: values
            for name, values in numbers.items()
            if values is not None and np.isfinite(values).any() and not np.isinf(values).any()
        }

    def _refined(self, axis: Axis, finer: tuple[str, ...]) -> Axis:
        return parts.refined(self.table, axis, finer, self.named, self.names)

    def _with_parts(self, name: Hashable) -> Axis:
        axis = times.from_column(self.table, name)
        # A clock with no name of its own belongs to the day before it, even if no day has two rows.
        is_log = re.fullmatch(r"column \d|time of day", str(self.named.get("clock"))) and axis.order is None
        return self._refined(axis, parts.finer_than(axis) or ("clock",) * bool(is_log))

    def dates(self) -> Axis | None:
        table = self.table
        dated = [name for name in self.names if times.is_calendar(table, name) and name not in self.named.values()]
        # Month names alone say less than a year does.
        spelt = [name for name in dated if parts.values_as("month", table, name) is not None]
        dated = [name for name in dated if name not in spelt]
        columns = {name: table.source.frame[name] for name in dated}
        counts = {name: len(each) if is_rising(pd.Index(each)) else each.nunique() for name, each in columns.items()}
        # Exports often repeat a query's bounds, or the day, beside the time itself.
        name = next((name for name in dated if counts[name] >= max(counts.values()) / 2), None)
        if dated and (counts[name] > 1 or len(table.source.frame) == 1 or {"clock", "hour"} & set(self.named)):
            return self._with_parts(name)
        return None

    def dates_as_numbers(self) -> Axis | None:
        for name, values in self.numbers.items():
            is_named_so, is_first = is_named(name, "moment", "date"), name == self.table.source.frame.columns[0]
            is_bare = is_first and re.fullmatch(r"column \d+|\d|Unnamed: 0|x", str(name))
            may_be_spelt = values.dtype.kind == "i" and not is_named(name, "id")
            if name in self.named.values() or not (is_named_so or is_first or may_be_spelt):
                continue
            is_serial = is_named(name, "date") and (
                not is_named(name, "moment") or "date" in str(name).lower() or is_in_order(values)
            )
            dated = times.from_numbers(values, is_serial)
            # Under any name, numbers that all spell a month or a day, in order, are no coincidence.
            is_spelt = dated and "yyyy" in dated[1] and dated[0].nunique() > FEWEST_STEPS
            if dated and (is_named_so or ((is_bare or is_spelt) and is_in_order(values))):
                return self._with_parts(name)
        return None

    def _cyclic(self, part: str, name: Hashable) -> Axis | None:
        """A part that lacks its year, in the order in which the rows go round it."""
        values = parts.values_as(part, self.table, name)
        if values is None or np.nanmax(values) > CYCLES[part]:
            return None
        is_sorted = len(pd.unique(values)) > 2 and not ((np.diff(values) < 0).any() and (np.diff(values) > 0).any())
        if (order := values if is_sorted else times.unwrapped(values, CYCLES[part])) is None:
            return None
        labels = times.from_column(self.table, name, False).labels
        return Axis(labels, (name,), None if labels.dtype != object and (order == values).all() else order)

    def several_columns(self) -> Axis | None:
        years = [
            name
            for name, values in self.numbers.items()
            if (hints_at(name, "year") or name == self.names[0])
            and 1800 <= np.nanmin(values) <= np.nanmax(values) <= 2200
        ]
        if (name := self.named.get("year", next(iter(years), None))) is not None:
            written = pd.Series(self.table.numbers(name))
            # A printed table gives each year only on its first row.
            written = written.ffill() if written.isna().mean() >= 0.5 else written
            axis = self._refined(Axis(pd.Index(written), (name,)), PARTS["year"].finer)
            if axis.columns[1:]:
                return axis
            if "year" in self.named and name in years:  # the year is then the time by itself
                return None
        for part in (part for part in CYCLES if part in self.named):
            start = self._cyclic(part, self.named[part])
            if start and (axis := self._refined(start, PARTS[part].finer)).columns[1:]:
                return axis
        return None

    def named_numbers(self) -> Axis | None:
        for name, values in self.numbers.items():
            if is_named(name, "year") and 1000 <= np.nanmin(values) <= np.nanmax(values) <= 2200:
                return times.from_column(self.table, name, False)
            if is_axis_name(name) and not is_named(name, "row"):
                part = next((part for part in CYCLES if self.named.get(part) == name), None)
                if axis := part and self._cyclic(part, name):
                    return axis
                if is_in_order(values, self.groups):
                    return times.from_column(self.table, name, False)
        return None

    def first_column(self) -> Axis | None:
        name = self.names[0]
        if (values := self.numbers.get(name)) is None or is_named(name, "row"):
            return None
        is_even = len(self.numbers) > 1 and moves_evenly(values, self.groups, ROUNDING)
        return times.from_column(self.table, name, False) if is_even or counts_rows(values, self.groups) else None

    def labels(self) -> Axis | None:
        table = self.table
        for name in (name for name in self.names if name in table.texts):
            cells = table.texts[name].distinct
            if name == self.named.get("clock") or (name == self.names[0] and times.is_clock(cells)):
                axis = times.from_column(table, name)
                if axis.order is not None and is_in_order(axis.order):
                    return axis
            elif (table.kinds[name] == "text" and is_axis_name(name)) or (times.is_calendar(table, name) and cells[1:]):
                return times.from_column(table, name)
        return None

    def _is_time_of_each_series(self, name: Hashable) -> bool:
        values, rest = self.numbers[name], [other for other in self.names if other != name]
        if moves_evenly(values, self.groups):
            return True
        # Visits at 0, 1, 2, 4 and 8 hours are uneven, but every series has the same ones.
        distinct = pd.unique(values)
        if not FEWEST_STEPS <= len(distinct) <= len(values) / 1.5 or self.groups is not None:
            return False
        if not times.direction_of(np.diff(distinct)):
            return False
        groups = groups_of(self.table, keys := find_keys(self.table, Axis(pd.Index(values), (name,)), rest))
        if groups is None or not self.numbers.keys() - {name, *keys}:
            return False
        steps = _steps(values, groups)
        return len(distinct) <= SHARED * np.bincount(groups).max() and bool((steps > 0).all() or (steps < 0).all())

    def any_even_column(self) -> Axis | None:
        names = [name for name in self.numbers if not is_named(name, "row", "id", "key", "thing")]
        names = [name for name in names if len(self.numbers) > 1 and self._is_time_of_each_series(name)]
        # Numbered series rise evenly within each time too, so a hint decides, and then the greater count.
        names.sort(
            key=lambda name: (
                not re.search("(?i)time|day|week|visit|step", str(name)),
                -len(pd.unique(self.numbers[name])),
            )
        )
        doubt = (
            f"{names[0]} was taken as the time, and not {names[1]}. To choose, pass --time (time=)."
            if names[1:]
            else ""
        )
        return times.from_column(self.table, names[0], False)._replace(doubt=doubt) if names else None

    def row_numbers(self) -> Axis | None:
        for name, values in self.numbers.items():
            if is_named(name, "row") and is_in_order(values, self.groups):
                return times.from_column(self.table, name, False)
        return None


def find_time(
    table: Columns, names: list[Hashable], named: dict[str, Hashable], groups: np.ndarray | None
) -> Axis | None:
    """By the first of these ways that finds one. `named` are the parts of a date."""
    search, columns = _Search(table, names, named, groups), table.source.frame.columns
    ways = [search.dates]
    if len(columns) > 1 or is_named(columns[0], "row"):
        ways += [search.dates_as_numbers, search.several_columns, search.named_numbers, search.first_column]
        ways += [search.labels, search.any_even_column, search.row_numbers]
    return next(filter(None, (way() for way in ways)), None)
