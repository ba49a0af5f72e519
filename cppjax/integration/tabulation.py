"""Estimates the table of every segment's log evidence under a numerical model, with its Monte Carlo error.

A numerical evidence is costly, so it is worked out once, and `Table` then stands in for the model in any recursion.
There are four independent groups of draws, and the error is the scatter of the exact recursion's answers on their four
tables. Rounds of importance sampling add to each group until that is small. Where it never will be, `with_sequential`
replaces a series' estimates with those of sequential Monte Carlo.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cppjax.integration import sequential
from cppjax.integration.proposals import seeded
from cppjax.integration.segments import MOST_STARTS_AT_ONCE, log_evidences
from cppjax.integration.sequential import BLOCK
from cppjax.models.base import Model, is_traced
from cppjax.models.series import Output, Series, within
from cppjax.models.table import Table
from cppjax.numerics.loops import Span
from cppjax.numerics.special import LOG_ZERO, is_possible
from cppjax.numerics.types import Values
from cppjax.recursions.exact import log_history
from cppjax.runtime.batch import Batch, SeriesError
from cppjax.runtime.driver import Along, run
from cppjax.runtime.layout import Plan, padded_length

STANDARD_ERRORS = 2.0
GROUPS = 4
DRAWS = 1024  # of all groups for one start, with two parameters
SHARE = 2.0  # of the usual number of draws, in one round; a segment uses little more than half of them
AIM, TOLERANCE = 0.02, 0.05  # on the error; a log evidence may be off by ten times as much
FURTHER_MODE = 0.3  # in log evidence
TIMED = {"groups": 2, "possible": 1, "leads": 1, "by_start": 1}


def on_table(series: Series, log_evidences: Array) -> Series:
    """Put a table in place of the series' model. Missing values are in the table already."""
    x = within(series, jnp.arange(len(series.x), dtype=series.x.dtype))
    return series._replace(x=x, model=Table.of(log_evidences))


def on_tables(batch: Batch, tables: Model) -> Batch:
    """`on_table` for a batch, given a `Table` for each series."""
    xp, index = batch.xp, np.arange(batch.n)
    x = xp.where(index < batch.series.length[:, None], index, xp.nan)
    return batch.having(x=x.astype(batch.series.x.dtype), model=tables)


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


Report = Callable[[float], None]


class Tabulated(TypedDict):
    groups: Values  # (n, n, GROUPS)
    model: Model  # their mean, as a `Table`
    distance: Values
    by_start: Values  # each start's part in that
    in_evidence: Values
    leads: tuple[Values, Values]
    possible: Values


def overall(distance: Values, in_evidence: Values) -> np.ndarray:
    return np.maximum(distance, in_evidence / 10)


def _pooled(series: Series, span: Span, groups: Array) -> Tabulated:
    table = jax.nn.logsumexp(groups, 2) - math.log(GROUPS)
    scatter = scatter_of(lax.stop_gradient(series), span, lax.stop_gradient(groups.transpose(2, 0, 1)))
    return {
        "groups": groups,
        "model": on_table(series, table).model,
        "distance": scatter.distance,
        "by_start": scatter.by_start,
        "in_evidence": scatter.in_evidence,
        "leads": (scatter.log_history.argmax(1), scatter.log_history[:, 0]),
        "possible": within(series, is_possible(table).sum(0) > np.arange(len(table) - 1, -1, -1), True),
    }


def _round(series: Series, span: Span, so_far: Array, done: Array) -> Tabulated:
    """Add one more estimate to each group's running mean."""
    seeds = GROUPS * done + np.arange(GROUPS, dtype=np.int32)
    fresh = span.map(
        lambda seed: log_evidences(seeded(series.model, seed, SHARE / GROUPS), series.x, span),
        seeds,
    )
    fresh, done = fresh.transpose(1, 2, 0), done.astype(fresh.dtype)
    groups = jnp.where(done > 0, jnp.logaddexp(so_far + jnp.log(done), fresh) - jnp.log1p(done), fresh)
    pooled = functools.partial(_pooled, series, span, groups)
    if span.heartbeat is None:
        return pooled()
    return lax.cond(span.is_wanted(groups), pooled, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(pooled)))


def _plan(batch: Batch) -> Plan:
    n = padded_length(batch.n)
    width, kept = DRAWS * min(batch.n, MOST_STARTS_AT_ONCE), 2 * GROUPS * n**2
    # Placing a start's draws takes a few dozen numbers for each.
    held = 4 * kept + 32 * width
    return Plan(
        "Integrating", "Use fewer series a call.", 2048 * n, width, held, kept, stages=1, slowness=4, loops=GROUPS
    )


def _require_possible(is_possible: Values, shape: tuple[int, ...]) -> None:
    if not is_traced(is_possible) and not is_possible.all():
        reason = "has a value at index {} that no parameter can produce. Mend it, or widen the prior."
        raise SeriesError.of_all(~is_possible.all(1), shape, lambda row: reason.format(is_possible[row].argmin()))


def by_importance(batch: Batch, least: int, most: float, report: Report) -> tuple[Tabulated, int]:
    """Sample each series until its error is small, or plainly never will be. Return the tables and the most rounds."""
    nothing, plan = batch.xp.zeros((batch.size, 1, 1, GROUPS), batch.series.x.dtype), _plan(batch)
    outputs, done = run(_round, batch, plan, TIMED, Along(nothing, 2), batch.xp.zeros(batch.size, np.int32)), 1
    if not batch.trial_size:
        _require_possible(outputs["possible"], batch.shape)
    while done < most and not is_traced(outputs["groups"]):
        errors = overall(outputs["distance"], outputs["in_evidence"])
        is_hopeless = (done >= 4) & (errors * math.sqrt(done / most) > 2 * TOLERANCE)
        if not len(rows := np.flatnonzero((done < least) | ~((errors <= AIM) | is_hopeless))):
            break
        given = Along(outputs["groups"][rows], 2), np.full(len(rows), done, np.int32)
        fresh = run(_round, batch.rows(rows), plan._replace(rows=batch.size), TIMED, *given)
        for whole, part in zip(jax.tree.leaves(outputs), jax.tree.leaves(fresh), strict=True):
            whole[rows] = part
        report((done := done + 1) / most)
    return outputs, done


def _estimate(series: Series, span: Span, seed: Array, *, share: float) -> Output[Model]:
    return {"value": Table.of(log_evidences(seeded(series.model, seed, share), series.x, span))}


def one_estimate(batch: Batch, rounds: int) -> Model:
    """Return a `Table` for each row, from other draws in each, and as many as one group gets in so many rounds."""
    seeds, share = np.arange(batch.size, dtype=np.int32), rounds * SHARE / GROUPS
    return run(_estimate, batch, _plan(batch)._replace(loops=1), {}, seeds, share=share)["value"]


def _sequential_run(series: Series, span: Span, first: Array, seed: Array) -> Output[Array]:
    key = jax.random.fold_in(jax.random.key(1), seed)
    estimates = sequential.log_evidences(series.model, series.x, first, jnp.int32(series.length), key)
    return {"value": estimates}


def with_sequential(batch: Batch, earlier: Tabulated, rows: np.ndarray, most: int, report: Report) -> Tabulated:
    """The tables, with these series' evidences estimated anew by sequential Monte Carlo.

    Every block of starts gets one run for each group. Up to `most` more rounds go to the blocks that add most to the
    error. A segment keeps its earlier estimate only if that was clearly higher, and so had found a further mode.
    """
    copies, n, blocks = batch.rows(rows.repeat(GROUPS)), batch.n, math.ceil(batch.n / BLOCK)
    plan = _plan(copies)._replace(step=1e7, width=1, cached=np.inf, slowness=1)
    latest, groups, each = earlier, np.array(earlier["groups"]), np.arange(len(rows))
    totals, runs = np.full((len(rows), blocks, BLOCK, n, GROUPS), LOG_ZERO), np.zeros((len(rows), blocks))
    # Among so many segments a few are high in every group by chance, so the groups' own range is allowed for.
    at_least = (sampled := groups[rows]).min(-1) - np.ptp(sampled, axis=-1)
    for done in range(blocks + most):
        errors = np.add.reduceat(latest["by_start"][rows], np.arange(0, n, BLOCK), 1)
        picked = np.full(len(rows), done) if done < blocks else np.argmax(errors**2 / runs, 1)
        seeds = GROUPS * done + np.tile(np.arange(GROUPS, dtype=np.int32), len(rows))
        given = BLOCK * picked.repeat(GROUPS).astype(np.int32), seeds
        fresh = run(_sequential_run, copies, plan, {"value": 1}, *given)["value"]
        totals[each, picked] = np.logaddexp(totals[each, picked], fresh.reshape(-1, GROUPS, n, BLOCK).swapaxes(1, 3))
        runs[each, picked] += 1
        report(done / (blocks + most))
        if done + 1 < blocks:
            continue
        means = (totals - np.log(runs)[..., None, None, None]).reshape(len(rows), -1, n, GROUPS)[:, :n]
        groups[rows] = np.where((at_least > means.mean(-1) + FURTHER_MODE)[..., None], sampled, means)
        latest = run(_pooled, batch, _plan(batch), TIMED, Along(groups, 2))
        if overall(latest["distance"], latest["in_evidence"])[rows].max() <= 0.8 * TOLERANCE:
            break
    return latest
