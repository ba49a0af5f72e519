"""Reads values from a live stream of text, one line at a time.

Nothing can be learnt from lines that are yet to come, so the layout is taken from the header and the first row. A line
that does not fit it is reported and skipped, and does not end the stream.
"""

import codecs
import contextlib
import csv
import math
import os
import queue
import re
import select
import threading
from collections.abc import Iterator

from bs4.dammit import EncodingDetector

from cppjax.errors import InputError
from cppjax.io import dates, numbers
from cppjax.io.names import is_axis_name, is_named
from cppjax.io.options import ReadOptions
from cppjax.io.reshaping import is_summary

MAX_LINE = 2**20
READ_AT_ONCE = 2**16
CAN_POLL = os.name == "posix"


def _by_polling(descriptor: int, patience: float) -> Iterator[bytes | None]:
    """It reads nothing ahead, so what has not been taken stays in the pipe for a monitor that resumes."""
    while True:
        yield os.read(descriptor, READ_AT_ONCE) if select.select([descriptor], [], [], patience)[0] else None


def _by_thread(descriptor: int, patience: float) -> Iterator[bytes | None]:
    """For Windows, where `select` takes only sockets."""
    arrivals: queue.Queue[bytes | OSError] = queue.Queue()

    def read() -> None:
        try:
            arrivals.put(os.read(descriptor, READ_AT_ONCE))
        except OSError as error:
            arrivals.put(error)

    while True:
        threading.Thread(target=read, daemon=True).start()
        data = None
        while data is None:
            with contextlib.suppress(queue.Empty):
                data = arrivals.get(timeout=patience)
            if isinstance(data, OSError):
                raise data
            yield data


def read_lines(descriptor: int, patience: float) -> Iterator[list[str]]:
    """Yield the whole lines that have arrived, as they arrive, and an empty list after `patience` seconds of none."""
    decoder, head, pending = None, b"", ""
    for data in (_by_polling if CAN_POLL else _by_thread)(descriptor, patience):
        if data is None:
            yield []
            continue
        if decoder is None:
            if data and len(head := head + data) < 2:
                continue
            head, marked = EncodingDetector.strip_byte_order_mark(head)
            decoder = codecs.getincrementaldecoder(marked or "utf-8-sig")("replace")
        *lines, pending = re.split(r"\r*\n|\r(?=[^\r\n])", pending + decoder.decode(head or data, not data))
        head, pending = b"", pending[: MAX_LINE + 1]
        yield lines if data or not pending else [*lines, pending]
        if not data:
            return


class LineParser:
    """Learns the layout from the header, or from the first row if there is none."""

    def __init__(self, options: ReadOptions) -> None:
        self.options = options
        self.delimiter = options.separator
        self.header: list[str] = []
        self.names: list[str] = []
        self._value_places: list[int] = []
        self._time_place: int | None = None

    @property
    def time_name(self) -> str | None:
        return None if self._time_place is None else self.header[self._time_place]

    def _cells(self, line: str) -> list[str]:
        if len(line) > MAX_LINE:
            raise ValueError(f"it is longer than {MAX_LINE:,} characters")
        marks = "\t;" if self.options.decimal == "," else "\t;,"
        delimiter = self.delimiter or next((mark for mark in marks if mark in line), marks[-1])
        try:
            cells = [
                cell.strip()
                for cell in next(csv.reader([line.strip("\r")], delimiter=delimiter, skipinitialspace=True))
            ]
        except csv.Error as error:
            raise ValueError(f"it cannot be split ({error})") from error
        self._last_delimiter = delimiter
        return cells

    def _is_value(self, cell: str) -> bool:
        return numbers.is_number(cell) or numbers.is_missing(cell, self.options.na)

    def _learn(self, cells: list[str]) -> None:
        options, named = self.options, bool(self.header)
        if named and len(cells) != len(self.header):
            raise ValueError(
                f"it has {len(cells)} cells, and the header {len(self.header)} (see --decimal and --delimiter)"
            )
        if (
            not named
            and len(cells) > 1
            and not (self.delimiter or options.columns or options.time)
            and numbers.is_number(self._last_delimiter.join(cells))
        ):
            raise InputError(
                f"{','.join(cells)!r} may be one number or several. Pass --decimal ',' or --delimiter ','."
            )
        header = self.header or [f"column {k + 1}" for k in range(len(cells))]
        for name in (*options.columns, *filter(None, [options.time])):
            if name not in header:
                raise InputError(f"There is no column {name!r}. The columns are: {', '.join(header[:30])}.")
        axes = [
            k
            for k, name in enumerate(header)
            if dates.is_date(cells[k]) or ((is_axis_name(name) or is_named(name, "clock")) and len(cells) > 1)
        ]
        axes = [k for k in axes if header[k] not in options.columns]
        axes.sort(key=lambda k: is_named(header[k], "row"))
        self._time_place = header.index(options.time) if options.time else next(iter(axes), None)
        free = [
            k
            for k, cell in enumerate(cells)
            if k not in (self._time_place, *axes) and self._is_value(cell) and (cell or header[k])
        ]
        self._value_places = [header.index(name) for name in options.columns] or free
        if not self._value_places:
            raise ValueError("it holds no number")
        self.header, self.delimiter = header, self._last_delimiter
        self.names = [header[k] for k in self._value_places]

    def parse(self, line: str) -> tuple[str | None, list[float]] | None:
        """Return a line's time label and values, or None if it holds no data. A bad line raises `ValueError`."""
        if not line.strip() or (line[0] == "#" and not numbers.is_missing(line.strip())):
            return None
        cells = self._cells(line)
        if cells == self.header or (len(cells) > 1 and not any(cells)):
            return None
        if not self.names:
            if not any(cell and (self._is_value(cell) or dates.is_date(cell)) for cell in cells):
                if len(cells) == len(self.header):
                    raise ValueError("it holds no number")
                self.header = cells
                return None
            self._learn(cells)
        if len(cells) < len(self.header) or any(cells[len(self.header) :]):
            raise ValueError(f"it has {len(cells)} cells, not {len(self.header)}")
        time = None if self._time_place is None else cells[self._time_place]
        if time and is_summary(time):
            raise ValueError(f"it is marked {time!r}, so it is no measurement")
        return time, [self._number(cells[k]) for k in self._value_places]

    def _number(self, cell: str) -> float:
        options = self.options
        if numbers.is_missing(cell, options.na):
            return math.nan
        decimal = options.decimal or next(iter(numbers.marks_shown([cell])), None)
        if decimal is None and "," in cell and numbers.is_number(cell):
            raise ValueError(f"the comma in {cell!r} may mark decimals or thousands (pass --decimal)")
        if (value := numbers.parse(cell, decimal or ".")) is None:
            raise ValueError(f"{cell!r:.60} is not a number (pass --na if it means missing)")
        return math.nan if value in [numbers.parse(code, decimal or ".") for code in options.na] else value
