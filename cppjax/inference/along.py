"""The posterior means of a user's sites that have an entry for each value, such as a curve or an outlier flag."""

from collections.abc import Mapping
from typing import TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.engine import plans
from cppjax.engine.batch import Batch
from cppjax.engine.driver import run
from cppjax.engine.independence import agreement
from cppjax.engine.layout import Plan
from cppjax.engine.sizes import padded_length
from cppjax.models.base import Context, Model
from cppjax.models.generative import coordinates
from cppjax.models.integration.sampled import Draws
from cppjax.models.lazy import laws
from cppjax.models.numerical import FromNumPyro
from cppjax.models.positioned import opened
from cppjax.models.rows import contexts
from cppjax.models.series import Series, within
from cppjax.numerics.kinds import Values
from cppjax.numerics.loops import Span, select
from cppjax.numerics.pacing import paced

SEGMENTATIONS = 2048  # averaged over, which leaves an error of about 1% of a jump
MOST_FLAGS = 2**27  # of a batch's segmentations together; a larger batch gets fewer, but no fewer than this:
FEWEST_SEGMENTATIONS = 64


def has_sites_along(model: Model) -> bool:
    return isinstance(model, FromNumPyro) and bool(model.code.anatomy.along)


def segmentations_for(batch: Batch) -> int:
    return int(np.clip(MOST_FLAGS // (batch.size * batch.n), FEWEST_SEGMENTATIONS, SEGMENTATIONS))


class _Totals(TypedDict):
    totals: Mapping[str, Values]
    valid: Values


def _kernel(series: Series, span: Span, segments: Array, count: Array) -> _Totals:
    """`segments` has `count` rows (start, stop, times drawn)."""
    model, (values, missing, contexts_of_whole) = series.model, contexts(series.model, series.x)

    def context(start: Array, t: Array) -> Context:
        at = jax.tree.map(lambda leaf: leaf[t], contexts_of_whole)
        return at._replace(age=at.age - start, first=start == 0)

    def means(stats: Draws, start: Array, t: Array) -> dict[str, Array]:
        def entries(point: Array) -> dict[str, Array]:
            return model.likelihood(coordinates.decode(model, point)[0], context(start, t)).along(values[t])

        shares = jax.nn.softmax(stats.log_mass)
        return {name: laws.weighted_sum(shares, each) for name, each in jax.vmap(entries, 1)(stats.points).items()}

    def include(k: Array, totals: dict[str, Array]) -> dict[str, Array]:
        start, stop, weight = segments[k]

        def grow(t: Array, stats: Draws) -> Draws:
            return select(missing[t], stats, model.add(stats, values[t], context(start, t)))

        def credit(t: Array, totals: dict[str, Array]) -> dict[str, Array]:
            return jax.tree.map(lambda total, mean: total.at[t].add(weight * mean), totals, means(whole, start, t))

        whole = lax.fori_loop(start, stop, grow, opened(model, start))
        return lax.fori_loop(start, stop, credit, totals)

    zero = jnp.int32(0)
    shapes = jax.eval_shape(lambda: means(opened(model, zero), zero, zero))
    totals = {name: jnp.zeros((len(values), *kind.shape), kind.dtype) for name, kind in shapes.items()}
    totals, is_pointwise = (
        lax.fori_loop(zero, count, paced(include, len(segments)), totals),
        agreement(model, series.x)[1],
    )
    known = {name: jnp.where(~missing & is_pointwise[name], total.T, jnp.nan).T for name, total in totals.items()}
    return {"totals": jax.tree.map(lambda total: within(series, total), known), "valid": jnp.array(True)}


def _distinct_segments(changes: np.ndarray) -> np.ndarray:
    """Rows (start, stop, times drawn), from one series' segmentations."""
    n = changes.shape[1]
    starts = np.nonzero(changes | (np.arange(n) == 0))[1]
    following = np.roll(starts, -1)
    codes, counts = np.unique(starts * (n + 1) + np.where(following > 0, following, n), return_counts=True)
    return np.column_stack([*np.divmod(codes, n + 1), counts])


def means_along(batch: Batch, changes: np.ndarray) -> dict[str, Values]:
    """For a flat batch with draws in its model, given segmentations `(draws, series, n)` from its posterior."""
    each = [_distinct_segments(changes[:, row, :length]) for row, length in enumerate(batch.series.length)]
    counts = np.array([len(segments) for segments in each], np.int32)
    size = 4 ** -(-int(counts.max()).bit_length() // 2)
    padded = np.stack([np.pad(segments, [(0, size - len(segments)), (0, 0)]) for segments in each]).astype(np.int32)
    width, held = plans.stats_size(batch.series.model), 1e6 + 50 * padded_length(batch.n)
    plan = Plan("parameters", "Use fewer series a call.", 1e6, width, held, 10 * batch.n, stages=1)
    totals = run(_kernel, batch, plan, {"totals": 1}, padded, counts)["totals"]
    return {name: total / len(changes) for name, total in totals.items()}
