"""The exact posterior, and its pruned form for long series."""

from typing import Any

from cppjax.engine import evidence as integration
from cppjax.engine import jobs, plans
from cppjax.engine.batch import DEFAULT_HAZARD, Batch, ModelLike
from cppjax.engine.meshes import anywhere
from cppjax.inference.posterior import Deferred, Posterior
from cppjax.inference.view import labelled
from cppjax.models.shared_sigma import Coupled
from cppjax.numerics.scope import scope


def _fields(batch: Batch, candidates: int | None, second_last: bool, history: bool) -> dict[str, Any]:
    slots, ready = plans.slots_needed(batch, candidates), integration.ready(batch)
    if second_last and not history and jobs.can_defer(batch, slots):
        outputs, second_pass = jobs.run_deferring(batch, slots)
        return batch.unflatten(outputs) | {"second_last": Deferred(lambda: batch.unflatten(second_pass()))}
    return batch.unflatten(
        jobs.run_exact(ready.evidence, slots, second_last=second_last, history=history) | ready.fields
    )


@anywhere
def exact(
    x: Any,
    model: ModelLike = None,
    hazard: Any = DEFAULT_HAZARD,
    *,
    lengths: Any = None,
    second_last: bool = True,
    history: bool = False,
) -> Posterior:
    """The exact posterior of the latest changes, in O(n^2) time and O(n) memory a series.

    This is the run-length posterior of Adams and MacKay, and of Fearnhead, and the fixed point of `jacobi`.
    `log_evidence` can be differentiated in the hazard and the model's parameters.

    Args:
        x: Series of shape `(..., n)`, or `(..., n, d)` for a model that takes rows. NaN is missing.
            pandas, Polars and xarray objects keep their labels, and their time axis is found.
        model: A model. A family, its name, or None for `Normal`, is scaled to each series.
        hazard: The prior probability of a change at each index, which broadcasts against the batch; or a prior from
            `cppjax.hazards`.
        lengths: The length of each series, if they differ.
        second_last: Whether to give P(i++). It takes a second pass, which outside `jit` waits until it is read.
        history: Whether to keep P(i+) after every value, which takes O(n^2) memory.
    """
    batch, view = labelled(x, model, hazard, lengths)
    return Posterior(**_fields(batch, None, second_last, history))._seen_through(view)


@anywhere
def pruned(
    x: Any,
    model: ModelLike = None,
    hazard: Any = DEFAULT_HAZARD,
    *,
    candidates: int = 256,
    lengths: Any = None,
    second_last: bool = True,
) -> Posterior:
    """`exact` with a fixed number of candidate starts: linear time, and equal to it while n <= `candidates`.

    Neighbouring starts are merged, and what a start absorbed is reported evenly over the indices it came from.
    `.merged` says how coarse that is; the manual relates it to the error. Other arguments are those of `exact`.
    """
    batch, view = labelled(x, model, hazard, lengths)
    if isinstance(batch.series.model, Coupled):
        raise batch.series.model.refusal()
    fields = _fields(batch, candidates, second_last, False)
    with scope(batch.on_host):
        fields.setdefault("merged", 0 * abs(fields["log_evidence"]))
    return Posterior(**fields)._seen_through(view)
