"""The types of public arguments and results."""

from typing import Any, Protocol, TypeAlias

import jax
import numpy as np
import numpy.typing as npt

Data: TypeAlias = npt.ArrayLike
"""Numbers, nested lists of them, or an array of NumPy, JAX, pandas, Polars or xarray."""

Values: TypeAlias = np.ndarray | jax.Array
"""A JAX array if the input was one, and otherwise a NumPy array."""

SeriesPick: TypeAlias = int | tuple[int, ...] | str | None
"""One series of a batch, by its position or its name; None for all of them."""

Key: TypeAlias = int | jax.Array
"""A seed, or a JAX random key."""


class Prior(Protocol):
    """A NumPyro distribution. NumPyro is not imported until one is used."""

    def log_prob(self, value: Any) -> Any: ...
