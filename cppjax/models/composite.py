"""Models made of other models.

In a `Mixture` each segment follows one of several models, so its evidence is their weighted sum. In `Channels` each
column follows its own, so its evidence is their product.
"""

import functools
import operator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from cppjax.errors import InputError
from cppjax.models.base import Context, Distribution, Model, Stats, parameter, unchecked
from cppjax.models.lazy import dist, laws, numpyro
from cppjax.models.normal import Normal
from cppjax.models.regression import Trend
from cppjax.numerics.loops import select
from cppjax.numerics.special import log
from cppjax.numerics.summaries import as_floats, namespace
from cppjax.numerics.types import Data, Values


class _Composite(Model):
    models: Any = parameter(event_ndim=None)

    def __post_init__(self) -> None:
        parts = tuple(self.models) if isinstance(self.models, list | tuple) else ()
        if not parts or not all(isinstance(part, Model) and not part._tied for part in parts):
            raise InputError(f"{type(self).__name__} takes a list of models, none of them NormalSharedSigma.")
        object.__setattr__(self, "models", parts)
        super().__post_init__()

    @property
    def support(self) -> str:  # type: ignore[override]
        return "what each of its models takes: " + "; ".join(dict.fromkeys(part.support for part in self.models))

    def _with(self, parts: list[Model]) -> Self:
        return unchecked(type(self), vars(self) | {"models": tuple(parts)})


def _log_sum(terms: list[Array]) -> Array:
    peak = jax.lax.stop_gradient(functools.reduce(jnp.maximum, terms))
    return peak + log(functools.reduce(operator.add, [jnp.exp(term - peak) for term in terms]))


class Mixture(_Composite):
    """Each segment follows one of `models`, chosen with probabilities proportional to `weights`.

    The tracked parameter "choice" holds each model's posterior probability. `Mixture.scaled` is level or trend.
    """

    weights: Any = parameter(default=None, positive=True, event_ndim=1)

    def __post_init__(self) -> None:
        if self.weights is None and isinstance(self.models, list | tuple):
            object.__setattr__(self, "weights", np.ones(len(self.models)))
        super().__post_init__()
        if self.weights.shape[-1] != len(self.models):
            raise InputError(f"Mixture: weights needs one number for each of the {len(self.models)} models.")
        if len({(part.columns, part.given) for part in self.models}) > 1:
            raise InputError("Mixture: all models must take the same columns.")

    @property
    def _log_weights(self) -> Array:
        return jnp.log(self.weights / self.weights.sum())

    def _context_of(self, part: Model, at: Context) -> Context:
        return at._replace(past=at.past[: part.lags])

    @jax.jit  # two methods call it, and it is then traced once
    def _joint(self, stats: Stats, value: Array, at: Context) -> list[Array]:
        return [
            log_weight + part.log_predictive(part_stats, value, self._context_of(part, at))
            for part, (part_stats, log_weight) in zip(self.models, stats, strict=True)
        ]

    def empty(self, first: Array) -> Stats:
        return tuple((part.empty(first), weight) for part, weight in zip(self.models, self._log_weights, strict=True))

    def add(self, stats: Stats, value: Array, at: Context) -> Stats:
        joint = self._joint(stats, value, at)
        total = _log_sum(joint)
        return tuple(
            (part.add(part_stats, value, self._context_of(part, at)), term - total)
            for part, (part_stats, _), term in zip(self.models, stats, joint, strict=True)
        )

    def log_evidence(self, stats: Stats) -> Array:
        evidences = [part.log_evidence(part_stats) for part, (part_stats, _) in zip(self.models, stats, strict=True)]
        return jax.nn.logsumexp(self._log_weights + jnp.stack(evidences))

    def log_predictive(self, stats: Stats, value: Array, at: Context) -> Array:
        return _log_sum(self._joint(stats, value, at))

    def _choice(self, stats: Stats) -> Array:
        return jax.nn.softmax(jnp.stack([log_weight for _, log_weight in stats]))

    def predictive(self, stats: Stats, at: Context) -> Distribution:
        parts = [
            part.predictive(part_stats, self._context_of(part, at))
            for part, (part_stats, _) in zip(self.models, stats, strict=True)
        ]
        return laws.FiniteMixture(parts, self._choice(stats))

    def band(self, stats: Stats, at: Context) -> tuple[Array, Array, Array]:
        bands = [
            part.band(part_stats, self._context_of(part, at))
            for part, (part_stats, _) in zip(self.models, stats, strict=True)
        ]
        centre, low, high = jnp.array(bands)[jnp.argmax(self._choice(stats))]
        return centre, low, high

    def posterior(self, stats: Stats) -> dict[str, Distribution]:
        return {"choice": dist.Bernoulli(self._choice(stats))}

    def posterior_draw(self, stats: Stats, key: Array) -> dict[str, Array]:
        """A parameter is NaN if the chosen model lacks it. A name that two models use in two shapes gets a number."""
        choice_key, *keys = jax.random.split(key, len(self.models) + 1)
        shares = self._choice(stats)
        choice = jax.random.choice(choice_key, len(shares), p=shares)
        drawn = {"choice": (jnp.arange(len(shares)) == choice).astype(shares.dtype)}
        for k, (part, (part_stats, _)) in enumerate(zip(self.models, stats, strict=True)):
            for name, value in part.posterior_draw(part_stats, keys[k]).items():
                clashes = name == "choice" or (name in drawn and drawn[name].shape != value.shape)
                title = f"{name}_{k}" if clashes else name
                drawn[title] = jnp.where(choice == k, value, drawn.get(title, jnp.nan))
        return drawn

    def alternatives(self) -> list[tuple[ArrayLike, Model]]:
        return [
            (log_weight + inner, alternative)
            for log_weight, part in zip(self._log_weights, self.models, strict=True)
            for inner, alternative in part.alternatives()
        ]

    @property
    def columns(self) -> int | None:
        return self.models[0].columns

    @property
    def given(self) -> int:
        return self.models[0].given

    @property
    def lags(self) -> int:
        return max(part.lags for part in self.models)

    @property
    def _value_shape(self) -> tuple[int, ...]:
        return self.models[0]._value_shape

    @property
    def _unscored(self) -> int:
        return max(part._unscored for part in self.models)

    def supports(self, x: Values) -> Values | bool:
        return functools.reduce(operator.and_, [part.supports(x) for part in self.models])

    def is_missing(self, row: Array) -> Array:
        return jnp.stack([part.is_missing(row) for part in self.models]).any()

    def stand_in(self) -> ArrayLike:
        return self.models[0].stand_in()

    def is_resolved(self, stats: Stats) -> Array | bool:
        parts = [part.is_resolved(part_stats) for part, (part_stats, _) in zip(self.models, stats, strict=True)]
        return functools.reduce(operator.and_, parts)

    @classmethod
    def scaled(cls, x: Data) -> Self:
        return cls([Normal.scaled(x), Trend.scaled(x)])


class Channels(_Composite):
    """Independent channels that change together: column k of the rows follows `models[k]`.

    A NaN is missing in its own channel alone. Tracked parameters are named like "mean[0]".
    """

    takes_rows = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if any(part.columns or part.lags or isinstance(part, Mixture) for part in self.models):
            raise InputError("Channels: each model must take one plain column, with no lags and no mixture.")

    def _each(self, stats: Stats, value: Array) -> list[tuple[Model, Stats, Array, Array]]:
        return [
            (part, part_stats, jnp.where(jnp.isnan(entry), part.stand_in(), entry), jnp.isnan(entry))
            for part, part_stats, entry in zip(self.models, stats, value, strict=True)
        ]

    def empty(self, first: Array) -> Stats:
        return tuple(part.empty(first) for part in self.models)

    def add(self, stats: Stats, value: Array, at: Context) -> Stats:
        return tuple(
            select(gone, part_stats, part.add(part_stats, entry, at))
            for part, part_stats, entry, gone in self._each(stats, value)
        )

    def log_evidence(self, stats: Stats) -> Array:
        return jnp.stack(
            [part.log_evidence(part_stats) for part, part_stats in zip(self.models, stats, strict=True)]
        ).sum()

    def log_predictive(self, stats: Stats, value: Array, at: Context) -> Array:
        terms = [
            jnp.where(gone, 0, part.log_predictive(part_stats, entry, at))
            for part, part_stats, entry, gone in self._each(stats, value)
        ]
        return functools.reduce(operator.add, terms)

    def predictive(self, stats: Stats, at: Context) -> Distribution:
        return laws.IndependentChannels(
            [part.predictive(part_stats, at) for part, part_stats in zip(self.models, stats, strict=True)]
        )

    def band(self, stats: Stats, at: Context) -> tuple[Array, Array, Array]:
        centre, low, high = jnp.array(
            [part.band(part_stats, at) for part, part_stats in zip(self.models, stats, strict=True)]
        ).T
        return centre, low, high

    def posterior(self, stats: Stats) -> dict[str, Distribution]:
        return {
            f"{name}[{k}]": law for k, part in enumerate(self.models) for name, law in part.posterior(stats[k]).items()
        }

    def posterior_draw(self, stats: Stats, key: Array) -> dict[str, Array]:
        return {
            f"{name}[{k}]": value
            for k, part in enumerate(self.models)
            for name, value in part.posterior_draw(stats[k], jax.random.fold_in(key, k)).items()
        }

    def prior(self) -> dict[str, Array]:
        params = {}
        for k, part in enumerate(self.models):
            with numpyro.handlers.scope(prefix=str(k)):
                params[str(k)] = part.prior()
        return params

    def likelihood(self, params: dict[str, Any], at: Context) -> Distribution:
        parts = [part.likelihood(params[str(k)], at) for k, part in enumerate(self.models)]
        return laws.IndependentChannels(parts, [part.stand_in() for part in self.models])

    @property
    def columns(self) -> int:
        return len(self.models)

    def supports(self, x: Values) -> Values | bool:
        isnan = namespace(x).isnan
        parts = [part.supports(x[..., k]) | isnan(x[..., k]) for k, part in enumerate(self.models)]
        return functools.reduce(operator.and_, parts)

    def is_missing(self, row: Array) -> Array:
        return jnp.isnan(row).all()

    def stand_in(self) -> ArrayLike:
        return jnp.array([part.stand_in() for part in self.models])

    @classmethod
    def scaled(cls, x: Data, *, family: type[Model] = Normal) -> Self:
        x = as_floats(x)
        return cls([family.scaled(x[..., k]) for k in range(x.shape[-1])])


def with_own_data(model: Model, x: Array) -> list[tuple[Model, Array]]:
    """The models that this one is made of, each with the columns of one series that it sees."""
    if not isinstance(model, _Composite):
        return [(model, x)]
    columns = [x[:, k] if isinstance(model, Channels) else x for k in range(len(model.models))]
    return [pair for part, seen in zip(model.models, columns, strict=True) for pair in with_own_data(part, seen)]
