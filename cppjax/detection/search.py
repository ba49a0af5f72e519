"""Runs the recursions for `detect`, under each series' model and the user's constraints.

The constraints become a prior on changes, or a limit on their number. Series whose models have one structure are
stacked into a batch. Short series are smoothed exactly, and long ones with pruning.
"""

import collections
import dataclasses
import functools
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple, NotRequired, TypedDict

import jax
import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from cppjax import hazards
from cppjax.detection.settings import Settings
from cppjax.errors import InputError
from cppjax.hazards import HazardTables
from cppjax.integration import evidence, joined
from cppjax.integration.unknowns import averaged
from cppjax.integration.unknowns.integral import integrate
from cppjax.io.labels import in_time
from cppjax.io.timeline import is_ordered, positions
from cppjax.models.joined import is_joined
from cppjax.numerics.marginal import Marginal
from cppjax.runtime import jobs, plans, small_jobs
from cppjax.runtime.batch import Batch, SeriesError
from cppjax.runtime.driver import Fields
from cppjax.runtime.layout import padded_length
from cppjax.runtime.preparation import prepare

EXACT_UP_TO = 1024
COUNTED_EXACTLY_UP_TO = 4096  # pruning keeps the starts that are likely without the constraint
JOINED_EXACTLY_UP_TO = 2048
CANDIDATES = 256


class Problem(NamedTuple):
    """One series, ready for the recursions."""

    x: np.ndarray
    model: Any
    hazard: Any  # a number, or `HazardTables`


class Searched(TypedDict):
    """The posterior of one series' changes. Arrays may be padded past its end."""

    best: np.ndarray  # whether each index is a change in the likeliest segmentation
    change: np.ndarray
    changed: float
    method: str
    log_evidence: NotRequired[float]
    distance: NotRequired[float]  # of Jacobi's P(i+) from exact
    shared: NotRequired[dict[str, Marginal] | None]
    jump: NotRequired[np.ndarray]  # of lines that join, as in `Smoothed`
    error: NotRequired[float]
    moved: NotRequired[np.ndarray]  # the probability that each change of `best` moved each channel


def _by_time(time: pd.Index, hazard: str, usual: float) -> hazards.Hazard:
    if not is_ordered(time):
        raise InputError("Elapsed time needs a time axis of dates or numbers. Name one with --time (time=).")
    if hazard != "elapsed":
        return hazards.elapsed(time, hazard)
    return hazards.elapsed(positions(time, exact=True), -np.log1p(-usual))


def hazard_for(
    time: pd.Index, usual: float, shortest: int, settings: Settings, is_repeat: np.ndarray | None = None
) -> float | HazardTables:
    """The prior on changes for one series. No segment, not even the last, may be shorter than `shortest`.

    No change falls at an index that `is_repeat` marks.
    """
    n, hazard = len(time), usual if settings.hazard is None else settings.known_hazard
    hazard = _by_time(time, hazard, usual) if isinstance(hazard, str) else in_time(hazard, time)
    if shortest > n:
        raise InputError(f"min_length is {shortest}, but the series has only {n} values. Lower it.")
    prior: Any = hazards.min_length(shortest, hazard) if shortest > 1 else hazard
    prior = hazards.between_times(prior, is_repeat) if is_repeat is not None and is_repeat[1:].any() else prior
    if not isinstance(prior, hazards.Hazard):
        return prior
    size = padded_length(n) + 1
    chances = prior.chances(n, size)
    if any(table.ndim > 2 for table in jax.tree.leaves(chances)):
        raise InputError("detect takes one prior on changes for all series, without batch axes.")
    by_time, by_age = jax.tree.map(lambda table: np.array(table, float).take(np.arange(size), 1, mode="clip"), chances)
    late = slice(n - shortest + 1, n)
    if (by_time[1, late] == 0).any():
        raise InputError(f"A change is forced within the last {shortest} values, which min_length forbids.")
    by_time[:, late] = [[0], [1]]
    return HazardTables(by_time, by_age)


def _by_jacobi(batch: Batch, exact: Fields) -> dict[str, object]:
    swept = averaged.run_jacobi(batch, jobs.JacobiOptions())
    last, second = swept["last"], swept["second_last"]
    best = np.zeros(last.shape, bool)
    for row in np.flatnonzero(last[:, 0] < 0.5):
        latest = 1 + last[row, 1:].argmax()
        best[row, latest] = True
        if second[row, 0] < 0.5 and latest > 1:
            best[row, 1 + second[row, 1:latest].argmax()] = True
    change = np.minimum(last + second, 1) * (np.arange(batch.n) > 0)
    distance = np.abs(last - exact["last"]).sum(-1) / 2
    outputs = {"best": best, "change": change, "changed": 1 - last[:, 0], "distance": distance}
    return outputs | {"shared": exact.get("shared")}


def stacked(problems: list[Problem], settings: Settings, dtype: DTypeLike, shared_model: bool) -> Batch:
    lengths = np.array([len(problem.x) for problem in problems])
    x = np.full((len(problems), lengths.max(), *problems[0].x.shape[1:]), np.nan, dtype)
    for row, problem in zip(x, problems, strict=True):
        row[: len(problem.x)] = problem.x
    model = (
        problems[0].model
        if shared_model
        else jax.tree.map(lambda *leaves: np.stack(leaves), *(p.model for p in problems))
    )
    model = model(x) if isinstance(model, functools.partial) else model
    hazard = jax.tree.map(lambda *leaves: np.stack(leaves), *(p.hazard for p in problems))
    if isinstance(settings.hazard, hazards.UnknownRate):
        hazard = dataclasses.replace(settings.hazard, known=hazard)
    return prepare(x, model, hazard, lengths, takes_unknowns=True, takes_joined=True)


def _slots(batch: Batch, allowed: np.ndarray | None) -> int | None:
    if allowed is not None and not allowed[0] and len(allowed) > batch.n:
        reason = f"has too few values for {len(allowed) - 1} changes. Ask for fewer."
        raise SeriesError.of_all(np.ones(batch.size, bool), batch.shape, reason)
    longest = EXACT_UP_TO if allowed is None else COUNTED_EXACTLY_UP_TO
    if is_joined(batch.series.model):  # its draws need a table of every start after every value, for each count
        longest = JOINED_EXACTLY_UP_TO if allowed is None else EXACT_UP_TO // 2
    return plans.slots_needed(batch, CANDIDATES if batch.n > longest else None)


def search(batch: Batch, settings: Settings) -> tuple[list[Searched], evidence.Integrated]:
    """Each series' posterior, and the batch made ready for further passes, with its unknowns at typical values."""
    by_jacobi = settings.method == "jacobi"
    slots = None if by_jacobi else _slots(batch, settings.allowed)
    allowed = None if settings.allowed is None else settings.allowed[: batch.n]
    outputs: Mapping[str, object]
    if is_joined(batch.series.model):
        found, ready = (
            joined.weighted(batch, slots, allowed, "change", "jump", "count", is_lenient=True),
            evidence.Integrated(batch),
        )
        decoded = {"best": found.best, "changed": 1 - found.estimates.pop("count")[:, 0]}
        outputs = found.estimates | decoded | {"error": found.error, "shared": found.shared}
    elif batch.series.unknowns and by_jacobi:
        nodes, fields, _ = integrate(batch, None)
        outputs, ready = _by_jacobi(batch, fields), averaged.typical(nodes)
    elif batch.series.unknowns:
        smoothing, fields, nodes = averaged.run_smooth(batch, slots, allowed)
        outputs, ready = {**smoothing, "shared": fields["shared"]}, averaged.typical(nodes)
    else:
        ready = evidence.integrated(batch)
        if by_jacobi:
            outputs = _by_jacobi(ready.evidence, jobs.run_exact(ready.evidence))
        elif allowed is None:
            outputs = small_jobs.run_smooth(ready.evidence, slots)
        else:
            outputs = jobs.run_counted(ready.evidence, slots, allowed)
    method = "jacobi" if by_jacobi else "pruned" if slots else "exact"
    return [jax.tree.map(operator.itemgetter(row), outputs) | {"method": method} for row in range(batch.size)], ready


def alike(problems: list[Problem]) -> list[list[int]]:
    """The problems' places, in groups that can each be one batch."""
    groups = collections.defaultdict(list)
    for place, problem in enumerate(problems):
        leaves, structure = jax.tree.flatten((problem.model, problem.hazard))
        groups[structure, tuple(map(np.shape, leaves))].append(place)
    return list(groups.values())


def search_each(problems: list[Problem], owners: list[int], settings: Settings, dtype: np.dtype) -> list[Searched]:
    """`search` for problems with models of their own. An error names the series that `owners` gives for each."""
    by_place: dict[int, Searched] = {}
    for places in alike(problems):
        try:
            batch = stacked([problems[k] for k in places], settings, dtype, False)
            by_place |= dict(zip(places, search(batch, settings)[0], strict=True))
        except SeriesError as error:
            reasons = {owners[places[row]]: reason for row, reason in error.reasons.items()}
            raise SeriesError(owners[places[error.index]], (owners[-1] + 1,), error.reason, reasons) from error
    return [by_place[place] for place in range(len(problems))]
