"""The posterior of a short series, by listing all 2^(n - 1) of its segmentations.

It is the simplest ground truth. Each segment's evidence comes from the model's `log_evidence`, which the recursions do
not use, or from tempering if the model has no formula.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.errors import InputError
from cppjax.hazards import HazardTables, Prepared
from cppjax.integration import independence
from cppjax.integration.tempering import evidence
from cppjax.models import coordinates
from cppjax.models.base import Model, Stats
from cppjax.models.joined import is_joined
from cppjax.models.numerical import is_numerical
from cppjax.models.series import contexts, with_row
from cppjax.numerics.scope import scope
from cppjax.runtime import compiling
from cppjax.runtime.batch import Batch
from cppjax.truth import joined

MAX_LENGTH = 16
EFFORT = 4  # of tempering; it leaves an error of about 0.01 in each log evidence


class Enumeration(NamedTuple):
    """`last`, `second_last`, `change` and `log_evidence` as elsewhere; and each segmentation, as a mask of
    changes in a row of `segmentations`, with its `probability`."""

    last: np.ndarray
    second_last: np.ndarray
    change: np.ndarray
    log_evidence: float
    segmentations: np.ndarray
    probability: np.ndarray


def _closed_forms(model: Model, x: Array) -> Array:
    data = contexts(model, x)

    def from_start(start: Array) -> Array:
        def extend(stats: Stats, row: coordinates.SeriesRows) -> tuple[Stats, Array]:
            stats = with_row(model, stats, start, row)
            return stats, model.log_evidence(stats)

        return lax.scan(extend, jax.tree.map(lambda leaf: jnp.asarray(leaf, x.dtype), model.empty(start == 0)), data)[1]

    return jax.vmap(from_start)(jnp.arange(len(x), dtype=jnp.int32))


def segment_evidences(batch: Batch) -> np.ndarray:
    """Return log m(a, b + 1) at [a, b], for one series."""
    series = independence.checked(batch).one(0)
    if not is_numerical(series.model):
        with scope():
            return np.asarray(compiling.call(_closed_forms, series.model, series.x), np.float64)
    table, (first, last) = np.zeros((batch.n, batch.n)), np.triu_indices(batch.n)
    bounds, rng = np.column_stack([first, last + 1]), np.random.default_rng(0)
    table[first, last] = evidence.log_evidences(series.model, series.x, bounds, EFFORT, rng).value
    return table


def _log_priors(hazard: Prepared, changes: np.ndarray, start: np.ndarray) -> np.ndarray:
    index = np.arange(1, changes.shape[1])
    if not isinstance(hazard, HazardTables):
        return np.where(changes[:, 1:], np.log(hazard), np.log1p(-hazard)).sum(1)
    change, stay = hazard.by_time.take(index, 1, mode="clip")
    if hazard.by_age is not None:
        able, unable = hazard.by_age.take(index - start[:, :-1] - 1, 1, mode="clip")
        change, stay = change * able, stay + change * unable
    with np.errstate(divide="ignore"):
        return np.log(np.where(changes[:, 1:], change, stay)).sum(1)


def enumerated(batch: Batch) -> Enumeration:
    """Sum over every segmentation of a batch of one series."""
    if batch.shape or batch.n > MAX_LENGTH:
        raise InputError(f"Enumeration takes one series of at most {MAX_LENGTH} values. Use cppjax.exact for more.")
    series, n, index = batch.one(0), batch.n, np.arange(batch.n)
    changes = (2 * np.arange(2 ** (n - 1))[:, None] >> index) & 1 == 1
    start = np.maximum.accumulate(changes * index, axis=1)
    if is_joined(series.model):
        log_joint = joined.listed(series)
    else:
        ends = np.roll(changes | (index == 0), -1, axis=1)
        log_joint = np.where(ends, segment_evidences(batch)[start, index], 0).sum(1)
        log_joint += _log_priors(series.hazard, changes, start)
    log_evidence = np.logaddexp.reduce(log_joint)
    probability = np.exp(log_joint - log_evidence)
    last = start[:, -1]
    second_last = start[np.arange(len(start)), np.maximum(last - 1, 0)]
    of_last, of_second_last = (np.bincount(which, probability, n) for which in (last, second_last))
    return Enumeration(of_last, of_second_last, probability @ changes, log_evidence, changes, probability)
