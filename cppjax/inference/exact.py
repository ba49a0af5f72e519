"""`exact`, and its pruned form for long series.

A model with a closed form goes straight to `runtime/jobs.py`. A numerical model is first integrated to a table of
evidences, and shared unknowns are averaged over.
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from cppjax.hazards import HazardLike
from cppjax.inference import joined
from cppjax.inference.posterior import Posterior, when_read
from cppjax.inference.results import labelled
from cppjax.integration import evidence as integration
from cppjax.integration.unknowns import averaged
from cppjax.integration.unknowns.integral import integrate, is_cheap_at_every_time
from cppjax.models.joined import is_joined
from cppjax.models.numerical import is_numerical
from cppjax.numerics.scope import scope
from cppjax.numerics.summaries import namespace
from cppjax.numerics.types import Data, Values
from cppjax.runtime import jobs, plans
from cppjax.runtime.batch import Batch
from cppjax.runtime.driver import Fields, fields_in, with_added_error
from cppjax.runtime.meshes import anywhere
from cppjax.runtime.preparation import DEFAULT_HAZARD, ModelLike


def _averaged_fields(batch: Batch, slots: int | None, second_last: bool, history: bool) -> Fields:
    if not (batch.on_host or slots) and averaged.fits_a_trace(batch):
        return batch.unflatten(averaged.run_in_trace(batch, second_last, history))
    if batch.on_host:  # the caller may go on to change the input
        batch = dataclasses.replace(batch, series=jax.tree.map(np.array, batch.series))
    nodes, fields, along = (
        averaged.with_history(batch) if history else integrate(batch, slots, every_time=is_cheap_at_every_time(batch))
    )
    fields = batch.unflatten(fields | fields_in(along, "changed", "history"))
    later: dict[str, Callable[[], Values]] = {}
    if "changed" not in fields:
        later["changed"] = lambda: batch.unflatten(integrate(batch, slots, every_time=True).along["changed"])
    if second_last:
        later["second_last"] = lambda: batch.unflatten(averaged.second_last_of(nodes, slots))
    is_now = bool(batch.series.model._fingerprints)  # a subclass's methods may compute something else later
    return fields | fields_in(
        {name: compute() if is_now else when_read(compute) for name, compute in later.items()}, *later
    )


def _fields(batch: Batch, candidates: int | None, second_last: bool, history: bool) -> Fields:
    slots = plans.slots_needed(batch, candidates)
    if is_joined(batch.series.model):
        return joined.posterior_fields(batch, slots, second_last, history)
    if batch.series.unknowns:
        return _averaged_fields(batch, slots, second_last, history)
    if is_numerical(batch.series.model):
        ready = integration.integrated(batch)
        outputs = jobs.run_exact(ready.evidence, slots, second_last=second_last, history=history)
        return batch.unflatten(with_added_error(outputs, ready.error))
    if second_last and not history and jobs.can_defer(batch, slots):
        outputs, second_pass = jobs.run_deferring(batch, slots)
        return batch.unflatten(outputs) | {"second_last": when_read(lambda: batch.unflatten(second_pass()))}
    return batch.unflatten(jobs.run_exact(batch, slots, second_last=second_last, history=history))


@anywhere
def exact(
    x: Data,
    model: ModelLike = None,
    hazard: HazardLike = DEFAULT_HAZARD,
    *,
    lengths: Data | None = None,
    second_last: bool = True,
    history: bool = False,
) -> Posterior:
    """The exact posterior of the latest changes, in O(n^2) time and O(n) memory a series.

    This is the run-length posterior of Adams and MacKay, and of Fearnhead, and the fixed point of `jacobi`.
    `log_evidence` can be differentiated in the hazard and the model's parameters.

    Args:
        x: Series of shape `(..., n)`, or `(..., n, d)` for a model that takes rows. NaN is missing.
            pandas, Polars and xarray objects keep their labels, and their time axis is found.
        model: A model. A family, its name, or None for `Normal`, is scaled to each series. A parameter that is
            given as a NumPyro distribution is one unknown for all of a series' segments, and is integrated out.
        hazard: The prior probability of a change at each index, which broadcasts against the batch; or a prior from
            `cppjax.hazards`; or a NumPyro distribution.
        lengths: The length of each series, if they differ.
        second_last: Whether to give P(i++). It takes a second pass, which outside `jit` waits until it is read.
        history: Whether to keep P(i+) after every value, which takes O(n^2) memory.

    Returns:
        A `Posterior`, whose `last[..., i]` is the probability that the latest change is at i.

    Raises:
        InputError: If an option is out of range, or a value is infinite or does not suit the model.

    Examples:
        >>> x = cppjax.datasets.steps([0, 9], 10)
        >>> int(cppjax.exact(x).last.argmax())
        10
    """
    batch, view = labelled(x, model, hazard, lengths, takes_resident=True, takes_joined=True)
    return Posterior(**_fields(batch, None, second_last, history))._seen_through(view)


@anywhere
def pruned(
    x: Data,
    model: ModelLike = None,
    hazard: HazardLike = DEFAULT_HAZARD,
    *,
    candidates: int = 256,
    lengths: Data | None = None,
    second_last: bool = True,
) -> Posterior:
    """`exact` with a fixed number of candidate starts: linear time, and equal to it while n <= `candidates`.

    Neighbouring starts are merged, and what a start absorbed is reported evenly over the indices it came from.
    `.merged` says how coarse that is; the manual relates it to the error. Other arguments are those of `exact`.

    Returns:
        A `Posterior`.

    Raises:
        InputError: If an option is out of range, or a value is infinite or does not suit the model.

    Examples:
        >>> x = cppjax.datasets.steps([0, 9], 10)
        >>> int(cppjax.pruned(x, candidates=8).last.argmax())
        10
    """
    batch, view = labelled(x, model, hazard, lengths, takes_resident=True, takes_joined=True)
    fields = _fields(batch, candidates, second_last, False)
    if not is_joined(batch.series.model):  # its filter does not keep count
        with scope(batch.is_known):
            fields.setdefault("merged", 0 * namespace(fields["log_evidence"]).abs(fields["log_evidence"]))
    return Posterior(**fields)._seen_through(view)
