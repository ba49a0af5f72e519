"""`Comparison`: Jacobi, exact and MCMC side by side, with a verdict.

Jacobi is judged by its total variation from exact. Exact is judged by whether MCMC agrees with it to within Monte Carlo
error.
"""

import dataclasses
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cppjax.comparison.mcmc_check import EXACT, MCMC, McmcCheck, McmcResults, are_apart, distance, is_unconverged
from cppjax.errors import InputError
from cppjax.inference.posterior import Posterior
from cppjax.io import text
from cppjax.io.labelled import Labelled
from cppjax.io.report import Paragraph, Printable
from cppjax.numerics.types import Values
from cppjax.runtime.progress import progress_bar

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

    from cppjax.truth import Truth


AGREES, JACOBI_OFF, NOT_CONVERGED, MODEL_WRONG = (
    "agrees",
    "Jacobi is off",
    "no verdict",
    "exact and MCMC disagree",
)
SHOWN = 10


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Printable):
    """Three answers to one question. Every array has one leading axis, with a row for each series.

    Attributes:
        jacobi: The Jacobi recursion's `Posterior`, with its history.
        exact: The exact `Posterior`, with its history.
        tolerance: The total variation up to which Jacobi counts as right.
        sweeps_needed: The fewest sweeps tried that bring Jacobi within the tolerance; infinite if none did.
    """

    jacobi: Posterior
    exact: Posterior
    _mcmc: McmcResults
    tolerance: float
    _series: list[Labelled]
    sweeps_needed: np.ndarray
    _most_sweeps: int
    _notes: tuple[str, ...]
    _pending: McmcCheck | None = None  # while some series are still to be sampled

    @property
    def mcmc(self) -> "Truth":
        """The `Truth` from NumPyro. Reading it samples the series that the report left out.

        If `mcmc_on` was given, they stay NaN instead.
        """
        if (check := self._pending) is not None:
            rest = np.setdiff1d(np.arange(len(self._series)), self.sampled)
            with progress_bar("Sampling", step=0.01) as report:
                vars(self).update(_mcmc=check.run(rest, self.exact, report, self._mcmc), _pending=None)
        return self._mcmc.truth

    @property
    def sampled(self) -> np.ndarray:
        """The positions of the series that MCMC has been run on so far: those on which Jacobi is worst."""
        return self._mcmc.sampled

    @property
    def share_within_tolerance(self) -> float:
        """The share of series on which Jacobi's final P(i+) is within the tolerance of exact."""
        return float(np.mean(distance(self.jacobi.last, self.exact.last) <= self.tolerance))

    def _position(self, row: int) -> int:
        if not 0 <= row < len(self._series):
            raise InputError(f"series must be a position from 0 to {len(self._series) - 1}, not {row}.")
        return row

    def plot(self, series: int | None = None) -> "Figure":
        """One series by position, with the three P(i+) and Jacobi's error over time; or an overview of a batch."""
        from cppjax.plots import comparison

        summary, row = self.to_frame(), self._position(series or 0)
        if series is None and len(summary) > 1:
            return comparison.batch(summary, self.error_over_time, self.tolerance)
        one, verdict = self._series[row], summary["verdict"][row]
        words = {AGREES: "Jacobi agrees at the last value", JACOBI_OFF: "Jacobi is off at the last value"}
        arrays = np.stack([*self._answers.values(), self._mcmc.truth.mcse.last, self.error_over_time])
        *lasts, mcse, errors = arrays[:, row, : len(one.values)]
        title = f"{one.name}: {words.get(verdict, verdict)}"
        return comparison.one(one, title, np.array(lasts), mcse, errors, self.tolerance)

    def to_xarray(self) -> "xarray.Dataset":
        """The three P(i+), and Jacobi's error, over (series, time)."""
        dataset = self.exact.to_xarray()[["last"]].rename(last="exact")
        arrays = {
            "jacobi": self.jacobi.last,
            "mcmc": self._mcmc.truth.last,
            "error_over_time": self.error_over_time,
        }
        return dataset.assign({name: (dataset["exact"].dims, array) for name, array in arrays.items()})

    @property
    def _errors(self) -> dict[str, np.ndarray]:
        return {"jacobi": self.error_over_time}

    @property
    def errors(self) -> "xarray.DataArray":
        """`(method, series, time)` Each method's total variation from exact. It is NaN where the method gives none.

        Pick one by `errors.loc[name]`, since `sel` has a keyword `method` of its own.
        """
        like, errors = self.exact.to_xarray()["last"], self._errors
        return like.expand_dims(method=list(errors)).copy(data=np.stack([*errors.values()])).rename("errors")

    @property
    def error_over_time(self) -> np.ndarray:
        """`(series, n)` The total variation of Jacobi's P(i+) from exact, after every value."""
        swept, right, changed = self.jacobi.history, self.exact.history, self.exact.changed
        assert swept is not None and right is not None and changed is not None
        return np.where(np.isnan(changed), np.nan, distance(swept, right))

    @property
    def verdict(self) -> str | list[str]:
        """ "agrees", "Jacobi is off", "no verdict" or "exact and MCMC disagree"; a list for several series.

        It concerns P(i+) at the last value. `error_over_time` has the earlier ones.
        """
        verdicts = self.to_frame()["verdict"].tolist()
        return verdicts[0] if len(verdicts) == 1 else verdicts

    @property
    def _answers(self) -> dict[str, Values]:
        return {"jacobi": self.jacobi.last, "exact": self.exact.last, "mcmc": self._mcmc.truth.last}

    def to_frame(self) -> pd.DataFrame:
        """A row for each series. `tv`, `largest`, `shift` (of the mode) and `z` (in MCSE) concern P(i+).

        Where exact and MCMC are far apart, `third_opinion` says which of them tempering sides with: "exact", "mcmc" or
        "neither".
        """
        return self._by_series()

    def _by_series(self) -> pd.DataFrame:
        truth, answers = self._mcmc.truth, self._answers
        columns: dict[str, Any] = {"series": [series.name for series in self._series]}
        for name, last in answers.items():
            columns[f"{name}_mode"] = last.argmax(-1)
        # A probability that no draw has shown has a standard error of 0, which would make any gap infinite.
        mcse = np.hypot(truth.mcse.last, 1 / np.maximum(truth.draws, 1)[:, None])
        for ours, theirs in (("jacobi", "exact"), ("jacobi", "mcmc"), ("exact", "mcmc")):
            gap, pair = np.abs(answers[ours] - answers[theirs]), f"{ours}_{theirs}"
            columns |= {f"{pair}_tv": gap.sum(-1) / 2, f"{pair}_largest": gap.max(-1)}
            columns[f"{pair}_shift"] = columns[f"{ours}_mode"] - columns[f"{theirs}_mode"]
            if theirs == "mcmc":
                columns[f"{pair}_z"] = (gap / mcse).max(-1)
        errors = self.error_over_time
        columns |= {"mean_tv_over_time": np.nanmean(errors, -1), "worst_tv_over_time": np.nanmax(errors, -1)}
        columns |= {"mcmc_error": truth.error}
        columns |= {name: getattr(truth, name) for name in ("rhat", "ess", "divergences", "draws", "stopped")}
        is_sampled = np.isin(np.arange(len(self._series)), self.sampled)
        columns |= {"sweeps_needed": self.sweeps_needed, "sampled": is_sampled}
        for name in ("mcmc_mode", "jacobi_mcmc_shift", "exact_mcmc_shift"):
            columns[name] = (
                columns[name] if is_sampled.all() else pd.Series(columns[name], dtype="Int64").where(is_sampled)
            )
        verdict = np.select(
            [
                is_sampled & is_unconverged(truth),
                are_apart(self.exact, truth),
                columns["jacobi_exact_tv"] > self.tolerance,
            ],
            [NOT_CONVERGED, MODEL_WRONG, JACOBI_OFF],
            AGREES,
        )
        return pd.DataFrame(columns | {"verdict": verdict, "third_opinion": self._mcmc.opinions})

    def _place(self, row: int, index: int) -> str:
        return f"{text.label(self._series[row].time[index])} (index {index})" if index else "none"

    def _explain(self, row: Any) -> str:
        if row.verdict == NOT_CONVERGED and row.third_opinion:
            gap = f"The chains have not converged, so no verdict, but they are {row.exact_mcmc_tv:.2f} from exact."
            return f"{gap} Do not dismiss that. {self._blame(row.third_opinion)}"
        if row.verdict == NOT_CONVERGED:
            return "The chains have not converged, so no verdict. Raise draws and warmup."
        if row.verdict == MODEL_WRONG:
            return f"Exact and MCMC disagree by more than Monte Carlo error explains. {self._blame(row.third_opinion)}"
        gap = f"its P(i+) is {row.jacobi_exact_tv:.3f} from exact (tolerance {self.tolerance:g})"
        if row.verdict == JACOBI_OFF:
            return f"Jacobi is off at the last value: {gap}, while MCMC confirms exact. {self._remedy()}"
        earlier = f" Earlier in the series it was off by up to {row.worst_tv_over_time:.2f}."
        earlier *= row.worst_tv_over_time > self.tolerance
        return f"Jacobi agrees at the last value: {gap}, and MCMC confirms exact.{earlier}"

    def _blame(self, opinion: str) -> str:
        third = "A third method, tempering on the segments in dispute,"
        if opinion == EXACT:
            return (
                f"{third} confirms the evidence that exact uses, so it is the sampler that is off. Try another key, "
                "more chains, or another sampler."
            )
        if opinion != MCMC:
            return "No third method can tell which is right. Trust neither. Try a narrower prior or fewer parameters."
        if self.exact.last.dtype == np.float32:
            return f"{third} sides with MCMC, which works in float64. Subtract an offset, or try exact in float64."
        if self.exact.error is not None:
            return f"{third} sides with MCMC, so the numerical integral is off. Raise draws=, or narrow the prior."
        return (
            f"{third} sides with MCMC. The model's evidence formula probably does not match its prior and likelihood; "
            "cppjax.testing.check_model can locate that."
        )

    def _remedy(self) -> str:
        needed, most = self.sweeps_needed, self._most_sweeps
        if np.isnan(needed).any():
            return "No number of sweeps mends the paper's evidence. Use exact."
        if np.isfinite(needed).all():
            sweeps = f"{needed.max():.0f} sweep{'s' * bool(needed.max() > 1)}"
            return f"{sweeps} would reach the tolerance{' on all' * (len(needed) > 1)}; exact is faster."
        short = f" on {np.isinf(needed).sum():,} of them" * (len(needed) > 1)
        return f"No practical number of sweeps would do: {most:,} still miss the tolerance{short}. Use exact."

    def _batch_report(self, rows: list[Any]) -> list[Paragraph]:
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
        summary = Paragraph(remarks=[textwrap.fill(line, 100) for line in lines])
        return [summary, Paragraph("The worst series:", headings, cells)]

    def _paragraphs(self) -> list[Paragraph]:
        rows, notes = list(self.to_frame().itertuples()), [Paragraph(remarks=[f"Note: {note}"]) for note in self._notes]
        return notes + (self._batch_report(rows) if len(rows) > 1 else self._report_of_one(rows[0]))

    def _report_of_one(self, row: Any) -> list[Paragraph]:
        fields = row._asdict()
        names = {"jacobi": "Jacobi", "exact": "exact", "mcmc": "MCMC"}
        modes = [
            (title, self._place(0, fields[f"{name}_mode"]), f"{self._answers[name][0].max():.3f}")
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
        diagnostics = [
            f"Jacobi's error over time: mean {row.mean_tv_over_time:.3f}, worst {row.worst_tv_over_time:.3f}.",
            f"MCMC: {row.draws} draws a chain, stopped by its {row.stopped}; expected error {row.mcmc_error:.4f},",
            f"R-hat {row.rhat:.3f}, ESS {row.ess:.0f}, {row.divergences} divergences.",
        ]
        return [
            Paragraph(f"{text.printable(row.series)}: {len(self._series[0].values)} values"),
            Paragraph("", ("method", "likeliest last change", "P(i+)"), modes),
            Paragraph("", ("P(i+)", "total variation", "largest error", "mode shift", "largest error / MCSE"), gaps),
            Paragraph(remarks=diagnostics),
            Paragraph(textwrap.fill(f"Verdict: {self._explain(row)}", 100)),
        ]
