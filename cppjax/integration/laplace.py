"""Laplace approximations with Student-t tails, at each mode of a log density of a few parameters.

Newton's method finds a mode and its curvature, by finite differences on the scale of the fit so far. That needs no
derivative of the user's code, and sees over kinks. Importance sampling then corrects the fit for skew and for bounds.

`fit_modes` runs that search from many starting points. Each time it starts from the best guess that a valley separates
from all the modes so far, and it stops when a few searches in a row have found nothing new. Modes are ranked by their
Laplace mass, and each that matters gets a proposal.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.numerics.linalg import cholesky, materialised, product, small_product, solve
from cppjax.numerics.quantiles import lattice
from cppjax.numerics.special import LOG_ZERO, floored, is_possible, log

STEP = 0.2  # of the differences, in standard deviations of the fit
STRIDES = np.array([8, 3, 1, 0.4, 0.1, 0.02, 0.002])  # tried along Newton's direction
MAX_STEPS = 60
CORRECTIONS = 2
WAYPOINTS = np.array([0.23, 0.47, 0.79])  # from a guess to a peak; no simple fractions, as modes may be evenly spaced
DIP = 0.5  # in log density; a guess whose path falls by more may belong to another mode
NEGLIGIBLE = 10.0  # in log mass below the greatest mode; generous, since a few more values may favour it
SAME_PEAK = 3.0  # squared standard deviations a parameter, within which two searches have met


def student_from(uniform: Array) -> Array:
    """Quantiles of a t with 4 degrees of freedom, which have a closed form. Its tails keep weights bounded."""
    root = jnp.sqrt(jnp.maximum(4 * uniform * (1 - uniform), 1e-7))
    return jnp.where(uniform < 0.5, -2, 2) * jnp.sqrt(jnp.maximum(jnp.cos(jnp.arccos(root) / 3) / root - 1, 0))


def student_points(count: int, size: int, key: Array, dtype: np.dtype, copies: tuple[int, ...] = ()) -> Array:
    """Return quasi-random draws of a standard t. They are shifted at random, so that repeats show the error."""
    return student_from((lattice(count, size).astype(dtype) + jax.random.uniform(key, (*copies, 1, size), dtype)) % 1)


class ProductStudent(NamedTuple):
    """Independent t coordinates, moved and sheared; or several such laws along leading axes."""

    centre: Array
    root: Array  # lower triangular
    inverse: Array

    @classmethod
    def of(cls, centre: Array, root: Array) -> "ProductStudent":
        return cls(centre, root, solve(root, jnp.eye(len(root), dtype=root.dtype)).T)

    def place(self, standard: Array) -> Array:
        return self.centre + small_product(self.root, standard)

    def log_prob(self, points: Array) -> Array:
        """Return the log density of `(parameters, points)`."""
        offsets = points - self.centre[:, None]
        standard = functools.reduce(operator.add, map(jnp.outer, self.inverse.T, offsets))
        volume = materialised(jnp.log(jnp.diagonal(self.root)).sum())
        tails = functools.reduce(operator.mul, [1 + row**2 / 4 for row in standard])
        return len(standard) * math.log(3 / 8) - volume - 2.5 * log(tails)


LogDensity = Callable[[Array], Array]
"""Takes vectors along a leading axis."""


class Mode(NamedTuple):
    centre: Array
    root: Array  # of the covariance, lower triangular
    log_peak: Array


def _stencil(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Offsets, and the matrix that turns their values, less the centre's, into the gradient and the Hessian."""
    axes, pairs = np.eye(size), list(itertools.combinations(range(size), 2))
    half = np.array([*axes, *(axes[a] + axes[b] for a, b in pairs)]) * STEP
    offsets = np.concatenate([half, -half])
    design = np.concatenate([offsets, (offsets[:, :, None] * offsets[:, None] / 2).reshape(len(offsets), -1)], 1)
    return offsets, np.linalg.pinv(design)


def find_mode(log_density: LogDensity, start: Mode) -> Mode:
    """Maximise the density by Newton's method with a line search, from `start`."""
    size, dtype = len(start.centre), start.centre.dtype
    offsets, to_derivatives, strides = (each.astype(dtype) for each in (*_stencil(size), STRIDES))
    identity = np.eye(size, dtype=dtype)

    def step(carry: Any) -> Any:
        centre, root, log_peak, count, _ = carry
        near = centre + product(offsets, root.T)
        log_densities = log_density(near)
        gains = log_densities - log_peak
        allowed = is_possible(gains)
        derivatives = product(to_derivatives, jnp.where(allowed, gains, 0))
        slope, curvature = derivatives[:size], -derivatives[size:].reshape(size, size)
        # The least ridge that makes it positive definite. One step widens the fit at most fourfold.
        ridges = np.array([0, 0.01, 0.1, 1.0, size + 1], dtype) * abs(curvature).max() + 1 / 16
        factors = jax.vmap(lambda ridge: cholesky(curvature + ridge * identity))(ridges)
        inverse = solve(factors[jnp.argmax(jnp.isfinite(factors).all((1, 2)))], identity)
        spread = product(root, inverse)
        far = centre + strides[:, None] * product(spread, product(slope, inverse))
        tried, log_densities = jnp.concatenate([far, near]), jnp.concatenate([log_density(far), log_densities])
        gains = log_densities - log_peak
        best, fitted = jnp.argmax(log_densities), cholesky(product(spread, spread.T))
        gain, smooth = jnp.maximum(gains[best], 0), allowed.all() & jnp.isfinite(fitted).all()
        # At a wall there is no curvature, so the differences close in until the density is level across them.
        level = allowed.any() & (jnp.where(allowed, abs(gains[len(far) :]), 0).max() < 0.3)
        settled = jnp.where(
            smooth, (gain < 0.02) & (abs(jnp.log(jnp.diagonal(inverse))).max() < 0.5), level & (gain < 0.3)
        )
        root = jnp.where(smooth, fitted, jnp.where(level, root, root / 3))
        # The height is taken afresh: added to one of -1e11, a gain would keep no digit in float32.
        return (
            jnp.where(gain > 0, tried[best], centre),
            root,
            jnp.maximum(log_peak, log_densities[best]),
            count + 1,
            settled,
        )

    def unsettled(carry: tuple[Array, ...]) -> Array:
        return ~carry[4] & (carry[3] < MAX_STEPS) & is_possible(carry[2])

    return Mode(*lax.while_loop(unsettled, step, (*start, jnp.int32(0), jnp.array(False)))[:3])


def moment_matched(log_density: LogDensity, law: ProductStudent, standard: Array) -> ProductStudent:
    """Move the distribution toward the moments of the density about it. `standard` holds draws of a standard t."""

    def correct(law: ProductStudent, _: None) -> tuple[ProductStudent, None]:
        vectors = law.place(standard)
        log_weight = log_density(vectors) - law.log_prob(vectors.T)
        weight = jax.nn.softmax(log_weight)
        effective = 1 / (weight**2).sum()
        trust = effective / (effective + 4 * len(law.centre))
        mean = product(weight, vectors)
        covariance = product(weight * (vectors - mean).T, vectors - mean)
        root = cholesky(trust * covariance + (1 - trust) * product(law.root, law.root.T))
        better = ProductStudent.of(law.centre + trust * (mean - law.centre), root)
        sound = is_possible(log_weight.max()) & jnp.isfinite(better.inverse).all() & jnp.isfinite(mean).all()
        return jax.tree.map(lambda new, old: jnp.where(sound, new, old), better, law), None

    return lax.scan(correct, law, length=CORRECTIONS)[0]


class SearchEffort(NamedTuple):
    guesses: int  # draws from the prior
    modes: int  # the most that are kept
    patience: int  # searches in a row that may find nothing new


ONE_MODE, USUAL, THOROUGH = SearchEffort(32, 1, 1), SearchEffort(32, 4, 3), SearchEffort(512, 32, 24)


class _ModeSearch(NamedTuple):
    found: Mode  # along a leading axis
    log_mass: Array  # (peaks, 2) by Laplace's method, and again with half the weight on the prior
    is_open: Array  # for each guess, whether it may yet lead to a new mode
    idle: Array
    searches: Array


def _is_same(one: Mode, other: Mode) -> Array:
    """Say whether two modes are one. Each must lie within the other, or a spike on a broad hill would be lost."""
    gap = one.centre - other.centre
    distances = jnp.stack([(solve(mode.root, gap) ** 2).sum() for mode in (one, other)])
    return distances.max() < SAME_PEAK * len(gap)


def _relative_mass(log_mass: Array, rivals: Array) -> Array:
    """How far a mode falls short of the greatest, by the kinder of its two masses.

    A stretch's laws serve segments up to twice as long, in which the prior counts for half as much.
    """
    return (log_mass - rivals.max(0, initial=LOG_ZERO)).max(-1)


def _search(
    log_density: LogDensity, log_prior: Callable[[Array], Array], guesses: Array, widths: Array, effort: SearchEffort
) -> _ModeSearch:
    log_densities, ways = log_density(guesses), WAYPOINTS.astype(guesses.dtype)[:, None, None]

    def search_once(search: _ModeSearch) -> _ModeSearch:
        best = jnp.argmax(jnp.where(search.is_open, log_densities, -jnp.inf))
        mode = find_mode(log_density, Mode(guesses[best], jnp.diag(widths), log_densities[best]))
        log_mass = mode.log_peak + jnp.log(jnp.diagonal(mode.root)).sum()
        log_mass = floored(jnp.stack([log_mass, log_mass - floored(log_prior(mode.centre)) / 2]))
        is_known = (jax.vmap(_is_same, (0, None))(search.found, mode) & is_possible(search.log_mass[:, 0])).any()
        relative_masses = _relative_mass(search.log_mass, search.log_mass)
        slot, least = jnp.argmin(relative_masses), jnp.maximum(relative_masses.min(), -NEGLIGIBLE)
        is_new = (search.searches == 0) | (~is_known & (_relative_mass(log_mass, search.log_mass) > least))
        is_taken = is_new & (np.arange(effort.modes) == slot)

        def kept(old: Array, new: Array) -> Array:
            return jnp.where(is_taken.reshape(-1, *[1] * new.ndim), new, old)

        between = log_density((guesses + ways * (mode.centre - guesses)).reshape(-1, guesses.shape[1]))
        path = jnp.concatenate(
            [log_densities[None], between.reshape(len(ways), -1), jnp.full_like(log_densities[None], mode.log_peak)]
        )
        has_valley = (path[1:] < path[:-1] - DIP).any(0)
        return _ModeSearch(
            jax.tree.map(kept, search.found, mode),
            kept(search.log_mass, log_mass),
            search.is_open & has_valley & (np.arange(len(guesses)) != best),
            jnp.where(is_new, 0, search.idle + 1),
            search.searches + 1,
        )

    def goes_on(search: _ModeSearch) -> Array:
        is_promising = search.is_open.any() & (search.idle < effort.patience) & (search.searches < 3 * effort.modes)
        return (search.searches == 0) | (is_promising & (effort.modes > 1))

    blank = Mode(guesses[0], jnp.diag(widths), log_densities[0])
    found = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (effort.modes, *leaf.shape)), blank)
    nothing = jnp.full((effort.modes, 2), -jnp.inf, log_densities.dtype)
    return lax.while_loop(
        goes_on, search_once, _ModeSearch(found, nothing, is_possible(log_densities), jnp.int32(0), jnp.int32(0))
    )


def fit_modes(
    log_density: LogDensity,
    log_prior: Callable[[Array], Array],
    guesses: Array,
    widths: Array,
    standard: Array,
    effort: SearchEffort,
) -> ProductStudent:
    """Return `effort.modes` proposals, the weightiest first. If there are fewer modes, their proposals are repeated.

    `guesses` are starting points, `widths` are the prior's, and `standard` holds draws of a standard t.
    """
    search = _search(log_density, log_prior, guesses, widths, effort)
    relative_masses = _relative_mass(search.log_mass, search.log_mass)
    order, count = jnp.argsort(-relative_masses), jnp.maximum((relative_masses > -NEGLIGIBLE).sum(dtype=jnp.int32), 1)

    def correct(k: Array, laws: ProductStudent) -> ProductStudent:
        law = ProductStudent.of(search.found.centre[order[k]], search.found.root[order[k]])
        law = moment_matched(log_density, law, standard)
        is_own = np.arange(effort.modes, dtype=np.int32) % count == k
        return jax.tree.map(lambda old, new: jnp.where(is_own.reshape(-1, *[1] * new.ndim), new, old), laws, law)

    return lax.fori_loop(np.int32(0), count, correct, ProductStudent(search.found.centre, *[search.found.root] * 2))
