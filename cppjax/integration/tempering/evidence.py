"""The posterior and the evidence of stretches of one series, by tempering from the prior.

Each stretch is tempered several times, and importance sampling from the clusters of all the repeats then sharpens the
estimate. This sees only a model's prior and likelihood. So it can check a formula for the evidence as well as the
integrator, and it gives MCMC its proposals.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its modules load at first use, and `special` takes a third of a second
from jax import Array, lax

from cppjax.integration.tempering.mixtures import StudentMixture, clusters_of
from cppjax.integration.tempering.smc import IMPOSSIBLE, Densities, temper, with_distant_modes
from cppjax.models import Channels, Model, coordinates
from cppjax.models.lazy import tracing
from cppjax.models.series import contexts
from cppjax.numerics.linalg import product
from cppjax.numerics.scope import scope
from cppjax.runtime import compiling, placement
from cppjax.runtime.layout import padded_length
from cppjax.runtime.threads import stop_if_asked

ROWS = 64  # populations at a launch
VALUES_AT_ONCE = 16
DRAWN_AT_ONCE = 3072
REPEATS = 8  # independent temperings of a stretch, whose scatter is the error of their evidence
REFINING_ROUNDS = 4  # of draws from the clusters, for one of draws from the prior
PARTICLES_A_CLUSTER = 8


def _drawn(model: Model, key: Array) -> Array:
    keys = jax.random.split(jax.random.wrap_key_data(key), DRAWN_AT_ONCE)
    return jax.vmap(lambda key: coordinates.draw(model, key)[1])(keys)


def prior_draws(model: Model, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """`(*shape, d)` Vectors from the prior of one series' model."""
    count = math.prod(shape)
    keys = rng.integers(2**32, size=(math.ceil(count / DRAWN_AT_ONCE), 2), dtype=np.uint32)
    with scope():
        # No work is declared, so that the build, and with it every bit of a seeded draw, stays the same.
        drawn = [compiling.call(_drawn, model, key) for key in keys]
    return np.concatenate(drawn)[:count].reshape(*shape, -1)


def _log_densities(model: Model, data: coordinates.SeriesRows, bounds: Array, vectors: Array) -> tuple[Array, Array]:
    """Return each particle's log prior, and its log likelihood of its own population's stretch."""

    def of_population(bounds: Array, params: dict[str, Array]) -> Array:
        def add(block: Array, total: Array) -> Array:
            index = bounds[0] + VALUES_AT_ONCE * block + np.arange(VALUES_AT_ONCE, dtype=np.int32)
            values, missing, at = jax.tree.map(lambda leaf: leaf[index], data)
            terms = coordinates.log_likelihoods(model, params, bounds[0], (values, missing | (index >= bounds[1]), at))
            return total + product(np.ones(VALUES_AT_ONCE, terms.dtype), jnp.clip(terms, IMPOSSIBLE, -IMPOSSIBLE))

        blocks = (bounds[1] - bounds[0] + VALUES_AT_ONCE - 1) // VALUES_AT_ONCE
        return lax.fori_loop(np.int32(0), blocks, add, jnp.zeros(vectors.shape[1], vectors.dtype))

    params, log_prior = jax.vmap(jax.vmap(lambda vector: coordinates.decode(model, vector)))(vectors)
    log_likelihood = lax.map(lambda row: of_population(*row), (bounds, params))
    return jnp.where(log_prior < jnp.inf, log_prior, -jnp.inf), log_likelihood


def rows_of(model: Model, x: np.ndarray) -> coordinates.SeriesRows:
    """What `Tempering` needs of a series."""
    padded = np.pad(x, [(0, padded_length(len(x)) - len(x)), (0, 0)][: x.ndim], constant_values=np.nan)
    with scope():
        return compiling.call(contexts, model, padded)


class Tempering:
    """Tempers several stretches of one series at a time, for a model that has no alternatives."""

    def __init__(
        self, model: Model, data: coordinates.SeriesRows, effort: int, rng: np.random.Generator, rows: int = ROWS
    ) -> None:
        """`effort` multiplies the number of particles."""
        self.model, self.dtype = model, data[0].dtype
        with tracing, scope():
            size = coordinates.dimension(model)
        # A covariance needs more particles, and a walk more moves, for each further parameter.
        self.particles, self.moves = effort * 48 * math.ceil(size / 3), 3 + 2 * size
        self.first = prior_draws(model, (rows, self.particles), rng).astype(np.float64)
        example = np.zeros((rows, 2), np.int32), self.first.astype(self.dtype)
        with scope():
            # Each move is made on the host, and waits for a loop over a few thousand particles.
            device = placement.device_for(0, self.dtype == np.float64)
            self.program = compiling.executable(_log_densities, model, data, *example, device=device)
            self.given = jax.device_put((model, data), device)

    def densities(self, bounds: np.ndarray) -> Densities:
        def evaluate(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            stop_if_asked()
            with scope(), np.errstate(over="ignore"):
                log_prior, log_likelihood = self.program(*self.given, bounds, vectors.astype(self.dtype))
                return np.array(log_prior, np.float64), np.array(log_likelihood, np.float64)

        return evaluate

    def run(self, bounds: np.ndarray, rng: np.random.Generator) -> tuple[StudentMixture, np.ndarray]:
        """Clusters and a log evidence for each row's pair (start, stop)."""
        densities, given = self.densities(bounds), (self.first, self.moves, coordinates.choices(self.model))
        population, log_evidence = temper(densities, *given, rng)
        population = with_distant_modes(densities, population, *given, rng.spawn(1)[0])
        most = min(self.particles // PARTICLES_A_CLUSTER, ROWS // 2)
        return clusters_of(densities, population, most, float(np.finfo(self.dtype).eps)), log_evidence


class Estimates(NamedTuple):
    """Log evidences, and their standard errors."""

    value: np.ndarray
    error: np.ndarray

    @classmethod
    def averaged(cls, log_terms: np.ndarray) -> "Estimates":
        """The log of the mean along the last axis."""
        value = scipy.special.logsumexp(log_terms, -1) - math.log(log_terms.shape[-1])
        ratios = np.exp(np.minimum(log_terms - value[..., None], math.log(log_terms.shape[-1])))
        return cls(value, ratios.std(-1, ddof=1) / math.sqrt(log_terms.shape[-1]))


def _refined(tempering: Tempering, bounds: np.ndarray, clusters: StudentMixture, rng: np.random.Generator) -> Estimates:
    """Importance sampling from the clusters of all of a stretch's repeats, and from the prior."""
    is_used = clusters.share.any(0)
    share, centre, root = (leaf[:, is_used].reshape(ROWS // REPEATS, -1, *leaf.shape[2:]) for leaf in clusters[:3])
    pooled, densities, log_weights = StudentMixture(share / REPEATS, centre, root), tempering.densities(bounds), []
    for is_prior in (True, *[False] * REFINING_ROUNDS):
        vectors = (
            prior_draws(tempering.model, tempering.first.shape[:2], rng)
            if is_prior
            else clusters.draw(tempering.particles, rng)
        )
        log_prior, log_likelihood = densities(vectors)
        log_fitted = pooled.log_prob(vectors.reshape(ROWS // REPEATS, -1, vectors.shape[-1])).reshape(ROWS, -1)
        # Only the prior's draws stand for what lies beyond the reach of the coordinates.
        is_regular = np.isfinite(log_prior)
        log_ratio = np.where(
            is_regular, log_fitted - np.where(is_regular, log_prior, 0), -np.inf if is_prior else np.inf
        )
        log_weights.append(log_likelihood - np.logaddexp(0, log_ratio + math.log(REFINING_ROUNDS)))
    weights = np.concatenate(log_weights, 1).reshape(ROWS // REPEATS, -1)
    return Estimates.averaged(np.maximum(weights + math.log(1 + REFINING_ROUNDS), IMPOSSIBLE))


def _of_one_model(
    model: Model, data: coordinates.SeriesRows, bounds: np.ndarray, effort: int, rng: np.random.Generator
) -> Estimates:
    tempering, at_once, pieces = Tempering(model, data, effort, rng), ROWS // REPEATS, []
    for some in np.pad(bounds, [(0, -len(bounds) % at_once), (0, 0)], "edge").reshape(-1, at_once, 2):
        repeated = np.repeat(some, REPEATS, 0).astype(np.int32)
        clusters, log_evidence = tempering.run(repeated, rng)
        rough, fine = (
            Estimates.averaged(log_evidence.reshape(at_once, REPEATS)),
            _refined(tempering, repeated, clusters, rng),
        )
        # The fine estimate counts only the modes that have clusters, and the rough one only those that tempering
        # reached. So where they differ, the greater is right.
        do_differ = abs(rough.value - fine.value) > 3 * np.hypot(rough.error, fine.error)
        pieces.append(np.where(np.where(do_differ, rough.value > fine.value, fine.error > rough.error), rough, fine))
    return Estimates(*np.concatenate(pieces, 1)[:, : len(bounds)])


def log_evidences(model: Model, x: np.ndarray, bounds: np.ndarray, effort: int, rng: np.random.Generator) -> Estimates:
    """The evidence of x[start:stop] as one segment, for each row (start, stop) of `bounds`."""
    if isinstance(model, Channels):
        each = np.array([log_evidences(part, x[:, k], bounds, effort, rng) for k, part in enumerate(model.models)])
        return Estimates(each[:, 0].sum(0), np.sqrt((each[:, 1] ** 2).sum(0)))
    with scope():
        data, (log_shares, parts) = rows_of(model, x), zip(*model.alternatives(), strict=True)
    values, errors = np.array([_of_one_model(part, data, bounds, effort, rng) for part in parts]).swapaxes(0, 1)
    values += np.array(log_shares)[:, None]
    total = scipy.special.logsumexp(values, 0)
    return Estimates(total, np.sqrt(((np.exp(values - total) * errors) ** 2).sum(0)))
