"""Bayesian linear regression in each segment: on covariates, on time, or on the series' own past.

The prior is the conjugate normal-inverse-gamma. The statistics are a factorisation of the normal equations, which each
row updates by Givens rotations. The three families differ only in their design matrix.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.errors import InputError
from cppjax.models.base import Context, Distribution, is_traced, parameter, setting
from cppjax.models.error_bars import Bars, WithErrorBars, errors_setting, prior_for
from cppjax.models.lazy import dist, numpyro
from cppjax.models.normal_variance import UnknownVariance, VarianceStats
from cppjax.numerics.linalg import solve
from cppjax.numerics.special import forgetting_factor
from cppjax.numerics.summaries import as_floats, centre_and_spread, namespace, normal_prior
from cppjax.numerics.types import Data, Tree

MAX_SLOPES = 16


class LinearStats(NamedTuple):
    """The normal equations factored as U' D U, with U unit upper triangular.

    Row k of `upper` holds U right of the diagonal, then the rotated response. Plain scalars let XLA fuse it all.
    """

    spread: VarianceStats
    diagonal: tuple[Array, ...]
    upper: tuple[tuple[Array, ...], ...]
    bars: Bars | None = None


class _Linear(UnknownVariance, WithErrorBars):
    """value ~ Normal(intercept + slopes . features, var), where each coefficient's prior variance is var / kappa."""

    mean: Any = parameter(default=0.0)
    kappa: Any = parameter(default=1.0, positive=True)
    alpha: Any = parameter(default=1.0, positive=True)
    beta: Any = parameter(default=1.0, positive=True)

    @property
    def _slope_kappas(self) -> Array:
        raise NotImplementedError

    def _features(self, at: Context) -> list[Array]:
        raise NotImplementedError

    def _design(self, at: Context) -> tuple[Array, list[Array]]:
        """The part of the prediction that needs no coefficient, and what each coefficient multiplies."""
        return self.mean, [jnp.ones_like(self.mean), *self._features(at)]

    @jax.jit  # several methods call it, and it is then traced once
    def _rotate(self, stats: LinearStats, value: Array, at: Context) -> tuple[LinearStats, Array, Array]:
        """Gentleman's Givens rotations, which stay accurate where the plain normal equations do not."""
        offset, columns = self._design(at)
        row = [*columns, (value - offset) / self._unit]
        shrink, keep = jnp.ones_like(value) / self._bar(at) ** 2, forgetting_factor(stats.spread.count)
        diagonal, upper = [], []
        for pivot, entries in zip(stats.diagonal, stats.upper, strict=True):
            head, *row = row
            grown = pivot * keep + shrink * head**2
            inverse = 1 / grown
            row = [rest - head * entry for rest, entry in zip(row, entries, strict=True)]
            upper.append(tuple(e + shrink * head * inverse * rest for e, rest in zip(entries, row, strict=True)))
            diagonal.append(grown)
            shrink = shrink * pivot * keep * inverse
        bars = stats.bars and stats.bars.plus(self._bar(at), keep)
        return LinearStats(stats.spread, tuple(diagonal), tuple(upper), bars), row[0], shrink

    def empty(self, first: Array) -> LinearStats:
        spread = self._empty_spread()
        diagonal = (jnp.asarray(self.kappa), *self._slope_kappas)
        upper = tuple((spread.count,) * width for width in range(len(diagonal), 0, -1))
        return LinearStats(spread, diagonal, upper, self._no_bars(spread.count))

    def add(self, stats: LinearStats, value: Array, at: Context) -> LinearStats:
        rotated, residual, shrink = self._rotate(stats, value, at)
        return rotated._replace(spread=self._add_residual(stats.spread, residual, shrink))

    def log_evidence(self, stats: LinearStats) -> Array:
        growth = jnp.stack(stats.diagonal) / jnp.append(self.kappa, self._slope_kappas)
        log_bars = stats.bars.log_sum if stats.bars else 0
        return self._log_spread_evidence(stats.spread) - jnp.log(growth).sum() / 2 - log_bars

    def log_predictive(self, stats: LinearStats, value: Array, at: Context) -> Array:
        return self._log_student(stats.spread, *self._rotate(stats, value, at)[1:])

    def _prediction(self, stats: LinearStats, at: Context) -> tuple[VarianceStats, Array, Array]:
        _, residual, shrink = self._rotate(stats, jnp.asarray(self.mean), at)
        return stats.spread, self.mean - self._unit * residual, shrink

    def predictive(self, stats: LinearStats, at: Context) -> Distribution:
        return self._student(*self._prediction(stats, at))

    def band(self, stats: LinearStats, at: Context) -> tuple[Array, Array, Array]:
        return self._student_band(*self._prediction(stats, at))

    def _coefficients(self, stats: LinearStats) -> tuple[Array, Array]:
        """Their posterior mean, and a square root of their covariance over var."""
        zero = jnp.zeros_like(stats.spread.count)
        rows = jnp.array([[*[zero] * k, zero + 1, *entries] for k, entries in enumerate(stats.upper)])
        inverse = solve(rows[:, :-1].T, jnp.eye(len(rows), dtype=rows.dtype))
        centre = (self._unit * (inverse * rows[:, -1]).sum(-1)).at[0].add(self.mean)
        return centre, inverse / jnp.sqrt(jnp.stack(stats.diagonal))

    def _by_name(self, stats: LinearStats, describe: Callable[[int | slice], Tree]) -> dict[str, Tree]:
        slopes = {"slope": describe(1 if isinstance(self, Trend) else slice(1, None))} if stats.diagonal[1:] else {}
        return {"intercept": describe(0)} | slopes

    def posterior(self, stats: LinearStats) -> dict[str, Distribution]:
        centre, root = self._coefficients(stats)
        precision = 1 / (root**2).sum(-1)
        marginals = self._by_name(stats, lambda place: self._student(stats.spread, centre[place], precision[place]))
        return marginals | {"sigma": self._sigma_posterior(stats.spread)}

    def posterior_draw(self, stats: LinearStats, key: Array) -> dict[str, Array]:
        (centre, root), (sigma_key, key) = self._coefficients(stats), jax.random.split(key)
        sigma = self._sigma_draw(stats.spread, sigma_key)
        coefficients = centre + sigma * (root * jax.random.normal(key, centre.shape, centre.dtype)).sum(-1)
        return self._by_name(stats, coefficients.__getitem__) | {"sigma": sigma}

    def prior(self) -> dict[str, Array]:
        sigma = self._sample_sigma()
        intercept = numpyro.sample("intercept", dist.Normal(self.mean, sigma / jnp.sqrt(self.kappa)))
        spreads = sigma / jnp.sqrt(self._slope_kappas)
        slope = numpyro.sample("slope", dist.Normal(0.0, spreads).to_event(1)) if len(spreads) else spreads
        return {"intercept": intercept, "slope": slope, "sigma": sigma}

    def likelihood(self, params: dict[str, Array], at: Context) -> Distribution:
        effects = [slope * feature for slope, feature in zip(params["slope"], self._features(at), strict=True)]
        return dist.Normal(sum(effects, params["intercept"]), params["sigma"] * self._bar(at))


def _check_slopes(name: str, count: object) -> None:
    if not isinstance(count, int) or not 1 <= count <= MAX_SLOPES:
        raise InputError(f"{name} must be a whole number from 1 to {MAX_SLOPES}, not {count!r}.")


class Regression(_Linear):
    """Rows (y, covariates...), with y ~ Normal(intercept + slope . (covariates - centre), var).

    var and the intercept have `Normal`'s prior. Slope k ~ Normal(0, var / slope_kappa[k]); the length of
    `slope_kappa` is the number of covariates. With `errors=True` one more column, the last, holds each value's error
    bar, and its variance is var times the square of that.
    """

    slope_kappa: Any = parameter(default=(1.0,), positive=True, event_ndim=1)
    centre: Any = parameter(default=(0.0,), event_ndim=1, learn=False)
    errors: bool = errors_setting()

    takes_rows = True

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_slopes("Regression: the number of covariates", self._covariates)
        if self.centre.shape[-1] not in (1, self._covariates):
            raise InputError(f"Regression: centre needs one number for each of the {self._covariates} covariates.")

    @property
    def _slope_kappas(self) -> Array:
        return self.slope_kappa

    def _features(self, at: Context) -> list[Array]:
        return list(at.known[: self._covariates] - self.centre)

    @property
    def _covariates(self) -> int:
        return self.slope_kappa.shape[-1]

    @property
    def given(self) -> int:
        return self._covariates + self.errors

    @classmethod
    def scaled(cls, x: Data, *, errors: bool = False) -> Self:
        x = as_floats(x)
        prior = prior_for(x if errors else x[..., 0], errors)
        centre, spread = centre_and_spread(x[..., 1 : x.shape[-1] - errors].swapaxes(-1, -2))
        model = cls(**prior, slope_kappa=prior["kappa"][..., None] * spread**2, centre=centre)
        return dataclasses.replace(model, errors=True) if errors else model


class Trend(_Linear):
    """A line in each segment: intercept + slope x steps since the segment began, plus normal noise.

    var and the intercept have `Normal`'s prior, and slope ~ Normal(0, var / slope_kappa); with
    `slope_kappa=None` the line is level. With `correlation`, the noise within a segment is AR(1): it has
    variance var around that share of the noise of the last value seen, taken as one step earlier.
    With `errors=True` the data are rows (value, error bar), and a value's var is multiplied by its bar squared.
    """

    slope_kappa: Any = parameter(default=100.0, positive=True)
    correlation: Any = parameter(default=None, learn=False)
    errors: bool = errors_setting()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lags and not is_traced(self.correlation) and np.any(np.abs(self.correlation) >= 1):
            raise InputError(f"Trend: correlation must be strictly between -1 and 1, not {self.correlation}.")

    @property
    def _slope_kappas(self) -> Array:
        return jnp.zeros_like(self.kappa, shape=0) if self.slope_kappa is None else jnp.reshape(self.slope_kappa, 1)

    def _features(self, at: Context) -> list[Array]:
        return [] if self.slope_kappa is None else [at.age]

    def _carried(self, at: Context) -> tuple[Array, Array]:
        """How much of the last value's noise carries over, and that value."""
        if not self.lags:
            return jnp.zeros_like(self.mean), self.mean
        unseen = jnp.isnan(at.past[0])
        return jnp.where((at.age > 0) & ~unseen, self.correlation, 0), jnp.where(unseen, self.mean, at.past[0])

    def _design(self, at: Context) -> tuple[Array, list[Array]]:
        share, previous = self._carried(at)
        columns = [1 - share, *(age - share * (age - 1) for age in self._features(at))]
        return self.mean + share * (previous - self.mean), columns

    def band(self, stats: LinearStats, at: Context) -> tuple[Array, Array, Array]:
        line, _, high = super().band(stats, at._replace(past=jnp.full_like(at.past, jnp.nan)))
        reach = (high - line) / (jnp.sqrt(1 - self.correlation**2) if self.lags else 1)
        return line, line - reach, line + reach

    def likelihood(self, params: dict[str, Array], at: Context) -> Distribution:
        share, previous = self._carried(at)
        slope = params["slope"].sum()
        line = params["intercept"] + slope * at.age
        return dist.Normal(line + share * (previous - (line - slope)), params["sigma"] * self._bar(at))

    @property
    def lags(self) -> int:
        return int(self.correlation is not None)

    @classmethod
    def scaled(cls, x: Data, *, errors: bool = False) -> Self:
        prior, values = prior_for(x, errors), as_floats(x)[..., 0] if errors else as_floats(x)
        # A typical line crosses the series' spread in a tenth of its length.
        xp = namespace(values)
        steps = xp.maximum(xp.isfinite(values).sum(-1).astype(values.dtype) / 10, 1)
        model = cls(**prior, slope_kappa=prior["kappa"] * steps**2)
        return dataclasses.replace(model, errors=True) if errors else model


class AutoRegressive(_Linear):
    """AR(order): Normal(intercept + slope . (the last values seen - mean), var).

    var and the intercept have `Normal`'s prior, and each slope ~ Normal(0, var / slope_kappa). Lags reach
    across changes and over missing values; before the series begins they are `mean`.
    """

    slope_kappa: Any = parameter(default=1.0, positive=True)
    order: int = setting(default=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_slopes("AutoRegressive: order", self.order)

    @property
    def _slope_kappas(self) -> Array:
        return jnp.repeat(self.slope_kappa, self.order)

    def _features(self, at: Context) -> list[Array]:
        return list(jnp.where(jnp.isnan(at.past), self.mean, at.past) - self.mean)

    @property
    def lags(self) -> int:
        return self.order

    @classmethod
    def scaled(cls, x: Data, *, order: int = 1) -> Self:
        prior = normal_prior(x)
        return cls(**prior, slope_kappa=4 * prior["beta"], order=order)
