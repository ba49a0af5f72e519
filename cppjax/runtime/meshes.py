"""Spreads a launch over several devices, and fits cppjax into a caller's own mesh.

Series are independent, so a launch is a `shard_map` over its rows with no communication. The rest of this module lets
public functions be called inside a user's `shard_map`, or on arrays with explicit sharding, and still be
differentiated.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from cppjax.errors import InputError
from cppjax.numerics.scope import scope
from cppjax.numerics.types import Tree
from cppjax.runtime.placement import leading

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def across(function: Callable[..., Result], chosen: tuple[jax.Device, ...]) -> Callable[..., Result]:
    """Wrap `function(common, arrays)` so that each device takes its own rows of `arrays`."""
    if len(chosen) <= 1:
        return function
    rows, mesh = PartitionSpec("batch"), Mesh(np.array(chosen), ("batch",))
    return jax.shard_map(function, mesh=mesh, in_specs=(PartitionSpec(), rows), out_specs=rows, check_vma=False)


def is_manual() -> bool:
    """Whether we are inside the caller's `shard_map`."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _varying(leaf: jax.Array) -> frozenset[Hashable]:
    kind = jax.typeof(leaf)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def _vary(tree: Tree, axes: frozenset[Hashable]) -> Tree:
    def one(leaf: jax.Array) -> jax.Array:
        missing = tuple(axes - _varying(leaf))
        if not missing:
            return leaf
        if hasattr(jax.lax, "pcast"):
            return jax.lax.pcast(leaf, missing, to="varying")
        return jax.lax.pvary(leaf, missing)  # type: ignore[attr-defined]

    return jax.tree.map(one, tree)


def _floats(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf if jax.dtypes.issubdtype(leaf.dtype, np.floating) else None, tree)


def _without_checks_of_varying() -> contextlib.AbstractContextManager[object]:
    """The one use of JAX's private names. Its public switch belongs to `shard_map`, which needs an axis of its own."""
    try:
        from jax._src.config import _check_vma

        return _check_vma(False)
    except (ImportError, TypeError) as error:
        raise InputError(
            f"With JAX {jax.__version__}, cppjax cannot run inside a shard_map that checks its types. "
            "Pass check_vma=False to that shard_map."
        ) from error


def on_own_shard(function: Callable[..., Result]) -> Callable[..., Result]:
    """Wrap a function for a `shard_map`, which rejects a loop that mixes constant and sharded state."""

    def unchecked(inner: Callable[..., Tree], *arguments: object) -> Tree:
        axes = frozenset().union(*map(_varying, jax.tree.leaves(arguments)))
        if not axes:
            return inner(*arguments)

        def unmarked(*arguments: object) -> Tree:
            # Any operation here drops the mark of varying, which nothing computed inside would match.
            return inner(*jax.tree.map(lambda leaf: jax.lax.max(leaf, leaf), arguments))

        with _without_checks_of_varying():
            # Differentiation replays bare operations with the checks on, but leaves a jitted call whole.
            outputs = jax.jit(unmarked)(*arguments)
        return _vary(outputs, axes)

    def pull_back(arguments: tuple[object, ...], cotangents: object) -> tuple[object, ...]:
        return _floats(jax.vjp(lambda *given: _floats(function(*given)), *arguments)[1](cotangents))

    # JAX's own rule would add up the gradients of all shards.
    local = jax.custom_vjp(functools.partial(unchecked, function))
    local.defvjp(
        lambda *arguments: (unchecked(function, *arguments), arguments),
        lambda arguments, cotangents: unchecked(pull_back, arguments, _floats(cotangents)),
    )
    return lambda *arguments: local(*_vary(arguments, frozenset().union(*map(_varying, jax.tree.leaves(arguments)))))


def anywhere(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let a public function be traced on a mesh with explicit axes. Results are sharded as the series were."""

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        leaves, structure = jax.tree.flatten(
            (args, kwargs), lambda node: isinstance(node, list | dict) and node is not kwargs
        )
        tracers = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
        kinds = [kind for kind in map(jax.typeof, tracers.values()) if kind.sharding.mesh.explicit_axes]
        if not kinds:
            with scope(False):
                return function(*args, **kwargs)

        def on_tracers(given: dict[int, jax.Array]) -> Result:
            args, kwargs = jax.tree.unflatten(structure, [given.get(k, leaf) for k, leaf in enumerate(leaves)])
            return function(*args, **kwargs)

        sharding, like = kinds[0].sharding, kinds[0].shape
        # Inside a shard_map, its axes must stay manual.
        automatic = functools.partial(jax.sharding.auto_axes, on_tracers, axes=sharding.mesh.explicit_axes)
        with scope(False), jax.sharding.use_abstract_mesh(sharding.mesh):
            shapes = jax.eval_shape(automatic(out_sharding=PartitionSpec()), tracers)
            specs = jax.tree.map(lambda leaf: leading(sharding.spec, leaf.shape, like), shapes)
            return automatic(out_sharding=specs)(tracers)

    return wrapper
