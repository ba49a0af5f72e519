"""A multiple-try Gibbs sampler, as a NumPyro kernel.

A step draws fresh candidates for the parameters of every start, keeping those that are in use. It sums the
segmentation and the choice of candidate out, and then draws both. Each candidate is weighed by its prior over its
proposal, which makes this a Gibbs step on a larger space (conditional importance sampling), so any proposal leaves the
posterior as it is. One candidate of each start comes from the prior itself, so that no part of it is out of reach.
Those are slow to draw, so they are renewed only between rounds of steps, which is a Gibbs step too.
"""

import math
from typing import Any, NamedTuple, NotRequired, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer import MCMC
from numpyro.infer.mcmc import MCMCKernel

from cppjax.models import coordinates
from cppjax.models.base import Model
from cppjax.models.series import Series, contexts
from cppjax.numerics.linalg import materialised
from cppjax.numerics.loops import Span
from cppjax.numerics.special import LOG_ZERO, floored
from cppjax.runtime import unknowns
from cppjax.truth import segmentations, shared_moves
from cppjax.truth.proposals import StartProposals
from cppjax.truth.segmentations import Candidates
from cppjax.truth.shared_moves import Reference

PRIOR_SAY = 0.1  # the prior's candidate against a fitted one. It lasts a whole round, so it is kept from swaying much.


def candidates_for(size: int) -> int:
    """Each further parameter roughly halves the chance that a candidate fits a long segment."""
    return 8 * 2 ** min(max(size - 2, 0), 3)


def _options(
    log_share: Array,
    part: Model,
    proposals: StartProposals,
    from_prior: Array,
    uniform: Array,
    kept: Array,
    is_used: Array,
    moved: tuple[Model, Array] | None,
) -> Candidates:
    """One alternative's candidates. The first is `from_prior`, and `kept` is among them where it `is_used`.

    With unknowns, `part` is the model at their reference. `moved` has it as it is now, and the shift in its vectors.
    """
    count = candidates_for(proposals.size)
    fitted = proposals.draw(uniform.reshape(-1, count - 1, len(kept)))
    is_fitted = is_used & (kept != from_prior).any(-1)
    second = jnp.where(is_fitted[:, None], kept, fitted[0])
    vectors = materialised(jnp.concatenate([from_prior[None], second[None], fitted[1:]]))

    def decoded(model: Model, vectors: Array) -> tuple[dict[str, Array], Array]:
        return jax.vmap(jax.vmap(lambda vector: coordinates.decode(model, vector)))(vectors)

    params, log_prior = decoded(part, vectors)
    # Only a draw from the prior stands for what lies beyond the reach of the coordinates.
    is_regular = jnp.isfinite(log_prior)
    is_first = np.arange(count)[:, None] == 0
    log_fitted = proposals.log_prob(vectors) + math.log((count - 1) / PRIOR_SAY)
    log_target = log_prior
    if moved:
        part = moved[0]
        params, log_target = decoded(part, vectors + moved[1][: proposals.size])
    log_weight = jnp.where(
        is_regular,
        log_target - jnp.logaddexp(log_prior, log_fitted),
        jnp.where(is_first, 0, jnp.full_like(log_fitted, LOG_ZERO)),
    )
    log_weight = jnp.where(is_first, log_weight, log_weight - math.log(PRIOR_SAY))
    return Candidates(part, vectors, *materialised((params, floored(log_weight + log_share))))


class ChainState(NamedTuple):
    z: dict[str, Array]
    rng_key: Array


class MultipleTry(MCMCKernel):
    """Its arguments are a `Series`; for each alternative, `StartProposals` and prior draws `(n, d)`; and a `Reference`.

    With `changes`, there are exactly so many.
    """

    sample_field = "z"

    def __init__(self, span: Span, changes: int | None) -> None:
        self.span, self.changes = span, changes

    def init(self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any) -> ChainState:
        return ChainState(init_params, rng_key)

    def _segmented(self, options: list[Candidates], series: Series, uniform: Array) -> dict[str, Array]:
        data, length, span = contexts(series.model, series.x), series.length, self.span
        if self.changes is not None:
            sums, drawn = segmentations.given_count(options, data, series.hazard, length, span, uniform, self.changes)
        else:
            log_joint, links = segmentations.sum_out(options, data, series.hazard, length, span)
            drawn = segmentations.draw(options, data, links, length, uniform)
            sums = segmentations.probabilities(links, length, span) | {"log_joint": log_joint}
        return sums | segmentations.in_force(options, *drawn)

    def sample(self, state: ChainState, model_args: Any, model_kwargs: Any) -> ChainState:
        (series, proposals, from_prior, reference), z = model_args, state.z
        n, (key, own_key) = len(series.x), jax.random.split(state.rng_key)
        rows = np.cumsum([2, *((candidates_for(laws.size) - 1) * laws.uniforms_a_draw for laws in proposals)])
        uniform, *uniforms = jnp.split(jax.random.uniform(own_key, (rows[-1], n), series.x.dtype), rows[:-1])
        opens, now, fitted_for = z["start"] == jnp.arange(n, dtype=jnp.int32), series, series
        if reference:
            now, fitted_for = (
                unknowns.with_values(series, unknowns.decode(series, vector)[0])
                for vector in (z["unknowns"], reference.vector)
            )
        options = [
            _options(
                log_share,
                fitted_for.model.alternatives()[k][1],
                laws,
                from_prior[k],
                uniforms[k],
                z["vector"][:, : laws.size],
                opens & (z["alternative"] == k),
                reference and (part, reference.shifts(z["unknowns"])[k]),
            )
            for k, ((log_share, part), laws) in enumerate(zip(now.model.alternatives(), proposals, strict=True))
        ]
        drawn = self._segmented(options, now, uniform)
        if reference:
            given = drawn["start"], drawn["alternative"], drawn["vector"], jax.random.fold_in(own_key, 1)
            drawn["unknowns"] = shared_moves.moved(series, reference, z["unknowns"], *given)
        return ChainState(drawn, key)


class Round(TypedDict):
    """Some draws of one chain. Those along time are (time, draw, ...), and the rest are (draw, ...)."""

    start: Array
    alternative: Array
    vector: Array
    last: Array
    second_last: Array
    change: Array
    log_joint: Array
    unknowns: NotRequired[Array]  # as the sampler holds them
    shared: NotRequired[dict[str, Array]]  # the same, decoded


def advance(
    series: Series,
    span: Span,
    proposals: tuple[StartProposals, ...],
    from_prior: tuple[Array, ...],
    key: Array,
    start: Array,
    alternative: Array,
    vector: Array,
    reference: Reference | None,
    shared: Array | None,
    *,
    draws: int,
    changes: int | None,
) -> Round:
    """One round, from a given state."""
    zeros = jnp.zeros(len(series.x), series.x.dtype)
    z = {"start": start, "alternative": alternative, "vector": vector, "log_joint": zeros[0]}
    z |= dict.fromkeys(("last", "second_last", "change"), zeros) | ({} if shared is None else {"unknowns": shared})
    sampler = MCMC(MultipleTry(span, changes), num_warmup=0, num_samples=draws, progress_bar=False)
    sampler.run(jax.random.wrap_key_data(key), series, proposals, from_prior, reference, init_params=z)
    drawn = sampler.get_samples()
    outputs = Round(
        start=drawn["start"].T,
        alternative=drawn["alternative"].T,
        vector=drawn["vector"].swapaxes(0, 1),
        last=drawn["last"].T,
        second_last=drawn["second_last"].T,
        change=drawn["change"].T,
        log_joint=drawn["log_joint"],
    )
    if reference:
        outputs["unknowns"] = drawn["unknowns"]
        outputs["shared"] = jax.vmap(lambda vector: unknowns.decode(series, vector)[0])(drawn["unknowns"])
    return outputs
