"""`from_numpyro` and `Custom`, which make a model of a user's own NumPyro code.

The model holds the user's function until a call of the library records it, by `tracing/program.py`. From then on it
holds only the recording, whose prior and pointwise likelihood are integrated numerically. Keywords that are floats stay
outside the recording, so that they can be traced and fitted. `Custom` is `from_numpyro` for a function that it writes
itself.
"""

import copy
import functools
import inspect
import itertools
import pickle
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from cppjax.errors import InputError
from cppjax.models import coordinates
from cppjax.models.base import Context, Distribution, Model, parameter, setting
from cppjax.models.lazy import dist, numpyro, program, recorded_laws, sites
from cppjax.models.numerical import MAX_DRAWS, Numerical, hidden, map_parts, parts, working
from cppjax.models.priors import Unknown, in_words, is_prior, is_unknown, law_in_words
from cppjax.models.series import values_in
from cppjax.numerics.scope import scope
from cppjax.numerics.summaries import namespace
from cppjax.numerics.types import Values

MAX_COLUMNS = 32
MAX_PARAMETERS = 20
MOST_TRIALS = 64  # ways to read a function's keywords as distributions or as unknowns; each takes a trace


def _itself(function: Callable[..., object]) -> Callable[..., object]:
    return function


class Portable(NamedTuple):
    """Comes out of a pickle, or a deep copy, as the function itself."""

    function: Callable[..., object]

    def __deepcopy__(self, memo: dict[int, object]) -> Callable[..., object]:
        return self.function

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object]]:
        import cloudpickle

        try:
            return pickle.loads, (cloudpickle.dumps(self.function),)
        except (pickle.PicklingError, TypeError):  # it reads a global such as an open file, so only its name can go
            return _itself, (self.function,)


def _is_number(value: object) -> bool:
    """Whole numbers may be sizes, so only floats are kept apart from the function's code."""
    return isinstance(value, float) or (hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.floating))


def function_name(function: object) -> str:
    return getattr(function, "__name__", None) or function_name(getattr(function, "func", type(function)))


class FromNumPyro(Numerical):
    """What `from_numpyro` returns. The user's function is recorded afresh for each call of the library."""

    fixed: Any = working(None)  # keywords that are numbers, which the batch shares
    constants: Any = working(None)
    code: Any = hidden()  # what has been recorded
    varied: tuple[tuple[str, bool], ...] = hidden(())  # each unknown keyword, and whether it is discrete
    function: Any = setting(default=None)

    order: int = setting(default=0)
    extra: int | None = setting(default=0)  # given columns; None until the data show how many
    draws: int | None = setting(default=None)
    channels: int | None = setting(default=None)
    elapsed: bool = setting(default=False)
    support = "values that its likelihood can produce"
    may_be_dependent = True  # whether the user's code must be checked for dependence among the values

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"function": self.function and Portable(self.function)}

    def __copy__(self) -> Self:
        return self.having()

    def _keep(self, keywords: Mapping[str, Any]) -> None:
        """Distributions among the keywords wait for `_with_laws_sorted`."""
        laws = {name: law if is_unknown(law) else Unknown(law) for name, law in keywords.items() if is_prior(law)}
        numbers = {name: value for name, value in keywords.items() if _is_number(value)} | laws
        if rest := {name: value for name, value in keywords.items() if name not in numbers}:
            object.__setattr__(self, "function", functools.partial(self.function, **rest))
        numbers = {
            name: np.asarray(number) if hasattr(number, "to_numpy") else number for name, number in numbers.items()
        }
        object.__setattr__(self, "fixed", numbers or None)

    def _taking(self, laws: dict[str, Distribution], as_they_are: tuple[str, ...]) -> Self:
        passed = {name: laws[name] for name in as_they_are}
        return self.having(
            function=functools.partial(self.function, **passed) if passed else self.function,
            fixed={name: value for name, value in self.fixed.items() if name not in passed} or None,
            varied=tuple((name, law.is_discrete) for name, law in laws.items() if name not in passed),
        )

    @scope(False)
    def _runs(self) -> bool:
        def log_densities(rows: Array) -> list[Array]:
            handler = sites.Sites(key=jax.random.key(0))
            with handler:
                self._segment(self._shared, rows)
            return [site["fn"].log_prob(site["value"]) for site in handler.observed]

        try:
            jax.eval_shape(log_densities, np.ones((2, self._width)))
        except Exception:  # the user's code may fail in any way
            return False
        return True

    def _with_laws_sorted(self) -> Self:
        """A function that uses a keyword as a distribution gets it as one. Any other distribution is an unknown."""
        laws = {name: value.law for name, value in (self.fixed or {}).items() if is_unknown(value)}
        if not laws:
            return self
        counts = (len(laws), 0, *range(1, len(laws)))
        choices = itertools.chain.from_iterable(itertools.combinations(laws, count) for count in counts)
        trials = (self._taking(laws, names) for names in itertools.islice(choices, MOST_TRIALS))
        model = next((trial for trial in trials if trial._runs()), self._taking(laws, ()))
        for name, _ in model.varied:
            Unknown.of(name, laws[name])
        return model

    def _as_passed(self, fixed: dict[str, Any] | None) -> dict[str, Any]:
        """Under a trace the unknown keywords are traced too, so that nothing is concluded from one value of theirs."""
        numbers = {name: value.example() if is_unknown(value) else value for name, value in (fixed or {}).items()}
        return numbers | {
            name: jnp.multiply(numbers[name], 1).astype(jnp.int32) if is_discrete else jnp.multiply(numbers[name], 1)
            for name, is_discrete in self.varied
        }

    @property
    def _shared(self) -> Any:
        return self.fixed or {}

    def _segment(self, shared: Any, rows: Array) -> Array:
        """Run the user's sample statements on rows of values, given columns, lags and any age. Return the values."""
        shape, width = (len(rows), *self._value_shape), self.channels or 1
        values, known, past, ages = jnp.split(rows, np.cumsum([width, self.given, self.lags]), 1)
        values, past = values.reshape(shape), past.reshape(len(rows), self.order, *self._value_shape)
        self.function(values, *known.T, *past.swapaxes(0, 1), *ages.T, **self._as_passed(shared))
        return values

    @property
    def _width(self) -> int:
        return (self.columns or 1) + self.lags + self.elapsed

    def recorded(self, dtype: np.dtype, length: int = 1) -> Self:
        if self.code is not None:
            return self
        code, constants = program.compile_segment(self._segment, self._shared, self._width, dtype, length)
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
        return self.code.structure.angles

    @property
    def _choices(self) -> tuple[tuple[int, range], ...]:
        return () if self.code is None else self.code.structure.choices

    def likelihood(self, params: dict[str, Array], at: Context) -> Distribution:
        model = self.recorded(jnp.result_type(float, *params.values()))
        # Until the series has all its lags, a value is given rather than modelled.
        unknown = jnp.isnan(at.past)
        columns = jnp.concatenate([at.known, jnp.where(unknown, 1, at.past)])
        columns = jnp.append(columns, at.age) if self.elapsed else columns
        return recorded_laws.RecordedLikelihood(
            model._call, model.code, params, columns, self._value_shape, unknown.any()
        )

    def supports(self, x: Any) -> Values | bool:
        # A support that moves with the parameters is too wide to test here; the evidence then rules values out.
        if self.code is None or self.code.structure.support is None:
            return True
        return namespace(x).asarray(self.code.structure.support(values_in(self, x)))

    def stand_in(self) -> ArrayLike:
        value = 1.0 if self.code is None else self.code.structure.stand_in
        return np.append(np.full(self._value_shape, value), np.ones(self.given)) if self.columns else value

    def learnable(self) -> dict[str, tuple[Array, bool]]:
        """What `fit` may move: each number by name, and whether it must stay positive."""
        return {name: (value, False) for name, value in (self.fixed or {}).items()}

    def with_learnt(self, values: dict[str, Array]) -> Self:
        return self.having(fixed=self.fixed and {name: values.get(name, number) for name, number in self.fixed.items()})

    def _describe(self, *arguments: str) -> str:
        fixed = [
            f"{name}={value if is_unknown(value) else in_words(value)}" for name, value in (self.fixed or {}).items()
        ]
        return ", ".join([*arguments, *fixed])

    def asked_draws(self, size: int) -> int | None:
        return self.draws or super().asked_draws(size)

    def prior(self) -> dict[str, Array]:
        if self.code is not None:
            law = recorded_laws.RecordedPrior(self._call, coordinates.dimension(self))
            return self._call("decode", numpyro.sample("parameters", law))[0]
        with numpyro.handlers.block(hide_fn=lambda site: site.get("is_observed") or site["type"] == "deterministic"):
            visited = numpyro.handlers.trace(self._segment).get_trace(self._shared, jnp.ones((1, self._width)))
        return {
            name: site["value"]
            for name, site in visited.items()
            if site["type"] == "sample" and not site["is_observed"]
        }

    @property
    def columns(self) -> int | None:
        return (self.channels or 1) + self.given if self.given or self.channels else None

    @property
    def given(self) -> int:
        return self.extra or 0

    @property
    def lags(self) -> int:
        return self.order * (self.channels or 1)

    @property
    def _value_shape(self) -> tuple[int, ...]:
        return (self.channels,) if self.channels else ()

    @property
    def _unscored(self) -> int:
        return self.order

    def is_missing(self, row: Array) -> Array:
        """A model with a mask is shown a row that lacks only some channels, so that it can mask those."""
        if not (self.channels and self.code and self.code.structure.is_masked):
            return super().is_missing(row)
        return jnp.isnan(row[: self.channels]).all() | jnp.isnan(row[self.channels :]).any()

    def __repr__(self) -> str:
        settings = {"lags": self.order, "draws": self.draws, "channels": self.channels, "elapsed": self.elapsed}
        shown = (f"{name}={value}" for name, value in settings.items() if value)
        return f"from_numpyro({self._describe(function_name(self.function), *shown)})"


def recorded(model: Any, dtype: np.dtype, length: int = 1) -> Any:
    """The model with what the user's functions compute at this moment in place of the functions."""
    return map_parts(lambda part: part.recorded(dtype, length) if hasattr(part, "recorded") else part, model)


def lacks(model: Model, name: str) -> bool:
    """Whether some recorded part of this model gives its values no "mean", "cdf" or "sample"."""
    return any(isinstance(part, FromNumPyro) and name not in dict(part.code.recordings) for part in parts(model))


class _Constructed(type):
    """Lets `Custom` take the arguments `prior` and `likelihood`, which are also the names of its methods."""

    def __call__(
        cls,
        prior: dict[str, Distribution],
        likelihood: Callable[..., Distribution] | None = None,
        *,
        nodes: int | None = None,
        **fixed: object,
    ) -> Any:
        model = super().__call__(priors=prior, function=likelihood, nodes=nodes)
        model._keep(fixed)
        model = model._with_laws_sorted()
        model._check()
        return model


class Custom(FromNumPyro, metaclass=_Constructed):
    """Any NumPyro likelihood: `Custom(prior={"loc": dist.Normal(0, 3)}, likelihood=lambda loc: ...)`.

    `prior` maps names to independent, scalar, continuous distributions. `likelihood` takes one value of each, by
    name, and any other keywords given here. `nodes` fixes the number of draws, at `nodes` to the power of the number
    of parameters. For anything more, see `from_numpyro`.
    """

    priors: Any = parameter(default=None, event_ndim=None)
    may_be_dependent = False

    @scope(False)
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
                params = {name: numpyro.sample(name, law) for name, law in self.priors.items()}
                try:
                    law = self.function(**params, **self._as_passed(self.fixed))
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

    def _segment(self, shared: Any, rows: Array) -> Array:
        params = {name: numpyro.sample(name, law) for name, law in shared[0].items()}
        return numpyro.sample("the values", self.function(**params, **self._as_passed(shared[1])), obs=rows[:, 0])

    def likelihood(self, params: dict[str, Array], at: Context) -> Distribution:
        return self.function(**params, **(self.fixed or {})) if self.code is None else super().likelihood(params, at)

    def learnable(self) -> dict[str, tuple[Array, bool]]:
        kinds = (dist.constraints.real, dist.constraints.positive)
        return super().learnable() | {
            f"{name}.{argument}": (vars(law)[argument], kind is kinds[1])
            for name, law in self.priors.items()
            for argument, kind in law.arg_constraints.items()
            if argument in vars(law) and any(kind is each for each in kinds) and not hasattr(law, "base_dist")
        }

    def with_learnt(self, values: dict[str, Array]) -> Self:
        priors = {name: copy.copy(law) for name, law in self.priors.items()}
        for name, law in priors.items():
            vars(law).update({field: values[f"{name}.{field}"] for field in vars(law) if f"{name}.{field}" in values})
        return super().with_learnt(values).having(priors=priors)

    @scope(False)
    def __repr__(self) -> str:
        made = []
        if self.function is not None:
            point = dict.fromkeys(self.priors, 0.5)
            jax.eval_shape(
                lambda point: made.append(type(self.function(**point, **self._as_passed(self.fixed))).__name__), point
            )
        priors = [f"{name} ~ {law_in_words(law)}" for name, law in self.priors.items()]
        return f"Custom({self._describe(*priors, *(f'value ~ {name}' for name in made))})"


def awaits_columns(model: object) -> bool:
    """Whether this is a function of `*columns` that has not met its data."""
    return isinstance(model, FromNumPyro) and model.extra is None


def suited(model: Any, shape: tuple[int, ...]) -> Any:
    """The model for data of this shape. With lags and a long last axis, `*columns` are the lags alone."""
    if not awaits_columns(model):
        return model
    width = model.channels or 1
    is_rows = len(shape) > 1 and shape[-1] > width and (shape[-1] <= MAX_COLUMNS or not model.lags or width > 1)
    if is_rows and shape[-1] > MAX_COLUMNS:
        raise InputError(f"The data have shape {shape}, but rows (..., n, d) may have at most {MAX_COLUMNS} columns.")
    return model.having(extra=shape[-1] - width if is_rows else 0)._with_laws_sorted()


def _takes_keyword(signature: inspect.Signature, name: str) -> bool:
    return name in signature.parameters or any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values())


def from_numpyro(
    segment: Callable[..., Any], *, lags: int = 0, elapsed: bool = False, draws: int | None = None, **fixed: object
) -> FromNumPyro:
    """A model from an ordinary NumPyro model of one segment.

    `segment(y, *columns)` gets the values and then each column, as 1-D arrays, and observes `y`. The data are rows
    `(..., n, 1 + columns)` with the value first, or `(..., n)` if there are no columns. Values must be independent
    given the parameters and the columns.

    Args:
        segment: The NumPyro model. It may have up to 20 parameters, with proper priors. A discrete latent, of the
            segment or of each value, needs a finite range.
        lags: Append this many previous values as columns, the latest first. The first `lags` values carry no evidence.
        elapsed: Append one more column, the last, with the steps since the segment began. It is 0 at the first value.
        draws: The number of draws for each start. By default they are added until the estimated error is small.
        **fixed: Passed on to `segment`. Floats may be traced, and `fit` can learn them. A NumPyro
            distribution is one unknown for all the segments, and `segment` gets a value of it, unless `segment`
            itself uses it as a distribution. One keyword is
            special, unless `segment` takes it itself: with `channels=k`, a value is a vector of the first k columns, so
            that `y` and each lag have the shape `(length, k)`.

    Returns:
        A model, to pass to any function that takes one.

    Raises:
        InputError: If the function is not a model of one segment as described. Some faults show only when it is first
            used.

    Examples:
        >>> import numpyro, numpyro.distributions as dist
        >>> def segment(y):
        ...     numpyro.sample("y", dist.Laplace(numpyro.sample("level", dist.Normal(0, 9))), obs=y)
        >>> model = cppjax.models.from_numpyro(segment)
        >>> cppjax.truth.simulate(model, 5)[0].shape
        (5,)
    """
    if not callable(segment):
        raise InputError(f"from_numpyro takes a function, such as def segment(y): ...; not {segment!r:.60}.")
    if not isinstance(lags, int | np.integer) or not 0 <= lags <= MAX_COLUMNS:
        raise InputError(f"lags must be a whole number from 0 to {MAX_COLUMNS}, not {lags!r}.")
    if not isinstance(elapsed, bool):
        raise InputError("elapsed must be True or False. Give a keyword of that name to segment by functools.partial.")
    if draws is not None and (not isinstance(draws, int | np.integer) or not 4 <= draws <= MAX_DRAWS):
        raise InputError(f"draws must be a whole number from 4 to {MAX_DRAWS:,}, not {draws!r}.")
    signature = inspect.signature(segment)
    channels = None if _takes_keyword(signature, "channels") else fixed.pop("channels", None)
    if channels is not None and (not isinstance(channels, int | np.integer) or not 1 <= channels <= MAX_COLUMNS):
        raise InputError(f"channels must be a whole number from 1 to {MAX_COLUMNS}, not {channels!r}.")
    try:
        signature.bind_partial(**fixed)
    except TypeError as error:
        raise InputError(f"{function_name(segment)}{signature} does not take these keywords: {error}.") from error
    arguments = [argument for argument in signature.parameters.values() if argument.name not in fixed]
    positional = [argument for argument in arguments if argument.kind <= argument.POSITIONAL_OR_KEYWORD]
    supplied = 1 + int(lags) + elapsed
    needed = max(sum(argument.default is argument.empty for argument in positional), min(supplied, len(positional)))
    is_open = any(argument.kind is argument.VAR_POSITIONAL for argument in arguments)
    if needed < supplied and not is_open:
        wanted = f"the values, then each column, then {lags} lag(s){', then the steps elapsed' * elapsed}"
        raise InputError(f"{function_name(segment)}{signature} must take {wanted}.")
    extra = None if is_open else needed - supplied
    model = FromNumPyro(
        function=segment,
        order=int(lags),
        extra=extra,
        draws=None if draws is None else int(draws),
        channels=None if channels is None else int(channels),
        elapsed=elapsed,
    )
    model._keep(fixed)
    return model if is_open else model._with_laws_sorted()
