"""The table of every segment's log evidence in one series, with log m(a, b + 1) at [a, b], and 0 where b < a.

Any model can be tabulated by adding one value after another to each start. For a numerical model that would evaluate
the likelihood for every start, value and draw. But only short segments need draws of their own, since a long one has
much the same posterior as its neighbours. So eight neighbouring starts share the draws for their long segments. A
value's likelihood is then evaluated once for all eight, and their evidences over a stretch of values are one product
of two matrices: the draws' weights under each start, and their likelihoods of the stretch up to each value.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.models import coordinates
from cppjax.models.base import Model, Stats, is_users_class
from cppjax.models.numerical import Numerical, opened
from cppjax.models.series import contexts, with_row
from cppjax.numerics.linalg import materialised, product
from cppjax.numerics.loops import Span, at, extended, put, rows_at
from cppjax.numerics.special import exp, floored, log, log_sums

STARTS_AT_ONCE = 4  # on a CPU, so that their statistics stay in cache
MOST_STARTS_AT_ONCE = 256  # on an accelerator, which takes as long over a narrow step as over a wide one
SHARING = 8  # starts
STRETCH = 16  # values; also the longest segment that has draws of its own
FOR_SHORT, FOR_LONG = slice(5), slice(3, None)  # the proposals' levels: stretches of up to 16 values, and of 8 or more


def _value_by_value(model: Model, x: Array, span: Span) -> Array:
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


def _log_products(log_weights: Array, log_likelihoods: Array, on_cpu: bool) -> Array:
    """Sum weights `(starts, draws)` times likelihoods `(values, draws)` over the draws, in logs."""

    def term_by_term() -> Array:
        return log_sums(log_weights[:, None] + log_likelihoods)

    if not on_cpu:  # a branch would wait for the host
        return term_by_term()
    left, right = (lax.stop_gradient(each.max(1, keepdims=True)) for each in (log_weights, log_likelihoods))
    sums, least = product(exp(log_weights - left), exp(log_likelihoods - right).T), np.finfo(left.dtype).tiny ** 0.8
    # The product underflows where the stretch favours quite other draws than the values before it did.
    return lax.cond(sums.min() > least, lambda: left + right.T + log(jnp.maximum(sums, least)), term_by_term)


def _with_shared_draws(model: Numerical, x: Array, span: Span) -> Array:
    n, stretches, so_far = len(x), math.ceil(len(x) / STRETCH), np.tri(STRETCH, dtype=x.dtype)
    data = contexts(model, extended(x, STRETCH * (2 * stretches + 1), np.nan))

    def drawn(first: Array, last: Array, levels: slice) -> tuple[Array, Callable[[Array], Array]]:
        """Return the draws' log weights, and their log likelihoods of the stretch that begins at any index."""
        points, log_weight = model.proposals.weighted_points(model, last, levels)
        params = materialised(jax.vmap(lambda point: coordinates.decode(model, point)[0], 1)(points))
        return log_weight, lambda low: coordinates.log_likelihoods(
            model, params, first, jax.tree.map(lambda leaf: rows_at(leaf, low, STRETCH), data)
        )

    def short_from(start: Array) -> Array:
        log_weight, terms_from = drawn(start, start, FOR_SHORT)
        return log_sums(log_weight + product(so_far, terms_from(start)))

    def long_from(first: Array) -> Array:
        # The last start's proposals serve, since they saw no value from before a change in this block.
        log_weight, terms_from = drawn(first, first + SHARING - 1, FOR_LONG)

        def extend(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (log_weights, table), low = carry, first + STRETCH * index.astype(jnp.int32)
            terms, has_begun = terms_from(low), (index > 0) | so_far.T[:SHARING].astype(bool)
            evidences = _log_products(log_weights, product(so_far, terms), span.on_cpu)
            table = lax.dynamic_update_slice_in_dim(table, evidences, low, 1)
            return floored(log_weights + product(has_begun.astype(x.dtype), terms)), table

        carry = jnp.tile(log_weight, (SHARING, 1)), jnp.zeros((SHARING, len(data[1])), x.dtype)
        needed = np.int32(stretches) if span.is_static else (span.limit - first + STRETCH - 1) // STRETCH
        return lax.fori_loop(np.int32(0), needed, extend, carry)[1][:, :n]

    @jax.checkpoint
    def of_block(block: Array) -> Array:
        starts = SHARING * block + np.arange(SHARING, dtype=np.int32)
        ages = np.arange(n, dtype=np.int32) - starts[:, None]
        # These terms are the largest arrays, so an accelerator takes only half of the starts at once.
        short = lax.map(short_from, starts, batch_size=None if span.on_cpu else SHARING // 2)
        short = jnp.take_along_axis(short, ages.clip(0, STRETCH - 1), 1)
        return floored(jnp.where(ages < STRETCH, short, long_from(starts[0])) if n > STRETCH else short)

    count = math.ceil(n / SHARING)
    if span.on_cpu:
        empty = jnp.zeros((count, SHARING, n), x.dtype)
        table = span.in_blocks(SHARING).loop(lambda block, rows: put(rows, of_block(block), block), empty, 0, count)
    else:
        table = lax.map(of_block, np.arange(count, dtype=np.int32), batch_size=MOST_STARTS_AT_ONCE // SHARING)
    # A segment that has no values yet has the evidence 1, which the draws would only estimate.
    seen = jnp.cumsum(~data[1][:n], dtype=jnp.int32)
    return jnp.where(seen > jnp.append(0, seen[:-1])[:, None], table.reshape(-1, n)[:n], 0)


def log_evidences(model: Model, x: Array, span: Span) -> Array:
    """A numerical model must have its draws. Starts can share those only if no value's law depends on its age."""
    if isinstance(model, Numerical) and not is_users_class(type(model)) and not getattr(model, "elapsed", False):
        return _with_shared_draws(model, x, span)
    return _value_by_value(model, x, span)
