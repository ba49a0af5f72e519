"""The type aliases of public arguments and results."""

from typing import TYPE_CHECKING, Protocol, TypeAlias, TypeVar

import jax
import numpy as np
import numpy.typing as npt

if TYPE_CHECKING:
    import arviz
    import xarray

Data: TypeAlias = npt.ArrayLike
"""Numbers, nested lists of them, or an array of NumPy, JAX, pandas, Polars or xarray."""

Values: TypeAlias = np.ndarray | jax.Array
"""A JAX array if the input was one, and otherwise a NumPy array."""

SeriesPick: TypeAlias = int | tuple[int, ...] | str | None
"""One series of a batch, by its position or its name; None for all of them."""

Key: TypeAlias = int | jax.Array
"""A seed, or a JAX random key."""

ForArviz: TypeAlias = "arviz.InferenceData | xarray.DataTree"
"""The first with ArviZ 0.x, and the second with 1.x."""

Alike = TypeVar("Alike", np.ndarray, jax.Array)
"""An array, where the result is of the same library as the argument."""

Tree = TypeVar("Tree")
"""A pytree that comes back with the structure that it had."""


class Prior(Protocol):
    """A NumPyro distribution. NumPyro is not imported until one is used."""

    def log_prob(self, value: Values) -> Values: ...
