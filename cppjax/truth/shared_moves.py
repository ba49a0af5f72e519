"""Metropolis moves of the unknowns, given the changes and each segment's parameters.

An unknown may be all but confounded with those parameters, as a weekly pattern's mean is with the levels. So they move
with it, along the line on which the density falls least. The sampler holds them as they would be at a reference value
of the unknowns, for which its proposals were fitted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.hazards import log_chances
from cppjax.models import coordinates
from cppjax.models.series import Output, Series, contexts, within
from cppjax.numerics.loops import Span
from cppjax.numerics.special import floored
from cppjax.runtime import unknowns

MOVES_A_DIMENSION = 12
SCALES = (-2.0, 1.0)  # each move's size is the usual one times e to a power between these, so that none is tuned


class Reference(NamedTuple):
    """For one chain. Segments' vectors are padded to the longest among the alternatives."""

    vector: Array  # (d,) of the unknowns
    coupling: Array  # (alternatives, size, d) how far a segment's vector moves with them
    root: Array  # (d, d) of their covariance along such moves

    def shifts(self, vector: Array) -> Array:
        return (self.coupling * (vector - self.vector)).sum(-1)


def log_density(series: Series, vector: Array, start: Array, alternative: Array, segments: Array) -> Array:
    """Of everything together. `segments` has the vector in force at each time."""
    values, log_prior = unknowns.decode(series, vector)
    given, index = unknowns.with_values(series, values), jnp.arange(len(start), dtype=jnp.int32)
    opens, data = start == index, contexts(given.model, series.x)
    terms = jnp.where(opens, *log_chances(given.hazard, index, index - jnp.roll(start, 1))).at[0].set(0)
    for k, (log_share, part) in enumerate(given.model.alternatives()):
        # An unused alternative gets a harmless vector, so that it adds no NaN to a derivative.
        coordinates_of_part = jnp.where((alternative == k)[:, None], segments[:, : coordinates.dimension(part)], 0)
        params, log_own = jax.vmap(lambda one, part=part: coordinates.decode(part, one))(coordinates_of_part)
        fits = jax.vmap(lambda *row, part=part: coordinates.log_likelihood(part, *row))(params, start, *data)
        terms += jnp.where(alternative == k, fits + jnp.where(opens, log_share + floored(log_own), 0), 0)
    return floored(log_prior + within(series, terms, 0).sum())


def moved(
    series: Series, reference: Reference, vector: Array, start: Array, alternative: Array, held: Array, key: Array
) -> Array:
    """The unknowns' vector after a run of moves. `held` has the segments' vectors as they are at the reference."""
    size, choices, dtype = len(vector), series.unknowns.choices.astype(np.int32), vector.dtype
    uniform = jax.random.uniform(key, (MOVES_A_DIMENSION * (size + 1), size + 3), dtype, np.finfo(dtype).eps)

    def log_target(vector: Array) -> Array:
        return log_density(series, vector, start, alternative, held + reference.shifts(vector)[alternative])

    def move(carry: tuple[Array, Array], uniform: Array) -> tuple[tuple[Array, Array], None]:
        (vector, old), normal = carry, jax.scipy.special.ndtri(uniform[:size])
        scale = 2.4 / np.sqrt(size).astype(dtype) * jnp.exp(SCALES[0] + (SCALES[1] - SCALES[0]) * uniform[size])
        step = jnp.where(choices > 0, 0, scale * (reference.root * normal).sum(-1))
        if choices.any():  # half the moves give one discrete unknown any of its values
            axis = jnp.asarray(np.flatnonzero(choices), jnp.int32)[
                (2 * uniform[size + 1] % 1 * np.count_nonzero(choices)).astype(jnp.int32)
            ]
            jump = jnp.floor(uniform[:size] * choices) - jnp.round(vector)
            step = jnp.where(uniform[size + 1] < 0.5, step, jnp.where(np.arange(size) == axis, jump, 0))
        new = log_target(vector + step)
        is_taken = jnp.log(uniform[size + 2]) < new - old
        return (jnp.where(is_taken, vector + step, vector), jnp.where(is_taken, new, old)), None

    return lax.scan(move, (vector, log_target(vector)), uniform)[0][0]


def curvature_kernel(
    series: Series, span: Span, vector: Array, start: Array, alternative: Array, segments: Array
) -> Output[Array]:
    """Minus the Hessian in the unknowns, and then in a shift of each alternative's vectors."""
    size, shape = len(vector), (len(series.model.alternatives()), segments.shape[1])

    def negative_log_density(point: Array) -> Array:
        return -log_density(
            series, point[:size], start, alternative, segments + point[size:].reshape(shape)[alternative]
        )

    return {
        "value": jax.hessian(negative_log_density)(jnp.append(vector, jnp.zeros(shape, vector.dtype))),
    }


def reference_at(vector: np.ndarray, curvature: np.ndarray, widest: np.ndarray, alternatives: int) -> Reference:
    """For one chain. No move need be longer than `widest`, which is the prior's spread."""
    size, curvature = len(vector), np.nan_to_num(curvature.astype(float), posinf=0, neginf=0)
    unit = np.where(np.diag(curvature) > 0, np.diag(curvature), 1)[size:] ** -0.5
    units = np.outer(unit, unit)
    inverse = np.linalg.pinv(curvature[size:, size:] * units, 1e-10, hermitian=True) * units
    coupling = -inverse @ curvature[size:, :size]
    curvatures, axes = np.linalg.eigh(
        (curvature[:size, :size] + curvature[:size, size:] @ coupling) * np.outer(widest, widest)
    )
    root = widest[:, None] * axes / np.sqrt(np.maximum(abs(curvatures), 1))
    return Reference._make(
        part.astype(vector.dtype) for part in (vector, coupling.reshape(alternatives, -1, size), root)
    )
