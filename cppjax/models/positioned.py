"""Models whose statistics depend on where a segment begins, and how to find them inside other models."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
from jax import Array

from cppjax.models.base import Model, Spec, Stats, unchecked


def working(event_ndim: int | None) -> Any:
    """Declare an array that the library fills in."""
    spec = Spec(event_ndim=event_ndim, learn=False)
    return dataclasses.field(default=None, init=False, repr=False, metadata={"spec": spec})


def hidden(default: Any = None) -> Any:
    """Declare a setting that the library fills in."""
    return dataclasses.field(default=default, init=False, repr=False)


class Positioned(Model):
    """A model whose empty statistics depend on where the segment begins. `opened` tells it."""

    start: Any = working(0)

    def having(self, **fields: Any) -> Self:
        return unchecked(type(self), vars(self) | fields)


def parts(model: Model) -> list[Any]:
    """The positioned models that a model is, or is made of."""
    numerical: list[Any] = []
    map_parts(lambda part: numerical.append(part) or part, model)  # type: ignore[func-returns-value]
    return numerical


def map_parts(function: Callable[[Any], Model], model: Any) -> Any:
    if isinstance(model, Positioned):
        return function(model)
    return jax.tree.map(
        lambda node: map_parts(function, node) if isinstance(node, Model) else node,
        model,
        is_leaf=lambda node: node is not model and isinstance(node, Model),
    )


def is_numerical(model: object) -> bool:
    return isinstance(model, Model) and bool(parts(model))


def opened(model: Model, start: Array) -> Stats:
    """The statistics of a segment that begins at index `start` and has no values yet."""
    return map_parts(lambda part: part.having(start=start), model).empty(start == 0)
