"""A table on its way in, and what each of its columns holds: numbers, dates or text.

`Source` carries the frame and all that has been learnt about it. `Column` types one column, by what most of its cells
are. A column of numbers is converted when that is first needed, with its decimal mark, units, flags and marks for
missing. A cell that then does not fit is an error that names its line.
"""

import collections
import contextlib
import dataclasses
import functools
import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
from pandas.api import types

from cppjax.errors import InputError
from cppjax.io import numbers
from cppjax.io.cells import SAMPLED_ROWS, Cells, marks_in, spelling, usual_kind
from cppjax.io.names import is_named
from cppjax.io.options import Flag, ReadOptions, Unclear
from cppjax.io.timeline import is_number, is_temporal

SENTINELS = (-99, -99.9, -99.99, -999, -999.9, -999.25, -9999, -99999, -32768, 999.9, 9999, 9999.9, 99999)
LASTING, MANY_WORDS = 0.7, 0.1  # shares of the rows: that repeat the one before; and that are not numbers
MOST_CODES = 5  # distinct cells that an error may propose as codes for missing


@dataclasses.dataclass
class Source:
    """A table whose columns hold text as it was written, or typed values, with what has been learnt about it.

    Attributes:
        drops_empty: Whether a column with no value is left out. Otherwise it is a series, and keeps its place.
        lines: Each row's line in a text file or sheet, for messages; None for a table that has no lines.
        notes: What a reader should know.
        left_out: What was found not to be data.
        delimiter: That of a text file. It hints at what a comma or a point in a number means.
        marks: The decimal marks that the table's cells show.
        failures: Why columns could not be read, by their names.
    """

    frame: pd.DataFrame
    options: ReadOptions = dataclasses.field(default_factory=ReadOptions)
    drops_empty: bool = False
    lines: np.ndarray | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    left_out: list[str] = dataclasses.field(default_factory=list)
    encoding: str = "utf-8"
    delimiter: str | None = None
    marks: set[str] = dataclasses.field(default_factory=set)
    failures: dict[Hashable, InputError] = dataclasses.field(default_factory=dict)

    def row_name(self, row: int) -> str:
        return f"Row {row + 1}" if self.lines is None else f"Line {self.lines[row]}"

    def keep(self, rows: np.ndarray) -> None:
        self.frame, self.lines = self.frame[rows], None if self.lines is None else self.lines[rows]

    def typed(self) -> "dict[Hashable, Column]":
        """Return the columns by name."""
        columns = {name: Column(name, written, self) for name, written in self.frame.items()}
        self.marks = self.marks.union(*(marks_in(column.cells.distinct[:SAMPLED_ROWS]) for column in columns.values()))
        return columns


def is_wordy(column: pd.Series) -> bool:
    is_text = types.is_object_dtype(column) or types.is_string_dtype(column)
    return (is_text or isinstance(column.dtype, pd.CategoricalDtype)) and not is_temporal(column)


def is_whole(values: np.ndarray) -> bool:
    """Whether no value has a fraction. Missing ones have none."""
    return not (values > np.floor(values)).any()


def _as_integers(values: np.ndarray) -> np.ndarray:
    return (
        values.astype(np.int64) if is_whole(values[:100]) and abs(values).max() < 2**53 and is_whole(values) else values
    )


class Column:
    """One column of a source.

    Attributes:
        kind: What most of its cells are: "number", "date", "text" or "missing".
        spelt: Its text. A column of typed values has no distinct cells.
        cells: The same, with every mark for missing made empty.
        notes: What a reader should know about its numbers.
    """

    def __init__(self, name: Hashable, written: pd.Series, source: Source) -> None:
        self.name, self.written, self.source, self.notes = name, written, source, list[str]()
        self.spelt = Cells.of(written) if is_wordy(written) else Cells([], np.zeros(0, int))
        present = ["" if numbers.is_missing(cell, source.options.na) else cell for cell in self.spelt.distinct]
        self.cells = Cells(present, self.spelt.codes)
        if present:
            self.kind = usual_kind(self.cells.sample(), ())
        else:
            is_measured = is_number(written) or written.dtype.kind == "m"
            self.kind = "date" if is_temporal(written) else "number" if is_measured else "text"

    def is_named(self, *roles: str) -> bool:
        return is_named(self.name, *roles)

    def place(self, distinct: int) -> str:
        """Name the first row that has this one of the distinct cells."""
        return self.source.row_name(int(np.argmax(self.cells.codes == distinct)))

    @functools.cached_property
    def numbers(self) -> np.ndarray | None:
        """Floats, or 64-bit integers if all are whole. It is None unless every cell is a number or is missing."""
        with contextlib.suppress(InputError):
            return self._converted() if self.kind == "number" else None
        return None

    @property
    def is_empty(self) -> bool:
        return self.kind == "missing" or (self.numbers is not None and bool(np.isnan(self.numbers).all()))

    @functools.cached_property
    def labels(self) -> Cells:
        """The cells as names, of which an empty one is "nan". They never pass through floats, where ids would merge."""
        if not self.spelt.distinct or types.infer_dtype(self.written) in ("floating", "decimal"):
            return Cells.of(self.written, lambda cell: "nan" if pd.isna(cell) else str(cell))
        names = [spelling(cell, "NFC") or "nan" for cell in self.spelt.distinct]
        codes = pd.factorize(np.array([*map(spelling, names)], object))[0]
        return Cells([names[k] for k in np.unique(codes, return_index=True)[1]], self.spelt.each(codes, np.int32))

    @functools.cached_property
    def is_mixed(self) -> bool:
        """Whether it holds labels of which some are numbers, as stages WU, 1, 2 and CD are."""
        if self.kind != "number" or self.numbers is not None:
            return False
        cells = self.cells.sample()
        written = [parts[2] if (parts := numbers.split_quantity(cell)) else None for cell in cells]
        usual = collections.Counter(unit for unit in written if unit is not None).most_common(1)
        odd = [cell for cell, unit in zip(cells, written, strict=True) if not usual or unit != usual[0][0]]
        if len(odd) < 2 or any(re.search(r"\d[.,]\d", cell) for cell in cells):
            return False
        # A few words among counts are codes for missing, unless the column keeps each value for a while.
        is_lasting = np.mean(np.diff(self.cells.codes) == 0) > LASTING
        return bool(is_lasting or (len(set(odd)) > 1 and len(odd) >= MANY_WORDS * len(cells)))

    def required_numbers(self) -> np.ndarray:
        """Return `numbers`, or raise an error that names the first cell that is not one."""
        return self._converted() if self.numbers is None else self.numbers

    def values(self) -> np.ndarray:
        """Return the column as a series: floats, with NaN for the user's codes."""
        values, options = self.required_numbers(), self.source.options
        values = values if values.dtype.kind == "f" else values.astype(float)
        if codes := [code for cell in options.na if (code := numbers.parse(cell, options.decimal or ".")) is not None]:
            values = np.where(np.isin(values, codes), np.nan, values)
        for code in sorted({np.fmin.reduce(values), np.fmax.reduce(values)}.intersection(SENTINELS)):
            rest = values[np.isfinite(values) & (values != code)]
            if len(rest) and abs(rest - code).min() > np.ptp(rest) / 2:
                self.notes.append(f"{code:g} in {self.name} looks like a code for missing. If so, pass --na={code:g}.")
        return values

    def _converted(self) -> np.ndarray:
        written, cells = self.written, self.cells.distinct
        if cells and all(re.fullmatch(r"[0-9]{1,19}", cell) for cell in cells) and max(map(int, cells)) < 2**63:
            return self.cells.each([*map(int, cells)], np.int64)
        if cells:
            return self.cells.each(_as_integers(self._with_dashes(self._from_text())))
        if written.dtype.kind == "m":
            return written.dt.total_seconds().to_numpy()
        if not is_number(written):
            raise InputError(f"Column {self.name!r} holds {written.dtype} values, not real numbers. Name another.")
        if written.dtype.kind == "i" and not written.hasnans:
            return written.to_numpy(np.int64)
        values = written.to_numpy(np.float32 if written.dtype == np.float32 else np.float64, na_value=np.nan)
        return values if self.source.lines is None else _as_integers(values)  # in text, 1990.0 is a year

    def _refusal(self, bad: list[int], problem: str) -> Unclear:
        codes = tuple(self.cells.distinct[k] for k in bad)
        return Unclear(
            f"{self.place(bad[0])}: {codes[0]!r:.60} in column {self.name!r} {problem}. Mend or remove it.",
            *[Flag("na", codes, "if that means missing")] * (len(codes) <= MOST_CODES and len("".join(codes)) < 200),
        )

    def _note(self, which: list[int], sentence: str) -> None:
        """Add a note on some of the distinct cells, if there are any. It is given their count and the first."""
        if which:
            count = np.bincount(self.cells.codes)[which].sum()
            self.notes.append(f"{count:,} value(s) of {self.name} " + sentence.format(self.spelt.distinct[which[0]]))

    def _from_text(self) -> np.ndarray:
        """Return the number in each distinct cell."""
        cells, source = self.cells.distinct, self.source
        parts = [*map(numbers.quantity, cells)]
        # The s of "1.5 s" is a unit among other units of time, and a flag among bare numbers.
        written = collections.Counter(unit for _, digits, unit in parts if digits.strip("0"))
        are_flags = numbers.unit_scales(written) is None
        flagged = [
            k
            for k, cell in enumerate(cells)
            if numbers.FOOTNOTE.search(cell) or (are_flags and numbers.FLAG.search(cell))
        ]
        for k in flagged:
            parts[k] = numbers.quantity(numbers.FLAG.sub("", cells[k]))
        bounds, digits, suffixes = zip(*parts, strict=True)
        mark = source.options.decimal or numbers.decimal_mark(digits, self.place, source.marks, source.delimiter)
        values = np.array([numbers.parse(cell, mark) if cell else None for cell in digits], float)
        if bad := [k for k in np.flatnonzero(np.isnan(values)).tolist() if digits[k]]:
            raise self._refusal(bad, "is not a number")
        values = self._on_one_scale(values, suffixes) if any(suffixes) else values
        is_guess = not (source.options.decimal or source.marks) and all("," in cell or not cell for cell in digits)
        if is_guess and mark == "." and any(digits) and not numbers.marks_shown(digits):
            self.notes.append(f"Commas in {self.name} were read as thousands. For decimals, pass --decimal ','.")
        self._note(flagged, "have flags, such as {}. They were read without them.")
        self._note(
            [k for k, bound in enumerate(bounds) if bound],
            "are bounds, such as {}. An upper bound was read as half of itself, and a lower one as itself.",
        )
        return np.where(np.isin(bounds, ["<", "<=", "\u2264"]) & (values > 0), values / 2, values)

    def _on_one_scale(self, values: np.ndarray, suffixes: tuple[str, ...]) -> np.ndarray:
        rows, counts = np.bincount(self.cells.codes), collections.Counter[str]()
        # Zero is often written without its unit.
        for k in (used := [k for k in np.flatnonzero(~np.isnan(values)).tolist() if values[k] or suffixes[k]]):
            counts[suffixes[k]] += rows[k]
        if (scales := numbers.unit_scales(counts)) is None:
            usual = counts.most_common(1)[0][0]
            odd = {unit for unit in counts if numbers.unit_scales(collections.Counter([usual, usual, unit])) is None}
            raise self._refusal(
                [k for k in used if suffixes[k] in (odd or counts.keys() - {usual})], "has a unit unlike the rest"
            )
        if len(scales[0]) > 1 or scales[1] not in ("", "%"):
            self.notes.append(f"{self.name} was read in {scales[1] or 'units of 1'}.")
        return values * [scales[0].get(unit, 1) for unit in suffixes]

    def _with_dashes(self, values: np.ndarray) -> np.ndarray:
        """A dash is zero in a column that has another mark for missing, and that comes near zero but never has it."""
        spelt, known = self.spelt.distinct, values[~np.isnan(values)]
        dashes = [k for k, cell in enumerate(spelt) if cell in numbers.DASHES and cell not in self.source.options.na]
        has_other_mark = any(spelt[k] and k not in dashes for k in np.flatnonzero(np.isnan(values)).tolist())
        if has_other_mark and len(known) and known.all() and abs(known).min() <= np.ptp(known) / 2:
            values[dashes] = 0
            self._note(dashes, "are dashes, which were read as 0. If they mean missing, pass --na={}.")
        else:
            self._note(dashes, "are dashes, which were read as missing. If they mean zero, write 0.")
        return values
