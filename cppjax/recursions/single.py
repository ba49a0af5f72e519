"""The paper's direct methods: P(i) is proportional to m(0, i) m(i, n), for a series with at most one change."""

from typing import TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.models.base import Stats
from cppjax.models.series import Series, is_sound, within
from cppjax.numerics.kinds import Values
from cppjax.numerics.loops import Span, at, buffers_for, put, select
from cppjax.recursions.segments import Tails, pair_scores

Head = tuple[Stats, Array]  # the first segment's summary, and the log prior of its ending here


class Last(TypedDict):
    last: Values
    valid: Values


def kernel(series: Series, span: Span, key: Array, *, evidence: str, certain: bool) -> Last:
    n, model = len(series.x), series.model

    def head(tails: Tails, t: Array) -> Head:
        return jax.tree.map(lambda leaf: leaf[:1], (tails.summary, tails.log_closed(series.hazard, t)))

    def body(t: Array, carry: tuple[Tails, Head]) -> tuple[Tails, Head]:
        tails, heads = carry
        advanced = tails.advanced(model, series.hazard, at(series.x, t), t, t, 0)
        return select(t < series.length, advanced, tails), put(heads, head(tails, t), t)

    tails = Tails.initial(model, evidence, n, series.x.dtype)
    tails, (heads, log_closed) = span.loop(body, (tails, buffers_for(head(tails, jnp.int32(0)), n)), 0, n)
    scores = pair_scores(model, heads, tails, jnp.ones(1, bool), evidence, jax.random.wrap_key_data(key))[:, 0]
    scores = within(series, scores + log_closed[:, 0] + tails.log_open, -np.inf).at[0].add(-jnp.inf if certain else 0)
    return {"last": jax.nn.softmax(scores), "valid": is_sound(scores.max())}
