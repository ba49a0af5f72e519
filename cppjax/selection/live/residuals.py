"""Estimates a stream's noise from its account's residuals, and simulates more of it without a change.

The estimate is an AR(1) coefficient, a scale and a share of outliers. Residuals that are not plainly normal are
resampled by the stationary bootstrap, so that a monitor's threshold holds for the stream's real noise.
"""

from typing import NamedTuple

import numpy as np

from cppjax.selection.live.model import WILD_SCALE, wild_density
from cppjax.selection.noises.rows import carried_over
from cppjax.selection.observed import Observed
from cppjax.selection.pieces import Pieces
from cppjax.selection.regressors.seasons import Season, is_usual
from cppjax.selection.robust import correlated, is_normal, median, spread
from cppjax.selection.scales import PENALTY

HIDDEN = 3.0  # n values may hide wild ones whose share is this over n, and do so with about the same probability
WILD_SHARES = np.geomspace(1e-4, 0.1, 13)
UNSEEN = 0.1  # of the share of wild values, which is drawn from their law and may pass any that was seen
CAUTION = 0.5  # standard errors added to the correlation, since too little is the costlier error
NEARLY_A_WALK = 0.98
FEWEST_FOR_A_SPREAD = 20  # values in a segment
LAGS, LEFT_CORRELATED = 10, 23.2  # for Box and Pierce's statistic, which 1 in 100 independent samples pass
SMOOTHING = 0.15  # the spread of the log of a factor on each value that is drawn again
COST_OF_A_PARAMETER = 2.5  # in a season's log prior, roughly
DRIFT = 1.5  # standard errors of a fitted period, which may have been rounded to a whole one
LEFT_OUT = 2.5  # a season's whole error, with the harmonics too faint to keep, over that of its parameters


def hidden_share(n: int) -> float:
    return min((HIDDEN / max(n, 1)) ** 2, WILD_SHARES[-1])


class SeasonError(NamedTuple):
    """How far fitted seasons are from the true ones. Their own residuals do not show it, but new values will."""

    share: float = 0.0  # parameters for each value
    correlation: float = 0.0
    fitted_period: float = 0.0  # one that the values alone gave, and from whose phase new values will drift
    count: int = 0  # type: ignore[assignment]

    @classmethod
    def of(cls, seasons: tuple[Season, ...], observed: Observed) -> "SeasonError":
        if not seasons:
            return cls()
        parameters, n = -sum(season.log_prior for season in seasons) / COST_OF_A_PARAMETER, len(observed.values)
        periods = [season.period for season in seasons]
        fitted = [period for period in periods if period not in observed.calendar and not is_usual(period)]
        return cls(
            min(parameters / n, 0.5), float(np.exp(-np.pi * parameters / max(periods))), max(fitted, default=0), n
        )

    @property
    def inflation(self) -> float:
        """The variance of new values about the fit, over that of its residuals."""
        return (1 + self.share) / (1 - self.share)

    def drawn(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """In units of the noise."""
        variance = LEFT_OUT * self.share * (1 - self.correlation**2)
        errors = correlated(rng.normal(0, np.sqrt(variance), shape), self.correlation)
        if not self.fitted_period:
            return errors
        # A frequency's error shows as a wave that grows from the middle of the fitted values (Rife and Boorstyn, 1974).
        # The account is chosen again after as many values more.
        windows, steps = np.divmod(time := np.arange(shape[1]), self.count)
        sizes = rng.normal(0, DRIFT * np.sqrt(24 / self.count), (shape[0], windows[-1] + 1))[:, windows]
        return errors + sizes * (0.5 + steps / self.count) * np.sin(2 * np.pi * time / self.fitted_period)


class Residuals(NamedTuple):
    """In units of the latest segment's noise, which is `unit`."""

    unit: float
    correlation: float
    error: float  # the standard error of that
    wild: float  # the share of wild values, if the evidence shows any
    count: int  # type: ignore[assignment]
    innovations: np.ndarray = np.zeros(0)  # without spikes; none if they are like independent normal ones
    spikes: np.ndarray = np.zeros(0)

    def cautious(self, errors: float = CAUTION) -> float:
        correlation = self.correlation + errors * self.error
        return 1.0 if correlation > NEARLY_A_WALK else correlation

    def drawn(self, rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
        """`(streams, time)` Noise that is a little more correlated than the model allows, and has its wild values."""
        fresh = _resampled(self.innovations, rng, shape) if len(self.innovations) else rng.normal(size=shape)
        wild = (rng.random(shape) < hidden_share(self.count) + UNSEEN * self.wild) * rng.standard_t(3, shape)
        noise = correlated(fresh + WILD_SCALE * wild, self.cautious(2 * CAUTION))
        is_spike = rng.random(shape) < len(self.spikes) / max(self.count, 1)
        noise[is_spike] += rng.choice(self.spikes, count := is_spike.sum()) * rng.lognormal(0, SMOOTHING, count)
        return noise


def _resampled(values: np.ndarray, rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """By the stationary bootstrap (Politis and Romano, 1994), which keeps what correlation is left."""
    time = np.arange(shape[1])
    opened = np.maximum.accumulate(time * (rng.random(shape) < len(values) ** -0.5), 1)
    first = np.take_along_axis(rng.integers(len(values), size=shape), opened, 1)
    return values[(first + time - opened) % len(values)] * rng.lognormal(0, SMOOTHING, shape)


def _is_plain(innovations: np.ndarray) -> bool:
    def is_correlated(values: np.ndarray) -> bool:
        values = values - values.mean()
        products = np.array([values[lag:] @ values[:-lag] for lag in range(1, LAGS + 1)])
        return bool(len(values) * products @ products > LEFT_CORRELATED * (values @ values) ** 2)

    return is_normal(innovations) and not (is_correlated(innovations) or is_correlated(abs(innovations)))


def _wild_share(innovations: np.ndarray) -> float:
    squares = innovations**2
    usual, wild = np.exp(-squares / 2) / np.sqrt(2 * np.pi), wild_density(squares)
    shares = np.append(1e-12, WILD_SHARES)[:, None]
    fits = np.log((1 - shares) * usual + shares * wild + 1e-300).sum(1)
    return float(shares[fits.argmax(), 0]) if fits.max() > fits[0] + PENALTY else 0.0


def _correlation(rest: np.ndarray, gaps: np.ndarray, follows: np.ndarray, fitted: int) -> tuple[float, float]:
    """From neighbours at the usual gap, with its standard error. Each parameter that was `fitted` has lowered it."""
    usual = max(float(median(gaps)), 1.0)
    pairs, reach = np.flatnonzero(follows & (gaps <= 1.25 * usual)), 4 * float(spread(rest)) or np.inf
    before, after = np.clip([rest[pairs], rest[pairs + 1]], -reach, reach)
    slope = before @ after / (before @ before + 1e-300)
    slope = float(np.clip(slope + (fitted * (1 + slope) + 2 * slope) / (len(pairs) + 1), -0.9, 1))
    error = np.sqrt(max(1 - slope**2, 0.1) / (len(pairs) + 1))
    # Across longer gaps a slight correlation, which may be chance, would stand for a strong one.
    return (slope, error) if usual < 1.5 else (max(slope, 0) ** (1 / usual), error / usual)


def residuals_of(
    pieces: Pieces,
    spikes: np.ndarray,
    places: np.ndarray,
    bars: np.ndarray,
    rounding_variance: float,
    is_walk: bool,
    has_changing_variance: bool,
) -> Residuals:
    """`pieces` were fitted to values without their `spikes`, which has what was taken from each."""
    n, gaps, rest = len(places), np.maximum(np.diff(places), 1), pieces.residuals / bars
    segments = np.arange(len(pieces.starts)).repeat(pieces.counts)
    follows = np.diff(segments) == 0
    if follows.sum() < 2:
        return Residuals(float(np.sqrt(rest.var() + rounding_variance)), 0.0, 0.5, 0.0, n)
    fitted = len(pieces.starts) + int(np.isfinite(pieces.leverage).sum())
    phi, error = (1.0, 0.0) if is_walk else _correlation(rest, gaps, follows, fitted)
    carried = carried_over(phi, gaps)
    widths = np.sqrt(gaps if phi == 1 else (1 - carried**2) / (1 - phi**2))
    cleaned, whole = (((each[1:] - carried * each[:-1]) / widths)[follows] for each in (rest, rest + spikes / bars))
    segments, units = segments[1:][follows], np.full(n, np.nan)
    for segment in np.unique(segments):
        inside = segments == segment
        centre = median(cleaned[inside])
        cleaned[inside] -= centre
        whole[inside] -= centre
        units[segment] = (
            spread(cleaned[inside]) if has_changing_variance and inside.sum() >= FEWEST_FOR_A_SPREAD else np.nan
        )
    # Where most values are equal, `spread` is 0 and the others are the noise.
    pooled = np.sqrt((float(spread(cleaned)) or cleaned.std()) ** 2 + rounding_variance)
    units = np.where(np.isnan(units), pooled, np.maximum(units, pooled / 3))
    unit, cleaned, whole = float(units[len(pieces.starts) - 1]), cleaned / units[segments], whole / units[segments]
    if _is_plain(whole) and rounding_variance < pooled**2 / 100:
        return Residuals(unit, phi, error, _wild_share(whole), n)
    return Residuals(unit, phi, error, _wild_share(whole), n, cleaned, (spikes / bars)[spikes != 0] / unit)
