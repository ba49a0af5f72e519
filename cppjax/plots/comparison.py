"""The figures of `compare`: one series' three answers and Jacobi's error over time, or an overview of a batch."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cppjax.io.labelled import Labelled
from cppjax.plots.style import BLUE, GREEN, GREY, ORANGE, literal, new_figure, time_axis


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
