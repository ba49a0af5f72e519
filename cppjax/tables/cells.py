"""From rows of text cells to a table: which rows are the header, which are data, and which are neither."""

import collections
import re

import numpy as np
import pandas as pd

from cppjax.errors import InputError
from cppjax.tables import numbers
from cppjax.tables.columns import SAMPLED_ROWS, kind_of, usual_kind
from cppjax.tables.delimited import Rows
from cppjax.tables.options import ReadOptions
from cppjax.tables.reshaping import header_time
from cppjax.tables.roles import is_axis_name
from cppjax.tables.source import Source

_HAS_NUMBER = re.compile(r"(?<![^\W\d])\d")
_UNIT = re.compile(r"-?|[\[(]\D.*[\])]")
_RULE = re.compile(r"[-+=|: ]*[-=]{3}[-+=|: ]*")
_WIDTH = re.compile(r"\d+[sdn]")  # the row under the header of an RDB file


def _filled_width(cells: list[str]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if cell), default=0)


def _is_default_header(cells: list[str], below: list[list[str]]) -> bool:
    """Whether a row is the 0, 1, 2 that pandas writes for columns with no names."""
    numbered = cells[1:] if len(cells) > 1 and not cells[0] else cells
    if not below or numbered != [str(k) for k in range(len(numbered))]:
        return False
    return numbered is not cells or all(not row[-1].lstrip("-").isdigit() for row in below)


def _has_times_across(cells: list[str]) -> bool:
    found = [time for cell in cells if (time := header_time(f"{float(cell):g}" if cell.endswith("e+03") else cell))]
    years = [int(time) for time in found if time.isdigit()]
    is_even = not years or (len(set(np.diff(years))) == 1 and 0 < abs(years[1] - years[0]) <= 10)
    return len(found) >= max(3, _filled_width(cells) / 2) and len(set(found)) == len(found) and is_even


def _heading(rows: Rows, header: int, first: int, source: Source) -> tuple[list[str], int, int]:
    """The names; and the places where the rows that give them, and their units, begin and end."""
    options, width = source.options, max(_filled_width(cells) for _, cells in rows[first:][:SAMPLED_ROWS] or rows[-1:])

    def is_part(place: int) -> bool:
        cells = rows[place][1]
        is_like = cells[0].startswith("#") == rows[header][1][0].startswith("#") and len(cells) == len(rows[header][1])
        kinds = {kind_of(cell, options) for cell in cells}
        return (
            width > 1
            and is_like
            and kinds <= {"text", "missing"}
            and sum(map(bool, cells[1:])) >= max((width - 1) // 2, 1)
        )

    top, end = header, header + 1
    while top and header - top < 2 and rows[top - 1][0] == rows[top][0] - 1 and is_part(top - 1):
        top -= 1
    while end < len(rows) - 1 and end - header < 3 and is_part(end):
        end += 1
    block = [cells for _, cells in rows[top:end]]
    # pandas gives the name of its index a row of its own.
    has_index_row = (
        end < len(rows)
        and width > 1
        and len(block) > 1
        and _filled_width(rows[end][1]) == 1
        and kind_of(rows[end][1][0], options) == "text"
    )
    above = block[0][1:width]
    if len(block) > 1 and (has_index_row or len(set(above)) < len(above) or not all(above)):
        spread = [list(pd.Series(cells).replace("", None).ffill().fillna("")) for cells in block[:-1]]
        names = [" ".join(dict.fromkeys(filter(None, parts))) for parts in zip(*spread, block[-1], strict=True)]
        names[0] = rows[end][1][0] if has_index_row else block[-1][0] or names[0]
        return names, top, end + has_index_row
    # Otherwise the first row that names the time is the header, and what follows it is units.
    chosen = next(
        (k for k, cells in enumerate(block) if cells[0] and is_axis_name(cells[0])),
        0 if len(block[0]) > 2 else header - top,
    )
    if len(block) > chosen + 1:
        source.left_out.append("a row of units")
    return block[chosen], top + chosen, end


def _find_header(rows: Rows, options: ReadOptions) -> tuple[int | None, int]:
    """The places of the header, if there is one, and of the first row of data."""
    if _is_default_header(rows[0][1], [row for _, row in rows[1:SAMPLED_ROWS]]):
        return 0, 1
    across = [place for place, (_, cells) in enumerate(rows[:20]) if _has_times_across(cells)]
    if len(across) == 1 and across[0] + 1 < len(rows):
        return across[0], across[0] + 1
    body = [cells for _, cells in rows[len(rows) // 2 :][:SAMPLED_ROWS]]
    width = collections.Counter(map(len, body)).most_common(1)[0][0]
    kinds = [usual_kind([cells[k] for cells in body if k < len(cells)], options) for k in range(width)]
    if not {"number", "date"} & set(kinds):
        kinds = ["number"] * width
    typed = [k for k, kind in enumerate(kinds) if kind in ("number", "date")]

    def found(place: int) -> list[str]:
        cells = rows[place][1]
        return [kind_of(cells[k], options) if k < len(cells) else "missing" for k in typed]

    def is_data(place: int) -> bool:
        own = found(place)
        return set(own) != {"missing"} and all(
            kind in (kinds[k], "missing") for k, kind in zip(typed, own, strict=True)
        )

    first = next((place for place in range(len(rows)) if is_data(place)), len(rows))
    wordy = [place for place in range(first) if "text" in found(place)]
    # Of the rows above the data, the header is the last with no value where values belong, and the most names.
    named = [place for place in wordy if not {"number", "date"} & set(found(place))]
    # Straight under a header, "about 12" is a spoilt value, not a better header.
    named = [p for p in named if p - 1 not in named or not all(_HAS_NUMBER.search(cell) for cell in rows[p][1])]
    header = max(named or wordy[:1], key=lambda place: (found(place).count("text"), place), default=None)
    if header is None:
        return None, next(
            (
                place
                for place in range(first)
                if set(found(place)) == {"missing"}
                and all(kind_of(cell, options) == "missing" for cell in rows[place][1])
            ),
            first,
        )
    if (
        len(typed) > 1
        and found(header).count("text") == 1
        and found(header)[0] == "text"
        and _filled_width(rows[header][1]) == 1
    ):
        return None, header + 1  # a title over a table with no header
    return header, header + 1


def _names(header: list[str], width: int) -> list[str]:
    names: list[str] = []
    for k in range(width):
        name = " ".join(header[k].split()) if k < len(header) else ""
        name = f"{float(name):g}" if name.endswith("e+03") and numbers.is_number(name) else name
        name = re.sub(r"^# ?(?=.)", "", name) if not k and not name.startswith("# of") else name
        name = name or (f"Unnamed: {k}" if header and not k else f"column {k + 1}")
        names.append(name if name not in names else f"{name} ({k + 1})")
    return names


def _lines(rows: Rows) -> str:
    return ", ".join(str(line) for line, _ in rows[:5]) + ", ..." * (len(rows) > 5)


def _without_furniture(rows: Rows, source: Source) -> Rows:
    """The rows, less empty ones and the rules that are drawn around text tables."""
    # In a single column, a quoted empty cell is how a missing value is written.
    rows = [(line, cells) for line, cells in rows if any(cells) or len(cells) == 1]
    while rows and not any(rows[0][1]):
        del rows[0]
    edges = [*range(min(len(rows), 60)), len(rows) - 1, len(rows) - 2]
    rules = {
        k
        for k in edges
        if k >= 0
        and _RULE.fullmatch("".join(rows[k][1]))
        and len("".join(rows[k][1])) > 3
        and not all(map(numbers.is_missing, rows[k][1][:1] if len(rows[k][1]) > 1 else ["?!"]))
    }
    widths = {
        k
        for k in edges[1:-2]
        if len(rows[k][1]) > 2 and all(map(_WIDTH.fullmatch, rows[k][1])) and "#" in rows[0][1][0]
    }
    source.left_out += ["a row of widths"] * bool(widths)
    return [row for k, row in enumerate(rows) if k not in rules | widths]


def to_source(rows: Rows, source: Source, *, spaced: bool = False, is_cut: bool = False) -> Source:
    """Fills in the source's table. `spaced` says that spaces split cells, `is_cut` that the last line has no end."""
    options, rows = source.options, _without_furniture(rows, source)
    if spaced:
        rows = [
            (line, [f"#{cells[1]}", *cells[2:]] if cells[0] == "#" and len(cells) > 1 else cells)
            for line, cells in rows
        ]
    if not rows:
        raise InputError("There is nothing in it. A table needs at least one row of numbers.")
    if (
        is_cut
        and len(rows) > 3
        and len(rows[-1][1]) < min(len(cells) for _, cells in rows[len(rows) // 2 : -1])
        and re.search(r"^[-\d]", rows[-1][1][0])
    ):
        source.notes.append(f"Line {rows.pop()[0]}, the last, is cut short and was left out.")
        source.left_out.append("a cut last line")
    usual = collections.Counter(len(cells) for _, cells in rows[1:][:SAMPLED_ROWS]).most_common(1)
    lacks_corner = (
        len(rows) > 2
        and len(rows[0][1]) + 1 == usual[0][0] == len(rows[1][1])
        and all(cells[-1] for _, cells in rows[1:9])
    )
    if (
        lacks_corner
        and {kind_of(cell, options) for cell in rows[0][1]} == {"text"}
        and (len(rows[0][1]) > 1 or (spaced and rows[1][1][0] == "1"))
    ):
        rows[0] = rows[0][0], ["", *rows[0][1]]  # R gives its row names no heading
    header, first = _find_header(rows, options)
    if spaced:
        _refuse_prose(rows, header, options)
    heading, top, first = ([], first, first) if header is None else _heading(rows, header, first, source)
    skipped = rows[:top]
    width = _filled_width(heading) or max((_filled_width(cells) for _, cells in rows[first:]), default=0)
    original = [] if header is None else rows[header][1]

    def is_remark(cells: list[str]) -> bool:
        return _filled_width(cells) == 1 and kind_of(cells[0], options) == "text" and (width > 1 or cells[0][0] == "#")

    end = len(rows)
    while end > first and is_remark(rows[end - 1][1]):
        end -= 1
    body = []
    units = rows[first][1] if heading and first < end else []
    if len(units) > 1 and all(map(_UNIT.fullmatch, units)) and units[0] != "-":
        skipped.append(rows[first])
        first += 1
    for line, cells in rows[first:end]:
        if cells in (heading, original) or (
            cells[0].startswith("#") and is_remark(cells[:1]) and not any(map(numbers.is_number, cells))
        ):
            skipped.append((line, cells))
        elif _filled_width(cells) > max(width, len(heading)):
            raise InputError(
                f"Line {line} has {_filled_width(cells)} cells, and the header {width}. "
                "Quote cells that hold the delimiter, or pass --delimiter."
            )
        else:
            body.append((line, cells))
    if not body:
        raise InputError("It has no rows of numbers. Check --delimiter, --sheet and --skip.")
    if skipped := skipped + rows[end:]:
        source.notes.append(f"Lines without data were skipped: {_lines(skipped)}.")
    if blank := body[-1][0] - body[0][0] + 1 - len(body) - sum(body[0][0] < line < body[-1][0] for line, _ in skipped):
        source.notes.append(f"{blank} line(s) with no row of their own were skipped. Write NA for a missing value.")
    width = max(width, *(_filled_width(cells) for _, cells in body))
    columns = {
        name: [cells[k] if k < len(cells) else "" for _, cells in body] for k, name in enumerate(_names(heading, width))
    }
    columns = {name: cells for name, cells in columns.items() if any(cells) or name in map(str.strip, heading)}
    source.frame, source.lines = pd.DataFrame(columns, dtype=object), np.array([line for line, _ in body])
    return source


def _refuse_prose(rows: Rows, header: int | None, options: ReadOptions) -> None:
    line, cells = rows[len(rows) // 2]
    words = sum(kind_of(cell, options) == "text" for cell in cells)
    if words >= 3 and (header is None or len(rows[header][1]) != len(cells)):
        raise InputError(
            f"This is free text, not a table: line {line} is {' '.join(cells)!r:.80}. "
            "Extract the numbers into a file with one on each line, or into CSV with a header."
        )
