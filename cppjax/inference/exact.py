"""The exact posterior, and its pruned form for long series."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cppjax.engine import stretches
from cppjax.engine.arrays import scope
from cppjax.engine.batch import DEFAULT_HAZARD, Batch, ModelLike, Series, prepare
from cppjax.engine.driver import Plan, Span, padded_length, run
from cppjax.inference.posterior import TIME_AXES, Posterior
from cppjax.models.shared_sigma import Coupled
from cppjax.recursions import filter as filtering
from cppjax.recursions.forward import credit_for_second_last, forward, is_sound, log_history, plan, slots_needed, within


def _solve(
    series: Series, span: Span, slots: int | None, second_last: bool, history: bool
) -> tuple[dict[str, Array], Any]:
    n = len(series.x)
    first = log_history(series, span) if history else forward(series, span, slots)
    last = filtering.by_index(first.state, n) if slots else filtering.pad(jnp.exp(first.state.log_weight), n)
    outputs = {"last": last, "changed": within(series, 0 - jnp.expm1(first.log_none))}
    if history:
        outputs["history"] = within(series, jnp.exp(first.observed), 0)
    if second_last:
        second = forward(series, span, slots, credit=credit_for_second_last(jnp.append(last[1:], 0)))
        outputs["second_last"] = second.credited.at[0].add(last[0])
    return outputs, first


def _solve_coupled(series: Series, span: Span, second_last: bool, history: bool) -> tuple[dict[str, Array], Array]:
    """Average the recursion over the shared parameter, weighing each prefix by its own evidence."""

    def given(shared: Array) -> tuple[dict[str, Array], Array]:
        conditional = series._replace(model=series.model.conditional(shared))
        outputs, first = _solve(conditional, span, None, second_last, history)
        return outputs, jnp.cumsum(first.scores)

    def include(carry: Any, node: tuple[Array, Array]) -> tuple[Any, None]:
        means, log_total = carry
        outputs, log_evidence = given(node[0])
        log_total = jnp.logaddexp(log_total, log_evidence + node[1])
        share = jnp.exp(log_evidence + node[1] - log_total)
        shares = {"last": share[-1], "second_last": share[-1], "changed": share, "history": share[:, None]}
        return (
            {name: mean + shares[name] * (outputs[name] - mean) for name, mean in means.items()},
            log_total,
        ), None

    shared, log_weight = series.model.quadrature(series.x)
    means, log_total = jax.tree.map(jnp.zeros_like, jax.eval_shape(given, shared[0]))
    (means, log_total), _ = lax.scan(include, (means, log_total - jnp.inf), (shared, log_weight))
    return means, log_total[-1]


def kernel(series: Series, span: Span, *, slots: int | None, second_last: bool, history: bool) -> dict[str, Array]:
    if isinstance(series.model, Coupled):
        outputs, log_evidence = _solve_coupled(series, span, second_last, history)
    else:
        outputs, first = _solve(series, span, slots, second_last, history)
        log_evidence = first.scores.sum()
        if slots:
            outputs["merged"] = filtering.merged_share(first.state)
    return outputs | {"log_evidence": log_evidence, "valid": is_sound(log_evidence)}


def plan_for(batch: Batch, slots: int | None = None, history: bool = False) -> Plan:
    if isinstance(batch.series.model, Coupled):
        with scope(batch.on_host):
            model = batch.series.model.conditional(batch.series.hazard)  # any positive array gives the shapes
        batch = dataclasses.replace(batch, series=batch.series._replace(model=model))
    held, kept = history * 3 * padded_length(batch.n) ** 2, history * batch.n**2
    advice = "Leave out history=True, or use fewer series a call." if history else ""
    return plan("pruned" if slots else "exact", batch, slots, held=held, kept=kept, advice=advice)


def solve(
    batch: Batch, slots: int | None = None, *, second_last: bool = False, history: bool = False
) -> dict[str, Any]:
    """The fields of a `Posterior`, for a flat batch."""
    if slots and batch.on_host and batch.n > stretches.STRETCH:
        return stretches.solve(batch, slots, bool(second_last))
    cost = plan_for(batch, slots, history)
    return run(kernel, batch, cost, TIME_AXES, slots=slots, second_last=bool(second_last), history=bool(history))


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
        model: A model. A family, its name, or None for `Normal`, is scaled to each series.
        hazard: The prior probability of a change at each index. It broadcasts against the batch.
        lengths: The length of each series, if they differ.
        second_last: Whether to compute P(i++), which takes a second pass.
        history: Whether to keep P(i+) after every value, which takes O(n^2) memory.
    """
    batch = prepare(x, model, hazard, lengths)
    outputs = solve(batch, slots_needed(batch, None), second_last=second_last, history=history)
    return Posterior(**batch.unflatten(outputs))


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
    batch = prepare(x, model, hazard, lengths)
    if isinstance(batch.series.model, Coupled):
        raise batch.series.model.refusal()
    outputs = solve(batch, slots_needed(batch, candidates), second_last=second_last)
    outputs.setdefault("merged", 0 * abs(outputs["log_evidence"]))
    return Posterior(**batch.unflatten(outputs))
