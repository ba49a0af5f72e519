"""`JoinedTrend`, a line that bends at each change.

Its segments are not independent, since each goes on from where the last one ended. So it has no evidence for a segment
by itself, and none of the usual recursions applies. `recursions/joined/` has its own.
"""

from typing import Any, NamedTuple, NoReturn, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.errors import InputError
from cppjax.models.base import is_traced, parameter, setting, unchecked
from cppjax.models.error_bars import WithErrorBars, errors_setting
from cppjax.numerics.summaries import average, centre_and_spread, positive_or, quantile
from cppjax.numerics.types import Data

BEND, JUMP = 1, 2  # in an array of the kind of change at each index, where 0 is none
CROSSINGS = 10  # a typical line crosses the series' spread so many times in its length
SLOPE_LAG = 4  # values, over which the slopes of a series that zigzags are measured
LEAST_NOISE = 1e-6  # of the spread


def refuse(*_: Any, **__: Any) -> NoReturn:
    raise InputError(
        "JoinedTrend's segments depend on each other, and this needs them to be independent. Use it alone and outside "
        'jit, in smooth, exact, pruned, predict, rank, detect, mcmc or compare; or use "trend", whose lines may break.'
    )


def is_joined(model: object) -> bool:
    """Say whether this is `JoinedTrend`, as a model or as a family."""
    return issubclass(model if isinstance(model, type) else type(model), JoinedTrend)


class LineRows(NamedTuple):
    """Values as rows of a regression with unit noise: `value ~ Normal(on_level * level + on_slope * slope, 1)`.

    Levels are in units of sigma, and count from the prior's mean. A missing value has a row of zeros.
    """

    value: Any
    on_level: Any
    on_slope: Any  # 0 unless the rows were whitened for correlated noise
    gap: Any  # the time since the row before


class JoinedTrend(WithErrorBars):
    """Straight lines that join, plus Normal(0, sigma) noise. A change is a bend, or with `jumps` also a new level.

    The first level is Normal(mean, scale), and each slope is Normal(0, slope_scale). After a bend at i, the line goes
    on from its level at i - 1. `jumps` is the share of changes at which the level at i is drawn anew too.

    Slopes are for each unit of `times`, which are those of the data's labels unless they are given. One more time than
    there are values is that of a forecast. With `errors=True` the data are rows (value, error bar).
    """

    sigma: Any = parameter(default=1.0, positive=True)
    mean: Any = parameter(default=0.0)
    scale: Any = parameter(default=1.0, positive=True)
    slope_scale: Any = parameter(default=1.0, positive=True)
    jumps: float = setting(default=0.0)
    times: Any = parameter(default=None, event_ndim=1, learn=False)
    errors: bool = errors_setting()

    empty = predictive = prior = refuse

    def __post_init__(self) -> None:
        if np.asarray(getattr(self.times, "dtype", float)).dtype.kind in "mM" or hasattr(self.times, "tz"):
            raise InputError("JoinedTrend: times must be numbers. For dates, pass a Series that has them as its index.")
        super().__post_init__()
        if not isinstance(self.jumps, int | float) or not 0 <= self.jumps <= 1:
            raise InputError(f"JoinedTrend: jumps must be one number from 0 to 1, not {self.jumps!r}.")
        if self.times is not None and not is_traced(self.times):
            if (np.diff(self.times) < 0).any():
                raise InputError("JoinedTrend: times must not go backward. Sort the values by time.")
            # Only the gaps matter, and float32 would lose those between large times.
            vars(self).update(times=self.times - self.times[..., :1])
            vars(self).get("_labelled", {}).pop("times", None)

    def with_times_for(self, n: int, size: int) -> Self:
        """Return a flat batch of models with `size + 1` times. Those after the given ones follow at the usual gap."""
        times = (
            np.tile(np.arange(n, dtype=self.sigma.dtype), (len(self.sigma), 1)) if self.times is None else self.times
        )
        if times.shape[1] not in (n, n + 1):
            raise InputError(
                f"JoinedTrend has {times.shape[1]} times, and the series {n} values. Give one for each value, and "
                "optionally one more for a forecast."
            )
        usual = positive_or(quantile(positive_or(np.diff(times), np.nan), 0.5), 1.0)
        later = times[:, -1:] + usual[:, None] * np.arange(1, size + 2 - times.shape[1])
        return unchecked(type(self), vars(self) | {"times": np.hstack([times, later.astype(times.dtype)])})

    def rows(self, x: Array) -> tuple[LineRows, Array]:
        """Return a series' rows, and the log of the factor by which each turns a density into one of the value."""
        is_missing, bars = jnp.isnan(x).reshape(len(x), -1).any(1), x[:, 1] if self.errors else jnp.ones_like(x)
        value, weight = x[:, 0] if self.errors else x, jnp.where(is_missing, 0, 1 / bars)
        times = jnp.take(self.times, np.arange(len(x), dtype=np.int32), mode="clip")
        standard = jnp.where(is_missing, 0, (value - self.mean) / self.sigma)
        rows = LineRows(weight * standard, weight, 0 * weight, jnp.diff(times, prepend=times[:1]))
        return rows, jnp.where(is_missing, 0, jnp.log(weight / self.sigma) - np.log(2 * np.pi).item() / 2)

    @classmethod
    def scaled(cls, x: Data, *, errors: bool = False, times: Data | None = None, jumps: float = 0.0) -> Self:
        rows = np.asarray(x, float)
        values, bars = np.moveaxis(rows, -1, 0) if errors else (rows, np.ones_like(rows))
        n = values.shape[-1]
        places = np.broadcast_to(np.arange(n) if times is None else np.asarray(times, float)[..., :n], values.shape)
        # The observed values go first, so that a missing one does not part its neighbours.
        is_seen = np.isfinite(values) & (bars > 0)
        order = np.argsort(~is_seen, kind="stable")
        values, bars, places = (
            np.take_along_axis(np.where(is_seen, each, np.nan), order, -1) for each in (values, bars, places)
        )
        mean, spread = centre_and_spread(values)
        sigma = noise_about_lines(values, bars, places, spread / positive_or(average(bars), 1.0))
        rises, runs = (each[..., SLOPE_LAG:] - each[..., :-SLOPE_LAG] for each in (values, places))
        excess = np.maximum(average(rises**2) - 2 * sigma**2 * average(bars**2), 0)
        steep = np.sqrt(excess / positive_or(average(runs**2), 1.0))
        usual = CROSSINGS * spread / positive_or(np.nansum(np.diff(places), -1), 1.0)
        return cls(sigma, mean, 2 * spread, np.maximum(usual, steep), jumps, times, errors=errors)


def noise_about_lines(values: np.ndarray, bars: np.ndarray, times: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Estimate sigma from each value's distance to the line through its neighbours (Gasser and others, 1986)."""
    before, here, after = (np.s_[..., :-2], np.s_[..., 1:-1], np.s_[..., 2:])
    span = times[after] - times[before]
    share = np.where(span > 0, (times[here] - times[before]) / positive_or(span, 1.0), 0.5)
    off = values[here] - values[before] - share * (values[after] - values[before])
    sizes = abs(off) / np.sqrt(bars[here] ** 2 + ((1 - share) * bars[before]) ** 2 + (share * bars[after]) ** 2)
    # The few values at bends and jumps must not count in full. This clips normal noise at 3.5 standard deviations.
    clip = positive_or(3 * quantile(sizes, 0.75), np.inf)
    return np.maximum(np.sqrt(average(np.minimum(sizes, clip[..., None]) ** 2, spread**2)), LEAST_NOISE * spread)
