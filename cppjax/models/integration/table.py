"""The evidence of every segment of one series, worked out once and then looked up."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.models.base import Context, Model, Stats, parameter, unchecked
from cppjax.models.positioned import Positioned, opened
from cppjax.models.rows import contexts
from cppjax.numerics import pacing
from cppjax.numerics.loops import Span, at, put, select
from cppjax.numerics.summaries import namespace
from cppjax.numerics.sums import LOG_ZERO, is_possible

STARTS_AT_ONCE = 4  # on a CPU, so that their draws stay in cache
MOST_STARTS_AT_ONCE = 256  # on an accelerator, which takes as long over a narrow step as over a wide one


def log_evidences(model: Model, x: Array, span: Span) -> Array:
    """log m(a, b + 1) at [a, b], from `add` and `log_evidence`; 0 where b < a."""
    n, data = len(x), contexts(model, x)

    def extend(stats: Stats, start: Array, t: Array) -> tuple[Stats, Array]:
        value, missing, context = jax.tree.map(lambda leaf: at(leaf, t), data)
        in_segment = context._replace(age=jnp.maximum(context.age - start, 0), first=start == 0)
        stats = select(missing | (t < start), stats, model.add(stats, value, in_segment))
        return stats, model.log_evidence(stats)

    def from_starts(starts: Array) -> Array:
        def body(t: Array, carry: tuple[Stats, Array]) -> tuple[Stats, Array]:
            stats, evidences = jax.vmap(extend, (0, 0, None))(carry[0], starts, t)
            return stats, put(carry[1], evidences.astype(x.dtype), t)

        stats = jax.vmap(lambda start: jax.tree.map(lambda leaf: jnp.asarray(leaf, x.dtype), opened(model, start)))(
            starts
        )
        carry = (stats, jnp.zeros((n, len(starts)), x.dtype))
        return (span.loop(body, carry, 0, n) if span.is_static else lax.fori_loop(starts[0], span.limit, body, carry))[
            1
        ].T

    groups = math.ceil(n / (STARTS_AT_ONCE if span.on_cpu else MOST_STARTS_AT_ONCE))
    at_once = STARTS_AT_ONCE if span.on_cpu else math.ceil(n / groups)
    starts = np.arange(groups * at_once, dtype=np.int32).reshape(groups, at_once)
    tables = pacing.scan(lambda _, some: (None, jax.checkpoint(from_starts)(some)), None, starts)[1]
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
