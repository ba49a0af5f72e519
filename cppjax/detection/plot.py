"""The figure of `detect`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cppjax.detection.findings import Finding, largest_size, measured
from cppjax.detection.shared_events import SharedEvents
from cppjax.panels.plot import plot_panel
from cppjax.plots.style import BLUE, GREY, ORANGE, draw_values, literal, new_figure, time_axis
from cppjax.tables.aligning import aligned
from cppjax.tables.labelled import Labelled

MOST_SERIES = 6
MOST_LABELS = 12


def _draw(finding: Finding, top: Any, bottom: Any) -> None:
    bottom.sharex(top)
    top.tick_params(labelbottom=False)
    time, bands = time_axis(finding.time, bottom), finding.bands.reshape(finding.n, -1, 3)
    values = measured(finding).reshape(finding.n, -1)[:, : bands.shape[1]]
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
        colour = BLUE if bands.shape[1] == 1 else f"C{channel % 10}"
        top.plot(when, level, color=colour, linewidth=0.9 if finding.season else 1.8)
        top.fill_between(when, low, high, color=colour, alpha=0.15, linewidth=0)
    top.set(ylim=limits, ylabel="value")
    top.title.set(**literal(f"{finding.name}: P(anything changed) = {finding.changed:.3f}"))

    likely = finding.probability > 1e-3
    bottom.vlines(time[likely], 0, finding.probability[likely], color=ORANGE, linewidth=1.5)
    bottom.set(ylabel="P(change)", ylim=(0, 1.25), yticks=[0, 0.5, 1])
    for change in finding.minor:
        top.axvline(time[change.index], color=ORANGE, linewidth=0.6, linestyle=":", alpha=0.5)
    for change in finding.changes:
        top.axvline(time[change.index], color=ORANGE, linewidth=0.8)
        bottom.axvspan(*time[list(change.interval)], color=ORANGE, alpha=0.15, linewidth=0)
        if len(finding.changes) <= MOST_LABELS:
            bottom.text(time[change.index], 1.05, f"{change.probability:.2f}", ha="center", fontsize=8)


def plot_findings(findings: Sequence[Finding]) -> Figure:
    shown = (
        findings
        if len(findings) <= MOST_SERIES
        else sorted(findings, key=lambda finding: (-largest_size(finding), -finding.changed))[:MOST_SERIES]
    )
    figure, axes = new_figure([2.4, 0.9] * len(shown))
    for finding, top, bottom in zip(shown, axes[::2], axes[1::2], strict=True):
        _draw(finding, top, bottom)
    if len(findings) > len(shown):
        figure.suptitle(f"The {len(shown)} of {len(findings):,} series with the largest changes")
    return figure


def plot_events(findings: Sequence[Finding], shared: SharedEvents) -> Figure:
    alignment = aligned([Labelled(finding.name, finding.values, finding.time) for finding in findings])
    change = np.nan_to_num(alignment.placed([finding.probability for finding in findings]))
    return plot_panel(alignment.time, [finding.name for finding in findings], change, shared.event, shared.events)
