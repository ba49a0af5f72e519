"""The prior and the likelihood of a recorded model, with the interface of NumPyro distributions.

They let a `from_numpyro` model stand wherever a built-in family does, as a part of `Mixture` or `Channels` too. Each
method calls one of the recordings from `program.py`.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from cppjax.errors import InputError
from cppjax.models.tracing.program import Params, Program


class RecordedPrior(dist.Distribution):
    """The prior of a segment's unconstrained vector, as one site of a larger model."""

    support = dist.constraints.real_vector

    def __init__(self, call: Callable[..., tuple[Params, Array]], size: int) -> None:
        self.call = call
        super().__init__((), (size,))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.call("draw", key)[1]

    def log_prob(self, value: Array) -> Array:
        return self.call("decode", value)[1]


class RecordedLikelihood:
    """The distribution of one value, of the given shape. Only `log_prob` is sure to be there."""

    support = dist.constraints.real

    def __init__(
        self,
        call: Callable[..., Array],
        code: Program,
        params: Params,
        columns: Array,
        shape: tuple[int, ...],
        is_given: Array,
    ) -> None:
        self.call, self.columns, self.shape, self.is_given = call, columns, shape, is_given
        self.params, self.names = {name: params[name] for name in code.structure.latents}, dict(code.recordings)
        self.is_discrete, self.is_circular = code.structure.is_discrete, code.structure.is_circular

    def _ask(self, name: str, value: Array | float, *more: Array) -> Array:
        if name not in self.names:
            raise lacking(name)
        value = jnp.broadcast_to(jnp.asarray(value, self.columns.dtype), self.shape)
        return self.call(name, self.params, jnp.append(value, self.columns), *more)

    @property
    def mean(self) -> Array:
        """NaN if there is none, which serves those that take it as a first guess."""
        return self._ask("mean", 1) if "mean" in self.names else jnp.full(self.shape, jnp.nan, self.columns.dtype)

    def log_prob(self, value: Array) -> Array:
        return jnp.where(self.is_given, 0, self._ask("density", value))

    def cdf(self, value: Array) -> Array:
        return self._ask("cdf", value)

    def sample(self, key: Array) -> Array:
        return self._ask("sample", 1, key)

    def along(self, value: Array) -> Array:
        """This value's entries of the sites that have one for each value."""
        return self._ask("along", value)


def lacking(name: str) -> InputError:
    return InputError(
        f"This model has no {name}: NumPyro lacks it for this distribution, or the values are not observed at one site "
        "alone, as with numpyro.factor. log_prob still works. If .sample() does too, take means and quantiles of that."
    )
