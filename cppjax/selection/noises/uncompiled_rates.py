"""The families of rates, each with a step in NumPy, so that a small job compiles nothing. In JAX they are unchanged."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import betaln, gammaln

from cppjax import models
from cppjax.models.base import Context, Model
from cppjax.numerics.special import library_of


class Totals(NamedTuple):
    left: np.ndarray
    right: np.ndarray


class _InNumpy(Model):
    def _added(self, row: np.ndarray) -> tuple[float, float, float]:
        """What a row adds to the two totals, and the log of its factor that is free of them."""
        raise NotImplementedError

    def _log_normaliser(self, stats: Totals) -> np.ndarray:
        raise NotImplementedError

    @property
    def _is_on_host(self) -> bool:
        return library_of(jax.tree.leaves(self)[0]) is np

    def empty(self, first: Any) -> Any:
        return Totals(np.zeros(()), np.zeros(())) if self._is_on_host else super().empty(first)

    def _step(self, stats: Any, value: Any, at: Context) -> tuple[Any, Any]:
        if not isinstance(stats, Totals):
            return super()._step(stats, value, at)
        left, right, log_factor = self._added(value)
        grown = stats._replace(left=stats.left + left, right=stats.right + right)
        return grown, self._log_normaliser(grown) - self._log_normaliser(stats) + log_factor


class Poisson(_InNumpy, models.Poisson):
    """For rows (count, exposure)."""

    _serves_numpy = True

    def _added(self, row: np.ndarray) -> tuple[float, float, float]:
        return row[0], row[1], row[0] * np.log(row[1]) - gammaln(row[0] + 1)

    def _log_normaliser(self, stats: Totals) -> np.ndarray:
        return gammaln(self.shape + stats.left) - (self.shape + stats.left) * np.log(self.rate + stats.right)


class Binomial(_InNumpy, models.Binomial):
    """For rows (successes, trials)."""

    _serves_numpy = True

    def _added(self, row: np.ndarray) -> tuple[float, float, float]:
        return row[0], row[1] - row[0], -betaln(row[0] + 1, row[1] - row[0] + 1) - np.log(row[1] + 1)

    def _log_normaliser(self, stats: Totals) -> np.ndarray:
        return betaln(self.alpha + stats.left, self.beta + stats.right)
