"""Pseudo-priors for the parameters of starts that are not in use (Carlin and Chib 1995).

Any density will do there without changing the posterior of the changes. Under the prior itself, unused
parameters wander where they fit no data, so that a change can seldom switch on. A normal fitted to what they
would be if in use keeps every start ready. It is found by importance sampling from pointwise densities alone.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.hazards import HazardLike, HazardTables
from cppjax.models import coordinates
from cppjax.models.base import Model
from cppjax.models.series import Series, contexts
from cppjax.models.tracing.fingerprints import fingerprinted
from cppjax.numerics import forks
from cppjax.numerics.linalg import cholesky
from cppjax.numerics.loops import Heartbeat, Span
from cppjax.numerics.scope import scope
from cppjax.numerics.types import Data, Key
from cppjax.runtime import compiling
from cppjax.runtime.arguments import as_key
from cppjax.truth.joint import series_of, standing_alone

PARTICLES = 384
ROUNDS = 14
WIDENING = 1.2  # of the proposal over the current fit
SAME_MODE = 3.0  # standard deviations between two fits


class Gaussians(NamedTuple):
    """One normal for each start, over a segment's unconstrained parameters."""

    centre: Array  # (n, d)
    factor: Array  # (n, d, d), lower triangular

    def place(self, z: Array) -> tuple[Array, Array]:
        """The vectors that standard normal z, `(n, d)`, stand for, and their log densities."""
        log_scale = jnp.log(jnp.diagonal(self.factor, axis1=-2, axis2=-1)).sum(-1)
        log_density = -(z**2 + math.log(2 * math.pi)).sum(-1) / 2 - log_scale
        return self.centre + (self.factor * z[..., None, :]).sum(-1), log_density


def are_alike(ours: tuple[Gaussians, ...], theirs: tuple[Gaussians, ...]) -> bool:
    """Whether two fits to one series have found the same mode at all but a few starts, and at the first."""

    def is_near(one: Gaussians, other: Gaussians) -> np.ndarray:
        spread = np.sqrt((np.asarray(one.factor) ** 2).sum(-1) + (np.asarray(other.factor) ** 2).sum(-1))
        return (abs(one.centre - other.centre) <= SAME_MODE * spread).all(-1)

    near = np.all([is_near(one, other) for one, other in zip(ours, theirs, strict=True)], 0)
    return bool(near[0] and near.mean() >= 0.9)


def _refit(fit: Gaussians, vectors: Array, log_weight: Array) -> Gaussians:
    """Match the moments of weighted particles, with weights tempered until enough of them count."""
    tempered = jax.nn.softmax(0.5 ** jnp.arange(40.0)[:, None] * log_weight)
    effective = 1 / (tempered**2).sum(-1)
    choice = jnp.argmax(effective.at[-1].set(jnp.inf) > PARTICLES / 10)
    weight, size = tempered[choice], len(fit.centre)
    centre = weight @ vectors
    covariance = (weight * (vectors - centre).T) @ (vectors - centre)
    trust = effective[choice] / (effective[choice] + 3 * size)
    factor = cholesky(trust * covariance + (1 - trust) * fit.factor @ fit.factor.T)
    sound = jnp.isfinite(factor).all() & jnp.isfinite(centre).all()
    return Gaussians(jnp.where(sound, centre, fit.centre), jnp.where(sound, factor, fit.factor))


def _fit(series: Series, hazard: Array, key: Array, heartbeat: Heartbeat | None = None) -> tuple[Gaussians, ...]:
    x, model = series.x, series.model
    n, data, key = len(x), contexts(model, x), jax.random.wrap_key_data(key)
    starts = jnp.arange(n)
    log_odds = jnp.log(hazard) - jnp.log1p(-hazard)
    alternatives = standing_alone(series)

    def initial(part: Model) -> Gaussians:
        vectors = jax.vmap(lambda key: coordinates.draw(part, key)[1])(jax.random.split(key, PARTICLES))
        low, centre, high = jnp.quantile(vectors, jnp.array([0.16, 0.5, 0.84]), axis=0)
        return Gaussians(jnp.tile(centre, (n, 1)), jnp.tile(jnp.diag((high - low) / 2), (n, 1, 1)))

    def particles(part: Model, fit: Gaussians, start: Array, key: Array) -> tuple[Array, Array]:
        """Vectors for one start, and their log weights if the segment's last value is at each index."""
        z = jax.random.normal(jax.random.fold_in(key, start), (PARTICLES, len(fit.centre)), x.dtype)
        vectors, log_proposal = Gaussians(fit.centre, WIDENING * fit.factor).place(z)
        params, log_prior = jax.vmap(lambda vector: coordinates.decode(part, vector))(vectors)
        terms = jax.vmap(lambda point: coordinates.along_series(part, point, start, data))(params)
        log_weight = (log_prior - log_proposal)[:, None] + jnp.cumsum(terms, -1)
        return vectors, jnp.where((starts >= start) & ~jnp.isnan(log_weight), log_weight, -jnp.inf)

    def improve(fits: tuple[Gaussians, ...], key: Array) -> tuple[tuple[Gaussians, ...], None]:
        def one_start(log_rest: Array, of_start: Any) -> tuple[Array, Any]:
            # log_rest[k] estimates the evidence of everything after index k, given a change just there.
            start, fits = of_start
            refitted, totals = [], []
            for (log_share, part), fit in zip(alternatives, fits, strict=True):
                vectors, log_weight = particles(part, fit, start, key)
                log_weight = jax.nn.logsumexp(log_weight + log_rest, -1)
                refitted.append(_refit(fit, vectors, log_weight))
                totals.append(log_share + jax.nn.logsumexp(log_weight) - math.log(PARTICLES))
            total = jax.nn.logsumexp(jnp.stack(totals)) + log_odds
            return log_rest.at[start - 1].set(total.astype(log_rest.dtype)), tuple(refitted)

        return Span(n, heartbeat=heartbeat).scan(one_start, jnp.zeros(n, x.dtype), (starts, fits), reverse=True)[
            1
        ], None

    fits, _ = lax.scan(improve, tuple(initial(part) for _, part in alternatives), jax.random.split(key, ROUNDS))
    sizes = [coordinates.dimension(part) for _, part in model.alternatives()]
    return tuple(Gaussians(fit.centre[:, :d], fit.factor[:, :d, :d]) for fit, d in zip(fits, sizes, strict=True))


@scope(False)
def fit_pseudo_prior(x: Data, model: Model, hazard: HazardLike, *, key: Key = 0) -> tuple[Gaussians, ...]:
    """The `pseudo_prior` argument of the NumPyro models, for one series. It affects mixing, never the target.

    Returns:
        Normal approximations, for each part of the model and each start.

    Examples:
        >>> len(cppjax.truth.fit_pseudo_prior([0.0, 0.0, 9.0], cppjax.models.NormalMean(), 0.1))
        1
    """
    forks.refuse_if_stranded()
    series = series_of(x, model, hazard)
    model = series.model if series.model._fingerprints else fingerprinted(series.model, series.x.dtype, batch_axes=0)
    return jax.tree.map(jnp.asarray, fitted(series._replace(model=model), as_key(key)))


def fitted(series: Series, key: Array) -> tuple[Gaussians, ...]:
    x, hazard = series.x, series.hazard
    if series.unknowns and series.unknowns.of_hazard():
        hazard = min(2 / len(x), 0.5)
    elif isinstance(hazard, HazardTables):
        hazard = jnp.clip(hazard.by_time[0].mean() if hazard.by_age is None else 2 / len(x), 1e-4, 0.5)
    given = series._replace(length=None), jnp.asarray(hazard, x.dtype), jax.random.key_data(key)
    return compiling.call(_fit, *given, work=PARTICLES * ROUNDS * 10.0 * len(x) ** 2, values=ROUNDS * len(x))
