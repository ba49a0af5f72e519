"""Users' names, labels and numbers as text that is safe to show.

A name from a file may hold control characters, markup or a spreadsheet's formula. Here it is escaped for a terminal, a
table or a CSV file, so that it stays text.
"""

import datetime
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

# A tab or a newline is safe, since the cell is then quoted.
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def printable(text: object) -> str:
    """Text in which no control character can steer a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))


def plain(value: object) -> Any:
    """A label or a number as JSON can hold it; None for one that is not finite."""
    if isinstance(value, datetime.datetime):
        midnight = value.tzinfo is None and value.time() == datetime.time()
        return value.date().isoformat() if midnight else value.isoformat()
    if isinstance(value, np.ndarray | list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.datetime64):
        return plain(pd.Timestamp(value))
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def label(value: object) -> str:
    return printable(plain(value))


def span(ends: Iterable[object]) -> str:
    """Two labels as "a to b", or as one if they are the same."""
    return " to ".join(dict.fromkeys(map(label, ends)))


def shortened(text: str, width: int) -> str:
    """Without its middle, since names often differ only at one end."""
    return text if len(text) <= width else f"{text[: width // 2 - 2]}...{text[1 - width // 2 :]}"


def number(value: float, unit: float = 0.0) -> str:
    """Four significant digits, or more if it takes them to show a difference of `unit`."""
    if np.ndim(value):
        return ", ".join(number(*pair) for pair in np.broadcast(value, unit))
    if not np.isfinite(value):
        return "-"
    extra = np.log10(abs(value / unit)) if value and unit and np.isfinite(unit) else 0
    return f"{float(f'{value:.{int(np.clip(extra + 3, 4, 15))}g}'):.15g}"


def table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """An aligned table as text. Cells are never read as markup, and never cut."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    grid = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, safe_box=True)
    for row in rows:
        grid.add_row(*(Text(printable(cell)) for cell in row))
    sink = io.StringIO()
    Console(file=sink, width=10_000, force_jupyter=False, color_system=None).print(grid)
    return "\n".join(line.rstrip() for line in sink.getvalue().splitlines())


def to_csv(frame: pd.DataFrame, separator: str = ",") -> str:
    """CSV in which no name from a user's file can run as a spreadsheet formula, start a row or steer a terminal."""

    def inert(cell: object) -> object:
        cell = plain(cell) if isinstance(cell, datetime.datetime) and cell is not pd.NaT else cell
        if not isinstance(cell, str):
            return cell
        cell = _CONTROLS.sub(lambda found: printable(found[0]), cell)
        return f"'{cell}" if cell.lstrip()[:1] in tuple("=+-@") or cell[:1] == "\t" else cell

    cells = {name: pd.Series([inert(cell) for cell in frame[name]], dtype=object) for name in frame.columns}
    return pd.DataFrame(cells).to_csv(sep=separator, index=False, lineterminator="\n")
