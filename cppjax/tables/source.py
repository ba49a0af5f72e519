"""A table on its way in, with what has been learnt about it."""

import dataclasses
from collections.abc import Hashable

import numpy as np
import pandas as pd

from cppjax.errors import InputError
from cppjax.tables.options import ReadOptions


@dataclasses.dataclass
class Source:
    """Columns hold text as it was written, or typed values.

    Attributes:
        lines: Each row's line in a text file or sheet, for messages; None for a table that has no lines.
        notes: What a reader should know.
        left_out: What was found not to be data.
        delimiter: That of a text file. It hints at what a comma or a point in a number means.
        marks: The decimal marks of columns that are numbers already.
        failures: Why columns could not be read, by their names.
    """

    frame: pd.DataFrame
    options: ReadOptions = dataclasses.field(default_factory=ReadOptions)
    lines: np.ndarray | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    left_out: list[str] = dataclasses.field(default_factory=list)
    delimiter: str | None = None
    marks: set[str] = dataclasses.field(default_factory=set)
    failures: dict[Hashable, InputError] = dataclasses.field(default_factory=dict)

    def __getitem__(self, row: int) -> str:
        """A row's name."""
        return f"Row {row + 1}" if self.lines is None else f"Line {self.lines[row]}"

    def keep(self, rows: np.ndarray) -> None:
        self.lines = None if self.lines is None else self.lines[rows]
        self.frame = self.frame[rows]
