"""Summaries of each series, from which families scale their priors. They work on NumPy and JAX arrays."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cppjax.numerics.kinds import Alike, Data


def namespace(*arrays: object) -> ModuleType:
    """jax.numpy if any of the arrays is JAX's, otherwise NumPy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def as_floats(x: Data) -> Any:
    """x as an array to take summaries of: float64 on the host, and constant to JAX's gradients."""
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


def noise(x: Alike, spread: Alike) -> Alike:
    """The standard deviation within segments, from steps between neighbours, which changes hardly touch."""
    estimate = average(namespace(x).abs(x[..., 1:] - x[..., :-1])) * (np.pi**0.5 / 2)
    return namespace(x).minimum(positive_or(estimate, spread), spread)


def normal_prior(x: Data) -> dict[str, Any]:
    """A weak normal-inverse-gamma prior: variance near the noise, means as wide as the whole series."""
    x = as_floats(x)
    mean, spread = centre_and_spread(x)
    within = noise(x, spread)
    return {"mean": mean, "kappa": (within / spread) ** 2, "alpha": 1.0, "beta": within**2}
