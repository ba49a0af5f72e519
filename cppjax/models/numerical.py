"""Models with no closed form, whose statistics are weighted draws of their parameters.

Such a model defines only `prior` and `likelihood`. Its face for inference is importance sampling: each start begins
with draws from a proposal, and each value multiplies their weights by its likelihood. `integration/proposals.py` fits
those proposals to a series. A stream has no later values to fit them to, so there all starts share one set of points,
which is renewed as the posterior narrows.
"""

import dataclasses
import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.errors import InputError
from cppjax.models import coordinates
from cppjax.models.base import Context, Distribution, Model, Spec, Stats, unchecked
from cppjax.models.lazy import laws
from cppjax.numerics.linalg import cholesky, product, total
from cppjax.numerics.loops import select
from cppjax.numerics.quantiles import lattice
from cppjax.numerics.special import floored
from cppjax.numerics.types import Tree

MAX_DRAWS = 2**17
POOLED = 4096  # points that stand for all starts together in a forecast


def working(event_ndim: int | None) -> Any:
    """Declare an array that the library fills in."""
    spec = Spec(event_ndim=event_ndim, learn=False)
    return dataclasses.field(default=None, init=False, repr=False, metadata={"spec": spec})


def hidden(default: Any = None) -> Any:
    """Declare a setting that the library fills in."""
    return dataclasses.field(default=default, init=False, repr=False)


class Positioned(Model):
    """A model whose empty statistics depend on where the segment begins. `opened` tells it."""

    start: Any = working(0)

    def having(self, **fields: Any) -> Self:
        return unchecked(type(self), vars(self) | fields)


def parts(model: Model) -> list[Any]:
    """List the positioned models that a model is, or is made of."""
    numerical: list[Any] = []
    map_parts(lambda part: numerical.append(part) or part, model)  # type: ignore[func-returns-value]
    return numerical


def map_parts(function: Callable[[Any], Model], model: Any) -> Any:
    if isinstance(model, Positioned):
        return function(model)
    return jax.tree.map(
        lambda node: map_parts(function, node) if isinstance(node, Model) else node,
        model,
        is_leaf=lambda node: node is not model and isinstance(node, Model),
    )


def is_numerical(model: object) -> bool:
    return isinstance(model, Model) and bool(parts(model))


def opened(model: Model, start: Array) -> Stats:
    """Return the statistics of a segment that begins at index `start` and has no values yet."""
    return map_parts(lambda part: part.having(start=start), model).empty(start == 0)


def angles_of(model: Model) -> dict[str, float]:
    """The tracked parameters that lie on a circle, and where each one's turn begins."""
    return dict(model.angles) if isinstance(model, Numerical) else {}


class Particles(NamedTuple):
    points: Array  # (parameters, draws), unconstrained
    log_mass: Array  # of each point; it sums to 1 once a value is in
    log_evidence: Array


class Numerical(Positioned):
    """A model that defines only `prior` and `likelihood`. Each start weighs draws of its own."""

    nodes: int | None = dataclasses.field(default=None, kw_only=True)
    proposals: Any = working(None)  # an `integration.proposals.Proposals`, once the model is fitted to a series
    cloud: Any = working(None)  # on a stream, the points and log weights that every start begins with
    renews: bool = hidden(False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nodes is not None and (not isinstance(self.nodes, int) or not 4 <= self.nodes <= MAX_DRAWS):
            raise InputError(f"{type(self).__name__}: nodes must be a whole number from 4 up, not {self.nodes!r}.")

    @property
    def angles(self) -> tuple[tuple[str, float], ...]:
        return ()

    def asked_draws(self, size: int) -> int | None:
        """The number of draws that the user has fixed, given the number of parameters."""
        if self.nodes and self.nodes**size > MAX_DRAWS:
            raise InputError(f"{self.nodes} nodes on {size} axes are more than {MAX_DRAWS:,} draws. Lower nodes=.")
        return self.nodes and self.nodes**size

    def _over_points(self, function: Callable[[dict[str, Array]], Tree], points: Array) -> Tree:
        return jax.vmap(lambda point: function(coordinates.decode(self, point)[0]), 1)(points)

    def _joint(self, stats: Particles, value: Array, at: Context) -> tuple[Array, Array]:
        joint = stats.log_mass + self._over_points(
            lambda point: coordinates.log_density(self, point, value, at), stats.points
        )
        peak = lax.stop_gradient(joint.max())
        return joint, floored(peak + jnp.log(total(jnp.exp(joint - peak))))

    def empty(self, first: Array) -> Particles:
        if self.cloud is None and self.proposals is None:
            raise InputError(f"{type(self).__name__} has no statistics until inference has fitted it to a series.")
        points, log_mass = self.proposals.weighted_points(self, self.start) if self.cloud is None else self.cloud
        return Particles(points, log_mass, jnp.zeros((), log_mass.dtype))

    def log_predictive(self, stats: Particles, value: Array, at: Context) -> Array:
        return self._joint(stats, value, at)[1]

    def add(self, stats: Particles, value: Array, at: Context) -> Particles:
        joint, log_total = self._joint(stats, value, at)
        stats = Particles(stats.points, floored(joint - log_total), stats.log_evidence + log_total)
        return _renewed(stats) if self.renews else stats

    def log_evidence(self, stats: Particles) -> Array:
        return stats.log_evidence

    def predictive(self, stats: Particles, at: Context) -> Distribution:
        def each(what: Callable[[Distribution], Array]) -> Array:
            return self._over_points(lambda params: what(self.likelihood(params, at)), stats.points)

        def one(index: Array) -> Distribution:
            return self.likelihood(coordinates.decode(self, stats.points[:, index])[0], at)

        return laws.Averaged(each, one, jax.nn.softmax(stats.log_mass))

    def band(self, stats: Particles, at: Context) -> tuple[Array, Array, Array]:
        return laws.sampled_band(self.predictive(stats, at))

    def posterior(self, stats: Particles) -> dict[str, Distribution]:
        params, shares = self._over_points(lambda params: params, stats.points), jax.nn.softmax(stats.log_mass)
        return {name: laws.WeightedDraws(values, shares) for name, values in params.items()}

    def posterior_draw(self, stats: Particles, key: Array) -> dict[str, Array]:
        return coordinates.decode(self, stats.points[:, jax.random.categorical(key, stats.log_mass)])[0]

    def pool(self, stats: Particles, log_weight: Array) -> tuple[Particles, Array]:
        # Picking by the root of the mass keeps some of the unlikely points, on which the tails rest.
        log_root = (jax.nn.log_softmax(stats.log_mass, 0) + log_weight).T.ravel() / 2
        below = jnp.cumsum(jnp.exp(log_root - log_root.max()))
        picks = jnp.searchsorted(below, below[-1] * ((np.arange(POOLED) + 0.5) / POOLED).astype(below.dtype))
        points, zero = (
            stats.points[:, picks % len(stats.log_mass), picks // len(stats.log_mass)],
            jnp.zeros(1, below.dtype),
        )
        return Particles(points[..., None], jax.nn.log_softmax(log_root[picks])[:, None], zero), zero

    def is_resolved(self, stats: Particles) -> Array | bool:
        return jax.nn.softmax(stats.log_mass).max() < 0.8


def _renewed(stats: Particles) -> Particles:
    """If few points carry the weight, replace all with points from a normal of the same mean and covariance."""
    (size, count), dtype = stats.points.shape, stats.points.dtype
    weight = jnp.exp(stats.log_mass)
    concentration = total(weight**2)
    mean = product(stats.points, weight)
    offsets = stats.points - mean[:, None]
    # A single survivor says only that the posterior lies within about the spacing of the points.
    jitter = concentration**2 * count ** (-2 / size) * jnp.diag(abs(offsets).mean(1) ** 2)
    root = cholesky(product(weight * offsets, offsets.T) + jitter)
    normal = np.vectorize(NormalDist().inv_cdf)(np.clip(lattice(count, size), 1e-4, 1 - 1e-4)).T
    normal -= normal.mean(1, keepdims=True)
    normal = np.linalg.solve(np.linalg.cholesky(normal @ normal.T / count), normal).astype(dtype)
    fresh = stats._replace(
        points=mean[:, None] + product(root, normal), log_mass=jnp.full_like(weight, -math.log(count))
    )
    return select((concentration * count > 16) & jnp.isfinite(root).all(), fresh, stats)
