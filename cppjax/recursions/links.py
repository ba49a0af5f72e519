"""The probability of a change at one index, given a change at another.

Read from the end, a series' changes are a Markov chain: given one at t, the one before it is at i with probability
H[t, i] = P_t(i+). The chance that the chain goes from t through i is then entry [t, i] of the inverse of I - H.

That is solved a block of indices at a time, in products alone. JAX's own solve calls LAPACK on a CPU, whose threads
would take the cores from those that work on other series.
"""

from typing import TypedDict

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.models.series import Series, is_sound, within
from cppjax.numerics.linalg import product
from cppjax.numerics.loops import Span, at
from cppjax.numerics.types import Values
from cppjax.recursions.exact import log_history

BLOCK = 32  # the padded length must be a multiple; a larger block costs more to invert than its fewer turns save


class LinksOutput(TypedDict):
    earlier: Values
    later: Values
    log_evidence: Values
    valid: Values


def _within_blocks(steps: Array) -> Array:
    """`(block, t, i)` The inverse of I - H inside each block, which is (I + H)(I + H^2)(I + H^4)..., as H^BLOCK = 0."""
    blocks = np.arange(len(steps), dtype=np.int32)
    power = steps.reshape(len(steps), BLOCK, len(steps), BLOCK)[blocks, :, blocks]
    inverse = power + np.eye(BLOCK, dtype=steps.dtype)[None]
    for _ in range(BLOCK.bit_length() - 2):
        power = product(power, power)
        inverse += product(inverse, power)
    return inverse


def _earlier(steps: Array, inverses: Array, blocks: Span, picked: Array) -> Array:
    """The X with X = picked + H X, from the first block on."""

    def solve(block: Array, solved: Array) -> Array:
        known = lax.dynamic_slice_in_dim(picked, block * BLOCK, BLOCK) + product(at(steps, block), solved)
        return lax.dynamic_update_slice_in_dim(solved, product(at(inverses, block), known), block * BLOCK, 0)

    return blocks.loop(solve, jnp.zeros_like(picked), 0, len(steps))


def _later(steps: Array, inverses: Array, blocks: Span, picked: Array) -> Array:
    """The Y with Y = picked + Y H, from the last block back."""

    def solve(turn: Array, arrived: Array) -> Array:
        block = blocks.limit - 1 - turn
        solved = product(lax.dynamic_slice_in_dim(arrived, block * BLOCK, BLOCK, 1), at(inverses, block))
        return lax.dynamic_update_slice_in_dim(arrived + product(solved, at(steps, block)), solved, block * BLOCK, 1)

    return blocks.loop(solve, picked, 0, len(steps))


def kernel(series: Series, span: Span, places: Array) -> LinksOutput:
    """For a hazard that ignores a segment's length. The series' length may be among `places`, and counts as a change.

    "earlier"[i, k] is P(a change at places[k] | one at i), for i at or after that place. "later"[i, k] is P(a change
    at i | one at places[k]), for i at or before it.
    """
    first, n = log_history(series, span), len(series.x)
    # The solves only add products of probabilities, so float32 loses nothing that matters.
    history = within(series, jnp.exp(first.observed.astype(jnp.float32)), 0)
    steps, blocks = jnp.pad(history[:-1], ((1, 0), (0, 0))).reshape(-1, BLOCK, n), span.in_blocks(BLOCK)
    inverses, is_end = _within_blocks(steps), (places == series.length)[:, None]
    picked = (places[:, None] == jnp.arange(n, dtype=jnp.int32)[None]).astype(history.dtype)
    # The end may lie beyond the last block, so its chain starts one step on.
    starts = jnp.where(is_end, at(history, series.length - 1)[None], picked)
    log_evidence = first.scores.sum()
    return {
        "earlier": _earlier(steps, inverses, blocks, picked.T),
        "later": _later(steps, inverses, blocks, starts).T,
        "log_evidence": log_evidence,
        "valid": is_sound(log_evidence),
    }
