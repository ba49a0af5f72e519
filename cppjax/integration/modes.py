"""Finds several modes of a log density, by running Newton's method from many starting points.

Each search starts from the best guess that a valley separates from all the modes so far. It stops when a few searches
in a row have found nothing new. Modes are ranked by their Laplace mass, and each that matters gets a Student-t
proposal.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.integration import laplace
from cppjax.integration.laplace import LogDensity, Mode, ProductStudent
from cppjax.numerics.linalg import solve
from cppjax.numerics.special import LOG_ZERO, floored, is_possible

WAYPOINTS = np.array([0.23, 0.47, 0.79])  # from a guess to a peak; no simple fractions, as modes may be evenly spaced
DIP = 0.5  # in log density; a guess whose path falls by more may belong to another mode
NEGLIGIBLE = 10.0  # in log mass below the greatest mode; generous, since a few more values may favour it
SAME_PEAK = 3.0  # squared standard deviations a parameter, within which two searches have met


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
        mode = laplace.find_mode(log_density, Mode(guesses[best], jnp.diag(widths), log_densities[best]))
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


def fit(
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
        law = laplace.moment_matched(log_density, law, standard)
        is_own = np.arange(effort.modes, dtype=np.int32) % count == k
        return jax.tree.map(lambda old, new: jnp.where(is_own.reshape(-1, *[1] * new.ndim), new, old), laws, law)

    return lax.fori_loop(np.int32(0), count, correct, ProductStudent(search.found.centre, *[search.found.root] * 2))
