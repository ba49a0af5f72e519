"""The paper's direct methods, for a series known to hold at most one change."""

from cppjax.engine import evidence as integration
from cppjax.engine import jobs, plans
from cppjax.engine.averaging.jobs import has_priors
from cppjax.engine.batch import DEFAULT_HAZARD, ModelLike
from cppjax.engine.fields import Fields, plus_error
from cppjax.engine.meshes import anywhere
from cppjax.errors import InputError
from cppjax.hazards import HazardLike
from cppjax.inference.posterior import Posterior
from cppjax.inference.view import labelled
from cppjax.models.base import is_traced
from cppjax.numerics.kinds import Data, Key


def _direct(
    x: Data, model: ModelLike, hazard: HazardLike, evidence: str, key: Key | None, lengths: Data | None, certain: bool
) -> Posterior:
    batch, view = labelled(x, model, hazard, lengths, others=key)
    if certain and not is_traced(batch.series.length) and (batch.series.length < 2).any():
        raise InputError("A series of one value has no room for a change. Use at_most_one.")
    if has_priors(batch):
        raise InputError(
            "The direct methods take no unknowns. Use smooth(x, model, changes=1), whose .change is the same."
        )
    plans.slots_needed(batch, None)
    ready = integration.ready(batch.having(unknowns=None))
    outputs = Fields(**jobs.run_single(ready.evidence, evidence, key, certain))
    return Posterior(**batch.unflatten(plus_error(outputs, ready.error)))._seen_through(view)


@anywhere
def exactly_one(
    x: Data, model: ModelLike = None, *, evidence: str = "marginal", key: Key | None = None, lengths: Data | None = None
) -> Posterior:
    """`.last` given that there is exactly one change, equally likely anywhere (the paper's Section 3.1).

    The arguments are those of `jacobi`.

    Returns:
        A `Posterior`, whose `last[0]` is 0.

    Raises:
        InputError: If an option is out of range, or a value is infinite or does not suit the model.

    Examples:
        >>> x = cppjax.datasets.steps([0, 9], 10)
        >>> int(cppjax.exactly_one(x).last.argmax())
        10
    """
    return _direct(x, model, DEFAULT_HAZARD, evidence, key, lengths, True)


@anywhere
def at_most_one(
    x: Data,
    model: ModelLike = None,
    hazard: HazardLike = DEFAULT_HAZARD,
    *,
    evidence: str = "marginal",
    key: Key | None = None,
    lengths: Data | None = None,
) -> Posterior:
    """`.last` given that there is no change or one (the paper's Section 3.2). The arguments are those of `jacobi`.

    Returns:
        A `Posterior`, whose `last[0]` is the probability of no change.

    Raises:
        InputError: If an option is out of range, or a value is infinite or does not suit the model.

    Examples:
        >>> x = cppjax.datasets.steps([0, 9], 10)
        >>> int(cppjax.at_most_one(x).last.argmax())
        10
    """
    return _direct(x, model, hazard, evidence, key, lengths, False)
