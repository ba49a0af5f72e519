"""The posterior by listing every segmentation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.engine.arrays import scope
from cppjax.engine.batch import DEFAULT_HAZARD, ModelLike, prepare
from cppjax.errors import InputError
from cppjax.models.base import Model, contexts, select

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


@jax.jit
def segment_evidences(model: Model, x: Array) -> Array:
    """log m(a, b + 1) at [a, b], from the model's `log_evidence`, which the recursions do not use."""

    def from_start(start: Array) -> Array:
        def extend(stats: Any, row: Any) -> tuple[Any, Array]:
            value, missing, at = row
            own = at._replace(age=jnp.maximum(at.age - start, 0), first=start == 0)
            stats = select(missing | (at.age < start), stats, model.add(stats, value, own))
            return stats, model.log_evidence(stats)

        return lax.scan(extend, model.empty(start == 0), contexts(model, x))[1]

    return jax.vmap(from_start)(jnp.arange(len(x), dtype=x.dtype))


def enumerate_segmentations(x: Any, model: ModelLike = None, hazard: float = DEFAULT_HAZARD) -> Enumeration:
    """The posterior of one series of up to 16 values, summed over all its segmentations."""
    batch = prepare(x, model, hazard)
    if batch.shape or batch.n > MAX_LENGTH:
        raise InputError(f"Enumeration takes one series of at most {MAX_LENGTH} values. Use cppjax.exact for more.")
    series, n = batch.one(0), batch.n
    with scope():
        table = np.asarray(segment_evidences(series.model, series.x), np.float64)
    index = np.arange(n)
    changes = (2 * np.arange(2 ** (n - 1))[:, None] >> index) & 1 == 1
    start = np.maximum.accumulate(changes * index, axis=1)
    ends = np.roll(changes | (index == 0), -1, axis=1)
    count = changes.sum(1)
    log_joint = (table[start, index] * ends).sum(1) + count * np.log(hazard) + (n - 1 - count) * np.log1p(-hazard)
    log_evidence = np.logaddexp.reduce(log_joint)
    probability = np.exp(log_joint - log_evidence)
    last = start[:, -1]
    second_last = start[np.arange(len(start)), np.maximum(last - 1, 0)]
    marginals = (np.bincount(which, probability, n) for which in (last, second_last))
    return Enumeration(next(marginals), next(marginals), probability @ changes, log_evidence, changes, probability)
