"""Places to climb from that the values suggest, however far they lie from the prior's own draws.

A likelihood with room for outliers is flat away from the data. A climb that starts there has no slope to follow, and
misses a mode in the prior's tail that a long segment would favour.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.models.base import Model
from cppjax.models.generative import coordinates
from cppjax.numerics.sums import floored

COUNT = 1024
WIDEST = 50.0  # times the prior's spread
RUN = 4  # values that choose a place together


def _scattered(model: Model, dtype: np.dtype) -> Array:
    """Draws from the prior, with some of their coordinates pushed outward."""
    drawn = jax.vmap(lambda key: coordinates.draw(model, key)[1])(jax.random.split(jax.random.key(1), COUNT))
    rng, centre = np.random.default_rng(0), drawn.mean(0)
    turns = rng.random(drawn.shape)
    is_pushed = turns <= np.maximum(rng.random((COUNT, 1)), turns.min(1, keepdims=True))
    is_pushed[:, [place for place, _ in coordinates.choices(model)]] = False
    factors = np.where(is_pushed, WIDEST ** rng.random((COUNT, 1)), 1)
    return centre.astype(dtype) + factors.astype(dtype) * (drawn - centre).astype(dtype)


def best_places(model: Model, data: coordinates.Data) -> Array:
    """For each run of values, the best of many places for a segment whose values were all like those."""
    n, scattered = len(data[0]), _scattered(model, data[0].dtype)

    def of_run(start: Array) -> Array:
        rows = jax.tree.map(lambda leaf: leaf[start + np.arange(RUN, dtype=np.int32)], data)

        def best_of(vectors: Array) -> Array:
            def height(vector: Array) -> Array:
                params, log_prior = coordinates.decode(model, vector)
                return log_prior + coordinates.along_series(model, params, start, rows).sum() * (n / RUN)

            heights = jax.vmap(height)(vectors)
            return vectors[jnp.argmax(floored(jnp.where(heights < jnp.inf, heights, jnp.nan)))]

        # Under a vague prior every draw may be far off, so a value itself is tried as each coordinate.
        best = best_of(scattered)
        return best_of(jnp.where(np.eye(len(best) + 1, len(best), -1, bool), rows[0].ravel()[0], best))

    return lax.map(of_run, np.arange(0, n, RUN, dtype=np.int32))
