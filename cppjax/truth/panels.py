"""A panel as a plain NumPyro model, in which nothing is summed out."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax

from cppjax.engine.event_prior import EventPrior
from cppjax.errors import InputError
from cppjax.models.base import Model
from cppjax.models.generative import coordinates
from cppjax.models.rows import contexts
from cppjax.numerics.scope import scope
from cppjax.numerics.sums import floored
from cppjax.truth.joint import series_of


@scope(False)
def panel_model(x: np.ndarray | Array, model: Model, hazard: float | None = None) -> None:
    """The model that `cppjax.panel` samples, for a Gibbs kernel such as `DiscreteHMCGibbs`. It suits only tiny panels.

    `x` is `(series, n)`. The sites "event" and "change" are zeros and ones, for every index but the first. Each index
    of each series has parameters of its own, which are used if a segment starts there.

    Examples:
        >>> from numpyro import handlers
        >>> model, x = handlers.seed(cppjax.truth.panel_model, 0), cppjax.datasets.steps([0], 3, batch=(2,))
        >>> handlers.trace(model).get_trace(x, cppjax.models.NormalMean())["event"]["value"].shape
        (2,)
    """
    (count, n), first = np.shape(x)[:2], series_of(x[0], model, 0.5)
    if first.unknowns or len(first.model.alternatives()) > 1:
        raise InputError("panel_model takes a model with no unknowns, and no mixture. Give it fixed parameters.")
    x, model, prior = jnp.asarray(x) * 1.0, first.model, EventPrior.of(count, n, hazard)
    level = numpyro.sample("level", dist.Categorical(logits=jnp.zeros(len(prior.backgrounds)))) if hazard is None else 0
    rate = numpyro.sample("rate", dist.Beta(prior.expected, float(prior.places)))
    event = numpyro.sample("event", dist.Bernoulli(rate).expand([n - 1]))
    rank = numpyro.sample("rank", dist.Categorical(logits=jnp.zeros(len(prior.shares))).expand([n - 1]))
    # Only an event's share is bound by the background, so that the others never hold it still.
    bound = jnp.maximum(jnp.asarray(prior.log_shares)[level, rank], -1e4) + np.log(len(prior.shares))
    numpyro.factor("shares", (event * bound).sum())
    stays = (1 - jnp.asarray(prior.backgrounds)[level]) * (1 - event * jnp.asarray(prior.shares)[rank])
    change = numpyro.sample("change", dist.Bernoulli(1 - stays).expand([count, n - 1]))
    z = numpyro.sample("z", dist.Normal().expand([count, n, coordinates.dimension(model)]).to_event(3).mask(False))

    def log_density(values: Array, vectors: Array, changes: Array) -> Array:
        params, log_prior = jax.vmap(lambda vector: coordinates.decode(model, vector))(vectors)
        start = lax.cummax(jnp.append(0, changes * jnp.arange(1, n)))
        in_force = jax.tree.map(lambda leaf: leaf[start], params)
        fit = jax.vmap(lambda *row: coordinates.log_likelihood(model, *row))(in_force, start, *contexts(model, values))
        return floored(log_prior.sum() + fit.sum())

    numpyro.factor("series", jax.vmap(log_density)(x, z, change).sum())
