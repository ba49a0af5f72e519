"""What a noise law must give: its table of evidences, its Model, its bands and its words."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from cppjax.models import Model
from cppjax.numerics.types import Values
from cppjax.selection.account import Account, Fit, Pins
from cppjax.selection.robust import is_normal
from cppjax.selection.scales import View
from cppjax.selection.shapes import Shape

REACH = 1.96
TAILS = (0.025, 0.975)
FEWEST_FOR_QUANTILES = 20


class Entry(NamedTuple):
    """A request to score every account that has this law, view and kind of shape, and that the pins allow."""

    law: type["Noise"]
    view: View
    shape: Shape
    pins: Pins
    density: int = 1  # a factor on the number of candidates
    starts: np.ndarray | None = None  # of the segments, by an earlier account of this shape


class Heat(NamedTuple):
    """An entry's accounts, ready to be scored. `parts(k)` gives the view, the noise and the shape of the kth."""

    edges: np.ndarray
    sums: tuple[np.ndarray, ...]  # what the law's `tables` takes
    log_extras: np.ndarray  # for each account, what is added to its sum over segmentations
    parts: Callable[[int], tuple[View, "Noise", Shape]]


class Search(NamedTuple):
    """Values for the recursions, one for each observed row, and their model."""

    x: np.ndarray
    model: Model


class Forecaster(NamedTuple):
    """A model for forecasts, and its values. They are on the view's scale, less its regressors.

    But with a `size` they are counts, and the series' next value is the next count over that size.
    """

    x: np.ndarray
    model: Model
    known: float | None = None
    size: float | None = None


class Bands(NamedTuple):
    """In the series' units, for every row and the next."""

    level: np.ndarray  # without seasons or covariates
    values: np.ndarray  # (rows + 1, 3) the typical value, and bounds for 95% of values


@functools.lru_cache(maxsize=64)
def stretches(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last edge of every stretch between `count` edges, in order of the last."""
    last, first = np.tril_indices(count, -1)
    return first.astype(np.int32), last.astype(np.int32)


def running_sums(terms: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """`(edge, ...)` The sums of `(n, ...)` terms before each edge."""
    return np.concatenate([np.zeros_like(terms[:1]), np.cumsum(np.add.reduceat(terms, edges[:-1]), 0)])


@dataclasses.dataclass(frozen=True)
class Noise:
    """An instance is one law, with its prior."""

    shortest: ClassVar[int] = 1  # values in a segment
    kinds: ClassVar[tuple[str, ...]] = ("level",)  # of change that it can tell apart
    otherwise: ClassVar[str] = "distribution"  # the kind of any other change
    trusts_tails: ClassVar[bool] = False  # whether it is a law of skewed values, rather than a make-do
    largest_count: ClassVar[float] = 0  # that one trial or one step can give, if it is a law of counts
    has_lags: ClassVar[bool] = False  # whether a value follows from several before it
    is_rough: ClassVar[bool] = False  # whether it describes a simplified series, and so has no evidence to compare

    @classmethod
    def heats(cls, entries: list[Entry]) -> list[Heat]:
        """For entries with as many values as each other, and as many columns."""
        return [cls.heat(entry) for entry in entries]

    @classmethod
    def heat(cls, entry: Entry) -> Heat:
        raise NotImplementedError

    @classmethod
    def tables(cls, counts: Values, *sums: Values) -> Values:
        """`(stretch, account, series)` log evidences, in NumPy or JAX. Every argument has the series last."""
        raise NotImplementedError

    @classmethod
    def suits(cls, view: View) -> bool:
        """Whether the values could come from this law at all."""
        return True

    @property
    def carried(self) -> float:
        """The correlation between neighbours."""
        return 0.0

    @property
    def resolution(self) -> int:
        """How many values from the truth it may well place a change."""
        return 5

    @property
    def is_fitful(self) -> bool:
        """Whether each segment has a spread of its own."""
        return False

    @property
    def is_white(self) -> bool:
        """Whether it is independent normal noise of one spread."""
        return False

    def merit(self, account: Account) -> Callable[[int, int, int], float] | None:
        """For a law that overstates its evidence: a test of the change between three bounds, which passes from 1."""
        return None

    def columns(self, account: Account) -> np.ndarray:
        """`(values, columns)` What each segment's values are regressed on, besides a level or a line."""
        return account.shape.columns(account.view)[account.view.observed.rows]

    def search(self, account: Account) -> Search:
        raise NotImplementedError

    def forecaster(self, account: Account, fit: Fit) -> Forecaster:
        raise NotImplementedError

    def words(self, segments: str, shared: list[str]) -> list[str]:
        raise NotImplementedError

    def course(self, account: Account, fit: Fit, segments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The level at every row and the next, and what it leaves of each observed value."""
        return fit.pieces.at(segments, account.view.observed.frame.times), fit.pieces.residuals

    def next_value(self, account: Account, bands: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """The bands of the value after the last, given those that its segment alone would give it."""
        return bands

    def bands(self, account: Account, fit: Fit) -> Bands:
        view, pieces = account.legible, fit.pieces
        frame, segments = view.observed.frame, view.observed.segments_of_rows(pieces.starts)
        level, residuals = self.course(account, fit, segments)
        standard, counts = residuals / view.seen_bars, pieces.counts
        squares = np.add.reduceat(standard**2, pieces.starts)
        # A very short segment says nothing of its own spread.
        spreads = np.sqrt(np.where(counts > 2, squares / counts * (1 + 2 / counts), squares.sum() / len(standard)))
        bounds = spreads[:, None] * np.array([0, -REACH, REACH])
        if not account.is_adequate and not is_normal(standard / (spreads.repeat(counts) + 1e-300)):
            for k in np.flatnonzero(counts >= FEWEST_FOR_QUANTILES):
                bounds[k, 1:] = np.quantile(standard[pieces.starts[k] :][: counts[k]], TAILS)
        bands = bounds[segments] if view.bars is None else bounds[segments] * view.bars[:, None]
        bands += (level + fit.departure.values)[:, None]
        bands[-1] = self.next_value(account, bands[-1], residuals)
        bands = view.scale.inverse(view.centre + view.unit * bands + np.reshape(view.regressors.at(frame), (-1, 1)))
        # A bent scale gives back the median. The average of two points, a deviation either side, is near the mean.
        level, reach = view.centre + view.unit * level + view.regressors.bend(frame), view.unit * spreads[segments]
        return Bands((view.scale.inverse(level - reach) + view.scale.inverse(level + reach)) / 2, bands)
