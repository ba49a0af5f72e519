"""Choosing among models by their evidence."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cppjax.engine.batch import DEFAULT_HAZARD, ModelLike, family_of
from cppjax.engine.placement import scope
from cppjax.errors import InputError
from cppjax.inference.exact import exact
from cppjax.inference.view import labelled
from cppjax.models import Custom, Model
from cppjax.models.base import contexts
from cppjax.models.integration import coordinates
from cppjax.models.integration.sampled import is_numerical
from cppjax.models.lazy import laws
from cppjax.models.serial import name_of
from cppjax.models.shared_sigma import Coupled


def _names(models: Sequence[ModelLike]) -> list[str]:
    names = [repr(model) if isinstance(model, Custom) else name_of(family_of(model)) for model in models]
    return [f"{name} #{k + 1}" if names.count(name) > 1 else name for k, name in enumerate(names)]


def _is_discrete(x: Any, model: ModelLike, lengths: Any) -> tuple[bool | None, ...]:
    found: list[tuple[bool | None, ...]] = []

    def look(model: Model, x: Any) -> None:
        at, part = jax.tree.map(lambda leaf: leaf[0], contexts(model, x)[2]), model.alternatives()[0][1]
        if is_numerical(part):
            law = part.likelihood(coordinates.draw(part, jax.random.key(0))[0], at._replace(past=at.past[: part.lags]))
        else:
            law = None if isinstance(model, Coupled) else model.predictive(model.empty(jnp.array(True)), at)
        found.append((False,) if law is None else laws.measures(law))

    series = labelled(x, model, DEFAULT_HAZARD, lengths)[0].series
    with scope():
        try:
            jax.eval_shape(look, *jax.tree.map(lambda leaf: leaf[0], series[1::-1]))
        except NotImplementedError:
            return (None,)
    return found[0]


def rank(
    x: Any,
    models: Sequence[ModelLike] | Mapping[str, ModelLike],
    hazard: Any = DEFAULT_HAZARD,
    *,
    lengths: Any = None,
) -> Any:
    """A DataFrame of the models, best first, by their log evidence summed over the batch.

    `probability` assumes that the models were equally likely, and `wins` counts the series that each fits best.
    Models for counts are not ranked against models for continuous values, since their evidences do not compare.
    """
    import pandas as pd

    if isinstance(models, str) or not len(models):
        raise InputError('models must be a list or dict of models or names, such as ["normal", "trend"].')
    named = list(models.items()) if isinstance(models, Mapping) else list(zip(_names(models), models, strict=True))
    kinds = {name: kind for name, model in named if None not in (kind := _is_discrete(x, model, lengths))}
    counted = [name for name, kind in kinds.items() if any(kind)]
    if counted and (other := [name for name, kind in kinds.items() if kind != kinds[counted[0]]]):
        raise InputError(
            f"{counted[0]} gives values a probability (a mass function), and {other[0]} a density, which depends on "
            "the units, so their evidences do not compare. Rank models for counts apart from continuous ones."
        )
    evidences = np.array(
        [np.ravel(exact(x, m, hazard, lengths=lengths, second_last=False).log_evidence) for _, m in named]
    )
    totals = evidences.sum(1)
    columns = {
        "model": [name for name, _ in named],
        "log_evidence": totals,
        "probability": np.exp(totals - np.logaddexp.reduce(totals)),
        "wins": np.bincount(evidences.argmax(0), minlength=len(named)),
    }
    return pd.DataFrame(columns).sort_values("log_evidence", ascending=False, ignore_index=True)
