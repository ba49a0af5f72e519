"""Backward draws of where lines bend, with importance weights that undo the filter's merging.

A draw goes from the end of the series to its start, a segment at a time. It carries the exact likelihood of the values
that it has passed, as a function of the level where it stands. It picks the segment's start from the filter's mixture
times that likelihood, and is weighted by the ratio of that product's integral to the merged normal's. To cost less than
a pass over all the starts, it picks a block of them first. Draws whose weights have grown uneven are resampled.

The draws come in independent groups, whose disagreement measures the Monte Carlo error.
"""

import functools
from typing import NamedTuple, NotRequired, TypedDict, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.models.joined import BEND
from cppjax.models.series import Series, is_sound
from cppjax.numerics.linalg import materialised, product, total
from cppjax.numerics.loops import Span, select
from cppjax.numerics.types import Tree, Values
from cppjax.recursions.joined.filter import BLOCK, Levels, Mixtures, forward, merged

GROUPS = 8
FIXED_POINT = 2.0**24


def group_size(n: int) -> int:
    """Return the draws in a group. Those of a short series are cheap, and its probabilities the least spread out."""
    return 1024 if n <= 64 else 256


class Paths(NamedTuple):
    """Segmentations that have been drawn from `end` on, with an entry for each.

    The likelihood of a level that is d above the merged mean is exp(pull * d - precision * d^2 / 2).
    """

    end: Array
    count: Array  # type: ignore[assignment]
    precision: Array
    pull: Array
    log_weight: Array
    log_joint: Array  # of the data and the segmentation, less the filter's log evidence
    changes: Array  # how many so far
    latest: Array  # (draws, 2) the last change and the one before
    kinds: Array  # (draws, n)


class Walk(NamedTuple):
    """A group's draws in progress.

    `expected` adds up the probability with which each start was offered, less the times that it was taken. That has
    mean zero, so adding it to an estimate removes most of the noise of the picking, as a control variate does. It
    is along (step, kind, block, BLOCK), with the third and later steps together.
    """

    paths: Paths
    step: Array
    expected: Array


def _in_fixed_point(shares: Array) -> Array:
    """Sums of whole numbers do not depend on their order, which a GPU leaves to chance."""
    return jnp.rint(FIXED_POINT * shares).astype(np.int32)


def _overlaps(levels: Levels, paths: Paths) -> tuple[Array, Array]:
    """Integrate weighted normals times each draw's likelihood. Return the integrals over a scale, and its log."""
    precision, pull, log_weight, mean, variance = (
        each.astype(np.float32) for each in (paths.precision[:, None], paths.pull[:, None], *levels)
    )
    root = lax.rsqrt(1 + precision * variance)
    exponent = materialised(log_weight + (pull**2 * variance + (2 * pull - precision * mean) * mean) * root**2 / 2)
    peak = exponent.max(1)
    return materialised(jnp.exp(exponent - peak[:, None]) * root), peak


def _picked(weights: Array, uniform: Array) -> tuple[Array, Array, Array]:
    """Pick a column of each row by inversion. Return it, each column's probability, and the row's total."""
    below = product(weights, np.tri(weights.shape[1], dtype=weights.dtype).T)
    column = (below[:, :-1] < uniform[:, None] * below[:, -1:]).sum(1, dtype=np.int32)
    return column, weights / below[:, -1:], below[:, -1]


def _taken(tree: Tree, *place: Array) -> Tree:
    return jax.tree.map(lambda leaf: leaf.at[place].get(mode="promise_in_bounds"), tree)


def _passed(
    mixtures: Mixtures, paths: Paths, component: tuple[Array, ...], prior_variance: Array
) -> tuple[Array, Array]:
    """Carry the likelihood back through a segment, to its origin.

    That is the posterior of the level there, over the prior that the filter gave it.
    """
    fields = mixtures.starts, mixtures.origin, mixtures.lean, mixtures.residual_variance
    given = jax.tree.map(lambda leaf: leaf.astype(paths.pull.dtype), _taken(fields, *component))
    (_, mean, variance), origin, lean, residual_variance = given
    variance = variance / (1 + paths.precision * variance)
    precision = 1 / (residual_variance + lean**2 * variance)
    pull = (origin + lean * variance * (paths.pull - paths.precision * mean)) * precision
    return jnp.maximum(precision - 1 / prior_variance, 0), pull


def _step(mixtures: Mixtures, key: Array, walk: Walk) -> Walk:
    """Draw one more segment of every path that has not reached the start."""
    (paths, step, expected), dtype = walk, walk.paths.pull.dtype
    draws, is_open = np.arange(len(paths.end), dtype=np.int32), paths.end > 0
    here = jnp.maximum(paths.end - 1, 0), paths.count
    # A uniform number of exactly 0 would pick the first start however unlikely, and give it a huge weight.
    uniform = jax.random.uniform(jax.random.fold_in(key, step), (2, len(draws)), np.float32) + 2**-24
    # All draws begin alike, so their first pick is stratified.
    first = jnp.where(step == 0, (draws.astype(np.float32) + uniform[0]) / len(draws), uniform[0])

    part, part_chances, _ = _picked(_overlaps(_taken(mixtures.parts, *here), paths)[0], first)
    homes = _taken(mixtures.home, here[0])
    block_chance = total(jnp.where(homes == homes[draws, part][:, None], part_chances, 0))
    kind, block = jnp.divmod(homes[draws, part], mixtures.origin.shape[3])
    overlaps, log_scale = _overlaps(_taken(mixtures.starts, *here, kind, block), paths)
    slot, chances, overlap = _picked(overlaps, uniform[1])
    variance = _taken(mixtures.merged.variance, *here)
    log_merged = paths.pull**2 * variance / (1 + paths.precision * variance) - jnp.log1p(paths.precision * variance)
    log_ratio = log_scale.astype(dtype) + jnp.log(overlap).astype(dtype) - log_merged / 2

    weight = jnp.where(is_open, jax.nn.softmax(paths.log_weight), 0).astype(np.float32)
    surplus = _in_fixed_point(weight[:, None] * (chances - jax.nn.one_hot(slot, BLOCK, dtype=np.float32)))
    if mixtures.start is None:
        start, expected = BLOCK * block + slot, expected.at[jnp.minimum(step, 2), kind, block].add(surplus)
    else:
        starts = _taken(mixtures.start, *here, kind, block)
        place = jnp.minimum(step, 2), kind[:, None], *jnp.divmod(starts, BLOCK)
        start, expected = starts[draws, slot], expected.at[place].add(surplus, mode="drop")

    count = jnp.maximum(paths.count - 1, 0)
    prior_variance = _taken(mixtures.merged.variance, jnp.maximum(start - 1, 0), count)
    precision, pull = _passed(mixtures, paths, (*here, kind, block, slot), prior_variance)
    is_bend, is_next = (kind == 0) & (start > 0), np.arange(2, dtype=np.int32)[None] == paths.changes[:, None]
    kinds = paths.kinds.at[draws, jnp.where(is_open, start, 0)].set((BEND + kind).astype(np.int8), unique_indices=True)
    moved = Paths(
        end=start,
        count=count,
        precision=jnp.where(is_bend, precision, 0),  # later values say nothing of the level before a jump
        pull=jnp.where(is_bend, pull, 0),
        log_weight=paths.log_weight + log_ratio - jnp.log(block_chance).astype(dtype),
        log_joint=paths.log_joint + log_ratio + jnp.log(chances[draws, slot]).astype(dtype),
        changes=paths.changes + (start > 0).astype(np.int32),
        latest=jnp.where(is_next, start[:, None], paths.latest),
        kinds=kinds,
    )
    return Walk(Paths._make([*jax.vmap(select)(is_open, moved[:-1], paths[:-1]), kinds]), step + 1, expected)


def _resampled(paths: Paths, key: Array) -> Paths:
    """Resample systematically. Each survivor gets the mean weight, so that the evidence stays unbiased."""
    size, log_total = len(paths.end), jax.nn.logsumexp(paths.log_weight)
    levels = (np.arange(size, dtype=log_total.dtype) + jax.random.uniform(key, (), log_total.dtype)) / size
    picked = (jnp.exp(paths.log_weight - log_total).cumsum()[None, :-1] <= levels[:, None]).sum(1, dtype=np.int32)
    paths = jax.tree.map(lambda leaf: leaf[picked], paths)
    return paths._replace(log_weight=jnp.full(size, log_total - np.log(size).item()))


def _walked(mixtures: Mixtures, walk: Walk, key: Array) -> Walk:
    step = functools.partial(_step, mixtures, key)

    def is_unfinished(walk: Walk) -> Array:
        return (walk.paths.end > 0).any()

    def is_even(walk: Walk) -> Array:
        # Weights that have become NaN count as even, or they would be resampled for ever.
        return is_unfinished(walk) & ~((jax.nn.softmax(walk.paths.log_weight) ** 2).sum() > 2 / len(walk.paths.end))

    def stretch(walk: Walk) -> Walk:
        # Even weights leave the draws as they are. The key is one that no step has.
        walk = walk._replace(paths=_resampled(walk.paths, jax.random.fold_in(key, walk.step + 2**30)))
        return lax.while_loop(is_even, step, walk)

    return lax.while_loop(is_unfinished, stretch, walk)


class Groups(TypedDict):
    """Each group's estimates, along (index, group). `log_weight` is of the true evidence over the filter's."""

    last: Values
    second_last: Values
    change: Values
    jump: Values
    count: Values
    log_weight: Values
    log_evidence: Values  # the filter's
    best: Values  # the kinds of the likeliest draw of all
    log_joint: Values  # of that draw
    valid: Values
    kinds: NotRequired[Values]  # (index, draw)
    log_weights: NotRequired[Values]


def _estimates(walk: Walk) -> dict[str, Array]:
    (paths, _, expected), index = walk, np.arange(walk.paths.kinds.shape[1], dtype=np.int32)
    weight, kinds = jax.nn.softmax(paths.log_weight), paths.kinds.at[:, 0].set(0)
    whole = _in_fixed_point(weight)
    last, second_last, count = (jnp.zeros_like(index).at[each].add(whole) for each in (*paths.latest.T, paths.changes))
    expected = expected.reshape(*expected.shape[:2], -1)
    by_kind = expected.sum(0, dtype=np.int32) + jnp.stack(
        [jnp.where(kinds == BEND + kind, whole[:, None], 0).sum(0, dtype=np.int32) for kind in range(expected.shape[1])]
    )
    totals = {
        "last": last + expected[0].sum(0, dtype=np.int32),
        "second_last": second_last + expected[1].sum(0, dtype=np.int32),
        "change": by_kind.sum(0, dtype=np.int32).at[0].set(0),
        "jump": by_kind[1:].sum(0, dtype=np.int32),
        "count": count,
    }
    return {name: each.astype(weight.dtype) / FIXED_POINT for name, each in totals.items()} | {
        "log_weight": jax.nn.logsumexp(paths.log_weight) - np.log(len(weight)).item(),
        "kinds": kinds,
        "log_weights": paths.log_weight,
        "log_joints": paths.log_joint,
    }


def kernel(series: Series, span: Span, allowed: Array | None, key: Array, *, slots: int | None, keep: bool) -> Groups:
    """Filter one series, and draw `GROUPS` groups. With `keep`, the draws themselves are returned too."""
    summary = functools.partial(merged, blocks=(slots or len(series.x)) // BLOCK, is_pruned=bool(slots))
    state, scores, _, mixtures = forward(series, span, slots, allowed, summary)
    assert isinstance(mixtures, Mixtures)
    n, size, is_valid = len(scores), group_size(len(scores)), is_sound(scores.sum())
    log_counts = jax.nn.logsumexp(state.log_weight, (1, 2))

    def group(key: Array) -> dict[str, Array]:
        (count_key, key), zero = jax.random.split(key), jnp.zeros(size, scores.dtype)
        count = jax.random.categorical(count_key, log_counts, shape=(size,)).astype(np.int32)
        end = jnp.full(size, jnp.where(is_valid & span.is_wanted(scores), series.length, 0))
        paths = Paths(
            end=end,
            count=count,
            precision=zero,
            pull=zero,
            log_weight=zero,
            log_joint=log_counts[count],
            changes=0 * end,
            latest=jnp.zeros((size, 2), np.int32),
            kinds=jnp.zeros((size, n), np.int8),
        )
        expected = jnp.zeros((3, state.start.shape[1], n // BLOCK, BLOCK), np.int32)
        return _estimates(_walked(mixtures, Walk(paths, jnp.int32(0), expected), key))

    each = lax.map(group, jax.random.split(jax.random.wrap_key_data(key), GROUPS))
    kinds, log_weights, log_joints = each.pop("kinds").reshape(-1, n), each.pop("log_weights"), each.pop("log_joints")
    outputs = {name: values.T for name, values in each.items()} | {
        "log_evidence": scores.sum(),
        "best": kinds[log_joints.argmax()],
        "log_joint": log_joints.max() + scores.sum(),
        "valid": is_valid & jnp.isfinite(log_weights).all(),
    }
    return cast(Groups, outputs | ({"kinds": kinds.T, "log_weights": log_weights.ravel()} if keep else {}))
