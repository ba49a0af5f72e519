"""The main noise law: normal AR(1) noise, up to a random walk, around a level or a line in each segment.

The noise's variance is nearly shared by the segments, or free in each, and spikes are set aside first. The rows are
whitened for each correlation that is tried, so each segment is a conjugate linear regression. Its evidence comes from
differences of running sums of the rows' products.
"""

import dataclasses
import itertools
import math
from typing import Any, ClassVar

import numpy as np

from cppjax.models import Mixture, Model, Normal, Trend
from cppjax.models.base import unchecked
from cppjax.numerics import special
from cppjax.numerics.linalg import materialised
from cppjax.numerics.special import LOG_2PI, library_of, log, log1p, log_gamma
from cppjax.selection import candidates, robust
from cppjax.selection.account import (
    Account,
    Forecaster,
    Noise,
    Pins,
    RecursionInput,
    ScoreRequest,
    ScoringInput,
    SegmentFit,
    stretches,
)
from cppjax.selection.noises.rows import (
    LEAST_VARIANCE,
    Priors,
    RegressionRows,
    as_rows,
    carried_over,
    eliminated,
    opening_weight,
    sums_at,
)
from cppjax.selection.noises.segment_regression import SegmentRegression
from cppjax.selection.pieces import fit_pieces
from cppjax.selection.scales import PENALTY, SeriesView
from cppjax.selection.shapes import Shape

CORRELATIONS = (0.0, 0.5, 0.8, 0.9, -0.5, 1.0)
NEARLY_WHITE = "nearly white"  # the contest's first look, at independent noise and its nearest rival
CHOICES = {
    NEARLY_WHITE: CORRELATIONS[:2],
    "independent": CORRELATIONS[:1],
    "correlated": CORRELATIONS[1:-1],
    "walk": CORRELATIONS[-1:],
}
SHARED, FREE = 20.0, 1.0  # the shape of the prior on a segment's variance
LEAST_SEARCHED = 1e-20  # a variance; the recursions take no differences of sums, so they resolve more than the tables
WHITE_FLOOR = 1e-6  # of the view's floor
FEWEST_RECURRING, MOST_RECURRING = 6, 500  # wild values, among which a period is sought
BUNCHED = 10.0  # minus the log of the chance that all of them lie so far to one side
ALIKE = 3.0  # standard deviations of the noise
MOST_CANDIDATES_WITH_COLUMNS = 96  # a table's cost grows with the cube of its columns


def _are_bunched(wild: np.ndarray, n: int) -> bool:
    """Say whether many wild values begin or end at some time, which is a change and must not be set aside."""
    return len(wild) >= FEWEST_RECURRING and len(wild) * -math.log(min(wild[-1] + 1, n - wild[0]) / n) > BUNCHED


def _recur(view: SeriesView, wild: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Say which wild values are like one a period away. The period is a season's, or one that most of them keep."""
    places, lags = view.observed.seen.places, [round(season.period) for season in view.regressors.seasons]
    if FEWEST_RECURRING <= len(wild) <= MOST_RECURRING:
        counts = np.bincount(np.rint(abs(places[wild] - places[wild, None])).astype(int).ravel(), minlength=4)[3:]
        lags += [3 + int(counts.argmax())] * bool(counts.max() > max(len(wild), FEWEST_RECURRING))
    if (are_bunched := _are_bunched(wild, len(places))) or not lags:
        return np.full(len(wild), are_bunched)
    whole = view.values + view.regressors.swings(view.observed.seen) / view.unit
    others = places.searchsorted(places[wild] + np.outer([-1, 1], lags).reshape(-1, 1)).clip(0, len(places) - 1)
    return ((abs(whole[others] - whole[wild]) < ALIKE * noise) & (abs(others - wild) > 2)).any(0)


@dataclasses.dataclass(frozen=True)
class Gaussian(Noise):
    """The variances are those of the noise's innovations, of a segment's level and of its slope."""

    correlation: float
    alpha: float
    variance: float
    level_variance: float
    slope_variance: float
    floor: float = 0.0  # a variance that every value is given besides

    kinds: ClassVar[tuple[str, ...]] = ("level", "slope", "spread")
    alphas: ClassVar[tuple[float, ...]] = (SHARED, FREE)
    is_normal = True

    @classmethod
    def correlations(cls, pins: Pins) -> tuple[float, ...]:
        return CHOICES.get(pins.noise, CORRELATIONS)

    @classmethod
    def prepared(cls, requests: list[ScoreRequest]) -> tuple[list[SeriesView], RegressionRows, Priors]:
        """Return the views without their spikes, their regression rows, and their priors."""
        views = [request.view for request in requests]
        values = np.stack([view.values for view in views])
        rough = as_rows(values, [request.shape.rough_departure(request.view, request.starts) for request in requests])
        bars, rounding_variance = (
            np.stack([view.seen_bars for view in views]),
            as_rows(values, [view.rounding_variance for view in views]),
        )
        cleaned = robust.despiked(values - rough, bars, rounding_variance, lambda k, *at: _recur(views[k], *at))
        values, units = cleaned.values + rough, np.array([view.unit for view in views])
        views = [
            view.standardised(row, spikes=np.flatnonzero(is_spike), log_extra=view.log_extra + log_cost)
            for view, row, is_spike, log_cost in zip(views, values, cleaned.is_spike, cleaned.log_cost, strict=True)
        ]
        further = [
            request.shape.columns(view)[view.observed.rows] for request, view in zip(requests, views, strict=True)
        ]
        rows = RegressionRows.of(views, np.stack(further))
        return views, rows, Priors.of(rows, cleaned.values * (units / [view.unit for view in views])[:, None])

    @classmethod
    def scoring_inputs(cls, requests: list[ScoreRequest]) -> list[ScoringInput]:
        (views, rows, priors), pins = cls.prepared(requests), requests[0].pins
        values, further, phis = rows.columns[-1], rows.columns[1:-2], cls.correlations(pins)
        if (rows.bars != 1).any():
            precisions = np.minimum(rows.bars**-2.0, np.quantile(rows.bars**-2.0, 0.75, 1, keepdims=True))
            values = (values - np.average(values, 1, precisions, keepdims=True)) * precisions
        hints = values * further[-1] if further else np.sqrt(abs(values))
        most = MOST_CANDIDATES_WITH_COLUMNS if len(further) > 1 else candidates.MOST
        edges = candidates.edges_for(values, hints, candidates.count_for(values.shape[1], requests[0].density, most))
        exact = np.stack([priors.variance(phi) for phi in phis], 1)
        least = LEAST_VARIANCE * (1 + np.abs(phis))  # as for any noise, correlation leaves more in each step
        variances = np.maximum(exact, least)
        weights = [
            opening_weight(phi, variance / priors.level) for phi, variance in zip(phis, variances.T, strict=True)
        ]
        pairs = [
            sums_at(edges, rows._replace(rounding_variance=rows.rounding_variance + floor), phi, weight)
            for floor, phi, weight in zip(least, phis, weights, strict=True)
        ]
        closing, opened = (np.stack(sums, -1) for sums in zip(*pairs, strict=True))
        origins = np.take_along_axis(rows.columns[-2], edges[:, :-1], 1)
        spreads = np.stack([priors.level, *[np.ones(len(views))] * len(further), priors.slope], 1)
        options, alphas = list(itertools.product(phis, cls.alphas, (False, True))), np.array(cls.alphas)
        penalties = np.array([PENALTY * (bool(phi) + (alpha < alphas[0]) + lines) for phi, alpha, lines in options])
        penalties[[pins.shape == ("level" if lines else "line") for *_, lines in options]] = np.inf

        def scoring_input(k: int) -> ScoringInput:
            def parts(option: int) -> tuple[SeriesView, Noise, Shape]:
                phi, alpha, lines = options[option]
                # White noise is no sign of a poor fit, so changes are sought far below the view's floor.
                floor = views[k].floor * (1.0 if phi or alpha < SHARED else WHITE_FLOOR)
                variance = max(exact[k, phis.index(phi)], LEAST_SEARCHED) + floor
                noise = cls(phi, alpha, variance, priors.level[k], priors.slope[k], floor)
                return views[k], noise, dataclasses.replace(requests[k].shape, lines=lines)

            sums = closing[k], opened[k], origins[k], spreads[k], variances[k], alphas
            return ScoringInput(edges[k], sums, views[k].log_extra - requests[k].shape.penalty - penalties, parts)

        return [scoring_input(k) for k in range(len(requests))]

    @classmethod
    def tables(cls, counts: Any, *sums: Any) -> Any:
        closing, opened, origins, spreads, variances, alphas = sums
        xp, (first, last), size = library_of(closing), stretches(len(closing) + 1), len(spreads) + 1
        once, exp = (lambda arrays: arrays, np.exp) if xp is np else (materialised, special.exp)
        cells = (closing[:, k][last - 1] - opened[:, k][first] for k in range(closing.shape[1]))
        gram = [[next(cells) for _ in range(size - row)] for row in range(size)]
        log_weight, origin, half = next(cells), origins[first][:, None], counts[:, None] / 2
        # Time counts from the segment's start, so its column loses a multiple of the level's.
        level, time = list(gram[0]), size - 2
        for row in range(time):
            gram[row][time - row] = gram[row][time - row] - origin * level[row]
        gram[time] = [gram[time][0] - origin * (level[time] + gram[0][time]), gram[time][1] - origin * level[-1]]
        fits = once(eliminated(gram, [(variances / each[None])[None] for each in spreads])[-2:])
        common = log_weight - half * (LOG_2PI + log(variances))[None]
        occams, tables = once([common + log(xp.maximum(share, 1e-300)) / 2 for share, _ in fits]), []
        for alpha in (each[None, None] for each in alphas):
            gammas = once(log_gamma(alpha + half) - log_gamma(alpha) - half * log(alpha))
            as_level, as_line = (
                occam + gammas - (alpha + half) * log1p(squares / (2 * alpha * variances[None]))
                for occam, (_, squares) in zip(occams, fits, strict=True)
            )
            as_level, as_line = once((as_level, as_line))
            either = xp.maximum(as_level, as_line) + log1p(exp(-xp.minimum(abs(as_level - as_line), 30)))
            tables += [as_level, either - math.log(2)]
        return xp.stack(tables, 2).reshape(len(first), -1, closing.shape[-1])

    @property
    def carried(self) -> float:
        return self.correlation

    @property
    def has_changing_variance(self) -> bool:
        return self.alpha == FREE

    @property
    def is_white(self) -> bool:
        return not self.correlation and self.alpha == SHARED

    def innovations(self, account: Account, changes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray | float]:
        view, starts, phi = account.view, np.array([0, *changes]), self.correlation
        times, counts = view.observed.seen.times, np.diff(starts, append=len(view.values))
        values = view.values - account.shape.departure(view, starts).values[view.observed.rows]
        values = values if phi == 1 else account.shape.pieces(view, values, starts).residuals
        rows = RegressionRows.of([view], np.zeros((1, len(values), 0)))._replace(columns=[values[None]])
        ((residuals,),), (weight,) = rows.following(phi)
        is_used = ~np.isin(np.arange(len(values)), starts) if phi else np.ones(len(values), bool)
        if phi == 1 and account.shape.lines:
            residuals = fit_pieces(residuals, times, is_used * 1.0, starts, False).residuals
        residuals, least = residuals * is_used, view.rounding_variance * weight**2 + view.floor + LEAST_VARIANCE
        squares = residuals**2 + least
        variances = (np.add.reduceat(squares, starts) + 2 * self.alpha * self.variance) / (counts + 2 * self.alpha)
        variances = squares.mean() if account.shape.joins else variances.repeat(counts)
        return residuals / np.sqrt(variances), least / variances + ~is_used

    def regression(self, account: Account, width: int = 0) -> RecursionInput:
        """Build the general input of the recursions. With zero columns up to `width`, it can join other channels'."""
        columns, phi, sigma = self.columns(account), self.correlation, math.sqrt(self.variance)
        rows = RegressionRows.of([account.view], np.pad(columns, ((0, 0), (0, max(width - columns.shape[1], 0))))[None])
        opening, times = opening_weight(phi, self.variance / self.level_variance) / rows.bars, rows.columns[-2]
        following, weight = rows.following(phi)

        def cells(columns: list[np.ndarray], weight: np.ndarray) -> list[np.ndarray]:
            return [
                *columns[:-2],
                columns[-1] / sigma,
                (rows.rounding_variance * weight**2 + self.floor) / sigma**2,
                weight,
            ]

        lean = following[-2] - following[0] * times
        opened = cells([column * opening for column in rows.columns], opening)
        x = np.concatenate([np.diff(times, prepend=times[:, :1]), lean, *opened, *cells(following, weight)]).T
        spreads = np.array([self.level_variance, *[1.0] * (len(following) - 3), self.slope_variance])
        return RecursionInput(
            x, SegmentRegression([self.variance / spreads], [self.alpha], [float(account.shape.lines)])
        )

    def search(self, account: Account) -> RecursionInput:
        view = account.view
        is_plain = view.bars is None and np.max(view.rounding_variance) + self.floor < 1e-3 * self.variance
        if not is_plain or self.correlation or account.shape.lines or self.columns(account).size:
            return self.regression(account)
        # The same model, but several times faster.
        fields = {"mean": 0.0, "kappa": self.variance / self.level_variance, "alpha": self.alpha, "beta": self.alpha}
        return RecursionInput(view.values / math.sqrt(self.variance), unchecked(Normal, fields))

    def trends(self, view: SeriesView, lines: bool, is_alone: bool = True) -> list[Model]:
        """Return the forecasting models of a level and of a line, in the scale's own units."""
        kappa, beta = self.variance / self.level_variance, self.alpha * self.variance * view.unit**2
        slopes = (None, self.variance / self.slope_variance if lines else 1e12)
        correlation, errors = min(self.correlation, 0.999) if is_alone else None, view.bars is not None and is_alone
        return [Trend(view.centre, kappa, self.alpha, beta, slope, correlation, errors=errors) for slope in slopes]

    def forecaster(self, account: Account, fit: SegmentFit) -> Forecaster:
        view = account.view
        x = view.centre + view.unit * (view.values - fit.departure.values[view.observed.rows])
        model = Mixture(self.trends(view, account.shape.lines))
        if view.bars is None:
            return Forecaster(x, model)
        return Forecaster(np.column_stack([x, view.seen_bars]), model, view.bars[-1])

    def words(self, segments: str, shared: list[str]) -> list[str]:
        phi = self.correlation
        noise = "a random walk" if phi == 1 else f"noise of correlation {phi:g}" if phi else "independent noise"
        return [segments, *shared, f"in {noise}", "of changing spread" * self.has_changing_variance]

    def course(self, account: Account, fit: SegmentFit, segments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.correlation < 1:
            return super().course(account, fit, segments)
        # A walk has no level but where it last stood.
        observed, pieces, times = account.view.observed, fit.pieces, account.view.observed.seen.times
        first, last = pieces.starts, pieces.starts + pieces.counts - 1
        drift = (fit.values[last] - fit.values[first]) / np.maximum(times[last] - times[first], 1e-300)
        latest = np.maximum(np.searchsorted(observed.rows, np.arange(len(segments))) - 1, first[segments])
        level = fit.values[latest] + account.shape.lines * drift[segments] * (observed.frame.times - times[latest])
        return level, fit.values - level[observed.rows]

    def next_value(self, account: Account, bands: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        if not 0 < abs(self.correlation) < 1:
            return bands
        observed = account.view.observed
        carried = carried_over(self.correlation, max(observed.frame.places[-1] - observed.seen.places[-1], 1))
        return bands[0] + carried * residuals[-1] + (bands - bands[0]) * np.sqrt(1 - carried**2)
