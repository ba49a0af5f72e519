"""The autoregression that `detect` searches with."""

import jax.numpy as jnp
from jax import Array

from cppjax.models import AutoRegressive
from cppjax.models.base import Context, Stats
from cppjax.numerics.loops import select


class GivenStart(AutoRegressive):
    """The series' first values have no lags, so they are taken as given."""

    def add(self, stats: Stats, value: Array, at: Context) -> Stats:
        return select(jnp.isnan(at.past[-1]), stats, super().add(stats, value, at))

    def log_predictive(self, stats: Stats, value: Array, at: Context) -> Array:
        return jnp.where(jnp.isnan(at.past[-1]), 0, super().log_predictive(stats, value, at))
