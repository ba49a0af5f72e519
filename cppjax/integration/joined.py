"""The posterior of a `JoinedTrend`, from the weighted draws of `recursions/joined/`.

Rounds of draws go on until the Monte Carlo error is small. A large batch settles for more error than a single series,
but any series whose error stays above the tolerance is refused. Unknowns are first integrated under the filter's own
evidence, and the draws' weights then correct the weight of each of their values.
"""

import dataclasses
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy

from cppjax.integration.tabulation import TOLERANCE
from cppjax.integration.unknowns.density import Nodes, series_starts
from cppjax.integration.unknowns.integral import integrate
from cppjax.numerics.marginal import Marginal
from cppjax.recursions.joined import draws
from cppjax.recursions.joined.filter import best_kernel
from cppjax.runtime import jobs, plans
from cppjax.runtime.batch import Batch, SeriesError
from cppjax.runtime.driver import UNSOUND, run
from cppjax.runtime.layout import padded_length
from cppjax.runtime.progress import progress_bar

AIM = 0.005
STANDARD_ERRORS = 3.0  # in a bound on the error
CHEAP = 2**15  # values, summed over rounds and series, that a call may go through to reach the aim
COSTLY, MOST_ROUNDS = 2**22, 256  # values and rounds that one series may go through to reach the tolerance
FEW_ROUNDS = 8  # the same, for a caller that would rather have a rough answer than wait
VALUES_AT_ONCE = 2**18
POOL, SMALLEST_POOL = 2, 1024  # effective weighted draws: for each one that is picked from them, and at the least
DISTRIBUTIONS = ("last", "second_last")
TIMED = dict.fromkeys((*DISTRIBUTIONS, "change", "jump", "count", "best", "kinds"), 1)


class Weighted(NamedTuple):
    """A flat batch's posterior. `error` bounds that of the `estimates` that were asked for."""

    estimates: dict[str, np.ndarray]
    log_evidence: np.ndarray
    error: np.ndarray
    best: np.ndarray  # a mask of the changes in the likeliest segmentation that was found; empty without "change"
    nodes: Nodes | None
    shared: dict[str, Marginal] | None


class _Rounds(NamedTuple):
    """A batch without unknowns, and how to make rounds of draws for its rows. With `keep`, the draws come back too."""

    batch: Batch
    slots: int | None
    allowed: np.ndarray | None
    keep: bool = False
    most: int = MOST_ROUNDS

    def of(self, groups: list[np.ndarray], seeds: Sequence[int] | np.ndarray) -> Iterator[draws.Groups]:
        """Yield a round for each group of rows, from its seed. It does not raise for a row that is unsound."""
        keys = [
            np.column_stack([np.full(len(rows), seed), np.arange(len(rows))])
            for rows, seed in zip(groups, seeds, strict=True)
        ]
        n = padded_length(self.batch.n)
        size = max(VALUES_AT_ONCE // (n * max(map(len, groups)) * (16 if self.keep else 1)), 1)
        plan = plans.joined(self.batch, self.slots, self.allowed, 3, self.keep * draws.GROUPS * 32 * n)
        for low in range(0, len(groups), size):
            some = groups[low : low + size]
            # A trial size lays out every call alike, so that one program serves a batch that shrinks.
            rows = dataclasses.replace(self.batch.rows(np.concatenate(some)), trial_size=-(-self.batch.size // 8) + 1)
            given = jobs.for_each(self.allowed, rows), np.concatenate(keys[low : low + size]).astype(np.uint32)
            outputs = run(draws.kernel, rows, plan, TIMED, *given, slots=self.slots, keep=self.keep)
            for group, stop in zip(some, np.cumsum([*map(len, some)]), strict=True):
                yield jax.tree.map(operator.itemgetter(slice(stop - len(group), stop)), outputs)

    def are_spent(self, rounds: int, rows: int = 1) -> bool:
        return rounds >= self.most or rounds * rows * padded_length(self.batch.n) >= COSTLY


class _Pool:
    """One series' groups of draws so far. It has a row for each value of its unknowns, or else only one."""

    def __init__(self, rows: np.ndarray, weights: np.ndarray, wanted: tuple[str, ...]) -> None:
        self.rows, self.weights, self.rounds, self.is_sound = rows, weights, 0, True
        self.groups: dict[str, list[np.ndarray]] = {name: [] for name in wanted}  # each along (index, group)
        self.log_weights = np.zeros((len(rows), 0))  # along (row, group)
        self.filter_evidence, self.log_joint, self.best = 0.0, -np.inf, np.zeros(0, np.int8)

    def add(self, outputs: draws.Groups) -> None:
        self.rounds, self.is_sound = self.rounds + 1, self.is_sound and bool(outputs["valid"].all())
        if not self.is_sound:
            return
        log_weights, typical = np.log(self.weights + 1e-300)[:, None] + outputs["log_weight"], self.weights.argmax()
        self.log_weights = np.hstack([self.log_weights, log_weights])
        for name, groups in self.groups.items():
            groups.append(np.einsum("rig,rg->ig", outputs[name], scipy.special.softmax(log_weights, 0)))  # type: ignore[literal-required]
        self.filter_evidence = float(outputs["log_evidence"][typical])
        if (log_joint := float(outputs["log_joint"][typical])) > self.log_joint:
            self.log_joint, self.best = log_joint, np.array(outputs["best"][typical])

    @property
    def shares(self) -> np.ndarray:
        """Each group counts in proportion to its estimate of the evidence."""
        return scipy.special.softmax(np.logaddexp.reduce(self.log_weights, 0))

    @property
    def corrected_weights(self) -> np.ndarray:
        return scipy.special.softmax(np.logaddexp.reduce(self.log_weights, 1))

    @property
    def log_ratio(self) -> float:
        """The log of the true evidence over the filter's."""
        return float(np.logaddexp.reduce(self.log_weights, None) - np.log(self.log_weights.shape[1]))

    def estimate(self, name: str) -> np.ndarray:
        chances = np.clip(np.hstack(self.groups[name]) @ self.shares, 0, 1)
        return chances / chances.sum() if name in (*DISTRIBUTIONS, "count") else chances

    def error(self) -> float:
        """Bound the error by the jackknife: in total variation for a distribution, and otherwise at any one index."""
        shares = self.shares
        bounds = [shares.max() - 0.5]  # a group that outweighs all the others has nothing to check it
        for name, groups in self.groups.items():
            deviations = np.hstack(groups) - (np.hstack(groups) @ shares)[:, None]
            errors = np.linalg.norm(deviations * shares / (1 - shares + 1e-9), axis=1)
            # The mean size of a normal error is 0.8 of its standard error.
            bounds.append(STANDARD_ERRORS * errors.max() + 0.8 / 2 * errors.sum() * (name in DISTRIBUTIONS))
        return max(bounds)


def _fill(pools: list[_Pool], rounds: _Rounds, cheap: int) -> None:
    """Add rounds to each pool until it is precise enough, or its work is spent.

    A round's seed is its number, so a series' draws do not depend on its place in the batch.
    """
    waiting, spent = pools, 0
    with progress_bar("Drawing bends") as report:
        while waiting:
            due = [(pool, pool.rounds + k) for pool in waiting for k in range(max(pool.rounds // 2, 1))]
            made = rounds.of([pool.rows for pool, _ in due], [seed for _, seed in due])
            for (pool, _), outputs in zip(due, made, strict=True):
                pool.add(outputs)
            spent += padded_length(rounds.batch.n) * sum(len(pool.rows) for pool, _ in due)
            goal = AIM if 2 * spent <= cheap else TOLERANCE
            waiting = [pool for pool in waiting if not rounds.are_spent(pool.rounds, len(pool.rows))]
            waiting = [pool for pool in waiting if pool.is_sound and pool.error() > goal]
            report(1 - len(waiting) / len(pools))


def _require_precise(pools: list[_Pool], shape: tuple[int, ...], tolerance: float) -> np.ndarray:
    """Return each series' error."""
    if not all(is_sound := [pool.is_sound for pool in pools]):
        raise SeriesError.of_all(~np.array(is_sound), shape, UNSOUND)

    def reason(row: int) -> str:
        return (
            f"has draws whose weights are too uneven, so its probabilities may be off by {min(errors[row], 1):.2g}. "
            "That happens when joined lines cannot follow the values. Allow jumps=, or raise sigma or slope_scale."
        )

    if ((errors := np.array([pool.error() for pool in pools])) > tolerance).any():
        raise SeriesError.of_all(errors > tolerance, shape, reason)
    return errors


def _likeliest(pools: list[_Pool], rounds: _Rounds) -> np.ndarray:
    """Take Viterbi's segmentation, unless a draw was better. Unknowns are at their likeliest values."""
    batch = rounds.batch.rows(np.array([pool.rows[pool.weights.argmax()] for pool in pools]))
    plan, allowed = plans.joined(batch, rounds.slots, rounds.allowed), jobs.for_each(rounds.allowed, batch)
    found = run(best_kernel, batch, plan, TIMED, allowed, slots=rounds.slots)
    is_better = np.array([pool.log_joint for pool in pools]) > found["log_joint"]
    return np.where(is_better[:, None], [pool.best for pool in pools], found["kinds"]) > 0


def weighted(
    batch: Batch, slots: int | None, allowed: np.ndarray | None, *wanted: str, is_lenient: bool = False
) -> Weighted:
    """Estimate the `wanted` fields of `draws.Groups`. `allowed` limits the number of changes, as in `run_counted`.

    If it `is_lenient`, it aims only for the tolerance, gives up sooner, and leaves a larger error to the caller.
    """
    rows, owner, weights, nodes, fields = batch, np.arange(batch.size), np.ones(batch.size), None, None
    if batch.series.unknowns:
        nodes, fields, _ = integrate(batch, slots, allowed)
        rows = nodes.conditional.given(batch, nodes.row, nodes.conditional.decode(nodes.row, nodes.vector)[0])
        owner, weights = nodes.row, nodes.weight
    pools = [_Pool(some, weights[some], wanted) for some in np.split(np.arange(rows.size), series_starts(owner)[1:])]
    rounds = _Rounds(rows, slots, allowed, most=FEW_ROUNDS if is_lenient else MOST_ROUNDS)
    _fill(pools, rounds, 0 if is_lenient else CHEAP)

    error = _require_precise(pools, batch.shape, np.inf if is_lenient else TOLERANCE)
    log_evidence = np.array([pool.log_ratio + (0 if fields else pool.filter_evidence) for pool in pools])
    if nodes and fields:
        error, log_evidence = error + np.asarray(fields["error"]), log_evidence + np.asarray(fields["log_evidence"])
        nodes = dataclasses.replace(nodes, weight=np.concatenate([pool.corrected_weights for pool in pools]))
    dtype = batch.series.x.dtype
    return Weighted(
        {name: np.stack([pool.estimate(name) for pool in pools]).astype(dtype) for name in wanted},
        log_evidence.astype(dtype),
        error.astype(dtype),
        _likeliest(pools, rounds) if "change" in wanted else np.zeros((batch.size, 0), bool),
        nodes,
        nodes.marginals() if nodes else None,
    )


def segmentations(
    batch: Batch, slots: int | None, allowed: np.ndarray | None, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the kinds of change in equally weighted draws, along (series, index, draw), by resampling weighted ones.

    Each round replaces its share of the draws so far, so no more than one round is held at a time.
    """
    rounds, kinds = _Rounds(batch, slots, allowed, True), np.zeros((batch.size, batch.n, count), np.int8)
    log_sums, waiting, done = np.full((batch.size, 2), -np.inf), np.arange(batch.size), 0
    while len(waiting) and not rounds.are_spent(done // max(count // SMALLEST_POOL, 1)):
        made = rounds.of([*waiting[:, None]], rng.integers(2**32, size=len(waiting)))
        for row, outputs in zip(waiting, made, strict=True):
            log_weights = np.asarray(outputs["log_weights"][0], float)
            log_sums[row] = np.logaddexp(log_sums[row], np.logaddexp.reduce([log_weights, 2 * log_weights], 1))
            replaced = np.flatnonzero(rng.random(count) <= np.exp(np.logaddexp.reduce(log_weights) - log_sums[row, 0]))
            levels = (rng.permutation(len(replaced)) + rng.random()) / max(len(replaced), 1)
            picked = scipy.special.softmax(log_weights).cumsum()[:-1].searchsorted(levels)
            kinds[row][:, replaced] = outputs["kinds"][0][:, picked]
        effective, done = np.exp(2 * log_sums[:, 0] - log_sums[:, 1]), done + 1
        waiting = np.flatnonzero(effective < max(POOL * count, SMALLEST_POOL))
    return kinds


def filter_alone(batch: Batch) -> np.ndarray:
    """Return the approximate P(i+) of the filter, without the draws."""
    fields = integrate(batch, None).fields if batch.series.unknowns else jobs.run_merging(batch, None)
    return np.asarray(fields["last"])


def of_prefixes(batch: Batch, is_wanted: np.ndarray, compute: Callable[[Batch], np.ndarray]) -> np.ndarray:
    """Analyse each series up to each index that is wanted, as a series of its own. Return a row for each in turn."""
    (series, last), size, pieces = np.nonzero(is_wanted), max(VALUES_AT_ONCE // padded_length(batch.n), 1), []
    with progress_bar("Drawing after each value") as report:
        for some in (slice(low, low + size) for low in range(0, len(series), size)):
            rows, is_seen = batch.rows(series[some]), np.arange(batch.n) <= last[some, None]
            rows = rows.having(x=np.where(is_seen.T, rows.series.x.T, np.nan).T, length=1 + last[some].astype(np.int32))
            try:
                pieces.append(compute(rows))
            except SeriesError as error:
                place = some.start + error.index
                raise SeriesError(series[place], batch.shape, f"up to index {last[place]} {error.reason}") from error
            report(min(some.stop / len(series), 1))
    return np.concatenate(pieces)
