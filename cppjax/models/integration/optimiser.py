"""A Student-t law fitted to one mode of a log density of a few parameters.

Newton's method finds the mode and its curvature, by differences on the scale of the fit so far. That needs no
derivative of the user's code, and sees over kinks. Importance sampling then corrects for skew and for walls.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.models.integration.points import Student
from cppjax.numerics.products import product
from cppjax.numerics.sums import is_possible
from cppjax.numerics.triangular import cholesky, solve

STEP = 0.2  # of the differences, in standard deviations of the fit
STRIDES = np.array([8, 3, 1, 0.4, 0.1, 0.02, 0.002])  # tried along Newton's direction
MAX_STEPS = 60
CORRECTIONS = 2

LogDensity = Callable[[Array], Array]
"""Takes vectors along a leading axis."""


class Peak(NamedTuple):
    centre: Array
    root: Array  # of the covariance, lower triangular
    height: Array


def _stencil(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Offsets, and the matrix that turns their values, less the centre's, into the gradient and the Hessian."""
    axes, pairs = np.eye(size), list(itertools.combinations(range(size), 2))
    half = np.array([*axes, *(axes[a] + axes[b] for a, b in pairs)]) * STEP
    offsets = np.concatenate([half, -half])
    design = np.concatenate([offsets, (offsets[:, :, None] * offsets[:, None] / 2).reshape(len(offsets), -1)], 1)
    return offsets, np.linalg.pinv(design)


def climb(log_density: LogDensity, start: Peak) -> Peak:
    size, dtype = len(start.centre), start.centre.dtype
    offsets, to_derivatives, strides = (each.astype(dtype) for each in (*_stencil(size), STRIDES))
    identity = np.eye(size, dtype=dtype)

    def step(carry: Any) -> Any:
        centre, root, height, count, _ = carry
        near = centre + product(offsets, root.T)
        heights = log_density(near)
        gains = heights - height
        allowed = is_possible(gains)
        derivatives = product(to_derivatives, jnp.where(allowed, gains, 0))
        slope, curvature = derivatives[:size], -derivatives[size:].reshape(size, size)
        # The least ridge that makes it positive definite. One step widens the fit at most fourfold.
        ridges = np.array([0, 0.01, 0.1, 1.0, size + 1], dtype) * abs(curvature).max() + 1 / 16
        factors = jax.vmap(lambda ridge: cholesky(curvature + ridge * identity))(ridges)
        inverse = solve(factors[jnp.argmax(jnp.isfinite(factors).all((1, 2)))], identity)
        spread = product(root, inverse)
        far = centre + strides[:, None] * product(spread, product(slope, inverse))
        tried, heights = jnp.concatenate([far, near]), jnp.concatenate([log_density(far), heights])
        gains = heights - height
        best, fitted = jnp.argmax(heights), cholesky(product(spread, spread.T))
        gain, smooth = jnp.maximum(gains[best], 0), allowed.all() & jnp.isfinite(fitted).all()
        # At a wall there is no curvature, so the differences close in until the density is level across them.
        level = allowed.any() & (jnp.where(allowed, abs(gains[len(far) :]), 0).max() < 0.3)
        settled = jnp.where(
            smooth, (gain < 0.02) & (abs(jnp.log(jnp.diagonal(inverse))).max() < 0.5), level & (gain < 0.3)
        )
        root = jnp.where(smooth, fitted, jnp.where(level, root, root / 3))
        # The height is taken afresh: added to one of -1e11, a gain would keep no digit in float32.
        return jnp.where(gain > 0, tried[best], centre), root, jnp.maximum(height, heights[best]), count + 1, settled

    def unsettled(carry: tuple[Array, ...]) -> Array:
        return ~carry[4] & (carry[3] < MAX_STEPS) & is_possible(carry[2])

    return Peak(*lax.while_loop(unsettled, step, (*start, jnp.int32(0), jnp.array(False)))[:3])


def corrected(log_density: LogDensity, law: Student, standard: Array) -> Student:
    """The law, moved toward the moments of the density about it. `standard` holds draws of a standard t."""

    def correct(law: Student, _: None) -> tuple[Student, None]:
        vectors = law.place(standard)
        log_weight = log_density(vectors) - law.log_prob(vectors)
        weight = jax.nn.softmax(log_weight)
        effective = 1 / (weight**2).sum()
        trust = effective / (effective + 4 * len(law.centre))
        mean = product(weight, vectors)
        covariance = product(weight * (vectors - mean).T, vectors - mean)
        root = cholesky(trust * covariance + (1 - trust) * product(law.root, law.root.T))
        better = Student.of(law.centre + trust * (mean - law.centre), root)
        sound = is_possible(log_weight.max()) & jnp.isfinite(better.inverse).all() & jnp.isfinite(mean).all()
        return jax.tree.map(lambda new, old: jnp.where(sound, new, old), better, law), None

    return lax.scan(correct, law, length=CORRECTIONS)[0]
