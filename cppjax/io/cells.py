"""A column of text, held so that each distinct cell is looked at only once."""

import collections
import datetime
import decimal
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cppjax.io import dates, numbers, units

SAMPLED_ROWS = 200
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"))


def kind_of(cell: str, na: Sequence[str]) -> str:
    if numbers.is_missing(cell, na):
        return "missing"
    if numbers.is_number(cell):
        return "number"
    return "date" if dates.is_date(cell) else "number" if units.split(cell) else "text"


def usual_kind(cells: Sequence[str], na: Sequence[str]) -> str:
    """What most cells are; a tie goes to values, since a stray word among them deserves an error."""
    counts = collections.Counter[str]()
    # Cells of one shape are of one kind, nearly always.
    alike = {numbers.shape_of(cell): cell for cell in cells if cell not in na}
    for shape, count in collections.Counter(numbers.shape_of(cell) for cell in cells if cell not in na).items():
        counts[kind_of(alike[shape], na)] += count
    usual = max(("number", "date", "text"), key=lambda kind: counts[kind])
    return usual if counts[usual] else "missing"


def marks_in(cells: Sequence[str]) -> set[str]:
    """The decimal marks that a column of numbers shows, whatever their units."""
    if usual_kind(cells[:20], ()) != "number":
        return set()
    return set(numbers.marks_shown([units.quantity(cell)[1] for cell in numbers.unlike(cells)]))


def as_text(cell: object) -> str:
    if isinstance(cell, str):
        return cell.strip()
    if cell is None or cell is pd.NA or cell is pd.NaT or (isinstance(cell, float) and np.isnan(cell)):
        return ""
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    if isinstance(cell, float | np.floating | decimal.Decimal) and np.isfinite(float(cell)):
        return numbers.exactly(float(cell))
    if isinstance(cell, bytes):
        return cell.decode() if cell.isascii() and cell.decode().isprintable() else cell.hex()
    return str(cell).strip()


def spelling(name: str, form: str = "NFKC") -> str:
    """The same for names that look alike, but differ in their kind of space or in how an accent is stored."""
    return " ".join(unicodedata.normalize(form, name).translate(_INVISIBLE).split())  # type: ignore[arg-type]


class Cells(NamedTuple):
    """`distinct` is in order of first appearance, and `codes` has each row's place in it."""

    distinct: list[str]
    codes: np.ndarray

    @classmethod
    def of(cls, column: pd.Series | pd.Index, write: Callable[[object], str] = as_text) -> "Cells":
        try:
            codes, distinct = pd.factorize(
                np.asarray(column) if column.dtype == object else column.array, False, False, 1024
            )
        except TypeError:  # lists, from JSON
            return cls.of(column.map(write))
        return cls([*map(write, distinct.tolist())], codes.astype(np.int32))

    def each(self, values: Sequence[object] | np.ndarray, dtype: type | None = None) -> np.ndarray:
        """Spread a value for each distinct cell over the rows."""
        return np.asarray(values, dtype)[self.codes]

    def sample(self) -> list[str]:
        """Return cells that are not empty, from all over. An odd stride is not in step with alternating series."""
        codes = self.codes if all(self.distinct) else self.codes[self.each([*map(bool, self.distinct)])]
        return [self.distinct[code] for code in codes[:: len(codes) // SAMPLED_ROWS | 1].tolist()]
