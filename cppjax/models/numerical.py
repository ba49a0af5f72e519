"""Families whose evidence is integrated numerically."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.errors import AccuracyWarning, InputError
from cppjax.models import _grid
from cppjax.models.base import Context, Distribution, Model, Spec, is_traced, parameter, setting, unchecked
from cppjax.models.lazy import dist, laws, numpyro
from cppjax.numerics.summaries import as_floats, namespace, positive_or, quantile

NODES = {1: 256, 2: 64, 3: 28}
MAX_POINTS = 2**17
TOLERANCE = 0.02  # on a segment's log evidence
MAX_TABLE = 2**22  # values x grid points held at once while the grid is placed


class GridStats(NamedTuple):
    log_mass: Array  # of each grid point; it sums to 1 once a value is in
    log_evidence: Array


class Numerical(Model):
    """One to three scalar parameters with independent priors, integrated on a grid adapted to each series."""

    nodes: int | None = dataclasses.field(default=None, kw_only=True)
    grid: Any = dataclasses.field(
        default=None, init=False, repr=False, metadata={"spec": Spec(event_ndim=3, learn=False)}
    )

    def __post_init__(self) -> None:
        object.__setattr__(self, "grid", None)
        super().__post_init__()
        if self.nodes is not None and (not isinstance(self.nodes, int) or self.nodes < 4):
            raise InputError(f"{type(self).__name__}: nodes must be a whole number from 4 up, not {self.nodes!r}.")

    def _priors(self) -> dict[str, Distribution]:
        raise NotImplementedError

    def _law(self, params: dict[str, Array]) -> Distribution:
        """The likelihood, with the batch shape of the parameters."""
        raise NotImplementedError

    def _log_likelihood(self, params: dict[str, Array], value: Array) -> Array:
        return laws.log_density(self._law(params), value)

    def _axes(self, nodes: Array) -> dict[str, Array]:
        priors = self._priors().items()
        return {name: dist.biject_to(law.support)(axis) for (name, law), axis in zip(priors, nodes, strict=True)}

    def _points(self, nodes: Array) -> dict[str, Array]:
        axes = self._axes(nodes)
        return dict(zip(axes, (m.ravel() for m in jnp.meshgrid(*axes.values(), indexing="ij")), strict=True))

    def _log_prior_mass(self, nodes: Array, log_steps: Array) -> Array:
        terms = []
        for law, axis, log_step in zip(self._priors().values(), nodes, log_steps, strict=True):
            transform = dist.biject_to(law.support)
            value = transform(axis)
            terms.append(law.log_prob(value) + transform.log_abs_det_jacobian(axis, value) + log_step)
        total = functools.reduce(jnp.add, jnp.meshgrid(*terms, indexing="ij"))
        return _floored(total.ravel().astype(nodes.dtype))

    def _on_grid(self, nodes: Array, value: Array) -> Array:
        return _floored(self._log_likelihood(self._points(nodes), value).astype(nodes.dtype))

    def empty(self, first: Array) -> GridStats:
        log_mass = self._log_prior_mass(*self.grid)
        return GridStats(log_mass, jnp.zeros((), log_mass.dtype))

    def log_predictive(self, stats: GridStats, value: Array, at: Context) -> Array:
        return jax.nn.logsumexp(stats.log_mass + self._on_grid(self.grid[0], value))

    def add(self, stats: GridStats, value: Array, at: Context) -> GridStats:
        total = self.log_predictive(stats, value, at)
        log_mass = stats.log_mass + self._on_grid(self.grid[0], value) - total
        return GridStats(_floored(log_mass), stats.log_evidence + total)

    def log_evidence(self, stats: GridStats) -> Array:
        return stats.log_evidence

    def predictive(self, stats: GridStats, at: Context) -> Distribution:
        return laws.Blend(self._law(self._points(self.grid[0])), jax.nn.softmax(stats.log_mass))

    def _margins(self, stats: GridStats) -> list[Array]:
        count, size = self.grid[0].shape
        mass = jax.nn.softmax(stats.log_mass).reshape([size] * count)
        return [mass.sum([b for b in range(count) if b != a]) for a in range(count)]

    def posterior(self, stats: GridStats) -> dict[str, Distribution]:
        axes = self._axes(self.grid[0]).items()
        return {name: laws.Tabulated(axis, mass) for (name, axis), mass in zip(axes, self._margins(stats), strict=True)}

    def pool(self, stats: GridStats, log_weight: Array) -> tuple[GridStats, Array]:
        log_mass = jax.nn.logsumexp(jax.nn.log_softmax(stats.log_mass, 0) + log_weight, -1, keepdims=True)
        return GridStats(log_mass, jnp.zeros_like(log_weight[:1])), jnp.zeros_like(log_weight[:1])

    def is_resolved(self, stats: GridStats) -> Any:
        return jnp.stack(self._margins(stats)).max() < 0.8

    def _draw(self) -> dict[str, Array]:
        return {name: numpyro.sample(name, law) for name, law in self._priors().items()}

    def adapted(self, x: Any) -> Self:
        if self.grid is not None:
            return self
        axes = len(self._priors())
        size = self.nodes or NODES[axes]
        while True:
            if size**axes > MAX_POINTS:
                raise InputError(f"{size} nodes on {axes} axes are more than {MAX_POINTS:,} points. Lower nodes=.")
            grid, error = _adapt(self, x, size)
            finer = size * 3 // 2
            if is_traced(error) or float(error.max()) <= TOLERANCE:
                break
            if self.nodes or finer**axes > MAX_POINTS:
                warnings.warn(
                    f"{type(self).__name__}: with {size} nodes an axis, a segment's log evidence may be off by "
                    f"{float(error.max()):.2g}, so probabilities may be off too. Raise nodes= if it is set, "
                    "split the series, or use fewer parameters.",
                    AccuracyWarning,
                    stacklevel=2,
                )
                break
            size = finer
        return unchecked(type(self), vars(self) | {"grid": namespace(x).asarray(grid)})


def _floored(log_terms: Array) -> Array:
    """Impossible points stay finite, so that a segment that nothing explains cannot spread NaN."""
    return jnp.where(log_terms > -1e30, log_terms, -1e30)


@functools.partial(jax.jit, static_argnames="size")
def _adapt(model: Numerical, x: Array, size: int) -> tuple[Array, Array]:
    def one(problem: tuple[Numerical, Array]) -> tuple[Array, Array]:
        model, x = problem
        priors = list(model._priors().values())
        # A long series is thinned, and each value kept then counts for the ones skipped.
        stride = -(-len(x) * size ** len(priors) // MAX_TABLE)
        seen = ~jnp.isnan(x[::stride])
        values = jnp.where(seen, x[::stride], model.stand_in())

        def log_terms(nodes: Array, log_steps: Array) -> tuple[Array, Array]:
            table = jax.vmap(lambda value: model._on_grid(nodes, value))(values)
            return model._log_prior_mass(nodes, log_steps), stride * table

        draws = [dist.biject_to(law.support).inv(law.sample(jax.random.key(0), (512,))) for law in priors]
        low, centre, high = jnp.quantile(jnp.stack(draws), np.array([0.05, 0.5, 0.95]), axis=1).astype(x.dtype)
        nodes, log_steps, error = _grid.adapt(log_terms, centre, (high - low) / 2.5, seen, size)
        return jnp.stack([nodes, log_steps]), error

    return jax.lax.map(one, jax.lax.stop_gradient((model, x)))


class _Constructed(type):
    """Lets `Custom` take the arguments `prior` and `likelihood`, which are also the names of its methods."""

    def __call__(
        cls,
        prior: dict[str, Distribution],
        likelihood: Callable[..., Distribution],
        *,
        nodes: int | None = None,
    ) -> Any:
        return super().__call__(prior, likelihood, nodes=nodes)


class Custom(Numerical, metaclass=_Constructed):
    """Any NumPyro likelihood: `Custom(prior={"loc": dist.Normal(0, 3)}, likelihood=lambda loc: ...)`.

    `prior` maps one to three names to scalar, continuous distributions, which the whole batch shares.
    `likelihood` takes those names as arguments, and must broadcast over them. The grid has `nodes` points an
    axis; left out, it is refined until its estimated error is small. If that fails, or under `jit`, where the
    grid cannot grow, see `AccuracyWarning` in the manual.
    """

    priors: Any = parameter(event_ndim=None)
    function: Callable[..., Distribution] = setting()

    support = "values that its likelihood can produce"

    def __post_init__(self) -> None:
        if not isinstance(self.priors, dict) or not 1 <= len(self.priors) <= len(NODES):
            raise InputError("Custom: prior must be a dict of one to three NumPyro distributions.")
        for name, law in self.priors.items():
            if not isinstance(law, dist.Distribution) or law.shape() or law.is_discrete:
                raise InputError(f"Custom: the prior of {name!r} must be a scalar, continuous NumPyro distribution.")
        object.__setattr__(self, "priors", dict(sorted(self.priors.items())))
        try:
            law = self._law(self._feasible())
        except TypeError as error:
            raise InputError(f"Custom: likelihood must take the arguments {list(self.priors)} ({error}).") from error
        if not isinstance(law, dist.Distribution) or law.shape():
            raise InputError("Custom: likelihood must return a NumPyro distribution of one scalar value.")
        super().__post_init__()

    def _feasible(self) -> dict[str, Array]:
        return {name: law.support.feasible_like(jnp.zeros(())) for name, law in self.priors.items()}

    def _priors(self) -> dict[str, Distribution]:
        return self.priors

    def _law(self, params: dict[str, Array]) -> Distribution:
        return self.function(**params)

    def prior(self) -> dict[str, Array]:
        return self._draw()

    def likelihood(self, params: dict[str, Array], at: Context) -> Distribution:
        return self._law(params)

    def supports(self, x: Any) -> Any:
        # A support that moves with the parameters is too wide to test here; the evidence then rules values out.
        feasible = jax.tree.map(lambda value: jnp.ravel(value)[0], self._feasible())
        supports = [self._law({name: value + shift for name, value in feasible.items()}).support for shift in (0, 1e-3)]
        moves = False
        for ours, theirs in zip(*map(jax.tree.leaves, supports), strict=True):
            moves = moves | (ours != theirs)
        return namespace(x).asarray(supports[0](x) | moves)

    def stand_in(self) -> Any:
        return self._law(self._feasible()).support.feasible_like(jnp.zeros(())) * 1.0


class Robust(Numerical):
    """Normal values, any of which may instead be an outlier that says nothing about its segment.

    mu ~ Normal(mean, scale^2) and log(sigma) ~ Normal(log(noise), 1) change between segments. With probability
    `outliers` a value comes from Cauchy(mean, 10 x scale), the same in every segment, so no spike is a change.
    The predictive's mean is that of the values that are not outliers.
    """

    mean: Any = parameter(default=0.0)
    scale: Any = parameter(default=3.0, positive=True)
    noise: Any = parameter(default=1.0, positive=True)
    outliers: Any = parameter(default=0.02, positive=True, learn=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_traced(self.outliers) and np.any(np.asarray(self.outliers) >= 1):
            raise InputError(f"Robust: outliers is a probability, and must be below 1, not {self.outliers}.")

    def _priors(self) -> dict[str, Distribution]:
        return {"mean": dist.Normal(self.mean, self.scale), "sigma": dist.LogNormal(jnp.log(self.noise), 1.0)}

    def _law(self, params: dict[str, Array]) -> Distribution:
        return dist.Normal(params["mean"], params["sigma"])

    def _contaminated(self, clean: Distribution) -> Distribution:
        return laws.Blend(
            [clean, dist.Cauchy(self.mean, 10 * self.scale)], jnp.stack([1 - self.outliers, self.outliers])
        )

    def _log_likelihood(self, params: dict[str, Array], value: Array) -> Array:
        wild = jnp.log(self.outliers) + dist.Cauchy(self.mean, 10 * self.scale).log_prob(value)
        return jnp.logaddexp(jnp.log1p(-self.outliers) + self._law(params).log_prob(value), wild)

    def predictive(self, stats: GridStats, at: Context) -> Distribution:
        clean = super().predictive(stats, at)
        return laws.Centred(self._contaminated(clean), clean)

    def prior(self) -> dict[str, Array]:
        return self._draw()

    def likelihood(self, params: dict[str, Array], at: Context) -> Distribution:
        return self._contaminated(self._law(params))

    @classmethod
    def scaled(cls, x: Any) -> Self:
        x = as_floats(x)
        xp = namespace(x)
        centre = quantile(x, 0.5)
        distance = abs(x - centre[..., None])
        reach = positive_or(quantile(distance, 0.9), positive_or(quantile(distance, 1.0), 1.0))
        return cls(centre, 2 * reach, positive_or(1.05 * quantile(abs(xp.diff(x)), 0.5), reach / 2))
