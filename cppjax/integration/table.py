"""The table of every segment's log evidence for one series, and the error of a posterior that is computed from it.

A numerical evidence is costly, so it is worked out once, and `Table` then stands in for the model in any recursion. The
error comes from running the exact recursion on several independent tables.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.models.base import Context, Model, Stats, parameter, unchecked
from cppjax.models.numerical import Positioned, opened
from cppjax.models.series import Series, contexts, with_row, within
from cppjax.numerics.loops import Span, at, put
from cppjax.numerics.special import LOG_ZERO, is_possible
from cppjax.numerics.summaries import namespace
from cppjax.recursions.exact import log_history

STARTS_AT_ONCE = 4  # on a CPU, so that their draws stay in cache
MOST_STARTS_AT_ONCE = 256  # on an accelerator, which takes as long over a narrow step as over a wide one
STANDARD_ERRORS = 2.0


def log_evidences(model: Model, x: Array, span: Span) -> Array:
    """Return log m(a, b + 1) at [a, b], from the model's `add` and `log_evidence`, and 0 where b < a."""
    n, data = len(x), contexts(model, x)

    def extend(stats: Stats, start: Array, t: Array) -> tuple[Stats, Array]:
        stats = with_row(model, stats, start, jax.tree.map(lambda leaf: at(leaf, t), data))
        return stats, model.log_evidence(stats)

    def from_starts(starts: Array) -> Array:
        def body(t: Array, carry: tuple[Stats, Array]) -> tuple[Stats, Array]:
            stats, evidences = jax.vmap(extend, (0, 0, None))(carry[0], starts, t)
            return stats, put(carry[1], evidences.astype(x.dtype), t)

        stats = jax.vmap(lambda start: jax.tree.map(lambda leaf: jnp.asarray(leaf, x.dtype), opened(model, start)))(
            starts
        )
        carry = (stats, jnp.zeros((n, len(starts)), x.dtype))
        first, stop = (np.int32(0), np.int32(min(n, span.limit))) if span.is_static else (starts[0], span.limit)
        return lax.fori_loop(first, stop, lambda t, carry: body(t.astype(jnp.int32), carry), carry)[1].T

    groups = math.ceil(n / (STARTS_AT_ONCE if span.on_cpu else MOST_STARTS_AT_ONCE))
    at_once = STARTS_AT_ONCE if span.on_cpu else math.ceil(n / groups)
    starts = np.arange(groups * at_once, dtype=np.int32).reshape(groups, at_once)
    tables = span.in_blocks(at_once).scan(lambda _, some: (None, jax.checkpoint(from_starts)(some)), None, starts)[1]
    return tables.reshape(-1, n)[:n]


class Table(Positioned):
    """Stands in for a model whose evidence is costly. It ignores the values, and has only the face for evidence."""

    log_densities: Any = parameter(default=None, event_ndim=2, learn=False)  # of value b from start a, at [a, b]

    def empty(self, first: Array) -> Array:
        return jnp.asarray(self.start, self.log_densities.dtype)

    def add(self, stats: Array, value: Array, at: Context) -> Array:
        return stats

    def log_predictive(self, stats: Array, value: Array, at: Context) -> Array:
        return self.log_densities.at[stats.astype(jnp.int32), (stats + at.age).astype(jnp.int32)].get(mode="clip")

    @classmethod
    def of(cls, evidences: Array) -> "Table":
        """From `log_evidences`. A segment that has become impossible stays so."""
        xp = namespace(evidences)
        before = xp.pad(evidences[:, :-1], [(0, 0), (1, 0)])
        return unchecked(cls, {"log_densities": xp.where(is_possible(evidences), evidences - before, LOG_ZERO)})


def on_table(series: Series, log_evidences: Array) -> Series:
    """Put a table in place of the series' model. Missing values are in the table already."""
    x = within(series, jnp.zeros(len(series.x), series.x.dtype))
    return series._replace(x=x, model=Table.of(log_evidences))


class Scatter(NamedTuple):
    distance: Array  # a bound on the total variation of P(i+), at the worst step
    by_start: Array  # (n,) the same for each start's own probability
    in_evidence: Array  # a bound on the error in the log evidence
    log_history: Array  # (n, n) of the mean P(i+) after each value


def scatter_of(series: Series, span: Span, estimates: Array) -> Scatter:
    """Run the recursion on each of some independent tables of log m, and return the standard errors of its results."""

    def posterior(table: Array) -> tuple[Array, Array]:
        done = log_history(on_table(series, table), span.without_heartbeat())
        return within(series, done.observed, -jnp.inf), done.scores.sum()

    histories, log_evidences = span.map(posterior, estimates)
    scale = STANDARD_ERRORS / math.sqrt(len(estimates))
    spread = scale * jnp.exp(histories).std(0, ddof=1)
    distance = jnp.minimum(spread.sum(-1).max() / 2, 1)
    log_mean = jax.nn.logsumexp(histories, 0) - math.log(len(estimates))
    return Scatter(distance, spread.max(0), scale * log_evidences.std(ddof=1), log_mean)
