"""The rows of a text table, read by pandas' compiled parser once their layout is known."""

import io
import re

import numpy as np
import pandas as pd

from cppjax.engine.progress import progress_bar
from cppjax.errors import InputError
from cppjax.tables import numbers
from cppjax.tables.columns import whole_if_all_are
from cppjax.tables.containers import fits
from cppjax.tables.delimited import Text, split
from cppjax.tables.layout import OTHER_DELIMITERS, Layout, filled_width, layout_of
from cppjax.tables.options import Unclear
from cppjax.tables.source import Source

BYTES_AT_ONCE = 2**20  # pandas' own chunks would let a row that is too long pass, if it opens one
BYTES_A_CELL = 32  # while a table is put together
_TO_THE_LAST_DIGIT = {"float_precision": "round_trip"} if pd.__version__ < "3.1" else {}  # the default from then on
_PADDED = re.compile(r"-?0\d+")


def _names(heading: list[str], width: int) -> list[str]:
    names: dict[str, None] = {}
    for k in range(width):
        name = heading[k] if k < len(heading) else ""
        name = re.sub(r"^# ?(?=.)", "", name) if not k and not name.startswith("# of") else name
        name = name or (f"Unnamed: {k}" if heading and not k else f"column {k + 1}")
        names[name if name not in names else f"{name} ({k + 1})"] = None
    return list(names)


class _Reader:
    """`plain` has the columns that pandas may read as numbers, and whether their sample was all whole."""

    def __init__(self, text: Text, layout: Layout, source: Source) -> None:
        self.text, self.layout, self.width = text, layout, max(len(row.cells) for row in layout.body)
        fits(BYTES_A_CELL * self.width * text.last)
        options, names = source.options, _names(layout.heading, self.width)
        columns = [[row.cells[k] for row in layout.body if k < len(row.cells)] for k in range(self.width)]
        self.missing = ["", "NA", "NaN", "nan", "null", *(cell for cell in options.na if not numbers.is_number(cell))]
        columns = [[cell for cell in column if cell not in self.missing] for column in columns]
        source.marks = {
            mark for column in columns for mark in numbers.marks_shown(column[:20]) if _is_plain(column, mark)
        }
        self.mark = options.decimal or ("," if source.marks == {","} else ".")
        self.plain = {
            k: all(cell.lstrip("-").isdigit() for cell in column)
            for k, column in enumerate(columns)
            if names[k] not in options.by and self.mark != text.delimiter and self._is_measured(column, source)
        }
        self.header = text.lines(layout.header.line, layout.header.last_line).strip() if layout.header else b"#"

    def _is_measured(self, column: list[str], source: Source) -> bool:
        """Keys must keep their spelling, and a few distinct cells are read quickly anyway."""
        if (
            len(set(column)) <= len(column) / 2
            or not _is_plain(column, self.mark)
            or any(map(_PADDED.fullmatch, column))
        ):
            return False
        try:
            return self.mark == (
                source.options.decimal or numbers.decimal_mark(column, str, source.marks, source.delimiter)
            )
        except InputError:
            return False

    def _without_remarks(self, block: bytes, first: int, skipped: list[int]) -> bytes:
        """Comments and repeats of the header become blank lines."""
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

    def _parsed(self, block: bytes) -> pd.DataFrame:
        # pandas takes the width from the first rows, and only then refuses longer ones.
        ruler = (self.text.delimiter.join("0" * self.width) + "\n").encode()
        return pd.read_csv(
            io.BytesIO(2 * ruler + block),
            sep=self.text.delimiter,
            header=None,
            dtype={k: object for k in range(self.width) if k not in self.plain},
            na_values=dict.fromkeys(self.plain, self.missing),
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            decimal=self.mark if self.plain else ".",
            low_memory=False,
            **_TO_THE_LAST_DIGIT,
        )[2:]

    def _block(self, first: int, last: int, skipped: list[int]) -> pd.DataFrame:
        """Rows by their lines, from `first` to `last`; or further, if that ends inside a quoted cell."""
        text, end, remarks = self.text, self.layout.body[-1].last_line, list[int]()
        try:
            frame = self._parsed(block := self._without_remarks(text.lines(first, last), first, remarks))
        except pd.errors.ParserError as error:
            rows = text.rows(first, last)
            if (width := max(len(row.cells) for row in rows) + (text.delimiter == " ")) > self.width:
                fits(BYTES_A_CELL * width * text.last)
                self.width = width
            elif last < end:
                last = min(2 * last - first + 1, end)
            else:
                raise InputError(
                    f"Line {rows[-1].line} opens a quote that is never closed. Check its quotes."
                ) from error
            return self._block(first, last, skipped)
        is_one_a_line = len(frame) == last - first + 1
        frame.index = (
            range(first, last + 1)
            if is_one_a_line
            else [row.line for row in split(block.decode(), text.delimiter, first)]
        )
        skipped += remarks
        self.reached = last
        return frame

    def _is_spoilt(self, k: int, values: np.ndarray) -> bool:
        """Whether a column is not what its sample promised. In whole numbers, a point may mark thousands."""
        if values.dtype.kind != "f":
            return values.dtype.kind != "i"
        return self.plain[k] and bool(((abs(values) >= 2**53) | (values > np.floor(values))).any())

    def read(self, skipped: list[int]) -> pd.DataFrame | None:
        """None if some columns must be read again, as text."""
        first, end, starts, frames = self.layout.body[0].line, self.layout.body[-1].last_line, self.text.starts, []
        with progress_bar("Reading") as report:
            while first <= end:
                last = int(np.clip(np.searchsorted(starts, starts[first - 1] + BYTES_AT_ONCE), first, end))
                frames.append(frame := self._block(first, last, skipped))
                if spoilt := [k for k in self.plain if self._is_spoilt(k, frame[k].to_numpy())]:
                    self.plain = {k: is_whole for k, is_whole in self.plain.items() if k not in spoilt}
                    return None
                first = self.reached + 1
                report(first / end)
        return pd.concat([frame.reindex(columns=range(self.width), fill_value="") for frame in frames])


def _is_plain(column: list[str], mark: str) -> bool:
    return all(map(numbers.PLAIN[mark].fullmatch, column))


def _is_empty(cells: np.ndarray) -> np.ndarray:
    return np.isnan(cells) if cells.dtype != object else np.array([not str(cell).strip() for cell in cells], bool)


def _empty_rows(frame: pd.DataFrame) -> np.ndarray:
    rows = np.arange(len(frame))
    for _, column in sorted(frame.items(), key=lambda item: item[1].dtype == object):
        rows = rows[_is_empty(column.to_numpy()[rows])]
    return rows


def read(text: Text, source: Source) -> Source:
    """Fills in the source's table."""
    layout = layout_of(text, source)
    source.delimiter = (
        None if text.delimiter == ";" and all(len(row.cells) == 1 for row in layout.body) else text.delimiter
    )
    reader, frame = _Reader(text, layout, source), None
    while frame is None:
        frame = reader.read(remarks := list[int]())
    lines = frame.index.to_numpy()
    # A row of NA is data, and so is a quoted empty cell in a single column.
    empty = {line: text.lines(line, line).decode().strip() for line in lines[_empty_rows(frame)].tolist()}
    blank = [line for line, cells in empty.items() if cells != '""' and not cells.strip(f'" {text.delimiter}')]
    if dropped := blank + remarks + [line for line in layout.rules if lines[0] < line < lines[-1]]:
        frame = frame.drop(index=dropped, errors="ignore")
    if skipped := sorted(layout.skipped + remarks):
        source.notes.append(
            f"Lines without data were skipped: {', '.join(map(str, skipped[:5]))}{', ...' * (len(skipped) > 5)}."
        )
    if blank:
        source.notes.append(
            f"{len(blank)} line(s) with no row of their own were skipped. Write NA for a missing value."
        )
    source.lines, names, columns = (
        frame.index.to_numpy(),
        _names(layout.heading, max(frame.shape[1], len(layout.heading))),
        {},
    )
    for k, name in enumerate(names):
        cells = frame[k].to_numpy() if k in frame else np.full(len(frame), "", object)
        is_filled = k in reader.plain or any(map(str.strip, cells))
        if is_filled and k >= len(layout.heading) > 0:
            line = source.lines[np.argmin(_is_empty(cells))]
            count = filled_width(text.rows(line, line)[0].cells)
            problem = f"Line {line} has {count} cells, and the header {filled_width(layout.heading)}."
            raise Unclear(f"{problem} Quote cells that hold the delimiter.", *OTHER_DELIMITERS)
        if is_filled or any(layout.heading[k : k + 1]):
            columns[name] = pd.Series(
                whole_if_all_are(cells), dtype=object if cells.dtype == object else None, copy=False
            )
    source.frame = pd.DataFrame(columns, copy=False)
    return source
