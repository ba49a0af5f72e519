"""The rows of a text table, read a block at a time once their layout is known."""

import re

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from cppjax.engine import resources
from cppjax.engine.progress import progress_bar
from cppjax.engine.threads import in_threads
from cppjax.tables.blocks import Block, Column, Parser
from cppjax.tables.columns import whole_if_all_are
from cppjax.tables.delimited import Text
from cppjax.tables.layout import OTHER_DELIMITERS, Layout, filled_width, layout_of
from cppjax.tables.options import Unclear
from cppjax.tables.source import Source

BYTES_AT_ONCE = 2**22  # pandas' own chunks would let a row that is too long pass, if it opens one
FEWEST_BLOCKS = 4  # of a file that is not tiny; a block's tokens take several times its memory
MOST_THREADS = 4  # each holds a block's tokens


def _names(heading: list[str], width: int) -> list[str]:
    names: dict[str, None] = {}
    for k in range(width):
        name = heading[k] if k < len(heading) else ""
        name = re.sub(r"^# ?(?=.)", "", name) if not k and not name.startswith("# of") else name
        name = name or (f"Unnamed: {k}" if heading and not k else f"column {k + 1}")
        names[name if name not in names else f"{name} ({k + 1})"] = None
    return list(names)


def _blocks(parser: Parser, first: int) -> list[Block]:
    starts, end = parser.text.starts, parser.end
    size = min(max(starts[end] // FEWEST_BLOCKS, BYTES_AT_ONCE // 8), BYTES_AT_ONCE)
    lasts = np.searchsorted(starts, np.arange(starts[first - 1] + size, starts[end], size))
    lasts = np.unique(np.append(lasts, end)).tolist()
    spans, blocks = list(zip([first, *(last + 1 for last in lasts)], lasts, strict=False)), []
    with progress_bar("Reading") as report:
        threads = min(resources.cores(), MOST_THREADS)
        attempts = in_threads(lambda span: parser.parsed(*span, parser.width), spans, threads, report)
    for (start, last), attempt in zip(spans, attempts, strict=True):
        # After a block that ended inside a quoted cell, the next attempt began inside it.
        if first <= last:
            blocks.append(attempt if attempt and start == first else parser.carefully(first, last))
            first = blocks[-1].last + 1
    if spoilt := {k for block in blocks for k, column in enumerate(block.columns) if column is None}:
        parser.forms = {k: form for k, form in parser.forms.items() if k not in spoilt}
        return _blocks(parser, spans[0][0])
    return blocks


def _joined(blocks: list[Block], k: int) -> Column:
    pieces: list[Column | None] = [block.columns[k] if k < len(block.columns) else None for block in blocks]
    model: Column = next(piece for piece in pieces if piece is not None)
    if isinstance(model, np.ndarray):
        return np.concatenate(pieces)  # type: ignore[arg-type]
    blank = pd.Categorical(pd.Index([""], model.categories.dtype))
    return union_categoricals(
        [
            blank.repeat(len(block.lines)) if piece is None else piece
            for block, piece in zip(blocks, pieces, strict=True)
        ]
    )


def _is_empty(cells: Column) -> np.ndarray:
    if isinstance(cells, np.ndarray):
        return np.isnan(cells)
    return np.asarray(cells.categories.str.strip() == "")[cells.codes]


def _blank_lines(columns: list[Column], lines: np.ndarray, text: Text) -> list[int]:
    """A row of NA is data, and so is a quoted empty cell in a single column."""
    rows = np.flatnonzero(_is_empty(columns[-1]))
    for column in columns[:-1]:
        rows = rows[_is_empty(column[rows])] if len(rows) else rows
    written = ((line, text.lines(line, line).decode().strip()) for line in lines[rows].tolist())
    return [line for line, cells in written if cells != '""' and not cells.strip(f'" {text.delimiter}')]


def _note_skipped(skipped: list[int], blank: int, source: Source) -> None:
    if skipped:
        listed = ", ".join(map(str, sorted(skipped)[:5])) + ", ..." * (len(skipped) > 5)
        source.notes.append(f"Lines without data were skipped: {listed}.")
    if blank:
        source.notes.append(f"{blank} line(s) with no row of their own were skipped. Write NA for a missing value.")


def _refuse_wider(column: Column, lines: np.ndarray, text: Text, layout: Layout) -> None:
    line = int(lines[np.argmin(_is_empty(column))])
    count = filled_width(text.rows(line, line)[0].cells)
    problem = f"Line {line} has {count} cells, and the header {filled_width(layout.heading)}."
    raise Unclear(f"{problem} Quote cells that hold the delimiter.", *OTHER_DELIMITERS)


def read(text: Text, source: Source) -> Source:
    """Fills in the source's table."""
    layout = layout_of(text, source)
    width, heading = max(len(row.cells) for row in layout.body), layout.heading
    source.delimiter = None if text.delimiter == ";" and width == 1 else text.delimiter
    parser = Parser(text, layout, _names(heading, max(width, len(heading))), source)
    blocks = _blocks(parser, layout.body[0].line)
    columns = [_joined(blocks, k) for k in range(max(len(block.columns) for block in blocks))]
    lines = np.concatenate([block.lines for block in blocks])
    remarks = [line for block in blocks for line in block.remarks]
    blank = _blank_lines(columns, lines, text)
    _note_skipped(layout.skipped + remarks, len(blank), source)
    is_kept = ~np.isin(lines, dropped) if (dropped := blank + remarks + layout.rules) else slice(None)
    source.lines, table = lines[is_kept], {}
    for k, name in enumerate(_names(heading, len(columns))):
        column, is_named = columns[k][is_kept], any(heading[k : k + 1])
        if is_named or not _is_empty(column).all():
            if k >= len(heading) > 0:
                _refuse_wider(column, source.lines, text, layout)
            column = whole_if_all_are(column) if isinstance(column, np.ndarray) else column
            table[name] = pd.DatetimeIndex(column, tz="UTC") if parser.forms.get(k, "").endswith("Z") else column
    source.frame = pd.DataFrame(table, copy=False)
    return source
