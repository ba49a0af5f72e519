"""The further passes that a `Smoothed` makes over its data, for a flat batch without unknowns."""

import numpy as np

from cppjax.engine import jobs, plans
from cppjax.engine.arrays import whole_number
from cppjax.engine.batch import Batch
from cppjax.engine.driver import Along, run
from cppjax.engine.evidence import Ready
from cppjax.engine.proposals import with_draws
from cppjax.errors import InputError
from cppjax.inference import along
from cppjax.numerics.kinds import Key, Values
from cppjax.recursions import smooth as smoothing

SAMPLE_COST = 8  # of one draw at one step, in array elements: a random number and a search


def exactly(changes: int, n: int) -> np.ndarray:
    """The `allowed` of `jobs.run_counted`, for n values."""
    if whole_number("changes", changes, 0) >= n:
        raise InputError(f"{n} values have room for at most {n - 1} changes, not {changes}. Ask for fewer.")
    return np.arange(changes + 1) == changes


def counts(batch: Batch, slots: int | None, most: int) -> Values:
    plan = plans.smoothing("count", batch, slots, most + 2, most + 1)
    return run(smoothing.count_kernel, batch, plan, {}, slots=slots, most=most)["count"]


def segmentations(batch: Batch, slots: int | None, changes: int | None, draws: int, key: Key) -> Values:
    """`(series, n, draws)`"""
    if changes is not None:
        return jobs.run_counted(batch, slots, exactly(changes, batch.n), key=key, draws=draws)["sample"]
    plan, keys = plans.smoothing("sample", batch, slots, 1, draws * batch.n / 4), jobs.keys_for(key, batch)
    plan = plan._replace(
        step=plan.step + SAMPLE_COST * draws, held=plan.held + plan.kept, cached=plan.cached or plan.step
    )
    return run(smoothing.sample_kernel, batch, plan, {"sample": 1}, keys, slots=slots, draws=draws)["sample"]


def parameter_means(
    ready: Ready, slots: int | None, changes: int | None, change: Values | None = None
) -> dict[str, Values]:
    """`change` is P(i), if that is at hand."""
    batch = with_draws(ready.proposed, share=2.0) if ready.proposed and ready.is_table else ready.evidence
    segments = None
    # The weights must be those of the pass that takes the means.
    if changes is not None:
        outputs = jobs.run_counted(batch, slots, exactly(changes, batch.n), keep=True)
        change, segments = outputs["change"], outputs["segments"]
    elif change is None or ready.is_table:
        change = jobs.run_smooth(batch, slots)["change"]
    plan = plans.forward("parameters", batch, slots, held=20 * batch.n, kept=4 * batch.n)._replace(slowness=16)
    extra = Along(change), Along(segments, 1 if slots else 2)
    means = run(smoothing.parameter_kernel, batch, plan, {"parameters": 1}, *extra, slots=slots)["parameters"]
    if batch.on_host and along.has_sites_along(batch.series.model):
        drawn = segmentations(ready.evidence, slots, changes, along.segmentations_for(batch), 0)
        means |= along.means_along(batch, np.transpose(drawn, (2, 0, 1)))
    return means
