"""Which form of the recursion a call runs, for one series."""

import functools
from collections.abc import Callable
from typing import NotRequired, TypedDict

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap

from cppjax.hazards import Chances
from cppjax.models.series import Series, is_sound, within
from cppjax.numerics.kinds import Values
from cppjax.numerics.loops import Span
from cppjax.numerics.pacing import at_pace
from cppjax.recursions.exact import log_history
from cppjax.recursions.jacobi import cpu, equations, paper_evidence, window
from cppjax.recursions.jacobi.paper_evidence import Scoring
from cppjax.recursions.jacobi.schedule import Run, Schedule, Trail
from cppjax.recursions.jacobi.segment_weights import SegmentWeights

Swept = tuple[Array, Array, Trail]


class Outputs(TypedDict):
    last: Values
    second_last: Values
    changed: Values
    sweeps: Values
    residual: Values
    history: NotRequired[Values]
    valid: Values


def _outputs(series: Series, swept: Swept, is_valid: Array) -> Outputs:
    p, q, (figures, history) = swept
    changed, sweeps, residual = figures.T
    outputs = Outputs(
        last=p,
        second_last=q,
        changed=within(series, changed),
        sweeps=within(series, sweeps, 0).astype(jnp.int32),
        residual=within(series, residual),
        valid=is_valid & (abs(p.sum() - 1) < 0.5),
    )
    if history is not None:
        outputs["history"] = within(series, history, 0)
    return outputs


def _with_derivative(function: Callable[..., Swept], schedule: Schedule) -> Callable[..., Swept]:
    """function(schedule, *arrays). Only its derivative pays for the form that can be differentiated."""
    wrapped = jax.custom_jvp(functools.partial(function, schedule))
    wrapped.defjvp(functools.partial(jax.jvp, functools.partial(function, schedule._replace(is_differentiable=True))))
    return wrapped


def marginal(series: Series, span: Span, budget: Array, *, schedule: Schedule, history: bool) -> Outputs:
    def swept(schedule: Schedule, *arrays: Array | Chances) -> Swept:
        is_fast = span.on_cpu and not schedule.is_differentiable

        def of_one(rows: Array, hazard: Array | Chances, length: Array, budget: Array, limit: Array) -> Swept:
            its_span = span if span.is_static else span._replace(limit=limit)
            run = Run(schedule, its_span, len(rows), history, length, budget)
            return (cpu if is_fast else equations).recursion(SegmentWeights.of(rows, hazard), run)

        # On a CPU one series' matrices fit the cache and a batch's do not, so only the exact pass is vectorised.
        function: Callable[..., Swept] = sequential_vmap(of_one) if is_fast else of_one
        return function(*arrays)

    with at_pace(None):  # this is a small part of the work, and stages compile slowly
        exact = log_history(series, span._replace(stages=1))
    arrays = exact.observed, series.hazard, series.length, budget, jnp.int32(span.limit)
    return _outputs(series, _with_derivative(swept, schedule)(*arrays), is_sound(exact.scores.sum()))


def from_summaries(
    series: Series,
    span: Span,
    budget: Array,
    key: Array,
    *,
    schedule: Schedule,
    history: bool,
    size: int | None,
    evidence: str,
) -> Outputs:
    """For the paper's evidence, or for a window of this size."""

    def swept(schedule: Schedule, series: Series, budget: Array, key: Array) -> Swept:
        scoring = Scoring(series, evidence, key)
        run = Run(schedule, span, len(series.x), history, series.length, budget)
        return window.recursion(size, scoring, run) if size else paper_evidence.recursion(scoring, run)

    # Loops that stop at a traced length cannot be differentiated in any case.
    function = _with_derivative(swept, schedule) if span.is_static else functools.partial(swept, schedule)
    return _outputs(series, function(series, budget, key), jnp.array(True))
