"""Integrates out up to three unknowns, by the trapezoid rule on an adaptive lattice.

A coordinate is centre + width sinh(u), so that even steps in u reach far into any prior's tails. Nodes are added beside
those that have mass, and the step along an axis is halved until the rule's error is small. The series is taken in
windows that triple in length. So the search is made on short, cheap stretches, and each window starts from the nodes of
the one before.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from cppjax.integration.unknowns.conditional import Conditional, joined
from cppjax.integration.unknowns.density import (
    KNOTS,
    Density,
    Evaluations,
    Window,
    blank_rows,
    by_series,
    series_starts,
    spans_of,
)
from cppjax.models.priors import BUMP

FIRST_STEP, FIRST_STEP_IN_U = 2**44, 0.75  # in places, which are whole numbers, and in u
FIRST_REACH = (4, 3, 2)  # steps either side of the prior's mode, by dimension
FARTHEST = 60 * FIRST_STEP  # sinh is then 1e19
GROWTH = 3  # of the number of values, from one window to the next
FIRST_WINDOW = 12  # values at least, for one unknown; with more, one lattice could not be both wide and fine enough
MOST_NODES = (3_000, 12_000, 40_000)  # for a series in a window, by dimension
MOST_ROUNDS = 300
CHECKED_TIMES = 8  # of a window, at which the rule's error is estimated
SHARPER = 1.5  # the posterior given one segmentation may be curved so much more than the whole
RAY_STEPS = 10 * 4 ** np.arange(4)  # steps from the mode at which to look for another
RAY_DROP = 40.0  # no ray goes where the log prior has fallen so far below its value at the mode
MIXERS = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9, 0xD6E8FEB86659FD93], np.uint64)


class Tolerances(NamedTuple):
    """The error allowed along each axis: from a step too wide for a smooth peak, and from kinks."""

    smooth: float
    rough: float

    @property
    def drop(self) -> float:
        """A node matters if its log density is within this of the best."""
        return 0.6 - math.log(self.smooth)


ROUGHLY = Tolerances(0.005, 0.05)  # for a window that only leads to the next


class LatticeNodes(NamedTuple):
    """Sorted by series."""

    row: np.ndarray
    place: np.ndarray
    evaluations: Evaluations

    def at(self, picked: np.ndarray) -> "LatticeNodes":
        return jax.tree.map(lambda leaf: leaf[picked], self)


def _keys(row: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Hash each node's series and place to one integer."""
    key = row.astype(np.uint64) * MIXERS[-1]
    for column, mixer in zip(place.T.astype(np.uint64), MIXERS, strict=False):
        key = (key ^ column ^ (column >> np.uint64(32))) * mixer
        key ^= key >> np.uint64(29)
    return key


class _Index:
    def __init__(self, row: np.ndarray, place: np.ndarray) -> None:
        keys = _keys(row, place)
        self.order = np.argsort(keys)
        self.keys = keys[self.order]

    def find(self, row: np.ndarray, place: np.ndarray) -> np.ndarray:
        """Each one's position, or -1."""
        keys = _keys(row, place)
        near = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return np.where(self.keys[near] == keys, self.order[near], -1)


class _Assessment(NamedTuple):
    matters: np.ndarray  # for each node
    is_best: np.ndarray  # at some time
    share: np.ndarray  # the most that it has at any time checked
    smooth: np.ndarray  # (series, axis) errors
    rough: np.ndarray


def _assess(nodes: LatticeNodes, step: np.ndarray, axes: np.ndarray, goal: Tolerances) -> _Assessment:
    """Estimate each node's mass, and the trapezoid rule's error along each axis.

    A step h aliases a normal peak by 2 exp(-2 pi^2 / c), where c = (h / sd)^2 is its second difference. At a kink the
    error is at most a 24th of the fourth differences.
    """
    row, place, index = nodes.row, nodes.place, _Index(nodes.row, nodes.place)
    drop = nodes.evaluations.log_density - by_series(np.maximum, nodes.evaluations.log_density, row)
    checked = drop[:, np.unique(np.linspace(drop.shape[1] - 1, 0, CHECKED_TIMES).astype(int))]
    padded, peak_bound, differences = np.vstack([checked, np.full_like(checked[:1], np.nan)]), checked.copy(), {}
    for axis in axes:
        offset = step[row] * (np.arange(place.shape[1]) == axis)
        far_below, below, above, far_above = (padded[index.find(row, place + k * offset)] for k in (-2, -1, 1, 2))
        bend = np.fmax(2 * checked - below - above, 1e-3)
        differences[axis] = bend, np.nan_to_num(abs(far_below - 4 * below + 6 * checked - 4 * above + far_above))
        # A coarse lattice may straddle a peak that is far higher than its nodes.
        peak_bound += np.where((checked >= below) & (checked >= above), (above - below) ** 2 / (8 * bend), 0)
    share = np.exp(np.minimum(peak_bound, 0)) / by_series(np.add, np.exp(checked), row)
    smooth, rough = np.zeros((2, *step.shape))
    for axis, (bend, fourth) in differences.items():
        aliased, kinked = 2 * np.exp(-2 * np.pi**2 / (SHARPER * bend)), np.minimum(fourth, 12) / 24
        for errors, terms in ((smooth, aliased), (rough, kinked)):
            errors[row[series_starts(row)], axis] = np.add.reduceat(share * terms, series_starts(row)).max(1)
    best = drop.max(1)
    return _Assessment(np.maximum(best, peak_bound.max(1)) > -goal.drop, best == 0, share.max(1), smooth, rough)


class _Lattice:
    """The lattices of some series, at given times. Rows count from the first of those series."""

    def __init__(self, conditional: Conditional, density: Density, series: np.ndarray, counts: np.ndarray) -> None:
        self.conditional, self.density, self.series, self.counts = conditional, density, series, counts
        self.choices = conditional.unknowns.choices
        self.is_at_end = (counts[:, -1] == conditional.batch.series.length[series]).all()
        self.axes, self.size = np.flatnonzero(self.choices == 0), len(self.choices)
        self.centre, self.width = (array[series] for array in conditional.prior_shape)

    def vectors(self, row: np.ndarray, place: np.ndarray) -> np.ndarray:
        """`place` may have further axes."""
        centre, width = (
            array[row].reshape(place.shape[:2] + (1,) * (place.ndim - 2)) for array in (self.centre, self.width)
        )
        is_discrete = (self.choices > 0).reshape(centre.shape[1:])
        return np.where(is_discrete, place, centre + width * np.sinh(place * (FIRST_STEP_IN_U / FIRST_STEP)))

    def _evaluated(self, row: np.ndarray, place: np.ndarray) -> LatticeNodes:
        evaluations = self.density(self.series[row], self.vectors(row, place), self.counts[row])
        slopes = self.width[row] * np.cosh(place * (FIRST_STEP_IN_U / FIRST_STEP))
        log_density = evaluations.log_density + np.log(slopes[:, self.axes]).sum(1, keepdims=True)
        return LatticeNodes(
            row, place, Evaluations(log_density, evaluations.changed, evaluations.outputs if self.is_at_end else {})
        )

    def _added(self, nodes: LatticeNodes | None, row: np.ndarray, place: np.ndarray) -> LatticeNodes:
        fresh = np.unique(_keys(row, place), return_index=True)[1]
        if nodes is not None:
            fresh = fresh[_Index(nodes.row, nodes.place).find(row[fresh], place[fresh]) < 0]
            if not len(fresh):
                return nodes
        more = self._evaluated(row[fresh], place[fresh])
        more = more if nodes is None else joined([nodes, more])
        return more.at(np.argsort(more.row, kind="stable"))

    def _beside(self, row: np.ndarray, place: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the neighbours of these nodes, both ways along each axis.

        All of a discrete axis is beside any node.
        """
        moved = []
        for axis, choices in enumerate(self.choices):
            ends = range(choices) if choices else (place[:, axis] + sign * offset[:, axis] for sign in (-1, 1))
            moved += [np.where(np.arange(self.size) == axis, np.reshape(end, (-1, 1)), place) for end in ends]
        return np.tile(row, len(moved)), np.concatenate(moved).clip(-FARTHEST, FARTHEST)

    def first_places(self) -> tuple[np.ndarray, np.ndarray]:
        reach = FIRST_REACH[self.size - 1]
        even = FIRST_STEP * np.arange(-reach, reach + 1)
        places = np.array([*itertools.product(*(range(choices) if choices else even for choices in self.choices))])
        return np.repeat(np.arange(len(self.series)), len(places)), np.tile(places, (len(self.series), 1))

    def _long_strides(
        self, nodes: LatticeNodes, best_at_edge: np.ndarray, rounds_at_edge: np.ndarray, step: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return places 2, 4, 8, ... steps from each best node, one more for each round it has been at the edge."""
        wanted = []
        for power in range(1, min(rounds_at_edge.max(), 40)):
            some = best_at_edge[rounds_at_edge[nodes.row[best_at_edge]] > power]
            own_step = step[nodes.row[some]]
            stride = np.minimum(own_step, FARTHEST >> power) << power
            wanted.append(self._beside(nodes.row[some], nodes.place[some], stride // own_step * own_step))
        return wanted

    def refined(
        self, nodes: LatticeNodes | None, row: np.ndarray, place: np.ndarray, step: np.ndarray, goal: Tolerances
    ) -> tuple[LatticeNodes, np.ndarray, np.ndarray]:
        """Grow and refine each series' lattice from these places, until it covers the posterior within the tolerances.

        Return the nodes, a mask of those that have mass, and each series' error. `step` is halved in place.
        """
        count, most = len(self.series), MOST_NODES[self.size - 1]
        rounds_at_edge = np.zeros(count, int)
        for _ in range(MOST_ROUNDS):
            nodes = self._added(nodes, row, place)
            assessment = _assess(nodes, step, self.axes, goal)
            live = np.flatnonzero(assessment.matters)

            # Grow: a node that has mass needs all of its neighbours. Until it has them, its mass counts as error.
            row, place = self._beside(nodes.row[live], nodes.place[live], step[nodes.row[live]])
            is_new = _Index(nodes.row, nodes.place).find(row, place) < 0
            at_edge = np.unique(np.resize(live, len(row))[is_new])
            mass_at_edge = np.bincount(nodes.row[at_edge], assessment.share[at_edge], count)
            error = (assessment.smooth + assessment.rough).sum(1) + mass_at_edge
            best_at_edge = at_edge[assessment.is_best[at_edge]]
            is_seeking_mode = np.bincount(nodes.row[best_at_edge], minlength=count) > 0
            rounds_at_edge = np.where(is_seeking_mode, rounds_at_edge + 1, 0)
            grown = [(row[is_new], place[is_new]), *self._long_strides(nodes, best_at_edge, rounds_at_edge, step)]

            # Refine: once the mode is inside, halve the step along each axis whose error is too large, room allowing.
            is_coarse = (assessment.smooth > goal.smooth) | (assessment.rough > goal.rough)
            is_coarse &= (step > 1) & ~is_seeking_mode[:, None]
            has_room = np.bincount(nodes.row, minlength=count) < most
            nodes_after = np.bincount(nodes.row[live], minlength=count) << is_coarse.sum(1)
            is_coarse &= (has_room & (nodes_after < most))[:, None]
            step >>= is_coarse
            is_refined = is_coarse.sum(1) > 0
            split = live[is_refined[nodes.row[live]]]
            offset = (step * is_coarse)[nodes.row[split]]
            directions = itertools.product((-1, 0, 1), repeat=self.size)
            between = [(nodes.row[split], nodes.place[split] + offset * signs) for signs in directions]

            row, place = joined(grown)
            row, place = joined([(row[~is_refined[row]], place[~is_refined[row]]), *between])
            row, place = row[has_room[row]], place[has_room[row]]
            if not len(row):
                break
        assert nodes is not None
        return nodes, assessment.matters, error

    def other_modes(self, nodes: LatticeNodes, step: np.ndarray, goal: Tolerances) -> tuple[np.ndarray, np.ndarray]:
        """Return places near modes that have mass at the last time, and that a valley parts from the nodes.

        Later values can raise a mode that earlier ones ruled out. It shows as a rise along a ray from the best node.
        `step` may shrink in place.
        """
        final = nodes.evaluations.log_density[:, -1]
        tops = np.flatnonzero(final == by_series(np.maximum, final, nodes.row))
        best = nodes.at(tops[series_starts(nodes.row[tops])])
        ways = np.concatenate([np.eye(self.size, dtype=int)[self.axes] * sign for sign in (-1, 1)])
        strides = np.append(0, RAY_STEPS).astype(int)[:, None] * ways[:, None] * step[:, None, None]
        rays = best.place[:, None, None] + strides
        row, place = np.repeat(best.row, rays[0, ..., 0].size), rays.reshape(-1, self.size).clip(-FARTHEST, FARTHEST)
        log_prior = self.conditional.decode(self.series[row], self.vectors(row, place))[1].reshape(rays.shape[:3])
        is_probed = (log_prior > log_prior[..., :1] - RAY_DROP) & (abs(rays) <= FARTHEST).all(-1)
        is_probed[..., 0] = False
        nowhere = row[:0], place[:0]
        if not is_probed.any():
            return nowhere
        alone = _Lattice(self.conditional, self.density, self.series, self.counts[:, -1:])
        evaluations = np.full(is_probed.shape, -np.inf)
        evaluations[..., 0] = best.evaluations.log_density[:, -1:]
        probes = alone._evaluated(row[is_probed.ravel()], place[is_probed.ravel()])
        evaluations[is_probed] = probes.evaluations.log_density[:, 0]
        rises = evaluations[..., 1:] > np.minimum(evaluations[..., :-1] + 1, evaluations[..., :1] - goal.drop)
        rises &= (
            is_probed[..., 1:] & (_Index(nodes.row, nodes.place).find(row, place) < 0).reshape(is_probed.shape)[..., 1:]
        )
        places = [nowhere]
        for series, way, probe in np.argwhere(rises):
            one = _Lattice(self.conditional, self.density, self.series[[series]], self.counts[[series], -1:])
            coarse = np.minimum(step[[series]] << int(math.log2(RAY_STEPS[probe] / 4)), FIRST_STEP)
            coarse[:, self.choices > 0] = 1
            start = rays[series, way, probe + 1] // coarse * coarse
            found, matters, _ = one.refined(None, np.zeros(1, int), start, coarse, ROUGHLY)
            is_high = matters & (found.evaluations.log_density[:, 0] > evaluations[series, 0, 0] - goal.drop)
            top = found.place[[found.evaluations.log_density[:, 0].argmax()]] // step[series] * step[series]
            if is_high.any() and _Index(nodes.row, nodes.place).find(np.array([series]), top)[0] < 0:
                step[series] = np.minimum(step[series], coarse[0])
                places.append((np.full(is_high.sum(), series), found.place[is_high]))
        return joined(places)

    def window(self, nodes: LatticeNodes, step: np.ndarray, error: np.ndarray, with_spans: bool) -> Window:
        row, log_density = nodes.row, nodes.evaluations.log_density
        peak = by_series(np.maximum, log_density, row)
        weight = np.exp(log_density - peak)
        total = by_series(np.add, weight, row)
        cells = np.where(self.choices > 0, BUMP * math.sqrt(2 * math.pi), step * (FIRST_STEP_IN_U / FIRST_STEP))
        log_evidence = (peak + np.log(total))[series_starts(row)] + np.log(cells).sum(1, keepdims=True)
        weight, spans = weight / total, None
        if with_spans:
            knots = [
                np.repeat(column[:, None], KNOTS, 1)
                if choices
                else spans_of(row, column, step[row, axis], weight[:, -1])
                for axis, (column, choices) in enumerate(zip(nodes.place.T, self.choices, strict=True))
            ]
            spans = self.vectors(row, np.stack(knots, 1))
        vectors = self.vectors(row, nodes.place)
        return Window(
            self.series, self.counts, log_evidence, error, self.series[row], vectors, weight, nodes.evaluations, spans
        )


def _stops(is_seen: np.ndarray, lengths: np.ndarray, fewest: int) -> list[np.ndarray]:
    """Return where each window ends in each series. Only values that are seen sharpen a posterior."""
    seen = is_seen.cumsum(1)
    count = int(math.log(max(seen.max() / fewest, 1), GROWTH))
    shares = (np.maximum(seen[:, -1:] // GROWTH**k, 1) for k in range(count, 0, -1))
    return [*(np.minimum((seen < share).sum(1) + 1, lengths) for share in shares), lengths]


def windows(
    conditional: Conditional,
    density: Density,
    series: np.ndarray,
    goal: Tolerances,
    *,
    every_time: bool,
    by_stages: bool,
) -> Iterator[Window]:
    """Yield the posterior in windows of time. With `every_time` they cover all times, and otherwise only the last."""
    batch = conditional.batch
    lengths, x = batch.series.length[series].astype(int), batch.series.x[series]
    fewest = FIRST_WINDOW if conditional.unknowns.size == 1 else 1
    stops = _stops(~blank_rows(x), lengths, fewest) if by_stages else [lengths]
    step = np.tile(np.where(conditional.unknowns.choices > 0, 1, FIRST_STEP), (len(series), 1))
    begun = np.zeros_like(lengths)
    seeds: tuple[np.ndarray, np.ndarray] | None = None
    for stop in stops:
        is_last = stop is stops[-1]
        counts = np.minimum(begun[:, None] + 1 + np.arange(max((stop - begun).max(), 1)), stop[:, None])
        search = _Lattice(conditional, density, series, counts if every_time else stop[:, None])
        aim = goal if every_time or is_last else ROUGHLY
        nodes, _, error = search.refined(None, *(seeds or search.first_places()), step, aim)
        if len(search.axes) and len((others := search.other_modes(nodes, step, aim))[0]):
            nodes, _, error = search.refined(nodes, *others, step, aim)
        if every_time or is_last:
            yield search.window(nodes, step, error, is_last)
        final = nodes.evaluations.log_density[:, -1]
        peak = by_series(np.maximum, final, nodes.row)
        is_kept = final >= peak - aim.drop
        begun, seeds = stop, (nodes.row[is_kept], nodes.place[is_kept])
