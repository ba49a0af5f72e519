"""A column of text, held as its distinct cells and a code for each row.

A long column has few distinct cells, or few distinct shapes of cell. So each question about it, such as whether it
holds dates, is put once to each of those.
"""

import collections
import datetime
import decimal
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cppjax.io import dates, numbers

SAMPLED_ROWS = 200
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"))


def kind_of(cell: str, na: Sequence[str]) -> str:
    if numbers.is_missing(cell, na):
        return "missing"
    if numbers.is_number(cell):
        return "number"
    return "date" if dates.is_date(cell) else "number" if numbers.split_quantity(cell) else "text"


def usual_kind(cells: Sequence[str], na: Sequence[str]) -> str:
    """Return the kind of most cells. A tie goes to values, since a stray word among them deserves an error."""
    counts = collections.Counter[str]()
    # Cells of one shape are of one kind, nearly always.
    alike = {numbers.shape_of(cell): cell for cell in cells if cell not in na}
    for shape, count in collections.Counter(numbers.shape_of(cell) for cell in cells if cell not in na).items():
        counts[kind_of(alike[shape], na)] += count
    usual = max(("number", "date", "text"), key=lambda kind: counts[kind])
    return usual if counts[usual] else "missing"


def marks_in(cells: Sequence[str]) -> set[str]:
    """Return the decimal marks that a column of numbers shows, whatever their units."""
    if usual_kind(cells[:20], ()) != "number":
        return set()
    return set(numbers.marks_shown([numbers.quantity(cell)[1] for cell in numbers.one_of_each_shape(cells)]))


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
    """Normalise a name, so that those which differ only in a kind of space or an accent's encoding are equal."""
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
