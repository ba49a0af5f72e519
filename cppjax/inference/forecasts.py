"""Forecasts, scores and tracked parameters: what the filter says after each value.

Each is a mixture over the start of the current segment, whose weights are those of the exact, the pruned or the Jacobi
recursion.
"""

from typing import TYPE_CHECKING

import jax
import numpy as np

from cppjax.errors import InputError
from cppjax.hazards import HazardLike
from cppjax.inference import joined
from cppjax.inference.predictive import Predictive, known_columns
from cppjax.inference.results import Parts, Result, labelled
from cppjax.integration import evidence as integration
from cppjax.integration.unknowns import averaged
from cppjax.integration.unknowns.integral import integrate
from cppjax.models.joined import is_joined
from cppjax.numerics.marginal import Marginal
from cppjax.numerics.types import Data, Values
from cppjax.recursions import tracking
from cppjax.recursions.predictive import Forecast
from cppjax.recursions.tracking import Estimate
from cppjax.runtime import jobs, plans
from cppjax.runtime.arguments import one_of, probability
from cppjax.runtime.batch import Batch
from cppjax.runtime.driver import Along, Kernel, Outputs, run
from cppjax.runtime.layout import padded_length
from cppjax.runtime.meshes import anywhere
from cppjax.runtime.preparation import DEFAULT_HAZARD, ModelLike

if TYPE_CHECKING:
    import pandas as pd


class Tracked(Result, dict[str, Estimate]):
    """A dict of each parameter's `Estimate`, whose arrays are `(..., n)`. It shows itself as other results do.

    Attributes:
        shared: The posterior of each unknown after the last value, as in `Posterior`.
    """

    _batch_axes = 0
    shared: dict[str, Marginal] | None = None

    def _parts(self) -> Parts:
        if not self:
            raise InputError("This model has no parameters to track. Give it a posterior method.")
        along: dict[str, Values] = {}
        lead = self._batch_axes + 1
        for name, estimate in self.items():
            for place in np.ndindex(estimate.mean.shape[lead:]):
                title = self._view.entry(name, place)
                along |= {
                    title + end: bound[(..., *place)]
                    for end, bound in zip(("", "_low", "_high"), estimate, strict=True)
                }
        return next(iter(along.values())).shape[:-1], along, {}

    def _finding(self, fields: dict[str, np.ndarray], time: "pd.Index") -> str:
        from cppjax.io.text import label, number

        last = fields["length"] - 1
        numbers = {
            name: [number(fields[name + end][last]) for end in ("", "_low", "_high")]
            for name in fields
            if f"{name}_low" in fields
        }
        return f"at {label(time[last])}, " + ", ".join(
            f"{label(k)} {v[0]} ({v[1]} to {v[2]})" for k, v in numbers.items()
        )

    def __repr__(self) -> str:
        return super().__repr__() if self else "{}"


def _tracked(batch_axes: int, children: tuple[dict[str, Estimate], dict[str, Marginal] | None]) -> Tracked:
    tracked = Tracked(children[0])
    tracked._batch_axes, tracked.shared = batch_axes, children[1]
    return tracked


jax.tree_util.register_pytree_node(
    Tracked, lambda tracked: ((dict(tracked), tracked.shared), tracked._batch_axes), _tracked
)


def _slots(batch: Batch, method: str, sweeps: int | None, candidates: int | None) -> int | None:
    by_jacobi = one_of("method", method, ("exact", "jacobi")) == "jacobi"
    if (candidates if by_jacobi else sweeps) is not None:
        raise InputError('sweeps= goes with method="jacobi", and candidates= with method="exact".')
    if by_jacobi and batch.series.unknowns:
        raise InputError(
            'Jacobi gives no evidence by which to weigh an unknown as the values come in. Use method="exact", or '
            "give a number."
        )
    return plans.slots_needed(batch, candidates)


def _run(
    kernel: Kernel[Outputs], batch: Batch, method: str, sweeps: int | None, slots: int | None, *extra: Values
) -> tuple[Batch, Outputs]:
    """The batch that the kernel ran on, and its outputs."""
    ready, history = integration.integrated(batch), None
    batch = ready.evidence if kernel is tracking.score_kernel else ready.full
    if method == "jacobi":
        history = jobs.run_jacobi(ready.evidence, jobs.JacobiOptions(sweeps, history=True))["history"]
    elif batch is not ready.evidence and slots is None:
        history = jobs.run_exact(ready.evidence, history=True)["history"]  # a table has had more draws
    held = 0 if history is None else 2 * padded_length(batch.n) ** 2
    plan = plans.forward("A forecast", batch, slots, held=held, kept=6 * batch.n)
    if kernel is tracking.state_kernel:
        plan = plan._replace(kept=plan.step)
    if kernel is tracking.track_kernel:
        plan = plans.tracking(batch, slots, held)
    return batch, run(kernel, batch, plan, {"value": 1}, Along(history, 2), *extra, slots=slots)


@anywhere
def predict(
    x: Data,
    model: ModelLike = None,
    hazard: HazardLike = DEFAULT_HAZARD,
    *,
    known: Data | None = None,
    method: str = "exact",
    sweeps: int | None = None,
    candidates: int | None = None,
    lengths: Data | None = None,
) -> Predictive:
    """The distribution of the value after each series' last (the paper's Section 1.2).

    Arguments not listed are those of `exact`.

    Args:
        known: The next row's given columns (covariates, exposure or trials), for a model that has them.
        method: Whose P(i+) weighs the mixture: "exact" or "jacobi".
        sweeps: For "jacobi", its sweeps after each value. Without them the weights are plain `jacobi`'s.
        candidates: For "exact", prune to this many starts.

    Returns:
        A `Predictive`, with its mean, quantiles, density and draws.

    Raises:
        InputError: If an option is out of range, or a value is infinite or does not suit the model.

    Examples:
        >>> x = cppjax.datasets.steps([0, 9], 10)
        >>> bool(7 < cppjax.predict(x).mean < 10)
        True
    """
    batch, view = labelled(x, model, hazard, lengths, others=known, takes_joined=method != "jacobi")
    known = known_columns(batch.series.model, known, batch.shape, batch.series.x.dtype, batch.xp)
    slots, shared = _slots(batch, method, sweeps, candidates), None
    if is_joined(batch.series.model):
        forecast, shared = joined.forecast(batch, slots, known)
    elif batch.series.unknowns:
        forecast, shared = averaged.forecast(batch, slots, known)
    else:
        batch, outputs = _run(tracking.state_kernel, batch, method, sweeps, slots)
        forecast = Forecast(batch.series.model, outputs["state"], batch.series.hazard, known, outputs["recent"])
    return Predictive(forecast, batch.shape, batch.on_host, batch.home, None, batch.unflatten(shared))._seen_through(
        view
    )


@anywhere
def score(
    x: Data,
    model: ModelLike = None,
    hazard: HazardLike = DEFAULT_HAZARD,
    *,
    method: str = "exact",
    sweeps: int | None = None,
    candidates: int | None = None,
    lengths: Data | None = None,
) -> Values:
    """`(..., n)` Each value's log density under the predictive made just before it; 0 where it is missing.

    For "exact" these sum to the log evidence. The arguments are those of `predict`.

    Returns:
        `(..., n)` The log densities.

    Raises:
        InputError: If an option is out of range, or a value is infinite or does not suit the model.

    Examples:
        >>> x = cppjax.datasets.steps([0, 9], 10)
        >>> int(cppjax.score(x).argmin())  # the first value after the change is the greatest surprise
        10
    """
    batch, _ = labelled(x, model, hazard, lengths)
    slots = _slots(batch, method, sweeps, candidates)
    if batch.series.unknowns:
        return batch.unflatten(integrate(batch, slots, every_time=True).along["scores"])
    return batch.unflatten(_run(tracking.score_kernel, batch, method, sweeps, slots)[1]["value"])


@anywhere
def track(
    x: Data,
    model: ModelLike = None,
    hazard: HazardLike = DEFAULT_HAZARD,
    *,
    coverage: float = 0.9,
    method: str = "exact",
    sweeps: int | None = None,
    candidates: int | None = None,
    lengths: Data | None = None,
) -> Tracked:
    """`(..., n)` The current segment's parameters after each value, with intervals of the given `coverage`.

    Each interval inverts a mixture's CDF, so pass `candidates` beyond a few hundred values. Other arguments
    are those of `predict`.

    Returns:
        A dict of an `Estimate` for each parameter, which also prints and plots.

    Raises:
        InputError: If an option is out of range, or a value is infinite or does not suit the model.

    Examples:
        >>> x = cppjax.datasets.steps([0, 9], 10)
        >>> bool(7 < cppjax.track(x)["mean"].mean[-1] < 10)
        True
    """
    batch, view = labelled(x, model, hazard, lengths)
    slots, coverage, shared = _slots(batch, method, sweeps, candidates), probability("coverage", coverage), None
    if batch.series.unknowns:
        estimates, shared = averaged.track(batch, slots, coverage)
    else:
        coverages = batch.xp.full(batch.size, coverage, batch.series.x.dtype)
        estimates = _run(tracking.track_kernel, batch, method, sweeps, slots, coverages)[1]["value"]
    return _tracked(len(batch.shape), batch.unflatten((estimates, shared)))._seen_through(view)
