"""Priors that are given in the place of a number.

Any parameter of a model may be a NumPyro distribution. It is then wrapped as an `Unknown`, one value of which all the
segments of a series share. The helpers here look inside distributions without importing NumPyro until one is met.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from cppjax.errors import InputError
from cppjax.models.lazy import Distribution, dist
from cppjax.numerics.scope import scope

MOST_VALUES = 256  # of a discrete prior; each costs a pass over the series
# How far out, in unconstrained coordinates, a prior is shown to its family's own checks. A matrix goes less far, since
# it would round to a singular one.
FAR_FOR_NUMBERS, FAR_FOR_ARRAYS = 15.0, 2.0
BUMP = 0.1  # the width of a discrete value's coordinate; under 1e-6 of it lies nearer to a neighbour


def is_prior(value: object) -> bool:
    return isinstance(value, Unknown) or (hasattr(value, "log_prob") and hasattr(value, "batch_shape"))


def is_unknown(node: object) -> bool:
    return isinstance(node, Unknown)


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def in_words(value: ArrayLike) -> str:
    if is_traced(value):
        return "traced"
    return f"array{np.shape(value)}" if np.ndim(value) else f"{np.asarray(value, float):.4g}"


def law_in_words(law: Distribution) -> str:
    arguments = [in_words(getattr(law, name)) for name in law.arg_constraints if hasattr(law, name)]
    return f"{type(law).__name__}({', '.join(arguments)})"


def unwrapped(law: Distribution) -> Distribution:
    """A distribution without what plates and `to_event` have put around it."""
    while isinstance(law, dist.ExpandedDistribution | dist.Independent):
        law = law.base_dist
    return law


def values_of(law: Distribution) -> range:
    """The values that a discrete law can take; none if they are not a finite, fixed range of whole numbers."""
    inner = unwrapped(law)
    if isinstance(inner.support, type(dist.constraints.boolean)):
        return range(2)
    low, high = (getattr(inner.support, name, None) for name in ("lower_bound", "upper_bound"))
    if inner.event_shape or low is None or high is None or is_traced((low, high)):
        return range(0)
    return range(int(np.min(low)), int(np.max(high)) + 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Unknown:
    """A parameter that all of a series' segments share, and that has the prior `law`."""

    law: Distribution

    @classmethod
    def of(cls, name: str, law: "Distribution | Unknown") -> Self:
        if isinstance(law, cls):
            return law
        assert not isinstance(law, Unknown)
        if isinstance(unwrapped(law), dist.ImproperUniform | dist.MaskedDistribution):
            raise InputError(f"The prior of {name} is improper. Use a proper one, as wide as the plausible values.")
        if law.is_discrete and not 0 < len(values_of(law)) <= MOST_VALUES:
            raise InputError(
                f"The prior of {name} is discrete, so it must have a fixed range of at most {MOST_VALUES} whole "
                "numbers. Use dist.DiscreteUniform, or dist.Categorical."
            )
        return cls(law)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.law.shape()

    def example(self, side: int = 0) -> Array | np.ndarray:
        """A value in the support: a moderate one, or with a `side` of -1 or 1, one far toward that end."""
        if self.law.is_discrete:
            return np.full(self.shape, float(values_of(self.law)[0 if side < 0 else -1]))
        with scope(not is_traced(self.law)):
            transform = dist.biject_to(self.law.support)
            far = FAR_FOR_ARRAYS if unwrapped(self.law).event_dim else FAR_FOR_NUMBERS
            value = transform(jnp.asarray(np.full(transform.inverse_shape(self.shape), side * far)))
            return value if is_traced(value) else np.asarray(value)

    def lies_within(self, low: float, high: float) -> bool:
        """Whether the law is continuous, and reaches no further than these, as far as can be told."""
        ends = [self.example(side) for side in (-1, 1)]
        return not self.law.is_discrete and (is_traced(ends) or (low <= np.min(ends) and np.max(ends) <= high))

    def refusal(self, name: str) -> InputError:
        return InputError(
            f"{name} is given as the distribution {self}, and this takes only numbers. Estimate them from earlier "
            "data with cppjax.fit, and pass its .model and .hazard."
        )

    @scope(False)
    def __repr__(self) -> str:
        return law_in_words(unwrapped(self.law))
