"""Reads a file of any supported kind as labelled series.

The kind is told by the file's first bytes. If reading fails, and the error suggests flags, the file is read again with
each of them, so that the message names only those that work.
"""

import dataclasses
import functools
import io
import re
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cppjax.errors import InputError, require
from cppjax.io import body, json_tables, workbooks
from cppjax.io.columns import Source
from cppjax.io.contents import decoded, fits, read_bytes, unpacked
from cppjax.io.delimited import Text
from cppjax.io.frames import series_of
from cppjax.io.labelled import NO_SIDE, Labelled, Side
from cppjax.io.options import Flag, ReadOptions
from cppjax.io.series import collect

TEXT_EXPANSION, JSON_EXPANSION = 10, 50  # bytes of memory for a byte of the file
MOST_ADVISED = 6  # columns that failed; the file is read again to learn which flags to advise for each

Failures = dict[Hashable, InputError]  # by the column's name, or under None for the whole file


def _working_flags(
    error: InputError,
    options: ReadOptions,
    column: Hashable,
    failures_with: Callable[[ReadOptions], Failures],
    depth: int = 3,
) -> Iterator[Flag]:
    """Yield the flags of an error that mend it. One will do if it leads to another error whose flag works."""
    for flag in getattr(error, "flags", ()) if depth else ():
        failures = failures_with(trial := flag.added_to(options))
        later = failures.get(None) or failures.get(column)
        further = _working_flags(later, trial, column, failures_with, depth - 1) if later else ()
        # A second value of the same flag would only undo the first, unless it adds a code for missing.
        if not later or any(each.option == "na" or each.option not in ("delimiter", flag.option) for each in further):
            yield flag


def read_series(
    path: str, options: ReadOptions, rows: bool = False, side: Side = NO_SIDE, drops_empty: bool = True
) -> list[Labelled]:
    """Read the series in a file, or in standard input for "-". Its kind is told by content, whatever its name."""
    # What can be read again is not kept, since it may be larger than its table.
    load = read_bytes if path != "-" and Path(path).is_file() else functools.cache(read_bytes)

    columns, by = list[Hashable](options.columns), list[Hashable](options.by)

    def read(options: ReadOptions) -> tuple[list[Labelled], Failures]:
        source = Source(pd.DataFrame(), options, drops_empty)
        try:
            if (array := _read_into(source, unpacked(load(path), options.sheet))) is None:
                return series_of(source, columns, options.time, by, rows, side.names), source.failures
            return collect(array, columns=columns or None, time=options.time, by=by or None, rows=rows, side=side), {}
        except InputError as error:
            return [], {None: error}

    @functools.cache
    def failures_with(options: ReadOptions) -> Failures:
        series, failures = read(options)
        is_still_lost = None in first and failures and all(one.error for one in series)
        return {None: next(iter(failures.values()))} if is_still_lost else failures

    series, first = read(options)
    advice = {}
    for column, error in list(first.items())[:MOST_ADVISED]:
        flags = ", or ".join(map(str, _working_flags(error, options, column, failures_with)))
        advice[str(error)] = f"{str(error).removesuffix('.')}, or pass {flags}." if flags else str(error)
    if None in first:
        raise InputError(f"{'standard input' if path == '-' else path}: {advice[str(first[None])]}") from first[None]
    return [dataclasses.replace(one, error=advice[one.error]) if one.error in advice else one for one in series]


def _read_into(source: Source, data: bytes) -> np.ndarray | None:
    """Fill in the source's table; or return an array, if that is what the file holds."""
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
        text, source.encoding = decoded(data, options.encoding)
        del data  # so that the parser has its memory
        if re.match(r"\s*[{\[]", text) and not (options.skip or options.delimiter):
            fits(JSON_EXPANSION * len(text))
            frame = json_tables.read(text)
        else:
            body.read(Text(text, options), source)
    if frame is not None:
        source.frame = frame if frame.columns.nlevels > 1 else frame.rename(columns=lambda name: str(name).strip())
    return None


def _read_npy(data: bytes) -> np.ndarray:
    try:
        return np.load(io.BytesIO(data), allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise InputError(f"It is not a whole .npy file of plain numbers ({error}). Save it again.") from error


def from_arrow(table: Any) -> pd.DataFrame:
    """Convert an Arrow table. Integers with nulls stay integers, so that long ids do not merge."""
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
