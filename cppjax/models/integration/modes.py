"""A law for each mode of a log density, from climbs that start in many places."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.models.integration import optimiser
from cppjax.models.integration.optimiser import LogDensity, Peak
from cppjax.models.integration.points import Student
from cppjax.numerics.sums import LOG_ZERO, floored, is_possible
from cppjax.numerics.triangular import solve

WAYPOINTS = np.array([0.23, 0.47, 0.79])  # from a guess to a peak; no simple fractions, as modes may be evenly spaced
DIP = 0.5  # in log density; a guess whose path falls by more may belong to another mode
NEGLIGIBLE = 10.0  # in log mass below the greatest mode; generous, since a few more values may favour it
SAME_PEAK = 3.0  # squared standard deviations a parameter, within which two climbs have met


class Effort(NamedTuple):
    guesses: int  # draws from the prior
    modes: int  # the most that are kept
    patience: int  # climbs in a row that may find nothing new


ONE_MODE, USUAL, THOROUGH = Effort(32, 1, 1), Effort(32, 4, 3), Effort(512, 32, 24)


class _Search(NamedTuple):
    peaks: Peak  # along a leading axis
    log_mass: Array  # (peaks, 2) by Laplace's method, and again with half the weight on the prior
    is_open: Array  # for each guess, whether it may yet lead to a new mode
    idle: Array
    climbs: Array


def _is_same(one: Peak, other: Peak) -> Array:
    """Each must lie within the other, or a spike on a broad hill would be lost."""
    gap = one.centre - other.centre
    distances = jnp.stack([(solve(peak.root, gap) ** 2).sum() for peak in (one, other)])
    return distances.max() < SAME_PEAK * len(gap)


def _standing(log_mass: Array, rivals: Array) -> Array:
    """How far a mode falls short of the greatest, by the kinder of its two masses.

    A stretch's laws serve segments up to twice as long, in which the prior counts for half as much.
    """
    return (log_mass - rivals.max(0, initial=LOG_ZERO)).max(-1)


def _search(
    log_density: LogDensity, log_prior: Callable[[Array], Array], guesses: Array, widths: Array, effort: Effort
) -> _Search:
    heights, ways = log_density(guesses), WAYPOINTS.astype(guesses.dtype)[:, None, None]

    def climb_once(search: _Search) -> _Search:
        best = jnp.argmax(jnp.where(search.is_open, heights, -jnp.inf))
        peak = optimiser.climb(log_density, Peak(guesses[best], jnp.diag(widths), heights[best]))
        log_mass = peak.height + jnp.log(jnp.diagonal(peak.root)).sum()
        log_mass = floored(jnp.stack([log_mass, log_mass - floored(log_prior(peak.centre)) / 2]))
        is_known = (jax.vmap(_is_same, (0, None))(search.peaks, peak) & is_possible(search.log_mass[:, 0])).any()
        standings = _standing(search.log_mass, search.log_mass)
        slot, least = jnp.argmin(standings), jnp.maximum(standings.min(), -NEGLIGIBLE)
        is_new = (search.climbs == 0) | (~is_known & (_standing(log_mass, search.log_mass) > least))
        is_taken = is_new & (np.arange(effort.modes) == slot)

        def kept(old: Array, new: Array) -> Array:
            return jnp.where(is_taken.reshape(-1, *[1] * new.ndim), new, old)

        between = log_density((guesses + ways * (peak.centre - guesses)).reshape(-1, guesses.shape[1]))
        path = jnp.concatenate(
            [heights[None], between.reshape(len(ways), -1), jnp.full_like(heights[None], peak.height)]
        )
        has_valley = (path[1:] < path[:-1] - DIP).any(0)
        return _Search(
            jax.tree.map(kept, search.peaks, peak),
            kept(search.log_mass, log_mass),
            search.is_open & has_valley & (np.arange(len(guesses)) != best),
            jnp.where(is_new, 0, search.idle + 1),
            search.climbs + 1,
        )

    def goes_on(search: _Search) -> Array:
        is_promising = search.is_open.any() & (search.idle < effort.patience) & (search.climbs < 3 * effort.modes)
        return (search.climbs == 0) | (is_promising & (effort.modes > 1))

    blank = Peak(guesses[0], jnp.diag(widths), heights[0])
    peaks = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (effort.modes, *leaf.shape)), blank)
    nothing = jnp.full((effort.modes, 2), -jnp.inf, heights.dtype)
    return lax.while_loop(
        goes_on, climb_once, _Search(peaks, nothing, is_possible(heights), jnp.int32(0), jnp.int32(0))
    )


def fit(
    log_density: LogDensity,
    log_prior: Callable[[Array], Array],
    guesses: Array,
    widths: Array,
    standard: Array,
    effort: Effort,
) -> Student:
    """`effort.modes` laws, the weightiest first. If there are fewer modes, their laws come round again.

    `guesses` are places to start from, `widths` the prior's, and `standard` holds draws of a standard t.
    """
    search = _search(log_density, log_prior, guesses, widths, effort)
    standings = _standing(search.log_mass, search.log_mass)
    order, count = jnp.argsort(-standings), jnp.maximum((standings > -NEGLIGIBLE).sum(dtype=jnp.int32), 1)

    def correct(k: Array, laws: Student) -> Student:
        law = Student.of(search.peaks.centre[order[k]], search.peaks.root[order[k]])
        law = optimiser.corrected(log_density, law, standard)
        is_own = np.arange(effort.modes, dtype=np.int32) % count == k
        return jax.tree.map(lambda old, new: jnp.where(is_own.reshape(-1, *[1] * new.ndim), new, old), laws, law)

    return lax.fori_loop(np.int32(0), count, correct, Student(search.peaks.centre, *[search.peaks.root] * 2))
