"""Reads a workbook's sheet of series as a text table, and writes frames as a workbook.

The sheet is turned into tab-separated text, so that its header and footer are found as any file's are. Unless one is
named, it is the first visible sheet with enough rows of numbers.
"""

import dataclasses
import datetime
import io
import string
import zipfile
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from cppjax.errors import InputError, require
from cppjax.io import body
from cppjax.io.cells import as_text, kind_of
from cppjax.io.columns import Source
from cppjax.io.contents import BYTES_A_CELL, fits
from cppjax.io.delimited import Text, joined
from cppjax.io.frames import understand
from cppjax.io.options import ReadOptions
from cppjax.io.roles import NoValues
from cppjax.io.text import label, plain
from cppjax.io.timeline import is_number

FEWEST_ROWS = 8  # a sheet with fewer rows of numbers is a cover, if another has more
MOST_ROWS = 2**20  # that a sheet can hold
WORTH_OF_A_LIST = 3  # rows of numbers, however long it is


def _as_table(rows: list[list[str]], options: ReadOptions) -> Text:
    fits(BYTES_A_CELL * (width := max(map(len, rows))) * len(rows))
    text = joined((row + [""] * (width - len(row)) if any(row) else [] for row in rows), "\t")
    return Text(text, dataclasses.replace(options, delimiter="tab"))


def _is_a_list(rows: list[list[str]], options: ReadOptions) -> bool:
    """Whether each row has a name of its own and no time of its own, as in a table of contents."""
    try:
        roles = understand(body.read(_as_table(rows, options), Source(pd.DataFrame(), options)), [], None, [])[1]
    except InputError as error:
        return isinstance(error, NoValues)
    times = roles.axis.labels if roles.axis else pd.Index([1])
    is_timed = bool(roles.keys) or (times.is_unique and times[0] != 1)
    names = [column.labels for column in roles.left_out.get("labels", [])]
    return not is_timed and any(len(cells.distinct) > 0.9 * len(cells.codes) for cells in names)


def _worth(rows: list[list[str]], options: ReadOptions, has_rivals: bool) -> int:
    counts = [sum(kind_of(cell, options.na) == "number" for cell in row) for row in rows[options.skip :][:200]]
    worth = min(max([sum(map(bool, counts)), *counts]), FEWEST_ROWS)
    return WORTH_OF_A_LIST if worth > WORTH_OF_A_LIST and has_rivals and _is_a_list(rows[:200], options) else worth


def _cells(values: Iterable[tuple[object, ...]], formulas: Iterable[tuple[object, ...]]) -> list[list[str]]:
    """A formula that was never calculated is not a missing value."""
    rows = (zip(*pair, strict=True) for pair in zip(values, formulas, strict=True))
    return [
        [" ".join(as_text(formula if cell is None else cell).splitlines()) for cell, formula in row] for row in rows
    ]


def read(data: bytes, source: Source) -> Text:
    openpyxl, options = require("openpyxl", "excel"), source.options
    try:
        fits(10 * sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()))
        book, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (True, False)
        )
    except (zipfile.BadZipFile, KeyError, OSError) as error:
        raise InputError("It is not a whole xlsx workbook. Save it again, as xlsx or CSV.") from error
    names = [sheet.title for sheet in book.worksheets]
    if options.sheet is not None and options.sheet not in names:
        raise InputError(f"There is no sheet {options.sheet!r}. The sheets are: {', '.join(names)}.")
    best: tuple[int, str, list[list[str]]] = 0, "", []
    for name in (
        [options.sheet] if options.sheet else sorted(names, key=lambda name: book[name].sheet_state != "visible")
    ):
        book[name].reset_dimensions()
        formulas[name].reset_dimensions()
        rows = _cells(book[name].values, formulas[name].values)
        if (worth := _worth(rows, options, len(names) > 1 and not options.sheet)) > best[0]:
            best = worth, name, rows
        if worth == FEWEST_ROWS:
            break
    if not best[0]:
        raise InputError(f"{f'Sheet {options.sheet!r} has no' if options.sheet else 'No sheet has'} rows of numbers.")
    if len(names) > 1 and not options.sheet:
        source.notes.append(
            f"Sheet {best[1]!r} was read, of {', '.join(map(repr, names[:10]))}. Pass --sheet for another."
        )
    return _as_table(best[2], options)


def write(sheets: dict[str, pd.DataFrame], path: Path) -> None:
    """Text stays text, even if it looks like a formula. Times that Excel cannot hold become text too."""
    openpyxl = require("openpyxl", "excel")
    if (count := max(map(len, sheets.values()))) >= MOST_ROWS:
        raise InputError(f"A sheet holds {MOST_ROWS - 1:,} rows, and there are {count:,}. Write CSV or Parquet.")
    book = openpyxl.Workbook(write_only=True)

    def cell_of(value: object) -> object:
        if isinstance(value, datetime.datetime) and value.year >= 1900 and not value.tzinfo:
            return value if value.time() != datetime.time() else value.date()
        value = None if pd.isna(value) is True else plain(value)
        if value is None or isinstance(value, float) or (isinstance(value, int) and abs(value) < 10**15):
            return value
        text = ", ".join(map(str, value)) if isinstance(value, list) else label(value)
        cell = openpyxl.cell.WriteOnlyCell(sheet, text)
        cell.data_type = "s"
        return cell

    for title, frame in sheets.items():
        sheet = book.create_sheet(title)
        sheet.freeze_panes = "A2"
        # A date in a column that is too narrow shows as ####.
        for letter, name in zip(string.ascii_uppercase, frame.columns, strict=False):
            sheet.column_dimensions[letter].width = 12 if is_number(frame[name]) else 20
        for row in [frame.columns, *frame.itertuples(index=False)]:
            sheet.append([*map(cell_of, row)])
    book.save(path)
