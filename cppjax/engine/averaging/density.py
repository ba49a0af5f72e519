"""The posterior density of the unknowns, after any number of values: the prior times the exact evidence."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cppjax.engine import jobs
from cppjax.engine.averaging.conditional import Conditional, joined
from cppjax.engine.batch import Batch, along_time, unusable_values
from cppjax.numerics.sums import LOG_ZERO, is_possible

Outputs = dict[str, np.ndarray]


class Heights(NamedTuple):
    """For each trial value. `changed` and `log_density` have a column for each time that was asked for."""

    log_density: np.ndarray
    changed: np.ndarray
    outputs: Outputs  # what the pass said at the last of those times


Density = Callable[[np.ndarray, np.ndarray, np.ndarray], Heights]
"""density(rows, vectors, counts). `counts[k]` are numbers of values of series `rows[k]`, in rising order."""


def _floored(log_density: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(log_density) & is_possible(log_density), log_density, LOG_ZERO)


def _lacks_support(batch: Batch) -> np.ndarray:
    """Whether a value so far is outside a support that depends on the unknowns. A formula need not say so."""
    return np.logical_or.accumulate(unusable_values(batch.series.x, along_time(batch.series.model), np), 1)


def density_of(conditional: Conditional, slots: int | None, allowed: np.ndarray | None = None) -> Density:
    """With `allowed`, as in `jobs.run_counted`, only the whole series can be asked for."""

    def density(rows: np.ndarray, vectors: np.ndarray, counts: np.ndarray) -> Heights:
        (values, log_prior), pieces = conditional.decode(rows, vectors), []
        shortened = conditional.cut_to(counts.max()) if allowed is None else conditional
        for some, ready in shortened.pieces(rows, values, counts[:, -1]):
            times, batch = counts[some] - 1, ready.evidence
            if allowed is None:
                outputs = jobs.run_scored(batch, slots if slots and slots < batch.n else None)
                with np.errstate(invalid="ignore"):
                    log_evidence = np.take_along_axis(outputs["scores"].cumsum(1, dtype=float), times, 1)
                changed = np.take_along_axis(outputs["changed"], times, 1)
                kept = {"last": np.asarray(outputs["last"])}
                kept |= {"merged": np.asarray(outputs.get("merged", np.zeros(batch.size)))} if slots else {}
            else:
                counted = jobs.run_counted(batch, slots, allowed)
                log_evidence = np.array(counted["log_evidence"][:, None], float)
                changed = np.asarray(counted["changed"][:, None])
                kept = {"last": np.divide(counted["change"], len(allowed))}
            log_evidence[np.take_along_axis(_lacks_support(batch), times, 1)] = LOG_ZERO
            pieces.append(Heights(_floored(log_evidence + log_prior[some, None]), changed, kept))
        heights, width = joined(pieces), conditional.batch.n
        last = heights.outputs["last"]
        return heights._replace(outputs=heights.outputs | {"last": np.pad(last, [(0, 0), (0, width - last.shape[1])])})

    return density


class Window(NamedTuple):
    """Weighted values of the unknowns, sorted by series, that give the posterior after each of some numbers of values.

    `counts`, `log_evidence` and `error` have a row for each of `series`, and the rest one for each value.
    """

    series: np.ndarray
    counts: np.ndarray
    log_evidence: np.ndarray
    error: np.ndarray
    row: np.ndarray
    vector: np.ndarray
    weight: np.ndarray
    heights: Heights
    spans: np.ndarray | None = None  # see `spread.spans_of`


def blank_rows(x: np.ndarray) -> np.ndarray:
    """`(series, n)` Where a flat batch has nothing at all."""
    return np.isnan(x).reshape(*x.shape[:2], -1).all(-1)


def firsts(row: np.ndarray) -> np.ndarray:
    """Where each series begins, among rows that are sorted."""
    return np.flatnonzero(np.diff(row, prepend=-1))


def by_series(reduce: np.ufunc, array: np.ndarray, row: np.ndarray) -> np.ndarray:
    """For each entry, a reduction over those of its series."""
    starts = firsts(row)
    return np.repeat(reduce.reduceat(array, starts), np.diff(starts, append=len(row)), 0)


def weighted_sums(weight: np.ndarray, array: np.ndarray, row: np.ndarray) -> np.ndarray:
    """One for each series. What has no weight may be NaN."""
    weight = weight.reshape(weight.shape + (1,) * (array.ndim - weight.ndim))
    with np.errstate(invalid="ignore"):
        return np.add.reduceat(np.where(weight > 0, weight * array, 0), firsts(row))
