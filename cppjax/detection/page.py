"""Writes findings as a web page that needs no other file, and as a table for a notebook.

The markup is in `page.html`, which Jinja fills in, escaping all text. A page may hold a thousand figures, so each is a
few SVG paths and no picture. A long series is thinned to the least and greatest value in each column of pixels.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from cppjax.detection import report
from cppjax.detection.findings import Change, Finding, SharedEvents, drawing_of, largest_first, levels_of
from cppjax.io import text
from cppjax.io.timeline import elapsed
from cppjax.plots.findings import Drawing, lanes_left_out, lanes_of

WIDTH, HEIGHT = 960, 240  # of a figure's coordinates, which are whole numbers
MOST_POINTS = 1_600_000  # in all the figures, which keeps them to about 12 MB
FEWEST_COLUMNS = 30
MOST_ROWS_IN_A_NOTEBOOK = 100
TIME_LABELS = 3
HEADINGS = ("series", "time", "percent", "what changed", "before", "after", "size", "probability", "90% interval")


class Chart(NamedTuple):
    """A figure's SVG paths, and its labels with their places as percentages."""

    paths: dict[str, str]  # by their class in the style sheet
    heights: list[tuple[float, str]]
    times: list[tuple[float, str]]
    left_out: str


def _thinned(x: np.ndarray, y: np.ndarray, columns: int) -> tuple[np.ndarray, np.ndarray]:
    if len(x) <= 2 * columns:
        return x, y
    starts = np.unique(x * columns // (WIDTH + 1), return_index=True)[1]
    extremes = np.column_stack([np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)])
    falls = y[starts] > y[np.append(starts[1:], len(y)) - 1]
    return x[starts].repeat(2), np.where(falls[:, None], extremes[:, ::-1], extremes).ravel()


def _path(x: np.ndarray, y: np.ndarray, columns: int) -> str:
    """A line through the points that are known, in relative moves, which are short to write."""
    x, y = _thinned(x, y, columns)
    points = np.rint(np.column_stack([x, y])[np.isfinite(y)]).astype(int)
    if not len(points):
        return ""
    moves = np.diff(points, axis=0)
    # Equal moves along a level are joined.
    starts = np.flatnonzero(np.append(True, (moves[1:, 1] != 0) | (moves[:-1, 1] != 0))[: len(moves)])
    steps = np.add.reduceat(moves, starts).ravel().tolist() if len(moves) else [0, 0]
    return "M{} {}l".format(*points[0]) + " ".join(map(str, steps)).replace(" -", "-")


def _time_labels(time: pd.Index, x: np.ndarray) -> list[tuple[float, str]]:
    rows = np.unique(np.searchsorted(x, np.linspace(0, x[-1], TIME_LABELS)))
    return [(100 * x[row] / WIDTH, text.shortened(text.label(time[row]), 25)) for row in rows]


def _chart(drawing: Drawing, points: float) -> Chart:
    times = elapsed(drawing.time).times
    x, values, levels = np.rint(times * WIDTH / (times[-1] or 1)), drawing.values, drawing.level
    if drawing.channels:
        names, values, levels = lanes_of(drawing, levels)
    # A column has two points of the values and two of the level, in each lane.
    columns = int(np.clip(points / 4 / values.shape[1], FEWEST_COLUMNS, WIDTH / 2))
    low, high = np.nanmin(values), np.nanmax(values)
    margin = (high - low) / 20 or abs(high) / 20 or 1.0
    low, high = low - margin, high + margin
    if drawing.channels:
        ticks = [(float(lane), name) for lane, name in enumerate(names)]
    else:
        inside = [tick for tick in MaxNLocator(4).tick_values(low, high) if low < tick < high]
        ticks = [(tick, text.number(tick, margin)) for tick in inside]

    def lines(table: np.ndarray, cuts: Sequence[int] = ()) -> str:
        heights = (HEIGHT * (high - table) / (high - low)).clip(-1, HEIGHT + 1)
        parts = zip(np.split(x, cuts), np.split(heights, cuts), strict=True)
        return "".join(_path(where, column, columns) for where, part in parts for column in part.T)

    intervals = (x[[max(mark.interval[0] - 1, 0), mark.interval[1]]] for mark in drawing.changes)
    paths = {
        "interval": "".join(f"M{first:g} 0V{HEIGHT}H{last:g}V0z" for first, last in intervals),
        "values": lines(values),
        "level": lines(levels, drawing.cuts),
        "earlier": "".join(f"M{x[index]:g} 0V{HEIGHT}" for index in drawing.earlier),
        "change": "".join(f"M{x[mark.at]:g} 0V{HEIGHT}" for mark in drawing.changes),
    }
    heights = [(100 * (high - tick) / (high - low), name) for tick, name in ticks]
    return Chart(paths, heights, _time_labels(drawing.time, x), lanes_left_out(drawing))


def _rows(pairs: list[tuple[Finding, Change]], anchors: dict[int, int]) -> list[dict[str, Any]]:
    """A row for each change. Each cell has its text, and a number to sort by if it is not text."""
    rows = []
    for finding, change in pairs:
        cells = report.cells_of(finding, change)
        when = change.time.timestamp() if isinstance(change.time, pd.Timestamp) else change.time
        cells |= {name: cells[name].replace(" to ", " to\n") for name in ("time", "90% interval")}
        before, after = (np.ravel(level)[0] for level in levels_of(finding, change))
        numbers = {
            "time": when if isinstance(when, int | float | np.number) else change.index,
            "percent": change.percent,
        }
        numbers |= {"before": before, "after": after, "size": change.size, "probability": change.probability}
        numbers["90% interval"] = change.interval[1] - change.interval[0]
        keys = {name: "" if number is None else str(number) for name, number in numbers.items()}
        rows.append({"anchor": anchors.get(id(finding)), "cells": [(cells[name], keys.get(name)) for name in HEADINGS]})
    return rows


@functools.cache
def _template() -> jinja2.Template:
    loader = jinja2.PackageLoader("cppjax.detection", ".")
    options: dict[str, Any] = {"trim_blocks": True, "lstrip_blocks": True, "undefined": jinja2.StrictUndefined}
    return jinja2.Environment(loader=loader, autoescape=True, **options).get_template("page.html")


def page(findings: Sequence[Finding], shared: SharedEvents | None, in_notebook: bool = False) -> str:
    """The whole report; or for a notebook, a fragment without the figures."""
    drawn = [] if in_notebook else [each for each in largest_first(findings) if each.changes]
    if len(findings) <= report.FEW and not in_notebook:
        drawn += [each for each in findings if not (each.changes or each.error)]
    pairs, most = report.ranked(findings), MOST_ROWS_IN_A_NOTEBOOK if in_notebook else None
    rows = _rows(pairs[:most], {id(finding): k for k, finding in enumerate(drawn)})
    events = shared.events if shared and not in_notebook else ()
    if len(findings) > report.FEW:
        quiet = [each for each in findings if report.is_quiet(each)]
        others = [each for each in findings if not (each.changes or report.is_quiet(each))]
    else:  # a few series each have their remarks, which a page puts beneath their figures
        quiet, others = [], [each for each in findings if in_notebook or each.error]
    return _template().render(
        in_notebook=in_notebook,
        title=report.summary_of(findings),
        reads=report.reads_of(findings)[: report.NAMED],
        events=shared and report.of_events(shared, findings),
        moved=[(text.label(each.time), ", ".join(map(text.label, each.series))) for each in events if each.series],
        headings=HEADINGS,
        rows=rows,
        more=len(pairs) - len(rows),
        figures=[(report.of_one(each), _chart(drawing_of(each), MOST_POINTS / len(drawn))) for each in drawn],
        box=f"0 0 {WIDTH} {HEIGHT}",
        remarks=[report.of_one(each) for each in others[:most]]
        + ([report.of_quiet(quiet, report.NAMED if in_notebook else len(quiet))] if quiet else []),
    )
