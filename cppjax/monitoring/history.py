"""Reads a monitor's history, and later values that come in the same form.

The history is read as `detect` reads its data. `Form` remembers its layout, so that later rows are matched to the
streams by name and placed in the seasons by time.
"""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cppjax.errors import InputError
from cppjax.io.aligning import aligned
from cppjax.io.dates import is_date
from cppjax.io.labelled import COVARIATE, NO_SIDE, Labelled, Side
from cppjax.io.names import is_named
from cppjax.io.series import as_pandas, collect, time_dimension
from cppjax.io.timeline import is_temporal
from cppjax.monitoring.covariates import Effects
from cppjax.monitoring.times import Timing
from cppjax.runtime.batch import SeriesError
from cppjax.selection.clock import Clock, clock_of, days_of
from cppjax.selection.extras.special_days import Holidays, holiday_names, require_days

LONGEST = 2**17  # values that are used, from the history's end


def _listed(labels: object) -> list[Hashable] | None:
    """As JSON can hold them."""
    if labels is None:
        return None
    labels = labels if isinstance(labels, list | tuple) else [labels]
    return [int(each) if isinstance(each, int | np.integer) else str(each) for each in labels]


def _lined_up(series: list[Labelled]) -> tuple[np.ndarray, pd.Index]:
    """Series without times all end now."""
    if failed := next((one for one in series if one.error), None):
        raise InputError(f"{failed.name}: {failed.error}")
    if len({one.values.shape[1:] for one in series}) > 1:
        raise InputError("The series have different numbers of columns, but one model must take them all.")
    alignment = aligned(series)
    if isinstance(alignment.time, pd.RangeIndex):
        alignment = alignment._replace(rows=[rows + len(alignment.time) - len(rows) for rows in alignment.rows])
    return alignment.placed([one.values for one in series]), alignment.time


def _as_table(values: Any) -> Any:
    if hasattr(values, "dims") and 1 <= values.ndim <= 2 and any(map(is_temporal, values.indexes.values())):
        return values.transpose(time_dimension(values, None, False), ...).to_pandas()
    return as_pandas(values)


class Form(NamedTuple):
    """How the history was laid out."""

    has_history: bool = False
    timing: Timing | None = None
    time: list[Hashable] | None = None  # the label of its time column, if it had one
    columns: list[Hashable] | None = None
    by: list[Hashable] | None = None
    holidays: Holidays = None
    effects: Effects | None = None  # of the covariates

    def without_holidays(self, block: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Make the `(stream, time)` values that fall on holidays missing."""
        if not (self.holidays and self.timing):
            return block
        days = days_of(self.timing.tick + (places - self.timing.place) * self.timing.step)
        return np.where(holiday_names(days, self.holidays) == "", block, np.nan)

    def adjusted(self, block: np.ndarray, covariates: object) -> np.ndarray:
        """Take the covariates' effect out of `(stream, time)` values, if the history had any."""
        if self.effects:
            columns = self.effects.columns_from({} if covariates is None else covariates, block.shape[1])
            return self.effects.adjusted(block, columns)
        if covariates is not None:
            raise InputError("This monitor has no covariates. Give them to Monitor.from_history, with their history.")
        return block

    def split(self, values: Any, names: Sequence[str]) -> tuple[Any, dict[str, Any] | None]:
        """Return labelled values without the covariates among them; and those, if there are any."""
        values, wanted = _as_table(values), set(self.effects.names if self.effects else ())
        keys = [key for key in values.keys() if str(key) in wanted] if hasattr(values, "keys") else []  # noqa: SIM118
        if not keys or not self.by or not isinstance(values, pd.DataFrame):
            return values, {str(key): values[key] for key in keys} or None
        in_long = {str(key): self._replace(columns=[key]).unpacked(values, names, True, False)[0] for key in keys}
        return values.drop(columns=keys), in_long

    def places(self, time: pd.Index | None, last: float, count: int, shape: tuple[int, ...]) -> np.ndarray:
        """In the seasons, of so many values that come after the place `last`."""
        if not self.timing or time is None:
            return self.timing.following(last, count) if self.timing else last + np.arange(1.0, count + 1)
        if not (is_read := np.isfinite(places := self.timing.places_of(time, last))).all():
            raise SeriesError(0, shape, f"has the time {time[is_read.argmin()]!r}, which is not like the history's.")
        return places

    def _time_of(self, table: pd.DataFrame | pd.Series) -> pd.Index | None:
        if isinstance(table, pd.DataFrame):
            dated = (name for name, column in table.items() if [name] == self.time or is_temporal(column))
            if (name := next(dated, None)) is not None:
                return pd.Index(table[name])
        index = table.index
        is_time = index.dtype.kind == "m" or [index.name] == self.time or is_named(index.name, "year")
        return index if is_time or is_temporal(index) or (len(index) and is_date(str(index[0]))) else None

    def names_in(self, values: object) -> list[str] | None:
        """The streams or columns of a table with times, for a monitor that has no history to name them."""
        if not isinstance(values := _as_table(values), pd.DataFrame) or self._time_of(values) is None:
            return None
        return [str(name) for name, column in values.items() if not is_temporal(column)]

    def unpacked(self, values: object, names: Sequence[str], is_batch: bool, rows: bool) -> tuple[Any, Any]:
        """Labelled values as an array in the streams' order, and their times or None. Others are left as they are."""
        values, time = _as_table(values), None
        is_wide = is_batch or rows
        if isinstance(values, pd.Series) and not set(map(str, values.index) if is_wide else values.index) & set(names):
            return values, (values.name if is_temporal([values.name]) else None) if is_wide else self._time_of(values)
        if not names:
            return values, None
        if isinstance(values, pd.Series | Mapping):  # one row, or a block for each name
            time = getattr(values, "name", None)
            time = time if time is not None and is_temporal([time]) else values.get((self.time or [None])[0])
            by_name = {str(label): np.atleast_1d(each) for label, each in values.items()}
        elif not isinstance(values, pd.DataFrame):
            return values, None
        elif set(names) & set(map(str, values.columns)) or rows:
            by_name, time = (
                {str(label): values[label].to_numpy(na_value=np.nan) for label in values if str(label) in names},
                self._time_of(values),
            )
        else:
            series = collect(values, columns=self.columns, time=(self.time or [None])[0], by=self.by)
            block, times = _lined_up(series)
            by_name = {one.name: row for one, row in zip(series, block, strict=True)}
            if strangers := set(by_name) - set(names):
                raise InputError(f"The monitor has no stream {min(strangers)!r}. Leave it out, or make a new monitor.")
            by_name, time = (
                dict.fromkeys(names, np.full(len(times), np.nan)) | by_name,
                self._time_of(times.to_series()),
            )
        if lacking := [name for name in names if name not in by_name]:
            raise InputError(f"The values lack {lacking[0]!r}. Give every stream a value, or NaN where it has none.")
        if len({len(by_name[name]) for name in names}) > 1:
            raise InputError("The streams have different numbers of values. Fill the shorter ones with NaN.")
        block = np.array([by_name[name] for name in names])
        return block.T if rows or (len(names) > 1 and not is_batch) else block if is_batch else block[0], time


class History(NamedTuple):
    values: np.ndarray  # (streams, time, ...) the latest
    skipped: int  # values before those
    clock: Clock
    names: list[str]  # of the streams; or of the columns, for one stream of rows
    is_batch: bool
    form: Form
    time: pd.Index | None  # of the values, if they have times

    @classmethod
    def of(
        cls,
        data: object,
        rows: bool,
        columns: Hashable | Sequence[Hashable],
        time: Hashable,
        by: Hashable | Sequence[Hashable],
        is_whole: bool,
        holidays: Holidays = None,
        side: Side = NO_SIDE,
    ) -> "History":
        """Unless it `is_whole`, only its end is kept."""
        series = collect(data, columns=columns, time=time, by=by, rows=rows, side=side)
        if side:  # the covariates are lined up as further channels
            series = [
                one if one.error else dataclasses.replace(one, values=np.column_stack([one.values, *one.side.values()]))
                for one in series
            ]
        values, times = _lined_up(series)
        if len(times) < 2 or np.isnan(values).all():
            raise InputError(
                "A history needs at least two values. Without one, use Monitor(), which learns as it goes."
            )
        is_batch = len(series) > 1 or (isinstance(data, np.ndarray) and data.ndim > 1 + rows)
        names = [*map(str, series[0].channel_labels)] if rows and not is_batch else [one.name for one in series]
        clock = clock_of(latest := times if is_whole else times[-LONGEST:])
        form = Form(True, Timing.of(latest, clock), _listed(times.name), _listed(columns), _listed(by), holidays)
        values = values[:, -len(latest) :]
        if holidays:
            days = require_days(clock.days if form.timing else None, holidays)[:-1]
            values[:, holiday_names(days, holidays) != ""] = np.nan
        if side:
            covariates = [key.removeprefix(COVARIATE) for key in series[0].side]
            form = form._replace(
                effects=(effects := Effects.fitted(values[..., 0], values[..., 1:], covariates, clock))
            )
            values = effects.adjusted(values[..., 0], values[..., 1:])
        return cls(
            values,
            len(times) - len(latest),
            clock,
            names,
            is_batch,
            form,
            latest if form.timing else None,
        )
