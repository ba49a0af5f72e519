"""Downey's Jacobi recursion."""

from typing import Any

from cppjax.engine.arrays import one_of, positive, whole_number
from cppjax.engine.batch import DEFAULT_HAZARD, Batch, ModelLike, prepare
from cppjax.engine.driver import Plan, padded_length, run
from cppjax.inference.posterior import TIME_AXES, Posterior
from cppjax.recursions import jacobi as jacobi_matrix
from cppjax.recursions import jacobi_direct
from cppjax.recursions.forward import plan
from cppjax.recursions.segments import keys_for, uses_moments
from cppjax.recursions.sweep import Schedule

DEFAULT_CAP = 1000


def solve(
    batch: Batch,
    *,
    sweeps: int | None = None,
    order: str = "jacobi",
    tol: float | None = None,
    window: int | None = None,
    evidence: str = "marginal",
    key: Any = None,
    history: bool = False,
) -> dict[str, Any]:
    """The fields of a `Posterior`, for a flat batch."""
    count = whole_number("sweeps", (1 if tol is None else DEFAULT_CAP) if sweeps is None else sweeps)
    gauss_seidel = one_of("order", order, ("jacobi", "gauss-seidel")) != "jacobi"
    schedule = Schedule(gauss_seidel, count == 1, tol is not None)
    limits = [count, 0.0 if tol is None else positive("tol", tol)]
    budget = batch.xp.tile(batch.xp.asarray(limits, batch.series.x.dtype), (batch.size, 1))
    if window is not None and whole_number("window", window, 3) >= batch.n:
        window = None
    n, moments = padded_length(batch.n), uses_moments(batch.series.model, evidence)
    direct = moments or window is not None
    keys = keys_for(evidence, key, batch) if direct else None

    square = (window or n) ** 2
    filtering = 0 if moments else plan("", batch, window).held
    advice = "Use cppjax.exact or cppjax.pruned, or pass window=" + (
        ", and leave out history=True." if history else "."
    )
    cost = Plan(
        "jacobi",
        advice,
        2 * square,
        8 * square + filtering + history * n**2 + 6 * n,
        5 * n + history * batch.n**2,
    )
    options = {"schedule": schedule, "history": bool(history)}
    if direct:
        return run(
            jacobi_direct.kernel,
            batch,
            cost,
            TIME_AXES,
            budget,
            keys,
            window=window,
            evidence=evidence,
            **options,
        )
    cost = cost._replace(cached=2 * filtering, stages=4 if n <= 256 else 8)  # each stage sets up its own matrices
    return run(jacobi_matrix.kernel, batch, cost, TIME_AXES, budget, **options)


def jacobi(
    x: Any,
    model: ModelLike = None,
    hazard: Any = DEFAULT_HAZARD,
    *,
    sweeps: int | None = None,
    order: str = "jacobi",
    tol: float | None = None,
    window: int | None = None,
    evidence: str = "marginal",
    key: Any = None,
    lengths: Any = None,
    history: bool = False,
) -> Posterior:
    """The paper's approximation to P(i+) and P(i++), in O(n^3) time and O(n^2) memory a series.

    A sweep is one step of a Gibbs chain over the last two changes. It converges on `exact`, but very slowly
    after several large changes; `compare` measures the gap. Arguments not listed are those of `exact`.

    Args:
        sweeps: Sweeps after each value: 1 by default, or with `tol` a cap, 1,000 by default.
        order: "jacobi" updates P(i++) from the old P(i+), and "gauss-seidel" from the new one.
        tol: Stop sweeping once a sweep moves the beliefs by at most this total variation.
        window: Keep this many starts, so that a step's cost stops growing. Older mass is pooled, and
            reported at the latest start that left while it was the likeliest.
        evidence: "marginal" integrates over the prior. "draw" and "plugin" are the paper's: they score a
            segment at a draw from its own posterior, or at estimates, and so favour changes.
        key: A seed or JAX key, for `evidence="draw"`.
    """
    batch = prepare(x, model, hazard, lengths, others=key)
    outputs = solve(
        batch, sweeps=sweeps, order=order, tol=tol, window=window, evidence=evidence, key=key, history=history
    )
    return Posterior(**batch.unflatten(outputs))
