"""`smooth.kernel` and `links.kernel` in NumPy, for a job so small that compiling would take far longer than the work.

It takes a constant hazard, float64, and a model whose `empty`, `add` and `log_predictive` also serve NumPy arrays with
a leading axis of slots. It merges slots just as the compiled filter does.
"""

import functools
import math
from typing import cast

import jax
import numpy as np
from jax import Array

from cppjax.models.base import Context, Model
from cppjax.models.series import Series, is_sound
from cppjax.recursions import filter as filtering
from cppjax.recursions.filter import State
from cppjax.recursions.links import LinksOutput
from cppjax.recursions.smooth import Smoothing

Rows = list[tuple[np.ndarray, np.ndarray]]
"""After each value, the starts in play and their log P(i+)."""


def applies(model: Model) -> bool:
    # A subclass may have changed the methods, so it does not inherit the flag.
    serves = "_serves_numpy" in vars(type(model)) and getattr(model, "_serves_numpy", False)
    return serves and not getattr(model, "errors", False)


def _merged(state: State, seen: int) -> State:
    """`merge` wants the slots along the last axis."""
    turned = state._replace(stats=jax.tree.map(np.transpose, state.stats), seen=cast(Array, np.int32(seen)))
    merged = filtering.merge(turned, cast(Array, np.True_))
    return merged._replace(stats=jax.tree.map(lambda leaf: leaf.T.copy(), merged.stats))


def _forward(series: Series, slots: int) -> tuple[Rows, float]:
    model, nothing, index = series.model, np.zeros(0), np.arange(slots, dtype=np.int32)
    blank, structure = jax.tree.flatten(model.empty(np.False_))
    as_stats = functools.partial(jax.tree.unflatten, structure)
    leaves = [np.repeat(np.asarray(leaf, float)[None], slots, 0) for leaf in blank]
    log_weight, starts = np.full(slots, -np.inf), index
    state = State._make([as_stats(leaves), log_weight, starts, 0, nothing, index, np.ones(slots)])
    log_odds, at = math.log(series.hazard) - math.log1p(-series.hazard), Context._make([nothing] * 4)
    links, log_evidence, used = [], (len(series.x) - 1) * math.log1p(-series.hazard), 0
    absent = np.isnan(series.x).reshape(len(series.x), -1)
    is_missing = absent.any(1) if model.given else absent.all(1)
    for t, row in enumerate(series.x):
        if used == slots:
            state, used = _merged(state, t), slots - filtering.block_size(slots)
            leaves = jax.tree.leaves(state.stats)
            log_weight, starts = np.asarray(state.log_weight), np.asarray(state.start)
            for leaf, empty in zip(leaves, blank, strict=True):
                leaf[used:] = empty
        log_weight[used], used = log_odds * (t > 0), used + 1
        joint = log_weight[:used]
        if not is_missing[t]:
            grown, log_density = model._step(as_stats([leaf[:used] for leaf in leaves]), row, at)
            joint += log_density
            for leaf, new in zip(leaves, jax.tree.leaves(grown), strict=True):
                leaf[:used] = new
        peak = joint.max()
        log_total = peak + math.log(np.exp(joint - peak).sum())
        joint -= log_total
        log_evidence += log_total
        links.append((starts[:used], joint.copy()))
    return links, log_evidence


def _viterbi(links: Rows) -> np.ndarray:
    """Whether each index is a change in the likeliest segmentation."""
    scores, origins = np.zeros(len(links) + 1), [0]
    for end, (starts, log_weight) in enumerate(links, 1):
        through = scores[starts] + log_weight
        scores[end] = through[slot := through.argmax()]
        origins.append(starts[slot])
    best, change = np.zeros(len(links), bool), origins[-1]
    while change:
        best[change], change = True, origins[change]
    return best


def smooth(series: Series, slots: int | None) -> Smoothing:
    """For one series, cut to its length."""
    n = len(series.x)
    with np.errstate(all="ignore"):  # a failure shows in the evidence
        links, log_evidence = _forward(series, slots or n)
        mass = np.zeros(n + 1)
        mass[n] = 1
        for end in range(n, 0, -1):
            starts, log_weight = links[end - 1]
            mass[starts] += mass[end] * np.exp(log_weight)
        best = _viterbi(links)
    return {
        "change": np.append(0, np.minimum(mass[1:n], 1)),
        "best": best,
        "changed": 0 - np.expm1(min(links[-1][1][0], 0)),
        "log_evidence": np.array(log_evidence),
        "valid": np.array(is_sound(cast(Array, log_evidence))),
    }


def links(series: Series, places: np.ndarray) -> LinksOutput:
    """As `links.kernel`, for one series."""
    from scipy.linalg import solve_triangular

    n = len(series.x)
    with np.errstate(all="ignore"):
        rows, log_evidence = _forward(series, n)
    system, picked = np.zeros((n + 1, n + 1)), np.arange(n + 1)[:, None] == places
    for row, (_, log_weight) in zip(system[1:], rows, strict=True):
        row[: len(log_weight)] = -np.exp(log_weight)
    options = {"lower": True, "unit_diagonal": True, "check_finite": False}
    earlier, later = (solve_triangular(system, picked * 1.0, trans, **options)[:n] for trans in (0, 1))
    is_valid = np.array(is_sound(cast(Array, log_evidence)))
    return {"earlier": earlier, "later": later, "log_evidence": np.array(log_evidence), "valid": is_valid}
