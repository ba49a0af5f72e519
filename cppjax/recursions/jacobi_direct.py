"""The Jacobi recursion with C formed afresh at every sweep: for a window, or the paper's evidence."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cppjax.engine.batch import Series
from cppjax.engine.driver import Span
from cppjax.models.base import select
from cppjax.numerics.products import product
from cppjax.recursions.forward import at, put
from cppjax.recursions.segments import Tails, pair_scores
from cppjax.recursions.sweep import Beliefs, Schedule, empty_records, finish, settle


class Window(NamedTuple):
    """Slot 0 is the anchor, which stands for every start that has left; the rest are the latest starts."""

    beliefs: Beliefs
    tails: Tails
    before: Any  # [i, j]: the summary of the segment from slot j to slot i

    def widened(self, size: int) -> "Window":
        before = jax.tree.map(lambda leaf: jnp.pad(leaf, (0, size - len(leaf))), self.before)
        return Window(self.beliefs.widened(size), self.tails.widened(size), before)

    def shifted(self) -> "Window":
        """Pool slot 1 with the anchor, which moves to its start if that is the mode of p or of q."""
        both, stored = self.beliefs

        def close_up(leaf: Array, head: Array) -> Array:
            return jnp.concatenate([head, leaf[..., 2:], jnp.zeros_like(head)], -1)

        def pool(leaf: Array) -> Array:
            return close_up(leaf, leaf[..., :1] + leaf[..., 1:2])

        def choose(leaf: Array) -> Array:
            return close_up(leaf, jnp.where((both.argmax(-1) == 1).any(), leaf[..., 1:2], leaf[..., :1]))

        def drop_row(leaf: Array) -> Array:
            return jnp.concatenate([leaf[:1], leaf[2:], jnp.zeros_like(leaf[:1])])

        state = self.tails.state
        summary, stats, start = jax.tree.map(choose, (self.tails.summary, state.stats, state.start))
        return Window(
            Beliefs(pool(both), drop_row(pool(stored))),
            Tails(summary, state._replace(stats=stats, start=start)),
            jax.tree.map(lambda leaf: drop_row(choose(leaf)), self.before),
        )

    def by_index(self, values: Array, n: int) -> Array:
        return jnp.zeros(n, values.dtype).at[self.tails.state.start].add(values)


def kernel(
    series: Series,
    span: Span,
    budget: Array,
    key: Array,
    *,
    schedule: Schedule,
    history: bool,
    window: int | None,
    evidence: str,
) -> dict[str, Array]:
    n, dtype, model = len(series.x), series.x.dtype, series.model
    size = min(window or n, n)
    log_odds = jnp.log(series.hazard) - jnp.log1p(-series.hazard)

    def body(t: Array, carry: Any) -> Any:
        held, records = carry
        slot, active = jnp.minimum(t, size - 1), t < series.length
        # A slot that is about to open still holds stale numbers, and row 0 must stay the empty segment.
        index = jnp.arange(len(held.beliefs.last), dtype=jnp.int32)
        before = put(held.before, jax.tree.map(lambda leaf: jnp.where(index < slot, leaf, 0), held.tails.summary), slot)
        tails = held.tails.advanced(model, at(series.x, t), t, slot, jnp.argmax(held.beliefs.last))
        splits, origins = index[:, None], index[None, :]
        allowed = ((origins < splits) & (splits <= slot)) | ((splits == 0) & (origins == 0))
        log_prior = jnp.where(index == 0, -log_odds, 0)[:, None]

        def spread(q: Array, sweep: Array) -> Array:
            own_key = jax.random.fold_in(jax.random.fold_in(jax.random.wrap_key_data(key), t), sweep)
            scores = pair_scores(model, before, tails, tails.state.start == 0, evidence, own_key)
            scores = jnp.where(allowed, scores + log_prior, -jnp.inf)
            terms = jnp.exp(scores - jnp.maximum(scores.max(0), jnp.finfo(dtype).min))
            return product(terms, q / jnp.maximum(terms.sum(0), 1))

        beliefs, effort = settle(held.beliefs, slot, active, spread, schedule, budget)
        held = Window(beliefs, tails, before)
        changed = jnp.where(tails.state.start[0] == 0, 1 - beliefs.last[0], 1)
        row = held.by_index(beliefs.last, n) if history else None
        return held, put(records, (jnp.append(changed, effort), row), t)

    def sliding(t: Array, carry: Any) -> Any:
        held, records = body(t, (carry[0].shifted(), carry[1]))
        return select(t < series.length, held, carry[0]), records

    tails = Tails.initial(model, evidence, 1, dtype)
    held = Window(Beliefs.initial(dtype), tails, jax.tree.map(lambda leaf: leaf[None], tails.summary))
    records = empty_records(n, n, dtype, history)
    for low, high in span.bounds(size):
        held, records = span.loop(body, (held.widened(high), records), low, high)
    if size < n and len(held.beliefs.last) == size:
        held, records = span.loop(sliding, (held, records), size, n)

    p, q = held.beliefs.both
    # Where the anchor is itself the last change, the one before it is forgotten, and counts as none.
    forgotten = lax.min(p[0], q[0])
    second_last = held.by_index(q.at[0].add(-forgotten), n).at[0].add(forgotten)
    return finish(series, records, held.by_index(p, n), second_last, jnp.array(True))
