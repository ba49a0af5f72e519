"""`calibration`, which tests whether a method's probabilities come true on series simulated from the prior.

The stated P(i+) are sorted into bins, as in a reliability diagram. If a method is calibrated, a series' true last
change falls in a bin with the total probability that the method put there. The series are independent, so the number
that do has a Poisson-binomial distribution, which gives the bands.
"""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cppjax.comparison.methods import MethodInput, Methods, last_of, require_methods
from cppjax.errors import InputError
from cppjax.hazards import HazardLike
from cppjax.inference.exact import exact
from cppjax.io.report import Paragraph, Printable
from cppjax.models import Model
from cppjax.numerics.types import Data, Key
from cppjax.runtime.arguments import whole_number
from cppjax.runtime.preparation import DEFAULT_HAZARD
from cppjax.truth.simulation import simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EDGES = np.array([0, 0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 1])
FALSE_ALARMS = 0.01  # the most chance that a calibrated method leaves any of its bands
MOST_SERIES = 20_000  # the bands take time in proportion to the square of this


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Calibration(Printable):
    """Whether each method's stated probabilities of the last change came true."""

    _bins: pd.DataFrame
    _description: str

    def to_frame(self) -> pd.DataFrame:
        """A row for each method and bin of stated probabilities.

        `count` is the number of probabilities in the bin, `stated` their mean, and `came_true` the share that did. A
        calibrated method keeps that from `low` to `high` in all its bins, with a probability of at least 0.99.
        """
        return self._bins.copy()

    @property
    def calibrated(self) -> dict[str, bool]:
        """For each method, whether every bin lies within its band."""
        return {name: bool(rows["within"].all()) for name, rows in self._bins.groupby("method", sort=False)}

    def plot(self) -> "Figure":
        """A reliability diagram for each method, with its bands."""
        from cppjax.plots import comparison

        return comparison.reliability(self._bins)

    def _paragraphs(self) -> list[Paragraph]:
        cells = []
        for name, rows in self._bins.groupby("method", sort=False):
            gaps = (rows["came_true"] - rows["stated"]).abs().where(~rows["within"])
            worst = (
                ""
                if rows["within"].all()
                else "{:.3f} came true at {:.3f}".format(*rows.loc[gaps.idxmax(), ["stated", "came_true"]])
            )
            cells.append(
                (name, f"{rows['within'].sum()} of {len(rows)}", worst, "not calibrated" if worst else "calibrated")
            )
        return [Paragraph(self._description, ("method", "bins within their bands", "worst bin", "verdict"), cells)]


def _binned(name: str, stated: np.ndarray, truth: np.ndarray) -> list[dict[str, object]]:
    bins, rows = np.digitize(stated, EDGES[1:-1]), []
    tail = FALSE_ALARMS / (2 * (len(EDGES) - 1))
    for k in np.unique(bins):
        is_in = bins == k
        count, hits = is_in.sum(), is_in[np.arange(len(truth)), truth].sum()
        chances = (stated * is_in).sum(1).clip(0, 1)
        law_of_hits = functools.reduce(np.convolve, np.c_[1 - chances, chances])
        low, high = np.searchsorted(law_of_hits.cumsum(), [tail, 1 - tail])
        shares = {"stated": chances.sum(), "came_true": hits, "low": low, "high": high}
        row = {"method": name, "from": EDGES[k], "to": EDGES[k + 1], "count": count}
        rows.append(row | {key: total / count for key, total in shares.items()} | {"within": low <= hits <= high})
    return rows


def calibration(
    model: Model,
    hazard: HazardLike = DEFAULT_HAZARD,
    *,
    methods: Methods,
    n: int = 100,
    series: int = 1000,
    known: Data | None = None,
    key: Key = 0,
) -> Calibration:
    """Simulate series from the prior, and test whether each method's P(i+) after the last value comes true.

    The exact posterior is calibrated by construction, and is included as a control.

    Args:
        model: A model with its prior set. `known` holds any given columns, as in `truth.simulate`.
        methods: Functions by name, each called as `f(x, model, hazard)` on the whole batch, as in `compare`.
        n: The length of a series.
        series: How many to simulate, up to 20,000.

    Returns:
        A `Calibration`, which prints as a report.

    Raises:
        InputError: If the model is only a family's name, or a method is no function or breaks the convention.

    Examples:
        >>> study = cppjax.calibration(cppjax.models.Normal(), methods={"pruned": cppjax.pruned}, n=20, series=64)
        >>> study.calibrated
        {'exact': True, 'pruned': True}
    """
    require_methods(methods)
    if not isinstance(model, Model):
        raise InputError("Series are drawn from the prior, so model must be an instance, such as models.Normal().")
    if stored := [name for name, method in methods.items() if not callable(method)]:
        raise InputError(f"{stored[0]!r} must be a function, since the series are simulated here.")
    if whole_number("series", series) > MOST_SERIES:
        raise InputError(f"series must be at most {MOST_SERIES:,}, not {series:,}.")
    x, changes = simulate(model, n, hazard, batch=(series,), known=known, key=key)
    problem, truth = MethodInput(x, model, hazard, (series,), np.full(series, n)), (changes * np.arange(n)).max(1)
    entered: dict[str, Any] = {"exact": exact, **methods}
    rows = [row for name, method in entered.items() for row in _binned(name, last_of(name, method, problem), truth)]
    return Calibration(pd.DataFrame(rows), f"P(i+) on {series:,} series of {n:,} values from the prior:")
