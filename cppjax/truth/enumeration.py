"""The posterior by listing every segmentation."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from cppjax.engine import compiling
from cppjax.engine.batch import DEFAULT_HAZARD, Batch, ModelLike, prepare
from cppjax.engine.placement import scope
from cppjax.engine.proposals import proposed, with_draws
from cppjax.errors import InputError
from cppjax.hazards import Chances
from cppjax.models.base import Model
from cppjax.models.integration.table import log_evidences
from cppjax.numerics.loops import Span

MAX_LENGTH = 16


class Enumeration(NamedTuple):
    """`last`, `second_last`, `change` and `log_evidence` as elsewhere; and each segmentation, as a mask of
    changes in a row of `segmentations`, with its `probability`."""

    last: np.ndarray
    second_last: np.ndarray
    change: np.ndarray
    log_evidence: float
    segmentations: np.ndarray
    probability: np.ndarray


def _table(model: Model, x: Array) -> Array:
    return log_evidences(model, x, Span(len(x)))


def segment_evidences(batch: Batch) -> np.ndarray:
    """log m(a, b + 1) at [a, b] for one series, from the model's `log_evidence`, which the recursions do not use."""
    series = with_draws(proposed(batch), share=16.0).one(0)
    with scope():
        return np.asarray(compiling.call(_table, series.model, series.x), np.float64)


def _log_priors(hazard: Any, changes: np.ndarray, start: np.ndarray) -> np.ndarray:
    index = np.arange(1, changes.shape[1])
    if not isinstance(hazard, Chances):
        return np.where(changes[:, 1:], np.log(hazard), np.log1p(-hazard)).sum(1)
    change, stay = hazard.by_time.take(index, 1, mode="clip")
    if hazard.by_age is not None:
        able, unable = hazard.by_age.take(index - start[:, :-1] - 1, 1, mode="clip")
        change, stay = change * able, stay + change * unable
    with np.errstate(divide="ignore"):
        return np.log(np.where(changes[:, 1:], change, stay)).sum(1)


def enumerate_segmentations(x: Any, model: ModelLike = None, hazard: Any = DEFAULT_HAZARD) -> Enumeration:
    """The posterior of one series of up to 16 values, summed over all its segmentations."""
    batch = prepare(x, model, hazard)
    if batch.shape or batch.n > MAX_LENGTH:
        raise InputError(f"Enumeration takes one series of at most {MAX_LENGTH} values. Use cppjax.exact for more.")
    table, hazard, n = segment_evidences(batch), batch.one(0).hazard, batch.n
    index = np.arange(n)
    changes = (2 * np.arange(2 ** (n - 1))[:, None] >> index) & 1 == 1
    start = np.maximum.accumulate(changes * index, axis=1)
    ends = np.roll(changes | (index == 0), -1, axis=1)
    log_joint = np.where(ends, table[start, index], 0).sum(1) + _log_priors(hazard, changes, start)
    log_evidence = np.logaddexp.reduce(log_joint)
    probability = np.exp(log_joint - log_evidence)
    last = start[:, -1]
    second_last = start[np.arange(len(start)), np.maximum(last - 1, 0)]
    marginals = (np.bincount(which, probability, n) for which in (last, second_last))
    return Enumeration(next(marginals), next(marginals), probability @ changes, log_evidence, changes, probability)
