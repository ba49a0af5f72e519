"""Evenly spread points that stand in for random draws, and the Student-t laws that they are placed by."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from cppjax.numerics.special import log, log1p
from cppjax.numerics.triangular import solve

FREEDOM = 4  # heavy tails keep importance weights bounded; this chi-square comes from two uniforms


def lattice(count: int, size: int) -> np.ndarray:
    """Multiples of powers of a generalised golden ratio, which fill the unit cube evenly in every stretch."""
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (size + 1))
    return (0.5 + np.arange(1, count + 1)[:, None] * ratio ** -np.arange(1.0, size + 1)) % 1


def student_from(uniform: Array) -> Array:
    """Standard multivariate t draws in d dimensions, from d + 2 uniforms along the last axis."""
    uniform = jnp.clip(uniform, 1e-7, 1 - 1e-7)
    chi_square = -2 * log(uniform[..., -2] * uniform[..., -1])
    return ndtri(uniform[..., :-2]) * jnp.sqrt(FREEDOM / chi_square)[..., None]


def student_points(count: int, size: int, key: Array, dtype: np.dtype) -> Array:
    """A random shift makes each point a fair draw, so that repeats show the error."""
    return student_from((lattice(count, size + 2).astype(dtype) + jax.random.uniform(key, (size + 2,), dtype)) % 1)


class Student(NamedTuple):
    """A multivariate t, or several along leading axes."""

    centre: Array
    root: Array  # lower triangular
    inverse: Array

    @classmethod
    def of(cls, centre: Array, root: Array) -> "Student":
        return cls(centre, root, solve(root, jnp.eye(len(root), dtype=root.dtype)).T)

    def place(self, standard: Array) -> Array:
        return self.centre + (self.root * standard[..., None, :]).sum(-1)

    def log_prob(self, vector: Array) -> Array:
        size = self.centre.shape[-1]
        squares = ((self.inverse * (vector - self.centre)[..., None, :]).sum(-1) ** 2).sum(-1)
        constant = math.lgamma((FREEDOM + size) / 2) - math.lgamma(FREEDOM / 2) - size / 2 * math.log(FREEDOM * math.pi)
        volume = jnp.log(jnp.diagonal(self.root, axis1=-2, axis2=-1)).sum(-1)
        return constant - volume - (FREEDOM + size) / 2 * log1p(squares / FREEDOM)
