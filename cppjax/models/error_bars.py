"""Error bars for the families with normal noise.

With `errors=True` each row ends with an error bar, and a value's standard deviation is its segment's sigma times that
bar. This is weighted least squares, so the statistics gain only a sum of weights and a sum of log bars.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from cppjax.models.base import Context, Model
from cppjax.numerics.summaries import as_floats, average, largest, namespace, normal_prior, positive_or, quantile
from cppjax.numerics.types import Data, Values

NEEDS_ERRORS = "finite numbers, with a positive error bar in the last column"


class Bars(NamedTuple):
    """What a segment's statistics need besides, if its values have error bars."""

    weight: Array  # the sum of 1 / bar^2, which is the count if every bar is 1
    log_sum: Array

    @classmethod
    def none_yet(cls, zero: Array) -> Self:
        return cls(zero, zero)

    def plus(self, bar: Array, keep: Array | float) -> "Bars":
        return Bars(self.weight * keep + bar**-2, self.log_sum + jnp.log(bar))


def errors_setting() -> Any:
    """It goes by keyword alone, so that a subclass's own fields keep their positions."""
    return dataclasses.field(default=False, kw_only=True)


class WithErrorBars(Model):
    """A family that has the field `errors`. If that is true, the rows' last column is each value's error bar."""

    errors = False

    def _bar(self, at: Context) -> Any:
        return at.known[-1] if self.errors else 1.0

    def _no_bars(self, zero: Array) -> Bars | None:
        return Bars.none_yet(zero) if self.errors else None

    @property
    def support(self) -> str:  # type: ignore[override]
        return NEEDS_ERRORS if self.errors else Model.support

    @property
    def columns(self) -> int | None:
        return 1 + self.given if self.given else None

    @property
    def given(self) -> int:
        return int(self.errors)

    def supports(self, x: Values) -> Values | bool:
        return x[..., -1] > 0 if self.errors else True


def takes_any_number(model: Model | type[Model]) -> bool:
    supports = (model if isinstance(model, type) else type(model)).supports
    return supports is Model.supports or (supports is WithErrorBars.supports and not getattr(model, "errors", False))


def prior_for(x: Data, errors: bool) -> dict[str, Any]:
    """As `normal_prior`, for values or for rows that begin with the value and end with its bar."""
    if not errors:
        return normal_prior(x)
    x = as_floats(x)
    xp = namespace(x)
    variances = xp.where(x[..., -1] > 0, x[..., -1], xp.nan) ** 2
    values = xp.where(xp.isnan(variances), xp.nan, x[..., 0])
    # Levels differ by more than the bars, so a very precise value must not have all the say.
    typical, anchor = positive_or(quantile(variances + 0 * values, 0.5), 1.0), largest(values)
    weights, shifted = 1 / (variances + typical[..., None]) + 0 * values, values - anchor[..., None]
    mean = average(weights * shifted) / average(weights, 1.0)
    spread = positive_or(average(weights * (shifted - mean[..., None]) ** 2) / average(weights, 1.0), 1.0) ** 0.5
    steps = abs(xp.diff(values)) / xp.sqrt(variances[..., 1:] + variances[..., :-1])
    sigma = positive_or(average(steps) * (xp.pi / 2) ** 0.5, spread / typical**0.5)
    return {"mean": anchor + mean, "kappa": (sigma / spread) ** 2, "alpha": 1.0, "beta": sigma**2}
