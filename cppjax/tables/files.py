"""From a file of any supported kind to labelled series."""

import dataclasses
import datetime
import io
import json
import sys
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cppjax.engine import resources
from cppjax.errors import InputError, require
from cppjax.tables import cells, delimited
from cppjax.tables.options import ReadOptions
from cppjax.tables.series import Labelled, collect

TEXT_EXPANSION = 50  # bytes of memory for a byte of text, once every cell is a Python string
TOO_LARGE = "Convert it to Parquet, and use --scheduler."

Table = tuple[pd.DataFrame, dict[str, str]]


def read_series(path: str, options: ReadOptions, rows: bool = False) -> list[Labelled]:
    """The series in a file, or in standard input for "-". Its kind is told by content, whatever its name."""
    notes: list[str] = []
    try:
        data = _read_bytes(path)
        if data.startswith(b"\x93NUMPY"):
            return collect(
                _read_npy(data),
                columns=list(options.columns) or None,
                time=options.time,
                by=list(options.by) or None,
                rows=rows,
            )
        return series_of(_read_table(data, options, notes), options, rows, notes)
    except InputError as error:
        raise InputError(f"{'standard input' if path == '-' else path}: {error}") from error


def series_of(table: Table, options: ReadOptions, rows: bool, notes: list[str]) -> list[Labelled]:
    frame, errors = table
    found = collect(
        frame, columns=list(options.columns), time=options.time, by=list(options.by), rows=rows, errors=errors
    )
    return [dataclasses.replace(series, notes=(*notes, *series.notes)) for series in found]


def _fits(size: float) -> None:
    resources.refuse_above(size, resources.host_budget(), "Reading it", TOO_LARGE)


def _read_bytes(path: str) -> bytes:
    most = int(resources.host_budget() / 4)
    if path == "-":
        pieces, size = [], 0
        while piece := sys.stdin.buffer.read(2**24):
            pieces.append(piece)
            _fits(4 * (size := size + len(piece)))
        return b"".join(pieces)
    try:
        _fits(4 * Path(path).stat().st_size)
        with open(path, "rb") as file:
            return file.read() if Path(path).is_file() else file.read(min(most, 2**30))
    except OSError as error:
        raise InputError(f"{error.strerror}. Check the path.") from error


def _read_table(data: bytes, options: ReadOptions, notes: list[str]) -> Table:
    if data.startswith(b"PAR1"):
        return _read_parquet(data, options)
    if data.startswith(b"PK\x03\x04"):
        return cells.to_frame(_read_workbook(data, options, notes), options, notes)
    if data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError("This is an old .xls workbook or a compressed file. Save or unpack it as xlsx or CSV.")
    _fits(TEXT_EXPANSION * len(data))
    text = delimited.decode(data, options.encoding, notes)
    if text.lstrip()[:1] in ("{", "[") and not options.skip and not options.delimiter:
        return typed_frame(_read_json(text), options)
    rows, delimiter = delimited.rows_of(text, options)
    single = all(len(row) == 1 for _, row in rows)
    return cells.to_frame(rows, options, notes, point_is_usual=delimiter != ";" or single)


def _read_npy(data: bytes) -> np.ndarray:
    try:
        return np.load(io.BytesIO(data), allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise InputError(f"It is not a whole .npy file of plain numbers ({error}). Save it again.") from error


def _read_parquet(data: bytes, options: ReadOptions) -> Table:
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    try:
        file = parquet.ParquetFile(arrow.BufferReader(data))
        _fits(40 * file.metadata.num_rows * file.metadata.num_columns)
        return typed_frame(file.read().to_pandas(), options)
    except (arrow.ArrowException, OSError) as error:
        raise InputError("It is not a whole Parquet file. Copy or save it again.") from error


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    if isinstance(cell, float) and np.isfinite(cell):
        return f"{cell:.17e}"  # no one can take this point for a thousands separator
    return "" if cell is None or cell is pd.NA else str(cell).strip()


def typed_frame(frame: pd.DataFrame, options: ReadOptions) -> Table:
    """A frame whose columns of text are read as those of a CSV file would be."""
    if frame.index.name is not None or isinstance(frame.index, pd.DatetimeIndex | pd.MultiIndex):
        frame = frame.reset_index(drop=frame.index.name in frame.columns)
    columns = {}
    for name, column in frame.reset_index(drop=True).items():
        wordy = pd.api.types.is_object_dtype(column) or pd.api.types.is_string_dtype(column)
        columns[str(name).strip()] = [_as_text(cell) for cell in column] if wordy and name not in options.by else column
    return cells.type_columns(columns, _RowNames(len(frame)), options)  # type: ignore[arg-type]


class _RowNames:
    def __init__(self, size: int) -> None:
        self.size = size

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, row: int) -> str:
        return f"Row {row + 1}"


def _read_workbook(data: bytes, options: ReadOptions, notes: list[str]) -> delimited.Rows:
    openpyxl = require("openpyxl", "excel")
    try:
        _fits(10 * sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()))
        book, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (True, False)
        )
    except (zipfile.BadZipFile, KeyError, OSError) as error:
        raise InputError("It is not a whole xlsx workbook. Save it again, as xlsx or CSV.") from error
    names = [sheet.title for sheet in book.worksheets]
    if options.sheet is not None and options.sheet not in names:
        raise InputError(f"There is no sheet {options.sheet!r}. The sheets are: {', '.join(names)}.")
    for name in (
        [options.sheet] if options.sheet else sorted(names, key=lambda name: book[name].sheet_state != "visible")
    ):
        book[name].reset_dimensions()
        formulas[name].reset_dimensions()
        rows = []
        for line, (row, written) in enumerate(zip(book[name].values, formulas[name].values, strict=True), 1):
            # A formula that was never calculated is not a missing value.
            texts = [_as_text(source if cell is None else cell) for cell, source in zip(row, written, strict=True)]
            if any(texts) and line > options.skip:
                rows.append((line, texts))
        if (
            options.sheet
            or sum(any(cells.kind_of(cell, options) == "number" for cell in row) for _, row in rows[:50]) > 1
        ):
            if len(names) > 1 and not options.sheet:
                notes.append(f"Sheet {name!r} was read. Pass --sheet for another.")
            width = max((len(row) for _, row in rows), default=0)
            return [(line, row + [""] * (width - len(row))) for line, row in rows]
    raise InputError("No sheet has rows of numbers.")


def _read_json(text: str) -> pd.DataFrame:
    decoder, documents, place = json.JSONDecoder(), [], 0
    try:
        while (place := json.decoder.WHITESPACE.match(text, place).end()) < len(text):  # type: ignore[attr-defined]
            document, place = decoder.raw_decode(text, place)
            documents.append(document)
    except json.JSONDecodeError as error:
        raise InputError(
            f"Line {error.lineno} is not valid JSON ({error.msg}). Mend it, or pass --delimiter if it is CSV."
        ) from error
    except RecursionError as error:
        raise InputError("This JSON is nested too deeply to be a table.") from error
    try:
        return _json_table(documents[0] if len(documents) == 1 else documents)
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(
            "This JSON is not a table. Give a list of numbers or of records, or columns of one length."
        ) from error


def _json_table(document: Any) -> pd.DataFrame:
    if isinstance(document, list):
        if all(isinstance(item, dict) for item in document):
            return pd.json_normalize(document)
        if all(isinstance(item, list) for item in document):
            return pd.DataFrame(document, dtype=object).rename(columns=lambda k: f"column {k + 1}")
        return pd.DataFrame({"value": pd.Series(document, dtype=object)})
    if {"columns", "data"} <= set(document):
        return pd.DataFrame(document["data"], columns=document["columns"])
    lists = {name: item for name, item in document.items() if isinstance(item, list) and item}
    if records := [item for item in lists.values() if isinstance(item[0], dict)]:
        return _json_table(max(records, key=len))
    if lists:
        return pd.DataFrame(lists, dtype=object)
    if all(isinstance(item, dict) for item in document.values()):
        return pd.DataFrame(document).rename_axis("index")
    return pd.DataFrame({"index": list(document), "value": pd.Series(list(document.values()), dtype=object)})
