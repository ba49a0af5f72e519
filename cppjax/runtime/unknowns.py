"""Takes shared unknowns out of a model and a hazard, and puts trial values in.

A recursion never sees a distribution. `separated` replaces each with a placeholder, and `flattened` keeps the priors
beside the batch, as `Unknowns`. The integration and the samplers then work on one unconstrained vector for each series,
which `decode` and `with_values` turn back into an ordinary model.
"""

import dataclasses
import math
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import KeyPath, SequenceKey, keystr

from cppjax import hazards
from cppjax.errors import InputError
from cppjax.models import coordinates
from cppjax.models.base import Model, list_parameters, unchecked
from cppjax.models.lazy import Distribution, dist, laws, numpyro
from cppjax.models.priors import Unknown, is_traced, is_unknown, unwrapped, values_of
from cppjax.models.series import Series
from cppjax.numerics.summaries import namespace

MOST_UNKNOWNS = 16
HAZARD = "hazard"
SAFE_POWER = 0.4  # of the smallest float; a value nearer to 0, or beyond the inverse, could not be squared

NamedValues = Mapping[str, Array | np.ndarray]
"""Each unknown's value, by name."""


class Place(NamedTuple):
    """Where one unknown belongs."""

    name: str
    path: str | None  # among the model's leaves; None for the hazard
    shape: tuple[int, ...] = ()  # of one series' value
    size: int = 1  # in unconstrained coordinates
    lowest: int = 0  # the first of a discrete unknown's values
    choices: int = 0  # how many values it has, if it is discrete


class Given(NamedTuple):
    """An unknown as the user gave it."""

    name: str
    path: str | None
    prior: Unknown
    event_ndim: int | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Unknowns:
    """Each law is one series' own. A place without a law is the model's `_tied` parameter, and comes last."""

    laws: dict[str, Distribution]
    unit: Array | np.ndarray | None  # see `hazards.UnknownRate`
    places: tuple[Place, ...] = dataclasses.field(metadata={"static": True})

    @property
    def size(self) -> int:
        return sum(place.size for place in self.places)

    @property
    def choices(self) -> np.ndarray:
        """For each coordinate, how many values it has; 0 if it is continuous."""
        return np.repeat([place.choices for place in self.places], [place.size for place in self.places])

    @property
    def are_in_model(self) -> bool:
        return any(place.path for place in self.places)

    def of_hazard(self) -> "Unknowns | None":
        places = tuple(place for place in self.places if place.path is None)
        return Unknowns({HAZARD: self.laws[HAZARD]}, self.unit, places) if places else None


def _name(path: KeyPath) -> str:
    """As "sigma", or "sigma[1]" in the second of several models."""
    last = getattr(path[-1], "name", None) or path[-1].key
    return last + "".join(f"[{key.idx}]" for key in path if isinstance(key, SequenceKey))


def given_in(family: Model | type[Model], hazard: object) -> list[Given]:
    """List the distributions among a model's parameters and in the hazard."""
    listed = []
    if isinstance(family, Model):
        leaves = [(path, leaf) for path, leaf in jax.tree.leaves_with_path(family, is_unknown) if is_unknown(leaf)]
        specs = {id(leaf): spec for _, leaf, spec in list_parameters(family)} if leaves else {}
        listed = [Given(_name(path), keystr(path), leaf, specs[id(leaf)].event_ndim) for path, leaf in leaves]
    if isinstance(hazard, hazards.UnknownRate):
        if any(given.name == HAZARD for given in listed):
            raise InputError('The hazard and a keyword of the model are both unknowns named "hazard". Rename one.')
        listed.append(Given(HAZARD, None, hazard.prior, 0))
    return listed


def require_none(family: Model | type[Model], hazard: object = None) -> None:
    """Raise if there is an unknown. This is for functions that cannot integrate one out."""
    for given in given_in(family, hazards.read_prior(hazard)):
        raise given.prior.refusal(given.name)
    if family._tied:
        raise InputError(
            f"NormalSharedSigma ties its segments together through an unknown {family._tied}, and this takes only "
            "numbers. Use Normal, or NormalMean with a sigma from cppjax.fit."
        )


def _replaced(model: Model, by_path: Mapping[str, Any]) -> Model:
    return jax.tree.map_with_path(lambda path, leaf: by_path.get(keystr(path), leaf), model, is_leaf=is_unknown)


def with_numbers(model: Model, listed: list[Given], values: NamedValues) -> Model:
    """Return the user's model with these values in place of its distributions."""
    by_path = {given.path: values[given.name] for given in listed if given.path}
    return _replaced(model, by_path) if by_path else model


def with_examples(model: Model, listed: list[Given], side: int = 0) -> Model:
    """Return the model with a value from each prior's support: a moderate one, or one far toward `side`."""
    return with_numbers(model, listed, {given.name: given.prior.example(side) for given in listed if given.path})


def with_room_for_tied(model: Model, ones: Array | np.ndarray) -> Model:
    return unchecked(type(model), vars(model) | {model._tied: ones}) if model._tied else model


def _as_categorical(law: Distribution) -> Distribution:
    """Rewrite a discrete prior so that its range is fixed by its shape, and so is known under a trace."""
    values = np.array(values_of(law)).reshape(-1, *[1] * len(law.shape()))
    chances = jnp.exp(
        laws.log_density(unwrapped(law), jnp.asarray(np.broadcast_to(values, (len(values), *law.shape()))))
    )
    return dist.Categorical(jnp.moveaxis(chances / chances.sum(0), 0, -1))


def _for_each_series(given: Given, shape: tuple[int, ...], event: tuple[int, ...], dtype: np.dtype) -> Distribution:
    """The law of one series' value, or of each of its entries, with a leading axis for the series on every array."""
    law = _as_categorical(given.prior.law) if given.prior.law.is_discrete else unwrapped(given.prior.law)
    count, own_axes = math.prod(shape), len(event) - len(law.event_shape)
    if own_axes < 0:
        raise InputError(f"{given.name} has the shape {event} in a series, but {given.prior} draws {law.event_shape}.")
    if len(law.batch_shape) <= own_axes:
        xp: ModuleType = jnp if is_traced(law) else np
        return jax.tree.map(lambda leaf: xp.broadcast_to(xp.asarray(leaf, dtype), (count, *np.shape(leaf))), law)

    def flat(name: str) -> Array:
        argument = jnp.asarray(getattr(law, name), dtype)
        inner = event[:own_axes] + argument.shape[argument.ndim - law.arg_constraints[name].event_dim :]
        return jnp.broadcast_to(argument, shape + inner).reshape(count, *inner)

    try:
        arguments = {name: flat(name) for name in law.arg_constraints}
        each = jax.vmap(lambda arguments: type(law)(**arguments))(arguments)
    except (AttributeError, NotImplementedError, TypeError, ValueError) as error:
        raise InputError(
            f"The prior of {given.name} differs between series, which a {type(law).__name__} cannot. Give all series "
            "one prior, or use a plain distribution such as dist.Normal or dist.Gamma."
        ) from error
    xp = jnp if is_traced(each) else np
    return jax.tree.map(lambda leaf: xp.asarray(leaf, dtype), each)


def _place(given: Given) -> Place:
    law = given.prior.law
    shape = law.shape() if given.event_ndim is None else law.shape()[len(law.shape()) - given.event_ndim :]
    if law.is_discrete:
        return Place(given.name, given.path, shape, math.prod(shape), values_of(law)[0], len(values_of(law)))
    inner = unwrapped(law)
    free = math.prod(dist.biject_to(inner.support).inverse_shape(inner.shape()))
    return Place(given.name, given.path, shape, free * math.prod(shape) // math.prod(inner.shape()))


def flattened(listed: list[Given], model: Model, unit: Any, shape: tuple[int, ...], dtype: np.dtype) -> Unknowns | None:
    """Broadcast the priors to a flat batch, and return None if there are none."""
    places = [*map(_place, listed), *([Place(model._tied, f".{model._tied}")] if model._tied else [])]
    if not places:
        return None
    if (size := sum(place.size for place in places)) > MOST_UNKNOWNS:
        raise InputError(
            f"The segments share {size} unknown numbers, and at most {MOST_UNKNOWNS} can be integrated out. Give some "
            "as numbers, or sample them in a NumPyro model of your own that calls cppjax.factor."
        )
    each = {
        given.name: _for_each_series(given, shape, place.shape, dtype)
        for given, place in zip(listed, places, strict=False)
    }
    unit = None if unit is None else namespace(unit).broadcast_to(unit, shape).reshape(-1).astype(dtype)
    return Unknowns(each, unit, tuple(places))


def separated(family: Any, hazard: Any) -> tuple[Any, Any, list[Given], Any]:
    """Return the model and the hazard with placeholders, the unknowns that were in them, and the hazard's unit."""
    hazard = hazards.read_prior(hazard)
    listed = given_in(family, hazard)
    known, unit = (hazard.known, hazard.unit) if isinstance(hazard, hazards.UnknownRate) else (hazard, None)
    return with_examples(family, listed), known, listed, unit


def with_values(series: Series, values: NamedValues) -> Series:
    """Return one series, or a flat batch, with these values for its unknowns."""
    places, dtype = series.unknowns.places, series.x.dtype
    known = {place.name: values[place.name].astype(dtype) for place in places if place.name in values}
    model = _replaced(
        series.model, {place.path: known[place.name] for place in places if place.path and place.name in known}
    )
    hazard = series.hazard
    if any(place.path is None for place in places):
        hazard = hazards.with_value(hazard, known[HAZARD], series.unknowns.unit)
    return Series(series.x, model, hazard, series.length)


def sample(series: Series) -> dict[str, Array]:
    """Draw one series' unknowns with `numpyro.sample`."""
    values: dict[str, Array] = {}
    least = np.finfo(series.x.dtype).tiny ** SAFE_POWER
    for place in series.unknowns.places:
        if (law := series.unknowns.laws.get(place.name)) is None:
            value = with_values(series, values).model._tied_prior()
        else:
            outer = place.shape[: len(place.shape) - len(law.event_shape)]
            value = numpyro.sample(place.name, law.expand(outer).to_event(len(outer))) + place.lowest
        value = jnp.asarray(value, series.x.dtype)
        value = jnp.where((value != 0) & (abs(value) < least), jnp.sign(value) * least, value)
        values[place.name] = jnp.clip(value, -1 / least, 1 / least)
    return values


def decode(series: Series, vector: Array) -> tuple[dict[str, Array], Array]:
    """Return the values that unconstrained coordinates stand for, and the coordinates' log prior density."""
    return coordinates.decode(lambda: sample(series), vector)


def draw(series: Series, key: Array) -> tuple[dict[str, Array], Array]:
    """Draw values from the prior, and return them with their coordinates."""
    return coordinates.draw(lambda: sample(series), key)
