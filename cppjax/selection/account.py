"""An account of a series, and the protocol that its noise law follows.

An account is a changepoint model together with a transformation of the data: a scale, regressors that all segments
share, a noise law, and a shape of segment. Its evidence is a density of the values as they came, so any two accounts
compare. A noise law gives a table of segment evidences for scoring, a `Model` for the recursions, and bands and words
for the report.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import logsumexp

from cppjax.models import Model
from cppjax.numerics.locations import NEAR
from cppjax.numerics.types import Values
from cppjax.selection.pieces import Pieces, fit_pieces
from cppjax.selection.robust import is_normal, normal_scores
from cppjax.selection.scales import PENALTY, SeriesView
from cppjax.selection.shapes import Departure, Shape

NEGLIGIBLE = 0.01  # of a series' variance

ABRUPT = 8.0  # standard deviations of the noise

SMOOTH = 0.8  # a correlation from which noise looks like a course that the series takes


EXPECTED_CHANGES = np.array([0.3, 4.0, 20.0])
SHORT = 10  # a shorter series gets the hazard of one this long, or every other value would be a change
HIGHEST_HAZARDS = np.array([0.5, 0.2, 0.2])
NAMING_A_CHANGE = 4.0  # log evidence, besides that of its place
REACH = 1.96
TAILS = (0.025, 0.975)
FEWEST_FOR_QUANTILES = 20
FEWEST_LENGTHS, LENGTH_SHAPES = 6, np.array([1.0, 2.5, 5.0, 10.0])
DECISIVE = 20.0  # a log Bayes factor that no prior on lengths would overturn


class Pins(NamedTuple):
    """What the user has fixed. Stored results list these in order, so a new one goes last."""

    season: str | float | tuple[float, ...] | None = "auto"
    noise: str = "auto"
    shape: str = "auto"
    sensitivity: float = 1.0
    joint: bool = False  # whether this is one channel of several
    scale: str = "auto"
    holidays: str | tuple[str, ...] | None = None

    @property
    def periods(self) -> tuple[float, ...]:
        return () if self.season in ("auto", None) else tuple(map(float, np.ravel(np.asarray(self.season))))


class SegmentFit(NamedTuple):
    """An account's least-squares segments between given changes, in the view in which it is described."""

    departure: Departure
    values: np.ndarray  # without the departure
    pieces: Pieces


class Stretches(NamedTuple):
    """An account's log evidence for every stretch between some edges, in the order of `stretches`."""

    edges: np.ndarray
    log_evidences: np.ndarray

    def _edges_at(self, changes: tuple[int, ...]) -> np.ndarray:
        return self.edges.searchsorted([0, *changes, self.edges[-1]])

    def _from_to(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        return self.log_evidences[last * (last - 1) // 2 + first]

    def between(self, changes: tuple[int, ...]) -> "Stretches":
        """Keep only these changes as inner edges."""
        kept = self._edges_at(changes)
        return Stretches(self.edges[kept], self._from_to(*(kept[ends] for ends in stretches(len(kept)))))

    def log_evidence(self, changes: tuple[int, ...]) -> float:
        kept = self._edges_at(changes)
        return float(self._from_to(kept[:-1], kept[1:]).sum())

    def log_bayes_factors(self, changes: tuple[int, ...]) -> np.ndarray:
        """Return that of each of these changes, given the others."""
        kept = self._edges_at(changes)
        segments = self._from_to(kept[:-1], kept[1:])
        return segments[1:] + segments[:-1] - self._from_to(kept[:-2], kept[2:])


@dataclasses.dataclass(frozen=True, eq=False)
class Account:
    """The view holds the scale and the regressors. `changes` is a first guess, and counts observed values."""

    view: SeriesView
    noise: "Noise"
    shape: Shape
    hazard: float
    log_evidence: float = -np.inf
    changes: tuple[int, ...] = ()
    density: int = 1  # of the candidates on which it was scored
    sensitivity: float = 1.0
    stretches: Stretches | None = None  # between those candidates
    unchanged: "Account | None" = None  # the best that was scored with it, if there may be no change
    inflation: float = 1.0  # by which its log evidence is divided in the recursions

    @functools.cached_property
    def described_view(self) -> SeriesView:
        return self.view.scale.described_view(self.view)

    def fit(self, changes: list[int] | tuple[int, ...]) -> SegmentFit:
        return self.first_fit if tuple(changes) == self.changes else self._fitted(changes)

    def _fitted(self, changes: list[int] | tuple[int, ...]) -> SegmentFit:
        view, starts = self.described_view, np.array([0, *changes])
        departure = self.shape.departure(view, starts)
        values = view.values - departure.values[view.observed.rows]
        return SegmentFit(departure, values, self.shape.pieces(view, values, starts))

    @functools.cached_property
    def first_fit(self) -> SegmentFit:
        return self._fitted(self.changes)

    @functools.cached_property
    def is_adequate(self) -> bool:
        """Whether it leaves only independent normal noise of one spread, with hardly a spike."""
        return (
            self.noise.is_white
            and not self.view.is_spiky
            and is_normal(self.first_fit.pieces.residuals / self.view.seen_bars)
        )

    @property
    def slopes(self) -> bool:
        return self.shape.lines or bool(self.view.regressors.curve)

    @property
    def length_law(self) -> np.ndarray | None:
        """A gamma law of the segments' lengths, if they are so alike that it has more evidence than a constant hazard.

        It matters only beside weak changes, and costs time, so there is none otherwise.
        """
        n, lengths = len(self.view.values), np.diff([0, *self.changes])
        if (
            len(lengths) < FEWEST_LENGTHS
            or not self.stretches
            or self.stretches.log_bayes_factors(self.changes).min() > DECISIVE
        ):
            return None
        shapes, every = LENGTH_SHAPES[:, None], np.arange(1, n + 1)
        log_laws = (shapes - 1) * np.log(every) - shapes * every / lengths.mean()
        log_laws -= logsumexp(log_laws, 1, keepdims=True)
        best = np.argmax(log_laws[:, lengths - 1].sum(1) - PENALTY * (LENGTH_SHAPES > 1))
        return np.exp(log_laws[best]) if best else None

    def agrees_with(self, other: "Account") -> bool:
        """Say whether the two have the same changes, give or take a few places."""
        pairs = zip(self.changes, other.changes, strict=False)
        return len(self.changes) == len(other.changes) and all(abs(ours - theirs) <= NEAR for ours, theirs in pairs)

    @property
    def spikes(self) -> list[int]:
        """The rows whose values were set aside as wild."""
        observed = self.view.observed
        apart = [row for each in observed.aside if each.codes is None for row in each.rows.tolist()]
        return observed.rows[self.view.spikes].tolist() + apart

    @property
    def words(self) -> str:
        shared = [*self.view.regressors.words, self.shape.words, *(each.words for each in self.view.observed.aside)]
        parts = self.noise.words(self.shape.segments, shared)
        return ", ".join(filter(None, [*parts, self.view.scale.words]))

    def __str__(self) -> str:
        count = len(self.spikes)
        spikes = f", with {count} spike{'s' * (count > 1)} set aside" * bool(count)
        misfit = f"; that fits only roughly, so {round(self.inflation, 1):g} values count as one" * (self.inflation > 1)
        return self.words + spikes + misfit


def hazards_tried(n: np.ndarray, sensitivity: float) -> np.ndarray:
    return np.minimum(sensitivity * EXPECTED_CHANGES / np.maximum(n, SHORT), HIGHEST_HAZARDS)


def hazard_after(changes: int, n: int, sensitivity: float) -> float:
    """Choose the hazard from the number of changes that were found, which is the best guide where they are many."""
    least = min(sensitivity * EXPECTED_CHANGES[0] / max(n, SHORT), HIGHEST_HAZARDS[0])
    return float(
        least if changes < 2 else min(sensitivity * (changes - 1) / max(n, SHORT), max(HIGHEST_HAZARDS[1], least))
    )


class ScoreRequest(NamedTuple):
    """A request to score every account with this noise law, view and kind of shape that the pins allow."""

    law: type["Noise"]
    view: SeriesView
    shape: Shape
    pins: Pins
    density: int = 1  # a factor on the number of candidates
    starts: np.ndarray | None = None  # of the segments, by an earlier account of this shape


class ScoringInput(NamedTuple):
    """The candidate accounts of one request, with the sufficient statistics that their evidences need.

    `parts(k)` gives the view, the noise law and the shape of the kth.
    """

    edges: np.ndarray
    sums: tuple[np.ndarray, ...]  # what the law's `tables` takes
    log_extras: np.ndarray  # for each account, what is added to its sum over segmentations
    parts: Callable[[int], tuple[SeriesView, "Noise", Shape]]


class RecursionInput(NamedTuple):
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
    """Return the first and the last edge of every stretch between `count` edges, in order of the last."""
    last, first = np.tril_indices(count, -1)
    return first.astype(np.int32), last.astype(np.int32)


def running_sums(terms: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """`(edge, ...)` The sums of `(n, ...)` terms before each edge."""
    return np.concatenate([np.zeros_like(terms[:1]), np.cumsum(np.add.reduceat(terms, edges[:-1]), 0)])


@dataclasses.dataclass(frozen=True)
class Noise:
    """A noise law. A class is a family of laws to score, and an instance is one law with its prior."""

    shortest: ClassVar[int] = 1  # values in a segment
    kinds: ClassVar[tuple[str, ...]] = ("level",)  # of change that it can tell apart
    otherwise: ClassVar[str] = "distribution"  # the kind of any other change
    trusts_tails: ClassVar[bool] = False  # whether it is a law of skewed values, rather than a make-do
    largest_count: ClassVar[float] = 0  # that one trial or one step can give, if it is a law of counts
    is_normal: ClassVar[bool] = False  # whether it takes the noise to be normal, and not just its `innovations`
    has_lags: ClassVar[bool] = False  # whether a value follows from several before it
    is_rough: ClassVar[bool] = False  # whether it describes a simplified series, and so has no evidence to compare

    @classmethod
    def scoring_inputs(cls, requests: list[ScoreRequest]) -> list[ScoringInput]:
        """For entries with as many values as each other, and as many columns."""
        return [cls.scoring_input(request) for request in requests]

    @classmethod
    def scoring_input(cls, request: ScoreRequest) -> ScoringInput:
        raise NotImplementedError

    @classmethod
    def tables(cls, counts: Values, *sums: Values) -> Values:
        """`(stretch, account, series)` log evidences, in NumPy or JAX. Every argument has the series last."""
        raise NotImplementedError

    @classmethod
    def suits(cls, view: SeriesView) -> bool:
        """Whether the values could come from this law at all."""
        return True

    @property
    def carried(self) -> float:
        """The correlation between neighbours."""
        return 0.0

    @property
    def has_changing_variance(self) -> bool:
        """Whether each segment has a spread of its own."""
        return False

    @property
    def is_white(self) -> bool:
        """Whether it is independent normal noise of one spread."""
        return False

    def innovations(self, account: Account, changes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray | float]:
        """Return residuals that are independent and normal if the account is true, and their rounding variance.

        By default they are those of the values' normal scores, whose dependence is that of a Gaussian copula.
        """
        scores, starts = normal_scores(account.view.values / account.view.seen_bars), np.array([0, *changes])
        return fit_pieces(scores, scores, np.ones(len(scores)), starts, False).residuals, 1e-3

    def columns(self, account: Account) -> np.ndarray:
        """`(values, columns)` What each segment's values are regressed on, besides a level or a line."""
        return account.shape.columns(account.view)[account.view.observed.rows]

    def search(self, account: Account) -> RecursionInput:
        raise NotImplementedError

    def forecaster(self, account: Account, fit: SegmentFit) -> Forecaster:
        raise NotImplementedError

    def words(self, segments: str, shared: list[str]) -> list[str]:
        raise NotImplementedError

    def course(self, account: Account, fit: SegmentFit, segments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the fitted level at every row and the next, and the residual of each observed value."""
        return fit.pieces.at(segments, account.view.observed.frame.times), fit.pieces.residuals

    def next_value(self, account: Account, bands: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """The bands of the value after the last, given those that its segment alone would give it."""
        return bands

    def widening(self, view: SeriesView, pieces: Pieces) -> float:
        """How much wider the next value's band is than the noise, where a fitted line is carried on to it."""
        if self.carried >= 1 or not np.isfinite(pieces.leverage[-1]):
            return 1.0
        doubt = pieces.uncertainty(slice(-1, None), view.observed.frame.times[-1:]).item()
        return (1 + doubt / (1 if view.bars is None else view.bars[-1]) ** 2) ** 0.5

    def bands(self, account: Account, fit: SegmentFit) -> Bands:
        """Return the level, and the band for 95% of values, at every row and the next."""
        view, pieces = account.described_view, fit.pieces
        frame, segments = view.observed.frame, view.observed.segments_of_rows(pieces.starts)
        level, residuals = self.course(account, fit, segments)
        standard, counts = residuals / view.seen_bars, pieces.counts
        squares = np.add.reduceat(standard**2, pieces.starts)
        # A very short segment says nothing of its own spread, and a band about lines that join must join too.
        has_own = (counts > 2) & (not account.shape.joins)
        freedom = max(len(standard) - 2 * len(counts) * account.shape.joins, 1)
        spreads = np.sqrt(np.where(has_own, squares / counts * (1 + 2 / counts), squares.sum() / freedom))
        bounds = spreads[:, None] * np.array([0, -REACH, REACH])
        if not account.is_adequate and not is_normal(standard / (spreads.repeat(counts) + 1e-300)):
            for k in np.flatnonzero(has_own & (counts >= FEWEST_FOR_QUANTILES)):
                bounds[k, 1:] = np.quantile(standard[pieces.starts[k] :][: counts[k]], TAILS)
        bands = bounds[segments] if view.bars is None else bounds[segments] * view.bars[:, None]
        bands[-1] *= self.widening(view, pieces)
        bands += (level + fit.departure.values)[:, None]
        bands[-1] = self.next_value(account, bands[-1], residuals)
        bands = view.scale.inverse(view.centre + view.unit * bands + np.reshape(view.regressors.at(frame), (-1, 1)))
        level = view.centre + view.unit * level + view.regressors.bend(frame)
        return Bands(view.scale.mean(level, _smearing(account, fit, residuals, segments)), bands)


def _smearing(account: Account, fit: SegmentFit, residuals: np.ndarray, segments: np.ndarray) -> np.ndarray:
    """Return what the noise and the seasons add to each row's mean on a bent scale. Lines that join share one term."""
    view, whole = account.described_view, np.zeros(1, int)
    starts, smearing = whole if account.shape.joins else fit.pieces.starts, view.scale.smearing
    swings = view.regressors.swings(view.observed.seen)
    deviations = view.unit * (residuals + fit.departure.values[view.observed.rows]) + swings
    # A short segment sees only part of a season, so the season's own term comes from the whole series.
    terms = smearing(deviations, starts) - smearing(swings, starts) + smearing(swings, whole)
    return terms[np.minimum(segments, len(starts) - 1)]
