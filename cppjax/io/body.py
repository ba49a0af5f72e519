"""The rows of a text table, read by pandas' compiled parser once their layout is known.

A sample of the rows says which columns pandas may convert. The others stay text, for `columns.py` to read.
"""

import contextlib
import io
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from cppjax.errors import InputError
from cppjax.io import numbers
from cppjax.io.cells import as_text, kind_of, marks_in, usual_kind
from cppjax.io.columns import Source
from cppjax.io.contents import BYTES_A_CELL, fits
from cppjax.io.delimited import Row, Text, joined, split
from cppjax.io.layout import NO_ROWS, OTHER_DELIMITERS, TableLayout, filled_width, is_rule, layout_of
from cppjax.io.names import is_named
from cppjax.io.options import Unclear
from cppjax.runtime.progress import progress_bar

_TO_THE_LAST_DIGIT = {"float_precision": "round_trip"} if pd.__version__ < "3.1" else {}  # the default from then on
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?Z?")
_WITHOUT_DIGITS = bytes.maketrans(b"123456789", b"0" * 9)
_BYTES = "S40"  # enough for any time stamp
_CODE = re.compile(r"-?0\d+|\d{16,}")  # as a number it would lose its zeros, or merge with others beside a blank
_NO_DATA = r'[-+=|:;,"\s]*?\n|"?#'  # how a blank line, a rule or a comment may begin


class _TextSlice(io.TextIOBase):
    """Part of a long text, handed to pandas without a copy. Each piece moves the progress bar and lets Ctrl-C in."""

    def __init__(self, content: str, start: int, stop: int, report: Callable[[float], None]) -> None:
        self.content, self.place, self.stop, self.report = content, start, stop, report

    def read(self, size: int | None = None) -> str:
        piece = self.content[self.place : min(self.place + (size or self.stop), self.stop)]
        self.place += len(piece)
        self.report(self.place / self.stop)
        return piece


def _names(heading: list[str], width: int) -> list[str]:
    names: dict[str, None] = {}
    for k, name in enumerate(heading + [""] * (width - len(heading))):
        name = re.sub(r"^# ?(?=.)", "", name) if not k and not name.startswith("# of") else name
        name = name or (f"Unnamed: {k}" if heading and not k else f"column {k + 1}")
        names[name if name not in names else f"{name} ({k + 1})"] = None
    return list(names)


def _conversions(content: str, layout: TableLayout, names: list[str], source: Source) -> dict[str, Any]:
    """The arguments with which `read_csv` converts plain numbers and time stamps, and leaves the rest as text."""
    options, missing = source.options, {"", "NA", "NaN", "nan", "null"}
    samples = {name: [row.cells[k] for row in layout.body if k < len(row.cells)] for k, name in enumerate(names)}
    marks = {cell for sample in samples.values() for cell in sample if numbers.is_missing(cell, options.na)}
    missing |= {cell for cell in marks if cell not in numbers.DASHES and not numbers.is_number(cell)}
    samples = {name: [cell for cell in sample if cell not in missing] for name, sample in samples.items()}
    source.marks = set().union(*map(marks_in, samples.values()))
    mark = options.decimal or ("," if source.marks == {","} else ".")
    is_mark_known = options.decimal or source.marks == {mark} or "." not in content

    def is_plain(name: str, cells: list[str]) -> bool:
        # Unless the mark is known, a point among whole numbers may mark thousands.
        is_clear = is_mark_known or (source.delimiter != ";" and all("." in cell for cell in cells))
        are_codes = any(map(_CODE.fullmatch, cells)) and not (is_named(name, "moment") and cells[0][0] != "0")
        return bool(
            is_clear and mark != source.delimiter and not are_codes and all(map(numbers.PLAIN[mark].fullmatch, cells))
        )

    # Keys must keep their spelling, and a few distinct cells are read quickly anyway.
    varied = {
        name: cells for name, cells in samples.items() if len(set(cells)) > len(cells) / 2 and name not in options.by
    }
    plain = {name for name, cells in varied.items() if is_plain(name, cells)}
    # Categories are the quickest, but pandas would turn those that are all numbers into numbers.
    wordy = [
        name for name, cells in samples.items() if name not in varied and usual_kind(cells, ()) in ("text", "date")
    ]
    dtypes: dict[str, Any] = {name: "category" if name in wordy else str for name in names if name not in plain}
    dtypes |= {name: _BYTES for name, cells in varied.items() if _ISO_TIME.fullmatch(cells[0])}
    dtypes |= {name: np.int64 if _CODE.fullmatch(varied[name][0]) else np.float64 for name in plain}
    return {"dtype": dtypes, "na_values": dict.fromkeys(plain, missing), "decimal": mark if plain else "."}


def _from_iso_times(cells: np.ndarray) -> pd.Index:
    """ISO time stamps, which pandas left as bytes since strings would take longer; or their text, if any is unlike."""
    is_utc, size = cells[0].endswith(b"Z"), len(cells[0])
    # One byte more than the first has shows a cell that is longer.
    shapes = cells.astype(f"S{size + 1}").tobytes().translate(_WITHOUT_DIGITS)
    if _ISO_TIME.fullmatch(cells[0].decode(errors="replace")) and shapes == shapes[: size + 1] * len(cells):
        with contextlib.suppress(ValueError):
            # Past 500 values NumPy releases the GIL, and then an impossible date crashes the process.
            pieces = np.split(cells.astype(f"S{size - 1}") if is_utc else cells, range(400, len(cells), 400))
            instants = np.concatenate([piece.astype("datetime64[us]") for piece in pieces])
            return pd.DatetimeIndex(instants, tz="UTC" if is_utc else None)
    return pd.Index(np.strings.decode(cells, "utf-8", "replace"), object)


@np.errstate(invalid="ignore")  # pandas checks its own casts
def _parsed(
    content: str, start: int, stop: int, delimiter: str, names: list[str], conversions: dict[str, Any]
) -> pd.DataFrame:
    """The table in this part of a text; or an empty one, if a row is too wide or a cell is not of its type."""
    with progress_bar("Reading") as report, contextlib.suppress(ValueError, OverflowError):
        frame = pd.read_csv(
            _TextSlice(content, start, stop, report),
            sep=r"\s+" if delimiter == " " else delimiter,
            names=names,
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            **conversions,
            **_TO_THE_LAST_DIGIT,
        )
        for name in (name for name, dtype in conversions["dtype"].items() if dtype == _BYTES):
            frame[name] = _from_iso_times(np.asarray(frame[name], _BYTES))
        return frame
    return pd.DataFrame()


def _has_cells(column: pd.Series) -> bool:
    return any(as_text(cell) for cell in column.dropna().unique())


def _is_comment(cells: list[str]) -> bool:
    is_marked = cells[0].startswith("#") and not numbers.is_missing(cells[0])
    return is_marked and (cells[0] == "#" or not any(map(numbers.is_number, cells)))


def _refuse_unless_remark(row: Row, width: int, layout: TableLayout) -> None:
    """Words after a row's last value are a remark. A number, or words after words, may be a cell that was split."""
    usual = kind_of("".join(layout.body[0].cells[width - 1 : width]), ())
    if usual == "text" or kind_of(row.cells[width], ()) in ("number", "date") or numbers.is_number(row.cells[-1]):
        others = "the header" if layout.heading else "the others"
        problem = f"Line {row.line} has {filled_width(row.cells)} cells, and {others} {width}."
        raise Unclear(f"{problem} Quote cells that hold the delimiter.", *OTHER_DELIMITERS)


def _rows_of_data(body: str, text: Text, layout: TableLayout, width: int, source: Source) -> Iterator[list[str]]:
    """Yield the body's rows of data, cut to this width. Their lines, and what was left out, go to the source."""
    lines, blank, remarks = [], 0, []
    for row in split(body, text.delimiter, layout.body[0].line):
        # A row of NA is data, and so is a quoted empty cell in a single column.
        if not any(row.cells) and len(row.cells) != 1:
            blank += 1
        elif row.cells == layout.header or _is_comment(row.cells):
            layout.skipped.append(row.line)
        elif not is_rule(row.cells):
            if any(row.cells[width:]):
                _refuse_unless_remark(row, width, layout)
                remarks.append(row)
            lines.append(row.line)
            yield row.cells[:width]
    if row.line < row.last_line and body.count('"') % 2:
        raise InputError(f"Line {row.line} opens a quote that is never closed. Check its quotes.")
    if not lines:
        raise InputError(NO_ROWS)
    if blank:
        source.notes.append(f"{blank} line(s) with no row of their own were skipped. Write NA for a missing value.")
    if remarks:
        source.left_out.append(f"a remark after {len(remarks):,} row(s), the first on line {remarks[0].line}")
    source.lines = np.array(lines)


def _is_regular(frame: pd.DataFrame, text: Text, layout: TableLayout, width: int) -> bool:
    """Whether every line of the body surely was one row of data, with no cell past this width."""
    first, last = layout.body[0].line, layout.body[-1].last_line
    if len(frame) != last - first + 1 or any(_has_cells(frame[name]) for name in frame.columns[width:]):
        return False
    if any(column.dtype.kind in "if" and not column.hasnans for _, column in frame.items()):
        return True  # any other line would have left a gap or a word among the numbers
    header_again = r"\W*".join(map(re.escape, (layout.header or ["#"])[:3]))
    return not re.search(rf'\n(?:{_NO_DATA}|[ "]*{header_again})', text.lines(first, last))


def read(text: Text, source: Source) -> Source:
    """Fill in the source's table."""
    layout = layout_of(text, source)
    heading, first, last = layout.heading, layout.body[0].line, layout.body[-1].last_line
    names = _names(heading, max(len(row.cells) for row in layout.body))
    fits(BYTES_A_CELL * len(names) * (last - first))
    source.delimiter = None if text.delimiter == ";" and len(names) == 1 else text.delimiter
    source.lines, width = np.arange(first, last + 1, dtype=np.int32), len(heading or names)
    conversions = _conversions(text.content, layout, names, source)
    # pandas lets a row that is too wide pass if it opens a chunk, so a spare column catches its next cell.
    with_spare = conversions | {"dtype": conversions["dtype"] | {"": "category"}}
    frame = _parsed(text.content, text.start(first), text.start(last + 1), text.delimiter, [*names, ""], with_spare)
    if not _is_regular(frame, text, layout, width):
        body = joined(_rows_of_data(text.lines(first, last), text, layout, width, source), text.delimiter)
        # Now a column that should have been numbers stays text if it must.
        texts = {name: dtype for name, dtype in conversions["dtype"].items() if name not in conversions["na_values"]}
        frame = _parsed(body, 0, len(body), text.delimiter, names, conversions | {"dtype": texts, "low_memory": False})
    if skipped := sorted(layout.skipped):
        listed = ", ".join(map(str, skipped[:5])) + ", ..." * (len(skipped) > 5)
        source.notes.insert(0, f"Lines without data were skipped: {listed}.")
    source.frame = frame[[name for k, name in enumerate(names) if any(heading[k : k + 1]) or _has_cells(frame[name])]]
    return source
