"""`from_evidence`, which makes a model of a function for a segment's log evidence.

Such a function need not factor over the values, so no recursion can call it. `integration/given_evidence.py` evaluates
it for every segment first, and the recursions and the samplers then see only `Table`.
"""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.errors import InputError
from cppjax.models.base import setting
from cppjax.models.lazy import program
from cppjax.models.numerical import Positioned, hidden, working
from cppjax.models.table import refuse
from cppjax.models.user_models import MAX_COLUMNS, Portable, function_name

MAX_LENGTH = 2048


class FromEvidence(Positioned):
    """What `from_evidence` returns. The user's function is recorded afresh for each call of the library."""

    constants: Any = working(None)
    code: Any = hidden()
    function: Any = setting(default=None)
    width: int | None = setting(default=None)

    empty = predictive = prior = refuse

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"function": Portable(self.function)}

    def __repr__(self) -> str:
        return f"from_evidence({function_name(self.function)})"

    @property
    def columns(self) -> int | None:
        return self.width

    @property
    def _is_users_code(self) -> bool:
        return True

    def recorded(self, dtype: np.dtype, length: int = 1) -> Self:
        if self.code is not None:
            return self
        if length > MAX_LENGTH:
            raise InputError(
                f"A from_evidence model takes at most {MAX_LENGTH:,} values, since its function is called for every "
                f"segment; this has {length:,}. Use a stretch of the series."
            )
        values = jax.ShapeDtypeStruct((length, self.width) if self.width else (length,), dtype)
        try:
            code, constants = program.record(
                lambda y, inside: jnp.asarray(self.function(y, inside), dtype),
                values,
                jax.ShapeDtypeStruct((length,), bool),
            )
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                f"{self} must be written in jax.numpy, with shapes that do not depend on the mask: use "
                f"jnp.where(inside, y, 0), and not y[inside]. It raised {type(error).__name__}."
            ) from error
        if shape := code.jaxpr.out_avals[0].shape:
            raise InputError(f"{self} must return one number, but it returns the shape {shape}. Sum its terms.")
        return self.having(code=code, constants=constants, function=None)


def from_evidence(log_m: Callable[[Array, Array], Array], *, columns: int | None = None) -> FromEvidence:
    """A model from any JAX function for a segment's log evidence, such as that of a Gaussian process.

    `log_m(y, inside)` gets the whole series and a mask of the segment's observed values, of which there is at least
    one. It returns their joint log density, with any parameters integrated out, and must not depend on the other
    values. It is called about n^2 / 2 times, for up to 2,048 values. Gradients reach whatever it closes over.

    Args:
        log_m: The function.
        columns: Take rows, so that the data are `(..., n, columns)` and `y` is `(n, columns)`.

    Returns:
        A model for `exact`, `jacobi`, `smooth`, `rank`, `mcmc` and `compare`. It has no parameters and no predictive.

    Raises:
        InputError: If `log_m` is no function. One that reads outside its mask is refused when it is first used.

    Examples:
        >>> import jax.numpy as jnp
        >>> def log_m(y, inside):
        ...     count, total = inside.sum(), jnp.where(inside, y, 0).sum()
        ...     squares = jnp.where(inside, y**2, 0).sum() - total**2 / (count + 0.01)
        ...     return -(squares + count * jnp.log(2 * jnp.pi) + jnp.log1p(100 * count)) / 2
        >>> cppjax.smooth(cppjax.datasets.steps([0, 9], 10), cppjax.models.from_evidence(log_m)).changepoints
        [10]
    """
    if not callable(log_m):
        raise InputError(f"from_evidence takes a function, such as def log_m(y, inside): ...; not {log_m!r:.60}.")
    if columns is not None and (not isinstance(columns, int) or not 1 <= columns <= MAX_COLUMNS):
        raise InputError(f"columns must be a whole number from 1 to {MAX_COLUMNS}, not {columns!r}.")
    return FromEvidence(function=log_m, width=columns)
