"""A multiple-try Gibbs sampler, as a NumPyro kernel.

A step draws fresh candidates for the parameters of every start, keeping those that are in use. It sums the
segmentation and the choice of candidate out, and then draws both. Each candidate is weighed by its prior over its
proposal, which makes this a Gibbs step on a larger space (conditional importance sampling), so any proposal leaves the
posterior as it is.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer import MCMC
from numpyro.infer.mcmc import MCMCKernel

from cppjax.models.base import contexts
from cppjax.models.integration import coordinates, windows
from cppjax.models.integration.points import Student, student_from
from cppjax.models.series import Series
from cppjax.numerics.loops import Span
from cppjax.numerics.special import exp, log
from cppjax.numerics.sums import floored
from cppjax.truth import segmentations
from cppjax.truth.segmentations import Options


def candidates_for(size: int) -> int:
    """Each further parameter roughly halves the chance that a candidate fits a long segment."""
    return 8 * 2 ** min(max(size - 2, 0), 3)


def fit_proposals(series: Series, span: Span) -> dict[str, Any]:
    """For each alternative, laws along axes (start, stretch)."""
    n = len(series.x)

    def one(part: Any) -> Student:
        fits = windows.fit(part, series.x)
        return jax.vmap(lambda start: windows.for_start(fits, n, start))(jnp.arange(n, dtype=jnp.int32))

    return {"proposals": tuple(one(part) for _, part in series.model.alternatives()), "valid": jnp.array(True)}


class State(NamedTuple):
    z: dict[str, Array]
    rng_key: Array


class MultipleTry(MCMCKernel):
    """Its model arguments are a `Series` and the proposals from `fit_proposals`."""

    sample_field = "z"

    def __init__(self, span: Span) -> None:
        self.span = span

    def init(self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any) -> State:
        return State(init_params, rng_key)

    def _options(self, z: dict[str, Array], series: Series, proposals: Any, uniforms: list[Array]) -> list[Options]:
        index, options = jnp.arange(len(series.x), dtype=jnp.int32), []
        for k, ((log_share, part), laws) in enumerate(zip(series.model.alternatives(), proposals, strict=True)):
            stretches, size = laws.centre.shape[1:]
            count = candidates_for(size)
            uniform = uniforms[k].reshape(count, len(index), size + 1)
            picks = (uniform[..., 0] * stretches).astype(jnp.int32)
            vectors = jax.tree.map(lambda leaf, picks=picks: leaf[index, picks], laws).place(
                student_from(uniform[..., 1:])
            )
            used = (z["start"] == index) & (z["alternative"] == k)
            vectors = vectors.at[0].set(jnp.where(used[:, None], z["vector"][:, :size], vectors[0]))
            params, log_prior = jax.vmap(jax.vmap(lambda vector, part=part: coordinates.decode(part, vector)))(vectors)
            log_parts = laws.log_prob(vectors[:, :, None])
            peak = log_parts.max(-1)
            log_proposal = peak + log(exp(log_parts - peak[..., None]).mean(-1))
            log_entry = jnp.where(log_prior < jnp.inf, log_prior, jnp.nan) - log_proposal + log_share - math.log(count)
            options.append(Options(part, vectors, params, floored(log_entry)))
        return options

    def sample(self, state: State, model_args: Any, model_kwargs: Any) -> State:
        series, proposals = model_args
        key, own_key = jax.random.split(state.rng_key)
        rows = np.cumsum([2, *(candidates_for(size := laws.centre.shape[-1]) * (size + 1) for laws in proposals)])
        uniform, *uniforms = jnp.split(
            jax.random.uniform(own_key, (rows[-1], len(series.x)), series.x.dtype), rows[:-1]
        )
        options, data = self._options(state.z, series, proposals, uniforms), contexts(series.model, series.x)
        log_joint, links = segmentations.sum_out(options, data, series.hazard, series.length, self.span)
        drawn = segmentations.draw(options, data, links, series.length, uniform)
        found = segmentations.probabilities(links, series.length, self.span) | segmentations.in_force(options, *drawn)
        return State(found | {"log_joint": log_joint}, key)


def advance(
    series: Series,
    span: Span,
    proposals: Any,
    key: Array,
    start: Array,
    alternative: Array,
    vector: Array,
    *,
    draws: int,
) -> dict[str, Any]:
    """Some draws of one chain, from a given state, with time as each output's first axis."""
    zeros = jnp.zeros(len(series.x), series.x.dtype)
    z = {"start": start, "alternative": alternative, "vector": vector, "log_joint": zeros[0]}
    z |= dict.fromkeys(("last", "second_last", "change"), zeros)
    sampler = MCMC(MultipleTry(span), num_warmup=0, num_samples=draws, progress_bar=False)
    sampler.run(jax.random.wrap_key_data(key), series, proposals, init_params=z)
    found = sampler.get_samples()
    return {name: own if own.ndim == 1 else own.swapaxes(0, 1) for name, own in found.items()} | {
        "valid": jnp.array(True)
    }
