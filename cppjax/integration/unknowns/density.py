"""The posterior density of the unknowns, and the weighted nodes that stand for it.

The density is the prior times the exact evidence, which one pass of the filter gives after every number of values. The
nodes of all the series of a batch are held in flat arrays, sorted by series. A result keeps its `Nodes`, and whatever
it is asked later, such as the number of changes, is computed at each node and averaged by their weights.

The trapezoid rule needs only about one node in a standard deviation, which is too coarse for quantiles or draws. So
`spans_of` interpolates the log density along each axis, and each node stands for its own share of that distribution.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from cppjax.integration.evidence import Integrated
from cppjax.integration.unknowns.conditional import Conditional, joined
from cppjax.models.joined import is_joined
from cppjax.numerics.marginal import Marginal
from cppjax.numerics.special import LOG_ZERO, is_possible
from cppjax.numerics.types import Tree
from cppjax.runtime import jobs
from cppjax.runtime.batch import Batch
from cppjax.runtime.preparation import along_time, unusable_values

KNOTS = 17  # along a node's span, and along a cell
STEEPEST = 8.0  # a greater fall in log density from one node to the next is a wall, which no parabola fits
TAIL = 1e-7  # no span reaches beyond this quantile
POINTS = 1024  # at least, spread over a series' nodes, from which its quantiles are read

IRRATIONALS = np.sqrt([2, 3, 5]) % 1  # their multiples fill a cube evenly


Outputs = dict[str, np.ndarray]


class Evaluations(NamedTuple):
    """For each trial value. `changed` and `log_density` have a column for each time that was asked for."""

    log_density: np.ndarray
    changed: np.ndarray
    outputs: Outputs  # what the pass said at the last of those times


Density = Callable[[np.ndarray, np.ndarray, np.ndarray], Evaluations]
"""density(rows, vectors, counts). `counts[k]` are numbers of values of series `rows[k]`, in rising order."""


def _floored(log_density: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(log_density) & is_possible(log_density), log_density, LOG_ZERO)


def _lacks_support(batch: Batch) -> np.ndarray:
    """Whether a value so far is outside a support that depends on the unknowns. A formula need not say so."""
    return np.logical_or.accumulate(unusable_values(batch.series.x, along_time(batch.series.model), np), 1)


def density_of(conditional: Conditional, slots: int | None, allowed: np.ndarray | None = None) -> Density:
    """With `allowed`, as in `jobs.run_counted`, only the whole series can be asked for."""

    def density(rows: np.ndarray, vectors: np.ndarray, counts: np.ndarray) -> Evaluations:
        (values, log_prior), pieces = conditional.decode(rows, vectors), []
        shortened = conditional.cut_to(counts.max()) if allowed is None else conditional
        for some, ready in shortened.pieces(rows, values, counts[:, -1]):
            times, batch = counts[some] - 1, ready.evidence
            if allowed is None or is_joined(batch.series.model):
                pruning = slots if slots and slots < batch.n else None
                outputs: Mapping[str, Any] = (
                    jobs.run_merging(batch, pruning, allowed)
                    if is_joined(batch.series.model)
                    else jobs.run_scored(batch, pruning)
                )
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
            pieces.append(Evaluations(_floored(log_evidence + log_prior[some, None]), changed, kept))
        evaluations, width = joined(pieces), conditional.batch.n
        last = evaluations.outputs["last"]
        return evaluations._replace(
            outputs=evaluations.outputs | {"last": np.pad(last, [(0, 0), (0, width - last.shape[1])])}
        )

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
    evaluations: Evaluations
    spans: np.ndarray | None = None  # see `spans_of`


def blank_rows(x: np.ndarray) -> np.ndarray:
    """`(series, n)` Where a flat batch has nothing at all."""
    return np.isnan(x).reshape(*x.shape[:2], -1).all(-1)


def series_starts(row: np.ndarray) -> np.ndarray:
    """Where each series begins, among rows that are sorted."""
    return np.flatnonzero(np.diff(row, prepend=-1))


def by_series(reduce: np.ufunc, array: np.ndarray, row: np.ndarray) -> np.ndarray:
    """For each entry, a reduction over those of its series."""
    starts = series_starts(row)
    return np.repeat(reduce.reduceat(array, starts), np.diff(starts, append=len(row)), 0)


def weighted_sums(weight: np.ndarray, array: np.ndarray, row: np.ndarray) -> np.ndarray:
    """One for each series. What has no weight may be NaN."""
    weight = weight.reshape(weight.shape + (1,) * (array.ndim - weight.ndim))
    with np.errstate(invalid="ignore"):
        return np.add.reduceat(np.where(weight > 0, weight * array, 0), series_starts(row))


def spans_of(row: np.ndarray, place: np.ndarray, step: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """`(nodes, KNOTS)` Places on one axis that cut each node's share into equal parts, in the lattice's units."""
    cells, cell = np.unique(np.column_stack([row, place, step]), axis=0, return_inverse=True)
    (row, place, step), mass = cells.T, np.bincount(cell.ravel(), weight)
    height, is_joined = np.log(np.maximum(mass, 1e-300)), (np.diff(place) == step[1:]) & (np.diff(row) == 0)
    rises = np.where(is_joined, np.diff(height).clip(-STEEPEST, STEEPEST), np.nan)
    before, after = np.append(np.nan, rises), np.append(rises, np.nan)
    before, after = (
        np.nan_to_num(np.where(np.isnan(one), other, one))[:, None] for one, other in ((before, after), (after, before))
    )

    edges = np.linspace(-0.5, 0.5, KNOTS)
    middles = (edges[1:] + edges[:-1]) / 2
    parts = mass[:, None] * np.exp(middles * (before + after) / 2 + middles**2 * (after - before) / 2)
    parts /= by_series(np.add, parts.sum(1), row)[:, None]
    # Each series adds 1 to the running sums, so one interpolation serves them all.
    below = np.append(0, parts.cumsum())[np.arange(len(mass))[:, None] * (KNOTS - 1) + np.arange(KNOTS)]
    levels = (mass.cumsum() - mass)[:, None] + mass[:, None] * (edges + 0.5)
    rank = np.cumsum(np.diff(row, prepend=row[0]) > 0)[:, None]
    levels = levels.clip(rank + TAIL, rank + 1 - TAIL)
    return np.interp(levels, below.ravel(), (place[:, None] + step[:, None] * edges).ravel())[cell.ravel()]


def within_spans(spans: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Vectors `(points, d)`, from their nodes' spans `(points, d, KNOTS)` and uniform numbers `(points, d)`."""
    knot, part = np.divmod(uniform[..., None] * (KNOTS - 1), 1)
    low, high = (np.take_along_axis(spans, knot.astype(int) + k, -1) for k in (0, 1))
    return (low + part * (high - low))[..., 0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Nodes:
    """Sorted by series. `weight` may have a column for each of several times, the last of which is at `stop`."""

    conditional: Conditional
    row: np.ndarray
    vector: np.ndarray
    weight: np.ndarray
    spans: np.ndarray | None = None
    stop: np.ndarray | None = None

    @classmethod
    def of(cls, conditional: Conditional, window: Window, least: float) -> "Nodes":
        """Without the nodes that never have so much as `least`, as a share of the best."""
        kept = (window.weight >= least * by_series(np.maximum, window.weight, window.row)).any(1)
        row, weight = window.row[kept], window.weight[kept]
        weight = np.where(weight > least**2, weight, 0)
        stop = window.counts[np.searchsorted(window.series, row), -1]
        spans = None if window.spans is None else window.spans[kept]
        return cls(conditional, row, window.vector[kept], weight / by_series(np.add, weight, row), spans, stop)

    def at(self, picked: np.ndarray) -> "Nodes":
        arrays = self.row, self.vector, self.weight, self.spans, self.stop
        return Nodes(self.conditional, *jax.tree.map(lambda leaf: leaf[picked], arrays))

    def pieces(self, kept: float = 0) -> Iterator[tuple[slice, Integrated]]:
        return self.conditional.pieces(self.row, self.conditional.decode(self.row, self.vector)[0], self.stop, kept)

    def average(self, job: Callable[[Integrated], Tree], kept: float = 0, times: np.ndarray | None = None) -> Tree:
        """The job computes arrays with a row for each of a batch's; the result has one for each of our series.

        With `times`, which has one too, the job's arrays are taken at those.
        """
        rank, totals = np.searchsorted(self.row[series_starts(self.row)], self.row), None
        for some, ready in self.pieces(kept):
            outputs = job(ready)
            if times is not None:
                places = np.arange(ready.evidence.size)[:, None], times[rank[some]]
                outputs = jax.tree.map(lambda leaf, places=places: leaf[places], outputs)
            if totals is None:
                totals = jax.tree.map(lambda leaf: np.zeros((rank[-1] + 1, *leaf.shape[1:])), outputs)
            for total, leaf in zip(jax.tree.leaves(totals), jax.tree.leaves(outputs), strict=True):
                total[np.unique(rank[some])] += weighted_sums(self.weight[some], leaf, rank[some])
        return jax.tree.map(lambda total: total.astype(self.conditional.batch.series.x.dtype), totals)

    def typical(self) -> dict[str, np.ndarray]:
        """For each series, a value near the posterior's mean at which the density is high."""
        vector = weighted_sums(self.weight, self.vector, self.row)
        if self.spans is not None:
            tops = np.flatnonzero(self.weight == by_series(np.maximum, self.weight, self.row))
            spans = self.spans[tops[series_starts(self.row[tops])]]
            vector = vector.clip(spans[..., 0], spans[..., -1])
        return self.conditional.decode(self.row[series_starts(self.row)], vector)[0]

    def values_near(self, picked: np.ndarray, uniform: np.ndarray) -> dict[str, np.ndarray]:
        """Values from the continuous posterior, for nodes that were picked by their weights."""
        vectors = self.vector[picked] if self.spans is None else within_spans(self.spans[picked], uniform)
        return self.conditional.decode(self.row[picked], vectors)[0]

    def marginals(self) -> dict[str, Marginal]:
        starts, size, each = series_starts(self.row), self.vector.shape[1], []
        at_nodes = self.conditional.decode(self.row, self.vector)[0]
        for start, stop in zip(starts, [*starts[1:], len(self.row)], strict=True):
            copies = 1 if self.spans is None else max(POINTS * size**2 // (stop - start), 4)
            picked = np.repeat(np.arange(start, stop), copies)
            turns = (np.arange(len(picked))[:, None] + 0.5) * np.resize(np.append(1 / copies, IRRATIONALS), size)
            values = self.values_near(picked, turns % 1)
            each.append(
                {
                    place.name: Marginal._of(values[place.name], self.weight[picked], place.lowest, place.choices)
                    for place in self.conditional.unknowns.places
                }
            )
        # The trapezoid rule gives a mean more exactly than the interpolation does.
        return {
            name: dataclasses.replace(
                marginal, mean=weighted_sums(self.weight, at_nodes[name], self.row).astype(marginal.mean.dtype)
            )
            for name, marginal in jax.tree.map(lambda *leaves: np.stack(leaves), *each).items()
        }
