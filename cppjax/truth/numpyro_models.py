"""The changepoint posterior as NumPyro models, built from a model's prior and pointwise likelihood only.

Every index has parameters of its own, which are used if a segment starts there. So the dimension is fixed,
although the number of changes is not.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array, lax

from cppjax.models.base import Model, contexts
from cppjax.models.shared_sigma import Coupled
from cppjax.truth import coordinates
from cppjax.truth.pseudo_prior import Gaussians

PseudoPrior = tuple[Gaussians, ...] | None


def _sample_starts(model: Model, n: int, pseudo_prior: PseudoPrior) -> list[tuple[Model, Any, Array]]:
    """For each alternative: its model, each start's parameters, and the log factor that a start in use pays."""
    shared = model.shared_prior() if isinstance(model, Coupled) else {}
    sampled = []
    for index, (log_share, part) in enumerate(model.alternatives()):
        site = dist.Normal().expand([n, coordinates.dimension(part.prior)]).to_event(2)
        z = numpyro.sample(f"z{index}", site if pseudo_prior else site.mask(False))
        vectors, log_pseudo = pseudo_prior[index].place(z) if pseudo_prior else (z, None)
        params, log_prior = jax.vmap(lambda vector, part=part: coordinates.decode(part.prior, vector))(vectors)
        if log_pseudo is None:
            numpyro.factor(f"prior{index}", log_prior.sum())
            log_pseudo = log_prior
        params |= {name: jnp.broadcast_to(value, (n, *jnp.shape(value))) for name, value in shared.items()}
        sampled.append((part, params, log_share + jnp.maximum(log_prior - log_pseudo, coordinates.IMPOSSIBLE)))
    return sampled


def marginal_model(x: Any, model: Model, hazard: Any, pseudo_prior: PseudoPrior = None) -> None:
    """The model for NUTS: the segmentation is summed out, given all the parameters.

    The deterministic sites "last", "second_last" and "change" are conditional probabilities, whose means over
    draws are P(i+), P(i++) and P(i). x is one series. Without `fit_pseudo_prior`, expect slow mixing.
    """
    x = jnp.asarray(x) * 1.0
    n, data, starts = len(x), contexts(model, x), jnp.arange(len(x))
    sampled = _sample_starts(model, n, pseudo_prior)
    tables = [
        jax.vmap(lambda own, start, part=part: coordinates.along_series(part, own, start, data), out_axes=1)(
            params, starts
        )
        for part, params, _ in sampled
    ]
    log_odds = jnp.where(starts > 0, jnp.log(hazard) - jnp.log1p(-hazard), 0)
    entry = jnp.stack([log_factor for _, _, log_factor in sampled]) + log_odds

    def sum_out(entry: Array) -> tuple[Array, Array]:
        def advance(carry: Any, now: Any) -> tuple[Any, Array]:
            paths, log_total = carry
            paths = jnp.where(starts == now[0], log_total + entry, paths) + now[1]
            log_total = jax.nn.logsumexp(paths)
            return (paths, log_total), jnp.exp(paths - log_total).sum(0)

        start = (jnp.full_like(entry, -jnp.inf), jnp.zeros((), entry.dtype))
        (_, log_total), open_segment = lax.scan(advance, start, (starts, jnp.stack(tables, 1)))
        return log_total, open_segment

    log_total, open_segment = sum_out(entry)
    numpyro.factor("series", log_total + (n - 1) * jnp.log1p(-hazard))
    last = numpyro.deterministic("last", open_segment[-1])
    numpyro.deterministic("second_last", (last[1:, None] * open_segment[:-1]).sum(0).at[0].add(last[0]))
    # The derivative of a log normaliser in a start's log factor is the probability that it is in use.
    in_use = jax.grad(lambda entry: sum_out(entry)[0])(lax.stop_gradient(entry))
    numpyro.deterministic("change", in_use.sum(0).at[0].set(0))
    numpyro.deterministic("log_joint", log_total)


def indicator_model(x: Any, model: Model, hazard: Any, pseudo_prior: PseudoPrior = None) -> None:
    """The model for a Gibbs kernel such as `DiscreteHMCGibbs`: a Bernoulli "indicator" at every index.

    The deterministic sites "last", "second_last" and "change" are then zeros and ones. The arguments are those
    of `marginal_model`.
    """
    x = jnp.asarray(x) * 1.0
    n, data, index = len(x), contexts(model, x), jnp.arange(len(x))
    sampled = _sample_starts(model, n, pseudo_prior)
    change = (numpyro.sample("indicator", dist.Bernoulli(hazard).expand([n])) > 0) & (index > 0)
    start = lax.cummax(jnp.where(change, index, 0))
    terms = []
    for part, params, log_factor in sampled:
        own = jax.tree.map(lambda leaf: leaf[start], params)
        fit = jax.vmap(lambda *row, part=part: coordinates.log_likelihood(part, *row))(own, start, *data)
        terms.append(jax.ops.segment_sum(fit, start, n) + log_factor)
    log_joint = jnp.where(start == index, jax.nn.logsumexp(jnp.stack(terms), 0), 0).sum()
    numpyro.factor("series", log_joint)
    numpyro.deterministic("last", (index == start[-1]) * 1.0)
    numpyro.deterministic("second_last", (index == start[jnp.maximum(start[-1] - 1, 0)]) * 1.0)
    numpyro.deterministic("change", change * 1.0)
    numpyro.deterministic("log_joint", log_joint)
