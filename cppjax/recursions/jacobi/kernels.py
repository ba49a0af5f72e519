"""The two kernels of `jacobi`, which choose the form of the recursion for one series.

`marginal` serves the default evidence. It makes an exact pass to get the segments' evidences, and then sweeps by
`staged.py`, or by `equations.py` under differentiation. `from_summaries` serves the paper's evidence and windows.
"""

import functools
from collections.abc import Callable
from typing import NotRequired, TypedDict

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap

from cppjax.hazards import HazardTables
from cppjax.models.series import Series, is_sound, within
from cppjax.numerics.linalg import in_row_order
from cppjax.numerics.loops import Heartbeat, Span, at
from cppjax.numerics.special import log_chance
from cppjax.numerics.types import Values
from cppjax.recursions.exact import log_history
from cppjax.recursions.jacobi import equations, paper_evidence, staged
from cppjax.recursions.jacobi.paper_evidence import Scoring
from cppjax.recursions.jacobi.schedule import Records, Schedule, SeriesSettings, distance
from cppjax.recursions.jacobi.segment_weights import SegmentWeights

Swept = tuple[Array, Array, Records]


class JacobiOutputs(TypedDict):
    last: Values
    second_last: Values
    changed: Values
    sweeps: Values
    residual: Values
    solved: NotRequired[Values]
    error: NotRequired[Values]
    history: NotRequired[Values]
    valid: Values


def _outputs(series: Series, swept: Swept, is_valid: Array, solves: bool) -> JacobiOutputs:
    p, q, (figures, history) = swept
    changed, sweeps, residual, is_solved = in_row_order(figures).T
    outputs = JacobiOutputs(
        last=p,
        second_last=q,
        changed=within(series, changed),
        sweeps=within(series, sweeps, 0).astype(jnp.int32),
        residual=within(series, residual),
        valid=is_valid & (abs(p.sum() - 1) < 0.5),
    )
    if solves:
        outputs["solved"] = within(series, is_solved, 0) > 0
    if history is not None:
        outputs["history"] = within(series, history, 0)
    return outputs


def _with_derivative(function: Callable[..., Swept], schedule: Schedule) -> Callable[..., Swept]:
    """function(schedule, *arrays). Only its derivative pays for the form that can be differentiated."""
    wrapped = jax.custom_jvp(functools.partial(function, schedule))
    wrapped.defjvp(functools.partial(jax.jvp, functools.partial(function, schedule._replace(is_differentiable=True))))
    return wrapped


def marginal(
    series: Series, span: Span, budget: Array, *, schedule: Schedule, history: bool, solves: bool
) -> JacobiOutputs:
    """For the marginal evidence. If it `solves`, P(i+) is held to the solution; otherwise its error is measured."""

    def swept(schedule: Schedule, *arrays: object) -> Swept:
        def of_one(
            rows: Array,
            hazard: Array | HazardTables,
            length: Array,
            budget: Array,
            limit: Array,
            heartbeat: Heartbeat | None,
        ) -> Swept:
            its_span = span if span.is_static else span._replace(limit=limit, heartbeat=heartbeat)
            log_m = SegmentWeights.of(rows, hazard, span.on_cpu)
            run = SeriesSettings(schedule, its_span, len(rows), history, length, budget, log_m.open if solves else None)
            return (equations if schedule.is_differentiable else staged).recursion(log_m, run)

        # On a CPU one series' matrices fit the cache and a batch's do not, so only the exact pass is vectorised.
        in_turn = span.on_cpu and not schedule.is_differentiable
        function: Callable[..., Swept] = sequential_vmap(of_one) if in_turn else of_one
        return function(*arrays)

    # This is a small part of the work, and stages compile slowly.
    exact = log_history(series, span.without_heartbeat()._replace(stages=1))
    arrays = exact.observed, series.hazard, series.length, budget, jnp.int32(span.limit), span.heartbeat
    p, q, records = _with_derivative(swept, schedule)(*arrays)
    outputs = _outputs(series, (p, q, records), is_sound(exact.scores.sum()), solves)
    if not solves:
        outputs["error"] = distance(p, jnp.exp(at(exact.observed, series.length - 1)))
    return outputs


def from_summaries(
    series: Series,
    span: Span,
    budget: Array,
    key: Array,
    solution: Array | None,
    *,
    schedule: Schedule,
    history: bool,
    size: int | None,
    evidence: str,
) -> JacobiOutputs:
    """For the paper's evidence, or for a window of this size. `solution` is the exact P(i+) after each value."""

    def swept(schedule: Schedule, series: Series, budget: Array, key: Array, solution: Array | None) -> Swept:
        scoring = Scoring(series, evidence, key)
        run = SeriesSettings(schedule, span, len(series.x), history, series.length, budget, solution)
        return paper_evidence.windowed_recursion(size, scoring, run) if size else paper_evidence.recursion(scoring, run)

    # Loops that stop at a traced length cannot be differentiated in any case.
    function = _with_derivative(swept, schedule) if span.is_static else functools.partial(swept, schedule)
    solution = None if solution is None else log_chance(jnp.concatenate([solution[:1], solution]))
    return _outputs(series, function(series, budget, key, solution), jnp.array(True), solution is not None)
