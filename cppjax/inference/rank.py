"""`rank`, which compares models by their marginal likelihood.

Evidences compare only if they are of the same values and against the same measure. So this module refuses to mix
probabilities with densities, and hides from every model the values that any one of them skips.
"""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.errors import InputError
from cppjax.hazards import HazardLike
from cppjax.inference.results import labelled
from cppjax.integration import evidence as integration
from cppjax.integration import joined
from cppjax.integration.unknowns.integral import integrate
from cppjax.io.stored_models import name_of
from cppjax.models import Custom, Model, coordinates
from cppjax.models.joined import is_joined
from cppjax.models.lazy import laws
from cppjax.models.numerical import is_numerical
from cppjax.models.series import contexts
from cppjax.numerics.scope import scope
from cppjax.numerics.types import Data, Values
from cppjax.runtime import compiling, jobs, plans
from cppjax.runtime.batch import Batch
from cppjax.runtime.preparation import DEFAULT_HAZARD, ModelLike, family_of

if TYPE_CHECKING:
    from pandas import DataFrame


def _names(models: Sequence[ModelLike]) -> list[str]:
    names = [repr(model) if isinstance(model, Custom) else name_of(family_of(model)) for model in models]
    return [f"{name} #{k + 1}" if names.count(name) > 1 else name for k, name in enumerate(names)]


def _measures(model: Model, x: Array) -> tuple[bool | None, ...]:
    at, part = jax.tree.map(lambda leaf: leaf[0], contexts(model, x)[2]), model.alternatives()[0][1]
    if is_numerical(part):
        params = coordinates.draw(part, jax.random.key(0))[0]
        return laws.measures(part.likelihood(params, at._replace(past=at.past[: part.lags])))
    return laws.measures(model.predictive(model.empty(jnp.array(True)), at))


def _is_discrete(batch: Batch) -> tuple[bool | None, ...]:
    """For each channel, whether the model gives it a probability rather than a density; None if that is unknown."""
    if is_joined(batch.series.model):
        return (False,)
    flags: list[bool | None] = []
    one = jax.tree.map(lambda leaf: leaf[0], batch.series)
    with scope():
        try:
            jax.eval_shape(lambda model, x: flags.extend(_measures(model, x)), one.model, one.x)
        except NotImplementedError:
            return (None,)
    return tuple(flags) * (math.prod(one.model._value_shape) // len(flags))


def _check_comparable(batches: list[tuple[str, Batch]]) -> None:
    (first, sample), *others = batches
    for name, batch in others:
        widths = [math.prod(each.series.model._value_shape) for each in (sample, batch)]
        if widths[0] != widths[1] or batch.series.x.shape[1:] != sample.series.x.shape[1:]:
            raise InputError(
                f"{first} and {name} do not model the same columns of the same series, so their evidences do not "
                "compare. Write both to take the same rows, and to leave the same columns as given."
            )
    kinds = {name: kind for name, batch in batches if None not in (kind := _is_discrete(batch))}
    counted = [name for name, kind in kinds.items() if any(kind)]
    if counted and (other := [name for name, kind in kinds.items() if kind != kinds[counted[0]]]):
        raise InputError(
            f"{counted[0]} gives values a probability (a mass function), and {other[0]} a density, which depends on "
            "the units, so their evidences do not compare. Rank models for counts apart from continuous ones."
        )


def _missing(model: Model, x: Array) -> Array:
    return jax.vmap(lambda model, rows: jax.vmap(model.is_missing)(rows))(model, x)


def _on_the_same_values(batches: list[Batch]) -> list[Batch]:
    """Without the rows that any model skips, or the first values that any takes as given."""
    x = batches[0].series.x
    is_missing = np.isnan(x).reshape(*x.shape[:2], -1).any(-1)
    if x.ndim == 3 and is_missing.any():
        with scope():
            is_missing = np.any([compiling.call(_missing, each.series.model, x) for each in batches], 0)
    seen, given = np.cumsum(~is_missing, 1), max(batch.series.model._unscored for batch in batches)
    # A model with lags still needs as many values before the first that is scored.
    hidden = [is_missing | (seen <= given - batch.series.model._unscored) for batch in batches]
    return [batch.having(x=np.where(mask.T, np.nan, x.T).T) for batch, mask in zip(batches, hidden, strict=True)]


def _log_evidence(batch: Batch) -> Values:
    slots = plans.slots_needed(batch, None)
    if is_joined(batch.series.model):
        return joined.weighted(batch, slots, None, "last").log_evidence
    if batch.series.unknowns:
        return integrate(batch, slots).fields["log_evidence"]
    return jobs.run_exact(integration.integrated(batch).evidence, slots)["log_evidence"]


def rank(
    x: Data,
    models: Sequence[ModelLike] | Mapping[str, ModelLike],
    hazard: HazardLike = DEFAULT_HAZARD,
    *,
    lengths: Data | None = None,
) -> "DataFrame":
    """A DataFrame of the models, best first, by their log evidence summed over the batch.

    `probability` assumes that the models were equally likely, and `wins` counts the series that each fits best.
    Models for counts are not ranked against models for continuous values, since their evidences do not compare.
    All are scored on the same values: none on the first that a model with `lags=` takes as given, or on a row that
    one of them takes as missing.

    Returns:
        A row for each model.

    Raises:
        InputError: If the models' evidences do not compare, or a value does not suit one.

    Examples:
        >>> x = cppjax.datasets.steps([0, 9], 10)
        >>> cppjax.rank(x, ["normal-variance", "normal-mean"])["model"].tolist()
        ['normal-mean', 'normal-variance']
    """
    import pandas as pd

    if isinstance(models, str) or not len(models):
        raise InputError('models must be a list or dict of models or names, such as ["normal", "trend"].')
    named = list(models.items()) if isinstance(models, Mapping) else list(zip(_names(models), models, strict=True))
    batches = [labelled(x, model, hazard, lengths, takes_joined=True)[0] for _, model in named]
    _check_comparable([(name, batch) for (name, _), batch in zip(named, batches, strict=True)])
    evidences = np.array([_log_evidence(batch) for batch in _on_the_same_values(batches)])
    totals = evidences.sum(1)
    columns = {
        "model": [name for name, _ in named],
        "log_evidence": totals,
        "probability": np.exp(totals - np.logaddexp.reduce(totals)),
        "wins": np.bincount(evidences.argmax(0), minlength=len(named)),
    }
    return pd.DataFrame(columns).sort_values("log_evidence", ascending=False, ignore_index=True)
