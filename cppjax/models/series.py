"""A series together with its model."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from cppjax.numerics.summaries import namespace
from cppjax.numerics.sums import is_possible


class Series(NamedTuple):
    """One series and all that inference needs with it; or many, with a leading axis on every array.

    `hazard` is a number or `hazards.Chances`. Values from `length` on are missing, and are not part of the series.
    If there are `unknowns`, the model and the hazard hold mere placeholders for them.
    """

    x: Any
    model: Any
    hazard: Any
    length: Any
    unknowns: Any = None


def within(series: Series, values: Array, beyond: ArrayLike = np.nan) -> Array:
    """Values along time, with `beyond` past the series' end."""
    inside = jnp.arange(len(values), dtype=jnp.int32) < series.length
    return jnp.where(inside.reshape(-1, *[1] * (values.ndim - 1)), values, beyond)


def is_sound(log_evidence: Array) -> Array:
    """False after an overflow, or a value that is impossible under the model."""
    return namespace(log_evidence).isfinite(log_evidence) & is_possible(log_evidence)
