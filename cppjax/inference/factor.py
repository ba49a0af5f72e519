"""Changepoint series as an observation inside the user's own NumPyro model."""

import math
from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from cppjax.engine.batch import DEFAULT_HAZARD, ModelLike
from cppjax.inference.exact import exact
from cppjax.numerics.scope import scope


class _Total(dist.Unit):
    """A plate repeats an ordinary factor for each of its members. This one shares itself out among them."""

    pytree_data_fields = ("terms",)

    def __init__(self, terms: Any, shape: tuple[int, ...] = ()) -> None:
        self.terms = terms
        # A plate that subsamples needs each series' own term.
        matches = jnp.shape(terms) == shape
        super().__init__(terms if matches else jnp.broadcast_to(jnp.sum(terms) / math.prod(shape), shape))

    def expand(self, batch_shape: Any) -> "_Total":
        return _Total(self.terms, tuple(batch_shape))


@scope(False)
def factor(name: str, x: Any, model: ModelLike = None, hazard: Any = DEFAULT_HAZARD, *, lengths: Any = None) -> None:
    """Inside a NumPyro model, observe changepoint series whose hazard or prior you have sampled.

    It adds their total log evidence as the site `name`, once, inside a plate or out of it. The other arguments are
    those of `exact`.
    """
    terms = exact(x, model, hazard, lengths=lengths, second_last=False).log_evidence
    numpyro.sample(name, _Total(jnp.asarray(terms)), obs=jnp.empty(0), infer={"is_auxiliary": True})
