"""One segment together with its own copy of the shared unknowns, as a single model.

Tempering and the pseudo-priors fit one segment at a time, and know nothing of unknowns. `SegmentWithUnknowns` appends
the unknowns to the segment's vector of parameters, so that they need not.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.models import coordinates
from cppjax.models.base import Context, Distribution, Model, parameter, setting
from cppjax.models.series import Series
from cppjax.models.user_models import recorded, suited
from cppjax.runtime import unknowns
from cppjax.runtime.preparation import chances_of


class SegmentWithUnknowns(Model):
    """One alternative of a series' model. Its vector holds the segment's parameters, and then the unknowns."""

    series: Any = parameter(event_ndim=None)
    index: int = setting()

    def _part(self, values: unknowns.NamedValues | None = None) -> Model:
        series = self.series if values is None else unknowns.with_values(self.series, values)
        return series.model.alternatives()[self.index][1]

    @property
    def _program(self) -> Callable[[str, Array], tuple[dict[str, Any], Array]]:
        return lambda name, argument: (self._draw if name == "draw" else self._decode)(argument)

    def _draw(self, key: Array) -> tuple[dict[str, Any], Array]:
        shared_key, key = jax.random.split(key)
        shared, tail = unknowns.draw(self.series, shared_key)
        params, head = coordinates.draw(self._part(shared), key)
        return {"shared": shared, "segment": params}, jnp.concatenate([head, tail]).astype(self.series.x.dtype)

    def _decode(self, vector: Array) -> tuple[dict[str, Any], Array]:
        head, tail = jnp.split(vector, [len(vector) - self.series.unknowns.size])
        shared, log_shared = unknowns.decode(self.series, tail)
        params, log_prior = coordinates.decode(self._part(shared), head)
        return {"shared": shared, "segment": params}, log_shared + log_prior

    @property
    def _choices(self) -> tuple[tuple[int, range], ...]:
        size, counts = coordinates.dimension(self._part()), enumerate(self.series.unknowns.choices)
        return (*coordinates.choices(self._part()), *((size + k, range(count)) for k, count in counts if count))

    @property
    def lags(self) -> int:
        return self.series.model.lags

    def likelihood(self, params: dict[str, Any], at: Context) -> Distribution:
        part = self._part(params["shared"])
        return part.likelihood(params["segment"], at._replace(past=at.past[: part.lags]))


def standing_alone(series: Series) -> list[tuple[Any, Model]]:
    """The alternatives of one series' model, for what fits one segment at a time."""
    alternatives = series.model.alternatives()
    if not series.unknowns:
        return alternatives
    bare = series._replace(x=series.x.ravel()[0], length=None)
    return [(log_share, SegmentWithUnknowns(bare, index)) for index, (log_share, _) in enumerate(alternatives)]


def series_of(x: Any, model: Model, hazard: Any) -> Series:
    """From the arguments of the public NumPyro models."""
    x = jnp.asarray(x) * 1.0
    model, hazard, listed, unit = unknowns.separated(suited(model, x.shape), hazard)
    hazard = jax.tree.map(lambda leaf: jnp.asarray(leaf, x.dtype), chances_of(hazard, len(x), len(x)))
    shared = jax.tree.map(lambda leaf: leaf[0], unknowns.flattened(listed, model, unit, (), x.dtype))
    model = unknowns.with_room_for_tied(recorded(model, x.dtype), np.ones((), x.dtype))
    return Series(x, model, hazard, len(x), shared)
