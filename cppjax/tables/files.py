"""From a file of any supported kind to labelled series."""

import io
import sys
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cppjax.errors import InputError, require
from cppjax.tables import cells, containers, delimited, json_tables
from cppjax.tables.columns import as_text, kind_of
from cppjax.tables.containers import fits
from cppjax.tables.frames import series_of
from cppjax.tables.labelled import Labelled
from cppjax.tables.options import ReadOptions
from cppjax.tables.series import collect
from cppjax.tables.side import NO_SIDE, Side
from cppjax.tables.source import Source

TEXT_EXPANSION = 50  # bytes of memory for a byte of text, once every cell is a Python string
FEWEST_ROWS = 8  # a sheet with fewer rows of numbers is a cover, if another has more


def read_series(path: str, options: ReadOptions, rows: bool = False, side: Side = NO_SIDE) -> list[Labelled]:
    """The series in a file, or in standard input for "-". Its kind is told by content, whatever its name."""
    columns, by = list(options.columns), list(options.by)
    try:
        data = containers.unpacked(_read_bytes(path), options.sheet, TEXT_EXPANSION)
        if data.startswith(b"\x93NUMPY"):
            return collect(
                _read_npy(data), columns=columns or None, time=options.time, by=by or None, rows=rows, side=side
            )
        return series_of(
            _read_table(data, Source(pd.DataFrame(), options)), columns, options.time, by, rows, side.names
        )
    except InputError as error:
        raise InputError(f"{'standard input' if path == '-' else path}: {error}") from error


def _read_bytes(path: str) -> bytes:
    if path == "-":
        return containers.read_within_budget(sys.stdin.buffer)
    try:
        fits(4 * Path(path).stat().st_size)
        with open(path, "rb") as file:
            return containers.read_within_budget(file)
    except OSError as error:
        raise InputError(f"{error.strerror}. Check the path.") from error


def _read_table(data: bytes, source: Source) -> Source:
    options = source.options
    if data.startswith(b"PK\x03\x04"):
        return cells.to_source(_read_workbook(data, options, source.notes), source)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old .xls workbook. Save it as xlsx or CSV.")
    if data.startswith((b"PAR1", b"ARROW1")):
        frame = _read_arrow(data)
    else:
        fits(TEXT_EXPANSION * len(data))
        text = delimited.decode(data, options.encoding, source.notes)
        if text.lstrip()[:1] not in ("{", "[") or options.skip or options.delimiter:
            rows, delimiter = delimited.rows_of(text, options)
            source.point_is_usual = delimiter != ";" or all(len(row) == 1 for _, row in rows)
            return cells.to_source(rows, source, spaced=delimiter == " ", is_cut=not text.endswith(("\n", "\r")))
        frame = json_tables.read(text)
    source.frame = (
        frame if isinstance(frame.columns, pd.MultiIndex) else frame.rename(columns=lambda name: str(name).strip())
    )
    return source


def _read_npy(data: bytes) -> np.ndarray:
    try:
        return np.load(io.BytesIO(data), allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise InputError(f"It is not a whole .npy file of plain numbers ({error}). Save it again.") from error


def from_arrow(table: Any) -> pd.DataFrame:
    """Integers with nulls stay integers, so that long ids do not merge."""
    return table.to_pandas(integer_object_nulls=True)


def _read_arrow(data: bytes) -> pd.DataFrame:
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    arrow.array(pd.period_range("2000", periods=1, freq="D"))  # has pandas register its types, which files may use
    try:
        if data.startswith(b"PAR1"):
            file = parquet.ParquetFile(arrow.BufferReader(data))
            fits(40 * file.metadata.num_rows * file.metadata.num_columns)
            return from_arrow(file.read())
        reader, batches, size = arrow.ipc.open_file(arrow.BufferReader(data)), [], 0
        for k in range(reader.num_record_batches):
            batches.append(reader.get_batch(k))
            fits(40 * (size := size + batches[-1].num_rows * batches[-1].num_columns))
        return from_arrow(arrow.Table.from_batches(batches, reader.schema))
    except (arrow.ArrowException, OSError) as error:
        raise InputError("It is not a whole Parquet or Feather file. Copy or save it again.") from error


def _read_workbook(data: bytes, options: ReadOptions, notes: list[str]) -> delimited.Rows:
    openpyxl = require("openpyxl", "excel")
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
    visible = sorted(names, key=lambda name: book[name].sheet_state != "visible")
    best: tuple[int, str, Any] = 0, "", []
    for name in [options.sheet] if options.sheet else visible:
        book[name].reset_dimensions()
        formulas[name].reset_dimensions()
        rows = []
        for line, (row, written) in enumerate(zip(book[name].values, formulas[name].values, strict=True), 1):
            # A formula that was never calculated is not a missing value.
            texts = [as_text(source if cell is None else cell) for cell, source in zip(row, written, strict=True)]
            if any(texts) and line > options.skip:
                rows.append((line, texts))
        counts = [sum(kind_of(cell, options) == "number" for cell in row) for _, row in rows[:100]]
        best = max(best, (max(sum(map(bool, counts)), *counts, 0), name, rows), key=lambda sheet: sheet[0])
        if best[0] >= FEWEST_ROWS:
            break
    if not best[0]:
        raise InputError(f"{f'Sheet {options.sheet!r} has no' if options.sheet else 'No sheet has'} rows of numbers.")
    if len(names) > 1 and not options.sheet:
        notes.append(f"Sheet {best[1]!r} was read, of {', '.join(map(repr, names[:10]))}. Pass --sheet for another.")
    width = max(len(row) for _, row in best[2])
    return [(line, row + [""] * (width - len(row))) for line, row in best[2]]
