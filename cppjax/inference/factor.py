"""`factor`, which observes changepoint series inside a user's own NumPyro model.

The segmentation and the segments' parameters are summed out by `exact`, whose log evidence is differentiable. So NUTS
or SVI sees only the user's own latent variables.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from cppjax.errors import InputError
from cppjax.hazards import Hazard, HazardLike
from cppjax.inference.exact import exact
from cppjax.models.base import Model, is_traced
from cppjax.numerics.scope import scope
from cppjax.numerics.types import Data, Values
from cppjax.runtime import unknowns
from cppjax.runtime.arguments import as_key
from cppjax.runtime.preparation import DEFAULT_HAZARD, ModelLike, chances_of, joint_shape
from cppjax.truth.simulation import drawn, given_columns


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


class _Unobserved(dist.Distribution):
    """Series from the prior."""

    support = dist.constraints.real_vector
    pytree_data_fields = ("model", "hazard", "known", "lengths")

    def __init__(self, model: Model, hazard: Any, known: Any, lengths: Any) -> None:
        self.model, self.hazard, self.known, self.lengths = model, hazard, known, lengths
        n, (plain, chances, _, _) = len(known), unknowns.separated(model, hazard)
        chances = chances_of(chances, n, n) if isinstance(chances, Hazard) else jnp.asarray(chances)
        shape = joint_shape((), plain, chances, np.empty(jnp.shape(lengths)), 1)
        super().__init__(shape, (n,) if model.columns is None else (n, model.columns), validate_args=False)

    @scope(False)
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape, dtype = sample_shape + self.batch_shape, jnp.result_type(float)
        values = jnp.asarray(drawn(self.model, self.hazard, self.known, shape, as_key(key), dtype)[0], dtype)
        is_inside = jnp.arange(len(self.known)) < jnp.asarray(self.lengths)[..., None]
        return jnp.where(is_inside.reshape(is_inside.shape + (1,) * (self.event_dim - 1)), values, jnp.nan)

    def log_prob(self, value: Array) -> Values | None:
        return exact(value, self.model, self.hazard, lengths=self.lengths, second_last=False).log_evidence


@scope(False)
def factor(
    name: str,
    x: Data | None,
    model: ModelLike = None,
    hazard: HazardLike = DEFAULT_HAZARD,
    *,
    lengths: Data | None = None,
    n: int | None = None,
    known: Data | None = None,
) -> Data:
    """Inside a NumPyro model, observe changepoint series whose hazard or prior you have sampled.

    It adds their total log evidence as the site `name`, once, inside a plate or out of it, and returns x. If x is None,
    the site draws series instead, as one with `obs=None` does, so that NumPyro's `Predictive` gives them. Arguments not
    listed are those of `exact`.

    Args:
        n: How many values to draw; by default the longest of `lengths`, or the length of `known`.
        known: `(n, k)` The given columns with which to draw, for a model that has them.

    Returns:
        The series, as they were given or drawn.

    Raises:
        InputError: If x is None and no length is given.

    Examples:
        >>> from numpyro import handlers
        >>> x = cppjax.datasets.steps([0, 9], 10)
        >>> site = handlers.trace(lambda: cppjax.factor("y", x, cppjax.models.Normal())).get_trace()["y"]
        >>> site["is_observed"]
        True
    """
    if x is not None:
        terms = exact(x, model, hazard, lengths=lengths, second_last=False).log_evidence
        numpyro.sample(name, _Total(jnp.asarray(terms)), obs=jnp.empty(0), infer={"is_auxiliary": True})
        return x
    if not isinstance(model, Model):
        raise InputError("A family scales itself to data, and x is None. Pass a model with its parameters set.")
    if n is None and known is None and (lengths is None or is_traced(lengths)):
        raise InputError("x is None, so this site draws series. Pass n= to say how long they are.")
    n = n or (int(np.asarray(lengths).max()) if known is None else np.shape(known)[0])
    model, known = given_columns(model, n, known)
    return numpyro.sample(name, _Unobserved(model, hazard, known, n if lengths is None else lengths))
