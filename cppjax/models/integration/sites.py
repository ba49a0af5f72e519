"""A NumPyro model's sample sites, read from or written to one unconstrained vector."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.primitives import Messenger

from cppjax.errors import InputError


def unwrapped(law: Any) -> Any:
    """A distribution without what plates and `to_event` have put around it."""
    while isinstance(law, dist.ExpandedDistribution | dist.Independent):
        law = law.base_dist
    return law


def _check_prior(name: str, law: Any) -> None:
    inner = unwrapped(law)
    if isinstance(inner, dist.ImproperUniform | dist.MaskedDistribution):
        raise InputError(
            f"The prior of {name!r} is improper. A segment's evidence is its likelihood averaged over the prior, and "
            "each change pays for one more such average; without a prior that integrates to 1, that price is "
            "arbitrary, and so is the number of changes. Use a proper prior as wide as the plausible values."
        )
    if law.is_discrete:
        raise InputError(
            f"{name!r} is a discrete parameter, and only continuous ones can be integrated. Sum it out, for example "
            "with dist.MixtureSameFamily, or give each of its values a model and join them in models.Mixture."
        )


def _reach(support: Any, dtype: Any) -> float:
    """How far an unconstrained coordinate can go before its value rounds to a bound of the support."""
    support = getattr(support, "base_constraint", support)
    bounds = sum(hasattr(support, name) for name in ("lower_bound", "upper_bound"))
    info = np.finfo(dtype)
    return (math.inf, -0.98 * math.log(info.tiny), -0.95 * math.log(info.eps))[bounds]


class Sites(Messenger):
    """Fills latent sites from a vector, a key or given values. It hides every site from the handlers outside it."""

    def __init__(self, *, vector: Array | None = None, key: Array | None = None, values: Any = None) -> None:
        super().__init__()
        self.vector, self.key, self.given = vector, key, values
        self.pieces: list[Array] = []
        self.values: dict[str, Array] = {}
        self.laws: dict[str, Any] = {}
        self.observed: list[Any] = []
        self.log_prior: Any = 0.0

    def process_message(self, message: Any) -> None:
        message["stop"] = True
        if message["type"] == "param":
            raise InputError(f"numpyro.param({message['name']!r}) has no prior. Sample it, or pass it as a keyword.")
        if message["type"] != "sample":
            return
        if message["is_observed"]:
            self.observed.append(message)
            return
        name, law = message["name"], message["fn"].expand_by(message["kwargs"].get("sample_shape", ()))
        _check_prior(name, law)
        message["value"] = self._fill(law) if self.given is None else self.given[name]
        self.values[name], self.laws[name] = message["value"], law

    def _fill(self, law: Any) -> Array:
        transform = dist.biject_to(law.support)
        if self.vector is None:
            assert self.key is not None
            value = law.sample(jax.random.fold_in(self.key, len(self.pieces)))
            self.pieces.append(jnp.ravel(jnp.nan_to_num(transform.inv(value), posinf=1e4, neginf=-1e4)))
            return value
        shape, used = transform.inverse_shape(law.shape()), sum(len(piece) for piece in self.pieces)
        if used + math.prod(shape) > len(self.vector):
            raise InputError(
                "The model has a latent variable for each value, but its parameters must belong to the segment. "
                "Integrate that variable out: a Gamma-mixed Poisson, for example, is dist.GammaPoisson."
            )
        piece = self.vector[used : used + math.prod(shape)].reshape(shape)
        self.pieces.append(jnp.ravel(piece))
        reach = _reach(law.support, piece.dtype)
        inside = jnp.clip(piece, -reach, reach)
        value = transform(inside)
        density = law.log_prob(value).sum() + transform.log_abs_det_jacobian(inside, value).sum()
        self.log_prior += jnp.where((abs(piece) <= reach).all(), density, -jnp.inf)
        return value
