"""A segment's parameters as one unconstrained vector, and the likelihood of values under them."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import biject_to
from numpyro.primitives import Messenger

from cppjax.models.base import Context, Model
from cppjax.models.laws import log_density

IMPOSSIBLE = -1e30  # finite, so that sums and their gradients stay numbers

Prior = Callable[[], dict[str, Any]]


class _Coordinates(Messenger):
    """Fills a prior's sample sites from a vector, or from a key, and hides them from other handlers."""

    def __init__(self, vector: Array | None = None, key: Array | None = None) -> None:
        super().__init__()
        self.vector, self.key = vector, key
        self.pieces: list[Array] = []
        self.log_prior: Any = 0.0

    def process_message(self, message: Any) -> None:
        law = message["fn"]
        transform = biject_to(law.support)
        if self.vector is None:
            assert self.key is not None
            piece = transform.inv(law.sample(jax.random.fold_in(self.key, len(self.pieces))))
        else:
            shape, used = transform.inverse_shape(law.shape()), sum(len(piece) for piece in self.pieces)
            piece = self.vector[used : used + math.prod(shape)].reshape(shape)
        message["value"], message["stop"] = transform(piece), True
        self.pieces.append(jnp.ravel(piece))
        self.log_prior += law.log_prob(message["value"]).sum()
        self.log_prior += transform.log_abs_det_jacobian(piece, message["value"]).sum()


def draw(prior: Prior, key: Array) -> tuple[dict[str, Any], Array]:
    """Parameters drawn from a prior, and their vector."""
    handler = _Coordinates(key=key)
    with handler:
        params = prior()
    return params, jnp.concatenate(handler.pieces)


def decode(prior: Prior, vector: Array) -> tuple[dict[str, Any], Array]:
    """The parameters that a vector stands for, and the vector's log prior density."""
    handler = _Coordinates(vector)
    with handler:
        params = prior()
    return params, handler.log_prior


def dimension(prior: Prior) -> int:
    return jax.eval_shape(lambda: draw(prior, jax.random.key(0))[1]).size


def log_likelihood(model: Model, params: Any, start: Array, value: Array, missing: Array, at: Context) -> Array:
    """One value's log density in a segment that began at `start`; 0 if it is missing or comes earlier."""
    own = at._replace(age=jnp.maximum(at.age - start, 0), first=start == 0, past=at.past[: model.lags])
    term = log_density(model.likelihood(params, own), value)
    return jnp.where(missing | (at.age < start), 0, jnp.where(term > IMPOSSIBLE, term, IMPOSSIBLE))


def along_series(model: Model, params: Any, start: Array, data: tuple[Array, Array, Context]) -> Array:
    return jax.vmap(lambda *row: log_likelihood(model, params, start, *row))(*data)
