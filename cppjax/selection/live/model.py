"""The Model of every live account, so that streams with different accounts advance in one program.

A segment has a level, a slope and a factor on the seasons, which a Kalman filter follows through AR(1) noise of unknown
spread. A few values are wild. A stream of counts has a rate as well, which then gives the density of each count.

A stream may wander far from where it began. So a new segment's prior is centred on the likeliest segment before it.
"""

import math
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.models.base import Context, Distribution, Model, parameter, setting, unchecked
from cppjax.models.lazy import dist, laws
from cppjax.numerics.linalg import materialised
from cppjax.numerics.special import LOG_2PI, exp, log, log1p, log_gamma

SPREAD_SHAPE = 3.0  # of the prior on a new segment's variance
YOUTH = 3  # values after a segment's first that are never wild; else a far wider segment could not learn its spread
UNSETTLED, WIDE = 30, 4.0  # values in a young segment, and the variance from which it is taken for a passing dip
RETURNING = 5.0  # the log of the factor on the hazard after such a segment
WILD_SCALE = 3.0  # standard deviations; wild values have a Student law with 3 degrees of freedom
GAIN_JUMP = 0.1  # the variance of a change in the factor on the seasons
FIRST_GAIN = 0.01  # the same, of the factor's own error
RATE_SHAPE, LEAST_RATE = 2.0, 0.25  # of the prior on a new rate of counts, and the least mean that it has

FARTHEST = {"float32": 1e6, "float64": 1e13}  # standard deviations, beyond which the noise is lost in rounding
LEAST_DENSITY = 1e-35  # so that no finite value is impossible
NO_COUNT = 0.1  # the chance that a new segment in a stream of counts has other values

Triple = tuple[Array, Array, Array]
Squares = TypeVar("Squares", Array, np.ndarray)


def wild_density(squares: Squares) -> Squares:
    """Of wild values, from their squares in units of the noise."""
    return 6 * math.sqrt(3) / math.pi / (3 + squares / WILD_SCALE**2) ** 2 / WILD_SCALE


class LiveStats(NamedTuple):
    """Variances are in units of the segment's own, which is `rate / shape`."""

    state: Triple  # the level, the slope, and the excess of the seasons' factor over 1
    covariance: tuple[Array, ...]  # of those, by rows of the upper triangle
    shape: Array
    rate: Array
    # Before a segment has a value, its count is minus the log of any factor on its hazard.
    count: Array  # type: ignore[assignment]
    last: Array  # the latest value
    last_swing: Array
    doubt: Array  # the variance of that value as a guide to the next, in case it was wild
    totals: tuple[Array, ...]  # if any stream is of counts: those and exposures, with the prior's; and 1 if these are


class _Expected(NamedTuple):
    """Of the next value, if it is neither a jump nor wild."""

    mean: Array
    variance: Array
    cross: Triple  # its covariance with the state


class Live(Model):
    """Values are in units of the noise. A row has the value, the steps since the last, the seasons' swing, and a size.

    The size is the value's error bar; or for a count, its exposure.
    """

    correlation: Any = parameter(default=0.0)
    wild: Any = parameter(default=0.0)  # the share of values
    blur: Any = parameter(default=0.0)  # the variance of rounding; checkpoints store it under this name
    jump: Any = parameter(default=1.0)  # the squared scale of a change of level, which has 2 degrees of freedom
    turn: Any = parameter(default=0.0)  # the variance of a change of slope
    first_slope: Any = parameter(default=0.0)  # the variance of the slope at the start
    bending: Any = parameter(default=0.0)  # what the slope's variance gains at every step
    largest: Any = parameter(default=0.0)  # count: 1 for zeros and ones; 0 if the values are not taken as counts
    dispersion: Any = parameter(default=1.0)  # of counts, over a Poisson law's
    has_counts: bool = setting(default=False)

    _follows = True

    @classmethod
    def of(cls, parameters: dict[str, np.ndarray]) -> "Live":
        """From an array of each parameter, with an entry for each stream."""
        return unchecked(cls, parameters | {"has_counts": bool(parameters["largest"].any())})

    @property
    def columns(self) -> int:
        return 4

    @property
    def given(self) -> int:
        return 3

    def _rate_prior(self, rate: Array) -> Triple:
        is_share = self.largest == 1
        shape = jnp.where(is_share, jnp.ones_like(rate), RATE_SHAPE)
        return (
            shape,
            jnp.where(is_share, 2, shape / jnp.maximum(rate, LEAST_RATE)),
            (self.largest > 0).astype(rate.dtype),
        )

    def empty(self, first: Array) -> LiveStats:
        zero = jnp.zeros_like(self.wild)
        covariance, shape = (zero, zero, zero, self.first_slope, zero, zero + FIRST_GAIN), zero + SPREAD_SHAPE
        totals = self._rate_prior(zero + 1) if self.has_counts else ()
        return LiveStats((zero,) * 3, covariance, shape, shape, zero, zero, zero, zero, totals)

    def _following(self, stats: LiveStats) -> LiveStats:
        # The spread follows only part of the way. Else a stream that goes quiet would seem to do so again and again.
        # A young segment's may be only that of a passing dip. It is not followed, and is expected to end soon.
        before, is_young = stats.rate / stats.shape, stats.shape < SPREAD_SHAPE + UNSETTLED / 2
        variance = jnp.where(is_young, 1, jnp.sqrt(jnp.maximum(before, 1)))
        *others, slope, cross, gain, doubt = (each * before / variance for each in (*stats.covariance, stats.doubt))
        following = stats._replace(
            covariance=(*others, slope + self.turn, cross, gain + GAIN_JUMP / variance),
            shape=jnp.full_like(variance, SPREAD_SHAPE),
            rate=SPREAD_SHAPE * variance,
            count=jnp.where(is_young & (before > WIDE), -RETURNING, 0 * variance),
            doubt=doubt,
            totals=self._rate_prior(stats.totals[0] / stats.totals[1]) if self.has_counts else (),
        )
        return materialised(following)

    def _expected(self, stats: LiveStats, at: Context) -> _Expected:
        (gap, swing, size), phi = at.known, self.correlation
        steps = jnp.maximum(abs(gap), 1)
        carried = abs(phi) ** steps * (1 - 2 * jnp.where(phi < 0, jnp.round(steps) % 2, 0))
        fresh = jnp.where(phi < 1, (1 - carried**2) / jnp.maximum(1 - phi**2, 1e-6), steps) * size**2
        carried, fresh = materialised((carried, fresh))
        loads, (ll, ls, lg, ss, sg, gg) = (1 - carried, gap, swing - carried * stats.last_swing), stats.covariance

        def loaded(terms: Triple) -> Array:
            return loads[0] * terms[0] + loads[1] * terms[1] + loads[2] * terms[2]

        level, slope, gain = cross = loaded((ll, ls, lg)), loaded((ls, ss, sg)), loaded((lg, sg, gg))
        variance = jnp.maximum(loaded(cross), 0) + fresh + carried**2 * stats.doubt
        mean = loaded(stats.state) + carried * stats.last
        return materialised(_Expected(mean, variance, (level + gap * slope, slope, gain)))

    def _can_count(self, value: Array) -> Array:
        return jnp.where(self.largest == 1, (value == 0) | (value == 1), value >= 0)

    def _as_count(self, stats: LiveStats, value: Array, at: Context) -> Array:
        """The probability of a count; or 0 if it cannot be one."""
        (shape, rate, _), exposure = stats.totals, at.known[2] / self.dispersion
        count = jnp.maximum(value, 0) / self.dispersion
        # The negative binomial law by Stirling's series, which does not cancel when `shape` is large.
        top = shape + count
        rising = (shape - 0.5) * log1p(count / shape) - count - count / (12 * shape * top)
        odds = count * log(top * exposure / (rate + exposure)) - shape * log1p(exposure / rate)
        many = exp(rising + odds - log_gamma(count + 1)) / self.dispersion
        one = jnp.where(value == 1, shape / rate, 1 - shape / rate)
        return jnp.where(self._can_count(value), jnp.where(self.largest == 1, one, many), 0)

    def _step(self, stats: LiveStats, value: Array, at: Context) -> tuple[LiveStats, Array]:
        expected, unit, opens = self._expected(stats, at), stats.rate / stats.shape, stats.count <= 0
        residual, freedom = value - expected.mean, 2 * stats.shape
        square = (residual**2 + self.blur) / unit

        # The square of Gamma(h + 1/2) / Gamma(h), over h, is close to `height` for any h from 1 up.
        height, z2 = 1 - 1 / (2 * freedom) + 1 / (8 * freedom**2), square / expected.variance
        usual = exp(-(freedom + 1) / 2 * log1p(z2 / freedom) - LOG_2PI / 2)
        usual = usual * jnp.sqrt(height / (expected.variance * unit))
        wild = wild_density(z2) / jnp.sqrt(expected.variance * unit)
        reach = 2 + square / (expected.variance + self.jump)
        odd = jnp.where(opens, 1 / (reach * jnp.sqrt(reach * (expected.variance + self.jump) * unit)), wild)
        share = jnp.where(opens, 1, self.wild)
        if self.has_counts:
            usual = jnp.where(stats.totals[2] > 0, self._as_count(stats, value, at), usual)
            share = jnp.where(opens & (self.largest > 0), NO_COUNT, share)
        usual, odd = materialised(((1 - share) * usual, share * odd + LEAST_DENSITY))
        weight = materialised(jnp.where(stats.count <= YOUTH, 1, usual / (usual + odd)))

        jump = jnp.where(opens, jnp.maximum(self.jump, square), 0)
        noise = jnp.where(opens, 0, weight) / 2
        added = self._moved(stats, expected, residual, jump, weight, at.known[0])._replace(
            shape=stats.shape + noise,
            rate=stats.rate + noise * z2 * unit,
            count=jnp.clip(stats.count + 1, 1, YOUTH + 1),
            last=value + 0 * unit,
            last_swing=at.known[1] + 0 * unit,
            doubt=(1 - weight) * square,
            totals=self._counted(stats, value, weight, at.known[2]) if self.has_counts else (),
        )
        return added, log(usual + odd) - jnp.minimum(stats.count, 0)

    def _moved(
        self, stats: LiveStats, expected: _Expected, residual: Array, jump: Array, weight: Array, gap: Array
    ) -> LiveStats:
        """Kalman's update, of which a value that may be wild gets only its `weight`."""
        (level, slope, gain), (ll, ls, lg, ss, sg, gg) = stats.state, stats.covariance
        (on_level, on_slope, on_gain), rate = expected.cross, weight / (expected.variance + jump)
        # A vast jump must not be added and then taken away.
        ll = ll + gap * (2 * ls + gap * ss) + rate * (jump * (expected.variance - 2 * on_level) - on_level**2)
        on_level, step = on_level + jump, rate * residual
        state = level + gap * slope + step * on_level, slope + step * on_slope, gain + step * on_gain
        covariance = (
            ll,
            ls + gap * ss - rate * on_level * on_slope,
            lg + gap * sg - rate * on_level * on_gain,
            ss - rate * on_slope**2 + self.bending * abs(gap),
            sg - rate * on_slope * on_gain,
            gg - rate * on_gain**2,
        )
        # After a vast jump, rounding can leave a slot that would grow without bound and spoil the others.
        most = 2 * FARTHEST[residual.dtype.name]
        state, covariance = jax.tree.map(lambda each: jnp.clip(each, -most, most), (state, covariance))
        return stats._replace(state=state, covariance=covariance)

    def _counted(self, stats: LiveStats, value: Array, weight: Array, exposure: Array) -> Triple:
        """A segment that opens with something else than a count is not one of counts."""
        (shape, rate, is_counted), count = stats.totals, jnp.clip(value, 0, jnp.maximum(self.largest, 1))
        # A first count that is far above the prior must not be held down by it.
        rate = jnp.where(stats.count <= 0, jnp.minimum(rate, 4 * shape * exposure / (count + 0.5)), rate)
        is_counted = jnp.where((stats.count <= 0) & ~self._can_count(value), 0, is_counted)
        return shape + weight * count / self.dispersion, rate + weight * exposure / self.dispersion, is_counted

    def add(self, stats: LiveStats, value: Array, at: Context) -> LiveStats:
        return self._step(stats, value, at)[0]

    def log_predictive(self, stats: LiveStats, value: Array, at: Context) -> Array:
        return self._step(stats, value, at)[1]

    def predictive(self, stats: LiveStats, at: Context) -> Distribution:
        (mean, variance, _), unit, opens = self._expected(stats, at), stats.rate / stats.shape, stats.count <= 0
        usual = laws.StudentT(2 * stats.shape, mean, jnp.sqrt(variance * unit))
        reach = jnp.sqrt(unit * jnp.where(opens, variance + self.jump, WILD_SCALE**2 * variance))
        odd = laws.StudentT(jnp.where(opens, 2, jnp.full_like(unit, 3)), mean, reach)
        share = jnp.where(opens, 1, self.wild)
        if not self.has_counts:
            return laws.FiniteMixture([usual, odd], jnp.stack([1 - share, share]))
        shape, rate = (each * self.dispersion for each in stats.totals[:2])
        chance = jnp.minimum(shape / rate, 1)
        parts = [
            usual,
            odd,
            laws.FloatCategorical(jnp.stack([1 - chance, chance])),
            dist.GammaPoisson(shape, rate / at.known[2]),
        ]
        is_counted = stats.totals[2]
        is_share = jnp.where(self.largest == 1, is_counted, 0)
        is_real, is_count = 1 - is_counted, is_counted - is_share
        return laws.FiniteMixture(parts, jnp.stack([is_real * (1 - share), is_real * share, is_share, is_count]))

    def posterior(self, stats: LiveStats) -> dict[str, Distribution]:
        """A walk has no level but where it last stood. For counts, both laws are approximate."""
        unit, is_walk = stats.rate / stats.shape, self.correlation == 1
        level, variance = jnp.where(is_walk, stats.last, stats.state[0]), jnp.where(is_walk, 1e-12, stats.covariance[0])
        variance, shape = jnp.maximum(variance, 1e-12) * unit, stats.shape
        if self.has_counts:
            is_count, (counts, exposures, _) = stats.totals[2] > 0, stats.totals
            rate = counts / exposures
            noise = rate * jnp.where(self.largest == 1, 1 - rate, self.dispersion)
            level, unit = jnp.where(is_count, rate, level), jnp.where(is_count, noise, unit)
            variance = jnp.where(is_count, noise / (exposures * self.dispersion), variance)
            shape = jnp.where(is_count, counts + 1, shape)
        mean = laws.StudentT(2 * shape, level, jnp.sqrt(variance))
        return {"mean": mean, "sigma": laws.RootInverseGamma(shape, jnp.sqrt(shape * unit))}
