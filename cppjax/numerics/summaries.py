"""Summary statistics of a series, for NumPy and JAX arrays alike.

The functions reduce the last axis and skip missing values. Families use them to scale a weak prior to each series. The
two classes are running summaries, which a recursion updates one value at a time: `Moments` by Welford's method, and
`Totals` by Kahan's compensated summation.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.numerics.types import Alike, Data


def namespace(*arrays: object) -> ModuleType:
    """Return `jax.numpy` if any of the arrays is JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def as_floats(x: Data) -> Any:
    """Convert x for summarising: to float64 on the host, and to a constant for JAX's gradients."""
    return jax.lax.stop_gradient(x * 1.0) if isinstance(x, jax.Array) else np.asarray(x, np.float64)


def average(x: Alike, default: Alike | float = 0.0) -> Alike:
    """The mean along the last axis of what is not missing, or `default` where nothing is."""
    xp = namespace(x)
    seen = xp.isfinite(x)
    count = seen.sum(-1).astype(x.dtype)
    return xp.where(count > 0, xp.where(seen, x, 0).sum(-1) / xp.maximum(count, 1), default)


def largest(x: Alike, default: Alike | float = 0.0) -> Alike:
    xp = namespace(x)
    top = xp.where(xp.isfinite(x), x, -xp.inf).max(-1)
    return xp.where(xp.isfinite(top), top, default)


def quantile(x: Alike, level: float) -> Alike:
    """A quantile along the last axis of what is not missing, or 0 where nothing is."""
    xp = namespace(x)
    seen = xp.isfinite(x)
    if not x.shape[-1]:
        return x.sum(-1)
    return xp.nanquantile(xp.where(seen.any(-1, keepdims=True), xp.where(seen, x, xp.nan), 0), level, -1)


def positive_or(value: Alike, default: Alike | float) -> Alike:
    return namespace(value).where(value > 0, value, default)


def centre_and_spread(x: Alike) -> tuple[Alike, Alike]:
    """Mean and standard deviation; the latter is 1 for a constant series."""
    # Taking one of the values off first leaves a constant series exactly zero.
    anchor = largest(x)
    shifted = x - anchor[..., None]
    mean = average(shifted)
    return anchor + mean, positive_or(average((shifted - mean[..., None]) ** 2), 1.0) ** 0.5


def noise_sd(x: Alike, spread: Alike) -> Alike:
    """Estimate the standard deviation within segments from first differences, which changes hardly affect."""
    estimate = average(namespace(x).abs(x[..., 1:] - x[..., :-1])) * (np.pi**0.5 / 2)
    return namespace(x).minimum(positive_or(estimate, spread), spread)


def normal_prior(x: Data) -> dict[str, Any]:
    """Return a weak normal-inverse-gamma prior, with the variance near the noise's and means as wide as the series."""
    x = as_floats(x)
    mean, spread = centre_and_spread(x)
    within = noise_sd(x, spread)
    return {"mean": mean, "kappa": (within / spread) ** 2, "alpha": 1.0, "beta": within**2}


def _kahan_sum(total: Array, lost: Array, amount: Array) -> tuple[Array, Array]:
    """Add an amount to a total. Return the new total, and the part of it that rounding has dropped so far."""
    owed = amount + lost
    grown = total + owed
    return grown, owed - (grown - total)


class Moments(NamedTuple):
    """The count of some values, their mean, and the sum of their squared deviations from it."""

    count: Array  # type: ignore[assignment]
    mean: Array
    squares: Array

    def add(self, value: Array) -> "Moments":
        count = self.count + 1
        step = value - self.mean
        return Moments(count, self.mean + step / count, self.squares + step**2 * self.count / count)

    def joined(self, other: "Moments") -> "Moments":
        count, step = self.count + other.count, other.mean - self.mean
        share = other.count / jnp.maximum(count, 1)
        return Moments(count, self.mean + step * share, self.squares + other.squares + step**2 * self.count * share)


class Totals(NamedTuple):
    """What the data add to the prior's two parameters, and the evidence's factor that is free of both.

    A repeated fraction always rounds the same way, so each of the two keeps what rounding has dropped.
    """

    left: Array
    right: Array
    log_constant: Array
    left_lost: Array
    right_lost: Array

    @classmethod
    def zero(cls, like: Array | float) -> "Totals":
        return cls(*[jnp.zeros_like(like)] * 5)

    def plus(self, left: Any, right: Any, log_constant: Any) -> "Totals":
        left, left_lost = _kahan_sum(self.left, self.left_lost, left)
        right, right_lost = _kahan_sum(self.right, self.right_lost, right)
        return Totals(left, right, self.log_constant + log_constant, left_lost, right_lost)
