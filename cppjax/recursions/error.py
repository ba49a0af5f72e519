"""How far a posterior may be off, when its evidences are averages of independent estimates."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cppjax.models.integration.table import Table
from cppjax.models.series import Series, within
from cppjax.numerics.loops import Span
from cppjax.numerics.pacing import at_pace
from cppjax.recursions.exact import log_history

STANDARD_ERRORS = 2.0


def on_table(series: Series, log_evidences: Array) -> Series:
    """The series with a table in place of its model. Missing values are in the table already."""
    x = within(series, jnp.zeros(len(series.x), series.x.dtype))
    return series._replace(x=x, model=Table.of(log_evidences))


class Scatter(NamedTuple):
    distance: Array  # a bound on the total variation of P(i+), at the worst step
    by_start: Array  # (n,) the same for each start's own probability
    in_evidence: Array  # a bound on the error in the log evidence
    log_history: Array  # (n, n) of the mean P(i+) after each value


def estimate(series: Series, span: Span, estimates: Array) -> Scatter:
    """`estimates` holds independent tables of log m. The recursion is run on each, and their scatter is the error."""

    def posterior(table: Array) -> tuple[Array, Array]:
        done = log_history(on_table(series, table), span)
        return within(series, done.observed, -jnp.inf), done.scores.sum()

    with at_pace(None):  # this is a small part of the work
        histories, log_evidences = span.map(posterior, estimates)
    scale = STANDARD_ERRORS / math.sqrt(len(estimates))
    spread = scale * jnp.exp(histories).std(0, ddof=1)
    distance = jnp.minimum(spread.sum(-1).max() / 2, 1)
    log_mean = jax.nn.logsumexp(histories, 0) - math.log(len(estimates))
    return Scatter(distance, spread.max(0), scale * log_evidences.std(ddof=1), log_mean)
