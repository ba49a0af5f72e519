"""Running sums that keep what rounding drops."""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

LOG_ZERO = -1e30
"""Stands for the log of an impossible event. It is finite, so that differences and gradients stay numbers."""

Terms = TypeVar("Terms", Array, np.ndarray)


def floored(log_terms: Array) -> Array:
    """The terms, with `LOG_ZERO` for any that is lower, or NaN."""
    return jnp.where(log_terms > LOG_ZERO, log_terms, LOG_ZERO)


def is_possible(log_terms: Terms) -> Terms:
    return log_terms > LOG_ZERO / 10


def log_chance(chance: Array) -> Array:
    return jnp.where(chance > 0, jnp.log(jnp.where(chance > 0, chance, 1)), LOG_ZERO)


def compensated(total: Array, lost: Array, amount: Array) -> tuple[Array, Array]:
    """Kahan's sum: the new total, and the part of it that rounding has dropped so far."""
    owed = amount + lost
    grown = total + owed
    return grown, owed - (grown - total)


class Moments(NamedTuple):
    """The number of some values, their mean, and their squared distances from it."""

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
