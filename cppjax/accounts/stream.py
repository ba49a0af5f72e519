"""The account of a live stream, chosen from its first values."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.accounts.observed import rounding_step
from cppjax.models.base import Context, Distribution, parameter, select, unchecked
from cppjax.models.lazy import laws
from cppjax.models.normal import NormalInverseGamma, NormalStats
from cppjax.numerics.special import LOG_2PI, log, log1p
from cppjax.numerics.summaries import normal_prior

TAIL = 0.25  # one over the degrees of freedom, where tails are long
BLUR = 1 / 6  # the variance that a rounded value is given, in steps squared


class Tolerant(NormalInverseGamma):
    """`Normal`, for what a warm-up can reveal: rounding, correlation, a drift, and long tails.

    It models each value less `correlation` times the last. With all three allowances at 0 it is `Normal`.
    """

    step: Any = parameter(default=0.0, learn=False)
    correlation: Any = parameter(default=0.0, learn=False)
    tail: Any = parameter(default=0.0, learn=False)
    is_unscaled: Any = parameter(default=0.0, learn=False)  # 1 until a constant stream first moves

    @property
    def lags(self) -> int:
        return 1

    def _carried(self, at: Context) -> Array:
        return self.correlation * jnp.where(jnp.isnan(at.past[0]), 0, at.past[0] - self.mean)

    def _surprise(self, stats: NormalStats, value: Array, at: Context) -> tuple[Array, Array, Array]:
        """The residual, its square allowing for rounding, and the precision of the prediction."""
        residual = self._standard(value - self._carried(at)) - stats.mean
        precision = self._gain(stats, at)[1] * self._shape(stats.spread) / stats.spread.rate
        return residual, residual**2 + BLUR * (self.step / self._unit) ** 2, precision

    def _is_given(self, at: Context) -> Array:
        return (self.correlation != 0) & jnp.isnan(at.past[0])

    def _freedom(self, stats: NormalStats) -> Array:
        return 2 * self._shape(stats.spread) / (1 + 2 * self._shape(stats.spread) * self.tail)

    def add(self, stats: NormalStats, value: Array, at: Context) -> NormalStats:
        (residual, square, precision), (gain, shrink) = self._surprise(stats, value, at), self._gain(stats, at)
        weight = (1 + self.tail) / (1 + self.tail * square * precision)
        spread = self._add_residual(stats.spread, jnp.sqrt(weight * square), shrink)
        return select(
            self._is_given(at), stats, NormalStats(spread, stats.mean + gain * jnp.minimum(weight, 1) * residual)
        )

    def log_predictive(self, stats: NormalStats, value: Array, at: Context) -> Array:
        (_, square, precision), freedom = self._surprise(stats, value, at), self._freedom(stats)
        # The square of Gamma(h + 1/2) / Gamma(h), over h, is close to this for any h from 1 up.
        height = jnp.where(
            self.tail > 0, 1 - 1 / (2 * freedom) + 1 / (8 * freedom**2), stats.spread.ratio**2 * 2 / freedom
        )
        density = (log(height * precision) - LOG_2PI) / 2 - (freedom + 1) / 2 * log1p(square * precision / freedom)
        return jnp.where(self._is_given(at), 0, density - jnp.log(self._unit))

    def predictive(self, stats: NormalStats, at: Context) -> Distribution:
        law = super().predictive(stats, at)
        return laws.StudentT(self._freedom(stats), law.loc + self._carried(at), law.scale)

    def posterior(self, stats: NormalStats) -> dict[str, Distribution]:
        found, lasting = super().posterior(stats), jnp.where(self.correlation < 1, 1 - self.correlation, jnp.nan)
        mean = found["mean"]  # a walk has none
        return found | {
            "mean": laws.StudentT(mean.df, self.mean + (mean.loc - self.mean) / lasting, mean.scale / lasting)
        }

    def rescaled(self, block: np.ndarray) -> Self:
        """A stream that has been constant takes its first move as its unit. Its statistics do not depend on that."""
        moves = np.nan_to_num(abs(block - self.mean[:, None]), posinf=0) * self.is_unscaled[:, None]
        first = np.take_along_axis(moves, (moves > 0).argmax(1)[:, None], 1)[:, 0].astype(self.mean.dtype)
        fields = {"step": first, "beta": self.alpha * BLUR * first**2, "is_unscaled": 0 * first}
        return unchecked(
            type(self),
            vars(self) | {name: np.where(first > 0, own, getattr(self, name)) for name, own in fields.items()},
        )

    @classmethod
    def scaled(cls, x: Any) -> Self:
        rows = np.asarray(x, float).reshape(-1, np.shape(x)[-1])
        chosen = [_choose(row[np.isfinite(row)]) for row in rows]
        return cls(**{name: np.reshape([own[name] for own in chosen], np.shape(x)[:-1]) for name in chosen[0]})


def _log_likelihood(residuals: np.ndarray, tail: float) -> float:
    """At the best scale, under a normal law or a t with 4 degrees of freedom."""
    centred = residuals - (np.median(residuals) if tail else residuals.mean())
    variance = np.mean(centred**2) + 1e-300
    if not tail:
        return -len(centred) * (np.log(2 * np.pi * variance) + 1) / 2
    for _ in range(10):
        variance = np.mean(centred**2 * 5 / (4 + centred**2 / variance)) + 1e-300
    return float(np.sum(np.log(3 / 8) - np.log(variance) / 2 - 2.5 * np.log1p(centred**2 / (4 * variance))))


def _lagged_slope(centred: np.ndarray) -> float:
    return float(centred[1:] @ centred[:-1] / (centred[:-1] @ centred[:-1] + 1e-300))


def _correlation(centred: np.ndarray) -> float:
    """A short stretch understates its correlation, and too little is the costlier error."""
    n, before, slope = len(centred), np.arange(1, len(centred)), _lagged_slope(centred)
    explained = np.cumsum(centred)[:-1] ** 2 * n / (before * (n - before)) / (centred @ centred)
    if 1 - explained.max() < (1 - slope**2) * n ** (-2 / n):
        # A change within the warm-up looks like correlation, but one step then fits it better.
        sides = np.split(centred, [explained.argmax() + 1])
        slope = slope if _lagged_slope(np.concatenate([side - side.mean() for side in sides])) > 2 / np.sqrt(n) else 0
    raised = slope + (1 + 3 * slope) / n + np.sqrt(max(1 - slope**2, 0) / n)
    return 0.0 if slope < 2 / np.sqrt(n) else 1.0 if raised > 0.85 else raised


def _choose(values: np.ndarray) -> dict[str, float]:
    plain = {"step": 0.0, "correlation": 0.0, "tail": 0.0, "is_unscaled": 0.0}
    wary = {"kappa": 0.05, "alpha": 4.0}  # an odd noise law must not pass for a change of spread
    if len(values) > 1 and np.ptp(values) == 0:
        return plain | wary | {"mean": values[0], "beta": wary["alpha"] * BLUR, "step": 1.0, "is_unscaled": 1.0}
    prior = {name: float(own) for name, own in normal_prior(values if len(values) else np.zeros(1)).items()}
    if (n := len(values)) < 8:
        return plain | prior
    step = rounding_step(values) and float(np.diff(np.unique(values)).min())
    step *= step > values.std() / 2 or np.unique(values, return_counts=True)[1].max() > n / 3
    centred = values - values.mean()
    correlation = _correlation(centred)
    residuals = centred[1:] - correlation * centred[:-1]
    z = (residuals - residuals.mean()) / (residuals.std() + 1e-300)
    gain = _log_likelihood(residuals, TAIL) - _log_likelihood(residuals, 0)
    # In a walk a step is one large move, which long tails would excuse. So there they must be plain to see.
    is_long = gain > 2 if correlation == 1 else gain > -0.5 or abs(np.mean(z**3)) > 2.2 * np.sqrt(6 / n)
    if not (step or correlation or is_long):
        return plain | prior
    variance = max(np.mean(residuals**2) + BLUR * step**2, 1e-12 * values.var())
    fields = {"step": step, "correlation": correlation, "tail": TAIL * is_long}
    return plain | wary | fields | {"mean": values.mean(), "beta": wary["alpha"] * variance}


def simulate(model: Tolerant, warm: np.ndarray, steps: int) -> np.ndarray:
    """Streams without a change that carry on from these warm-ups. Odd noise is drawn from the warm-up itself."""
    rng, innovations = np.random.default_rng(0), []
    for k, row in enumerate(warm):
        centred = row[np.isfinite(row)] - model.mean[k]
        residuals = centred[1:] - model.correlation[k] * centred[:-1] if len(centred) > 2 else np.array([-1.0, 1.0])
        if model.step[k] or model.tail[k]:
            drawn = rng.choice(residuals, steps, p=rng.dirichlet(np.ones(len(residuals))))
            # Some values lie beyond those seen so far.
            beyond = model.step[k] * rng.choice([-1, 1], steps) + (drawn - np.median(residuals)) * rng.exponential(
                0.5, steps
            ) * (not model.step[k])
            innovations.append(drawn + beyond * (rng.random(steps) < (1 / len(row) if model.step[k] else 0.2)))
        else:
            spread = residuals.std() * np.sqrt(len(residuals) / rng.chisquare(len(residuals)))
            innovations.append(
                residuals.mean() + spread * (rng.normal() / np.sqrt(len(residuals)) + rng.normal(size=steps))
            )
    values, last = np.transpose(innovations), np.nan_to_num(warm[:, -1] - model.mean)
    for row in values if model.correlation.any() else ():
        row += model.correlation * last
        last = row
    return np.concatenate([warm, model.mean[:, None] + values.T], 1)[:, :steps].astype(warm.dtype)
