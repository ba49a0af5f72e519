"""The further passes that a `Smoothed` makes over a flat batch without unknowns.

They give the number of changes, draws of the segmentation, and the posterior means of the parameters. A user's sites
that have an entry for each value, such as a curve or an outlier flag, are averaged over drawn segmentations.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.errors import InputError
from cppjax.integration import joined
from cppjax.integration.evidence import Integrated
from cppjax.integration.independence import agreement
from cppjax.integration.proposals import with_draws
from cppjax.models import coordinates
from cppjax.models.base import Context, Model
from cppjax.models.joined import is_joined
from cppjax.models.lazy import laws
from cppjax.models.numerical import Particles, opened
from cppjax.models.series import Output, Series, contexts, in_segment, with_row, within
from cppjax.models.user_models import FromNumPyro
from cppjax.numerics.loops import Span
from cppjax.numerics.scope import scope
from cppjax.numerics.types import Key, Values
from cppjax.recursions import smooth as smoothing
from cppjax.recursions.joined import lines
from cppjax.runtime import jobs, plans
from cppjax.runtime.arguments import as_key, whole_number
from cppjax.runtime.batch import Batch
from cppjax.runtime.driver import Along, run
from cppjax.runtime.layout import Plan, padded_length

SEGMENTATIONS = 2048  # averaged over, which leaves an error of about 1% of a jump
MOST_FLAGS = 2**27  # of a batch's segmentations together; a larger batch gets fewer, but no fewer than this:
FEWEST_SEGMENTATIONS = 64
SAMPLE_COST = 8  # of one draw at one step, in array elements: a random number and a search


def has_sites_along(model: Model) -> bool:
    return isinstance(model, FromNumPyro) and bool(model.code.structure.along)


def segmentations_for(batch: Batch) -> int:
    return int(np.clip(MOST_FLAGS // (batch.size * batch.n), FEWEST_SEGMENTATIONS, SEGMENTATIONS))


def _kernel(series: Series, span: Span, segments: Array, count: Array) -> Output[dict[str, Array]]:
    """Total each site's means over `segments`, whose rows are (start, stop, times drawn)."""
    model, (values, missing, contexts_of_whole) = series.model, contexts(series.model, series.x)

    def context(start: Array, t: Array) -> Context:
        return in_segment(jax.tree.map(lambda leaf: leaf[t], contexts_of_whole), start)

    def means(stats: Particles, start: Array, t: Array) -> dict[str, Array]:
        def entries(point: Array) -> dict[str, Array]:
            return model.likelihood(coordinates.decode(model, point)[0], context(start, t)).along(values[t])

        shares = jax.nn.softmax(stats.log_mass)
        return {name: laws.weighted_sum(shares, each) for name, each in jax.vmap(entries, 1)(stats.points).items()}

    def include(k: Array, totals: dict[str, Array]) -> dict[str, Array]:
        start, stop, weight = segments[k]

        def grow(t: Array, stats: Particles) -> Particles:
            return with_row(
                model, stats, start, jax.tree.map(lambda leaf: leaf[t], (values, missing, contexts_of_whole))
            )

        def credit(t: Array, totals: dict[str, Array]) -> dict[str, Array]:
            return jax.tree.map(lambda total, mean: total.at[t].add(weight * mean), totals, means(whole, start, t))

        whole = lax.fori_loop(start, stop, grow, opened(model, start))
        return lax.fori_loop(start, stop, credit, totals)

    zero = jnp.int32(0)
    shapes = jax.eval_shape(lambda: means(opened(model, zero), zero, zero))
    totals = {name: jnp.zeros((len(values), *kind.shape), kind.dtype) for name, kind in shapes.items()}
    totals = span._replace(limit=count).loop(include, totals, 0, len(segments))
    is_pointwise = agreement(model, series.x)[1]
    known = {name: jnp.where(~missing & is_pointwise[name], total.T, jnp.nan).T for name, total in totals.items()}
    return {"value": jax.tree.map(lambda total: within(series, total), known)}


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
    plan = Plan(
        "parameters", "Use fewer series a call.", 1e6, width, held, 10 * batch.n, stages=1, loops=size / batch.n
    )
    totals = run(_kernel, batch, plan, {"value": 1}, padded, counts)["value"]
    return {name: total / len(changes) for name, total in totals.items()}


def generator(key: Key) -> np.random.Generator:
    with scope():
        return np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))


def exactly(changes: int, n: int) -> np.ndarray:
    """The `allowed` of `jobs.run_counted`, for n values."""
    if whole_number("changes", changes, 0) >= n:
        raise InputError(f"{n} values have room for at most {n - 1} changes, not {changes}. Ask for fewer.")
    return np.arange(changes + 1) == changes


def counts(batch: Batch, slots: int | None, most: int) -> Values:
    if is_joined(batch.series.model):
        each = np.pad(joined.weighted(batch, slots, None, "count").estimates["count"], [(0, 0), (0, most)])
        return np.column_stack([each[:, :most], each[:, most:].sum(1)])
    plan = plans.smoothing("count", batch, slots, most + 2, most + 1)
    return run(smoothing.count_kernel, batch, plan, {}, slots=slots, most=most)["value"]


def segmentations(batch: Batch, slots: int | None, changes: int | None, draws: int, key: Key) -> Values:
    """Return masks of changes along (series, index, draw); or for a `JoinedTrend`, their kinds."""
    if is_joined(batch.series.model):
        allowed = None if changes is None else exactly(changes, batch.n)
        return joined.segmentations(batch, slots, allowed, draws, generator(key))
    if changes is not None:
        return jobs.run_counted(batch, slots, exactly(changes, batch.n), key=key, draws=draws)["sample"]
    plan, keys = plans.smoothing("sample", batch, slots, 1, draws * batch.n / 4), jobs.keys_for(key, batch)
    plan = plan._replace(
        step=plan.step + SAMPLE_COST * draws, held=plan.held + plan.kept, cached=plan.cached or plan.step
    )
    return run(smoothing.sample_kernel, batch, plan, {"value": 1}, keys, slots=slots, draws=draws)["value"]


def parameter_means(
    ready: Integrated, slots: int | None, changes: int | None, change: Values | None = None
) -> dict[str, Values]:
    """`change` is P(i), if that is at hand."""
    batch = with_draws(ready.proposed, share=2.0) if ready.proposed and ready.is_table else ready.evidence
    if is_joined(batch.series.model):
        kinds = segmentations(batch, slots, changes, segmentations_for(batch), 0)
        plan = plans.joined_lines("parameters", batch, kinds.shape[-1])
        return dict(run(lines.mean_kernel, batch, plan, {"value": 1}, Along(kinds))["value"])
    segments = None
    # The weights must be those of the pass that takes the means.
    if changes is not None:
        outputs = jobs.run_counted(batch, slots, exactly(changes, batch.n), keep=True)
        change, segments = outputs["change"], outputs["segments"]
    elif change is None or ready.is_table:
        change = jobs.run_smooth(batch, slots)["change"]
    plan = plans.forward("parameters", batch, slots, held=20 * batch.n, kept=4 * batch.n)._replace(slowness=16, loops=2)
    extra = Along(change), Along(segments, 1 if slots else 2)
    means: dict[str, Values] = {}
    means |= run(smoothing.parameter_kernel, batch, plan, {"value": 1}, *extra, slots=slots)["value"]
    if batch.on_host and has_sites_along(batch.series.model):
        drawn = segmentations(ready.evidence, slots, changes, segmentations_for(batch), 0)
        means |= means_along(batch, np.transpose(drawn, (2, 0, 1)))
    return means
