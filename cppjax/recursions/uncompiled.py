"""`smooth.kernel` in NumPy, for a job so small that compiling would take far longer than the work.

It takes a constant hazard, float64, and a model whose `empty`, `add` and `log_predictive` also serve NumPy arrays with
a leading axis of slots. It merges slots just as the compiled filter does.
"""

import math

import jax
import numpy as np

from cppjax.models.base import Context, Model
from cppjax.models.series import Series, is_sound
from cppjax.recursions import filter as filtering
from cppjax.recursions.filter import State

Links = list[tuple[np.ndarray, np.ndarray]]
"""After each value, the starts in play and their log P(i+)."""


def applies(model: Model) -> bool:
    # A subclass may have changed the methods, so it does not inherit the flag.
    return vars(type(model)).get("_serves_numpy", False)


def _merged(state: State) -> State:
    """`merge` wants the slots along the last axis."""
    merged = filtering.merge(state._replace(stats=jax.tree.map(np.transpose, state.stats)), np.True_)
    return merged._replace(stats=jax.tree.map(lambda leaf: leaf.T.copy(), merged.stats))


def _forward(series: Series, slots: int) -> tuple[Links, float]:
    model, nothing, index = series.model, np.zeros(0), np.arange(slots, dtype=np.int32)
    blank, structure = jax.tree.flatten(model.empty(np.False_))
    stats = structure.unflatten([np.repeat(np.asarray(leaf, float)[None], slots, 0) for leaf in blank])
    state = State(stats, np.full(slots, -np.inf), index, 0, nothing, index, np.ones(slots))
    log_odds, at = math.log(series.hazard) - math.log1p(-series.hazard), Context(nothing, nothing, nothing, nothing)
    links, log_evidence, used = [], (len(series.x) - 1) * math.log1p(-series.hazard), 0
    leaves, is_missing = jax.tree.leaves(stats), np.isnan(series.x).reshape(len(series.x), -1).all(1)
    for t, row in enumerate(series.x):
        if used == slots:
            state = _merged(state._replace(stats=structure.unflatten(leaves), seen=np.int32(t)))
            leaves, used = jax.tree.leaves(state.stats), slots - filtering.block_size(slots)
            for leaf, empty in zip(leaves, blank, strict=True):
                leaf[used:] = empty
        state.log_weight[used], used = log_odds * (t > 0), used + 1
        joint = state.log_weight[:used]
        if not is_missing[t]:
            grown, log_density = model._step(structure.unflatten([leaf[:used] for leaf in leaves]), row, at)
            joint += log_density
            for leaf, new in zip(leaves, jax.tree.leaves(grown), strict=True):
                leaf[:used] = new
        peak = joint.max()
        log_total = peak + math.log(np.exp(joint - peak).sum())
        joint -= log_total
        log_evidence += log_total
        links.append((state.start[:used], joint.copy()))
    return links, log_evidence


def smooth(series: Series, slots: int | None) -> dict[str, np.ndarray]:
    """For one series, cut to its length."""
    n = len(series.x)
    with np.errstate(all="ignore"):  # a failure shows in the evidence
        links, log_evidence = _forward(series, slots or n)
        mass, score, following = np.zeros(n + 1), np.full(n + 1, -np.inf), np.full(n + 1, n)
        mass[n], score[n] = 1, 0
        for end in range(n, 0, -1):
            starts, log_weight = links[end - 1]
            mass[starts] += mass[end] * np.exp(log_weight)
            is_better = score[end] + log_weight > score[starts]
            score[starts[is_better]], following[starts[is_better]] = score[end] + log_weight[is_better], end
    best, change = np.zeros(n, bool), following[0]
    while change < n:
        best[change], change = True, following[change]
    return {
        "change": np.append(0, np.minimum(mass[1:n], 1)),
        "best": best,
        "changed": 0 - np.expm1(min(links[-1][1][0], 0)),
        "log_evidence": np.float64(log_evidence),
        "valid": is_sound(np.float64(log_evidence)),
    }
