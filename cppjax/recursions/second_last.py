"""P(i++) as a pass of its own, given what the first pass found.

P_n(j++) = sum over k > j of P_n(k+) P_k(j+)
"""

from typing import TypedDict

import jax.numpy as jnp
from jax import Array

from cppjax.models.series import Series
from cppjax.numerics.kinds import Values
from cppjax.numerics.loops import Span
from cppjax.recursions import tiles
from cppjax.recursions.forward import credit_for_second_last, forward


def by_second_pass(series: Series, span: Span, slots: int | None, last: Array, scores: Array | None) -> Array:
    """`last` is P_n(i+), and `scores` each value's log predictive density, which only an exact pass needs."""
    ends = jnp.append(last[1:], 0)
    if not tiles.fits(series, slots):
        earlier = forward(series, span, slots, credit=credit_for_second_last(series.hazard, ends)).credited
    elif slots:
        earlier = tiles.forward(series, span, slots, ends=ends).credited
    else:
        assert scores is not None
        earlier = tiles.credited(series, span, scores, ends)
    return earlier.at[0].add(last[0])


class SecondLast(TypedDict):
    second_last: Values
    valid: Values


def kernel(series: Series, span: Span, last: Array, scores: Array | None, *, slots: int | None) -> SecondLast:
    return {"second_last": by_second_pass(series, span, slots, last, scores), "valid": jnp.array(True)}
