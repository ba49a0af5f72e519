"""A table on its way in, with what has been learnt about it."""

import dataclasses
from typing import Any

import pandas as pd

from cppjax.tables.options import ReadOptions


@dataclasses.dataclass
class Source:
    """Columns hold text as it was written, or typed values.

    Attributes:
        lines: Each row's line in a text file or sheet, for messages; None for a table that has no lines.
        notes: What a reader should know.
        left_out: What was found not to be data.
        point_is_usual: Whether 1.234 is more likely a decimal than a thousand and more.
    """

    frame: pd.DataFrame
    options: ReadOptions = dataclasses.field(default_factory=ReadOptions)
    lines: Any = None
    notes: list[str] = dataclasses.field(default_factory=list)
    left_out: list[str] = dataclasses.field(default_factory=list)
    point_is_usual: bool = True

    def __getitem__(self, row: Any) -> str:
        """A row's name."""
        return f"Row {row + 1}" if self.lines is None else f"Line {self.lines[row]}"

    def keep(self, rows: Any) -> None:
        self.lines = None if self.lines is None else self.lines[rows]
        self.frame = self.frame[rows]
