"""The probability of a change at one index, given a change at another.

Read from the end, a series' changes are a Markov chain: given one at t, the one before it is at i with probability
H[t, i] = P_t(i+). The chance that the chain goes from t through i is then entry [t, i] of the inverse of I - H.
"""

import functools
from typing import TypedDict

import jax.numpy as jnp
from jax import Array, lax

from cppjax.models.series import Series, is_sound, within
from cppjax.numerics.loops import Span
from cppjax.recursions.exact import log_history


class Links(TypedDict):
    earlier: Array
    later: Array
    log_evidence: Array
    valid: Array


def kernel(series: Series, span: Span, places: Array) -> Links:
    """For a constant hazard. The series' length may be among `places`, and counts as a change.

    "earlier"[i, k] is P(a change at places[k] | one at i), for i at or after that place. "later"[i, k] is P(a change
    at i | one at places[k]), for i at or before it.
    """
    first, n = log_history(series, span), len(series.x)
    # The solves only add products of probabilities, so float32 loses nothing that matters.
    system = jnp.pad(-within(series, jnp.exp(first.observed.astype(jnp.float32)), 0), ((1, 0), (0, 1)))
    picked = (jnp.arange(n + 1, dtype=jnp.int32)[:, None] == places[None]).astype(system.dtype)
    solve = functools.partial(
        lax.linalg.triangular_solve, system, picked, left_side=True, lower=True, unit_diagonal=True
    )
    earlier, later = solve(), solve(transpose_a=True)
    log_evidence = first.scores.sum()
    return {"earlier": earlier[:n], "later": later[:n], "log_evidence": log_evidence, "valid": is_sound(log_evidence)}
