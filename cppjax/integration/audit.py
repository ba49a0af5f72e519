"""Checks the evidences that the recursions use against tempering, on the segments that matter most.

The two methods share nothing but the model's prior and likelihood, so a mode that the integrator has missed shows as a
gap between them. `compare` uses the same check to decide between exact and MCMC.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.integration.tempering import evidence
from cppjax.models.base import Model
from cppjax.models.composite import with_own_data
from cppjax.models.numerical import opened
from cppjax.models.series import Series, contexts, in_segment, with_row
from cppjax.numerics.locations import chain_of
from cppjax.numerics.scope import scope
from cppjax.numerics.types import Values
from cppjax.runtime import compiling
from cppjax.runtime.batch import Batch
from cppjax.runtime.layout import padded_length

SEGMENTS = evidence.ROWS // evidence.REPEATS  # as many as one launch takes
LONGEST = 512  # values; of a longer segment, only the last so many are audited
STANDARD_ERRORS = 4.0  # a smaller gap may be chance, since a batch has many segments and few repeats of each
NEGLIGIBLE = math.log(1e-3)  # the log probability below which a segment cannot move the answer


class Likeliest(NamedTuple):
    """After each value of a series: the likeliest start of its segment, and log P(no change so far)."""

    start: Values
    log_none: Values


class Gaps(NamedTuple):
    """For each segment audited: tempering's log evidence less the model's, and that gap's standard error."""

    bounds: np.ndarray
    gap: np.ndarray
    error: np.ndarray

    @property
    def excess(self) -> np.ndarray:
        """The part of each gap that chance does not explain, with its sign."""
        return np.sign(self.gap) * np.maximum(abs(self.gap) - STANDARD_ERRORS * self.error, 0)


def prepare(batch: Batch) -> None:
    """Compile the programs that tempering will take."""
    if batch.on_host:
        series = batch.one(0)
        for model, x in with_own_data(series.model, series.x):
            evidence.Tempering(model, evidence.rows_of(model, np.asarray(x)), 1, np.random.default_rng(0))


def likeliest_segments(starts: np.ndarray) -> list[tuple[int, int]]:
    """List the segments of the likeliest chain of starts, from the last, and then the likeliest at other times."""
    chain, n = chain_of(starts), len(starts)
    spread = np.unique(np.linspace(0, len(chain) - 1, SEGMENTS // 2).round().astype(int))
    stops = np.ceil(n * np.array([0.5, 0.75, 0.25, 0.875, 0.125, 0.625, 0.375])).astype(int).tolist()
    return list(dict.fromkeys([*(chain[k] for k in spread), *((int(starts[stop - 1]), stop) for stop in stops)]))


def _summed_predictives(model: Model, x: Array, bounds: Array) -> Array:
    data = contexts(model, x)

    def of_segment(start: Array, stop: Array) -> Array:
        def add(t: Array, carry: tuple[object, Array]) -> tuple[object, Array]:
            (stats, total), (value, missing, at) = carry, (row := jax.tree.map(lambda leaf: leaf[t], data))
            score = model.log_predictive(stats, value, in_segment(at, start)).astype(x.dtype)
            return with_row(model, stats, start, row), total + jnp.where(missing, 0, score)

        empty = jax.tree.map(lambda leaf: jnp.asarray(leaf, x.dtype), opened(model, start))
        return lax.fori_loop(start, stop, add, (empty, jnp.zeros((), x.dtype)))[1]

    return lax.map(lambda pair: of_segment(*pair), bounds)


def claimed(series: Series, bounds: np.ndarray) -> np.ndarray:
    """Return the log evidence of each of `SEGMENTS` segments, as the recursions compute it."""
    n = padded_length(len(series.x))
    x = np.pad(series.x, [(0, n - len(series.x)), (0, 0)][: series.x.ndim], constant_values=np.nan)
    with scope():
        return compiling.call(_summed_predictives, series.model, x, bounds.astype(np.int32)).astype(np.float64)


def gaps_on(plain: Series, estimates: list[Series], segments: list[tuple[int, int]], effort: int) -> Gaps:
    """Audit these segments. `plain` has the model as the user gave it, and `estimates` independent stand-ins for it."""
    bounds = np.array(segments[:SEGMENTS])
    bounds[:, 0] = np.maximum(bounds[:, 0], bounds[:, 1] - LONGEST)
    padded = np.pad(bounds, [(0, SEGMENTS - len(bounds)), (0, 0)], "edge")
    claims = np.stack([claimed(series, padded)[: len(bounds)] for series in estimates], -1)
    ours = (
        evidence.Estimates.averaged(claims)
        if len(estimates) > 1
        else evidence.Estimates(claims[:, 0], 0 * claims[:, 0])
    )
    theirs = evidence.log_evidences(plain.model, plain.x, bounds, effort, np.random.default_rng(effort))
    # Both sides add up many terms, each rounded.
    rounding = np.finfo(estimates[0].x.dtype).eps * (abs(ours.value) + np.diff(bounds)[:, 0])
    return Gaps(bounds, theirs.value - ours.value, np.hypot(theirs.error, ours.error) + rounding)


def of_numerical(plain: Series, estimates: list[Series], leads: Likeliest, effort: int) -> float:
    """How far a numerical model's log evidence is shown to be too low, where that matters.

    Neither method can find evidence that is not there. So where the integrator finds more, tempering missed a mode.
    The whole series is audited too, however unlikely, since a missed mode may be just what made it so.
    """
    n = len(plain.x)
    likeliest = likeliest_segments(np.asarray(leads.start[:n]))
    is_extra = (0, n) not in likeliest[: SEGMENTS - 1] and n <= LONGEST
    try:
        excess = gaps_on(plain, estimates, [(0, n)] * is_extra + likeliest, effort).excess
    except NotImplementedError:  # a closed form of the user's own, mixed in, has no prior to temper from
        return 0.0
    if is_extra and leads.log_none[n - 1] + max(excess[0], 0) < NEGLIGIBLE:
        excess = excess[1:]
    return float(excess.max(initial=0))
