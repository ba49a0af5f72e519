"""What a column's cells hold: numbers, dates or text."""

import collections
import datetime
import decimal
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from cppjax.errors import InputError
from cppjax.tables import dates, numbers, units
from cppjax.tables.options import ReadOptions
from cppjax.tables.source import Source
from cppjax.tables.timeline import is_number, is_temporal

SAMPLED_ROWS = 200
SENTINELS = (-99, -99.9, -99.99, -999, -999.9, -999.25, -9999, -99999, -32768, 999.9, 9999, 9999.9, 99999)


def kind_of(cell: str, options: ReadOptions) -> str:
    if numbers.is_missing(cell, options.na):
        return "missing"
    return (
        "number"
        if numbers.is_number(cell)
        else "date"
        if dates.is_date(cell)
        else "number"
        if units.split(cell)
        else "text"
    )


def usual_kind(cells: Sequence[str], options: ReadOptions) -> str:
    """What most cells are; a tie goes to values, since a stray word among them deserves an error."""
    present = [cell for cell in cells if not numbers.is_missing(cell, options.na)]
    # An odd stride does not fall in step with alternating series.
    counts = collections.Counter(kind_of(cell, options) for cell in present[:: len(present) // SAMPLED_ROWS | 1])
    return max(("number", "date", "text"), key=lambda kind: counts[kind]) if counts else "missing"


def as_text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell.strip()
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return ""
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    if isinstance(cell, float | np.floating | decimal.Decimal) and np.isfinite(float(cell)):
        return f"{float(cell):.17e}"  # no one can take this point for a thousands separator
    if isinstance(cell, bytes):
        return cell.decode() if cell.isascii() and cell.decode().isprintable() else cell.hex()
    return str(cell).strip()


def is_wordy(column: pd.Series) -> bool:
    kinds = (
        types.is_object_dtype(column) or types.is_string_dtype(column) or isinstance(column.dtype, pd.CategoricalDtype)
    )
    return kinds and not is_temporal(column)


class Columns:
    """Each column of a source, read once and only when asked for."""

    def __init__(self, source: Source) -> None:
        self.source, self.options = source, source.options
        self.texts = {
            name: [as_text(cell) for cell in own.tolist()] for name, own in source.frame.items() if is_wordy(own)
        }
        self.kinds = {name: self._kind(name) for name in source.frame.columns}
        wordy = [name for name in self.texts if self.kinds[name] == "number"]
        self._marks = {mark for name in wordy for mark in numbers.marks_shown(self.texts[name][:SAMPLED_ROWS])}
        self._read: dict[Any, np.ndarray | InputError] = {}
        self.remarks: dict[Any, list[str]] = collections.defaultdict(list)

    def _kind(self, name: Any) -> str:
        column = self.source.frame[name]
        if name in self.texts:
            return usual_kind(self.texts[name], self.options)
        return "date" if is_temporal(column) else "number" if is_number(column) or column.dtype.kind == "m" else "text"

    def numbers(self, name: Any) -> np.ndarray:
        """Floats, or 64-bit integers if all are whole. Raises if a cell is not a number."""
        if name not in self._read:
            try:
                self._read[name] = self._from_text(name) if name in self.texts else self._from_typed(name)
            except InputError as error:
                self._read[name] = error
        if isinstance(found := self._read[name], InputError):
            raise found
        return found

    def numbers_if_any(self, name: Any) -> np.ndarray | None:
        try:
            return self.numbers(name) if self.kinds[name] == "number" else None
        except InputError:
            return None

    def _from_typed(self, name: Any) -> np.ndarray:
        column = self.source.frame[name]
        if column.dtype.kind == "m":
            return column.dt.total_seconds().to_numpy()
        if not is_number(column):
            raise InputError(f"Column {name!r} holds {column.dtype} values, not real numbers. Name another.")
        if column.dtype.kind == "i" and not column.hasnans:
            return column.to_numpy(np.int64)
        return column.to_numpy(np.float32 if column.dtype == np.float32 else np.float64, na_value=np.nan)

    def _from_text(self, name: Any) -> np.ndarray:
        cells, options, places = self.texts[name], self.options, self.source
        if all(cell.isascii() and cell.isdigit() and len(cell) < 20 for cell in cells) and max(map(int, cells)) < 2**63:
            return np.array([*map(int, cells)], np.int64)
        gone = [numbers.is_missing(cell, options.na) for cell in cells]
        parts = [
            ("", "", "")
            if missing
            else ("", cell, "")
            if numbers.is_number(cell)
            else units.split(cell) or ("", cell, "")
            for cell, missing in zip(cells, gone, strict=True)
        ]
        digits = [part[1] for part in parts]
        mark = options.decimal or numbers.decimal_mark(digits, places, self._marks, places.point_is_usual)  # type: ignore[arg-type]
        values = np.full(len(cells), np.nan)
        for row in np.flatnonzero(~np.array(gone)):
            is_ours = "e" in digits[row] and digits[row].count(".") == 1 and "," not in digits[row]
            if (value := numbers.parse(digits[row], "." if is_ours else mark)) is None:
                raise InputError(
                    f"{places[row]}: {cells[row]!r:.60} in column {name!r} is not a number. "
                    f"Mend or remove it, or pass --na {cells[row]!r:.60} if it means missing."
                )
            values[row] = value
        values = self._on_one_scale(name, values, parts)
        whole = np.isfinite(values).all() and (values % 1 == 0).all() and abs(values).max() < 2**53
        return values.astype(np.int64) if whole else values

    def _on_one_scale(self, name: Any, values: np.ndarray, parts: list[tuple[str, str, str]]) -> np.ndarray:
        bounds, _, written = zip(*parts, strict=True)
        # Zero is often written without its unit.
        used = [row for row in np.flatnonzero(~np.isnan(values)) if values[row] or written[row]]
        if any(written):
            if (found := units.scales(written[row] for row in used)) is None:
                usual = collections.Counter(written[row] for row in used).most_common(1)[0][0]
                row = next(row for row in used if units.scales([usual, usual, written[row]]) is None or row == used[-1])
                cell = self.texts[name][row]
                raise InputError(
                    f"{self.source[row]}: {cell!r:.60} in column {name!r} has a unit unlike the rest. "
                    f"Convert it, or pass --na {cell!r:.60} if it means missing."
                )
            values = values * [found[0].get(unit, 1) for unit in written]
            if len(found[0]) > 1 or found[1] not in ("", "%"):
                self.remarks[name].append(f"{name} was read in {found[1] or 'units of 1'}.")
        if any(bounds):
            below = np.array([bound[:1] in ("<", "\u2264") and bool(bound) for bound in bounds]) & (values > 0)
            values, example = (
                np.where(below, values / 2, values),
                next(row for row, bound in enumerate(bounds) if bound),
            )
            self.remarks[name].append(
                f"{sum(map(bool, bounds))} value(s) of {name} are bounds, such as {self.texts[name][example]}. "
                "An upper bound was read as half of itself, and a lower one as itself."
            )
        return values

    def values(self, name: Any) -> np.ndarray:
        """As a series: floats, with NaN for the user's codes."""
        values = self.numbers(name)
        values = values if values.dtype.kind == "f" else values.astype(float)
        codes = [
            code for cell in self.options.na if (code := numbers.parse(cell, self.options.decimal or ".")) is not None
        ]
        values = np.where(np.isin(values, codes), np.nan, values) if codes else values
        for code in (own for own in SENTINELS if own in (np.fmin.reduce(values), np.fmax.reduce(values))):
            rest = values[np.isfinite(values) & (values != code)]
            if len(rest) and abs(rest - code).min() > np.ptp(rest) / 2:
                self.remarks[name].append(
                    f"{code:g} in {name} looks like a code for missing. If so, pass --na={code:g}."
                )
        return values

    def labels(self, name: Any) -> np.ndarray:
        """As names. They never pass through floats, in which long ids would merge."""
        column = self.source.frame[name]
        if name in self.texts and not (column.dtype == object and types.infer_dtype(column) in ("floating", "decimal")):
            return np.array([cell or "nan" for cell in self.texts[name]], object)
        return np.array(["nan" if pd.isna(cell) else str(cell) for cell in column.tolist()], object)
