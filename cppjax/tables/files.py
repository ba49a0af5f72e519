"""From a file of any supported kind to labelled series."""

import dataclasses
import functools
import io
import re
import sys
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cppjax.errors import InputError, require
from cppjax.tables import body, containers, json_tables, workbooks
from cppjax.tables.containers import fits
from cppjax.tables.decoding import as_utf8
from cppjax.tables.delimited import Text
from cppjax.tables.frames import series_of
from cppjax.tables.labelled import Labelled
from cppjax.tables.options import ReadOptions, Unclear
from cppjax.tables.series import collect
from cppjax.tables.side import NO_SIDE, Side
from cppjax.tables.source import Source

if TYPE_CHECKING:
    import pyarrow

TEXT_EXPANSION, JSON_EXPANSION = 10, 50  # bytes of memory for a byte of the file
MOST_TRIALS = 12  # readings of one file, to learn which flags to advise

Reading = Callable[[ReadOptions], tuple[list[Labelled], dict[Hashable, InputError]]]


class _Adviser:
    """Adds to an error the flags with which the file can be read."""

    def __init__(self, read: Reading) -> None:
        self.read, self.failures = read, dict[ReadOptions, dict[Hashable, InputError]]()

    def _works(self, options: ReadOptions, column: Hashable) -> bool:
        """For one column, or for the whole file if that is None. It will do if the next error's flag works."""
        if options not in self.failures and len(self.failures) < MOST_TRIALS:
            try:
                series, failures = self.read(options)
                is_lost = column is None and all(one.error for one in series)
                self.failures[options] = {None: next(iter(failures.values()))} if is_lost else failures
            except InputError as error:
                self.failures[options] = {None: error}
            failure = self.failures[options].get(None) or self.failures[options].get(column)
            further = [flag.added_to(options) for flag in getattr(failure, "flags", ()) if flag.option != "delimiter"]
            if any(each not in self.failures and self._works(each, column) for each in further):
                self.failures[options] = {}
        return options in self.failures and not {None, column} & self.failures[options].keys()

    def advised(self, error: InputError, options: ReadOptions, column: Hashable = None) -> str:
        flags = error.flags if isinstance(error, Unclear) else ()
        working = [str(flag) for flag in flags if self._works(flag.added_to(options), column)]
        return f"{str(error).removesuffix('.')}, or pass {', or '.join(working)}." if working else str(error)


def read_series(path: str, options: ReadOptions, rows: bool = False, side: Side = NO_SIDE) -> list[Labelled]:
    """The series in a file, or in standard input for "-". Its kind is told by content, whatever its name."""
    # What can be read again is not kept, since it may be larger than its table.
    load: Callable[[], bytes] = functools.partial(_read_bytes, path)
    load = load if path != "-" and Path(path).is_file() else functools.cache(load)

    def read(options: ReadOptions) -> tuple[list[Labelled], dict[Hashable, InputError]]:
        columns, by = list[Hashable](options.columns), list[Hashable](options.by)
        source = Source(pd.DataFrame(), options)
        array = _read_into(source, containers.unpacked(load(), options.sheet, TEXT_EXPANSION))
        if array is not None:
            return collect(array, columns=columns or None, time=options.time, by=by or None, rows=rows, side=side), {}
        return series_of(source, columns, options.time, by, rows, side.names), source.failures

    adviser = _Adviser(read)
    try:
        series, failures = read(options)
    except InputError as error:
        raise InputError(f"{'standard input' if path == '-' else path}: {adviser.advised(error, options)}") from error
    advice = {str(error): adviser.advised(error, options, name) for name, error in failures.items()}
    return [dataclasses.replace(one, error=advice[one.error]) if one.error in advice else one for one in series]


def _read_bytes(path: str) -> bytes:
    if path == "-":
        return containers.read_within_budget(sys.stdin.buffer)
    try:
        fits(4 * Path(path).stat().st_size)
        with open(path, "rb") as file:
            return file.read() if Path(path).is_file() else containers.read_within_budget(file)
    except OSError as error:
        raise InputError(f"{error.strerror}. Check the path.") from error


def _read_into(source: Source, data: bytes) -> np.ndarray | None:
    """Fills in the source's table; or returns an array, if that is what the file holds."""
    options, frame = source.options, None
    if data.startswith(b"\x93NUMPY"):
        return _read_npy(data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old .xls workbook. Save it as xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        body.read(workbooks.read(data, source), source)
    elif data.startswith((b"PAR1", b"ARROW1")):
        frame = _read_arrow(data)
    else:
        fits(TEXT_EXPANSION * len(data))
        data = as_utf8(data, options.encoding, source.notes)
        if re.match(rb"\s*[{\[]", data) and not (options.skip or options.delimiter):
            fits(JSON_EXPANSION * len(data))
            frame = json_tables.read(data.decode())
        else:
            body.read(Text(data, options), source)
    if frame is not None:
        source.frame = frame if frame.columns.nlevels > 1 else frame.rename(columns=lambda name: str(name).strip())
    return None


def _read_npy(data: bytes) -> np.ndarray:
    try:
        return np.load(io.BytesIO(data), allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise InputError(f"It is not a whole .npy file of plain numbers ({error}). Save it again.") from error


def from_arrow(table: "pyarrow.Table") -> pd.DataFrame:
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
