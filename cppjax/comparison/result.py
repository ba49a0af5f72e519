"""Jacobi, exact and MCMC side by side, with a verdict."""

import dataclasses
import html
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cppjax.inference.posterior import Posterior
from cppjax.tables import text
from cppjax.tables.labelled import Labelled

if TYPE_CHECKING:
    from cppjax.truth import Truth

AGREES, JACOBI_OFF, NOT_CONVERGED, MODEL_WRONG = (
    "agrees",
    "Jacobi is off",
    "no verdict",
    "exact and MCMC disagree",
)
MAX_MCMC_ERROR = 0.1
SHOWN = 10


def distance(p: np.ndarray, q: np.ndarray) -> Any:
    return abs(p - q).sum(-1) / 2


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Three answers to one question. Every array has one leading axis, with a row for each series.

    Attributes:
        jacobi: The Jacobi recursion's `Posterior`, with its history.
        exact: The exact `Posterior`, with its history.
        mcmc: The `Truth` from NumPyro; NaN for a series that it was not run on.
        tolerance: The total variation up to which Jacobi counts as right.
        sampled: The positions of the series that MCMC was run on: those on which Jacobi is worst.
        sweeps_needed: The fewest sweeps tried that bring Jacobi within the tolerance; infinite if none did.
    """

    jacobi: Posterior
    exact: Posterior
    mcmc: "Truth"
    tolerance: float
    _series: list[Labelled]
    sampled: np.ndarray
    sweeps_needed: np.ndarray
    _most_sweeps: int
    _notes: tuple[str, ...]

    @property
    def share_within_tolerance(self) -> float:
        """The share of series on which Jacobi's final P(i+) is within the tolerance of exact."""
        return float(np.mean(distance(self.jacobi.last, self.exact.last) <= self.tolerance))

    def plot(self, series: int | None = None) -> Any:
        """One series by position, with the three P(i+) and Jacobi's error over time; or an overview of a batch."""
        from cppjax.comparison import plot

        return plot.batch(self) if series is None and len(self._series) > 1 else plot.one(self, series or 0)

    def to_xarray(self) -> Any:
        """The three P(i+), and Jacobi's error, over (series, time)."""
        found = self.exact.to_xarray()[["last"]].rename(last="exact")
        arrays = {"jacobi": self.jacobi.last, "mcmc": self.mcmc.last, "error_over_time": self.error_over_time}
        return found.assign({name: (found["exact"].dims, own) for name, own in arrays.items()})

    @property
    def error_over_time(self) -> np.ndarray:
        """`(series, n)` The total variation of Jacobi's P(i+) from exact, after every value."""
        return np.where(np.isnan(self.exact.changed), np.nan, distance(self.jacobi.history, self.exact.history))

    @property
    def verdict(self) -> Any:
        """ "agrees", "Jacobi is off", "no verdict" or "exact and MCMC disagree"; a list for several series."""
        verdicts = self.to_frame()["verdict"].tolist()
        return verdicts[0] if len(verdicts) == 1 else verdicts

    def to_frame(self) -> pd.DataFrame:
        """A row for each series. `tv`, `largest`, `shift` (of the mode) and `z` (in MCSE) concern P(i+)."""
        truth, answers = (
            self.mcmc,
            {"jacobi": self.jacobi.last, "exact": self.exact.last, "mcmc": self.mcmc.last},
        )
        columns: dict[str, Any] = {"series": [series.name for series in self._series]}
        for name, last in answers.items():
            columns[f"{name}_mode"] = last.argmax(-1)
        # A probability that no draw has shown has a standard error of 0, which would make any gap infinite.
        mcse = np.hypot(truth.mcse.last, 1 / np.maximum(truth.draws, 1)[:, None])
        for ours, theirs in (("jacobi", "exact"), ("jacobi", "mcmc"), ("exact", "mcmc")):
            gap, pair = abs(answers[ours] - answers[theirs]), f"{ours}_{theirs}"
            columns |= {f"{pair}_tv": gap.sum(-1) / 2, f"{pair}_largest": gap.max(-1)}
            columns[f"{pair}_shift"] = columns[f"{ours}_mode"] - columns[f"{theirs}_mode"]
            if theirs == "mcmc":
                columns[f"{pair}_z"] = (gap / mcse).max(-1)
        errors = self.error_over_time
        columns |= {"mean_tv_over_time": np.nanmean(errors, -1), "worst_tv_over_time": np.nanmax(errors, -1)}
        columns |= {"mcmc_error": truth.error}
        columns |= {name: getattr(truth, name) for name in ("rhat", "ess", "divergences", "draws", "stopped")}
        apart = np.maximum(columns["exact_mcmc_tv"], distance(self.exact.second_last, truth.second_last))
        is_sampled = np.isin(np.arange(len(apart)), self.sampled)
        columns |= {"sweeps_needed": self.sweeps_needed, "sampled": is_sampled}
        for name in ("mcmc_mode", "jacobi_mcmc_shift", "exact_mcmc_shift"):
            columns[name] = (
                columns[name] if is_sampled.all() else pd.Series(columns[name], dtype="Int64").where(is_sampled)
            )
        verdict = np.select(
            [
                is_sampled & (~truth.converged | (truth.error > MAX_MCMC_ERROR)),
                apart > 4 * truth.error + 0.005 + (0 if self.exact.error is None else self.exact.error),
                columns["jacobi_exact_tv"] > self.tolerance,
            ],
            [NOT_CONVERGED, MODEL_WRONG, JACOBI_OFF],
            AGREES,
        )
        return pd.DataFrame(columns | {"verdict": verdict})

    def _place(self, row: int, index: int) -> str:
        return f"{text.label(self._series[row].time[index])} (index {index})" if index else "none"

    def _explain(self, row: Any) -> str:
        if row.verdict == NOT_CONVERGED:
            return "The chains have not converged, so no verdict. Raise draws and warmup."
        if row.verdict == MODEL_WRONG:
            return (
                "Exact and MCMC disagree by more than Monte Carlo error explains. The model's evidence formula "
                "probably does not match its prior and likelihood; cppjax.testing.check_model can locate that."
            )
        gap = f"its final P(i+) is {row.jacobi_exact_tv:.3f} from exact (tolerance {self.tolerance:g})"
        if row.verdict == JACOBI_OFF:
            return f"Jacobi is off: {gap}, while MCMC confirms exact. {self._remedy()}"
        earlier = f" Earlier in the series it was off by up to {row.worst_tv_over_time:.2f}."
        return f"Jacobi agrees: {gap}, and MCMC confirms exact." + earlier * (row.worst_tv_over_time > self.tolerance)

    def _remedy(self) -> str:
        needed, most = self.sweeps_needed, self._most_sweeps
        if np.isnan(needed).any():
            return "No number of sweeps mends the paper's evidence. Use exact."
        if np.isfinite(needed).all():
            sweeps = f"{needed.max():.0f} sweep{'s' * bool(needed.max() > 1)}"
            return f"{sweeps} would reach the tolerance{' on all' * (len(needed) > 1)}; exact is faster."
        short = f" on {np.isinf(needed).sum():,} of them" * (len(needed) > 1)
        return f"No practical number of sweeps would do: {most:,} still miss the tolerance{short}. Use exact."

    def _batch_report(self, rows: list[Any]) -> str:
        def figure(value: float) -> str:
            return "" if np.isnan(value) else f"{value:.3f}"

        worst, sampled = sorted(rows, key=lambda row: -row.jacobi_exact_tv)[:SHOWN], [rows[k] for k in self.sampled]
        headings = ("series", "last change", "Jacobi-exact TV", "sweeps needed", "exact-MCMC TV", "R-hat", "verdict")
        cells = [
            (
                r.series,
                self._place(r.Index, r.exact_mode),
                figure(r.jacobi_exact_tv),
                f"{r.sweeps_needed:.0f}" if np.isfinite(r.sweeps_needed) else f"> {self._most_sweeps}",
                figure(r.exact_mcmc_tv),
                figure(r.rhat),
                r.verdict,
            )
            for r in worst
        ]
        share, doubtful = (
            self.share_within_tolerance,
            [row for row in sampled if row.verdict in (NOT_CONVERGED, MODEL_WRONG)],
        )
        names = (
            "all"
            if len(sampled) == len(rows)
            else f"the worst {len(sampled)} ({text.printable(', '.join(row.series for row in sampled[:SHOWN]))})"
        )
        outcome = f"For {len(doubtful)} of those: {self._explain(doubtful[0])}" if doubtful else "It confirms exact."
        lines = [
            f"Jacobi is within {self.tolerance:g} of exact on {round(share * len(rows)):,} of {len(rows):,} series "
            f"({share:.0%}).",
            *[self._remedy()] * (share < 1),
            f"MCMC was run on {names}. {outcome}",
        ]
        return "\n".join(
            [*(textwrap.fill(line, 100) for line in lines), "", "The worst series:", text.table(headings, cells)]
        )

    def __repr__(self) -> str:
        return "\n\n".join([*(f"Note: {note}" for note in self._notes), self._report()])

    def _report(self) -> str:
        rows = list(self.to_frame().itertuples())
        if len(rows) > 1:
            return self._batch_report(rows)
        row, fields = rows[0], rows[0]._asdict()
        names = {"jacobi": "Jacobi", "exact": "exact", "mcmc": "MCMC"}
        modes = [
            (title, self._place(0, fields[f"{name}_mode"]), f"{getattr(self, name).last[0].max():.3f}")
            for name, title in names.items()
        ]
        gaps = [
            (
                " - ".join(names[name] for name in pair.split("_")),
                *(f"{fields[f'{pair}_{measure}']:.4f}" for measure in ("tv", "largest")),
                str(fields[f"{pair}_shift"]),
                f"{fields[f'{pair}_z']:.1f}" if f"{pair}_z" in fields else "",
            )
            for pair in ("jacobi_exact", "jacobi_mcmc", "exact_mcmc")
        ]
        return "\n\n".join(
            [
                f"{text.printable(row.series)}: {len(self._series[0].values)} values",
                text.table(("method", "likeliest last change", "P(i+)"), modes),
                text.table(("P(i+)", "total variation", "largest error", "mode shift", "largest error / MCSE"), gaps),
                f"Jacobi's error over time: mean {row.mean_tv_over_time:.3f}, worst {row.worst_tv_over_time:.3f}.\n"
                f"MCMC: {row.draws} draws a chain, stopped by its {row.stopped}; expected error {row.mcmc_error:.4f},\n"
                f"R-hat {row.rhat:.3f}, ESS {row.ess:.0f}, {row.divergences} divergences.",
                textwrap.fill(f"Verdict: {self._explain(row)}", 100),
            ]
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
