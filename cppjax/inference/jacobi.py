"""Downey's Jacobi recursion."""

from cppjax.engine import evidence as integration
from cppjax.engine import jobs
from cppjax.engine.averaging import jobs as averaged
from cppjax.engine.batch import DEFAULT_HAZARD, ModelLike
from cppjax.engine.fields import Fields
from cppjax.engine.meshes import anywhere
from cppjax.hazards import HazardLike
from cppjax.inference.posterior import Posterior
from cppjax.inference.view import labelled
from cppjax.numerics.kinds import Data, Key


@anywhere
def jacobi(
    x: Data,
    model: ModelLike = None,
    hazard: HazardLike = DEFAULT_HAZARD,
    *,
    sweeps: int | None = None,
    order: str = "jacobi",
    tol: float | None = None,
    window: int | None = None,
    evidence: str = "marginal",
    key: Key | None = None,
    lengths: Data | None = None,
    history: bool = False,
) -> Posterior:
    """The paper's approximation to P(i+) and P(i++), in O(n^3) time and O(n^2) memory a series.

    A sweep is one step of a Gibbs chain over the last two changes. It converges on `exact`, but very slowly
    after several large changes; `compare` measures the gap. Arguments not listed are those of `exact`.
    Over an unknown, its answers are averaged with the exact weights.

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
        A `Posterior`, with the `sweeps` made and the `residual` after each value.

    Raises:
        InputError: If an option is out of range, or a value is infinite or does not suit the model.

    Examples:
        >>> x = cppjax.datasets.steps([0, 9], 10)
        >>> int(cppjax.jacobi(x).last.argmax())
        10
    """
    batch, view = labelled(x, model, hazard, lengths, others=key)
    options = jobs.JacobiOptions(
        sweeps=sweeps, order=order, tol=tol, window=window, evidence=evidence, key=key, history=bool(history)
    )
    if averaged.has_priors(batch):
        outputs = averaged.run_jacobi(batch, **options)
    else:
        ready = integration.ready(batch.having(unknowns=None))
        outputs = Fields(**jobs.run_jacobi(ready.evidence, **options), **ready.fields)
    return Posterior(**batch.unflatten(outputs))._seen_through(view)
