"""From rows of text cells to a typed table: which row is the header, and what each column holds."""

import collections
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cppjax.errors import InputError
from cppjax.tables import dates, numbers
from cppjax.tables.delimited import Rows
from cppjax.tables.options import ReadOptions

SAMPLED_ROWS = 200
_HAS_NUMBER = re.compile(r"(?<![^\W\d])\d")
_UNIT = re.compile(r"-?|[\[(]\D.*[\])]")


def kind_of(cell: str, options: ReadOptions) -> str:
    if numbers.is_missing(cell, options.na):
        return "missing"
    return "number" if numbers.is_number(cell) else "date" if dates.is_date(cell) else "text"


def _column_kind(cells: Sequence[str], options: ReadOptions) -> str:
    """What most cells are; a tie goes to values, since a stray word among them deserves an error."""
    present = [cell for cell in cells if not numbers.is_missing(cell, options.na)]
    counts = collections.Counter(kind_of(cell, options) for cell in present[:: 1 + len(present) // SAMPLED_ROWS])
    return max(("number", "date", "text"), key=lambda kind: counts[kind]) if counts else "missing"


def _filled_width(cells: list[str]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if cell), default=0)


def _find_header(rows: Rows, options: ReadOptions) -> tuple[int | None, int]:
    """The places of the header, if there is one, and of the first row of data."""
    body = [cells for _, cells in rows[len(rows) // 2 :][:SAMPLED_ROWS]]
    width = collections.Counter(map(len, body)).most_common(1)[0][0]
    kinds = [_column_kind([cells[k] for cells in body if k < len(cells)], options) for k in range(width)]
    if not {"number", "date"} & set(kinds):
        kinds = ["number"] * width
    typed = [k for k, kind in enumerate(kinds) if kind in ("number", "date")]

    def found(place: int) -> list[str]:
        cells = rows[place][1]
        return [kind_of(cells[k], options) if k < len(cells) else "missing" for k in typed]

    def is_data(place: int) -> bool:
        cells, own = rows[place][1], found(place)
        if (
            place == 0
            and len(rows) > 1
            and len(cells) > 1
            and cells[1:] == [str(k) for k in range(len(cells) - 1)]
            and not cells[0]
        ):
            return False  # pandas' default header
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
        name = name.removeprefix("# ") or (f"Unnamed: {k}" if header and not k else f"column {k + 1}")
        names.append(name if name not in names else f"{name} ({k + 1})")
    return names


def _lines(rows: Rows) -> str:
    return ", ".join(str(line) for line, _ in rows[:5]) + ", ..." * (len(rows) > 5)


def to_frame(
    rows: Rows, options: ReadOptions, notes: list[str], point_is_usual: bool = True
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The table, and an error for each column of numbers that cannot be read. `notes` hears of every row left out."""
    # In a single column, a quoted empty cell is how a missing value is written.
    rows = [(line, cells) for line, cells in rows if any(cells) or len(cells) == 1]
    while rows and not any(rows[0][1]):
        del rows[0]
    if not rows:
        raise InputError("There is nothing in it. A table needs at least one row of numbers.")
    header, first = _find_header(rows, options)
    skipped = [row for place, row in enumerate(rows[:first]) if place != header]
    heading = [] if header is None else rows[header][1]
    width = _filled_width(heading) or max((_filled_width(cells) for _, cells in rows[first:]), default=0)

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
        if cells == heading or (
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
        notes.append(f"Lines without data were skipped: {_lines(skipped)}.")
    if blank := body[-1][0] - body[0][0] + 1 - len(body) - sum(body[0][0] < line < body[-1][0] for line, _ in skipped):
        notes.append(f"{blank} line(s) with no row of their own were skipped. Write NA for a missing value.")
    width = max(width, *(_filled_width(cells) for _, cells in body))
    columns = {
        name: [cells[k] if k < len(cells) else "" for _, cells in body] for k, name in enumerate(_names(heading, width))
    }
    columns = {name: cells for name, cells in columns.items() if any(cells) or name in map(str.strip, heading)}
    return type_columns(columns, [f"Line {line}" for line, _ in body], options, point_is_usual)


def type_columns(
    columns: dict[str, Any], places: Sequence[str], options: ReadOptions, point_is_usual: bool = True
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Convert each list of text cells; arrays are typed already. `places` name the rows, for messages."""
    kinds = {
        name: _column_kind(cells, options)
        for name, cells in columns.items()
        if isinstance(cells, list) and name not in options.by
    }
    kinds |= {name: "number" for name in options.columns if name in kinds}
    shown = {
        mark
        for name, kind in kinds.items()
        if kind == "number"
        for mark in numbers.marks_shown(columns[name][:SAMPLED_ROWS])
    }
    axis = options.time or next((name for name, kind in kinds.items() if kind == "date"), None)
    typed, errors = dict(columns), {}
    for name, kind in kinds.items():
        if kind == "date" and name == axis:
            typed[name] = dates.parse(columns[name], places, options.dates)
        elif kind in ("number", "missing"):
            try:
                typed[name] = _to_numbers(name, columns[name], places, options, shown, point_is_usual)
            except InputError as error:
                # The first column is so often the time that going on without it could misorder every series.
                if name == axis or (axis is None and name == next(iter(columns))):
                    raise
                typed[name], errors[name] = np.full(len(places), np.nan), str(error)
    codes = [value for cell in options.na if (value := numbers.parse(cell, options.decimal or ".")) is not None]
    for name, column in typed.items():
        if codes and name != axis and getattr(getattr(column, "dtype", None), "kind", "O") in "iuf":
            typed[name] = pd.Series(column).mask(pd.Series(column).isin(codes))
    return pd.DataFrame(typed), errors


def _to_numbers(
    name: str,
    cells: list[str],
    places: Sequence[str],
    options: ReadOptions,
    shown: set[str],
    point_is_usual: bool,
) -> np.ndarray:
    decimal = options.decimal or numbers.decimal_mark(cells, places, shown, point_is_usual)
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if not numbers.is_missing(cell, options.na):
            if (value := numbers.parse(cell, decimal)) is None:
                raise InputError(
                    f"{places[row]}: {cell!r:.60} in column {name!r} is not a number. "
                    f"Mend or remove it, or pass --na {cell!r:.60} if it means missing."
                )
            values[row] = value
    whole = np.isfinite(values).all() and (values % 1 == 0).all() and abs(values).max() < 2**53
    return values.astype(np.int64) if whole else values
