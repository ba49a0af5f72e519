"""Jacobi, exact and MCMC side by side, with a verdict."""

import dataclasses
import html
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cppjax.engine.arrays import probability
from cppjax.engine.batch import DEFAULT_HAZARD, ModelLike, SeriesError, family_of, prepare, takes_rows
from cppjax.engine.progress import progress_bar
from cppjax.errors import InputError
from cppjax.inference import exact, jacobi, sampling
from cppjax.inference.posterior import Posterior
from cppjax.tables import text
from cppjax.tables.series import Labelled, collect, stack

if TYPE_CHECKING:
    from cppjax.truth import Truth

AGREES, JACOBI_OFF, NOT_CONVERGED, MODEL_WRONG = (
    "agrees",
    "Jacobi is off",
    "no verdict",
    "exact and MCMC disagree",
)
MAX_MCMC_ERROR = 0.1


def _distance(p: np.ndarray, q: np.ndarray) -> Any:
    return abs(p - q).sum(-1) / 2


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Three answers to one question. Every array has one leading axis, with a row for each series.

    Attributes:
        jacobi: The Jacobi recursion's `Posterior`, with its history.
        exact: The exact `Posterior`, with its history.
        mcmc: The `Truth` from NumPyro.
        tolerance: The total variation up to which Jacobi counts as right.
    """

    jacobi: Posterior
    exact: Posterior
    mcmc: "Truth"
    tolerance: float
    _series: list[Labelled]

    @property
    def error_over_time(self) -> np.ndarray:
        """`(series, n)` The total variation of Jacobi's P(i+) from exact, after every value."""
        return np.where(np.isnan(self.exact.changed), np.nan, _distance(self.jacobi.history, self.exact.history))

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
        mcse = np.hypot(truth.mcse.last, 1 / truth.draws[:, None])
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
        apart = np.maximum(columns["exact_mcmc_tv"], _distance(self.exact.second_last, truth.second_last))
        verdict = np.select(
            [
                ~truth.converged | (truth.error > MAX_MCMC_ERROR),
                apart > 4 * truth.error + 0.005,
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
            return f"Jacobi is off: {gap}, while MCMC confirms exact. Use exact, or more sweeps."
        earlier = f" Earlier in the series it was off by up to {row.worst_tv_over_time:.2f}."
        return f"Jacobi agrees: {gap}, and MCMC confirms exact." + earlier * (row.worst_tv_over_time > self.tolerance)

    def __repr__(self) -> str:
        rows = list(self.to_frame().itertuples())
        if len(rows) > 1:
            headings = ("series", "last change", "Jacobi-exact TV", "exact-MCMC TV", "R-hat", "verdict")
            cells = [
                (
                    r.series,
                    self._place(r.Index, r.exact_mode),
                    f"{r.jacobi_exact_tv:.3f}",
                    f"{r.exact_mcmc_tv:.3f}",
                    f"{r.rhat:.3f}",
                    r.verdict,
                )
                for r in rows
            ]
            return text.table(headings, cells)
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


def compare(
    x: Any,
    model: ModelLike = None,
    hazard: Any = DEFAULT_HAZARD,
    *,
    sweeps: int = 1,
    order: str = "jacobi",
    evidence: str = "marginal",
    tolerance: float = 0.05,
    key: Any = 0,
    sampler: str = "nuts",
    target: float = sampling.TARGET,
    draws: int = sampling.DRAWS,
    warmup: int = sampling.WARMUP,
    chains: int = sampling.CHAINS,
    lengths: Any = None,
) -> Comparison:
    """Hold the Jacobi recursion against the exact posterior, and that against MCMC.

    x may be anything that `detect` takes, and the report uses its labels. `tolerance` is the total variation
    up to which Jacobi counts as right. The other arguments are those of `jacobi` and `mcmc`.
    """
    from cppjax.truth.sampler import Budget, check_size, sample

    tolerance, budget = (
        probability("tolerance", tolerance),
        Budget(sampler, target, draws, warmup, chains).checked(),
    )
    if hasattr(x, "__array_namespace__"):
        batch = prepare(np.asarray(x), model, hazard, lengths)
        names = [",".join(map(str, place)) or "series" for place in np.ndindex(batch.shape)]
        values = [batch.one(row).x for row in range(batch.size)]
        labelled = [Labelled(name, own, pd.RangeIndex(len(own))) for name, own in zip(names, values, strict=True)]
    else:
        labelled = collect(x, rows=takes_rows(family_of(model)))
        if failed := [series for series in labelled if series.error]:
            raise InputError(f"{failed[0].name}: {failed[0].error}")
        padded, own_lengths = stack(labelled)
        try:
            batch = prepare(padded, model, hazard, own_lengths if lengths is None else lengths)
        except SeriesError as error:
            raise InputError(f"Series {labelled[error.index % len(labelled)].name!r} {error.reason}") from error
        labelled = labelled * (batch.size // len(labelled))
    batch = dataclasses.replace(batch, shape=(batch.size,))
    check_size(batch, budget)
    approximate = jacobi.solve(batch, sweeps=sweeps, order=order, evidence=evidence, key=key, history=True)
    right = exact.solve(batch, second_last=True, history=True)
    with progress_bar("Sampling") as report:
        truth = sample(batch, key, budget, report)
    return Comparison(Posterior(**approximate), Posterior(**right), truth, tolerance, labelled)
