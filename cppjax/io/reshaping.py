"""Brings a table to the shape that roles are decided on: times down the rows, and no totals.

A table with times across its header is transposed. A grid, such as years down and months across, is unrolled to one row
for each cell. Rows that sum up the others are found by their labels or by their values.
"""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from cppjax.io import dates, numbers, times
from cppjax.io.cells import Cells, as_text
from cppjax.io.columns import Column, Source, is_wordy
from cppjax.io.names import is_named
from cppjax.io.parts import PARTS, spelt_part
from cppjax.io.timeline import is_number, is_temporal

_SUMMARY = re.compile(
    r"((grand|sub)[- ]?)?(totals?|sum|average|avg|mean|gesamt|summe|insgesamt|totale|totaal|all|\u5408\u8a08)"
    r"( .{0,20})?:?",
    re.IGNORECASE,
)
_YEAR = re.compile(
    r"(?:[XY]|yr_?)?(1[5-9]\d\d|20\d\d|2100)(?:\.0+(?:e\+03)?)?(?: \[YR\d{4}\]| ?\*+| ?\(\w\))?", re.IGNORECASE
)
_NUMBERED = {12: ("month", "year"), 31: ("day", "month"), 24: ("hour", "date")}  # by their count: a part, and what of
FEWEST_PARTS = 6  # in a header, for it to be a grid
FEWEST_ACROSS = 8  # times in a header, unless they outnumber the rows


def header_time(name: Hashable) -> str | None:
    """A column's name as a time, if it is one."""
    text = str(name).strip() if not hasattr(name, "isoformat") else as_text(name)
    if year := _YEAR.fullmatch(text):
        return year[1]
    return text if dates.is_date(text) or times.is_period([text]) else None


def with_index_as_columns(frame: pd.DataFrame, wanted: list[Hashable]) -> pd.DataFrame:
    """An index that says something becomes columns. One of dates stays, and so does one of bare numbers."""
    index = frame.index
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis([" ".join(filter(None, map(str, name))) for name in frame.columns], axis=1)
    is_dated_text = index.name is None and is_wordy(index) and len(index) and header_time(index[0]) is not None
    if isinstance(index, pd.MultiIndex) or (index.name is not None and index.name in wanted) or is_dated_text:
        return frame.reset_index(drop=any(name is not None and name in frame.columns for name in index.names))
    return frame


def is_summary(cell: str) -> bool:
    return bool(_SUMMARY.fullmatch(cell.strip("0123456789-/ ")))


def labelled_totals(frame: pd.DataFrame, table: dict[Hashable, Column]) -> np.ndarray:
    """A label such as Total marks a summary at the foot of a table, or among times. Elsewhere it names a series."""
    totals, labels = (
        np.zeros(len(frame), bool),
        [table[name].spelt for name in frame.columns[:3] if table[name].spelt.distinct],
    )
    for cells in labels + ([Cells.of(frame.index)] if is_wordy(frame.index) else []):
        is_marked = cells.each([*map(is_summary, cells.distinct)])
        if len(frame) > 2 and 0 < (count := is_marked.sum()) < len(frame) / 2:
            is_timed = header_time(cells.distinct[cells.codes[is_marked.argmin()]]) is not None
            totals |= is_marked & (is_timed or (count <= 3 and is_marked[-count:].all()))
    return totals


def is_unlabelled_total(values: list[np.ndarray]) -> bool:
    """Whether the last row is the sum of the others, in every column."""

    def is_sum(column: np.ndarray) -> bool:
        rest = column[:-1][np.isfinite(column[:-1])]
        return bool(
            np.count_nonzero(rest) >= 6
            and abs(column[-1]) > 2 * abs(rest).max()
            and np.isclose(column[-1], rest.sum(), rtol=1e-4)
        )

    present = [column for column in values if not np.isnan(column[-1])]
    return bool(present) and all(map(is_sum, present))


def _cells_of(body: pd.DataFrame) -> np.ndarray:
    return body.to_numpy(float, na_value=np.nan) if all(map(is_number, body.dtypes)) else body.to_numpy(object)


def transpose(source: Source, wanted: list[Hashable]) -> bool:
    """If times run across the header, make each row a column."""
    frame = source.frame
    across = {name: time for name in frame.columns if (time := header_time(name))}
    enough = len(across) >= max(3, frame.shape[1] / 2) and (len(across) >= FEWEST_ACROSS or len(across) > len(frame))
    if not enough or is_temporal(frame.index) or set(wanted) & set(across):
        return False
    rest = [Column(name, written, source) for name, written in frame.items() if name not in across]
    if any(column.kind == "date" and column.written.is_unique and len(frame) > 1 for column in rest):
        return False
    naming = [column for column in rest if column.name in wanted] or [
        column
        for column in rest
        if column.kind == "text" or (column.name == frame.columns[0] and column.kind == "number")
    ]
    labels = [column.labels.each(column.labels.distinct, object) for column in naming] or [
        np.array([*map(str, frame.index)])
    ]
    # The first labels that tell the rows apart name them.
    labels = [labelling for labelling in labels if len(set(labelling)) > 1] or labels[:1]
    count = next((k for k in range(1, len(labels)) if len({*zip(*labels[:k], strict=True)}) == len(frame)), len(labels))
    names = pd.Series([",".join(cell for cell in row if cell != "nan") for row in zip(*labels[:count], strict=True)])
    names = names.where(
        ~(names.duplicated(keep=False) | names.isin(["year", "time"])),
        names + " (" + (names.index + 1).astype(str) + ")",
    )
    turned = pd.DataFrame(_cells_of(frame[list(across)]).T, columns=list(names))
    turned.insert(0, "year" if all(map(str.isdigit, across.values())) else "time", list(across.values()))
    source.frame, source.lines = turned, None
    return True


def _parts_across(frame: pd.DataFrame) -> tuple[str, list[Hashable]]:
    """The part of a time that the most columns' names spell, and those columns."""
    numbered = [name for name in frame.columns if str(name).isdigit()]
    part, coarser = _NUMBERED.get(len(numbered), ("", ""))
    is_count = [int(name) for name in numbered] in (list(range(len(numbered))), list(range(1, len(numbered) + 1)))
    if part and is_count and any(is_named(name, coarser) for name in (*frame.columns, frame.index.name)):
        return part, numbered
    spelt = {name: spelt_part(str(name).strip())[0] for name in frame.columns}
    part = max(("month", "quarter", "clock"), key=list(spelt.values()).count)
    across = [name for name in frame.columns if spelt[name] == part]
    # Some months or hours will do, but M1 to M6 may be machines.
    is_spelt_out = part != "quarter" and not any(re.fullmatch(r"\D+\d+", str(name)) for name in across)
    return part, across if len(across) == PARTS[part].high or (is_spelt_out and len(across) >= FEWEST_PARTS) else []


def unroll(source: Source) -> bool:
    """If the parts of a time run across the header, as Jan to Dec do, give each a row of its own."""
    frame, (part, across) = source.frame, _parts_across(source.frame)
    if not across:
        return False
    # Figures to the right of the grid sum it up, unless they are its times.
    start = frame.columns.get_loc(across[0])
    kept = [name for k, name in enumerate(frame.columns) if k < start or is_named(name, "year", "date")]
    before = frame[kept].reset_index(drop=source.lines is not None or frame.index[0] == 0)
    coarse = [header_time(column.iloc[0]) or "" for _, column in before.items()]
    if not any(time and (part == "day" or time.isdigit() == (part in PARTS["year"].finer)) for time in coarse):
        return False
    rows = np.arange(len(frame)).repeat(len(across))
    cells = {
        "time of day" if part == "clock" else part: np.tile([*map(str, across)], len(frame)),
        "value": _cells_of(frame[across]).ravel(),
    }
    source.frame = before.take(rows).reset_index(drop=True).assign(**cells)
    source.lines = None if source.lines is None else source.lines[rows]
    if part == "day":  # short months leave their last cells empty
        is_blank = source.frame["value"].map(lambda cell: numbers.is_missing(as_text(cell), source.options.na))
        source.keep(~(is_blank.to_numpy() & (cells["day"].astype(int) > 28)))
    source.left_out += [f"{other} (beside the grid)" for other in frame.columns if other not in (*before, *across)]
    source.notes.append(
        f"{across[0]} to {across[-1]} were read as one series. To keep them apart, name them with --column (columns=)."
    )
    return True
