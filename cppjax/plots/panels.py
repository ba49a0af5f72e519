"""The figure of a panel: a heat map of series against time, with the events above it."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cppjax.plots.style import ORANGE, label_apart, name_ticks, new_figure, time_axis

MOST_ROWS, MOST_COLUMNS = 300, 250  # cells that can each be seen; more are pooled
MOST_NAMED = 30


Event = Any  # `cppjax.Event`, which is defined above this package


def _order(names: Sequence[Hashable], events: Sequence[Event]) -> np.ndarray:
    """Series that the same events moved come together."""
    keys = [[name not in event.series for name in names] for event in events[::-1]]
    return np.lexsort(keys) if keys else np.arange(len(names))


def _pooled(change: np.ndarray, when: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The edges of the columns and of the rows, and the cells: summed over time, and averaged over series."""
    rows, columns = (
        np.arange(0, size, -(-size // most)) for size, most in zip(change.shape, (MOST_ROWS, MOST_COLUMNS), strict=True)
    )
    rows = np.append(rows, len(change))
    cells = np.add.reduceat(np.add.reduceat(change, columns, 1), rows[:-1]) / np.diff(rows)[:, None]
    middles = (when[1:] + when[:-1]) / 2
    edges = np.concatenate([[2 * when[0] - middles[0]], middles, [2 * when[-1] - middles[-1]]])
    return edges[[*columns, len(when)]], rows - 0.5, np.minimum(cells, 1)


def plot_panel(
    time: pd.Index, names: Sequence[Hashable], change: np.ndarray, event: np.ndarray, events: Sequence[Event]
) -> Figure:
    figure, (top, bottom) = new_figure([1.2, 4.2], sharex=True)
    when, order = time_axis(time, bottom), _order(names, events)
    top.vlines(when[event > 1e-3], 0, event[event > 1e-3], color=ORANGE, linewidth=1.5)
    top.set(ylabel="P(event)", ylim=(0, 1.35), yticks=[0, 0.5, 1])
    for each in events:
        top.axvspan(*when[list(each.interval)], color=ORANGE, alpha=0.15, linewidth=0)
    largest_first = sorted(events, key=lambda each: -each.moved)
    label_apart(top, [(when[each.index], 1.08, f"{each.moved:,.0f} series") for each in largest_first], np.ptp(when))
    mesh = bottom.pcolormesh(*_pooled(change[order], when), cmap="Blues", vmin=0, vmax=1, rasterized=True)
    figure.colorbar(mesh, ax=bottom, label="P(change)", pad=0.01)
    bottom.invert_yaxis()
    if len(names) <= MOST_NAMED:
        name_ticks(bottom.yaxis, [str(names[row]) for row in order])
    else:
        bottom.set(yticks=[], ylabel=f"{len(names):,} series" + ", grouped by event" * bool(events))
    return figure
