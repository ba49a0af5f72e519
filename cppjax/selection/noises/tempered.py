"""A model whose evidence is raised to a power below 1, so that each value counts for less than one."""

from typing import Any

from jax import Array
from jax.typing import ArrayLike

from cppjax.models.base import Context, Model, Stats, parameter
from cppjax.numerics.types import Values
from cppjax.recursions import uncompiled


class Tempered(Model):
    """It has only the face for evidence."""

    inner: Any = parameter(event_ndim=None)
    power: Any = parameter(positive=True)

    @property
    def _serves_numpy(self) -> bool:
        return uncompiled.applies(self.inner)

    @property
    def _prefers_numpy(self) -> bool:
        return getattr(self.inner, "_prefers_numpy", False)

    @property
    def columns(self) -> int | None:
        return self.inner.columns

    @property
    def given(self) -> int:
        return self.inner.given

    def supports(self, x: Values) -> Values | bool:
        return self.inner.supports(x)

    def is_missing(self, row: Array) -> Array:
        return self.inner.is_missing(row)

    def stand_in(self) -> ArrayLike:
        return self.inner.stand_in()

    def empty(self, first: Array) -> Stats:
        return self.inner.empty(first)

    def add(self, stats: Stats, value: Array, at: Context) -> Stats:
        return self.inner.add(stats, value, at)

    def log_predictive(self, stats: Stats, value: Array, at: Context) -> Array:
        return self._step(stats, value, at)[1]

    def _step(self, stats: Stats, value: Array, at: Context) -> tuple[Stats, Array]:
        stats, log_density = self.inner._step(stats, value, at)
        return stats, self.power * log_density
