"""The face for inference of any model, by importance sampling from its prior and likelihood."""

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
from cppjax.models.base import Context, Distribution, Model
from cppjax.models.generative import coordinates
from cppjax.models.integration import windows
from cppjax.models.integration.modes import Effort
from cppjax.models.integration.points import Student, lattice, student_points
from cppjax.models.lazy import laws
from cppjax.models.positioned import Positioned, hidden, working
from cppjax.numerics.kinds import Tree
from cppjax.numerics.loops import select
from cppjax.numerics.products import product, total
from cppjax.numerics.sums import floored
from cppjax.numerics.triangular import cholesky

MAX_DRAWS = 2**17
SURPLUS = 64
POOLED = 4096  # points that stand for all starts together in a forecast


def angles_of(model: Model) -> dict[str, float]:
    """The tracked parameters that lie on a circle, and where each one's turn begins."""
    return dict(model.angles) if isinstance(model, Numerical) else {}


class Draws(NamedTuple):
    points: Array  # (parameters, draws), unconstrained
    log_mass: Array  # of each point; it sums to 1 once a value is in
    log_evidence: Array


class Numerical(Positioned):
    """A model that defines only `prior` and `likelihood`. Each start weighs draws of its own."""

    nodes: int | None = dataclasses.field(default=None, kw_only=True)
    proposals: Any = working(None)  # from `windows.fit`
    standard: Any = working(None)  # t draws for each proposal, then draws from the prior
    cloud: Any = working(None)  # on a stream, the points and log weights that every start begins with
    fitted_length: int = hidden(0)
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

    def fitted_to(self, x: Array, effort: Effort) -> Self:
        return self.having(proposals=windows.fit(self, x, effort), fitted_length=len(x), cloud=None, renews=False)

    def without_spare_modes(self) -> Self:
        """A flat batch on the host with no more slots for modes than it needs. Their number is a power of two."""
        centres = np.asarray(self.proposals.centre)
        # The first law comes round again after the last mode.
        needed = 1 + (centres[:, :, 1:] != centres[:, :, :1]).any(-1).cumprod(-1).sum(-1).max()
        slots = 1 << int(needed - 1).bit_length()
        return self.having(proposals=Student(*(leaf[:, :, :slots] for leaf in self.proposals)))

    def seeded(self, key: Array, share: float) -> Self:
        """The model with fresh draws: `share` of the number that it takes in all by default."""
        fits = windows.for_start(self.proposals, self.fitted_length, jnp.int32(0))
        (count, modes, size), dtype = fits.centre.shape, fits.centre.dtype
        asked = self.asked_draws(size)
        draws = asked * min(share, 1) if asked else share * 256 * 2 ** min(size, 4)
        each, (student_key, prior_key) = modes * math.ceil(draws / (count + 1) / modes), jax.random.split(key)
        standard = student_points(each, size, student_key, dtype, (count,))
        constant = lax.stop_gradient(self)
        # With few parameters the prior's draws would be most of the noise, so they are picked evenly from many.
        surplus = SURPLUS if size <= 2 else 1
        drawn = jax.vmap(lambda key: coordinates.draw(constant, key)[1])(jax.random.split(prior_key, each * surplus))
        if surplus > 1:
            order = jnp.argsort(drawn[:, 0]).reshape(each, surplus)
            drawn = drawn[order[:, jax.random.randint(key, (), 0, surplus, np.int32)]]
        return self.having(standard=jnp.concatenate([standard, drawn[None].astype(dtype)]))

    def for_stream(self) -> Self:
        """No later value is known, so every start gets the same points, and they follow the posterior as it narrows."""
        cloud = self._weighted_points(jnp.int32(0))
        # Renewal draws from one normal law, which cannot stand for a discrete parameter.
        renews = len(cloud[1]) >= 128 and not coordinates.choices(self)
        return self.having(cloud=cloud, proposals=None, standard=None, fitted_length=0, renews=renews)

    def _weighted_points(self, start: Array) -> tuple[Array, Array]:
        fits: Student = windows.for_start(self.proposals, self.fitted_length, start)
        (count, modes, size), each = fits.centre.shape, self.standard.shape[1]
        # The modes of one stretch take its points in turn.
        placed = jax.vmap(Student.place)(fits, self.standard[:-1].reshape(count, -1, modes, size))
        points = jnp.concatenate([placed.reshape(-1, size), self.standard[-1]])
        fits = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), fits)
        log_prior = jax.vmap(lambda point: coordinates.decode(self, point)[1])(points)
        regular = jnp.isfinite(log_prior)
        log_prior = jnp.where(regular, log_prior, 0)
        # The prior is the mixture's last part. Its draws alone stand for what lies beyond the reach of floats.
        log_parts = jnp.concatenate(
            [jax.vmap(lambda fit: fit.log_prob(points))(fits) - math.log(modes), log_prior[None]]
        )
        log_weight = log_prior - lax.stop_gradient(jax.nn.logsumexp(log_parts, 0))
        beyond = jnp.where(jnp.arange(len(points)) >= len(points) - each, 0, -jnp.inf).astype(points.dtype)
        return points.T, floored(jnp.where(regular, log_weight, beyond) - math.log(each))

    def _over_points(self, function: Callable[[dict[str, Array]], Tree], points: Array) -> Tree:
        return jax.vmap(lambda point: function(coordinates.decode(self, point)[0]), 1)(points)

    def _joint(self, stats: Draws, value: Array, at: Context) -> tuple[Array, Array]:
        joint = stats.log_mass + self._over_points(
            lambda point: coordinates.log_density(self, point, value, at), stats.points
        )
        peak = lax.stop_gradient(joint.max())
        return joint, floored(peak + jnp.log(total(jnp.exp(joint - peak))))

    def empty(self, first: Array) -> Draws:
        if self.cloud is None and self.standard is None:
            raise InputError(f"{type(self).__name__} has no statistics until inference has fitted it to a series.")
        points, log_mass = self._weighted_points(self.start) if self.cloud is None else self.cloud
        return Draws(points, log_mass, jnp.zeros((), log_mass.dtype))

    def log_predictive(self, stats: Draws, value: Array, at: Context) -> Array:
        return self._joint(stats, value, at)[1]

    def add(self, stats: Draws, value: Array, at: Context) -> Draws:
        joint, log_total = self._joint(stats, value, at)
        stats = Draws(stats.points, floored(joint - log_total), stats.log_evidence + log_total)
        return _renewed(stats) if self.renews else stats

    def log_evidence(self, stats: Draws) -> Array:
        return stats.log_evidence

    def predictive(self, stats: Draws, at: Context) -> Distribution:
        def each(what: Callable[[Distribution], Array]) -> Array:
            return self._over_points(lambda params: what(self.likelihood(params, at)), stats.points)

        def one(index: Array) -> Distribution:
            return self.likelihood(coordinates.decode(self, stats.points[:, index])[0], at)

        return laws.Averaged(each, one, jax.nn.softmax(stats.log_mass))

    def band(self, stats: Draws, at: Context) -> tuple[Array, Array, Array]:
        return laws.sampled_band(self.predictive(stats, at))

    def posterior(self, stats: Draws) -> dict[str, Distribution]:
        params, shares = self._over_points(lambda params: params, stats.points), jax.nn.softmax(stats.log_mass)
        return {name: laws.Weighted(values, shares) for name, values in params.items()}

    def posterior_draw(self, stats: Draws, key: Array) -> dict[str, Array]:
        return coordinates.decode(self, stats.points[:, jax.random.categorical(key, stats.log_mass)])[0]

    def pool(self, stats: Draws, log_weight: Array) -> tuple[Draws, Array]:
        # Picking by the root of the mass keeps some of the unlikely points, on which the tails rest.
        log_root = (jax.nn.log_softmax(stats.log_mass, 0) + log_weight).T.ravel() / 2
        below = jnp.cumsum(jnp.exp(log_root - log_root.max()))
        picks = jnp.searchsorted(below, below[-1] * ((np.arange(POOLED) + 0.5) / POOLED).astype(below.dtype))
        points, zero = (
            stats.points[:, picks % len(stats.log_mass), picks // len(stats.log_mass)],
            jnp.zeros(1, below.dtype),
        )
        return Draws(points[..., None], jax.nn.log_softmax(log_root[picks])[:, None], zero), zero

    def is_resolved(self, stats: Draws) -> Array | bool:
        return jax.nn.softmax(stats.log_mass).max() < 0.8


def _renewed(stats: Draws) -> Draws:
    """Once few points carry the weight, fresh ones from a normal law with the same mean and covariance."""
    (size, count), dtype = stats.points.shape, stats.points.dtype
    weight = jnp.exp(stats.log_mass)
    concentration = total(weight**2)
    mean = product(stats.points, weight)
    offsets = stats.points - mean[:, None]
    # A single survivor says only that the posterior lies within about the spacing of the points.
    blur = concentration**2 * count ** (-2 / size) * jnp.diag(abs(offsets).mean(1) ** 2)
    root = cholesky(product(weight * offsets, offsets.T) + blur)
    normal = np.vectorize(NormalDist().inv_cdf)(np.clip(lattice(count, size), 1e-4, 1 - 1e-4)).T
    normal -= normal.mean(1, keepdims=True)
    normal = np.linalg.solve(np.linalg.cholesky(normal @ normal.T / count), normal).astype(dtype)
    fresh = stats._replace(
        points=mean[:, None] + product(root, normal), log_mass=jnp.full_like(weight, -math.log(count))
    )
    return select((concentration * count > 16) & jnp.isfinite(root).all(), fresh, stats)
