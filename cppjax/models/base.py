"""The protocol that every family of likelihoods follows.

A model is a small immutable pytree that describes one segment. Its numeric fields are the leaves, so they broadcast
over a batch and can be differentiated, and its settings are the structure. This module turns subclasses into such
pytrees, checks their fields, and lets any parameter be given as a prior.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from cppjax.errors import InputError
from cppjax.models.lazy import Distribution, laws
from cppjax.models.priors import Unknown, is_prior, is_traced, is_unknown
from cppjax.numerics.scope import scope
from cppjax.numerics.summaries import namespace
from cppjax.numerics.types import Data, Values

Stats = Any
"""A pytree of arrays that sums up one segment."""


class Context(NamedTuple):
    """What a model may know about a value, apart from the value.

    Attributes:
        age: Steps since the segment began, missing ones included; 0 at its first value.
        first: Whether this is the series' first segment.
        past: The last `lags` values seen, newest first; NaN before the series has that many.
        known: The row's given columns, such as covariates.
    """

    age: Array
    first: Array
    past: Array
    known: Array


class Spec(NamedTuple):
    positive: bool = False
    event_ndim: int | None = 0  # None: the whole array is shared by the batch
    learn: bool = True


def parameter(
    *,
    default: Any = dataclasses.MISSING,
    positive: bool = False,
    event_ndim: int | None = 0,
    learn: bool = True,
) -> Any:
    """Declare a numeric field. It broadcasts against the batch, and a new value does not recompile.

    A user may give it as a NumPyro distribution. The methods still see a number.

    Args:
        default: Its value when none is given.
        positive: Whether it must be above zero.
        event_ndim: How many trailing axes belong to one series' value; None if the batch shares it whole.
        learn: Whether `fit` moves it by default.

    Returns:
        A field, as `dataclasses.field` gives.

    Examples:
        >>> class Scaled(cppjax.models.Poisson):
        ...     factor: float = cppjax.models.parameter(default=1.0, positive=True)
        >>> float(Scaled(factor=2.0).factor)
        2.0
    """
    return dataclasses.field(default=default, metadata={"spec": Spec(positive, event_ndim, learn)})


def setting(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a hashable field that fixes the model's structure. A new value recompiles.

    Returns:
        A field, as `dataclasses.field` gives.

    Examples:
        >>> class Capped(cppjax.models.Poisson):
        ...     most: int = cppjax.models.setting(default=10)
        >>> Capped().most
        10
    """
    return dataclasses.field(default=default)


def _specs(cls: Any) -> dict[str, Spec]:
    return {field.name: field.metadata["spec"] for field in dataclasses.fields(cls) if field.metadata}


def _is_model(node: object) -> bool:
    return isinstance(node, Model)


def _own_fingerprint(model: "Model") -> tuple[Any, ...]:
    return (vars(model)["_fingerprint"],) if "_fingerprint" in vars(model) else ()


def unchecked(cls: type, fields: dict[str, Any]) -> Any:
    """Make a model from its fields without checking them. JAX rebuilds pytrees with placeholders for leaves."""
    model: Any = object.__new__(cls)
    model.__dict__.update(fields)
    return model


def map_parameters(function: Callable[[str, Any, Spec], Any], model: Any) -> Any:
    """Replace each array of a model, and of the models in it, with `function(name, array, spec)`."""

    def convert(name: str, spec: Spec) -> Any:
        return jax.tree.map(
            lambda leaf: map_parameters(function, leaf) if _is_model(leaf) else function(name, leaf, spec),
            getattr(model, name),
            is_leaf=lambda node: _is_model(node) or is_unknown(node),
        )

    return unchecked(type(model), vars(model) | {name: convert(name, s) for name, s in _specs(model).items()})


def map_models(function: Callable[["Model"], "Model"], model: "Model") -> "Model":
    """Replace each model within a model, and then the model itself, with `function(part)`."""
    inner = {
        name: jax.tree.map(
            lambda node: map_models(function, node) if _is_model(node) else node,
            getattr(model, name),
            is_leaf=_is_model,
        )
        for name in _specs(type(model))
    }
    return function(unchecked(type(model), vars(model) | inner))


def list_parameters(model: "Model") -> list[tuple[str, Any, Spec]]:
    listed: list[tuple[str, Any, Spec]] = []
    map_parameters(lambda *entry: listed.append(entry), model)
    return listed


def is_usable(value: Values, spec: Spec) -> Values:
    finite = namespace(value).isfinite(value)
    return finite & (value > 0) if spec.positive else finite


def is_users_class(kind: type) -> bool:
    return not kind.__module__.startswith("cppjax.")


def holds_users_code(tree: object) -> bool:
    def is_marked(node: object) -> bool:
        return hasattr(type(node), "_is_users_code")

    return any(is_marked(node) and node._is_users_code for node in jax.tree.leaves(tree, is_marked))


def _are_equal(ours: object, theirs: object) -> bool:
    pairs = zip(*(jax.tree.leaves(tree, is_unknown) for tree in (ours, theirs)), strict=True)
    return all(one is other or is_traced((one, other)) or np.array_equal(one, other) for one, other in pairs)


def _taking_priors(init: Callable[..., None]) -> Callable[..., None]:
    """Let a parameter be a distribution. The family's own checks are run on values from both ends of its support."""

    @functools.wraps(init)
    def wrapper(model: "Model", *args: object, **kwargs: object) -> None:
        if not any(map(is_prior, (*args, *kwargs.values()))):
            return init(model, *args, **kwargs)
        call, family = inspect.signature(init).bind(model, *args, **kwargs), type(model).__name__
        unknowns = {
            name: Unknown.of(name, call.arguments[name])
            for name, spec in _specs(type(model)).items()
            if spec.event_ndim is not None and is_prior(call.arguments.get(name))
        }
        outcomes = []
        for side in (1, -1):
            examples = {name: unknown.example(side) for name, unknown in unknowns.items()}
            call.arguments.update(examples)
            try:
                init(*call.args, **call.kwargs)
            except InputError as error:
                listed = ", ".join(f"{name} ~ {unknown}" for name, unknown in unknowns.items())
                raise InputError(
                    f"{error} Every value that a prior allows must be usable, and here {listed}."
                ) from error
            outcomes.append(vars(model) | {name: vars(model)[name] - example for name, example in examples.items()})
        if not _are_equal(*outcomes):
            raise InputError(
                f"{family} works out other fields from {' or '.join(unknowns)} when it is made, so that cannot be "
                "unknown. Work them out in a property instead."
            )
        vars(model).update(unknowns)
        return None

    return wrapper


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(parameter, setting, dataclasses.field))
class Model:
    """A prior and a likelihood for one segment. Subclasses become frozen dataclasses and pytrees.

    Methods are written for one series and one segment; the library batches them. A family has two
    faces, which share no formula, so that MCMC exposes a wrong evidence:

    - for inference: `empty`, `add`, `log_evidence` and `predictive`;
    - for ground truth: `prior` and `likelihood`.

    Everything else has a default.
    """

    support: ClassVar[str] = "finite numbers"
    """What `supports` accepts, in words, for error messages."""

    takes_rows: ClassVar[bool] = False
    """Whether `scaled` expects data of shape (..., n, d)."""

    _tied: ClassVar[str | None] = None
    """A field that is always unknown. `_tied_prior` draws it with `numpyro.sample`."""

    _follows: ClassVar[bool] = False
    """Whether a new segment starts from `_following` of the likeliest one before it. Only a stream allows that."""

    def _following(self, stats: Stats) -> Stats:
        raise NotImplementedError

    def _tied_prior(self) -> Array:
        raise NotImplementedError

    @property
    def _is_users_code(self) -> bool:
        inner = [getattr(self, name) for name in _specs(type(self))]
        return is_users_class(type(self)) or holds_users_code(inner)

    @property
    def _fingerprints(self) -> tuple[Any, ...]:
        """Its own, from `fingerprinted`, and those of the models in it."""
        inner = jax.tree.leaves([getattr(self, name) for name in _specs(type(self))], _is_model)
        return (
            *_own_fingerprint(self),
            *(fingerprint for part in inner if _is_model(part) for fingerprint in part._fingerprints),
        )

    @property
    def _value_shape(self) -> tuple[int, ...]:
        return () if self.columns is None or self.given else (self.columns,)

    @property
    def _unscored(self) -> int:
        """How many of a series' first values are only given, and carry no evidence."""
        return 0

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        cls.__init__ = _taking_priors(cls.__init__)  # type: ignore[method-assign]
        if isinstance(scaled := vars(cls).get("scaled"), classmethod):  # users call it, with JAX's arrays too
            cls.scaled = classmethod(scope(False)(scaled.__func__))  # type: ignore[method-assign,assignment]
        arrays = tuple(_specs(cls))
        settings = tuple(f.name for f in dataclasses.fields(cls) if f.name not in arrays)  # type: ignore[arg-type]
        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda model: (
                [(jax.tree_util.GetAttrKey(name), getattr(model, name)) for name in arrays],
                tuple(getattr(model, name) for name in settings) + _own_fingerprint(model),
            ),
            lambda fixed, leaves: unchecked(
                cls, dict(zip((*arrays, *settings, "_fingerprint"), (*leaves, *fixed), strict=False))
            ),
        )

    def __post_init__(self) -> None:
        for name, spec in _specs(type(self)).items():
            value = getattr(self, name)
            if value is not None and spec.event_ndim is not None:
                object.__setattr__(self, name, self._checked(name, value, spec))
                # A DataArray, or a Series of one number for each series, is matched to labelled data by its labels.
                if (hasattr(value, "dims") or (hasattr(value, "iloc") and not spec.event_ndim)) and value.ndim:
                    vars(self).setdefault("_labelled", {})[name] = value.astype(float)

    def _checked(self, name: str, value: Any, spec: Spec) -> Any:
        label = f"{type(self).__name__}: {name}"
        if is_traced(value):
            return jnp.asarray(value)
        try:
            array = np.array(value, np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"{label} must be a number or an array of numbers, not {value!r}.") from error
        if array.ndim < (spec.event_ndim or 0):
            raise InputError(f"{label} needs at least {spec.event_ndim} axes, but has shape {array.shape}.")
        usable = is_usable(array, spec)
        if not usable.all():
            need = "positive and finite" if spec.positive else "finite"
            raise InputError(f"{label} must be {need}, but holds {array[~usable].flat[0]}.")
        array.flags.writeable = False
        return array if array.ndim else float(array)

    # The face for inference.

    def empty(self, first: Array) -> Stats:
        """The statistics of a segment with no values. `first` says whether it opens the series."""
        raise NotImplementedError

    def add(self, stats: Stats, value: Array, at: Context) -> Stats:
        """The statistics after one more value, which is never missing."""
        raise NotImplementedError

    def log_evidence(self, stats: Stats) -> Array:
        """The log density of the segment's values, the parameters integrated out; 0 when it is empty."""
        raise NotImplementedError

    def predictive(self, stats: Stats, at: Context) -> Distribution:
        """The distribution of the segment's next value."""
        raise NotImplementedError

    def log_predictive(self, stats: Stats, value: Array, at: Context) -> Array:
        """The log density of the next value. Override it where the ratio of evidences is slow or cancels."""
        return self.log_evidence(self.add(stats, value, at)) - self.log_evidence(stats)

    def join(self, earlier: Stats, later: Stats) -> Stats:
        """The statistics of two neighbouring runs of values as one. For sums, that is `jax.tree.map(jnp.add, ...)`.

        A family that defines it is filtered 16 values at a time, which is faster. Its `add` must then ignore `at.age`
        and `at.first`. A subclass does not inherit this, as it may have other statistics.
        """
        raise NotImplementedError

    def posterior(self, stats: Stats) -> dict[str, Distribution]:
        """The marginal posterior of each parameter that is worth tracking."""
        return {}

    def posterior_draw(self, stats: Stats, key: Array) -> dict[str, Array]:
        """One joint draw of the segment's parameters. The default suits parameters that are independent."""
        marginals = self.posterior(stats)
        keys = jax.random.split(key, len(marginals))
        return {name: law.sample(each) for (name, law), each in zip(marginals.items(), keys, strict=True)}

    def band(self, stats: Stats, at: Context) -> tuple[Array, Array, Array]:
        """A typical value, and the quantiles that hold 95% of values between them."""
        return laws.band(self.predictive(stats, at))

    def _step(self, stats: Stats, value: Array, at: Context) -> tuple[Stats, Array]:
        """`add` and `log_predictive` at once, for a family in which they share their work."""
        return self.add(stats, value, at), self.log_predictive(stats, value, at)

    def simulate_after(self, seen: np.ndarray, rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray | None:
        """`(streams, time)` Values that go on from those `seen` without a change, for a `Monitor`'s calibration.

        Draw each stream's parameters from their posterior. `seen` may hold NaN. With None, values are drawn one by one
        from `predictive`, which may be slow to compile. A subclass does not inherit this, as it may have another law.
        """
        return None

    # The face for ground truth.

    def prior(self) -> dict[str, Array]:
        """Draw one segment's parameters with `numpyro.sample`."""
        raise NotImplementedError

    def likelihood(self, params: dict[str, Array], at: Context) -> Distribution:
        """The distribution of one value, given the parameters."""
        raise NotImplementedError

    def alternatives(self) -> list[tuple[ArrayLike, "Model"]]:
        """The models that a segment chooses among, each with its log prior probability."""
        return [(0.0, self)]

    # The data that the family takes.

    @classmethod
    def scaled(cls, x: Data) -> Self:
        """The model with a weak prior scaled to each series of x."""
        raise InputError(f"{cls.__name__} cannot scale itself to data. Pass an instance with its parameters set.")

    @property
    def columns(self) -> int | None:
        """d for data of shape (..., n, d); None for (..., n)."""
        return None

    @property
    def given(self) -> int:
        """How many columns, after the first, are given rather than modelled."""
        return 0

    @property
    def lags(self) -> int:
        """How many earlier values `Context.past` holds."""
        return 0

    def supports(self, x: Values) -> Values | bool:
        """Which finite values can occur. Parameters broadcast against x; use operators, to serve NumPy too."""
        return True

    def is_missing(self, row: Array) -> Array:
        return jnp.isnan(row).any()

    def stand_in(self) -> ArrayLike:
        """A supported value. It replaces a missing one in work that is discarded, to keep gradients finite."""
        return 1.0

    # Hooks for families that integrate numerically.

    def pool(self, stats: Stats, log_weight: Array) -> tuple[Stats, Array]:
        """Fewer weighted segments, along the last axis, with the same mixture of predictives."""
        return stats, log_weight

    def is_resolved(self, stats: Stats) -> Array | bool:
        """Whether the numerical integral over this segment's parameters can still be trusted."""
        return True


def is_count(x: Values) -> Values:
    return (x >= 0) & (x % 1 == 0)
