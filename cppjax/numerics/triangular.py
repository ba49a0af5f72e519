"""Factors and solves for one small matrix, in plain array operations.

JAX's own call LAPACK on a CPU. A batch of those holds one of XLA's threads while it waits for the others, so
as many at once as there are cores wait for ever.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

UNROLL_UP_TO = 4


def _fill(one: Callable[[Array, Array], Array], like: Array) -> Array:
    """Zeros, whose entry k along the last axis is set in turn to one(k, the result so far)."""
    index = np.arange(like.shape[-1], dtype=np.int32)

    def step(filled: Array, k: Any) -> tuple[Array, None]:
        return jnp.where(index == k, one(k, filled)[..., None], filled), None

    return lax.scan(step, jnp.zeros_like(like), index, unroll=len(index) <= UNROLL_UP_TO)[0]


@jax.jit
def cholesky(matrix: Array) -> Array:
    """The lower triangular L with L L' = matrix. It holds NaN unless the matrix is positive definite."""

    def column(k: Array, factor: Array) -> Array:
        rest = (matrix[:, k] + matrix[k]) / 2 - (factor * factor[k]).sum(-1)
        return jnp.where(jnp.arange(len(rest), dtype=k.dtype) >= k, rest / jnp.sqrt(rest[k]), 0)

    return _fill(column, matrix)


@jax.jit
def solve(lower: Array, right: Array) -> Array:
    """The x with lower x = right, for each vector along the last axis of `right`."""
    return _fill(lambda k, x: (right[..., k] - (lower[k] * x).sum(-1)) / lower[k, k], right.astype(lower.dtype))
