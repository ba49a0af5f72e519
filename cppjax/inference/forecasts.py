"""Forecasts, scores and parameter estimates, under the exact, pruned or Jacobi weights."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cppjax.engine.arrays import one_of, probability
from cppjax.engine.batch import DEFAULT_HAZARD, Batch, ModelLike, Series, prepare
from cppjax.engine.driver import Kernel, Span, padded_length, run
from cppjax.errors import InputError
from cppjax.inference import jacobi
from cppjax.inference.predictive import Forecast, Predictive, known_columns, pooled
from cppjax.models.base import Model
from cppjax.models.lazy import laws
from cppjax.numerics.quantiles import invert
from cppjax.recursions.filter import State, over_slots
from cppjax.recursions.forward import Pass, at, forward, is_sound, plan, slots_needed, within


class Estimate(NamedTuple):
    """A parameter's posterior mean, and the ends of its central credible interval."""

    mean: Any
    low: Any
    high: Any


def estimates(model: Model, state: State, coverage: Any) -> dict[str, Estimate]:
    """The current segment's parameters, mixed over where it began."""
    state = pooled(model, state)
    shares = jnp.exp(state.log_weight)

    def estimate(name: str) -> Estimate:
        def each(what: Any) -> Array:
            return over_slots(lambda stats, _: what(model.posterior(stats)[name]), state, jnp.zeros(0), 0)

        def cdf(value: Array) -> Array:
            return laws.weighted_sum(shares, each(lambda law: laws.cdf(law, value)))

        means = each(lambda law: law.mean)
        levels = jnp.stack([1 - coverage, 1 + coverage]).astype(shares.dtype) / 2
        low, high = jax.vmap(lambda level: invert(cdf, level, means[jnp.argmax(shares)]))(levels)
        return Estimate(laws.weighted_sum(shares, means), low, high)

    return {name: estimate(name) for name in model.posterior(jax.tree.map(lambda leaf: leaf[..., 0], state.stats))}


def replay(series: Series, span: Span, history: Array | None, slots: int | None, **hooks: Any) -> Pass:
    """A pass whose weights, if there is a history, are taken from it."""
    if history is None:
        return forward(series, span, slots, **hooks)
    log_history = jnp.log(jnp.pad(history, (0, len(series.x) - len(history))))

    def reweigh(state: State, t: Array) -> State:
        return state._replace(log_weight=at(log_history, jnp.minimum(t, series.length - 1))[: len(state.start)])

    return forward(series, span, None, reweigh=reweigh, **hooks)


def _state_kernel(series: Series, span: Span, history: Array | None, *, slots: int | None) -> dict[str, Any]:
    done = replay(series, span, history, slots)
    return {"state": done.state, "valid": is_sound(done.scores.sum())}


def _score_kernel(series: Series, span: Span, history: Array | None, *, slots: int | None) -> dict[str, Any]:
    scores = replay(series, span, history, slots).scores
    return {"along": scores, "valid": is_sound(scores.sum())}


def _track_kernel(
    series: Series, span: Span, history: Array | None, coverage: Array, *, slots: int | None
) -> dict[str, Any]:
    done = replay(series, span, history, slots, observe=lambda state, t: estimates(series.model, state, coverage))
    return {
        "along": jax.tree.map(lambda leaf: within(series, leaf), done.observed),
        "valid": is_sound(done.scores.sum()),
    }


def _run(
    kernel: Kernel, batch: Batch, method: str, sweeps: int | None, candidates: int | None, *extra: Any
) -> dict[str, Any]:
    by_jacobi = one_of("method", method, ("exact", "jacobi")) == "jacobi"
    if (candidates if by_jacobi else sweeps) is not None:
        raise InputError('sweeps= goes with method="jacobi", and candidates= with method="exact".')
    slots = slots_needed(batch, candidates)
    cost = plan("A forecast", batch, slots, held=by_jacobi * 2 * padded_length(batch.n) ** 2, kept=6 * batch.n)
    if kernel is _state_kernel:
        cost = cost._replace(kept=cost.step)
    history = jacobi.solve(batch, sweeps=sweeps, history=True)["history"] if by_jacobi else None
    return run(kernel, batch, cost, {"along": 1}, history, *extra, slots=slots)


def predict(
    x: Any,
    model: ModelLike = None,
    hazard: Any = DEFAULT_HAZARD,
    *,
    known: Any = None,
    method: str = "exact",
    sweeps: int | None = None,
    candidates: int | None = None,
    lengths: Any = None,
) -> Predictive:
    """The distribution of the value after each series' last (the paper's Section 1.2).

    Arguments not listed are those of `exact`.

    Args:
        known: The next row's given columns (covariates, exposure or trials), for a model that has them.
        method: Whose P(i+) weighs the mixture: "exact" or "jacobi".
        sweeps: For "jacobi", its sweeps after each value.
        candidates: For "exact", prune to this many starts.
    """
    batch = prepare(x, model, hazard, lengths, others=known)
    series = batch.series
    known = known_columns(series.model, known, batch.shape, series.x.dtype, batch.xp)
    state = _run(_state_kernel, batch, method, sweeps, candidates)["state"]
    return Predictive(Forecast(series.model, state, series.hazard, known), batch.shape, batch.on_host)


def score(
    x: Any,
    model: ModelLike = None,
    hazard: Any = DEFAULT_HAZARD,
    *,
    method: str = "exact",
    sweeps: int | None = None,
    candidates: int | None = None,
    lengths: Any = None,
) -> Any:
    """`(..., n)` Each value's log density under the predictive made just before it; 0 where it is missing.

    For "exact" these sum to the log evidence. The arguments are those of `predict`.
    """
    batch = prepare(x, model, hazard, lengths)
    return batch.unflatten(_run(_score_kernel, batch, method, sweeps, candidates)["along"])


def track(
    x: Any,
    model: ModelLike = None,
    hazard: Any = DEFAULT_HAZARD,
    *,
    coverage: float = 0.9,
    method: str = "exact",
    sweeps: int | None = None,
    candidates: int | None = None,
    lengths: Any = None,
) -> dict[str, Estimate]:
    """`(..., n)` The current segment's parameters after each value, with intervals of the given `coverage`.

    Each interval inverts a mixture's CDF, so pass `candidates` beyond a few hundred values. Other arguments
    are those of `predict`.
    """
    batch = prepare(x, model, hazard, lengths)
    coverages = batch.xp.full(batch.size, probability("coverage", coverage), batch.series.x.dtype)
    return batch.unflatten(_run(_track_kernel, batch, method, sweeps, candidates, coverages)["along"])
