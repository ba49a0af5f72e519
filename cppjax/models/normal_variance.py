"""Normal values of known mean whose variance changes."""

from typing import Any, Self

from jax import Array

from cppjax.models._gaussian import Spread, UnknownVariance
from cppjax.models.base import Context, Distribution, parameter
from cppjax.models.lazy import dist
from cppjax.numerics.kinds import Data
from cppjax.numerics.summaries import as_floats, centre_and_spread


class NormalVariance(UnknownVariance):
    """Normal values with known `mean`; var ~ InverseGamma(alpha, beta) changes between segments."""

    mean: Any = parameter(default=0.0)
    alpha: Any = parameter(default=1.0, positive=True)
    beta: Any = parameter(default=1.0, positive=True)

    def empty(self, first: Array) -> Spread:
        return self._empty_spread()

    def add(self, stats: Spread, value: Array, at: Context) -> Spread:
        return self._add_residual(stats, (value - self.mean) / self._unit, 1.0)

    def log_evidence(self, stats: Spread) -> Array:
        return self._log_spread_evidence(stats)

    def log_predictive(self, stats: Spread, value: Array, at: Context) -> Array:
        return self._log_student(stats, (value - self.mean) / self._unit, 1.0)

    def predictive(self, stats: Spread, at: Context) -> Distribution:
        return self._student(stats, self.mean, 1.0)

    def band(self, stats: Spread, at: Context) -> tuple[Array, Array, Array]:
        return self._student_band(stats, self.mean, 1.0)

    def posterior(self, stats: Spread) -> dict[str, Distribution]:
        return {"sigma": self._sigma_posterior(stats)}

    def prior(self) -> dict[str, Array]:
        return {"sigma": self._sample_sigma()}

    def likelihood(self, params: dict[str, Array], at: Context) -> Distribution:
        return dist.Normal(self.mean, params["sigma"])

    @classmethod
    def scaled(cls, x: Data) -> Self:
        mean, spread = centre_and_spread(as_floats(x))
        return cls(mean, 1.0, spread**2)
