"""Families whose evidence is integrated numerically: the user's own, and one for spikes."""

import copy
import functools
import inspect
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.errors import InputError
from cppjax.models.base import Context, Distribution, contexts, is_traced, parameter, setting
from cppjax.models.integration import coordinates
from cppjax.models.integration.sampled import MAX_DRAWS, Draws, Numerical, hidden, map_parts, working
from cppjax.models.lazy import dist, laws, numpyro, program, sites
from cppjax.numerics.summaries import as_floats, namespace, positive_or, quantile
from cppjax.numerics.sums import is_possible

MAX_COLUMNS = 32
MAX_PARAMETERS = 20


def _is_number(value: Any) -> bool:
    """Whole numbers may be sizes, so only floats are kept apart from the function's code."""
    return isinstance(value, float) or (hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.floating))


def _name(function: Any) -> str:
    return getattr(function, "__name__", None) or _name(getattr(function, "func", type(function)))


class UsersOwn(Numerical):
    """A model given by the user's function, which is recorded afresh for each call of the library."""

    fixed: Any = working(None)  # keywords that are numbers, which the batch shares
    constants: Any = working(None)
    code: Any = hidden()  # what has been recorded
    function: Any = setting(default=None)

    support = "values that its likelihood can produce"

    def _keep(self, keywords: dict[str, Any]) -> None:
        numbers = {name: value for name, value in keywords.items() if _is_number(value)}
        if rest := {name: value for name, value in keywords.items() if name not in numbers}:
            object.__setattr__(self, "function", functools.partial(self.function, **rest))
        numbers = {name: np.asarray(own) if hasattr(own, "to_numpy") else own for name, own in numbers.items()}
        object.__setattr__(self, "fixed", numbers or None)

    @property
    def _shared(self) -> Any:
        return self.fixed or {}

    def _segment(self, shared: Any, values: Array, *columns: Array) -> None:
        raise NotImplementedError

    def recorded(self, dtype: Any) -> Self:
        if self.code is not None:
            return self
        code, constants = program.compile_segment(self._segment, self._shared, 1 + self.given + self.lags, dtype)
        recorded = self.having(code=code, constants=constants, function=None)
        if (size := coordinates.dimension(recorded)) > MAX_PARAMETERS:
            raise InputError(
                f"A segment has {size} parameters, and at most {MAX_PARAMETERS} can be integrated. Pass those that "
                "all segments share as keywords."
            )
        return recorded

    @property
    def _is_users_code(self) -> bool:
        return True

    @property
    def _program(self) -> Callable[..., Any] | None:
        return None if self.code is None else self._call

    def _call(self, name: str, *arguments: Any) -> Any:
        if (recording := dict(self.code.recordings).get(name)) is None:
            raise NotImplementedError(name)
        return recording(self.constants[name], self._shared, *arguments)

    @property
    def angles(self) -> tuple[tuple[str, float], ...]:
        return self.code.angles

    def likelihood(self, params: dict[str, Array], at: Context) -> Distribution:
        own = self.recorded(jnp.result_type(*params.values()))
        # Until the series has all its lags, a value is given rather than modelled.
        unknown = jnp.isnan(at.past)
        columns = jnp.concatenate([at.known, jnp.where(unknown, 1, at.past)])
        return laws.Recorded(own._call, params, columns, unknown.any(), own.code)

    def is_pointwise(self, x: Array) -> Array:
        values, missing, at = contexts(self, x)
        rows = jnp.column_stack([values, at.known, at.past])
        usable, count = ~missing & ~jnp.isnan(at.past).any(-1), program.PROBED
        picks = jnp.searchsorted(jnp.cumsum(usable), np.linspace(0.01, 0.99, count) * usable.sum())
        made_up = self.code.stand_in + (np.arange(count)[:, None] + np.arange(rows.shape[1])) % 3
        rows = jnp.where(usable.sum() > 1, rows[picks], made_up.astype(x.dtype))

        def gap(vector: Array) -> Array:
            params, log_prior = self._call("decode", vector)
            terms = jnp.append(jax.vmap(lambda row: self._call("density", params, row))(rows), log_prior)
            size = abs(self._call("joint", vector, rows) - terms.sum()) / (1 + abs(terms).sum())
            return jnp.where(is_possible(terms.sum()), size, 0)

        centres = self.proposals.centre
        return ~(jax.vmap(gap)(centres[:: len(centres) // 8] + 0.01) > jnp.finfo(x.dtype).eps ** 0.5).any()

    def supports(self, x: Any) -> Any:
        # A support that moves with the parameters is too wide to test here; the evidence then rules values out.
        if self.code is None or self.code.support is None:
            return True
        return namespace(x).asarray(self.code.support(x[..., 0] if self.given else x))

    def stand_in(self) -> Any:
        value = 1.0 if self.code is None else self.code.stand_in
        return np.array([value, *[1.0] * self.given]) if self.given else value

    def learnable(self) -> dict[str, tuple[Any, bool]]:
        """What `fit` may move: each number by name, and whether it must stay positive."""
        return {name: (value, False) for name, value in (self.fixed or {}).items()}

    def with_learnt(self, values: dict[str, Any]) -> Self:
        return self.having(fixed=self.fixed and {name: values.get(name, own) for name, own in self.fixed.items()})

    def _describe(self, *arguments: str) -> str:
        fixed = [f"{name}={_number(value)}" for name, value in (self.fixed or {}).items()]
        return ", ".join([*arguments, *fixed])


def _number(value: Any) -> str:
    return "traced" if is_traced(value) else f"array{np.shape(value)}" if np.ndim(value) else f"{float(value):.4g}"


def recorded(model: Any, dtype: Any) -> Any:
    """The model with what the user's functions compute at this moment in place of the functions."""
    return map_parts(lambda part: part.recorded(dtype) if isinstance(part, UsersOwn) else part, model)


class _Constructed(type):
    """Lets `Custom` take the arguments `prior` and `likelihood`, which are also the names of its methods."""

    def __call__(
        cls, prior: dict[str, Distribution], likelihood: Any = None, *, nodes: int | None = None, **fixed: Any
    ) -> Any:
        model = super().__call__(priors=prior, function=likelihood, nodes=nodes)
        model._keep(fixed)
        model._check()
        return model


class Custom(UsersOwn, metaclass=_Constructed):
    """Any NumPyro likelihood: `Custom(prior={"loc": dist.Normal(0, 3)}, likelihood=lambda loc: ...)`.

    `prior` maps names to independent, scalar, continuous distributions. `likelihood` takes one value of each, by
    name, and any other keywords given here. `nodes` fixes the number of draws, at `nodes` to the power of the number
    of parameters. For anything more, see `from_numpyro`.
    """

    priors: Any = parameter(default=None, event_ndim=None)

    def _check(self) -> None:
        pointer = "For a NumPyro model with sample statements, use models.from_numpyro(function)."
        if not isinstance(self.priors, dict) or not self.priors or not callable(self.function):
            raise InputError(f"Custom takes a dict of NumPyro distributions, and a function of their names. {pointer}")
        for name, law in self.priors.items():
            if not isinstance(law, dist.Distribution) or law.shape() or law.is_discrete:
                raise InputError(f"Custom: the prior of {name!r} must be a scalar, continuous distribution. {pointer}")
        object.__setattr__(self, "priors", dict(sorted(self.priors.items())))

        def probe() -> None:
            handler = sites.Sites(key=jax.random.key(0))
            with handler:
                params = self.prior()
                try:
                    law = self.function(**params, **(self.fixed or {}))
                except TypeError as error:
                    wanted = list(self.priors)
                    raise InputError(
                        f"Custom: likelihood must take the arguments {wanted} ({error}). {pointer}"
                    ) from error
            if not isinstance(law, dist.Distribution) or law.shape() or len(handler.values) > len(params):
                raise InputError(f"Custom: likelihood must return a NumPyro distribution of one number. {pointer}")

        jax.eval_shape(probe)

    @property
    def _shared(self) -> Any:
        return self.priors, self.fixed or {}

    def _segment(self, shared: Any, values: Array, *columns: Array) -> None:
        params = {name: numpyro.sample(name, law) for name, law in shared[0].items()}
        numpyro.sample("the values", self.function(**params, **shared[1]), obs=values)

    def prior(self) -> dict[str, Array]:
        return {name: numpyro.sample(name, law) for name, law in self.priors.items()}

    def likelihood(self, params: dict[str, Array], at: Context) -> Distribution:
        return self.function(**params, **(self.fixed or {})) if self.code is None else super().likelihood(params, at)

    def learnable(self) -> dict[str, tuple[Any, bool]]:
        kinds = (dist.constraints.real, dist.constraints.positive)
        return super().learnable() | {
            f"{name}.{argument}": (vars(law)[argument], kind is kinds[1])
            for name, law in self.priors.items()
            for argument, kind in law.arg_constraints.items()
            if argument in vars(law) and any(kind is each for each in kinds) and not hasattr(law, "base_dist")
        }

    def with_learnt(self, values: dict[str, Any]) -> Self:
        priors = {name: copy.copy(law) for name, law in self.priors.items()}
        for name, law in priors.items():
            vars(law).update({own: values[f"{name}.{own}"] for own in vars(law) if f"{name}.{own}" in values})
        return super().with_learnt(values).having(priors=priors)

    def __repr__(self) -> str:
        def describe(law: Any) -> str:
            arguments = [_number(getattr(law, name)) for name in law.arg_constraints if hasattr(law, name)]
            return f"{type(law).__name__}({', '.join(arguments)})"

        made = []
        if self.function is not None:
            point = dict.fromkeys(self.priors, 0.5)
            jax.eval_shape(
                lambda point: made.append(type(self.function(**point, **(self.fixed or {}))).__name__), point
            )
        priors = [f"{name} ~ {describe(law)}" for name, law in self.priors.items()]
        return f"Custom({self._describe(*priors, *(f'value ~ {name}' for name in made))})"


class FromNumPyro(UsersOwn):
    """What `from_numpyro` returns."""

    order: int = setting(default=0)
    extra: int | None = setting(default=0)  # given columns; None until the data show how many
    draws: int | None = setting(default=None)

    def _segment(self, shared: Any, values: Array, *columns: Array) -> None:
        self.function(values, *columns, **shared)

    def asked_draws(self, size: int) -> int | None:
        return self.draws

    def prior(self) -> dict[str, Array]:
        with numpyro.handlers.block(hide_fn=lambda site: site.get("is_observed") or site["type"] == "deterministic"):
            visited = numpyro.handlers.trace(self._segment).get_trace(
                self._shared, *jnp.ones((1 + self.given + self.lags, 1))
            )
        return {
            name: site["value"]
            for name, site in visited.items()
            if site["type"] == "sample" and not site["is_observed"]
        }

    @property
    def columns(self) -> int | None:
        return 1 + self.extra if self.extra else None

    @property
    def given(self) -> int:
        return self.extra or 0

    @property
    def lags(self) -> int:
        return self.order

    def __repr__(self) -> str:
        settings = {"lags": self.order, "draws": self.draws}
        return f"from_numpyro({self._describe(_name(self.function), *(f'{k}={v}' for k, v in settings.items() if v))})"


def awaits_columns(model: Any) -> bool:
    """Whether this is a function of `*columns` that has not met its data."""
    return isinstance(model, FromNumPyro) and model.extra is None


def suited(model: Any, shape: tuple[int, ...]) -> Any:
    """The model for data of this shape. With lags and a long last axis, `*columns` are the lags alone."""
    if not awaits_columns(model):
        return model
    is_rows = len(shape) > 1 and shape[-1] > 1 and (shape[-1] <= MAX_COLUMNS or not model.lags)
    if is_rows and shape[-1] > MAX_COLUMNS:
        raise InputError(f"The data have shape {shape}, but rows (..., n, d) may have at most {MAX_COLUMNS} columns.")
    return model.having(extra=shape[-1] - 1 if is_rows else 0)


def from_numpyro(segment: Callable[..., Any], *, lags: int = 0, draws: int | None = None, **fixed: Any) -> FromNumPyro:
    """A model from an ordinary NumPyro model of one segment.

    `segment(y, *columns)` gets the values and then each column, as 1-D arrays, and observes `y`. The data are rows
    `(..., n, 1 + columns)` with the value first, or `(..., n)` if there are no columns. Values must be independent
    given the parameters and the columns.

    Args:
        segment: The NumPyro model. It may have up to 20 continuous parameters, with proper priors.
        lags: Append this many previous values as columns, the latest first. The first `lags` values carry no evidence.
        draws: The number of draws for each start. By default they are added until the estimated error is small.
        **fixed: Passed on to `segment`. Floats may be traced, and `fit` can learn them.
    """
    if not callable(segment):
        raise InputError(f"from_numpyro takes a function, such as def segment(y): ...; not {segment!r:.60}.")
    if not isinstance(lags, int | np.integer) or not 0 <= lags <= MAX_COLUMNS:
        raise InputError(f"lags must be a whole number from 0 to {MAX_COLUMNS}, not {lags!r}.")
    if draws is not None and (not isinstance(draws, int | np.integer) or not 4 <= draws <= MAX_DRAWS):
        raise InputError(f"draws must be a whole number from 4 to {MAX_DRAWS:,}, not {draws!r}.")
    signature = inspect.signature(segment)
    try:
        signature.bind_partial(**fixed)
    except TypeError as error:
        raise InputError(f"{_name(segment)}{signature} does not take these keywords: {error}.") from error
    arguments = [own for own in signature.parameters.values() if own.name not in fixed]
    positional = [own for own in arguments if own.kind <= own.POSITIONAL_OR_KEYWORD]
    needed = max(sum(own.default is own.empty for own in positional), min(1 + lags, len(positional)))
    is_open = any(own.kind is own.VAR_POSITIONAL for own in arguments)
    if needed < 1 + lags and not is_open:
        raise InputError(f"{_name(segment)}{signature} must take the values, then each column, then {lags} lag(s).")
    model = FromNumPyro(segment, int(lags), None if is_open else needed - 1 - int(lags), draws and int(draws))
    model._keep(fixed)
    return model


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

    def prior(self) -> dict[str, Array]:
        return {
            "mean": numpyro.sample("mean", dist.Normal(self.mean, self.scale)),
            "sigma": numpyro.sample("sigma", dist.LogNormal(jnp.log(self.noise), 1.0)),
        }

    def likelihood(self, params: dict[str, Array], at: Context) -> Distribution:
        clean, wild = dist.Normal(params["mean"], params["sigma"]), dist.Cauchy(self.mean, 10 * self.scale)
        return laws.Centred(laws.Blend([clean, wild], jnp.stack([1 - self.outliers, self.outliers])), clean)

    def band(self, stats: Draws, at: Context) -> tuple[Array, Array, Array]:
        law = self.predictive(stats, at)
        reach = 1.96 * jnp.sqrt(law.variance)
        return law.mean, law.mean - reach, law.mean + reach

    @classmethod
    def scaled(cls, x: Any) -> Self:
        x = as_floats(x)
        xp = namespace(x)
        centre = quantile(x, 0.5)
        distance = abs(x - centre[..., None])
        reach = positive_or(quantile(distance, 0.9), positive_or(quantile(distance, 1.0), 1.0))
        return cls(centre, 2 * reach, positive_or(1.05 * quantile(abs(xp.diff(x)), 0.5), reach / 2))
