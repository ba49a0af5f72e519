"""`Table`, which stands in for a model whose evidences have been worked out for every segment.

It serves numerical models, whose evidences are costly, and `from_evidence` models, whose evidences are all that is
known. Any recursion can run on it, and so can the samplers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax.numpy as jnp
from jax import Array

from cppjax.errors import InputError
from cppjax.models.base import Context, Model, parameter, unchecked
from cppjax.models.lazy import dist, numpyro
from cppjax.numerics.special import LOG_ZERO, is_possible
from cppjax.numerics.summaries import namespace


class EvidenceOnly(InputError, NotImplementedError):
    """A call needs more of a model than its evidence."""


def refuse(*_: Any, **__: Any) -> NoReturn:
    raise EvidenceOnly(
        "A from_evidence model gives only each segment's evidence, and this needs its parameters or its predictive. "
        "Use it alone, in exact, jacobi, smooth, rank, mcmc or compare; or write the model for from_numpyro."
    )


class _Density(NamedTuple):
    """As much of a distribution as the samplers need."""

    log_prob: Callable[[Array], Array]
    sample: Callable[..., Array] = refuse


class Table(Model):
    """A model whose evidences are known. The series that goes with it holds each value's index."""

    log_densities: Any = parameter(event_ndim=2, learn=False)  # of value b after those from a on, at [a, b]

    predictive = posterior = refuse

    @classmethod
    def of(cls, evidences: Array) -> "Table":
        """From log m(a, b + 1) at [a, b], with 0 where b < a. A segment that has become impossible stays so."""
        xp = namespace(evidences)
        before = xp.pad(evidences[:, :-1], [(0, 0), (1, 0)])
        return unchecked(cls, {"log_densities": xp.where(is_possible(evidences), evidences - before, LOG_ZERO)})

    def log_predictive(self, stats: Array | None, value: Array, at: Context) -> Array:
        return self.log_densities.at[(value - at.age).astype(jnp.int32), value.astype(jnp.int32)].get(mode="clip")

    def empty(self, first: Array) -> Array:
        return jnp.zeros((), self.log_densities.dtype)

    def add(self, stats: Array, value: Array, at: Context) -> Array:
        return stats + self.log_predictive(stats, value, at)

    def log_evidence(self, stats: Array) -> Array:
        return stats

    def posterior_draw(self, stats: Array, key: Array) -> dict[str, Array]:
        return {}

    def prior(self) -> dict[str, Array]:
        """The samplers expect a segment to have a parameter, so it gets one on which nothing depends."""
        return {"unused": jnp.atleast_1d(numpyro.sample("unused", dist.Normal()))[:0]}

    def likelihood(self, params: dict[str, Array], at: Context) -> Any:
        return _Density(lambda value: self.log_predictive(None, value, at))
