"""Products and sums that are accurate on accelerators and fast on a CPU."""

import jax.numpy as jnp
from jax import Array, lax


def product(matrix: Array, other: Array) -> Array:
    """Accelerators round the factors of a float32 product unless told not to."""
    return jnp.matmul(matrix, other, precision=lax.Precision.HIGHEST)


def total(rows: Array) -> Array:
    """The sum along the last axis. XLA vectorises a product on a CPU, but not a sum."""
    return product(rows, jnp.ones(rows.shape[-1], rows.dtype))
