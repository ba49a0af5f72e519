"""Checkpoints of format version 1, whose sums were not compensated and whose numerical models had grids."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.engine import compiling
from cppjax.models.generative import coordinates
from cppjax.models.integration.sampled import Draws, Numerical
from cppjax.models.positioned import Positioned, map_parts
from cppjax.numerics.scope import scope
from cppjax.numerics.sums import floored


def _cloud(model: Numerical, grid: Array) -> tuple[Array, Array]:
    """A grid of nodes and log steps, as weighted points."""
    points, log_steps = (jnp.stack(jnp.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1) for axes in grid)
    return points, floored(jax.vmap(lambda point: coordinates.decode(model, point)[1], 1)(points) + log_steps.sum(0))


def _clouds(model: Numerical, grid: Array) -> tuple[Array, Array]:
    return jax.vmap(_cloud)(model, grid)


def from_version_1(template: Any, arrays: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """A state of today's shape, and the arrays to fill it with. A grid lives on as its points, which never move."""
    found = jax.tree.leaves_with_path(template.model, is_leaf=lambda node: isinstance(node, Positioned))
    grids = iter(
        [arrays[f".model{jax.tree_util.keystr(path)}.grid"] for path, node in found if isinstance(node, Positioned)]
    )
    clouds = []

    def with_grid(part: Numerical) -> Numerical:
        with scope():
            clouds.append(compiling.call(_clouds, part, next(grids)))
        return part.having(cloud=clouds[-1], renews=False)

    def with_points(stats: Any) -> Any:
        if not isinstance(stats, Draws):
            return stats
        slots = stats.log_mass.shape[-1]
        points, log_mass = jax.tree.map(lambda own: np.repeat(own[..., None], slots, -1), clouds.pop(0))
        return Draws(points, log_mass, stats.log_evidence)

    model = map_parts(with_grid, template.model)
    stats = jax.tree.map(with_points, template.state.stats, is_leaf=lambda node: isinstance(node, Draws))
    template = template._replace(model=model, state=template.state._replace(stats=stats))
    named = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(template)}
    # A fresh state has what is new: the points, and no rounding lost yet.
    new = {name: leaf for name, leaf in named.items() if ".cloud" in name or name.endswith((".points", "_lost"))}
    return template, new | arrays


def with_stored_points(template: Any, arrays: dict[str, Any], renews: list[bool] | None) -> Any:
    """The template, with as many points as the checkpoint has."""
    if not renews:
        return template
    flags = iter(renews)
    template = template._replace(model=map_parts(lambda part: part.having(renews=next(flags)), template.model))

    def stored(path: Any, leaf: Any) -> Any:
        name = jax.tree_util.keystr(path)
        return arrays[name] if ".cloud" in name or name.endswith((".points", ".log_mass")) else leaf

    return jax.tree.map_with_path(stored, template)
