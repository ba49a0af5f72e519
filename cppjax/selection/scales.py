"""The scales on which a series can be modelled: linear, logarithmic, square root, and normal scores of ranks.

A scale turns observed values and regressors into a standardised `SeriesView`, and adds the log Jacobian to the
evidence, so that accounts on different scales compare. Ranks have no Jacobian. They pay for a histogram of the marginal
distribution instead, which is fitted here too.
"""

import dataclasses
import functools
import math
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import gammaln, ndtri

from cppjax.numerics.special import LOG_2PI, library_of
from cppjax.numerics.types import Alike
from cppjax.selection.observed import Observed
from cppjax.selection.regressors.shared import Regressors
from cppjax.selection.robust import median, spread

GROUPS = (4, 8, 16, 32)
EQUAL = 1e-6  # of a step; values that are this near differ only by rounding
PENALTY = 2.0  # in log evidence, for each assumption beyond levels in independent normal noise
# A rounded value is given this variance, in steps squared. A normal law then gives a constant the probability 1.
ROUNDING_VARIANCE = 1 / (2 * math.pi * math.e)
VALUES_A_SPIKE = 200  # more spikes than this make for long tails
FINEST_FIT = 1e-5  # of the values' spread; regressors are fitted no more closely
SKEWED = 2.0  # times as far above the median as below it
FEWEST_FOR_A_FLOOR = 30


class Bins(NamedTuple):
    """`cuts` index the sorted values, and `edges` are the bounds between them."""

    cuts: np.ndarray
    edges: np.ndarray


def bins_of(ordered: np.ndarray, step: float, groups: int, tails: bool = False) -> Bins:
    """Cut sorted values into bins of about equal counts. None splits equal values, and a common value gets its own."""
    n, tolerance = len(ordered), EQUAL * step
    firsts = np.append(np.flatnonzero(np.diff(ordered, prepend=-np.inf) > tolerance), n)
    wanted = np.arange(1, groups) * n // groups
    if tails:
        outer = n // groups // np.array([4, 16, 64])
        wanted = np.concatenate([wanted, outer[outer > 1], n - outer[outer > 1]])
    above = np.searchsorted(firsts, wanted)
    nearest = np.where(firsts[above] - wanted <= wanted - firsts[above - 1], firsts[above], firsts[above - 1])
    common = np.flatnonzero(np.diff(firsts) >= max(n / groups, 3))
    cuts = np.unique(np.concatenate([[0, n], nearest, firsts[common], firsts[common + 1]]))
    least = max(step / 2, EQUAL * (ordered[-1] - ordered[0]) / n)
    ends = [max(ordered[1] - ordered[0], least), max(ordered[-1] - ordered[-2], least)]
    inner = (ordered[cuts[1:-1] - 1] + ordered[cuts[1:-1]]) / 2
    return Bins(cuts, np.concatenate([[ordered[0] - ends[0]], inner, [ordered[-1] + ends[1]]]))


def edges_within(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For a forecast, which must not go below zero if no value has."""
    return np.append(max(edges[0], 0) if values.min() >= 0 else edges[0], edges[1:])


def margin_of(values: np.ndarray, atom: float) -> tuple[Bins, float]:
    """Return the best of a few histograms, and the log evidence of independent draws from it.

    Each pays for its shares, and for edges that were read off the values. A bin of equal values is `atom` wide.
    """
    ordered, n = np.sort(values), len(values)

    def scored(groups: int) -> tuple[Bins, float]:
        bins = bins_of(ordered, atom, groups, tails=True)
        counts, widths = np.diff(bins.cuts), np.diff(bins.edges)
        is_atom = (counts > 1) & (ordered[bins.cuts[1:] - 1] - ordered[bins.cuts[:-1]] <= EQUAL * atom)
        shares = (gammaln(counts + 0.5) - gammaln(0.5)).sum() + gammaln(len(counts) / 2) - gammaln(n + len(counts) / 2)
        return bins, float(shares - counts @ np.log(np.where(is_atom, atom, widths)) - len(bins.edges))

    tried = [groups for groups in GROUPS if groups <= max(n // 4, GROUPS[0])]
    return max(map(scored, tried), key=lambda margin: margin[1])


@dataclasses.dataclass(frozen=True)
class SeriesView:
    """A series' observed values on a scale, less its regressors, and then less `centre` and over `unit`."""

    observed: Observed
    scale: "Scale"
    regressors: Regressors
    values: np.ndarray
    centre: float
    unit: float
    rounding_variance: np.ndarray | float  # a variance that each value has besides the noise's
    bars: np.ndarray | None  # in proportion to the noise's standard deviation, at every row and the next
    log_extra: float  # turns a log density of `values` into a log evidence of the series as it came
    floor: float = 0.0  # a variance below which no change is looked for, however well the account fits
    spikes: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int))  # among `values`

    @functools.cached_property
    def seen_bars(self) -> np.ndarray:
        return np.ones(len(self.values)) if self.bars is None else self.bars[self.observed.rows]

    @property
    def is_spiky(self) -> bool:
        return len(self.spikes) > 1 + len(self.values) // VALUES_A_SPIKE

    def log_density(self, places: np.ndarray, residuals: np.ndarray, variance: float) -> float:
        """Return the density of some values as they came, if these residuals of theirs in the view are normal."""
        log_slopes = self.scale.log_slope(self.observed.values[places]) - math.log(self.unit)
        return float(np.sum(log_slopes - (residuals**2 / variance + math.log(variance) + LOG_2PI) / 2))

    def standardised(self, values: np.ndarray, **fields: Any) -> "SeriesView":
        """Return the view with these values, shifted and stretched to have mean 0 and largest size 1."""
        mean = values.sum() / len(values)
        reach = max(abs(values - mean).max(), math.sqrt(self.floor), math.sqrt(np.max(self.rounding_variance))) or 1.0
        log_extra = fields.pop("log_extra", self.log_extra) - len(values) * math.log(reach)
        fields |= {"centre": self.centre + self.unit * mean, "unit": self.unit * reach, "log_extra": log_extra}
        fields |= {
            "values": (values - mean) / reach,
            "rounding_variance": self.rounding_variance / reach**2,
            "floor": self.floor / reach**2,
        }
        return dataclasses.replace(self, **fields)


class Scale:
    """The values as they are. Other scales bend them. `forward` and `inverse` take NumPy's arrays or JAX's."""

    words: ClassVar[str] = ""
    penalty: ClassVar[float] = 0.0
    rounding_variance: ClassVar[float] = ROUNDING_VARIANCE

    @classmethod
    def suited_to(cls, observed: Observed) -> Self | None:
        return cls()

    def forward(self, x: Alike) -> Alike:
        return x

    def inverse(self, y: Alike) -> Alike:
        return y

    def log_slope(self, x: Alike) -> Alike | float:
        return 0.0

    def smearing(self, deviations: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Return each segment's term of Duan's smearing estimate. Those of independent deviations add up."""
        return np.zeros(len(starts))

    def mean(self, y: np.ndarray, smearing: np.ndarray) -> np.ndarray:
        """Return the mean in the series' own units, where `inverse` would give only the median."""
        return self.inverse(y + smearing)

    def view(self, observed: Observed, regressors: Regressors) -> SeriesView:
        scaled, log_slope = self.forward(observed.values), self.log_slope(observed.values)
        rest, n, bars = scaled - regressors.at(observed.seen), len(scaled), regressors.bars(observed)
        centre = float(median(rest))  # a wild value must not cost the others their digits
        # A perfect fit leaves only rounding errors, which must not be magnified into noise.
        finest = max(regressors.finest, FINEST_FIT * float(spread(scaled))) if regressors else 0.0
        unit = max(abs(rest - centre).max(), finest, 1e-14 * abs(centre)) or 1.0
        if observed.has_errors and bars is not None:
            bars = bars.copy()
            bars[observed.rows] *= np.exp(log_slope - np.mean(log_slope))
        rounding_variance = self.rounding_variance * (np.exp(log_slope) * observed.steps / unit) ** 2
        log_extra = np.sum(log_slope) - n * math.log(unit) + regressors.log_prior - self.penalty
        return SeriesView(
            observed,
            self,
            regressors,
            (rest - centre) / unit,
            centre,
            unit,
            rounding_variance,
            bars,
            float(log_extra),
            (finest / unit) ** 2,
        )

    def described_view(self, view: SeriesView) -> SeriesView:
        """The view in which to describe segments, and to judge how large a change looks."""
        return view

    def restored(self, y: Alike, shared: Alike | float) -> Alike:
        """In the series' own units, given what the regressors add."""
        return self.inverse(y + shared)

    def reduced(self, x: Alike, shared: Alike | float) -> tuple[Alike, Alike | float]:
        """The inverse of `restored`, and the log of its slope."""
        return self.forward(x) - shared, self.log_slope(x)


@dataclasses.dataclass(frozen=True)
class _OfPositives(Scale):
    """`shift` is added first, if there are zeros."""

    shift: float
    penalty = PENALTY
    rounding_variance = (
        1 / 12
    )  # that of a uniform law; with less, steps of unequal widths could have probabilities that pass 1

    @classmethod
    def suited_to(cls, observed: Observed) -> Self | None:
        values = observed.values
        if (least := values.min()) != 0:
            return cls(0.0) if least > 0 else None
        # Zeros must not be flung far from the small values, nor given a slope without bound.
        small = np.quantile(values[values > 0], 0.1) if values.any() else 1.0
        return cls(max(observed.atom / 2, float(small) / 4))

    def _shifted(self, x: Alike) -> Alike:
        return library_of(x).maximum(x + self.shift, np.finfo(x.dtype).tiny)

    def _if_possible(self, x: Alike, log_slope: Alike | float) -> Alike:
        return library_of(x).where(x + self.shift <= 0, -np.inf, log_slope)


class Log(_OfPositives):
    words = "on a log scale"

    def forward(self, x: Alike) -> Alike:
        return library_of(x).log(self._shifted(x))

    def inverse(self, y: Alike) -> Alike:
        return library_of(y).maximum(self._unbounded_inverse(y), 0)

    def _unbounded_inverse(self, y: Alike) -> Alike:
        """A bound for a very uncertain value may be too large to hold."""
        xp = library_of(y)
        return xp.exp(xp.minimum(y, math.log(np.finfo(y.dtype).max) - 1)) - self.shift

    def log_slope(self, x: Alike) -> Alike | float:
        return self._if_possible(x, -self.forward(x))

    def smearing(self, deviations: np.ndarray, starts: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduceat(deviations, starts) - np.log(np.diff(starts, append=len(deviations)))


class LogOfExcess(Log):
    """For skewed values above a floor that is not zero, such as delays. The floor is fitted, and pays for that."""

    words = "on a log scale above a floor"
    penalty = 2 * PENALTY

    @classmethod
    def suited_to(cls, observed: Observed) -> Self | None:
        low, middle, high = np.quantile(observed.values, [0, 0.5, 1])
        if len(observed.values) < FEWEST_FOR_A_FLOOR or not 0 < SKEWED * (middle - low) < high - middle:
            return None
        # The floor above which the three would be in geometric progression, but not so near the least as to fling it.
        below = max((middle - low) ** 2 / (high - 2 * middle + low), (np.quantile(observed.values, 0.1) - low) / 4)
        return cls(float(max(below, observed.atom / 2 * bool(observed.step)) - low))

    def inverse(self, y: Alike) -> Alike:
        return self._unbounded_inverse(y)

    def described_view(self, view: SeriesView) -> SeriesView:
        """The floor is a device for the noise. It makes a shift near it look far larger than it is."""
        plain = Scale().view(view.observed, view.regressors)
        cleaned = self.inverse(view.centre + view.unit * view.values)
        return plain.standardised((cleaned - plain.centre) / plain.unit, spikes=view.spikes)


class SquareRoot(_OfPositives):
    words = "on the scale of square roots"

    def forward(self, x: Alike) -> Alike:
        return library_of(x).sqrt(self._shifted(x))

    def inverse(self, y: Alike) -> Alike:
        return library_of(y).maximum(y * library_of(y).abs(y) - self.shift, 0)

    def log_slope(self, x: Alike) -> Alike | float:
        return self._if_possible(x, -library_of(x).log(2 * self.forward(x)))

    def smearing(self, deviations: np.ndarray, starts: np.ndarray) -> np.ndarray:
        return np.add.reduceat(deviations**2, starts) / np.diff(starts, append=len(deviations))

    def mean(self, y: np.ndarray, smearing: np.ndarray) -> np.ndarray:
        return np.maximum(y * abs(y) + smearing - self.shift, 0)


@dataclasses.dataclass(frozen=True, eq=False)
class Ranks(Scale):
    """Normal scores. Ranks would tangle a season with the level beneath it, so they are taken after the regressors.

    `knots` and `scores` outline the map, once a view has fitted it.
    """

    knots: np.ndarray = dataclasses.field(default_factory=lambda: np.array([0.0, 1.0]))
    scores: np.ndarray = dataclasses.field(default_factory=lambda: np.array([0.0, 1.0]))
    words = "on the scale of ranks"
    penalty = PENALTY

    def forward(self, x: Alike) -> Alike:
        return _along(x, self.knots, self.scores)[0]

    def inverse(self, y: Alike) -> Alike:
        return _along(y, self.scores, self.knots)[0]

    def log_slope(self, x: Alike) -> Alike | float:
        return library_of(x).log(_along(x, self.knots, self.scores)[1])

    def view(self, observed: Observed, regressors: Regressors) -> SeriesView:
        plain, n = Scale().view(observed, regressors), len(observed.values)
        bins, log_margin = margin_of(plain.values, observed.atom / plain.unit)
        _, which, counts = np.unique(plain.values, return_inverse=True, return_counts=True)
        # Equal values share a slice of the normal law, and stand for its mean and its variance.
        bounds = ndtri(np.clip(np.append(0, np.cumsum(counts)) / n, 1e-15, 1 - 1e-15))
        heights = np.exp(-(bounds**2 + LOG_2PI) / 2)
        means = -np.diff(heights) * n / counts
        variances = np.maximum(1 - np.diff(bounds * heights) * n / counts - means**2, 0)
        shares = np.clip(bins.cuts / n, 0.5 / n, 1 - 0.5 / n)
        fitted = Ranks(plain.centre + plain.unit * bins.edges, ndtri(shares))
        # The scores' squares and variances add up to n, whatever the values are.
        log_extra = plain.log_extra + log_margin + n * (1 + LOG_2PI) / 2 - self.penalty
        return SeriesView(observed, fitted, regressors, means[which], 0.0, 1.0, variances[which], plain.bars, log_extra)

    def described_view(self, view: SeriesView) -> SeriesView:
        return Scale().view(view.observed, view.regressors)

    def restored(self, y: Alike, shared: Alike | float) -> Alike:
        return self.inverse(y) + shared

    def reduced(self, x: Alike, shared: Alike | float) -> tuple[Alike, Alike | float]:
        return self.forward(x - shared), self.log_slope(x - shared)


def _along(x: Alike, knots: np.ndarray, heights: np.ndarray) -> tuple[Alike, Alike]:
    """Evaluate a piecewise linear function and its slope. Its outer pieces go on for ever."""
    xp = library_of(x)
    piece = xp.clip(xp.searchsorted(xp.asarray(knots), x) - 1, 0, len(knots) - 2)
    slope = xp.asarray(np.diff(heights) / np.diff(knots))[piece]
    return xp.asarray(heights)[piece] + slope * (x - xp.asarray(knots)[piece]), slope


SMOOTH_SCALES: dict[str, type[Scale]] = {"linear": Scale, "log": Log, "sqrt": SquareRoot}
SCALES = SMOOTH_SCALES | {"ranks": Ranks}
