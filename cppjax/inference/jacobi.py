"""The paper's methods: the Jacobi recursion, and the direct ones for a series with at most one change.

The equations are in `recursions/jacobi/` and `recursions/open_segments.py`.
"""

from cppjax.errors import InputError
from cppjax.hazards import HazardLike
from cppjax.inference.posterior import Posterior
from cppjax.inference.results import labelled
from cppjax.integration import evidence as integration
from cppjax.integration.unknowns import averaged
from cppjax.integration.unknowns.averaged import has_priors
from cppjax.models.base import is_traced
from cppjax.models.numerical import is_numerical
from cppjax.numerics.types import Data, Key
from cppjax.runtime import jobs, plans
from cppjax.runtime.driver import Fields, with_added_error
from cppjax.runtime.meshes import anywhere
from cppjax.runtime.preparation import DEFAULT_HAZARD, ModelLike


class _Unasked(str):
    """A default that can be told from the same word given by the caller."""


JACOBI, MARGINAL = _Unasked("jacobi"), _Unasked("marginal")


def asked(word: str) -> str | None:
    return None if isinstance(word, _Unasked) else word


@anywhere
def jacobi(
    x: Data,
    model: ModelLike = None,
    hazard: HazardLike = DEFAULT_HAZARD,
    *,
    sweeps: int | None = None,
    order: str = JACOBI,
    tol: float | None = None,
    window: int | None = None,
    evidence: str = MARGINAL,
    key: Key | None = None,
    lengths: Data | None = None,
    history: bool = False,
) -> Posterior:
    """P(i+) and P(i++) by the paper's recursion, in O(n^3) time and O(n^2) memory a series.

    A sweep is one step of a Gibbs chain over the last two changes. It converges on `exact`, but very slowly
    after several large changes. So the plain call sweeps once after each value, and wherever that leaves P(i+)
    more than 0.01 from the solution in total variation, it takes the solution and goes on from there.

    Giving any of `sweeps`, `order`, `tol`, `window` or `evidence`, even at its default, runs the paper's iteration
    alone, which may be far off. Arguments not listed are those of `exact`. Over an unknown, the answers are averaged
    with the exact weights.

    Args:
        sweeps: Sweeps after each value: 1 by default, or with `tol` a cap, 1,000 by default.
        order: "jacobi" updates P(i++) from the old P(i+), and "gauss-seidel" from the new one.
        tol: Stop sweeping once a sweep moves the beliefs by at most this total variation.
        window: Keep this many starts, so that a step's cost stops growing. Older mass is pooled, and
            reported at the latest start that left while it was the likeliest.
        evidence: "marginal" integrates over the prior. "draw" and "plugin" are the paper's: they score a
            segment at a draw from its own posterior, or at estimates, and so favour changes.
        key: A seed or JAX key, for `evidence="draw"`.

    Returns:
        A `Posterior`, with the `sweeps` made and the `residual` after each value. The plain call marks
        where it took the solution in `solved`. The iteration alone has its measured `error`, unless it has a window,
        the paper's evidence or a shared sigma, for which no exact pass is made.

    Raises:
        InputError: If an option is out of range, or a value is infinite or does not suit the model.

    Examples:
        >>> x = cppjax.datasets.steps([0, 9], 10)
        >>> int(cppjax.jacobi(x).last.argmax())
        10
    """
    batch, view = labelled(x, model, hazard, lengths, others=key, takes_resident=True)
    options = jobs.JacobiOptions(sweeps, asked(order), tol, window, asked(evidence), key, bool(history))
    if batch.series.unknowns:
        outputs = averaged.run_jacobi(batch, options)
    elif is_numerical(batch.series.model):
        ready = integration.integrated(batch)
        outputs = with_added_error(jobs.run_jacobi(ready.evidence, options), ready.error)
    else:
        outputs = jobs.run_jacobi(batch, options)
    return Posterior(**batch.unflatten(outputs))._seen_through(view)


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
    ready = integration.integrated(batch.having(unknowns=None))
    outputs = Fields(**jobs.run_single(ready.evidence, evidence, key, certain))
    return Posterior(**batch.unflatten(with_added_error(outputs, ready.error)))._seen_through(view)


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
