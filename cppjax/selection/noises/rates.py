"""Noise laws whose spread follows from their level: counts, successes among trials, and amounts that are often zero.

Each has a conjugate prior, so a segment's evidence is a ratio of normalising constants at two running totals. The
models that the recursions run also have a step in NumPy, so that a small job compiles nothing.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special
from scipy.special import betaln, gammaln

from cppjax import models
from cppjax.models.base import Context, Model, unchecked
from cppjax.numerics.special import library_of, log, log_gamma
from cppjax.selection import candidates, scales
from cppjax.selection.account import (
    TAILS,
    Account,
    Bands,
    Forecaster,
    Noise,
    RecursionInput,
    ScoreRequest,
    ScoringInput,
    SegmentFit,
    running_sums,
    stretches,
)
from cppjax.selection.observed import Observed
from cppjax.selection.robust import despiked
from cppjax.selection.scales import PENALTY, SeriesView
from cppjax.selection.shapes import Shape

LEAST_FACTOR = 0.02  # of the mean rate; a season that is fitted as a sum may dip below zero
LARGEST_COUNT = 1e9  # beyond this, log gammas lose the digits that tell accounts apart
FEWEST_ZEROS = 0.2  # of the values; fewer zeros may well be an outage, which is a change
FEWEST_AMOUNTS = 12
LEAST_EXPOSURE = 0.1  # of the mean


class _NumpyTotals(NamedTuple):
    left: np.ndarray
    right: np.ndarray


class _InNumpy(Model):
    def _added(self, row: np.ndarray) -> tuple[float, float, float]:
        """What a row adds to the two totals, and the log of its factor that is free of them."""
        raise NotImplementedError

    def _log_normaliser(self, stats: _NumpyTotals) -> np.ndarray:
        raise NotImplementedError

    @property
    def _is_on_host(self) -> bool:
        return library_of(jax.tree.leaves(self)[0]) is np

    def empty(self, first: Any) -> Any:
        return _NumpyTotals(np.zeros(()), np.zeros(())) if self._is_on_host else super().empty(first)

    def _step(self, stats: Any, value: Any, at: Context) -> tuple[Any, Any]:
        if not isinstance(stats, _NumpyTotals):
            return super()._step(stats, value, at)
        left, right, log_factor = self._added(value)
        grown = stats._replace(left=stats.left + left, right=stats.right + right)
        return grown, self._log_normaliser(grown) - self._log_normaliser(stats) + log_factor


class NumpyPoisson(_InNumpy, models.Poisson):
    """For rows (count, exposure)."""

    _serves_numpy = True

    def _added(self, row: np.ndarray) -> tuple[float, float, float]:
        return row[0], row[1], row[0] * np.log(row[1]) - gammaln(row[0] + 1)

    def _log_normaliser(self, stats: _NumpyTotals) -> np.ndarray:
        return gammaln(self.shape + stats.left) - (self.shape + stats.left) * np.log(self.rate + stats.right)


class NumpyBinomial(_InNumpy, models.Binomial):
    """For rows (successes, trials)."""

    _serves_numpy = True

    def _added(self, row: np.ndarray) -> tuple[float, float, float]:
        return row[0], row[1] - row[0], -betaln(row[0] + 1, row[1] - row[0] + 1) - np.log(row[1] + 1)

    def _log_normaliser(self, stats: _NumpyTotals) -> np.ndarray:
        return betaln(self.alpha + stats.left, self.beta + stats.right)


def _sizes(view: SeriesView) -> np.ndarray:
    """The exposure or the trials of every row and the next."""
    observed = view.observed
    return np.ones(len(observed.frame.times)) if observed.sizes is None else observed.sizes


def _counts(view: SeriesView) -> np.ndarray:
    return view.observed.values * _sizes(view)[view.observed.rows]


def are_counts(view: SeriesView) -> bool:
    counts = _counts(view)
    is_whole = (abs(counts - np.rint(counts)) < 1e-6).all()
    return bool(is_whole and counts.min() >= 0 and counts.max() < LARGEST_COUNT and not view.observed.has_errors)


@dataclasses.dataclass(frozen=True)
class _Rate(Noise):
    """Each value adds to two totals, whose ratio is the segment's rate. `prior` is what they start from."""

    prior: tuple[float, float]

    otherwise = "level"
    trusts_tails = True

    @classmethod
    def terms(cls, view: SeriesView) -> tuple[np.ndarray, float]:
        """`(n, 2)` What each value adds; and the log of the rest of the evidence, as a density of the values."""
        raise NotImplementedError

    @classmethod
    def prior_for(cls, left: float, right: float) -> tuple[float, float]:
        """An exponential law about the whole series' rate."""
        return 1.0, right / left

    @classmethod
    def scoring_input(cls, request: ScoreRequest) -> ScoringInput:
        view, (terms, log_rest) = request.view, cls.terms(request.view)
        left, right = terms.sum(0)
        excess = (terms[:, 0] - terms[:, 1] * left / right)[None]
        # Low values matter as much as high ones, however little they differ from zero.
        hints = np.log(terms[:, 0] + left / len(terms) / 4) - np.log(terms[:, 1] + right / len(terms) / 4)
        edges = candidates.edges_for(excess, hints[None], candidates.count_for(len(terms), request.density))[0]
        law, extra = cls(cls.prior_for(left, right)), log_rest + view.regressors.log_prior - PENALTY
        sums = running_sums(terms, edges), np.array(law.prior)
        return ScoringInput(edges, sums, np.array([extra]), lambda _: (view, law, Shape()))

    @staticmethod
    def log_normaliser(left: Any, right: Any) -> Any:
        """Of the gamma law."""
        return log_gamma(left) - left * log(right)

    @classmethod
    def tables(cls, counts: Any, *sums: Any) -> Any:
        (running, prior), (first, last) = sums, stretches(len(sums[0]))
        totals = running[last] - running[first] + prior[None]
        return (cls.log_normaliser(totals[:, 0], totals[:, 1]) - cls.log_normaliser(prior[:1], prior[1:]))[:, None]

    def totals(self, account: Account, fit: SegmentFit) -> np.ndarray:
        """`(2, rows + 1)` Those of each row's segment."""
        view, starts = account.view, fit.pieces.starts
        return np.add.reduceat(self.terms(view)[0], starts)[view.observed.segments_of_rows(starts)].T


def _whole_bands(means: np.ndarray, cdf: Any, most: np.ndarray) -> np.ndarray:
    """Means and quantiles of a law of whole numbers, by bisection. SciPy's own take long to import."""
    low, high = np.full((len(means), 2), -1.0), np.ceil(most)[:, None] + np.zeros(2)
    while (high - low > 1).any():
        middle = (low + high) // 2
        is_enough = (middle >= 0) & (cdf(np.maximum(middle, 0)) >= TAILS)
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    return np.column_stack([means, high])


class Counts(_Rate):
    """Poisson counts. The regressors multiply the rate."""

    largest_count = 1e30

    @classmethod
    def suits(cls, view: SeriesView) -> bool:
        return are_counts(view) and not view.observed.has_trials

    @staticmethod
    def exposures(view: SeriesView) -> np.ndarray:
        """For every row and the next."""
        observed = view.observed
        return _sizes(view) * np.maximum(1 + view.regressors.at(observed.frame) / observed.values.mean(), LEAST_FACTOR)

    @classmethod
    def terms(cls, view: SeriesView) -> tuple[np.ndarray, float]:
        rows = view.observed.rows
        counts, exposures = np.rint(_counts(view)), cls.exposures(view)[rows]
        log_rest = counts @ np.log(exposures) - special.gammaln(counts + 1).sum() + np.log(_sizes(view)[rows]).sum()
        return np.column_stack([counts, exposures]), float(log_rest)

    def search(self, account: Account) -> RecursionInput:
        fields = {"shape": self.prior[0], "rate": self.prior[1], "exposure": True}
        return RecursionInput(self.terms(account.view)[0], unchecked(NumpyPoisson, fields))

    def forecaster(self, account: Account, fit: SegmentFit) -> Forecaster:
        view = account.view
        return Forecaster(
            self.terms(view)[0], models.Poisson(*self.prior, exposure=True), self.exposures(view)[-1], _sizes(view)[-1]
        )

    def words(self, segments: str, shared: list[str]) -> list[str]:
        return ["rates", *shared, "of Poisson counts"]

    def bands(self, account: Account, fit: SegmentFit) -> Bands:
        view, (counts, exposures) = account.view, self.totals(account, fit)
        means = counts / exposures * self.exposures(view)
        bands = _whole_bands(means, lambda k: special.pdtr(k, means[:, None]), means + 3 * np.sqrt(means) + 3)
        bend = 1 + view.regressors.bend(view.observed.frame) / view.observed.values.mean()
        return Bands(counts / exposures * np.maximum(bend, 0), bands / _sizes(view)[:, None])


class Shares(_Rate):
    """Successes among trials, or zeros and ones."""

    largest_count = 1

    @classmethod
    def suits(cls, view: SeriesView) -> bool:
        observed = view.observed
        has_trials = observed.has_trials or (observed.sizes is None and observed.values.max() == 1)
        return has_trials and not (view.regressors or (_sizes(view) % 1).any()) and are_counts(view)

    @classmethod
    def terms(cls, view: SeriesView) -> tuple[np.ndarray, float]:
        successes, trials = np.rint(_counts(view)), _sizes(view)[view.observed.rows]
        ways = -special.betaln(successes + 1, trials - successes + 1) - np.log(trials + 1)
        return np.column_stack([successes, trials - successes]), float((ways + np.log(trials)).sum())

    @classmethod
    def prior_for(cls, left: float, right: float) -> tuple[float, float]:
        """The beta law about the whole series' share whose smaller parameter is 1."""
        return max(left / right, 1.0), max(right / left, 1.0)

    @staticmethod
    def log_normaliser(left: Any, right: Any) -> Any:
        """Of the beta law."""
        return log_gamma(left) + log_gamma(right) - log_gamma(left + right)

    def search(self, account: Account) -> RecursionInput:
        model = unchecked(NumpyBinomial, {"alpha": self.prior[0], "beta": self.prior[1], "trials": None})
        return RecursionInput(np.cumsum(self.terms(account.view)[0], 1), model)

    def forecaster(self, account: Account, fit: SegmentFit) -> Forecaster:
        trials = _sizes(account.view)[-1]
        return Forecaster(self.search(account).x, models.Binomial(*self.prior), trials, trials)

    def words(self, segments: str, shared: list[str]) -> list[str]:
        return ["rates of success in independent trials"]

    def bands(self, account: Account, fit: SegmentFit) -> Bands:
        (successes, failures), trials = self.totals(account, fit), _sizes(account.view)
        rates = successes / (successes + failures)

        def cdf(k: np.ndarray) -> np.ndarray:
            return np.where(k < trials[:, None], special.betainc(trials[:, None] - k, k + 1, 1 - rates[:, None]), 1)

        return Bands(rates, _whole_bands(rates * trials, cdf, trials) / trials[:, None])


class Amounts(_Rate):
    """Such as daily rain: zero with a chance that never changes, and otherwise a gamma amount."""

    @classmethod
    def suits(cls, view: SeriesView) -> bool:
        values = view.observed.values
        is_sparse = np.mean(values == 0) >= FEWEST_ZEROS and np.count_nonzero(values) >= FEWEST_AMOUNTS
        return bool(is_sparse and values.min() == 0) and not view.regressors and view.bars is None

    @staticmethod
    def form(view: SeriesView) -> float:
        """The gamma law's shape, from the ratios of neighbouring amounts, which changes hardly touch."""
        amounts = view.observed.values[view.observed.values > 0]
        rounding_variance = (view.observed.step / amounts) ** 2 / 6
        shares = amounts[1:] / (amounts[1:] + amounts[:-1])
        return float(max((1 / (np.mean((2 * shares - 1) ** 2) + rounding_variance.mean() / 2 + 1e-9) - 1) / 2, 0.1))

    @classmethod
    def terms(cls, view: SeriesView) -> tuple[np.ndarray, float]:
        values, form = view.observed.values, cls.form(view)
        amounts, zeros = values[values > 0], np.sum(values == 0)
        log_rest = (form - 1) * np.log(amounts).sum() - len(amounts) * special.gammaln(form) - np.log(len(amounts)) / 2
        log_zeros = special.betaln(zeros + 1, len(amounts) + 1) - zeros * np.log(view.observed.atom)
        return np.column_stack([form * (values > 0), values]), float(log_rest + log_zeros)

    def search(self, account: Account) -> RecursionInput:
        values = account.view.observed.values
        # In units of the mean amount, so that float32 is safe.
        fields = {"shape": self.prior[0], "rate": 1.0, "known_shape": self.form(account.view)}
        return RecursionInput(np.where(values > 0, values / self.prior[1], np.nan), unchecked(models.Gamma, fields))

    def forecaster(self, account: Account, fit: SegmentFit) -> Forecaster:
        values = account.view.observed.values
        edges = scales.margin_of(values, account.view.observed.atom)[0].edges
        return Forecaster(values, models.Histogram(scales.edges_within(edges, values), 1 / len(edges)))

    def words(self, segments: str, shared: list[str]) -> list[str]:
        return ["levels of amounts that are often zero"]


def without_wild_counts(account: Account) -> Observed | None:
    """Propose to set aside the spikes among Poisson counts, such as a day on which the shop was shut."""
    view, observed = account.view, account.view.observed
    if not isinstance(account.noise, Counts) or len(account.changes) < 2:
        return None
    counts, exposures = Counts.terms(view)[0].T
    # On this scale a count's noise is known. Where hardly any are expected, a zero says nothing of its neighbours.
    used = np.flatnonzero(exposures > LEAST_EXPOSURE * exposures.mean())
    roots, bars = np.sqrt(counts / exposures)[None, used], exposures[None, used] ** -0.5
    is_spike = np.isin(np.arange(len(counts)), used[despiked(roots, bars, bars**2 / 16).is_spike[0]])
    if not (count := int(is_spike.sum())):
        return None
    wild = view.values[is_spike] + view.regressors.swings(observed.seen)[is_spike] / view.unit
    log_density = view.log_density(is_spike, wild - wild.mean(), wild.var() + float(np.mean(view.rounding_variance)))
    naming = count * (1 + np.log(len(counts) / count)) + np.log(2 + counts.max()) + PENALTY
    return observed.without(is_spike, log_evidence=log_density - naming)
