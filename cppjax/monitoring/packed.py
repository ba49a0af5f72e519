"""A pytree held as one vector. Each array into or out of a compiled call costs as much as a step of the filter."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import numpy as np

from cppjax.numerics.summaries import namespace


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """The leaves end to end in float64, which holds any int32 exactly. It works on NumPy and JAX arrays."""

    vector: Any
    layout: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        vector = namespace(*leaves).concatenate([leaf.ravel().astype(np.float64) for leaf in leaves])
        return cls(vector, (structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)))

    def unpacked(self) -> Any:
        structure, kinds = self.layout
        ends = itertools.accumulate(math.prod(shape) for shape, _ in kinds)
        leaves = [
            self.vector[end - math.prod(shape) : end].reshape(shape).astype(dtype)
            for end, (shape, dtype) in zip(ends, kinds, strict=True)
        ]
        return jax.tree.unflatten(structure, leaves)
