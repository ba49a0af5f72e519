"""How far a posterior may be off, when its evidences are averages of independent estimates."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from cppjax.models.base import unchecked
from cppjax.models.integration.table import Table, differenced
from cppjax.models.series import Series, within
from cppjax.numerics.loops import Span
from cppjax.recursions.exact import log_history

STANDARD_ERRORS = 2.0


def on_table(series: Series, log_evidences: Array) -> Series:
    """The series with a table in place of its model. Missing values are in the table already."""
    x = within(series, jnp.zeros(len(series.x), series.x.dtype))
    return series._replace(x=x, model=unchecked(Table, {"log_densities": differenced(log_evidences)}))


def estimate(series: Series, span: Span, estimates: Array) -> tuple[Array, Array]:
    """Bounds on the total variation of P(i+) at the worst step, and on the error in the log evidence.

    `estimates` holds independent tables of log m. The recursion is run on each, and their scatter is the error.
    """

    def posterior(table: Array) -> tuple[Array, Array]:
        done = log_history(on_table(series, table), span)
        return within(series, jnp.exp(done.observed), 0), done.scores.sum()

    histories, log_evidences = jax.lax.map(posterior, estimates)
    scale = STANDARD_ERRORS / math.sqrt(len(estimates))
    distance = jnp.minimum(scale * histories.std(0, ddof=1).sum(-1).max() / 2, 1)
    return distance, scale * log_evidences.std(ddof=1)
