"""Decides which rows of a text are its header, which are data, and which are neither.

The rows in the middle of a sample show what data look like. The header is then the last row above them that has names
where they have values. Titles, comments, rows of units and footers are recognised by how they differ from the data.
"""

import collections
import itertools
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from cppjax.errors import InputError
from cppjax.io import dates, numbers, times
from cppjax.io.cells import SAMPLED_ROWS, kind_of, usual_kind
from cppjax.io.columns import Source
from cppjax.io.delimited import DELIMITERS, Row, Text
from cppjax.io.names import is_axis_name, is_named
from cppjax.io.options import Flag, Unclear
from cppjax.io.reshaping import FEWEST_ACROSS, header_time, is_summary

NO_ROWS = "It has no rows of numbers. A table needs at least one."
OTHER_DELIMITERS = [Flag("delimiter", each) for each in DELIMITERS.strip(" ")]
_HAS_NUMBER = re.compile(r"(?<![^\W\d])\d")
_TERM = re.compile(r"\d[\d.]*[- ]?[^\W\d_]+")  # as 3M or 10 cm
_UNIT = re.compile(r"-?|[\[(]\D.*[\])]")
_RULE = re.compile(r"[-+=|: ]*[-=]{3}[-+=|: ]*")
_WIDTH = re.compile(r"\d+[sdn]")  # the row under the header of an RDB file
_PROSE = re.compile(r"\D*:.*|\S+ \S+ .+|[*\u00a9].+")


class TableLayout(NamedTuple):
    heading: list[str]
    header: list[str] | None  # as it stands in the file, where it may be repeated
    body: list[Row]  # those of the sample
    skipped: list[int]  # lines above and below it


def filled_width(cells: list[str]) -> int:
    return next((k for k in range(len(cells), 0, -1) if cells[k - 1]), 0)


class _Usual:
    """What the rows in the middle of the table are like."""

    def __init__(self, rows: list[Row], na: tuple[str, ...]) -> None:
        body = [row.cells for row in rows[len(rows) // 2 :][:SAMPLED_ROWS]]
        self.na, self.width = na, collections.Counter(map(len, body)).most_common(1)[0][0]
        columns = [[cells[k] for cells in body if k < len(cells)] for k in range(self.width)]
        kinds = [usual_kind(column, na) for column in columns]
        typed = {k: kind for k, kind in enumerate(kinds) if kind in ("number", "date")}
        self.typed = typed or dict.fromkeys(range(self.width), "number")
        self.bare = [k for k in typed if self.width > 1 and not any(map(_TERM.fullmatch, columns[k]))]
        shapes = {
            k: collections.Counter(map(numbers.shape_of, columns[k])) for k in range(self.width) if k not in self.typed
        }
        self.labels = {
            k: {shape for shape, count in counts.items() if shape and count > 2} for k, counts in shapes.items()
        }

    def kinds(self, cells: list[str]) -> list[str]:
        """The kinds of a row's cells, in the columns that hold numbers or dates."""
        kinds = {k: kind_of(cells[k], self.na) if k < len(cells) else "missing" for k in self.typed}
        values = [k for k, kind in kinds.items() if kind in ("number", "date")]
        # Over columns of bare numbers, a row of terms such as 3M and 6M names them.
        are_terms = all(k in self.bare and _TERM.fullmatch(cells[k]) for k in values)
        return ["text" if are_terms and k in values else kind for k, kind in kinds.items()]

    def has_labels(self, cells: list[str]) -> bool:
        """Whether a row's labels are like those of the data, which makes it data whatever its values."""
        are_like = [
            numbers.shape_of(cells[k]) in shapes for k, shapes in self.labels.items() if shapes and k < len(cells)
        ]
        return len(cells) == self.width and bool(are_like) and all(are_like)

    def is_data(self, cells: list[str]) -> bool:
        kinds = self.kinds(cells)
        fits = all(kind in (usual, "missing") for kind, usual in zip(kinds, self.typed.values(), strict=True))
        # A column may be named as one of its labels, but a row of data seldom has several words for values.
        words = {cells[k] for k, kind in zip(self.typed, kinds, strict=True) if kind == "text"}
        return (fits and set(kinds) != {"missing"}) or (self.has_labels(cells) and len(words) < 2)

    def is_footer(self, cells: list[str], follows_gap: bool) -> bool:
        if self.width == 1 or kind_of(cells[0], self.na) != "text":
            return cells[0].startswith("#") and kind_of(cells[0], self.na) == "text"
        if filled_width(cells) == 1 or self.has_labels(cells) or is_summary(cells[0]):
            return filled_width(cells) == 1
        has_value = any(kind == usual for kind, usual in zip(self.kinds(cells), self.typed.values(), strict=True))
        is_prose = follows_gap or bool(_PROSE.fullmatch(cells[0]))
        return is_prose and 0 in self.typed if has_value else is_prose or len(cells) != self.width


def _is_default_header(cells: list[str], below: list[Row]) -> bool:
    """Whether a row is the 0, 1, 2 that pandas writes for columns with no names."""
    numbered = cells[1:] if len(cells) > 1 and not cells[0] else cells
    if not below or numbered != [str(k) for k in range(len(numbered))]:
        return False
    return numbered is not cells or all(not row.cells[-1].lstrip("-").isdigit() for row in below)


def _plain_name(cell: str) -> str:
    return f"{float(cell):g}" if numbers.EXACT.fullmatch(cell) else " ".join(cell.split())


def _has_times_across(cells: list[str]) -> bool:
    across = [time for cell in cells if (time := header_time(_plain_name(cell)))]
    steps = np.diff([int(time) for time in across if time.isdigit()])
    is_even = len(set(steps)) <= 1 and bool((abs(steps) <= 10).all())
    is_calendar = is_even or (len(across) >= FEWEST_ACROSS and len(set(np.sign(steps))) == 1)
    return len(across) >= max(3, filled_width(cells) / 2) and len(set(across)) == len(across) and is_calendar


def _find_header(rows: list[Row], usual: _Usual) -> tuple[int | None, int]:
    """Return the places of the header, if there is one, and of the first row of data."""
    if _is_default_header(rows[0].cells, rows[1:SAMPLED_ROWS]):
        return 0, 1
    across = [place for place, row in enumerate(rows[:20]) if _has_times_across(row.cells)]
    if len(across) == 1 and across[0] + 1 < len(rows):
        return across[0], across[0] + 1
    first = next((place for place, row in enumerate(rows) if usual.is_data(row.cells)), len(rows))
    kinds = [usual.kinds(row.cells) for row in rows[:first]]
    wordy = [place for place in range(first) if "text" in kinds[place]]
    # Of the rows above the data, the header is the last with no value where values belong, and the most names.
    named = [place for place in wordy if not {"number", "date"} & set(kinds[place])]
    # Straight under a header, "about 12" is a spoilt value, not a better header.
    named = [
        place
        for place in named
        if place - 1 not in named
        or kinds[place].count("text") > kinds[place - 1].count("text")
        or not all(_HAS_NUMBER.search(cell) for k, cell in enumerate(rows[place].cells) if k in usual.typed)
    ]
    fullest = max(wordy, key=lambda place: filled_width(rows[place].cells), default=None)
    header = max(named, key=lambda place: (kinds[place].count("text"), place), default=fullest)
    if header is None:
        blanks = (p for p in range(first) if all(numbers.is_missing(cell, usual.na) for cell in rows[p].cells))
        return None, next(blanks, first)
    is_title = len(usual.typed) > 1 and 0 in usual.typed and filled_width(rows[header].cells) == 1
    return None if is_title else header, header + 1


def _heading(rows: list[Row], header: int, usual: _Usual, source: Source) -> tuple[list[str], int, int]:
    """Return the names, and the places where the rows that give them, and their units, begin and end."""
    model = rows[header].cells
    width = max(filled_width(row.cells) for row in rows[header + 1 :][:SAMPLED_ROWS] or rows[-1:])

    def is_part(place: int) -> bool:
        cells = rows[place].cells
        is_like = cells[0].startswith("#") == model[0].startswith("#") and len(cells) == len(model) and width > 1
        is_wordy = {kind_of(cell, usual.na) for cell in cells} <= {"text", "missing"} and not usual.has_labels(cells)
        return is_like and is_wordy and sum(map(bool, cells[1:])) >= max((width - 1) // 2, 1)

    def is_title(cells: list[str]) -> bool:
        """Names that are complete need no row above them that has gaps."""
        return (
            bool(cells[0]) and not is_axis_name(cells[0]) and not all(cells[:width]) and len(set(model) - {""}) >= width
        )

    top, end = header, header + 1
    while (
        top
        and header - top < 2
        and rows[top - 1].last_line == rows[top].line - 1
        and is_part(top - 1)
        and not is_title(rows[top - 1].cells)
    ):
        top -= 1
    while end < len(rows) - 1 and end - header < 3 and is_part(end):
        end += 1
    if end - top == 1:
        return model, top, end
    block, below = [row.cells for row in rows[top:end]], rows[min(end, len(rows) - 1)].cells
    # pandas gives the name of its index a row of its own.
    has_index_row, above = filled_width(below) == 1 and kind_of(below[0], usual.na) == "text", block[0][1:width]
    if has_index_row or len(set(above)) < len(above) or not all(above):
        spread = [list(pd.Series(cells).replace("", None).ffill().fillna("")) for cells in block[:-1]]
        names = [" ".join(dict.fromkeys(filter(None, parts))) for parts in zip(*spread, block[-1], strict=True)]
        names[0] = below[0] if has_index_row else block[-1][0] or names[0]
        return names, top, end + has_index_row
    # Otherwise the first row that names the time is the header, and what follows it is units.
    timed = (k for k, cells in enumerate(block) if cells[0] and is_axis_name(cells[0]))
    chosen = next(timed, 0 if len(model) > 2 else header - top)
    source.left_out += ["a row of units"] * (len(block) > chosen + 1)
    return block[chosen], top + chosen, end


def is_rule(cells: list[str]) -> bool:
    """Whether a row is a line that is drawn around or across a text table, and no row of marks for missing."""
    is_drawn = len(joined := "".join(cells)) > 3 and bool(_RULE.fullmatch(joined))
    return is_drawn and (len(cells) == 1 or cells[0] not in ("-", "--", "---", ":"))


def _are_units(cells: list[str], heading: list[str], usual: _Usual) -> bool:
    """Whether a row under the header gives units: in brackets, or only for the columns that have one."""
    are_bracketed = len(cells) > 1 and all(map(_UNIT.fullmatch, cells)) and cells[0] != "-"
    kinds = [kind_of(cell, usual.na) for cell in cells]
    is_short = sum(map(bool, cells)) < sum(map(bool, heading)) and not usual.has_labels(cells)
    is_misplaced = len(cells) < len(heading) or (not cells[0] and 0 in usual.typed)
    return are_bracketed or (is_short and is_misplaced and set(kinds) - {"missing"} == {"text"})


def _completed(header: Row, below: list[Row], is_spaced: bool, source: Source) -> list[str]:
    """Complete a header that is one name short. R writes its row names so, but any other name may be lost too."""
    first, second = ([row.cells[k] for row in below if len(row.cells) > 1] for k in (0, 1))
    if is_spaced and dates.is_date(first[0]) and times.is_clock(second):
        return [header.cells[0], "time of day", *header.cells[1:]]
    are_row_names = len(set(first)) == len(first) and not any(numbers.is_number(cell) and "." in cell for cell in first)
    steps = np.diff([numbers.parse(cell, ".") or 0 for cell in second])
    is_time = is_axis_name(header.cells[0]) or is_named(header.cells[0], "date", "moment")
    if not are_row_names or (is_time and (steps > 0).any() and (steps < 0).any()):
        raise Unclear(
            f"The header, on line {header.line}, has {len(header.cells)} names, but the rows have one cell more. "
            "Add the name that is lacking.",
            Flag("skip", header.last_line, "to read the columns without names"),
        )
    source.notes.append("The header is one name short, so the first column was taken as the rows' names.")
    return ["", *header.cells]


def _sample(text: Text, source: Source) -> list[Row]:
    """Return the text's sample without empty rows, rules, an RDB file's widths and a cut last line."""
    # In a single column, a quoted empty cell is how a missing value is written.
    rows = [row for row in text.sample() if (any(row.cells) or len(row.cells) == 1) and not is_rule(row.cells)]
    rows = list(itertools.dropwhile(lambda row: not any(row.cells), rows))
    for row in rows[:60] if rows and "#" in rows[0].cells[0] else ():
        if len(row.cells) > 2 and all(map(_WIDTH.fullmatch, row.cells)):
            source.left_out.append("a row of widths")
            rows.remove(row)
    if not rows:
        raise InputError("There is nothing in it. A table needs at least one row of numbers.")
    is_short = len(rows) > 3 and len(rows[-1].cells) < min(len(row.cells) for row in rows[len(rows) // 2 : -1])
    if text.is_cut and is_short and re.match(r"[-\d]", rows[-1].cells[0]):
        source.notes.append(f"Line {rows.pop().line}, the last, is cut short and was left out.")
        source.left_out.append("a cut last line")
    for row in rows if text.delimiter == " " else ():
        if row.cells[0] == "#":
            row.cells[:2] = ["".join(row.cells[:2])]
    return rows


def _refuse_prose(rows: list[Row], header: int | None, na: tuple[str, ...]) -> None:
    line, cells, _ = rows[len(rows) // 2]
    if sum(kind_of(cell, na) == "text" for cell in cells) >= 3 and (
        header is None or len(rows[header].cells) != len(cells)
    ):
        raise InputError(
            f"This is free text, not a table: line {line} is {' '.join(cells)!r:.80}. "
            "Extract the numbers into a file with one on each line, or into CSV with a header."
        )


def _lacks_a_name(rows: list[Row], usual: _Usual, is_spaced: bool) -> bool:
    names = rows[0].cells
    if (
        len(rows) < 3
        or not len(names) + 1 == usual.width == len(rows[1].cells)
        or not all(r.cells[-1] for r in rows[1:9])
    ):
        return False
    is_title = len(names) == 1 and not (is_spaced and (rows[1].cells[0] == "1" or times.is_clock(rows[1].cells[1:])))
    return not is_title and {kind_of(cell, usual.na) for cell in names} == {"text"} and usual.is_data(rows[1].cells)


def layout_of(text: Text, source: Source) -> TableLayout:
    """Find the layout of a text from a sample of its rows. What is left out is noted in the source."""
    rows, is_spaced = _sample(text, source), text.delimiter == " "
    usual = _Usual(rows, source.options.na)
    if _lacks_a_name(rows, usual, is_spaced):
        if is_spaced and rows[1].cells[0] != "1":
            _refuse_prose(rows, None, usual.na)
        rows[0] = rows[0]._replace(cells=_completed(rows[0], rows[1:SAMPLED_ROWS], is_spaced, source))
    header, first = _find_header(rows, usual)
    if is_spaced:
        _refuse_prose(rows, header, usual.na)
    heading, top, first = ([], first, first) if header is None else _heading(rows, header, usual, source)
    end = len(rows)
    while end > first and usual.is_footer(rows[end - 1].cells, rows[end - 1].line > rows[end - 2].last_line + 1):
        end -= 1
    has_units = bool(heading) and first < end and _are_units(rows[first].cells, heading, usual)
    source.left_out += ["a row of units"] * has_units
    if not (body := rows[first + has_units : end]):
        raise Unclear(NO_ROWS, *OTHER_DELIMITERS)
    skipped = [row.line for row in rows[:top] + rows[end:]]
    return TableLayout([*map(_plain_name, heading)], None if header is None else rows[header].cells, body, skipped)
