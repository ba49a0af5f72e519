"""The figures of `compare` and `calibration`.

For Jacobi alone there are one series' three answers, or an overview of a batch. For several methods there are their
errors over time and against their cost, and their reliability diagrams.
"""

import itertools
import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cppjax.io.labelled import Labelled
from cppjax.plots.style import BLUE, GREEN, GREY, ORANGE, PALETTE, literal, new_figure, time_axis

MARKERS = "osD^vP*Xh"  # one more than the colours, so that no two of 72 methods look alike


def one(
    series: Labelled, title: str, lasts: np.ndarray, mcse: np.ndarray, errors: np.ndarray, tolerance: float
) -> Figure:
    """`lasts` has the P(i+) of Jacobi, exact and MCMC. `errors` has Jacobi's total variation after each value."""
    figure, (top, middle, bottom) = new_figure([1.7, 2.2, 1.3], sharex=True)
    time, (jacobi, exact, mcmc) = time_axis(series.time, bottom), lasts

    top.plot(time, series.values, ".-", color=GREY, linewidth=0.8, markersize=3)
    if mode := exact.argmax():
        top.axvline(time[mode], color=BLUE, linewidth=1)
    top.title.set(**literal(title))
    top.set_ylabel("value")

    middle.plot(time, exact, color=BLUE, drawstyle="steps-mid", label="exact")
    middle.plot(time, jacobi, "x", color=ORANGE, markersize=5, label="Jacobi")
    middle.errorbar(
        time, mcmc, 2 * mcse, fmt=".", color=GREEN, markersize=4, capsize=2, label="MCMC ± 2 standard errors"
    )
    middle.set_ylabel("P(last change here)\nfirst point: no change")
    middle.legend(frameon=False)

    bottom.fill_between(time, errors, color=ORANGE, alpha=0.7, linewidth=0)
    bottom.axhline(tolerance, color=GREY, linestyle=":", label="tolerance")
    bottom.set(ylabel="Jacobi's error\n(total variation)", ylim=(0, 1.6 * max(np.nanmax(errors), tolerance)))
    bottom.legend(frameon=False, loc="upper right")
    return figure


def batch(summary: pd.DataFrame, errors: np.ndarray, tolerance: float) -> Figure:
    """`summary` is `Comparison.to_frame`, and `errors` has Jacobi's total variation along (series, time)."""
    share = np.mean(summary["jacobi_exact_tv"] <= tolerance)
    order = np.argsort(-summary["jacobi_exact_tv"].to_numpy(), kind="stable")
    ranks, worst = np.arange(1, len(order) + 1), summary.iloc[order]
    figure, (top, bottom) = new_figure([2.4, 2.8])
    top.plot(ranks, worst["jacobi_exact_tv"], ".", color=ORANGE, label="Jacobi")
    top.plot(ranks, worst["exact_mcmc_tv"], "x", color=GREEN, label="MCMC")
    top.axhline(tolerance, color=GREY, linestyle=":", label="tolerance")
    top.set(xlabel="series, worst first", ylabel="final distance from exact\n(total variation)")
    top.set_title(f"Jacobi ends within the tolerance on {share:.0%} of {len(order):,} series")
    top.legend(frameon=False)
    mesh = bottom.pcolormesh(
        np.arange(errors.shape[1]), ranks, errors[order], vmin=0, vmax=1, cmap="Oranges", rasterized=True
    )
    bottom.set(xlabel="index", ylabel="series, worst first", ylim=(len(order) + 0.5, 0.5))
    for axis in (top.xaxis, bottom.yaxis):
        axis.get_major_locator().set_params(integer=True)
    figure.colorbar(mesh, ax=bottom, label="Jacobi's error after each value", pad=0.01)
    return figure


def methods(
    summary: pd.DataFrame, errors: dict[str, np.ndarray], labels: pd.Index, title: str, tolerance: float
) -> Figure:
    """`summary` is `MethodComparison.to_frame`, and `errors` has each method's total variation along time."""
    figure, (top, bottom) = new_figure([2.8, 2.8])
    time, lines = time_axis(labels, top), []
    points = summary.assign(error=summary["over_time"].fillna(summary["end"]))
    for row, colour, marker in zip(points.itertuples(), itertools.cycle(PALETTE), itertools.cycle(MARKERS)):
        style: dict[str, Any] = {"color": colour, "marker": marker, "clip_on": False}
        last = np.flatnonzero(np.isfinite(errors[row.method]))[-1:]
        lines += top.plot(time, errors[row.method], linewidth=1.2, markevery=list(last), **style)
        bottom.plot(row.seconds, row.error, markerfacecolor="white" if np.isnan(row.over_time) else colour, **style)
    for _, family in points.groupby(points["method"].str.replace(r"[\d.,]+", "#", regex=True)):
        bottom.plot(*family.sort_values("error")[["seconds", "error"]].values.T, color=GREY, linewidth=0.7, zorder=1)
    for axis in (top, bottom):
        axis.axhline(tolerance, color=GREY, linestyle=":")
        axis.set_yscale("symlog", linthresh=1e-3, linscale=0.5)
        axis.set_ylim(0, 1)
    top.set_ylabel("total variation from exact\ndotted: the tolerance")
    top.title.set(**literal(title))
    bottom.set(xlabel="seconds, compiling apart", ylabel="mean error over time\nhollow: at the end")
    if points["seconds"].notna().any():
        bottom.set(xscale="log", xlim=(points["seconds"].min() / 3, points["seconds"].max() * 3))
    else:
        bottom.text(0.5, 0.85, "Stored answers have no time.", ha="center", transform=bottom.transAxes)
    legend = figure.legend(lines, [""] * len(lines), loc="outside right upper", frameon=False)
    for text, name in zip(legend.get_texts(), errors, strict=True):
        text.set(**literal(name[:30]))
    return figure


def reliability(bins: pd.DataFrame) -> Figure:
    """`bins` is `Calibration.to_frame`."""
    groups = bins.groupby("method", sort=False)
    columns = min(len(groups), 3)
    figure, axes = new_figure([2.8] * math.ceil(len(groups) / columns), columns, sharey=True)
    for axis, (name, rows) in zip(axes, groups, strict=False):
        axis.plot([0, 1], [0, 1], color=GREY, linewidth=0.7)
        axis.vlines(rows["stated"], rows["low"], rows["high"], color=BLUE, alpha=0.3, linewidth=6)
        axis.scatter(rows["stated"], rows["came_true"], 16, np.where(rows["within"], BLUE, ORANGE), zorder=3)
        axis.set_xlabel("stated probability")
        axis.title.set(**literal(name[:30]))
    for axis in axes[len(groups) :]:
        axis.remove()
    figure.supylabel("share that came true\norange: outside its band", fontsize="medium", multialignment="center")
    return figure
