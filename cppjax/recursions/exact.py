"""The exact posterior of the latest two changes, in O(n^2) time.

It is the run-length posterior of Adams and MacKay (2007) and Fearnhead (2006). With m(a, b) the evidence of the values
from a to b as one segment, and r the prior odds of a change:

    w_t(i) = Z(i) r m(i, t)      Z(t) = sum_i w_t(i)      P_t(i+) = w_t(i) / Z(t)
    P_n(j++) = sum over k > j of P_n(k+) P_k(j+)

The first line is computed by `filter.py`, or by `tiles.py` for families that allow it. The second needs every P_k, so
it takes a second pass unless the series is short enough to keep them.
"""

from typing import NotRequired, TypedDict, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.hazards import Prepared, depends_on_age
from cppjax.models.series import Output, Series, is_sound, within
from cppjax.numerics.linalg import materialised, product
from cppjax.numerics.loops import Span, at, extended, rows_at
from cppjax.numerics.special import log_chance
from cppjax.numerics.types import Values
from cppjax.recursions import filter as filtering
from cppjax.recursions import tiles
from cppjax.recursions.forward import Pass, credit_for_second_last, forward

SHORT = 128  # up to this length, keeping every P_k(j+) costs less than compiling a second pass


def log_history(series: Series, span: Span) -> Pass:
    """Make an exact pass that records log P(i+) after every value."""
    if tiles.fits(series, None):
        return tiles.forward(series, span, None, history=True)
    return forward(series, span, None, observe=lambda state, t: extended(state.log_weight, len(series.x), -np.inf))


def log_endings(hazard: Prepared, rows: Array) -> Array:
    """Condition row k - 1 of the history, log P_k(j+), on there being a change at k."""
    if not depends_on_age(hazard):
        return rows
    (by_time, by_age), n = cast(tuple[Array, Array], hazard), len(rows)
    # The chance of a change is a product, and each row's factors for age are a slice of one table.
    index, ages = jnp.arange(n, dtype=jnp.int32), np.arange(n - 1, -n, -1, dtype=np.int32).clip(0)
    at_time = log_chance(jnp.take(by_time[0], index + 1, mode="clip"))
    falling = materialised(log_chance(jnp.take(by_age[0], ages, mode="clip")))

    def ended(row: Array, t: Array) -> Array:
        return filtering.conditioned(row + at(at_time, t) + rows_at(falling, n - 1 - t, n))

    return jax.vmap(ended)(rows, index)


def _filter(series: Series, span: Span, slots: int | None) -> Pass:
    return tiles.forward(series, span, slots) if tiles.fits(series, slots) else forward(series, span, slots)


class Filtered(TypedDict):
    last: Values
    changed: Values
    scores: Values
    log_evidence: Values
    valid: Values
    second_last: NotRequired[Values]
    history: NotRequired[Values]
    merged: NotRequired[Values]


def kernel(series: Series, span: Span, *, slots: int | None, second_last: bool, history: bool) -> Filtered:
    """Compute P(i+), and as asked P(i++) and the history. With `slots`, the pass is pruned to so many starts."""
    n = len(series.x)
    keeps_rows = history or (second_last and not slots and n <= SHORT)
    first = log_history(series, span) if keeps_rows else _filter(series, span, slots)
    last = filtering.by_index(first.state, n) if slots else extended(jnp.exp(first.state.log_weight), n)
    changed, log_evidence = within(series, 0 - jnp.expm1(first.log_none)), first.scores.sum()
    outputs = Filtered(
        last=last, changed=changed, scores=first.scores, log_evidence=log_evidence, valid=is_sound(log_evidence)
    )
    if history:
        outputs["history"] = within(series, jnp.exp(first.observed), 0)
    if second_last and keeps_rows:
        endings = jnp.exp(within(series, log_endings(series.hazard, first.observed), -jnp.inf))
        outputs["second_last"] = product(jnp.append(last[1:], 0), endings).at[0].add(last[0])
    elif second_last:
        outputs["second_last"] = by_second_pass(series, span, slots, last, first.scores)
    if slots:
        outputs["merged"] = filtering.merged_share(first.state)
    return outputs


def by_second_pass(series: Series, span: Span, slots: int | None, last: Array, scores: Array | None) -> Array:
    """Compute P(i++) from `last`, which is P_n(i+). An exact pass also needs the first pass's `scores`."""
    ends = jnp.append(last[1:], 0)
    if depends_on_age(series.hazard) or not tiles.fits(series, slots):
        earlier = forward(series, span, slots, credit=credit_for_second_last(series.hazard, ends)).credited
    elif slots:
        earlier = tiles.forward(series, span, slots, ends=ends).credited
    else:
        assert scores is not None
        earlier = tiles.credited(series, span, scores, ends)
    return earlier.at[0].add(last[0])


def second_last_kernel(
    series: Series, span: Span, last: Array, scores: Array | None, *, slots: int | None
) -> Output[Array]:
    return {"value": by_second_pass(series, span, slots, last, scores)}
