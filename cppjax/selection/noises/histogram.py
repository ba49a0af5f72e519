"""A nonparametric noise law: independent draws from a histogram whose shares change.

The bins hold about equal numbers of the whole series' values, and each segment's shares have a Dirichlet prior about
the whole series'. So it finds a change of shape that leaves the mean and the variance alone.
"""

import dataclasses

import numpy as np
from scipy.special import gammaln, xlogy

from cppjax import models
from cppjax.models.base import unchecked
from cppjax.numerics.types import Values
from cppjax.selection import candidates, scales
from cppjax.selection.account import (
    Account,
    Forecaster,
    Noise,
    RecursionInput,
    ScoreRequest,
    ScoringInput,
    SegmentFit,
    stretches,
)
from cppjax.selection.robust import WILD, median
from cppjax.selection.scales import PENALTY, SeriesView
from cppjax.selection.shapes import Shape

FEWEST_VALUES = 12
CONCENTRATION = 4.0  # of a segment's shares about the whole series'
CLASSES = (8, 32, 96)  # bins are padded to one of these, so that few programs serve all


def pseudocounts(cells: np.ndarray, concentration: float) -> np.ndarray:
    return concentration * np.bincount(cells) / len(cells)


def log_evidences(cells: np.ndarray, edges: np.ndarray, concentration: float) -> np.ndarray:
    """`(stretch,)` Of shares that are redrawn for each segment."""
    prior, (first, last), total = pseudocounts(cells, concentration), stretches(len(edges)), 0.0
    for cell, pseudocount in enumerate(prior):
        running = np.append(0, np.cumsum(cells == cell))[edges]
        rising = np.append(0, np.cumsum(np.log(pseudocount + np.arange(running[-1]))))
        total = total + rising[running[last] - running[first]]
    return (
        total
        - (gammaln(concentration + np.arange(len(cells) + 1)) - gammaln(concentration))[edges[last] - edges[first]]
    )


def categorical(cells: np.ndarray, concentration: float) -> models.Model:
    prior = pseudocounts(cells, concentration)
    padding = next(size for size in CLASSES if size >= len(prior)) - len(prior)
    return unchecked(models.Categorical, {"concentration": np.pad(prior, (0, padding), constant_values=1e-9)})


def _step(view: SeriesView) -> float:
    return view.observed.atom / view.unit


@dataclasses.dataclass(frozen=True, eq=False)
class HistogramNoise(Noise):
    cells: np.ndarray  # each value's bin

    @classmethod
    def suits(cls, view: SeriesView) -> bool:
        return len(view.values) >= FEWEST_VALUES

    @classmethod
    def scoring_input(cls, request: ScoreRequest) -> ScoringInput:
        view, n = request.view, len(request.view.values)
        ordered, step = np.sort(view.values), _step(view)
        ranks = (np.searchsorted(ordered, view.values) + np.searchsorted(ordered, view.values, "right")) / n - 1
        edges = candidates.edges_for(ranks[None], abs(ranks)[None], candidates.count_for(n, request.density))[0]
        bins = [scales.bins_of(ordered, step, min(groups, n // 3)) for groups in scales.GROUPS]
        cells = [np.searchsorted(each.edges[1:-1], view.values) for each in bins]
        # The last way has only the usual values and the wild ones either side, whose share may be all that changes.
        away = (view.values - median(view.values)) / (
            2 * WILD * max(float(median(abs(np.diff(view.values)))), step, 1e-100)
        )
        cells.append(np.unique(np.trunc(away.clip(-1, 1)), return_inverse=True)[1])
        tables = np.stack([log_evidences(each, edges, CONCENTRATION) for each in cells], 1)
        # Without a change, the account is the margin itself, which has paid for the shares of the whole series.
        whole = tables[1 - len(edges)] = np.array([xlogy(each, each / n).sum() for each in map(np.bincount, cells)])
        extras = view.log_extra + scales.margin_of(view.values, step)[1] - whole - 2 * PENALTY
        return ScoringInput(edges, (tables,), extras, lambda k: (view, cls(cells[k]), Shape()))

    @classmethod
    def tables(cls, counts: Values, *sums: Values) -> Values:
        """They are looked up rather than computed, which the host does best."""
        return sums[0]

    def search(self, account: Account) -> RecursionInput:
        return RecursionInput(self.cells * 1.0, categorical(self.cells, CONCENTRATION))

    def forecaster(self, account: Account, fit: SegmentFit) -> Forecaster:
        view = account.view
        values = view.centre + view.unit * view.values if view.regressors else view.observed.values
        edges = scales.edges_within(scales.margin_of(values, view.observed.atom)[0].edges, values)
        return Forecaster(values, models.Histogram(edges, 1 / len(edges)))

    def words(self, segments: str, shared: list[str]) -> list[str]:
        return ["independent draws from a distribution of any shape", *shared]
