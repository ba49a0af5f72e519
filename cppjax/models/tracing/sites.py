"""A NumPyro handler that reads a model's sample sites from one unconstrained vector, or draws them and writes one.

It also collects the observed and the deterministic sites, and refuses priors that would leave the evidence undefined.
"""

import math
import threading
from collections.abc import Mapping
from types import TracebackType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.primitives import Messenger

from cppjax.errors import InputError
from cppjax.models.base import is_traced
from cppjax.models.lazy import tracing
from cppjax.models.priors import unwrapped, values_of
from cppjax.models.tracing.transforms import transform_for

Message = dict[str, Any]
"""What NumPyro tells a handler about one statement."""

UNOBSERVED = "_unobserved"  # ends the name of the site that `obs_mask=` adds


def _check_prior(name: str, law: dist.Distribution, scale: Array | float | None) -> None:
    if isinstance(unwrapped(law), dist.ImproperUniform | dist.MaskedDistribution):
        raise InputError(
            f"The prior of {name!r} is improper. A segment's evidence is its likelihood averaged over the prior, and "
            "each change pays for one more such average; without a prior that integrates to 1, that price is "
            "arbitrary, and so is the number of changes. Use a proper prior as wide as the plausible values."
        )
    if scale is not None and (is_traced(scale) or np.any(np.asarray(scale) != 1)):
        raise InputError(
            f"The prior of {name!r} is inside handlers.scale, so it does not integrate to 1, and the price of a change "
            "would be arbitrary. Scale only the observed site, or write the wider or narrower prior itself."
        )
    if law.is_discrete and not values_of(law):
        raise InputError(
            f"{name!r} is discrete, but does not have a finite, fixed range of whole numbers, so it cannot be summed "
            "out. Use dist.Categorical over its plausible values."
        )


class Sites(Messenger):
    """Fills latent sites from given values, or else from a vector or a key. It hides every site from outer handlers.

    What `obs_mask=` leaves unobserved integrates to 1, so it is no parameter. It is filled with `imputed`.
    """

    def __init__(
        self,
        *,
        vector: Array | None = None,
        key: Array | None = None,
        values: Mapping[str, Array] | None = None,
        imputed: float = 1.0,
    ) -> None:
        super().__init__()
        self.vector, self.key, self.given, self.imputed = vector, key, values or {}, imputed
        self.pieces: dict[str, Array] = {}
        self.values: dict[str, Array] = {}
        self.laws: dict[str, dist.Distribution] = {}
        self.observed: list[Message] = []
        self.derived: dict[str, Array] = {}  # by numpyro.deterministic
        self.masked: set[str] = set()
        self.log_prior: Array | float = 0.0
        self._thread = threading.get_ident()

    def __enter__(self) -> None:
        tracing.acquire()
        super().__enter__()

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        try:
            super().__exit__(kind, error, trace)
        finally:
            tracing.release()

    @property
    def coordinates(self) -> Array:
        return jnp.concatenate(list(self.pieces.values()))

    def process_message(self, message: Message) -> None:
        if threading.get_ident() != self._thread:
            return  # a statement of the user's own, which shares NumPyro's stack
        message["stop"] = True
        kind, name = message["type"], message.get("name", "")
        if kind == "param":
            raise InputError(f"numpyro.param({name!r}) has no prior. Sample it, or pass it as a keyword.")
        if kind == "deterministic" and name not in self.masked:
            self.derived[name] = message["value"]
        if kind != "sample":
            return
        law = message["fn"]
        if message["is_observed"]:
            self.observed.append(message)
        elif name.endswith(UNOBSERVED) and isinstance(unwrapped(law), dist.MaskedDistribution):
            self.masked.add(name.removesuffix(UNOBSERVED))
            message["value"] = jnp.full(law.shape(), self.imputed)
        elif message["value"] is None:  # otherwise a handler of the model's own has pinned it
            law = law.expand_by(message["kwargs"].get("sample_shape", ()))
            _check_prior(name, law, message["scale"])
            value = self.given[name] if name in self.given else self._fill(name, law)
            message["value"] = self.values[name] = jnp.asarray(value, jnp.int32) if law.is_discrete else value
            self.laws[name] = law

    def _fill(self, name: str, law: dist.Distribution) -> Array:
        transform = transform_for(law)
        if self.vector is None:
            assert self.key is not None
            value, piece = transform.draw(jax.random.fold_in(self.key, len(self.pieces)))
        else:
            used = sum(map(len, self.pieces.values()))
            piece = self.vector[used : used + math.prod(transform.shape)].reshape(transform.shape)
            value, log_density = transform.decode(piece)
            self.log_prior += log_density
        self.pieces[name] = jnp.ravel(piece)
        return value
