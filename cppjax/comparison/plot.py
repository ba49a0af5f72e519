"""The figure of `compare`."""

import numpy as np
from matplotlib.figure import Figure

from cppjax.comparison.result import AGREES, JACOBI_OFF, Comparison
from cppjax.errors import InputError
from cppjax.plots.style import BLUE, GREEN, GREY, ORANGE, literal, new_figure, time_axis


def one(report: Comparison, row: int) -> Figure:
    if not 0 <= row < len(report._series):
        raise InputError(f"series must be a position from 0 to {len(report._series) - 1}, not {row}.")
    series, summary = report._series[row], report.to_frame().iloc[row]
    figure, (top, middle, bottom) = new_figure([1.7, 2.2, 1.3], sharex=True)
    time, n = time_axis(series.time, bottom), len(series.values)

    top.plot(time, series.values, ".-", color=GREY, linewidth=0.8, markersize=3)
    if summary["exact_mode"]:
        top.axvline(time[summary["exact_mode"]], color=BLUE, linewidth=1)
    verdict = {AGREES: "Jacobi agrees at the last value", JACOBI_OFF: "Jacobi is off at the last value"}
    top.title.set(**literal(f"{series.name}: {verdict.get(summary['verdict'], summary['verdict'])}"))
    top.set_ylabel("value")

    middle.plot(time, report.exact.last[row, :n], color=BLUE, drawstyle="steps-mid", label="exact")
    middle.plot(time, report.jacobi.last[row, :n], "x", color=ORANGE, markersize=5, label="Jacobi")
    bars = 2 * report._mcmc.truth.mcse.last[row, :n]
    middle.errorbar(
        time,
        report._mcmc.truth.last[row, :n],
        bars,
        fmt=".",
        color=GREEN,
        markersize=4,
        capsize=2,
        label="MCMC ± 2 standard errors",
    )
    middle.set_ylabel("P(last change here)\nfirst point: no change")
    middle.legend(frameon=False)

    errors = report.error_over_time[row, :n]
    bottom.fill_between(time, errors, color=ORANGE, alpha=0.7, linewidth=0)
    bottom.axhline(report.tolerance, color=GREY, linestyle=":", label="tolerance")
    bottom.set(ylabel="Jacobi's error\n(total variation)", ylim=(0, 1.6 * max(np.nanmax(errors), report.tolerance)))
    bottom.legend(frameon=False, loc="upper right")
    return figure


def batch(report: Comparison) -> Figure:
    summary, errors = report.to_frame(), report.error_over_time
    order = np.argsort(-summary["jacobi_exact_tv"].to_numpy(), kind="stable")
    ranks, worst = np.arange(1, len(order) + 1), summary.iloc[order]
    figure, (top, bottom) = new_figure([2.4, 2.8])
    top.plot(ranks, worst["jacobi_exact_tv"], ".", color=ORANGE, label="Jacobi")
    top.plot(ranks, worst["exact_mcmc_tv"], "x", color=GREEN, label="MCMC")
    top.axhline(report.tolerance, color=GREY, linestyle=":", label="tolerance")
    top.set(xlabel="series, worst first", ylabel="final distance from exact\n(total variation)")
    top.set_title(f"Jacobi ends within the tolerance on {report.share_within_tolerance:.0%} of {len(order):,} series")
    top.legend(frameon=False)
    mesh = bottom.pcolormesh(
        np.arange(errors.shape[1]), ranks, errors[order], vmin=0, vmax=1, cmap="Oranges", rasterized=True
    )
    bottom.set(xlabel="index", ylabel="series, worst first", ylim=(len(order) + 0.5, 0.5))
    for axis in (top.xaxis, bottom.yaxis):
        axis.get_major_locator().set_params(integer=True)
    figure.colorbar(mesh, ax=bottom, label="Jacobi's error after each value", pad=0.01)
    return figure
