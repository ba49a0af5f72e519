"""Evenly spread points that stand in for random draws, and the Student-t laws that they are placed by."""

import functools
import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.numerics.special import log
from cppjax.numerics.triangular import solve


def lattice(count: int, size: int) -> np.ndarray:
    """Points that fill the unit cube evenly: equal steps along one axis, and powers of a golden ratio on the rest."""
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / max(size, 2))
    steps = np.append(1 / count, ratio ** -np.arange(1.0, size))
    return (np.arange(count)[:, None] + 0.5) * steps % 1


def student_from(uniform: Array) -> Array:
    """Quantiles of a t with 4 degrees of freedom, which have a closed form. Its tails keep weights bounded."""
    root = jnp.sqrt(jnp.maximum(4 * uniform * (1 - uniform), 1e-7))
    return jnp.where(uniform < 0.5, -2, 2) * jnp.sqrt(jnp.maximum(jnp.cos(jnp.arccos(root) / 3) / root - 1, 0))


def student_points(count: int, size: int, key: Array, dtype: np.dtype, copies: tuple[int, ...] = ()) -> Array:
    """A random shift makes each point a fair draw, so that repeats show the error."""
    return student_from((lattice(count, size).astype(dtype) + jax.random.uniform(key, (*copies, 1, size), dtype)) % 1)


class Student(NamedTuple):
    """Independent t coordinates, moved and sheared; or several such laws along leading axes."""

    centre: Array
    root: Array  # lower triangular
    inverse: Array

    @classmethod
    def of(cls, centre: Array, root: Array) -> "Student":
        return cls(centre, root, solve(root, jnp.eye(len(root), dtype=root.dtype)).T)

    def place(self, standard: Array) -> Array:
        return self.centre + _times(self.root, standard)

    def log_prob(self, vector: Array) -> Array:
        standard, size = _times(self.inverse, vector - self.centre), self.centre.shape[-1]
        volume = jnp.log(jnp.diagonal(self.root, axis1=-2, axis2=-1)).sum(-1)
        tails = functools.reduce(operator.mul, [1 + standard[..., k] ** 2 / 4 for k in range(size)])
        return size * math.log(3 / 8) - volume - 2.5 * log(tails)


def _times(matrix: Array, vector: Array) -> Any:
    """Written out, since on a CPU a sum along so short an axis takes longer than all else in a draw."""
    return sum(matrix[..., k] * vector[..., k, None] for k in range(vector.shape[-1]))
