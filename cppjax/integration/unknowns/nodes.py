"""Weighted values of each series' unknowns, which stand for their posterior.

A result keeps these nodes. Whatever it is asked later, such as the number of changes, is computed at each node and
averaged by their weights.
"""

import dataclasses
from collections.abc import Callable, Iterator

import jax
import numpy as np

from cppjax.integration.evidence import Integrated
from cppjax.integration.unknowns.conditional import Conditional
from cppjax.integration.unknowns.density import (
    Window,
    by_series,
    series_starts,
    weighted_sums,
    within_spans,
)
from cppjax.numerics.marginal import Marginal
from cppjax.numerics.types import Tree

POINTS = 1024  # at least, spread over a series' nodes, from which its quantiles are read

IRRATIONALS = np.sqrt([2, 3, 5]) % 1  # their multiples fill a cube evenly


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
