"""The recursion in fixed memory. Slot 0 is an anchor, which stands for every start that has left the window."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from cppjax.numerics.loops import select
from cppjax.recursions.jacobi.equations import Beliefs
from cppjax.recursions.jacobi.paper_evidence import Scoring, Slots, take_value, up_to
from cppjax.recursions.jacobi.schedule import Run, Trail


def _closed_up(leaf: Array, anchor: Array) -> Array:
    return jnp.concatenate([anchor, leaf[..., 2:], jnp.zeros_like(anchor)], -1)


def _pooled(leaf: Array) -> Array:
    return _closed_up(leaf, leaf[..., :1] + leaf[..., 1:2])


def _without_row_1(leaf: Array) -> Array:
    return jnp.concatenate([leaf[:1], leaf[2:], jnp.zeros_like(leaf[:1])])


def _slid(slots: Slots) -> Slots:
    """Pools slot 1 with the anchor, which moves to its start if that is certain, or the mode of p or of q."""
    (p, q, H), tails, ended, origin = slots
    moves = (p.argmax() == 1) | (q.argmax() == 1) | (origin == 1)

    def chosen(leaf: Array) -> Array:
        return _closed_up(leaf, jnp.where(moves, leaf[..., 1:2], leaf[..., :1]))

    state = tails.state
    summary, stats, start, log_open = jax.tree.map(chosen, (tails.summary, state.stats, state.start, tails.log_open))
    return Slots(
        Beliefs(_pooled(p), _pooled(q), _without_row_1(_pooled(H))),
        tails._replace(summary=summary, state=state._replace(stats=stats, start=start), log_open=log_open),
        jax.tree.map(lambda leaf: _without_row_1(chosen(leaf)), ended),
        jnp.maximum(origin - 1, 0),
    )


def recursion(size: int, scoring: Scoring, run: Run) -> tuple[Array, Array, Trail]:
    """As `equations.recursion`, with `size` slots."""

    def slide_and_take(t: Array, carry: tuple[Slots, Trail]) -> tuple[Slots, Trail]:
        slots, trail = take_value(scoring, run, t, (_slid(carry[0]), carry[1]))
        return select(t < run.length, slots, carry[0]), trail

    slots, trail = up_to(size, scoring, run)
    if len(slots.beliefs.p) == size:
        slots, trail = run.span.loop(slide_and_take, (slots, trail), size, run.n)
    p, q, _ = slots.beliefs
    # Where the anchor is itself the last change, the one before it is forgotten, and counts as none.
    forgotten = lax.min(p[0], q[0])
    return slots.by_index(p, run.n), slots.by_index(q.at[0].add(-forgotten), run.n).at[0].add(forgotten), trail
