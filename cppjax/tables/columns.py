"""What a table's columns hold: numbers, dates or text."""

import collections
import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
from pandas.api import types

from cppjax.errors import InputError
from cppjax.tables import numbers, units
from cppjax.tables.cells import SAMPLED_ROWS, Cells, kind_of, usual_kind
from cppjax.tables.options import Flag, Unclear
from cppjax.tables.source import Source
from cppjax.tables.timeline import is_number, is_temporal

SENTINELS = (-99, -99.9, -99.99, -999, -999.9, -999.25, -9999, -99999, -32768, 999.9, 9999, 9999.9, 99999)
LASTING, MANY_WORDS = 0.7, 0.1  # shares of the rows: that repeat the one before; and that are not numbers
MOST_CODES = 5  # distinct cells that an error may propose as codes for missing


def is_wordy(column: pd.Series) -> bool:
    is_text = types.is_object_dtype(column) or types.is_string_dtype(column)
    return (is_text or isinstance(column.dtype, pd.CategoricalDtype)) and not is_temporal(column)


def whole_if_all_are(values: np.ndarray) -> np.ndarray:
    is_whole = values.dtype.kind == "f" and abs(values).max() < 2**53 and (values == np.rint(values)).all()
    return values.astype(np.int64) if is_whole else values


def _as_name(cell: object) -> str:
    return "nan" if pd.isna(cell) else str(cell)


class Columns:
    """Each column of a source, read once and only when asked for."""

    def __init__(self, source: Source) -> None:
        self.source, self.options = source, source.options
        self.texts = {name: Cells.of(column) for name, column in source.frame.items() if is_wordy(column)}
        self.kinds = {name: self._kind(name) for name in source.frame.columns}
        written = [cells.distinct[:SAMPLED_ROWS] for name, cells in self.texts.items() if self.kinds[name] == "number"]
        self._marks = source.marks.union(*map(numbers.marks_shown, written))
        self._read: dict[Hashable, np.ndarray | InputError] = {}
        self._labels: dict[Hashable, Cells] = {}
        self.remarks: dict[Hashable, list[str]] = collections.defaultdict(list)

    def _kind(self, name: Hashable) -> str:
        if cells := self.texts.get(name):
            is_missing = cells.where(lambda cell: numbers.is_missing(cell, self.options.na))
            return usual_kind(cells.sample(cells.codes[~cells.each(is_missing)]), self.options.na)
        column = self.source.frame[name]
        return "date" if is_temporal(column) else "number" if is_number(column) or column.dtype.kind == "m" else "text"

    def place(self, name: Hashable, distinct: int) -> str:
        """The name of the first row that has this one of a column's distinct cells."""
        return self.source[self.texts[name].first_row(distinct)]

    def numbers(self, name: Hashable) -> np.ndarray:
        """Floats, or 64-bit integers if all are whole. Raises if a cell is not a number."""
        if name not in self._read:
            try:
                self._read[name] = self._from_text(name) if name in self.texts else self._from_typed(name)
            except InputError as error:
                self._read[name] = error
        if isinstance(outcome := self._read[name], InputError):
            raise outcome
        return outcome

    def numbers_if_any(self, name: Hashable) -> np.ndarray | None:
        try:
            return self.numbers(name) if self.kinds[name] == "number" else None
        except InputError:
            return None

    def is_mixed(self, name: Hashable) -> bool:
        """Whether a column holds labels of which some are numbers, as stages WU, 1, 2 and CD are."""
        if self.kinds[name] != "number" or name not in self.texts or self.numbers_if_any(name) is not None:
            return False
        cells = [cell for cell in self.texts[name].sample() if kind_of(cell, self.options.na) != "missing"]
        written = [parts[2] if (parts := units.split(cell)) else None for cell in cells]
        usual = collections.Counter(unit for unit in written if unit is not None).most_common(1)
        odd = [cell for cell, unit in zip(cells, written, strict=True) if not usual or unit != usual[0][0]]
        if len(odd) < 2 or any(re.search(r"\d[.,]\d", cell) for cell in cells):
            return False
        # A few words among counts are codes for missing, unless the column keeps each value for a while.
        is_lasting = np.mean(np.diff(self.texts[name].codes) == 0) > LASTING
        return bool(is_lasting or (len(set(odd)) > 1 and len(odd) >= MANY_WORDS * len(cells)))

    def _from_typed(self, name: Hashable) -> np.ndarray:
        column = self.source.frame[name]
        if column.dtype.kind == "m":
            return column.dt.total_seconds().to_numpy()
        if not is_number(column):
            raise InputError(f"Column {name!r} holds {column.dtype} values, not real numbers. Name another.")
        if column.dtype.kind == "i" and not column.hasnans:
            return column.to_numpy(np.int64)
        return column.to_numpy(np.float32 if column.dtype == np.float32 else np.float64, na_value=np.nan)

    def _refuse(self, name: Hashable, bad: list[int], problem: str) -> Unclear:
        codes = tuple(self.texts[name].distinct[k] for k in bad)
        return Unclear(
            f"{self.place(name, bad[0])}: {codes[0]!r:.60} in column {name!r} {problem}. Mend or remove it.",
            *[Flag("na", codes, "if that means missing")] * (len(codes) <= MOST_CODES and len("".join(codes)) < 200),
        )

    def _from_text(self, name: Hashable) -> np.ndarray:
        cells, na = self.texts[name], self.options.na
        is_digits = all(shape.isascii() and shape.isdigit() and len(shape) < 20 for shape in cells.shapes)
        if is_digits and max(whole := [*map(int, cells.distinct)]) < 2**63:
            return cells.each(whole, np.int64)
        digits, dressed = list(cells.distinct), {}
        for k, cell in enumerate(digits):
            if numbers.is_missing(cell, na):
                digits[k] = ""
            elif not numbers.is_number(cell) and (parts := units.split(cell)):
                dressed[k], digits[k] = parts, parts[1]
        mark = self.options.decimal or numbers.decimal_mark(
            digits, lambda k: self.place(name, k), self._marks, self.source.delimiter
        )
        values = np.array([numbers.parse(cell, mark) for cell in digits], float)
        if bad := [k for k in np.flatnonzero(np.isnan(values)).tolist() if digits[k]]:
            raise self._refuse(name, bad, "is not a number")
        is_guess = not (self.options.decimal or self._marks) and all("," in cell or not cell for cell in digits)
        if is_guess and mark == "." and any(digits) and not numbers.marks_shown(digits):
            self.remarks[name].append(f"Commas in {name} were read as thousands. For decimals, pass --decimal ','.")
        return cells.each(whole_if_all_are(self._on_one_scale(name, values, dressed) if dressed else values))

    def _on_one_scale(self, name: Hashable, values: np.ndarray, dressed: dict[int, tuple[str, str, str]]) -> np.ndarray:
        cells = self.texts[name]
        bounds, _, written = zip(*(dressed.get(k, ("", "", "")) for k in range(len(values))), strict=True)
        rows, counts = np.bincount(cells.codes), collections.Counter[str]()
        # Zero is often written without its unit.
        for k in (used := [k for k in np.flatnonzero(~np.isnan(values)).tolist() if values[k] or written[k]]):
            counts[written[k]] += rows[k]
        if any(written):
            if (scales := units.scales(counts)) is None:
                usual = counts.most_common(1)[0][0]
                odd = {unit for unit in counts if units.scales(collections.Counter([usual, usual, unit])) is None}
                bad = [k for k in used if written[k] in (odd or counts.keys() - {usual})]
                raise self._refuse(name, bad, "has a unit unlike the rest")
            values = values * [scales[0].get(unit, 1) for unit in written]
            if len(scales[0]) > 1 or scales[1] not in ("", "%"):
                self.remarks[name].append(f"{name} was read in {scales[1] or 'units of 1'}.")
        if bounded := [k for k, bound in enumerate(bounds) if bound]:
            is_upper = np.array([bound.startswith(("<", "\u2264")) for bound in bounds])
            values = np.where(is_upper & (values > 0), values / 2, values)
            self.remarks[name].append(
                f"{rows[bounded].sum()} value(s) of {name} are bounds, such as {cells.distinct[bounded[0]]}. "
                "An upper bound was read as half of itself, and a lower one as itself."
            )
        return values

    def values(self, name: Hashable) -> np.ndarray:
        """As a series: floats, with NaN for the user's codes."""
        values = self.numbers(name)
        values = values if values.dtype.kind == "f" else values.astype(float)
        codes = [
            code for cell in self.options.na if (code := numbers.parse(cell, self.options.decimal or ".")) is not None
        ]
        values = np.where(np.isin(values, codes), np.nan, values) if codes else values
        for code in sorted({np.fmin.reduce(values), np.fmax.reduce(values)}.intersection(SENTINELS)):
            rest = values[np.isfinite(values) & (values != code)]
            if len(rest) and abs(rest - code).min() > np.ptp(rest) / 2:
                self.remarks[name].append(
                    f"{code:g} in {name} looks like a code for missing. If so, pass --na={code:g}."
                )
        return values

    def labels(self, name: Hashable) -> Cells:
        """As names. They never pass through floats, in which long ids would merge."""
        if name not in self._labels:
            column = self.source.frame[name]
            is_text = name in self.texts and types.infer_dtype(column) not in ("floating", "decimal")
            self._labels[name] = self.texts[name].merged() if is_text else Cells.of(column, _as_name)
        return self._labels[name]
