"""The noise about lines that join: normal and AR(1), or that of counts about a log-linear rate.

Either way the recursions of `JoinedTrend` see rows of a regression with unit noise. Counts become such rows by
Laplace's method, as in iteratively reweighted least squares: each is linearised about the last fitted rate.
"""

import dataclasses
import math
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import betaln, gammaln, xlog1py, xlogy

from cppjax.models.base import unchecked
from cppjax.models.joined import JoinedTrend, LineRows
from cppjax.numerics.special import LOG_2PI
from cppjax.selection.account import REACH, Account, Bands, RecursionInput, SegmentFit
from cppjax.selection.noises.gaussian import Gaussian
from cppjax.selection.noises.rows import LEAST_VARIANCE, RegressionRows
from cppjax.selection.observed import Observed
from cppjax.selection.regressors.shared import Regressors
from cppjax.selection.scales import Log, SeriesView

VARIANCE_RANGE = 4.0  # the width of the uniform prior on the log of the noise's variance
RATE_RANGE = 1e6  # a fitted rate stays within this factor of the mean
HIGHEST_SHARE = 0.999


class WhitenedLines(JoinedTrend):
    """A `JoinedTrend` whose data are its `LineRows` already."""

    @property
    def columns(self) -> int:
        return len(LineRows._fields)

    def rows(self, x: Array) -> tuple[LineRows, Array]:
        return LineRows(*jnp.nan_to_num(x).T), jnp.zeros_like(x[:, 0])


class Refit(NamedTuple):
    """An account whose noise has been fitted again, about the lines that the filter found."""

    account: Account
    log_extra: float  # what the filter's log evidence lacked, under the noise as it was
    gain: float = 0.0  # about how much more it will have now


@dataclasses.dataclass(frozen=True)
class AboutJoined(Gaussian):
    """Normal noise of one spread, which runs on through the bends."""

    kinds: ClassVar[tuple[str, ...]] = ("slope",)
    otherwise = "slope"

    def whitened(self, view: SeriesView, values: np.ndarray) -> tuple[LineRows, np.ndarray]:
        """Return the rows of these values, and the factor by which each was weighted. The noise keeps its variance."""
        rows = RegressionRows.of([view], np.zeros((1, len(values), 0)))
        times = rows.columns[1]
        (ones, ages, whitened), weight = rows._replace(columns=[*rows.columns[:2], values[None]]).following(
            self.correlation
        )
        columns = np.concatenate([whitened, ones, ages - ones * times, np.diff(times, prepend=times[:, :1]), weight])
        # The first value has none before it, and so the stationary law.
        columns[:, 0] = np.array([values[0], 1, 0, 0, 1]) * math.sqrt(1 - self.correlation**2) / view.seen_bars[0]
        return LineRows(*columns[:-1]), columns[-1]

    def search(self, account: Account) -> RecursionInput:
        rows, sigma = self.whitened(account.view, account.view.values)[0], math.sqrt(self.variance * account.inflation)
        scales = {
            "scale": math.sqrt(self.level_variance) / sigma,
            "slope_scale": math.sqrt(self.slope_variance) / sigma,
        }
        model = unchecked(WhitenedLines, vars(JoinedTrend()) | scales)
        return RecursionInput(np.column_stack(rows._replace(value=rows.value / sigma)), model)

    def refitted(self, account: Account) -> Refit:
        view, pieces = account.view, account.first_fit.pieces
        (rows, weight), n = self.whitened(view, pieces.residuals), len(view.values)
        rounding, freedom = np.sum(view.rounding_variance * weight**2), max(n - len(pieces.starts) - 1, 1)
        variance = (rows.value @ rows.value + rounding) / freedom
        variance += (view.floor + LEAST_VARIANCE) * (1 + self.correlation)
        log_constant = np.log(weight).sum() - (n * (LOG_2PI + math.log(self.variance)) + rounding / self.variance) / 2
        log_occam, ratio = math.log(4 * math.pi / freedom / VARIANCE_RANGE**2) / 2, variance / self.variance
        account = dataclasses.replace(account, noise=dataclasses.replace(self, variance=variance))
        return Refit(account, log_constant + log_occam + view.log_extra, freedom * (ratio - 1 - math.log(ratio)) / 2)


def sizes_of(observed: Observed) -> tuple[np.ndarray, bool]:
    """Return the exposure or the trials of every row and the next, and whether they are trials."""
    if observed.sizes is None:
        return np.ones(len(observed.frame.times)), bool(observed.values.max() == 1)
    return observed.sizes, observed.has_trials


@dataclasses.dataclass(frozen=True, eq=False)
class LogRate(Log):
    """The log of the rate of counts, to first order about `rates`, which has one for every row and the next."""

    rates: np.ndarray

    @classmethod
    def about(cls, rates: np.ndarray, observed: Observed) -> Self:
        mean = observed.values.mean()
        return cls(
            0.0, np.clip(rates, mean / RATE_RANGE, HIGHEST_SHARE if sizes_of(observed)[1] else mean * RATE_RANGE)
        )

    def view(self, observed: Observed, regressors: Regressors) -> SeriesView:
        (sizes, are_trials), rates = sizes_of(observed), self.rates[observed.rows]
        working = np.log(rates) + observed.values / rates - 1 - regressors.at(observed.seen)
        variances, mean = (1 - are_trials * self.rates) / (self.rates * sizes), observed.values.mean()
        # The unit is the noise of a typical count, which stays as it is when the rates are fitted again.
        centre, unit = math.log(mean), float(mean * sizes.mean()) ** -0.5
        values, bars, log_prior = (
            (working - centre) / unit,
            np.sqrt(variances) / unit,
            regressors.log_prior - self.penalty,
        )
        return SeriesView(observed, self, regressors, values, centre, unit, 0.0, bars, log_prior)


@dataclasses.dataclass(frozen=True)
class CountsAboutJoined(AboutJoined):
    """Poisson or binomial counts. Their variance is known, and their view's bars hold it."""

    trusts_tails = True

    def _rates(self, account: Account, fit: SegmentFit) -> tuple[np.ndarray, LogRate]:
        """Return the fitted rate at every row and the next, without the regressors and with them."""
        view = account.view
        line = view.centre + view.unit * self.course(account, fit, view.observed.segments_of_rows(fit.pieces.starts))[0]
        rates = view.scale.inverse(line + view.regressors.at(view.observed.frame))
        return view.scale.inverse(line), LogRate.about(rates, view.observed)

    def refitted(self, account: Account) -> Refit:
        observed, scale = account.view.observed, self._rates(account, account.first_fit)[1]
        (every_size, are_trials), rates = sizes_of(observed), scale.rates[observed.rows]
        counts = np.rint(observed.values * (sizes := every_size[observed.rows]))
        if are_trials:
            ways = -betaln(counts + 1, sizes - counts + 1) - np.log1p(sizes)
            log_chances = ways + xlogy(counts, rates) + xlog1py(sizes - counts, -rates)
        else:
            log_chances = xlogy(counts, rates * sizes) - rates * sizes - gammaln(counts + 1)
        # The filter's normal likelihood of these lines gives way to the true one, as a density of the rates.
        misfit = np.sum((account.first_fit.pieces.residuals / account.view.seen_bars) ** 2) / 2
        view = scale.view(observed, account.view.regressors)
        log_extra = misfit + np.sum(log_chances + np.log(sizes)) + view.log_extra
        return Refit(dataclasses.replace(account, view=view, noise=self), float(log_extra))

    def words(self, segments: str, shared: list[str]) -> list[str]:
        return [segments, *shared, "as the rate of counts"]

    def bands(self, account: Account, fit: SegmentFit) -> Bands:
        level, scale = self._rates(account, fit)
        # The square root of a count has nearly the same variance at any rate.
        bars = scale.view(account.view.observed, account.view.regressors).bars
        assert bars is not None
        reach = REACH * account.view.unit * bars / 2
        reach[-1] *= self.widening(account.view, fit.pieces)
        bands = scale.rates[:, None] * np.maximum(1 + np.outer(reach, [0, -1, 1]), 0) ** 2
        return Bands(level, np.minimum(bands, 1) if sizes_of(account.view.observed)[1] else bands)
