"""The posterior of the lines of a `JoinedTrend`, given its changes.

That is a linear Gaussian model, so a Kalman filter gives each segment's level and slope, and a backward pass draws them
(forward filtering, backward sampling). `kinds` holds the kind of change at each index: none, `BEND` or `JUMP`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from cppjax.hazards import log_chances
from cppjax.models.joined import BEND, JUMP, JoinedTrend, LineRows
from cppjax.models.series import Output, Series, within
from cppjax.numerics.loops import Span, select


class Line(NamedTuple):
    """The posterior of one segment's line, as two independent normals: its slope, and its level at the `pivot`.

    Times count from the segment's origin, which after a bend is the time of the value before it. This form is updated
    by Givens rotations, so no variance is found by subtraction, however little noise there is.
    """

    age: Array  # the time of the latest value
    base: Array  # the prior mean of the level at the origin, from which `level` counts
    pivot: Array
    level: Array
    level_variance: Array
    slope: Array
    slope_variance: Array

    @classmethod
    def opened(cls, model: JoinedTrend, is_bend: ArrayLike, level: Array, variance: Array, gap: Array) -> "Line":
        """Return a new segment's prior. After a bend its level has this law, and otherwise the model's."""
        zero = jnp.zeros_like(level)
        return cls(
            jnp.where(is_bend, zero, -gap),
            jnp.where(is_bend, level, 0),
            zero,
            zero,
            jnp.where(is_bend, variance, (model.scale / model.sigma) ** 2),
            zero,
            zero + (model.slope_scale / model.sigma) ** 2,
        )

    def at(self, time: Array | float) -> tuple[Array, Array]:
        """Return the mean and the variance of the level at a time."""
        reach = time - self.pivot
        return self.base + self.level + reach * self.slope, self.level_variance + reach**2 * self.slope_variance

    def after(self, row: LineRows) -> tuple["Line", Array, Array]:
        """Take in a row. Also return its residual, and the precision that was predicted for that."""
        age = self.age + row.gap
        lean = row.on_level * (age - self.pivot) + row.on_slope
        residual = row.value - row.on_level * (self.base + self.level)
        given_slope = 1 + row.on_level**2 * self.level_variance
        shrink, precision = 1 / given_slope, 1 / (given_slope + lean**2 * self.slope_variance)
        gain, surprise = row.on_level * self.level_variance * shrink, residual - lean * self.slope
        grown = Line(
            age,
            self.base,
            self.pivot + gain * lean,
            self.level + gain * residual,
            self.level_variance * shrink,
            self.slope + lean * self.slope_variance * precision * surprise,
            self.slope_variance * given_slope * precision,
        )
        return grown, surprise, precision


def rows_of(series: Series) -> tuple[LineRows, Array]:
    """Return the model's rows. Time stands still past the series' end."""
    rows, log_factors = series.model.rows(series.x)
    return rows._replace(gap=within(series, rows.gap, 0)), log_factors


def _filtered(model: JoinedTrend, rows: LineRows, kinds: Array) -> tuple[Line, Line]:
    """Return the current segment's line after the last value, and after each."""

    def step(line: Line, now: tuple[LineRows, Array]) -> tuple[Line, Line]:
        row, kind = now
        line = select(kind > 0, Line.opened(model, kind == BEND, *line.at(line.age), row.gap), line).after(row)[0]
        return line, line

    zero = jnp.zeros_like(model.sigma)
    return lax.scan(step, Line(*[zero] * len(Line._fields)), (rows, kinds.at[0].set(JUMP)))


def _drawn(series: Series, kinds: Array, noise: Array) -> dict[str, Array]:
    """Return the level and the slope at each time, from `(n, 2)` standard normals. Zeros give their means."""
    model, rows = series.model, rows_of(series)[0]

    def step(later: tuple[Array, Array, Array], now: tuple[Line, Array, Array, Array]) -> tuple[Any, Any]:
        (level, slope, ending), (line, kind, gap, normals) = later, now
        mean, variance = line.at(line.age)
        level = jnp.where(ending == JUMP, mean + jnp.sqrt(variance) * normals[0], level)
        share = line.slope_variance / variance
        middle = line.slope + (line.age - line.pivot) * share * (level - mean)
        slope = jnp.where(ending > 0, middle + jnp.sqrt(share * line.level_variance) * normals[1], slope)
        return (level - gap * slope, slope, kind), (level, slope)

    end = (0 * model.sigma, 0 * model.sigma, jnp.asarray(JUMP, kinds.dtype))
    levels, slopes = lax.scan(step, end, (_filtered(model, rows, kinds)[1], kinds, rows.gap, noise), reverse=True)[1]
    parameters = {"level": model.mean + model.sigma * levels, "slope": model.sigma * slopes}
    parameters |= {"jump": (kinds[_starts(kinds)] == JUMP).astype(levels.dtype)} if model.jumps else {}
    return {name: within(series, values) for name, values in parameters.items()}


def _starts(kinds: Array) -> Array:
    return lax.cummax(jnp.where(kinds > 0, np.arange(len(kinds), dtype=np.int32), 0))


def draw_kernel(series: Series, span: Span, kinds: Array, key: Array) -> Output[dict[str, Array]]:
    """Draw the level and the slope at each time. "jump" is 1 in a segment that began with one."""
    noise = jax.random.normal(jax.random.wrap_key_data(key), (len(kinds), 2), series.x.dtype)
    return {"value": _drawn(series, kinds, noise)}


def mean_kernel(series: Series, span: Span, kinds: Array) -> Output[dict[str, Array]]:
    """Average the same over `(n, draws)` segmentations."""
    each = jax.vmap(lambda one: _drawn(series, one, jnp.zeros((len(kinds), 2), series.x.dtype)), 1, 1)(kinds)
    return {"value": {name: values.mean(1) for name, values in each.items()}}


def forecast_kernel(series: Series, span: Span, kinds: Array, key: Array) -> Output[dict[str, Array]]:
    """Return the law of the next level, as three normals: after no change, a bend and a jump. Each array is (1, 3)."""
    model, n = series.model, series.length
    line, gap = _filtered(model, rows_of(series)[0], kinds)[0], model.times[n] - model.times[n - 1]
    lines = [line, *(Line.opened(model, jnp.array(is_bend), *line.at(line.age), gap) for is_bend in (True, False))]
    means, variances = (jnp.stack(parts) for parts in zip(*(each.at(each.age + gap) for each in lines), strict=True))
    change, stay = map(jnp.exp, log_chances(series.hazard, n, n - _starts(kinds)[-1]))
    mixture = {
        "share": jnp.stack([stay, change * (1 - model.jumps), change * model.jumps]),
        "mean": model.mean + model.sigma * means,
        "spread": model.sigma * jnp.sqrt(variances),
        "sigma": jnp.full(3, model.sigma),
    }
    return {"value": {name: values[None] for name, values in mixture.items()}}
