"""Lines of a text table as arrays, by pandas' compiled parser. A sample says what each column should be."""

import io
import re
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from cppjax.errors import InputError
from cppjax.tables import dates, numbers
from cppjax.tables.containers import fits
from cppjax.tables.delimited import Text, split
from cppjax.tables.layout import Layout
from cppjax.tables.source import Source

BYTES_A_CELL = 32  # while a table is put together
_TO_THE_LAST_DIGIT = {"float_precision": "round_trip"} if pd.__version__ < "3.1" else {}  # the default from then on
_PADDED = re.compile(r"-?0\d+")
_STAMP = re.compile(r"0000-00-00[T ]00:00(:00(\.0{1,6})?)?Z?")
_WITHOUT_DIGITS = bytes.maketrans(b"123456789", b"0" * 9)

Column: TypeAlias = np.ndarray | pd.Categorical


class Block(NamedTuple):
    """A column is None if it is not what its sample promised."""

    columns: list[Column | None]
    lines: np.ndarray
    remarks: list[int]  # lines that were comments, or the header again
    last: int


def _stamps(cells: np.ndarray, shape: str) -> np.ndarray | None:
    """Cells that are longer than their shape have one byte too many, and so are not cut silently."""
    cells = np.ascontiguousarray(cells, f"S{len(shape) + 1}")
    present = cells[cells != b""]
    if present.tobytes().translate(_WITHOUT_DIGITS) != (shape.encode() + b"\0") * len(present):
        return None
    try:
        return cells.astype(f"S{len(shape.rstrip('Z'))}").astype("datetime64[us]")
    except ValueError:
        return None


def _checked(cells: pd.Series, form: str | None) -> Column | None:
    if form is None:
        return cells.array[2:]
    values = cells.to_numpy()[2:]
    if form not in ("whole", "real"):
        return _stamps(values, form)
    if values.dtype.kind != "f":
        return values if values.dtype.kind == "i" else None
    # Among whole numbers a point may mark thousands, and long ids would merge as floats.
    return None if form == "whole" and ((abs(values) >= 2**53) | (values > np.floor(values))).any() else values


class Parser:
    """`forms` has the columns that need not be text: "whole", "real", or the shape of their time stamps."""

    def __init__(self, text: Text, layout: Layout, names: list[str], source: Source) -> None:
        self.text, self.end, self.width, options = text, layout.body[-1].last_line, len(names), source.options
        self.header = text.lines(layout.header.line, layout.header.last_line).strip() if layout.header else b"#"
        samples = [[row.cells[k] for row in layout.body if k < len(row.cells)] for k in range(self.width)]
        marks = {cell for sample in samples for cell in sample if not cell[-1:].isdigit() and numbers.is_missing(cell)}
        self.missing = {"", "NA", "NaN", "nan", "null", *marks, *(na for na in options.na if not numbers.is_number(na))}
        samples = [[cell for cell in sample if cell not in self.missing] for sample in samples]
        source.marks = {
            mark
            for sample in samples
            if sample and numbers.is_number(sample[0])
            for mark in numbers.marks_shown(sample[:20])
            if all(map(numbers.PLAIN[mark].fullmatch, sample))
        }
        self.mark = options.decimal or ("," if source.marks == {","} else ".")
        # Keys must keep their spelling, and a few distinct cells are read quickly anyway.
        varied = [
            k for k, sample in enumerate(samples) if len(set(sample)) > len(sample) / 2 and names[k] not in options.by
        ]
        self.forms = {k: form for k in varied if (form := self._form(samples[k], source))}

    def _form(self, sample: list[str], source: Source) -> str | None:
        if _STAMP.fullmatch(shape := dates.shape_of(sample[0])):
            return shape
        is_plain = all(map(numbers.PLAIN[self.mark].fullmatch, sample)) and not any(map(_PADDED.fullmatch, sample))
        if not is_plain or self.mark == self.text.delimiter:
            return None
        if "".join(sample).replace("-", "").isdigit():
            return "whole"
        try:
            mark = source.options.decimal or numbers.decimal_mark(sample[::5], str, source.marks, source.delimiter)
        except InputError:
            return None
        return "real" if mark == self.mark else None

    def _without_remarks(self, block: bytes, first: int, skipped: list[int]) -> bytes:
        """Comments and repeats of the header become blank lines."""
        if b"#" not in block and self.header not in block:
            return block
        block, place = b"\n" + block, [0, first - 1]

        def blanked(match: re.Match[bytes]) -> bytes:
            place[:] = match.start() + 1, place[1] + block.count(b"\n", place[0], match.start() + 1)
            cells = self.text.rows(place[1], place[1])[0].cells
            is_comment = not numbers.is_missing(cells[0]) and (
                cells[0] == "#" or not any(map(numbers.is_number, cells))
            )
            closes_a_cell = match[0].count(b'"') % 2 and block.count(b'"', 0, match.start()) % 2
            if match[0].strip() != self.header and (closes_a_cell or not is_comment):
                return match[0]
            skipped.append(place[1])
            return b"\n"

        return re.sub(rb'\n(?:"?#.*| *' + re.escape(self.header) + rb"[ \t]*(?![^\n]))", blanked, block)[1:]

    def parsed(self, first: int, last: int, width: int) -> Block | None:
        """None if a row is wider, or the last line ends inside a quoted cell."""
        fits(BYTES_A_CELL * width * self.text.last)
        delimiter, remarks = self.text.delimiter, list[int]()
        block = self._without_remarks(self.text.lines(first, last), first, remarks)
        forms = [self.forms.get(k) for k in range(width)]
        numeric = [k for k, form in enumerate(forms) if form in ("whole", "real")]
        # pandas takes the width from the first rows, and refuses only longer ones after them.
        # The word keeps it from turning categories into numbers.
        ruler = (delimiter.join("0" if form else "word" for form in forms) + "\n").encode()
        try:
            frame = pd.read_csv(
                io.BytesIO(2 * ruler + block),
                sep=delimiter,
                header=None,
                dtype={
                    k: f"S{len(form) + 1}" if form else "category" for k, form in enumerate(forms) if k not in numeric
                },
                na_values=dict.fromkeys(numeric, self.missing),
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                decimal=self.mark if self.mark != delimiter else ".",
                low_memory=False,
                **_TO_THE_LAST_DIGIT,
            )
        except pd.errors.ParserError:
            return None
        lines = np.arange(first, last + 1, dtype=np.int32)
        if len(frame) - 2 != len(lines):
            lines = np.array([row.line for row in split(block.decode(), delimiter, first)], np.int32)
        return Block([_checked(frame[k], form) for k, form in enumerate(forms)], lines, remarks, last)

    def carefully(self, first: int, last: int) -> Block:
        """As wide as its widest row, and up to the end of any quoted cell."""
        while True:
            rows = self.text.rows(first, last)
            width = max(self.width, *(len(row.cells) for row in rows)) + (self.text.delimiter == " ")
            if block := self.parsed(first, last, width):
                return block
            if last == self.end:
                raise InputError(f"Line {rows[-1].line} opens a quote that is never closed. Check its quotes.")
            last = min(2 * last - first + 1, self.end)
