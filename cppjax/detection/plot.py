"""The figure of `detect`."""

import collections
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cppjax.detection.findings import Finding, largest_size, measured, windows_of
from cppjax.detection.shared_events import SharedEvents
from cppjax.io.aligning import aligned
from cppjax.io.labelled import Labelled
from cppjax.io.text import shortened
from cppjax.panels.plot import plot_panel
from cppjax.plots.style import BLUE, GREY, ORANGE, draw_values, literal, name_ticks, new_figure, time_axis

MOST_SERIES = 6
MOST_LABELS = 12
MOST_LANES, LANE = 8, 0.85  # channels shown, and the share of its lane that one fills
LONGEST_NAME, LONGEST_TITLE = 24, 40


def _in_lanes(finding: Finding, values: np.ndarray, bands: np.ndarray, axis: Axes) -> tuple[np.ndarray, np.ndarray]:
    """The channels that moved most often, each scaled to a lane of its own, since their units differ."""
    moves = collections.Counter(name for change in finding.changes for name in change.channels)
    shown = sorted(sorted(range(values.shape[1]), key=lambda k: -moves[finding.channels[k]])[:MOST_LANES], reverse=True)
    low, high = (each.reduce(values[:, shown]) for each in (np.fmin, np.fmax))
    scale = LANE / np.where(high > low, high - low, 1)
    offset = np.arange(len(shown)) - scale * (low + high) / 2
    name_ticks(axis.yaxis, [shortened(str(finding.channels[k]), LONGEST_NAME) for k in shown])
    return values[:, shown] * scale + offset, bands[:, shown] * scale[:, None] + offset[:, None]


def _draw_windows(finding: Finding, time: np.ndarray, axis: Axes) -> None:
    """A change's probability is that of a window of places, so its box is as wide as those and as high as that."""
    windows = windows_of(finding.changepoints, finding.n)
    for k, (change, (_, window)) in enumerate(zip(finding.changes, windows, strict=True)):
        ends, label = time[[window.start, window.stop - 1]], None if k else "in this window"
        axis.fill_between(ends, change.probability, color=ORANGE, alpha=0.18, linewidth=0, label=label)
        if len(finding.changes) <= MOST_LABELS:
            axis.text(ends.mean(), change.probability + 0.05, f"{change.probability:.2f}", ha="center", fontsize=8)
    if finding.changes:
        axis.legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1), handlelength=1)


def _draw(finding: Finding, top: Axes, bottom: Axes) -> None:
    bottom.sharex(top)
    top.tick_params(labelbottom=False)
    time, bands = time_axis(finding.time, bottom), finding.bands.reshape(finding.n, -1, 3)
    values = measured(finding).reshape(finding.n, -1)[:, : bands.shape[1]]
    if finding.channels:
        values, bands = _in_lanes(finding, values, bands, top)
    draw_values(top, time, values)
    spikes = list(finding.spikes) if values.shape[1] == 1 else []
    top.plot(time[spikes], values[spikes, 0], "x", color=GREY, markersize=5)
    limits = top.get_ylim()
    for channel in range(bands.shape[1]):
        # NaN between segments breaks the line there.
        cuts = [segment.start for segment in finding.segments[1:]]
        when, (level, low, high) = (
            np.insert(time.astype(float), cuts, np.nan),
            np.insert(bands[:, channel], cuts, np.nan, 0).T,
        )
        top.plot(when, level, color=BLUE, linewidth=0.9 if finding.season else 1.8)
        top.fill_between(when, low, high, color=BLUE, alpha=0.15, linewidth=0)
    top.set(ylim=limits, ylabel="" if finding.channels else "value")
    name = shortened(finding.name, LONGEST_TITLE) if finding.channels else finding.name
    top.title.set(**literal(f"{name}: P(anything changed) = {finding.changed:.3f}"))

    likely = finding.probability > 1e-3
    bottom.vlines(time[likely], 0, finding.probability[likely], color=ORANGE, linewidth=1.5, label="at this place")
    bottom.set(ylabel="probability", ylim=(0, 1.25), yticks=[0, 0.5, 1])
    for change in finding.minor:
        top.axvline(time[change.index], color=ORANGE, linewidth=0.6, linestyle=":", alpha=0.5)
    for change in finding.changes:
        top.axvline(time[change.index], color=ORANGE, linewidth=0.8)
    _draw_windows(finding, time, bottom)


def plot_findings(findings: Sequence[Finding]) -> Figure:
    shown = (
        findings
        if len(findings) <= MOST_SERIES
        else sorted(findings, key=lambda finding: (-largest_size(finding), -finding.changed))[:MOST_SERIES]
    )
    figure, axes = new_figure(
        [height for each in shown for height in (max(2.4, 0.6 * min(len(each.channels), MOST_LANES)), 0.9)]
    )
    for finding, top, bottom in zip(shown, axes[::2], axes[1::2], strict=True):
        _draw(finding, top, bottom)
    if len(findings) > len(shown):
        figure.suptitle(f"The {len(shown)} of {len(findings):,} series with the largest changes")
    return figure


def plot_events(findings: Sequence[Finding], shared: SharedEvents) -> Figure:
    alignment = aligned([Labelled(finding.name, finding.values, finding.time) for finding in findings])
    change = np.nan_to_num(alignment.placed([finding.probability for finding in findings]))
    return plot_panel(alignment.time, [finding.name for finding in findings], change, shared.event, shared.events)
