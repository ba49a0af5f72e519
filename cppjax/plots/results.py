"""The figures of posteriors, tracked parameters and forecasts.

One series is drawn as its values above its probabilities, and a batch as a heat map with a row for each series. `along`
holds a result's arrays that run along time, by their names.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, PowerNorm
from matplotlib.figure import Figure

from cppjax.plots.style import BLUE, GREEN, GREY, ORANGE, draw_values, literal, name_ticks, new_figure, time_axis

MOST_NAMES, MOST_CLASSES = 30, 10
MOST_PARAMETERS = 6
LEAST_TOP = 0.01  # of an axis of probabilities, so that mere noise does not fill it
TITLES = {"change": "P(change here)", "last": "P(last change here)", "changed": "P(changed so far)"}


class PlottedValues(NamedTuple):
    """One series' values, and whatever else is known of them."""

    values: np.ndarray
    exposures: np.ndarray | None
    fitted: np.ndarray | None  # lines that break at the changes; or the middle, low and high of one that does not
    classes: tuple[object, ...]


def _draw_observed(axis: Axes, time: np.ndarray, observed: PlottedValues, changes: np.ndarray) -> None:
    values, exposures, fitted, classes = observed
    draw_values(axis, time, values if exposures is None else values / np.where(exposures > 0, exposures, np.nan))
    if exposures is not None:
        axis.set_ylabel("observed rate")
    if classes:
        axis.lines[0].set(linestyle="", marker="|", markersize=8, markeredgewidth=min(1, 300 / len(time)))
    if 0 < len(classes) <= MOST_CLASSES:
        name_ticks(axis.yaxis, [str(name) for name in classes])
    if fitted is not None and fitted.ndim == 2:
        axis.plot(time, fitted[0], color=BLUE)
        axis.fill_between(time, *fitted[1:], color=BLUE, alpha=0.2, linewidth=0)
    elif fitted is not None:
        for piece in np.split(np.arange(len(time)), changes):
            axis.plot(time[piece], fitted[piece], color=BLUE)
    for index in changes:
        axis.axvline(time[index], color=ORANGE, linewidth=0.8)


def _tracked(along: dict[str, np.ndarray]) -> list[str]:
    return [name for name in along if f"{name}_low" in along][:MOST_PARAMETERS]


def _draw_starts(axis: Axes, time: np.ndarray, along: dict[str, np.ndarray]) -> None:
    for name, colour, label in (("second_last", GREEN, "the one before"), ("last", BLUE, "last change")):
        if name in along:
            legend = f"{label} (none: {along[name][0]:.2f})"
            axis.fill_between(time[1:], along[name][1:], step="mid", color=colour, alpha=0.7, label=legend)
    axis.set(ylabel="probability", ylim=(0, None))
    axis.legend(frameon=False, fontsize=8)


def _draw_history(axis: Axes, time: np.ndarray, history: np.ndarray) -> None:
    shown = np.where(np.tri(len(history), dtype=bool), np.maximum(history, 1e-4), np.nan).T
    mesh = axis.pcolormesh(time, np.arange(len(time)), shown, norm=LogNorm(1e-4, 1), cmap="Blues", rasterized=True)
    axis.set_ylabel("index of the last change\n(0: none)")
    axis.figure.colorbar(mesh, ax=axis, label="P(i+) at that time", pad=0.01)


def _draw_band(axis: Axes, time: np.ndarray, name: str, middle: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    axis.plot(time, middle, color=BLUE)
    # An end that is far out at a few times must not flatten the rest.
    ends = [
        np.quantile(end[np.isfinite(end)], level) for end, level in ((low, 0.1), (high, 0.9)) if np.isfinite(end).any()
    ]
    bottom, top = min([*axis.get_ylim(), *ends]), max([*axis.get_ylim(), *ends])
    axis.fill_between(time, low, high, color=BLUE, alpha=0.2, linewidth=0)
    axis.set_ylim(bottom - 0.2 * (top - bottom), top + 0.2 * (top - bottom))
    axis.yaxis.label.set(**literal(name))


def one_series(
    along: dict[str, np.ndarray],
    labels: pd.Index,
    values: PlottedValues | None,
    name: str,
    bands: dict[str, np.ndarray],
) -> Figure:
    """`bands` has parameters' middles, lows and highs. Those of tracked parameters are in `along`."""
    tracked = {title: np.stack([along[title + end] for end in ("", "_low", "_high")]) for title in _tracked(along)}
    bands = tracked or dict(list(bands.items())[:MOST_PARAMETERS])
    panels = ["values"] * (values is not None)
    panels += [] if tracked else [field for field in ("last", "change", "changed", "history") if field in along]
    heights = [{"history": 3, "changed": 1}.get(panel, 1.7) for panel in panels] + [1.7] * len(bands)
    figure, axes = new_figure(heights, sharex=True)
    time = time_axis(labels, axes[-1])
    axes[0].title.set(**literal(name))
    for panel, axis in zip(panels, axes, strict=False):
        if panel == "values" and values is not None:
            _draw_observed(axis, time, values, np.flatnonzero(along.get("best", [])))
        elif panel == "last":
            _draw_starts(axis, time, along)
        elif panel == "history":
            _draw_history(axis, time, along[panel])
        else:
            axis.fill_between(time, along[panel], step="mid", color=ORANGE, alpha=0.7)
            top = max(along[panel].max(), LEAST_TOP) if panel == "change" else 1
            axis.set(ylabel=TITLES[panel].replace(" ", "\n", 1), ylim=(0, 1.05 * top))
    for (title, band), axis in zip(bands.items(), axes[len(panels) :], strict=True):
        _draw_band(axis, time, title, *band)
    return figure


def overview(along: dict[str, np.ndarray], labels: pd.Index, names: list[str]) -> Figure:
    """A row of colour for each series."""
    shown = _tracked(along) or [next(titled for titled in TITLES if titled in along)]
    figure, axes = new_figure([min(1.5 + 0.2 * len(names), 5)] * len(shown), sharex=True)
    time = time_axis(labels, axes[-1])
    for name, axis in zip(shown, axes, strict=True):
        style = {} if _tracked(along) else {"norm": PowerNorm(0.5, 0, 1), "cmap": "Blues"}
        mesh = axis.pcolormesh(time, np.arange(len(names)), along[name], rasterized=True, **style)
        title = name if _tracked(along) else TITLES[name] + "\nfirst column: none" * (name == "last")
        figure.colorbar(mesh, ax=axis, pad=0.01).ax.yaxis.label.set(**literal(title))
        axis.set(ylabel="series", ylim=(len(names) - 0.5, -0.5))
        if len(names) <= MOST_NAMES:
            name_ticks(axis.yaxis, names)
    axes[0].set_title(f"{len(names):,} series")
    return figure


def forecast(quantiles: np.ndarray, values: np.ndarray | None, labels: pd.Index, names: list[str]) -> Figure:
    """`quantiles` holds 5%, 25%, 50%, 75% and 95% for each series. One series is shown after its values."""
    figure, (axis,) = new_figure([3.0])
    places: Any = np.arange(len(names))
    if values is not None and len(names) == 1:
        time = time_axis(labels, axis)
        draw_values(axis, time, values)
        places = time[-1:] + (np.diff(time)[-1] if len(time) > 1 else 1)
    elif len(names) <= MOST_NAMES:
        name_ticks(axis.xaxis, names)
        axis.tick_params("x", labelrotation=90 * (len(names) > 8))
    axis.vlines(places, quantiles[0], quantiles[4], color=BLUE, linewidth=1.2, label="90%")
    axis.vlines(places, quantiles[1], quantiles[3], color=BLUE, linewidth=4, label="50%")
    axis.plot(places, quantiles[2], "o", color="white", markeredgecolor=GREY, markersize=4, label="median")
    axis.title.set(**literal(f"The next value of {names[0] if len(names) == 1 else 'each series'}"))
    axis.legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
    return figure
