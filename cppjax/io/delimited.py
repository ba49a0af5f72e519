"""Delimited text: its delimiter, a sample of its rows, and the cells of any of its lines.

CleverCSV settles the delimiter when several are possible. The hard case is a table of one column, in which a comma or a
space may belong to the numbers. Only the head and the tail of a long text are split here, since pandas parses the rest.
"""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from cppjax.errors import InputError
from cppjax.io import dates, numbers
from cppjax.io.options import Flag, ReadOptions, Unclear

DELIMITERS = "\t;|, "
SNIFFED_LINES, SNIFFED_CHARACTERS = 32, 2**15  # lines from each end of the head
HEAD_LINES, TAIL_LINES = 600, 60  # from which the layout is decided; the head must outlast any preamble


class Row(NamedTuple):
    line: int
    cells: list[str]
    last_line: int  # a quoted cell may hold line ends


def split(text: str, delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """Yield the rows of a text. A blank line gives a row with no cells."""
    lines = (line.replace("\t", " ").strip() + "\n" if delimiter == " " else line for line in io.StringIO(text))
    reader = csv.reader((line if line.strip() else "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            yield Row(line, [cell.strip().strip("\u200b") for cell in cells], first_line + reader.line_num - 1)
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(f"Line {line} cannot be split ({error}). Check its quotes.") from error


def joined(rows: Iterable[list[str]], delimiter: str) -> str:
    csv.writer(sink := io.StringIO(), delimiter=delimiter, lineterminator="\n").writerows(rows)
    return sink.getvalue()


def _splits_numbers(lines: list[str], delimiter: str) -> bool:
    """Whether a comma or a space is a decimal mark or a thousands separator, in a table of one column."""
    rows = [row.cells for row in split("\n".join(lines), delimiter)]
    is_alone = [
        numbers.is_number(line)
        or numbers.is_missing(line)
        or (delimiter == " " and not dates.is_date(line) and numbers.split_quantity(line) is not None)
        for line in lines
    ]
    first = is_alone.index(True) if any(is_alone) else len(lines)
    header, widths = rows[first - 1] if 0 < first <= len(rows) else [], {len(cells) for cells in rows[first:]}
    if first > len(lines) / 2 or not all(is_alone[first:]) or (len(header) > 1 and delimiter == ","):
        return False
    leads = [numbers.parse(cells[0], ".") or 0 for cells in rows[first:] if len(cells) > 1]
    counts_rows = len(leads) > 2 and {b - a for a, b in itertools.pairwise(leads)} in ({1}, {-1})
    if (counts_rows or (len(header) > 1 and widths == {len(header)})) and numbers.is_number(lines[-1]):
        return False
    if not header and len(widths) == 1 and widths != {1} and numbers.is_number(lines[0]):
        flags = Flag("delimiter", delimiter, "for several"), Flag("delimiter", ";", "for one")
        raise Unclear(f"Line 1: {lines[0]!r} may be one number or several. Add a header.", *flags)
    return True


def _delimiter_of(head: list[str]) -> str:
    """Choose among the marks that most lines have. A single column gets a delimiter that it lacks."""
    lines = [line for line in head if line.strip() and line[0] != "#"]
    del lines[SNIFFED_LINES:-SNIFFED_LINES]
    found = [mark for mark in DELIMITERS if 2 * sum(mark in line for line in lines) >= max(len(lines) - 1, 1)]
    # It would take the spaces of "1 May 2024 10:00,5" over the comma, so spaces count only if nothing else does.
    delimiter, *rivals = [mark for mark in found if mark != " "] or found or [","]
    if rivals:
        import clevercsv

        dialect = clevercsv.Sniffer().sniff("\n".join(lines)[:SNIFFED_CHARACTERS], [delimiter, *rivals])
        delimiter = (dialect and dialect.delimiter) or delimiter
    return ";" if delimiter in ", " and _splits_numbers([line.strip() for line in lines], delimiter) else delimiter


class Text:
    """Text with line feeds. Lines count from 1, and `first` to `last` may hold the table."""

    def __init__(self, content: str, options: ReadOptions) -> None:
        self.content, self.is_cut = content, not content.endswith("\n")
        self.first, self.last = options.skip + 1, content.count("\n") + 1
        if declared := re.fullmatch(r'"?sep=(.)"?\s*', self.lines(self.first, self.first)):
            self.first += 1
        head = self.lines(self.first, self.first + HEAD_LINES)
        self.delimiter = options.separator or (declared[1] if declared else _delimiter_of(head.split("\n")))

    def start(self, line: int) -> int:
        """Where a line begins. It is counted from the nearer end, since those between are never asked for."""
        is_early = line <= self.last / 2
        end = -1 if is_early else len(self.content)  # of the line before
        for _ in range(line - 1 if is_early else self.last - line + 1):
            end = self.content.find("\n", end + 1) if is_early else self.content.rfind("\n", 0, end)
        return end + 1

    def lines(self, first: int, last: int) -> str:
        return self.content[self.start(first) : self.start(last + 1)]

    def sample(self) -> list[Row]:
        """Return the first rows and the last."""
        if self.last <= self.first + HEAD_LINES + 2 * TAIL_LINES:
            return list(split(self.lines(self.first, self.last), self.delimiter, self.first))
        # The head may end inside a quoted cell, and the tail must not begin in one.
        *head, _ = split(self.lines(self.first, self.first + HEAD_LINES), self.delimiter, self.first)
        starts = range(self.last - TAIL_LINES, self.last - 2 * TAIL_LINES, -1)
        tail = next((line for line in starts if self.lines(line, self.last).count('"') % 2 == 0), starts[0])
        return [*head, *split(self.lines(tail, self.last), self.delimiter, tail)]
