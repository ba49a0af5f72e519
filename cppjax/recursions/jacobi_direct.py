"""The Jacobi recursion with C formed afresh at every sweep: for a window, or the paper's evidence."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cppjax.hazards import Chances, depends_on_age, log_chances
from cppjax.models.base import select
from cppjax.models.series import Series
from cppjax.numerics.loops import Span, at, put
from cppjax.numerics.sums import is_possible
from cppjax.recursions import sweep
from cppjax.recursions.segments import Tails, pair_scores
from cppjax.recursions.sweep import Beliefs, Schedule


class Window(NamedTuple):
    """Slot 0 is the anchor, which stands for every start that has left; the rest are the latest starts."""

    beliefs: Beliefs
    tails: Tails
    before: Any  # [i, j]: the summary, and the log prior, of the segment from slot j to slot i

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
        summary, stats, start, log_open = jax.tree.map(
            choose, (self.tails.summary, state.stats, state.start, self.tails.log_open)
        )
        return Window(
            Beliefs(pool(both), drop_row(pool(stored))),
            Tails(summary, state._replace(stats=stats, start=start), log_open),
            jax.tree.map(lambda leaf: drop_row(choose(leaf)), self.before),
        )

    def by_index(self, values: Array, n: int) -> Array:
        return jnp.zeros(n, values.dtype).at[self.tails.state.start].add(values)


def kernel(
    series: Series, span: Span, budget: Array, key: Array, *, schedule: Schedule, **options: Any
) -> dict[str, Any]:
    def run(schedule: Schedule, series: Series, budget: Array, key: Array) -> Any:
        return _sweep_all(series, span, budget, key, schedule, **options)

    # Loops that stop at a traced length cannot be differentiated in any case.
    sweeping = sweep.differentiable(run, schedule) if span.is_static else functools.partial(run, schedule)
    records, last, second_last = sweeping(series, budget, key)
    return sweep.finish(series, records, last, second_last, jnp.array(True))


def _sweep_all(
    series: Series,
    span: Span,
    budget: Array,
    key: Array,
    schedule: Schedule,
    *,
    history: bool,
    window: int | None,
    evidence: str,
) -> tuple[Any, Array, Array]:
    n, dtype, model, hazard = len(series.x), series.x.dtype, series.model, series.hazard
    size = min(window or n, n)

    def body(t: Array, carry: Any) -> Any:
        held, records = carry
        slot, active = jnp.minimum(t, size - 1), t < series.length
        # A slot that is about to open still holds stale numbers, and row 0 must stay the empty segment.
        index, row = jnp.arange(len(held.beliefs.last), dtype=jnp.int32), held.beliefs.last
        closing = (held.tails.summary, held.tails.log_closed(hazard, t))
        before = put(held.before, jax.tree.map(lambda leaf: jnp.where(index < slot, leaf, 0), closing), slot)
        if depends_on_age(hazard):
            log_change = log_chances(hazard, t, t - held.tails.state.start)[0]
            row = jnp.where(t > 0, sweep.given_an_end(row, log_change, (index < slot) & is_possible(closing[1])), row)
        tails = held.tails.advanced(model, hazard, at(series.x, t), t, slot, jnp.argmax(held.beliefs.last))
        splits, origins, first = index[:, None], index[None, :], jnp.int32(0)
        if isinstance(hazard, Chances) and not depends_on_age(hazard):
            is_certain = ~is_possible(log_chances(hazard, tails.state.start, 1)[1])
            first = jnp.where(is_certain & (index <= slot), index, 0).max()
        allowed = ((origins < splits) & (splits <= slot)) | ((splits == first) & (origins == first))
        log_prior = before[1] + tails.log_open[:, None]

        def spread(q: Array, count: Array) -> Array:
            own_key = jax.random.fold_in(jax.random.fold_in(jax.random.wrap_key_data(key), t), count)
            scores = pair_scores(model, before[0], tails, tails.state.start == 0, evidence, own_key)
            q = sweep.gathered_at(q, first) if isinstance(hazard, Chances) else q
            return sweep.spread_in_log_space(q, jnp.where(allowed, scores + log_prior, -jnp.inf))

        beliefs, effort = sweep.settle(held.beliefs, row, slot, active, spread, schedule, budget)
        held = Window(beliefs, tails, before)
        changed = jnp.where(tails.state.start[0] == 0, 1 - beliefs.last[0], 1)
        kept = held.by_index(beliefs.last, n) if history else None
        return held, put(records, (jnp.append(changed, effort), kept), t)

    def sliding(t: Array, carry: Any) -> Any:
        held, records = body(t, (carry[0].shifted(), carry[1]))
        return select(t < series.length, held, carry[0]), records

    tails = Tails.initial(model, evidence, 1, dtype)
    held = Window(Beliefs.initial(dtype), tails, jax.tree.map(lambda leaf: leaf[None], (tails.summary, tails.log_open)))
    records = sweep.empty_records(n, n, dtype, history)
    for low, high in span.bounds(size):
        held, records = span.loop(body, (held.widened(high), records), low, high)
    if size < n and len(held.beliefs.last) == size:
        held, records = span.loop(sliding, (held, records), size, n)

    p, q = held.beliefs.both
    # Where the anchor is itself the last change, the one before it is forgotten, and counts as none.
    forgotten = lax.min(p[0], q[0])
    second_last = held.by_index(q.at[0].add(-forgotten), n).at[0].add(forgotten)
    return records, held.by_index(p, n), second_last
