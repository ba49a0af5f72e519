"""The forms that a season can take: harmonics, plateaus and a sawtooth, and a spread that follows the phase.

Each is fitted to values that have lost their levels and lines. A whole period is fitted to the mean at each phase, and
any other by least squares. Each form carries the log prior of what was fitted, so that they compete by evidence.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cppjax.selection.robust import lag_correlation

MOST_HARMONICS = 12  # of a period that is no whole number of steps
LARGEST_HARMONICS = 2  # that a segment may have of its own, beside the low ones
MOST_PLATEAUS = 32
PLAIN_EDGE = 0.2  # of the swing
OUTLYING = 5.0  # times the usual distance from the typical cycle; what lies further out is a spike or a step
VALUES_A_BIN, BINS = 12, (8, 24, 96)  # for the spread at each phase


Cycle = tuple[float, Callable[[np.ndarray], np.ndarray]]
"""A period, and what repeats with it."""


@dataclasses.dataclass(frozen=True)
class Season:
    """`log_prior` is what it costs to name the period and the form, with the Occam factors of the fit."""

    period: float
    log_prior: float

    def at(self, places: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    @functools.cached_property
    def swing(self) -> float:
        return float(np.ptp(self.at(np.arange(np.ceil(self.period)))))

    @property
    def repeats(self) -> int:
        """How many times the same cycle fits within the period."""
        return 1

    @property
    def largest_harmonics(self) -> np.ndarray:
        """Their orders, if the season is made of harmonics."""
        return np.zeros(0, int)

    def steps(self, slope: float) -> np.ndarray:
        """If the cycle on a line of this slope is just flat stretches, their lengths; otherwise nothing."""
        return np.zeros(0)


@dataclasses.dataclass(frozen=True)
class Harmonics(Season):
    orders: np.ndarray
    amplitudes: np.ndarray  # complex

    @property
    def repeats(self) -> int:
        return max(int(np.gcd.reduce(self.orders)), 1)

    @property
    def largest_harmonics(self) -> np.ndarray:
        return self.orders[np.argsort(-abs(self.amplitudes))[:LARGEST_HARMONICS]]

    def at(self, places: np.ndarray) -> np.ndarray:
        if not is_whole(places, self.period):
            return (waves(places, self.period, self.orders) @ self.amplitudes).real
        spectrum = np.zeros(int(self.period), complex)
        spectrum[self.orders] = self.amplitudes * self.period
        return np.fft.ifft(spectrum).real[phases(places, self.period)]


@dataclasses.dataclass(frozen=True)
class Plateaus(Season):
    """Such as working hours, whose sharp edges would take very many harmonics."""

    profile: np.ndarray

    def at(self, places: np.ndarray) -> np.ndarray:
        return self.profile[phases(places, self.period)]

    def steps(self, slope: float) -> np.ndarray:
        edges = np.flatnonzero(abs(self.profile - np.roll(self.profile, 1)) > PLAIN_EDGE * self.swing)
        return np.diff(edges, append=edges[:1] + self.period)


@dataclasses.dataclass(frozen=True)
class Ramp(Season):
    """A sawtooth, such as a counter that is reset."""

    start: int
    slope: float

    def at(self, places: np.ndarray) -> np.ndarray:
        return self.slope * ((places - self.start) % self.period - (self.period - 1) / 2)

    def steps(self, slope: float) -> np.ndarray:
        return np.array([self.period] * bool(abs(slope + self.slope) < abs(self.slope) / 3))


class SeasonalSpread(NamedTuple):
    """A spread that follows a season."""

    period: float
    spreads: np.ndarray
    log_prior: float

    def at(self, places: np.ndarray) -> np.ndarray:
        return self.spreads[_bins(places, self.period, len(self.spreads))]


def is_usual(period: float) -> bool:
    """Say whether people's habits often have this period: a week, or a number of dozens."""
    return period % 12 == 0 or period == 7


def is_whole(places: np.ndarray, period: float) -> bool:
    return period % 1 == 0 and bool((places == np.rint(places)).all())


def phases(places: np.ndarray, period: float) -> np.ndarray:
    return np.rint(places).astype(int) % int(period)


def waves(places: np.ndarray, period: float, orders: np.ndarray) -> np.ndarray:
    """`(place, order)` Complex sinusoids."""
    first = np.exp(2j * np.pi * places / period)[:, None]
    return np.cumprod(first.repeat(orders.max(initial=1), 1), 1).take(orders - 1, 1)


def _bins(places: np.ndarray, period: float, count: int) -> np.ndarray:
    return np.minimum((places % period * count / period + 1e-9).astype(int), count - 1)


def medians_by(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The median of each value's group."""
    counts, order = np.bincount(groups, minlength=count), values.argsort()
    # Small integers are sorted by radix, which makes this three times as fast as `lexsort`.
    ordered = values[order[groups[order].astype(np.min_scalar_type(count)).argsort(kind="stable")]]
    first = np.cumsum(counts) - counts
    return (ordered[(first + (counts - 1) // 2)[groups]] + ordered[(first + counts // 2)[groups]]) / 2


def _clipped(values: np.ndarray, typical: np.ndarray, weights: np.ndarray) -> np.ndarray:
    distances = np.sort((abs(values - typical) * np.sqrt(weights))[weights > 0])
    reach = OUTLYING * distances[4 * len(distances) // 5] / np.sqrt(weights + 1e-300)
    # Where most values are equal, as sparse counts are, the rest are not outlying.
    return typical + np.clip(values - typical, -reach, reach) if reach.min() > 1e-9 * np.ptp(values) else values


class _CycleResiduals(NamedTuple):
    """What a complete cycle leaves over, as AR(1) noise."""

    variance: float
    correlation: float

    @classmethod
    def of(cls, residuals: np.ndarray, parameters: int, least: float) -> "_CycleResiduals":
        variance = residuals @ residuals / max(len(residuals) - parameters, 1) + least + 1e-300
        return cls(variance, float(np.clip(lag_correlation(residuals), 0, 0.95)))

    def at(self, frequencies: np.ndarray) -> np.ndarray:
        phi = self.correlation
        return self.variance * (1 - phi**2) / (1 + phi**2 - 2 * phi * np.cos(2 * np.pi * frequencies))


def _harmonics(period: float, amplitudes: np.ndarray, ratios: np.ndarray) -> Harmonics:
    """Either the few that stand out of the noise, each paying to be named; or all up to some order."""
    orders, costs = np.arange(1, len(amplitudes) + 1), 1 + np.log1p(ratios)
    worth, naming = ratios - costs, np.log(1 + orders)
    kept, last = worth > naming, int(np.cumsum(worth).argmax())
    cost = (costs + naming)[kept].sum()
    if worth[: last + 1].sum() - naming[last] > ratios[kept].sum() - cost:
        kept, cost = orders <= last + 1, costs[: last + 1].sum() + naming[last]
    return Harmonics(period, -float(cost), orders[kept], amplitudes[kept])


def _edge_cost(period: int, ratio: float) -> float:
    """Its place, and the Occam factor of a step that explains `ratio` times the noise's variance."""
    return np.log(period) + (1 + np.log1p(ratio)) / 2


def _ramp(means: np.ndarray, weights: np.ndarray, noise: float) -> Ramp:
    period, centred = len(means), weights * (means - means @ weights / weights.sum())
    running = np.cumsum(centred) - centred
    start = int(abs(running - running.mean()).argmax())
    tooth = (np.arange(period) - start) % period - (period - 1) / 2
    slope = centred @ tooth / (weights @ tooth**2 + 1e-300)
    return Ramp(float(period), -_edge_cost(period, slope * (centred @ tooth) / noise), start, float(slope))


def _plateaus(means: np.ndarray, weights: np.ndarray, noise: float, start: int, budget: float) -> Plateaus:
    """By binary segmentation of the cycle, cut open at `start`. It stops once it has cost more than `budget`."""
    period, edges, cost = len(means), np.array([0, len(means)]), np.log(len(means))
    mass, sums = (
        np.append(0, np.cumsum(np.roll(terms, -start))) for terms in (weights + 1e-9 * weights.sum(), weights * means)
    )
    places = np.arange(1, period)
    while len(edges) <= MOST_PLATEAUS and cost < budget:
        piece = np.searchsorted(edges, places)
        low, high = edges[piece - 1], edges[piece]
        left, whole = mass[places] - mass[low], mass[high] - mass[low]
        excess = sums[places] - sums[low] - left / whole * (sums[high] - sums[low])
        ratios = excess**2 * whole / np.maximum(left * (whole - left), 1e-300) * (places < high) / noise
        if ratios.max() / 2 < _edge_cost(period, ratios.max()):
            break
        edges, cost = np.sort(np.append(edges, ratios.argmax() + 1)), cost + _edge_cost(period, ratios.max())
    profile = np.roll(np.repeat(np.diff(sums[edges]) / np.diff(mass[edges]), np.diff(edges)), start)
    return Plateaus(float(period), -float(cost), profile - profile.mean())


def _folded_forms(
    values: np.ndarray, weights: np.ndarray, places: np.ndarray, period: int, rounding_variance: float
) -> list[Season]:
    phase = phases(places, period)
    values = _clipped(values, medians_by(phase, values, period), weights)
    mass = np.bincount(phase, weights, period)
    seen = np.flatnonzero(mass > 1e-9)
    means = np.interp(np.arange(period), seen, np.bincount(phase, weights * values)[seen] / mass[seen], period=period)
    noise = _CycleResiduals.of((values - means[phase]) * np.sqrt(weights), len(seen), rounding_variance)
    orders = np.arange(1, period // 2 + 1)
    amplitudes = np.fft.rfft(means)[1:] * np.where(2 * orders == period, 1, 2) / period
    ratios = weights.sum() * abs(amplitudes) ** 2 / (4 * noise.at(orders / period))
    smooth = _harmonics(float(period), amplitudes, ratios)
    if len(smooth.orders) == 0 or period < 4:
        return [smooth]
    slow = float(noise.at(np.array(1 / period)))
    ramp = _ramp(means, mass, slow)
    return [smooth, ramp, _plateaus(means, mass, slow, ramp.start, 2 * np.log(period) - smooth.log_prior)]


def _unfolded_form(
    values: np.ndarray, weights: np.ndarray, places: np.ndarray, period: float, rounding_variance: float
) -> Season:
    orders = np.arange(1, np.clip(min(period / 2 - 1e-9, len(values) / 6), 1, MOST_HARMONICS) // 1 + 1, dtype=int)
    columns = waves(places, period, orders).conj().view(float)
    solver = np.linalg.solve(columns.T * weights @ columns + 1e-3 * np.eye(2 * len(orders)), columns.T * weights)
    values = _clipped(values, columns @ (solver @ values), weights)
    coefficients = solver @ values
    noise = _CycleResiduals.of(
        (values - columns @ coefficients) * np.sqrt(weights), len(coefficients), rounding_variance
    )
    amplitudes = coefficients.view(complex)
    return _harmonics(period, amplitudes, weights.sum() * abs(amplitudes) ** 2 / (4 * noise.at(orders / period)))


def forms_of(
    values: np.ndarray, weights: np.ndarray, places: np.ndarray, period: float, rounding_variance: float
) -> list[Season]:
    """A fit of each form that the period allows.

    `weights` average about 1, and the noise is at least `rounding_variance`.
    """
    values = values - values @ weights / weights.sum()
    if is_whole(places, period):
        return _folded_forms(values, weights, places, int(period), rounding_variance)
    return [_unfolded_form(values, weights, places, period, rounding_variance)]


def seasonal_spread_of(
    residuals: np.ndarray, places: np.ndarray, periods: list[float], rounding_variance: float
) -> SeasonalSpread | None:
    """None unless the spread differs by phase, in one of these periods, enough to pay for itself."""
    n, squares, best, best_gain = len(residuals), residuals**2 + rounding_variance + 1e-300, None, 0.0
    for period, count in sorted({(p, int(min(p, n / VALUES_A_BIN, count))) for p in periods for count in BINS}):
        if count < 2:
            continue
        bins = _bins(places, period, count)
        sizes = np.bincount(bins, minlength=count)
        # A spike must not make its phase look noisy.
        cleaned = np.minimum(
            squares, 4 * OUTLYING**2 * np.maximum(medians_by(bins, squares, count), np.median(squares))
        )
        totals = np.bincount(bins, cleaned, count)
        # Each bin borrows one value's worth from its neighbours, so that a few close values do not make it quiet.
        nearby = (totals + np.roll(totals, 1) + np.roll(totals, -1) + 1e-3 * cleaned.mean()) / (
            sizes + np.roll(sizes, 1) + np.roll(sizes, -1) + 1e-3
        )
        variances = (totals + nearby) / (sizes + 1)
        logs, cost = np.log(variances[bins]), np.log(2 + sizes).sum() / 2 + np.log(count)
        gain = n * (np.log(cleaned.mean()) - np.log(np.mean(cleaned / variances[bins])) - logs.mean()) / 2 - cost
        if gain > best_gain:
            best, best_gain = SeasonalSpread(period, np.sqrt(variances / np.exp(logs.mean())), -float(cost)), gain
    return best
