"""Matrix products, Cholesky factors and triangular solves, for use inside compiled loops.

The products keep full precision on accelerators. The factors and solves are for one small matrix, and are written in
plain array operations, because JAX's own call LAPACK on a CPU. A batch of those calls holds one of XLA's threads while
it waits for the others, so as many batches at once as there are cores would wait for ever.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.numerics.types import Tree

UNROLL_UP_TO = 4


def product(matrix: Array | np.ndarray, other: Array | np.ndarray) -> Array:
    """Multiply two matrices at full precision.

    Accelerators round the factors of a float32 product unless told not to.
    """
    return jnp.matmul(matrix, other, precision=lax.Precision.HIGHEST)


def total(rows: Array) -> Array:
    """Sum along the last axis. It is written as a product, which XLA vectorises on a CPU."""
    return product(rows, jnp.ones(rows.shape[-1], rows.dtype))


@jax.custom_jvp
def materialised(arrays: Tree) -> Tree:
    """Make XLA compute these arrays once. It would otherwise fuse them into each use, and compute them again there."""
    return lax.optimization_barrier(arrays)


materialised.defjvp(lambda primals, tangents: (materialised(*primals), tangents[0]))


def in_row_order(array: Array) -> Array:
    """Force a row-major layout. A GPU's compiler would pass on whatever layout the array's source had."""
    return materialised(array.ravel()).reshape(array.shape)


def _fill(one: Callable[[Array, Array], Array], like: Array) -> Array:
    """Fill an array of zeros along its last axis, setting entry k in turn to `one(k, the array so far)`."""
    index = np.arange(like.shape[-1], dtype=np.int32)

    def step(filled: Array, k: Any) -> tuple[Array, None]:
        return jnp.where(index == k, one(k, filled)[..., None], filled), None

    return lax.scan(step, jnp.zeros_like(like), index, unroll=len(index) <= UNROLL_UP_TO)[0]


def small_product(matrix: Array, vector: Array) -> Array:
    """Multiply vectors by tiny matrices, term by term. On a CPU a sum along so short an axis is the slowest step."""
    return functools.reduce(operator.add, [matrix[..., k] * vector[..., k, None] for k in range(vector.shape[-1])])


@jax.jit
def cholesky(matrix: Array) -> Array:
    """Return the lower triangular L with L L' = matrix. It holds NaN unless the matrix is positive definite."""

    def column(k: Array, factor: Array) -> Array:
        rest = (matrix[:, k] + matrix[k]) / 2 - (factor * factor[k]).sum(-1)
        return jnp.where(jnp.arange(len(rest), dtype=k.dtype) >= k, rest / jnp.sqrt(rest[k]), 0)

    return _fill(column, matrix)


@jax.jit
def solve(lower: Array, right: Array) -> Array:
    """Solve `lower @ x = right` by forward substitution, for each vector along the last axis of `right`."""
    return _fill(lambda k, x: (right[..., k] - (lower[k] * x).sum(-1)) / lower[k, k], right.astype(lower.dtype))
