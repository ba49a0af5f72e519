"""What Jacobi needs besides, if the hazard is not one constant."""

import jax.numpy as jnp
from jax import Array

from cppjax.numerics.products import total
from cppjax.numerics.sums import is_possible

TRACE = 1e-30  # a belief too small to matter, unless every other has become impossible


def given_an_end(p: Array, log_change: Array, log_ended: Array) -> Array:
    """p, given that a segment ends here. Under a law of lengths that depends on where it began."""
    weights = (p * jnp.exp(log_change) + TRACE) * (is_possible(log_ended) & is_possible(log_change))
    return weights / jnp.maximum(weights.sum(), TRACE)


def is_certain(log_open: Array, newest: Array) -> Array:
    """Whether there must be a change at the newest start, since no segment that began earlier can go on.

    No pair of changes straddles a certain one, so it takes the role of index 0, and is called the origin.
    """
    return ~(is_possible(log_open) & (jnp.arange(len(log_open), dtype=jnp.int32) < newest)).any()


def gathered_at(q: Array, origin: Array) -> Array:
    """q, with all that lies before the origin moved onto it."""
    since = jnp.arange(len(q), dtype=jnp.int32) - origin
    return jnp.where(since > 0, q, (since == 0) * total(jnp.where(since > 0, 0, q)))
