"""A column of text, held so that each distinct cell is looked at only once."""

import collections
import datetime
import decimal
import functools
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from cppjax.tables import dates, numbers, units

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
    present = [cell for cell in cells if cell not in na]
    shapes = [*map(dates.shape_of, present)]
    alike = dict(zip(shapes, present, strict=True))
    for shape, count in collections.Counter(shapes).items():
        counts[kind_of(alike[shape], na)] += count
    usual = max(("number", "date", "text"), key=lambda kind: counts[kind])
    return usual if counts[usual] else "missing"


def as_text(cell: object) -> str:
    if isinstance(cell, str):
        return cell.strip()
    if cell is None or cell is pd.NA or cell is pd.NaT:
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


class Cells:
    """`distinct` is in order of first appearance, and `codes` has each row's place in it."""

    def __init__(self, distinct: list[str], codes: np.ndarray) -> None:
        self.distinct, self.codes = distinct, codes

    @classmethod
    def of(cls, column: pd.Series | pd.Index, write: Callable[[object], str] = as_text) -> "Cells":
        try:
            codes, distinct = pd.factorize(
                column.array if column.dtype != object else column.to_numpy(), False, False, 1024
            )
        except TypeError:  # lists, from JSON
            return cls.of(column.map(write))
        return cls([*map(write, distinct.tolist())], codes.astype(np.int32))

    @functools.cached_property
    def shapes(self) -> set[str]:
        return dates.shapes_of(self.distinct)

    def each(self, values: Sequence[object] | np.ndarray, dtype: type | None = None) -> np.ndarray:
        """By row, from a value for each distinct cell."""
        return np.asarray(values, dtype)[self.codes]

    def where(self, test: Callable[[str], object]) -> np.ndarray:
        """Which distinct cells pass a test to which all digits are alike."""
        if not any(map(test, self.shapes)):
            return np.zeros(len(self.distinct), bool)
        return np.array([bool(test(cell)) for cell in self.distinct])

    def first_row(self, place: int) -> int:
        return int(np.argmax(self.codes == place))

    def sample(self, codes: np.ndarray | None = None) -> list[str]:
        """An odd stride does not fall in step with alternating series."""
        codes = self.codes if codes is None else codes
        return [self.distinct[code] for code in codes[:: len(codes) // SAMPLED_ROWS | 1].tolist()]

    def merged(self) -> "Cells":
        """As names. An empty one is "nan"."""
        names = [spelling(cell, "NFC") or "nan" for cell in self.distinct]
        codes = pd.factorize(np.array([*map(spelling, names)], object))[0]
        return Cells([names[k] for k in np.unique(codes, return_index=True)[1]], self.each(codes, np.int32))
