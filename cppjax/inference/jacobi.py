"""Downey's Jacobi recursion."""

from cppjax.engine import evidence as integration
from cppjax.engine import jobs
from cppjax.engine.averaging import jobs as averaged
from cppjax.engine.batch import DEFAULT_HAZARD, ModelLike
from cppjax.engine.fields import plus_error
from cppjax.engine.meshes import anywhere
from cppjax.hazards import HazardLike
from cppjax.inference.posterior import Posterior
from cppjax.inference.view import labelled
from cppjax.numerics.kinds import Data, Key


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
    ready = integration.Ready(batch) if batch.series.unknowns else integration.ready(batch)
    outputs = plus_error(averaged.run_jacobi(ready.evidence, options), ready.error)
    return Posterior(**batch.unflatten(outputs))._seen_through(view)
