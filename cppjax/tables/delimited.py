"""Delimited text: its delimiter, and the cells of any of its lines."""

import csv
import io
import itertools
import re
from typing import NamedTuple

import numpy as np

from cppjax.errors import InputError
from cppjax.tables import dates, numbers, units
from cppjax.tables.options import Flag, ReadOptions, Unclear

DELIMITERS = "\t;|, "
SNIFFED_LINES = 200
HEAD_LINES, TAIL_LINES = 600, 60  # from which the layout is decided; the head must outlast any preamble
_STARTS_AT_ONCE = 2**20  # bytes searched for line ends


class Row(NamedTuple):
    line: int
    cells: list[str]
    last_line: int  # a quoted cell may hold line ends


def split(text: str, delimiter: str, first_line: int = 1) -> list[Row]:
    """A blank line gives a row with no cells."""
    text = (
        re.sub(r"(?m)^ +| +$", "", text.replace("\t", " ")) if delimiter == " " else re.sub(r"(?m)^[^\S\n]+$", "", text)
    )
    reader, rows, line = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), [], first_line
    try:
        for cells in reader:
            rows.append(Row(line, [cell.strip().strip("\u200b") for cell in cells], first_line + reader.line_num - 1))
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(f"Line {line} cannot be split ({error}). Check its quotes.") from error
    return rows


def _is_value(cell: str) -> bool:
    return dates.is_date(cell) or numbers.is_number(cell) or units.split(cell) is not None


def _splits_numbers(lines: list[str], rows: list[list[str]], delimiter: str) -> bool:
    """Whether a comma or a space is a decimal mark or a thousands separator, in a table of one column."""
    is_alone = [
        numbers.is_number(line)
        or numbers.is_missing(line)
        or (delimiter == " " and not dates.is_date(line) and units.split(line) is not None)
        for line in lines
    ]
    first = is_alone.index(True) if any(is_alone) else len(lines)
    if first > len(lines) / 2 or not all(is_alone[first:]):
        return False
    header, widths = rows[first - 1] if first else [], {len(cells) for cells in rows[first:]}
    leads = [numbers.parse(cells[0], ".") or 0 for cells in rows[first:] if len(cells) > 1]
    counts_rows = len(leads) > 2 and {b - a for a, b in itertools.pairwise(leads)} in ({1}, {-1})
    is_headed = len(header) > 1 and widths == {len(header)}
    if (len(header) > 1 and delimiter == ",") or ((counts_rows or is_headed) and numbers.is_number(lines[-1])):
        return False
    if not header and len(widths) == 1 and numbers.is_number(lines[0]):
        flags = Flag("delimiter", delimiter, "for several"), Flag("delimiter", ";", "for one")
        raise Unclear(f"Line 1: {lines[0]!r} may be one number or several. Add a header.", *flags)
    return True


def _sniff(text: str) -> str:
    """The delimiter that splits most lines alike, into cells some of which are values.

    General sniffers go by evenness alone, which decimal commas and title rows defeat.
    """
    lines = [line for line in text.split("\n") if line.strip() and line[0] != "#"][:SNIFFED_LINES]
    sample, lines = "\n".join(lines), [line.strip() for line in lines]
    for delimiter in DELIMITERS:
        rows = [row.cells for row in split(sample, delimiter)]
        count = sum(len(cells) > 1 and any(map(_is_value, cells)) for cells in rows)
        if count and 2 * count >= len(rows) - 1:
            if delimiter not in ", " or not _splits_numbers(lines, rows, delimiter):
                return delimiter
            break
    # One column, perhaps of decimal commas, or of quoted cells.
    return "," if all(len(row.cells) == 1 for row in split(sample, ",")) or not any(map(_is_value, lines)) else ";"


class Text:
    """UTF-8 with line feeds. Lines count from 1, and `first` to `last` may hold the table."""

    def __init__(self, data: bytes, options: ReadOptions) -> None:
        self.data, self.is_cut, codes = data, not data.endswith(b"\n"), np.frombuffer(data, np.uint8)
        pieces = range(0, len(data), _STARTS_AT_ONCE)
        starts = [np.flatnonzero(codes[low : low + _STARTS_AT_ONCE] == ord("\n")) + low + 1 for low in pieces]
        self.starts = np.concatenate([[0], *starts, np.full(int(self.is_cut), len(data))])
        self.first, self.last, delimiter = options.skip + 1, len(self.starts) - 1, options.separator
        self.delimiter = ""
        if declared := re.fullmatch(r'"?sep=(.)"?\s*', self.lines(self.first, self.first).decode()):
            self.first, delimiter = self.first + 1, delimiter or declared[1]
        self.delimiter = delimiter or _sniff(self.lines(self.first, self.first + HEAD_LINES).decode())

    def lines(self, first: int, last: int) -> bytes:
        chosen = self.data[self.starts[min(first - 1, self.last)] : self.starts[min(last, self.last)]]
        chosen += b"\n" * (self.is_cut and last >= self.last)
        return chosen.replace(b"\t", b" ") if self.delimiter == " " else chosen

    def rows(self, first: int, last: int) -> list[Row]:
        return split(self.lines(first, last).decode(), self.delimiter, first)

    def sample(self) -> list[Row]:
        """The first rows and the last, without blank lines."""
        tail = self.last - TAIL_LINES
        if tail <= self.first + HEAD_LINES + TAIL_LINES:
            return [row for row in self.rows(self.first, self.last) if row.cells]
        # The head may end inside a quoted cell, and the tail must not begin in one.
        is_outside = (k for k in range(tail, tail - TAIL_LINES, -1) if self.lines(k, self.last).count(b'"') % 2 == 0)
        rows = self.rows(self.first, self.first + HEAD_LINES)[:-1] + self.rows(next(is_outside, tail), self.last)
        return [row for row in rows if row.cells]
