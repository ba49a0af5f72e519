"""Products and sums that are accurate on accelerators and fast on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.numerics.kinds import Tree


def product(matrix: Array | np.ndarray, other: Array | np.ndarray) -> Array:
    """Accelerators round the factors of a float32 product unless told not to."""
    return jnp.matmul(matrix, other, precision=lax.Precision.HIGHEST)


def total(rows: Array) -> Array:
    """The sum along the last axis. XLA vectorises a product on a CPU, but not a sum."""
    return product(rows, jnp.ones(rows.shape[-1], rows.dtype))


@jax.custom_jvp
def materialised(arrays: Tree) -> Tree:
    """The same arrays, computed once. XLA would otherwise compute them again for every row that they meet."""
    return lax.optimization_barrier(arrays)


materialised.defjvp(lambda primals, tangents: (materialised(*primals), tangents[0]))


def in_row_order(array: Array) -> Array:
    """The same array, laid out by rows. A GPU's compiler would pass on whatever layout its source had."""
    return materialised(array.ravel()).reshape(array.shape)
