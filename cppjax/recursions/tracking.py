"""What the filter says as it goes: its final state, each value's score, and the current segment's parameters.

A parameter's posterior is a mixture over the start of the current segment, so each credible interval inverts a
mixture's CDF. The weights are the exact ones, unless a history of P(i+) from Jacobi is given.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypedDict

import jax
import jax.numpy as jnp
from jax import Array, lax

from cppjax.hazards import Prepared
from cppjax.models.base import Model
from cppjax.models.lazy import Distribution, laws
from cppjax.models.numerical import angles_of, is_numerical
from cppjax.models.series import Output, Series, is_sound, within
from cppjax.numerics.loops import Span, at
from cppjax.numerics.quantiles import invert
from cppjax.numerics.special import circular_mean
from cppjax.numerics.types import Values
from cppjax.recursions.filter import State, over_slots
from cppjax.recursions.forward import replay
from cppjax.recursions.predictive import Recent, pooled


class Estimate(NamedTuple):
    """A parameter's posterior mean, and the ends of its central credible interval.

    For an angle the mean is circular, and the interval runs either side of it, so an end may lie past the seam.
    """

    mean: Values
    low: Values
    high: Values


def estimates(
    model: Model, state: State, coverage: Array | float, mix: Callable[[Array], Array] = lambda one: one
) -> dict[str, Estimate]:
    """The current segment's parameters, mixed over where it began; and then by `mix` over anything else."""
    state = pooled(model, state)
    shares = jnp.exp(state.log_weight)

    def estimate(name: str) -> Estimate:
        def each(what: Callable[[Distribution], Array]) -> Array:
            return over_slots(lambda stats, _: what(model.posterior(stats)[name]), state, jnp.zeros(0), 0)

        levels = jnp.stack([1 - coverage, 1 + coverage]).astype(shares.dtype) / 2
        if name in angles_of(model):
            mean = circular_mean(
                mix(laws.weighted_sum(shares, each(lambda law: law.resultant))), angles_of(model)[name]
            )
            guess, below = mean, lambda law, value: law.turned(mean - math.pi).cdf(value)
        else:
            means = each(lambda law: law.mean)
            mean, guess, below = mix(laws.weighted_sum(shares, means)), mix(means[jnp.argmax(shares)]), laws.cdf

        def cdf(value: Array) -> Array:
            return mix(laws.weighted_sum(shares, each(lambda law: below(law, value))))

        return Estimate(mean, *jax.vmap(lambda level: invert(cdf, level, guess))(levels))

    return {name: estimate(name) for name in model.posterior(jax.tree.map(lambda leaf: leaf[..., 0], state.stats))}


class Final(TypedDict):
    state: State
    recent: Recent | None
    valid: Values


def state_kernel(series: Series, span: Span, history: Array | None, *, slots: int | None) -> Final:
    done = replay(series, span, history, slots)
    recent = Recent.of(series) if is_numerical(series.model) else None
    return {"state": done.state, "recent": recent, "valid": is_sound(done.scores.sum())}


def score_kernel(series: Series, span: Span, history: Array | None, *, slots: int | None) -> Output[Array]:
    scores = replay(series, span, history, slots).scores
    return {"value": scores, "valid": is_sound(scores.sum())}


def track_kernel(
    series: Series, span: Span, history: Array | None, coverage: Array, *, slots: int | None
) -> Output[dict[str, Estimate]]:
    done = replay(series, span, history, slots, observe=lambda state, t: estimates(series.model, state, coverage))
    return {
        "value": jax.tree.map(lambda leaf: within(series, leaf), done.observed),
        "valid": is_sound(done.scores.sum()),
    }


def mixed_kernel(
    series: Series, span: Span, given: tuple[Model, Prepared], shares: Array, coverage: Array, *, slots: int | None
) -> Output[dict[str, Estimate]]:
    """`track_kernel` for several models and hazards, along a leading axis, which have `shares` at each time."""

    def one(model: Model, hazard: Prepared, share: Array) -> dict[str, Estimate]:
        def observe(state: State, t: Array) -> dict[str, Estimate]:
            weight = at(share, jnp.minimum(t, series.length - 1))
            return estimates(
                model, state, coverage, lambda part: lax.psum(jnp.where(weight > 0, weight * part, 0), "node")
            )

        return replay(series._replace(model=model, hazard=hazard), span, None, slots, observe=observe).observed

    observed = jax.vmap(one, (0, 0, 1), axis_name="node")(*given, shares)
    return {"value": jax.tree.map(lambda leaf: within(series, leaf[0]), observed)}
