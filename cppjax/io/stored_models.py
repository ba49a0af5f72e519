"""Built-in models as plain JSON data, for stored files.

A model is stored as its family's name and its fields. A user's own code is never stored, so such a model must be given
again on loading.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from cppjax.errors import InputError
from cppjax.models import FAMILIES, Model
from cppjax.models.priors import is_unknown

_NAMES = {family: name for name, family in FAMILIES.items()}

OF_RATES = ("poisson", "binomial")  # if their data are rows, the second column is what the first is out of
OF_ONE_PARAMETER = (*OF_RATES, "bernoulli", "negative-binomial", "exponential", "gamma")  # the spread follows the level


def name_of(model: object) -> str:
    """The name of a model or a family."""
    family = model if isinstance(model, type) else type(model)
    if family.__name__ in ("FromNumPyro", "FromEvidence"):
        return repr(model).partition("(")[2].partition(",")[0].rstrip(")")
    if family.__name__ == "Mixture" and not isinstance(model, type):
        return "mixture"
    return _NAMES.get(family, family.__name__)


def to_plain(model: Any) -> dict[str, Any] | None:
    """A model, or a family to be scaled, as data. None if it holds the user's own code, or a distribution."""
    family = model if isinstance(model, type) else type(model)
    if family not in _NAMES or any(map(is_unknown, jax.tree.leaves(model, is_unknown))):
        return None
    if isinstance(model, type):
        return {"family": _NAMES[family]}
    fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(model) if field.init}
    if not fields.get("errors", True):
        del fields["errors"]  # so that a model without error bars still matches what release 0.2 stored
    parts = [to_plain(part) for part in fields.pop("models", ())]
    if None in parts:
        return None
    plain = {name: np.asarray(value).tolist() for name, value in fields.items()}
    return {"family": _NAMES[family], "fields": plain | ({"models": parts} if parts else {})}


def from_plain(plain: dict[str, Any]) -> Model | type[Model]:
    if plain["family"] not in FAMILIES:
        raise InputError(f"This cppjax has no model named {plain['family']!r}. Upgrade it.")
    family = FAMILIES[plain["family"]]
    if "fields" not in plain:
        return family
    fields = dict(plain["fields"])
    if "models" in fields:
        fields["models"] = [from_plain(part) for part in fields["models"]]
    return family(**fields)
