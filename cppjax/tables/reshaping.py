"""Brings a table to the shape that roles are decided on: times down the rows, and no totals."""

import re
from typing import Any

import numpy as np
import pandas as pd

from cppjax.tables import dates, times
from cppjax.tables.columns import Columns, as_text, is_wordy
from cppjax.tables.source import Source
from cppjax.tables.timeline import is_number, is_temporal

_SUMMARY = re.compile(
    r"((grand|sub)[- ]?)?(totals?|sum|average|avg|mean|gesamt|summe|insgesamt|totale|totaal|all|\u5408\u8a08)"
    r"( .{0,20})?:?",
    re.IGNORECASE,
)
_YEAR = re.compile(r"(?:[XY]|yr_?)?(1[5-9]\d\d|20\d\d|2100)(?:\.0+(?:e\+03)?)?(?: \[YR\d{4}\])?", re.IGNORECASE)
FEWEST_ACROSS = 8  # times in a header, unless they outnumber the rows


def header_time(name: Any) -> str | None:
    """A column's name as a time, if it is one."""
    text = str(name).strip() if not hasattr(name, "isoformat") else as_text(name)
    if year := _YEAR.fullmatch(text):
        return year[1]
    return text if dates.is_date(text) or times.is_period([text]) else None


def with_index_as_columns(frame: pd.DataFrame, wanted: list[Any]) -> pd.DataFrame:
    """An index that says something becomes columns. One of dates stays, and so does one of bare numbers."""
    index = frame.index
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis([" ".join(filter(None, map(str, name))) for name in frame.columns], axis=1)
    is_dated_text = index.name is None and is_wordy(index) and len(index) and header_time(index[0]) is not None
    if isinstance(index, pd.MultiIndex) or (index.name is not None and index.name in wanted) or is_dated_text:
        return frame.reset_index(drop=any(name is not None and name in frame.columns for name in index.names))
    return frame


def drop_labelled_totals(source: Source) -> None:
    """A label such as Total marks a summary at the foot of a table, or among times. Elsewhere it names a series."""
    frame, gone = source.frame, np.zeros(len(source.frame), bool)
    for column in [frame.index, *(own for _, own in frame.iloc[:, :3].items())]:
        if is_wordy(column) and len(frame) > 2:
            marked = [
                own
                for own in pd.unique(pd.Series(column, dtype=object).map(as_text))
                if own[-1:] and _SUMMARY.fullmatch(own.strip("0123456789-/ "))
            ]
            found = pd.Series(column, dtype=object).map(as_text).isin(marked).to_numpy() if marked else gone
            others = np.flatnonzero(~found)
            is_timed = len(others) and header_time(pd.Series(column).iloc[others[0]]) is not None
            if found.any() and found.mean() < 0.5 and (is_timed or (found.sum() <= 3 and found[-found.sum() :].all())):
                gone = gone | found
    if gone.any():
        source.left_out.append("a Total row" if gone.sum() == 1 else f"{gone.sum()} Total rows")
        source.keep(~gone)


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


def turn_round(source: Source, wanted: list[Any]) -> bool:
    """If times run across the header, make each row a column."""
    frame = source.frame
    across = {name: time for name in frame.columns if (time := header_time(name))}
    rest = [name for name in frame.columns if name not in across]
    enough = len(across) >= max(3, frame.shape[1] / 2) and (len(across) >= FEWEST_ACROSS or len(across) > len(frame))
    if not enough or is_temporal(frame.index) or set(wanted) & set(across):
        return False
    table = Columns(Source(frame[rest], source.options))
    if any(table.kinds[name] == "date" and frame[name].is_unique and len(frame) > 1 for name in rest):
        return False
    labels = [
        table.labels(name)
        for name in rest
        if table.kinds[name] == "text" or (name == frame.columns[0] and table.kinds[name] == "number")
    ]
    labels = [table.labels(name) for name in rest if name in wanted] or labels or [np.array([*map(str, frame.index)])]
    # The first labels that tell the rows apart name them.
    labels = [own for own in labels if len(set(own)) > 1] or labels[:1]
    count = next((k for k in range(1, len(labels)) if len({*zip(*labels[:k], strict=True)}) == len(frame)), len(labels))
    names = pd.Series([",".join(own for own in row if own != "nan") for row in zip(*labels[:count], strict=True)])
    names = names.where(~names.duplicated(keep=False), names + " (" + (names.index + 1).astype(str) + ")")
    body = frame[list(across)]
    is_typed = all(is_number(own) for _, own in body.items())
    turned = pd.DataFrame(
        body.to_numpy(float, na_value=np.nan).T if is_typed else body.to_numpy(object).T, columns=list(names)
    )
    turned.insert(
        0, "year" if all(map(str.isdigit, across.values())) else "time", list(across.values()), allow_duplicates=True
    )
    source.frame, source.lines = turned, None
    return True
