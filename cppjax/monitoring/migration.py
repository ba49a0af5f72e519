"""Monitors that earlier releases stored.

In format version 1, sums were not compensated and numerical models had grids. Up to version 2, all streams had one
threshold, and the default model was chosen once.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.models import coordinates
from cppjax.models.base import Stats
from cppjax.models.numerical import Numerical, Particles, Positioned, map_parts
from cppjax.monitoring.learning import Learning
from cppjax.monitoring.options import Options
from cppjax.monitoring.running import Memory, Running
from cppjax.numerics.scope import scope
from cppjax.numerics.special import floored
from cppjax.numerics.types import Values
from cppjax.runtime import compiling


def _cloud(model: Numerical, grid: Array) -> tuple[Array, Array]:
    """A grid of nodes and log steps, as weighted points."""
    points, log_steps = (jnp.stack(jnp.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1) for axes in grid)
    return points, floored(jax.vmap(lambda point: coordinates.decode(model, point)[1], 1)(points) + log_steps.sum(0))


def _clouds(model: Numerical, grid: Array) -> tuple[Array, Array]:
    return jax.vmap(_cloud)(model, grid)


def from_version_1(template: Running, arrays: dict[str, np.ndarray]) -> tuple[Running, dict[str, np.ndarray]]:
    """A state of today's shape, and the arrays to fill it with. A grid lives on as its points, which never move."""
    nodes = jax.tree.leaves_with_path(template.model, is_leaf=lambda node: isinstance(node, Positioned))
    grids = iter(
        [arrays[f".model{jax.tree_util.keystr(path)}.grid"] for path, node in nodes if isinstance(node, Positioned)]
    )
    clouds = []

    def with_grid(part: Numerical) -> Numerical:
        with scope():
            clouds.append(compiling.call(_clouds, part, next(grids)))
        return part.having(cloud=clouds[-1], renews=False)

    def with_points(stats: Stats) -> Stats:
        if not isinstance(stats, Particles):
            return stats
        slots = stats.log_mass.shape[-1]
        points, log_mass = jax.tree.map(lambda array: np.repeat(array[..., None], slots, -1), clouds.pop(0))
        return Particles(points, log_mass, stats.log_evidence)

    model = map_parts(with_grid, template.model)
    stats = jax.tree.map(with_points, template.state.stats, is_leaf=lambda node: isinstance(node, Particles))
    template = template._replace(model=model, state=template.state._replace(stats=stats))
    named = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(template)}
    # A fresh state has what is new: the points, and no rounding lost yet.
    new = {name: leaf for name, leaf in named.items() if ".cloud" in name or name.endswith((".points", "_lost"))}
    return template, new | arrays


def with_stored_points(template: Running, arrays: dict[str, np.ndarray], renews: list[bool] | None) -> Running:
    """The template, with as many points as the checkpoint has."""
    if not renews:
        return template
    flags = iter(renews)
    template = template._replace(model=map_parts(lambda part: part.having(renews=next(flags)), template.model))

    def stored(path: jax.tree_util.KeyPath, leaf: Values) -> Values:
        name = jax.tree_util.keystr(path)
        return arrays[name] if ".cloud" in name or name.endswith((".points", ".log_mass")) else leaf

    return jax.tree.map_with_path(stored, template)


def learning_instead(memory: Memory, options: Options) -> Memory:
    """For a default monitor of release 0.2 that was still in its warm-up, and so had chosen nothing."""
    learning = Learning.begun(len(memory.tail), options.warmup, options.recent)
    learning.values[: memory.seen], learning.places[: memory.seen] = memory.tail.T, np.arange(memory.seen)
    return memory._replace(learning=learning, tail=memory.tail[:, :0])
