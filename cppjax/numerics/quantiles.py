"""Quantiles, and quasi-random levels.

Forecasts and tracked parameters are mixtures, which have a CDF but no formula for its inverse, so `invert` brackets the
quantile and bisects. `lattice` gives evenly spread levels in several dimensions, which importance sampling turns into
draws.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

MAX_DOUBLINGS = 400
MAX_HALVINGS = 200


def invert(cdf: Callable[[Array], Array], level: Array | float, guess: Array) -> Array:
    """Return the least value at which an elementwise CDF reaches `level`. A jump at a whole number is found exactly."""
    guess = jnp.where(jnp.isfinite(guess), guess, 0)
    eps = jnp.finfo(guess.dtype).eps

    def bracket(width: Array) -> tuple[Array, ...]:
        return guess - width, guess + width, cdf(guess - width), cdf(guess + width)

    def misses(bounds: tuple[Array, ...]) -> Array:
        return (bounds[2] >= level) | (bounds[3] < level)

    def widen(carry: Any) -> Any:
        count, width, bounds = carry
        width = jnp.where(misses(bounds), 4 * width, width)
        return count + 1, width, bracket(width)

    def halve(carry: Any) -> Any:
        count, (low, high, below, above) = carry
        middle = (low + high) / 2
        value = cdf(middle)
        short = value < level
        bounds = (middle, high, value, above), (low, middle, below, value)
        return count + 1, tuple(jnp.where(short, a, b) for a, b in zip(*bounds, strict=True))

    def loose(carry: Any) -> Array:
        count, (low, high, below, above) = carry
        return (count < MAX_HALVINGS) & ((above - below > eps**0.6) & (high - low > 2 * eps * abs(high))).any()

    width = jnp.where(guess == 0, 1, abs(guess) / 4)
    start = (jnp.int32(0), width, bracket(width))
    _, _, bounds = lax.while_loop(lambda carry: (carry[0] < MAX_DOUBLINGS) & misses(carry[2]).any(), widen, start)
    _, (low, high, below, above) = lax.while_loop(loose, halve, (jnp.int32(0), bounds))
    whole = jnp.round(high)
    return jnp.where(jnp.isnan(below + above), jnp.nan, jnp.where((low < whole) & (whole <= high), whole + 0, high))


def lattice(count: int, size: int) -> np.ndarray:
    """Return `(count, size)` points of Roberts' R_d sequence in the unit cube, with equal steps along the first axis.

    They are even at any count, where Sobol points need a power of two. A random shift modulo 1 makes each a fair draw.
    """
    golden_ratio = 2.0  # generalised to the root of x^size = x + 1
    for _ in range(60):
        golden_ratio = (1 + golden_ratio) ** (1 / max(size, 2))
    steps = np.append(1 / count, golden_ratio ** -np.arange(1.0, size))
    return (np.arange(count)[:, None] + 0.5) * steps % 1
