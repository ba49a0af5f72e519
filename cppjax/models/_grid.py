"""Where to put the nodes of a numerical integral over a segment's parameters.

Each parameter gets an axis on the real line, and the grid is their product. Nodes sit at equal steps of a
smooth CDF, so the midpoint rule converges geometrically. That CDF mixes the prior with the posteriors of
windows of the series at every scale, which puts nodes where long segments need them.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

PRIOR_SHARE = 0.3
ZOOMS = 6
LEVELS = 5

LogTerms = Callable[[Array, Array], tuple[Array, Array]]
"""From (nodes, log steps) to the log prior mass of each grid point, and each value's log likelihood there."""


def place(centres: Array, widths: Array, shares: Array, size: int, offset: float = 0.5) -> tuple[Array, Array]:
    """Nodes and log steps, (axes, size), under a mixture of logistic bumps given as (axes, bumps)."""
    targets = (jnp.arange(size, dtype=centres.dtype) + offset) / size

    def standard(nodes: Array) -> Array:
        return (nodes[..., None] - centres[:, None]) / widths[:, None]

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) / 2
        short = (shares * jax.nn.sigmoid(standard(middle))).sum(-1) < targets
        return jnp.where(short, middle, low), jnp.where(short, high, middle)

    ends = [(centres - 20 * widths).min(-1), (centres + 20 * widths).max(-1)]
    nodes, _ = jax.lax.fori_loop(0, 60, halve, tuple(jnp.repeat(end[:, None], size, 1) for end in ends))
    z = standard(nodes)
    density = (shares * jax.nn.sigmoid(z) * jax.nn.sigmoid(-z) / widths[:, None]).sum(-1)
    return nodes, -jnp.log(density * size)


def windows(seen: Array, phase: float) -> Array:
    """Rows that each pick a run of the observed values: all of them, halves, quarters and so on."""
    position = (jnp.cumsum(seen) - 0.5) / jnp.maximum(seen.sum(), 1)
    rows = [
        seen & (jnp.floor(position * 2**level + (phase if level else 0)) == k)
        for level in range(LEVELS)
        for k in range(2**level)
    ]
    return jnp.stack(rows)


def _window_terms(log_terms: LogTerms, grid: tuple[Array, Array], picks: Array) -> Array:
    log_prior, log_likelihood = log_terms(*grid)
    floor = jnp.finfo(log_prior.dtype).min / (2 * picks.shape[1])
    summed = jnp.matmul(picks.astype(log_prior.dtype), jnp.maximum(log_likelihood, floor), precision="highest")
    return log_prior + summed


def adapt(log_terms: LogTerms, centre: Array, width: Array, seen: Array, size: int) -> tuple[Array, Array, Array]:
    """Nodes and log steps for one series, and an estimate of the error in a segment's log evidence.

    `centre` and `width` sum up each axis's prior.
    """
    axes, picks = len(centre), windows(seen, 0.0)
    shares = jnp.full(1 + len(picks), (1 - PRIOR_SHARE) / len(picks), centre.dtype).at[0].set(PRIOR_SHARE)

    def zoom(_: int, bumps: tuple[Array, Array]) -> tuple[Array, Array]:
        nodes, log_steps = place(*bumps, shares, size)
        mass = jax.nn.softmax(_window_terms(log_terms, (nodes, log_steps), picks)).reshape(-1, *[size] * axes)
        margins = jnp.stack([mass.sum([1 + b for b in range(axes) if b != a]) for a in range(axes)])
        means = (margins * nodes[:, None]).sum(-1)
        # A posterior that falls between nodes is known only to within their spacing.
        blur = (nodes[:, None] - means[..., None]) ** 2 + jnp.exp(2 * log_steps)[:, None] / 4
        spreads = jnp.sqrt((margins * blur).sum(-1))
        return bumps[0].at[:, 1:].set(means), bumps[1].at[:, 1:].set(1.5 * spreads)

    start = tuple(jnp.repeat(column[:, None], len(shares), 1) for column in (centre, width))
    centres, widths = jax.lax.fori_loop(0, ZOOMS, zoom, start)
    grid = place(centres, widths, shares, size)
    # Shifting the grid by half a step flips the sign of its leading error. The test includes windows
    # that did not place it.
    tests = jnp.concatenate([picks, windows(seen, 0.5)])
    shifted = place(centres, widths, shares, size, offset=0.01)
    own, other = (jax.nn.logsumexp(_window_terms(log_terms, each, tests), -1) for each in (grid, shifted))
    return *grid, jnp.where(tests.sum(-1) > 2, abs(own - other), 0).max() / 2
