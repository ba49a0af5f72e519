"""`MethodComparison`: any number of approximations, each held against the exact posterior after every value."""

import dataclasses
import textwrap
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from cppjax.comparison.mcmc_check import distance
from cppjax.comparison.methods import Timed
from cppjax.comparison.result import AGREES, MODEL_WRONG, NOT_CONVERGED, Comparison
from cppjax.io.report import Paragraph
from cppjax.numerics.locations import chain_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OFF, OFF_EARLIER, ONLY_THE_END = (
    "is off",
    "agrees at the end, but is off earlier",
    "agrees at the end; no more is known",
)
TIE = 1e-6  # starts whose probabilities are this close are equally the likeliest
COLUMNS = {
    "end": "at the end",
    "over_time": "over time",
    "worst": "worst",
    "other_change": "other change",
    "lag": "lag",
    "seconds": "seconds",
    "compiling": "compiling",
}


class Measured(NamedTuple):
    errors: np.ndarray  # (series, n) total variations; NaN where the method gives nothing
    other_change: float
    lag: float
    seconds: float
    compiling: float


def _lags(history: np.ndarray, right: np.ndarray) -> list[int]:
    """For each of exact's changes, count how many values later a method comes to believe in it.

    The changes are the likeliest last one, the likeliest before that, and so on. One is believed in once the last
    change is more likely than not to lie past the middle of the segment before it.
    """
    lags = []
    for previous, change in chain_of(right.argmax(1))[1:]:
        beliefs = (each[change:, (previous + change) // 2 + 1 :].sum(1) > 0.5 for each in (history, right))
        ours, theirs = (int(np.append(belief, True).argmax()) for belief in beliefs)
        lags.append(ours - theirs)
    return lags


def measured(run: Timed, right: np.ndarray, lengths: np.ndarray) -> Measured:
    """Hold a method's answer against `right`, which is exact's history."""
    index, lags = np.arange(right.shape[1]), []
    if run.answer.ndim == 3:
        is_known = index < lengths[:, None]
        answer = run.answer[is_known]
        for ours, theirs, n in zip(run.answer, right, lengths, strict=True):
            lags += _lags(ours[:n], theirs[:n])
    else:
        is_known, answer = index == lengths[:, None] - 1, run.answer
    right_there = right[is_known]
    errors = np.full(is_known.shape, np.nan)
    errors[is_known] = distance(answer, right_there)
    names_another = right_there[np.arange(len(answer)), answer.argmax(1)] < right_there.max(1) - TIE
    lag = float(np.mean(lags)) if lags else np.nan
    return Measured(errors, float(names_another.mean()), lag, run.seconds, run.compiling)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MethodComparison(Comparison):
    """What `compare` returns when it is given `methods`. It is a `Comparison` whose report has a row for each."""

    _methods: dict[str, Measured] = dataclasses.field(default_factory=dict)

    @property
    def _errors(self) -> dict[str, np.ndarray]:
        return {name: method.errors for name, method in self._methods.items()}

    @property
    def verdict(self) -> dict[str, str]:  # type: ignore[override]
        """Each method's verdict, by name. It "agrees" only if it is within the tolerance everywhere."""
        return dict(self.to_frame()[["method", "verdict"]].values)

    def to_frame(self) -> pd.DataFrame:
        """A row for each method.

        `end` and `over_time` are its mean total variation from exact, after the last value and after every value, and
        `worst` is the largest. `other_change` is the share of its answers whose likeliest last change is not exact's.
        `lag` is how many values later than exact it believes in a change, on average. `seconds` is the time of one
        call on all the series, and `compiling` how much longer the first call took. What is not known is NaN.
        """
        rows, lengths = [], self.exact._view.lengths
        for name, (errors, *rest) in self._methods.items():
            end, worst = errors[np.arange(len(errors)), lengths - 1], np.nanmax(errors)
            is_whole = np.isfinite(errors).sum() == lengths.sum()
            verdict = OFF_EARLIER if worst > self.tolerance else AGREES if is_whole else ONLY_THE_END
            figures = end.mean(), np.nanmean(errors) if is_whole else np.nan, worst, *rest
            rows.append((name, *figures, OFF if end.max() > self.tolerance else verdict))
        return pd.DataFrame(rows, columns=["method", *COLUMNS, "verdict"])

    def plot(self, series: int | None = None) -> "Figure":
        """Each method's error over time, on average or for one series by position; and its error against its time.

        Methods whose names differ only in their numbers, such as "window 8" and "window 32", are joined by a line.
        """
        from cppjax.plots import comparison

        rows = slice(None) if series is None else [self._position(series)]
        errors = {name: np.ma.masked_invalid(each[rows]).mean(0).filled(np.nan) for name, each in self._errors.items()}
        title = (
            f"The mean of {len(self._series):,} series"
            if series is None and len(self._series) > 1
            else self._series[series or 0].name
        )
        time = self.exact._view.time(self.exact.last.shape[-1])
        return comparison.methods(self.to_frame(), errors, time, title, self.tolerance)

    def _paragraphs(self) -> list[Paragraph]:
        formats = {"other_change": ".0%", "lag": "z.1f", "seconds": ".2g", "compiling": ".1f"}
        cells = [
            (
                row["method"],
                *(format(row[key], formats.get(key, ".3f")).replace("nan", "") for key in COLUMNS),
                row["verdict"],
            )
            for row in self.to_frame().to_dict("records")
        ]
        doubtful = [row for row in self._by_series().itertuples() if row.verdict in (NOT_CONVERGED, MODEL_WRONG)]
        outcome = self._explain(doubtful[0]) if doubtful else "It confirms exact."
        headline = f"Total variation from exact on {len(self._series):,} series (tolerance {self.tolerance:g}):"
        remark = textwrap.fill(f"MCMC was run on {len(self.sampled):,} series. {outcome}", 100)
        table = Paragraph(headline, ("method", *COLUMNS.values(), "verdict"), cells)
        return [*(Paragraph(remarks=[f"Note: {note}"]) for note in self._notes), table, Paragraph(remarks=[remark])]
