"""The log evidence of each stretch between candidates, under each kind of account, and its sum over segmentations."""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from cppjax.accounts.views import spread

SHARED, FREE = 20.0, 1.0  # the shape of the prior on a segment's variance
LEAST_VARIANCE = 1e-11  # of a standardised series; below it, differences of running sums are mostly rounding
CONCENTRATION = 4.0  # of a segment's histogram about the whole series'
ORDER = 8


@functools.lru_cache(maxsize=64)
def _pairs(size: int) -> tuple[np.ndarray, ...]:
    return np.tril_indices(size, -1)[::-1]


class Stretches(NamedTuple):
    """Every pair of edges, in order of the later one."""

    edges: np.ndarray
    first: np.ndarray
    last: np.ndarray

    @classmethod
    def between(cls, edges: np.ndarray) -> "Stretches":
        return cls(edges, *_pairs(len(edges)))

    def sums(self, terms: np.ndarray, skip: int = 0) -> np.ndarray:
        """Along the last axis, over each stretch less its first `skip` values."""
        running = np.concatenate([np.zeros_like(terms[..., :1]), np.cumsum(terms, -1)], -1)
        return running[..., self.edges][..., self.last] - running[..., self.edges[:-1] + skip][..., self.first]


class Noise(NamedTuple):
    """AR(1) noise about a level or a line. The level's and the slope's variances are the noise's over a kappa."""

    correlation: float
    variance: float
    mean: float
    kappa: float
    slope_kappa: float

    @property
    def first_weight(self) -> float:
        """A segment's first value has no predecessor, and so the wider, stationary law."""
        return float(np.sqrt(max(1 - self.correlation**2, min(self.kappa, 1))))


def noises(values: np.ndarray, times: np.ndarray, correlations: tuple[float, ...]) -> list[Noise]:
    """Priors scaled to a series. The noise comes from steps between neighbours, which changes hardly touch."""
    mean, steps = values.mean(), np.diff(values)
    reach = max(values.var(), abs(values - mean).max() ** 2 / 4)
    gaps = np.diff(times)
    drift = steps.sum() / gaps.sum()
    # A typical line crosses the series' spread in a tenth of its length. Bends add to the steps, so second
    # differences have a say too.
    slope = max(reach * (10 / gaps.sum()) ** 2, drift**2)
    noise = spread(steps - drift * gaps) ** 2
    if len(steps) > 3 and gaps.min() > 0:
        bends = np.diff(steps / gaps) * np.minimum(gaps[1:], gaps[:-1])
        noise = min(noise, 2 * spread(bends) ** 2)
    variances = [max(noise * (1 + correlation) / 2, 1e-20) for correlation in correlations]
    return [
        Noise(own, variance, mean, variance / reach, variance / slope)
        for own, variance in zip(correlations, variances, strict=True)
    ]


def gaussian(
    values: np.ndarray, times: np.ndarray, priors: list[Noise], stretches: Stretches, alphas: Any = (SHARED, FREE)
) -> np.ndarray:
    """`(prior, alpha, a level or either shape, stretch)`."""
    phi, variance, mean, kappa, slope_kappa = np.array(priors).T[..., None]
    blur = np.maximum(LEAST_VARIANCE / variance, 1)
    variance, kappa, slope_kappa = variance * blur, kappa * blur, slope_kappa * blur
    weight = np.sqrt(np.maximum(1 - phi**2, np.minimum(kappa, 1)))
    y, starts = values - mean[0], stretches.edges[stretches.first]
    times = times - times.mean()
    z, tau = y - phi * np.roll(y, 1), times - phi * np.roll(times, 1)
    sz, szz, st, stt, stz = stretches.sums(np.stack([z, z * z, tau, tau * tau, tau * z]), 1)
    count, u, origin = stretches.edges[stretches.last] - starts, 1 - phi, (1 - phi) * times[starts]
    first, rest = weight * y[starts], count - 1
    # The normal equations of (level, slope), the slope's column counted from the segment's start.
    aa, az = kappa + weight**2 + rest * u**2, weight * first + u * sz
    sv = st - rest * origin
    ab, bb, bz = u * sv, stt - origin * (st + sv), stz - origin * sz
    pivot = slope_kappa + np.maximum(bb - ab**2 / aa, 0) * (rest > 0)
    level = np.maximum(first**2 + szz - az**2 / aa, 0)
    line = np.maximum(level - (bz - ab * az / aa) ** 2 / pivot * (rest > 0), 0)
    occam = np.log(weight**2 * kappa / aa) / 2 - count * np.log(2 * np.pi * variance) / 2
    occam = np.stack([occam, occam + np.log(slope_kappa / pivot) / 2], 1)[:, None]
    alpha = np.array(alphas)[:, None, None]
    lengths = np.arange(len(values) + 1) / 2
    gammas = (gammaln(alpha + lengths) - gammaln(alpha) - lengths * np.log(alpha))[..., count]
    squares = np.stack([level, line], 1)[:, None] / (2 * variance[:, None, None])
    tables = occam + gammas - (alpha + count / 2) * np.log1p(squares / alpha)
    level, line = tables[:, :, 0], tables[:, :, 1]
    tables[:, :, 1] = np.maximum(level, line) + np.log1p(np.exp(-np.minimum(abs(level - line), 30))) - np.log(2)
    return tables


def levels(values: np.ndarray, prior: Noise, stretches: Stretches) -> np.ndarray:
    """`(stretch,)` The simplest of the `gaussian` tables alone: levels, in independent noise of shared variance."""
    y = (values - prior.mean) / np.sqrt(prior.variance)
    count, sums, squares = stretches.sums(np.stack([np.ones(len(y)), y, y * y]))
    squares, shape = np.maximum(squares - sums**2 / (count + prior.kappa), 0), SHARED + count / 2
    constant = gammaln(shape) - gammaln(SHARED) - count / 2 * np.log(2 * np.pi * prior.variance * SHARED)
    return constant - np.log1p(count / prior.kappa) / 2 - shape * np.log1p(squares / (2 * SHARED))


def pseudocounts(cells: np.ndarray, concentration: float = CONCENTRATION) -> np.ndarray:
    return concentration * np.bincount(cells) / len(cells)


def categorical(cells: np.ndarray, stretches: Stretches, concentration: float = CONCENTRATION) -> np.ndarray:
    """`(stretch,)` Shares of the cells that are redrawn for each segment."""
    prior, n = pseudocounts(cells, concentration), len(cells)
    most = np.arange(np.bincount(cells).max())
    rising = np.concatenate([np.zeros((len(prior), 1)), np.cumsum(np.log(prior[:, None] + most), 1)], 1)
    counts = stretches.sums((cells == np.arange(len(prior))[:, None]).astype(np.int32))
    totals = gammaln(concentration + np.arange(n + 1)) - gammaln(concentration)
    return np.take_along_axis(rising, counts, 1).sum(0) - totals[counts.sum(0)]


def unchanging(cells: np.ndarray) -> float:
    """The log evidence of fixed shares, about which something is known: the cells were cut to be of like size."""
    counts, each = np.bincount(cells), 2.0
    return (
        (gammaln(counts + each) - gammaln(each)).sum()
        + gammaln(each * len(counts))
        - gammaln(each * len(counts) + len(cells))
    )


def lagged(values: np.ndarray) -> np.ndarray:
    """Columns (1, the previous values, the value). Before the series begins they are 0, its mean."""
    padded = np.concatenate([np.zeros(ORDER), values])
    return np.column_stack([np.ones(len(values)), np.lib.stride_tricks.sliding_window_view(padded, ORDER + 1)])


def autoregressive(values: np.ndarray, variance: float, stretches: Stretches) -> np.ndarray:
    """`(stretch,)` An AR model for each segment of a standardised series, whose noise is about `variance`."""
    rows, edges = lagged(values), stretches.edges
    rows[:ORDER] = 0  # their lags are unknown
    grams = np.cumsum([np.zeros((ORDER + 2,) * 2), *(rows[a:b].T @ rows[a:b] for a, b in itertools.pairwise(edges))], 0)
    grams = grams[stretches.last] - grams[stretches.first]
    count, prior = grams[:, 0, 0].copy(), np.array([*[variance] * (ORDER + 1), 2 * variance])
    pivots = np.diagonal(np.linalg.cholesky(grams + np.diag(prior)), axis1=1, axis2=2) ** 2
    occam = np.log(prior[:-1] / pivots[:, :-1]).sum(1) / 2
    found = gammaln(1 + count / 2) + np.log(variance) - (1 + count / 2) * np.log(pivots[:, -1] / 2) + occam
    unmodelled = (stretches.first == 0) * ((values[:ORDER] ** 2).sum() + ORDER * np.log(2 * np.pi)) / 2
    return found - count * np.log(2 * np.pi) / 2 - unmodelled


def summed(tables: np.ndarray, log_odds: np.ndarray, size: int) -> np.ndarray:
    """`(table, odds)` log Z, by the exact recursion over `size` edges."""
    tables = np.ascontiguousarray(tables.T)[..., None]
    log_z, used = np.zeros((size, tables.shape[1], len(log_odds))), 0
    for end in range(1, size):
        terms = log_z[:end] + tables[used : used + end]
        peak, used = terms.max(0), used + end
        terms -= peak
        log_z[end] = peak + np.log(np.exp(np.maximum(terms, -30, out=terms), out=terms).sum(0)) + log_odds
    return log_z[-1] - log_odds


def best_changes(table: np.ndarray, log_odds: float, edges: np.ndarray) -> list[int]:
    scores, origins, used = np.zeros(len(edges)), [0], 0
    for end in range(1, len(edges)):
        terms = scores[:end] + table[used : used + end]
        origins.append(int(terms.argmax()))
        scores[end], used = terms[origins[-1]] + log_odds, used + end
    changes, end = [], origins[-1]
    while end:
        changes.append(int(edges[end]))
        end = origins[end]
    return changes[::-1]
