"""Values that fall into classes whose shares change, with a conjugate Dirichlet prior.

The classes are labels in `Categorical`, and the bins of a continuous value in `Histogram`. The statistics are the count
of each class.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from cppjax.errors import InputError
from cppjax.models.base import Context, Distribution, Model, is_count, is_traced, parameter
from cppjax.models.lazy import dist, laws, numpyro
from cppjax.numerics.special import forgetting_factor, log, log_rising
from cppjax.numerics.summaries import as_floats, largest, namespace, positive_or, quantile
from cppjax.numerics.types import Data, Values

MAX_CLASSES = 1000


class ClassCounts(NamedTuple):
    count: Array  # type: ignore[assignment]
    counts: Array
    log_widths: Array


class _Dirichlet(Model):
    @property
    def _pseudocounts(self) -> Array:
        raise NotImplementedError

    def _locate(self, value: Array) -> tuple[Array, Array | float]:
        """The value's class, and the log of that class's width."""
        raise NotImplementedError

    def _law(self, shares: Array) -> Distribution:
        raise NotImplementedError

    def empty(self, first: Array) -> ClassCounts:
        counts = namespace(self._pseudocounts).zeros_like(self._pseudocounts)
        return ClassCounts(counts[0], counts, counts[0])

    def add(self, stats: ClassCounts, value: Array, at: Context) -> ClassCounts:
        index, log_width = self._locate(value)
        keep = forgetting_factor(stats.count)
        hit = (np.arange(stats.counts.shape[-1], dtype=np.int32) == index).astype(value.dtype)
        return ClassCounts(stats.count * keep + 1, stats.counts * keep + hit, stats.log_widths + log_width)

    def log_evidence(self, stats: ClassCounts) -> Array:
        prior = self._pseudocounts
        return log_rising(prior, stats.counts).sum() - log_rising(prior.sum(), stats.count) - stats.log_widths

    def log_predictive(self, stats: ClassCounts, value: Array, at: Context) -> Array:
        index, log_width = self._locate(value)
        prior = self._pseudocounts
        return log((prior[index] + stats.counts[..., index]) / (prior.sum() + stats.count)) - log_width

    def predictive(self, stats: ClassCounts, at: Context) -> Distribution:
        counts = self._pseudocounts + stats.counts
        return self._law(counts / counts.sum())

    def posterior(self, stats: ClassCounts) -> dict[str, Distribution]:
        counts = self._pseudocounts + stats.counts
        return {"shares": dist.Beta(counts, counts.sum() - counts)}

    def posterior_draw(self, stats: ClassCounts, key: Array) -> dict[str, Array]:
        counts = self._pseudocounts + stats.counts
        return {"shares": jax.random.dirichlet(key, counts, dtype=counts.dtype)}

    def prior(self) -> dict[str, Array]:
        return {"shares": numpyro.sample("shares", dist.Dirichlet(self._pseudocounts))}

    def likelihood(self, params: dict[str, Array], at: Context) -> Distribution:
        return self._law(params["shares"])


class Categorical(_Dirichlet):
    """Labels 0 to k - 1, whose shares ~ Dirichlet(concentration), an array of k numbers."""

    concentration: Any = parameter(positive=True, event_ndim=1)

    support = "whole numbers from 0 to one less than the number of classes"
    _serves_numpy = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.concentration.shape[-1] < 2:
            raise InputError("Categorical: concentration needs one number for each of at least two classes.")

    @property
    def _pseudocounts(self) -> Array:
        return self.concentration

    def _locate(self, value: Array) -> tuple[Array, Array | float]:
        return value.astype(jnp.int32), 0.0

    def _law(self, shares: Array) -> Distribution:
        return laws.FloatCategorical(shares)

    def supports(self, x: Values) -> Values | bool:
        return is_count(x) & (x < self.concentration.shape[-1])

    @classmethod
    def scaled(cls, x: Data, *, classes: int | None = None) -> Self:
        if classes is None:
            if is_traced(x):
                raise InputError("Under jit the number of classes cannot be read off the data. Pass classes=.")
            classes = max(int(largest(as_floats(x)).max()) + 1, 2)
        if classes > MAX_CLASSES:
            raise InputError(f"{classes:,} classes are more than {MAX_CLASSES:,}. Renumber them, or use Histogram.")
        return cls(np.ones(classes))


class Histogram(_Dirichlet):
    """Continuous values of unknown shape: flat within each bin, with shares ~ Dirichlet(concentration).

    `edges` are the k + 1 rising bounds of k bins, and `concentration` is one number for every bin.
    """

    edges: Any = parameter(event_ndim=1, learn=False)
    concentration: Any = parameter(default=0.5, positive=True)

    support = "numbers between its first and last edge"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.edges.shape[-1] < 3 or not (is_traced(self.edges) or (np.diff(self.edges) > 0).all()):
            raise InputError("Histogram: edges must be at least three numbers, each above the one before.")

    @property
    def _pseudocounts(self) -> Array:
        return self.concentration * jnp.ones_like(self.edges[1:])

    def _locate(self, value: Array) -> tuple[Array, Array | float]:
        index = jnp.sum(value >= self.edges[1:-1], dtype=jnp.int32)
        return index, jnp.log(jnp.diff(self.edges)[index])

    def _law(self, shares: Array) -> Distribution:
        return laws.PiecewiseUniform(self.edges, shares)

    def band(self, stats: ClassCounts, at: Context) -> tuple[Array, Array, Array]:
        # The prior's share of a few very wide bins would swamp a mean, and the tails of a short segment.
        counts = jnp.where(stats.count > 0, stats.counts, 1) + 1e-6
        median, low, high = self._law(counts / counts.sum()).icdf(jnp.array([0.5, 0.025, 0.975], counts.dtype))
        return median, low, high

    def supports(self, x: Values) -> Values | bool:
        return (x >= self.edges[..., 0]) & (x <= self.edges[..., -1])

    def stand_in(self) -> ArrayLike:
        return self.edges[0]

    @classmethod
    def scaled(cls, x: Data, *, bins: int = 32) -> Self:
        """Bins that widen geometrically above the least value, from about the noise's width, as suits latencies."""
        x = as_floats(x)
        xp = namespace(x)
        high, low = largest(x, 1.0), -largest(-x)
        span = positive_or(high - low, xp.maximum(abs(high), 1.0))
        first = xp.clip(positive_or(3 * quantile(abs(xp.diff(x)), 0.5) / span, 1.0), 1e-4, 1 / bins)
        inner = first[..., None] ** xp.linspace(1, 0, bins, dtype=x.dtype)[:-1]
        shares = xp.concatenate([-first[..., None] / 2, inner, 1 + first[..., None] / 2], -1)
        return cls(low[..., None] + span[..., None] * shares, 0.1)
