"""`segment_evidence`, the table of the log evidence of every segment."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from cppjax.inference.results import labelled
from cppjax.integration import evidence as integration
from cppjax.integration.segments import log_evidences
from cppjax.models.series import Output, Series
from cppjax.models.table import Table
from cppjax.numerics.loops import Span
from cppjax.numerics.special import is_possible
from cppjax.numerics.types import Data, Values
from cppjax.runtime import plans, unknowns
from cppjax.runtime.driver import run
from cppjax.runtime.meshes import anywhere
from cppjax.runtime.preparation import DEFAULT_HAZARD, ModelLike, family_of

ADVICE = "Use shorter series, or fewer a call."


def _kernel(series: Series, span: Span) -> Output[Array]:
    model, index = series.model, np.arange(len(series.x), dtype=np.int32)
    table = model.log_densities.cumsum(1) if isinstance(model, Table) else log_evidences(model, series.x, span)
    is_segment = (index[:, None] <= index) & (index < series.length)
    return {"value": jnp.where(is_segment, jnp.where(is_possible(table), table, -jnp.inf), jnp.nan)}


@anywhere
def segment_evidence(x: Data, model: ModelLike = None, *, lengths: Data | None = None) -> Values:
    """The log evidence of every segment, its parameters integrated out. The arguments are those of `exact`.

    A numerical model gets as many draws as `exact` would give it. That keeps the posterior accurate, so an entry for a
    segment that is very unlikely may be rough.

    Returns:
        `(..., n, n)` At `[a, b]`, the log density of the values from a to b, both included. It is NaN where b < a.

    Raises:
        InputError: If the model has unknowns, which all segments share, or a value does not suit it.

    Examples:
        >>> table = cppjax.segment_evidence([1, 0, 1], cppjax.models.Bernoulli(1, 1))
        >>> round(float(2.718281828 ** -table[0, 2]))
        12
    """
    unknowns.require_none(family_of(model))
    batch, _ = labelled(x, model, DEFAULT_HAZARD, lengths)
    ready = integration.integrated(batch).evidence
    plan = plans.forward("segment_evidence", ready, None, held=4 * batch.n**2, kept=batch.n**2, advice=ADVICE)
    return batch.unflatten(run(_kernel, ready, plan._replace(stages=1), {"value": 2})["value"])
