"""Holds a pytree as one vector.

Each array that goes into or out of a compiled call costs as much as a step of the filter, and a monitor's state has
dozens. So the state is packed on the host, and unpacked inside the program.
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jax import lax

from cppjax.models.base import holds_users_code
from cppjax.models.tracing.fingerprints import Fingerprint, fingerprints_in
from cppjax.numerics.linalg import materialised
from cppjax.numerics.summaries import namespace
from cppjax.numerics.types import Values


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """The leaves end to end, as NumPy or JAX arrays. float64 holds any int32; beside float32 they go apart."""

    vectors: dict[str, Values]
    layout: Any = dataclasses.field(metadata={"static": True})
    _is_users_code: bool = dataclasses.field(default=False, metadata={"static": True})
    _fingerprints: tuple[Fingerprint, ...] = dataclasses.field(default=(), metadata={"static": True})

    @classmethod
    def of(cls, tree: object, dtype: np.dtype) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        homes = [np.dtype(dtype if dtype == np.float64 else leaf.dtype).name for leaf in leaves]
        vectors = {
            home: namespace(*leaves).concatenate(
                [leaf.ravel().astype(home) for leaf, leaf_home in zip(leaves, homes, strict=True) if leaf_home == home]
            )
            for home in set(homes)
        }
        kinds = tuple((home, leaf.shape, leaf.dtype) for home, leaf in zip(homes, leaves, strict=True))
        return cls(vectors, (structure, kinds), holds_users_code(tree), fingerprints_in(tree))

    def unpacked(self) -> Any:
        (structure, kinds), used = self.layout, dict.fromkeys(self.vectors, 0)
        leaves: list[Values] = []
        for home, shape, dtype in kinds:
            start, used[home] = used[home], used[home] + math.prod(shape)
            leaves.append(_piece(self.vectors[home], start, shape, dtype, leaves))
        return jax.tree.unflatten(structure, leaves)


def _piece(vector: Values, start: int, shape: tuple[int, ...], dtype: np.dtype, earlier: list[Values]) -> Values:
    """In a program, each piece waits for one before it, by an offset that is always 0.

    When more than eight operations are ready at once, XLA wakes other threads, which takes as long as ten steps.
    """
    awaited = [leaf for leaf in earlier if leaf.size and leaf.dtype.kind == "f"]
    if isinstance(vector, np.ndarray) or not awaited:
        return vector[start : start + math.prod(shape)].reshape(shape).astype(dtype)
    first = awaited[-1].ravel()[0]
    offset = start + (first < first).astype(np.int32)
    piece = lax.dynamic_slice_in_dim(vector, offset, math.prod(shape), allow_negative_indices=False)
    return materialised(piece.reshape(shape).astype(dtype))
