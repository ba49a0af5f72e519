"""The figure of `detect`: each series with its fitted segments, above the probability of a change at each index."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cppjax.io.text import shortened
from cppjax.plots.style import BLUE, GREY, ORANGE, draw_values, label_apart, literal, name_ticks, new_figure, time_axis

MOST_CYCLES = 25  # with more, a fitted season is a solid band that hides the values
MOST_LANES, LANE = 8, 0.85  # channels shown, and the share of its lane that one fills
LONGEST_NAME, LONGEST_TITLE = 24, 40


class Mark(NamedTuple):
    """A headline change. Its probability is that of the indices in `window`."""

    at: int
    probability: float
    window: slice
    interval: tuple[int, int]
    channels: tuple[str | int, ...]


class Drawing(NamedTuple):
    """What the figure shows of one series."""

    name: str
    time: pd.Index
    values: np.ndarray  # (n, channels)
    level: np.ndarray  # the same, without seasons
    bands: np.ndarray  # (n, channels, 3)
    probability: np.ndarray
    changed: float
    changes: list[Mark]
    minor: list[int]
    earlier: list[int]
    cuts: list[int]  # between the fitted segments
    spikes: list[int]
    channels: tuple[str | int, ...]


def lanes_of(drawing: Drawing, fit: np.ndarray) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return the names, values and fit of the channels that moved most often, each scaled to a lane of its own."""
    values = drawing.values
    moves = collections.Counter(name for change in drawing.changes for name in change.channels)
    shown = sorted(sorted(range(values.shape[1]), key=lambda k: -moves[drawing.channels[k]])[:MOST_LANES], reverse=True)
    low, high = (each.reduce(values[:, shown]) for each in (np.fmin, np.fmax))
    scale = LANE / np.where(high > low, high - low, 1)
    offset = np.arange(len(shown)) - scale * (low + high) / 2
    names = [shortened(str(drawing.channels[k]), LONGEST_NAME) for k in shown]
    return names, values[:, shown] * scale + offset, (fit[:, shown].swapaxes(1, -1) * scale + offset).swapaxes(1, -1)


def lanes_left_out(drawing: Drawing) -> str:
    return f"{MOST_LANES} of the {len(drawing.channels):,} channels" * (len(drawing.channels) > MOST_LANES)


def _draw_windows(drawing: Drawing, time: np.ndarray, axis: Axes) -> None:
    """A change's probability is that of a window of places, so its box is as wide as those and as high as that."""
    for k, change in enumerate(drawing.changes):
        ends, label = time[[change.window.start, change.window.stop - 1]], None if k else "in this window"
        axis.fill_between(ends, change.probability, color=ORANGE, alpha=0.18, linewidth=0, label=label)
    middles = [(time[each.window.start] + time[each.window.stop - 1]) / 2 for each in drawing.changes]
    chances = [change.probability for change in drawing.changes]
    label_apart(axis, [(x, p + 0.05, f"{p:.2f}") for x, p in zip(middles, chances, strict=True)], np.ptp(time))
    if drawing.changes:
        axis.legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1), handlelength=1)


def _draw(drawing: Drawing, top: Axes, bottom: Axes) -> None:
    bottom.sharex(top)
    top.tick_params(labelbottom=False)
    time, values, fit = time_axis(drawing.time, bottom), drawing.values, np.dstack([drawing.level, drawing.bands])
    if drawing.channels:
        names, values, fit = lanes_of(drawing, fit)
        name_ticks(top.yaxis, names)
    draw_values(top, time, values)
    spikes = drawing.spikes if values.shape[1] == 1 else []
    top.plot(time[spikes], values[spikes, 0], "x", color=GREY, markersize=5)
    limits = top.get_ylim()
    for channel in range(fit.shape[1]):
        # NaN between segments breaks the line there.
        when = np.insert(time.astype(float), drawing.cuts, np.nan)
        level, fitted, low, high = np.insert(fit[:, channel], drawing.cuts, np.nan, 0).T
        top.plot(when, level, color=BLUE, linewidth=1.8)
        swings = fit[:, channel, 1] - fit[:, channel, 0]
        if not abs(np.diff(swings)).sum() > 2 * MOST_CYCLES * np.ptp(swings):
            top.plot(when, fitted, color=BLUE, linewidth=0.6)
            top.fill_between(when, low, high, color=BLUE, alpha=0.15, linewidth=0)
    top.set(ylim=limits, ylabel=lanes_left_out(drawing) if drawing.channels else "value")
    name = shortened(drawing.name, LONGEST_TITLE) if drawing.channels else drawing.name
    top.title.set(**literal(f"{name}: P(anything changed) = {drawing.changed:.3f}"))

    likely = drawing.probability > 1e-3
    bottom.vlines(time[likely], 0, drawing.probability[likely], color=ORANGE, linewidth=1.5, label="at this place")
    bottom.set(ylabel="probability", ylim=(0, 1.25), yticks=[0, 0.5, 1])
    for index in drawing.minor:
        top.axvline(time[index], color=ORANGE, linewidth=0.6, linestyle=":", alpha=0.5)
    for index in drawing.earlier:
        top.axvline(time[index], color=GREY, linewidth=0.8, linestyle="--")
    for change in drawing.changes:
        top.axvline(time[change.at], color=ORANGE, linewidth=0.8)
    _draw_windows(drawing, time, bottom)


def figure_of(shown: Sequence[Drawing], title: str) -> Figure:
    """Draw the series one below another."""
    heights = [height for each in shown for height in (max(2.4, 0.6 * min(len(each.channels), MOST_LANES)), 0.9)]
    figure, axes = new_figure(heights)
    for drawing, top, bottom in zip(shown, axes[::2], axes[1::2], strict=True):
        _draw(drawing, top, bottom)
    if title:
        figure.suptitle(title)
    return figure
