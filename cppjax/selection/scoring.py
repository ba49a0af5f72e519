"""Computes the evidence of many accounts of many series at once.

A noise law gives the evidence of every stretch between two candidate places. The exact recursion then sums over
segmentations at three hazards, and Viterbi's finds the best one of the best account. The same code runs in NumPy for a
small job, and compiled for a large one. `run_together` advances all of a batch's searches a round at a time, so that
their requests share launches.
"""

import collections
import itertools
from collections.abc import Callable, Generator, Iterable
from typing import Any, TypeVar

import numpy as np
from jax import lax

from cppjax.numerics import special
from cppjax.numerics.special import library_of
from cppjax.numerics.types import Values
from cppjax.runtime import compiling, placement, resources, threads
from cppjax.runtime.threads import stop_if_asked
from cppjax.selection.account import (
    Account,
    Noise,
    ScoreRequest,
    ScoringInput,
    Stretches,
    hazard_after,
    hazards_tried,
    stretches,
)
from cppjax.selection.scales import PENALTY

Item = TypeVar("Item")

PLACES = 2.0  # a candidate stands for about this many places at which its change could be
DIFFUSE = 6.0  # the same, for a change so weak that it may be given up
WITHIN_REACH = 20.0  # log evidence; refits and other parts seldom make up for more
NEVER = -1e30  # a log weight; unlike minus infinity, it can be subtracted from itself
VALUES_AT_ONCE = 2**16  # on the host, so that a batch stays in the cache
CELLS_AT_ONCE = {"cpu": 2**19, "accelerator": 2**26}  # of the tables
LARGE = 3e6  # cells of one shape in a round, from which the device takes them
MOST_WIDTH = {"cpu": 64, "accelerator": 4096}  # series in a launch


def _along_edges(step: Callable[[Any, Any], Any], state: tuple[Any, ...], tables: Any) -> tuple[Any, ...]:
    """Fill each row of the state from `step(the rows before it, the tables of the stretches that end there)`."""
    size = len(state[0]) - 1
    if library_of(tables) is np:
        for end in range(1, size + 1):
            rows = step([part[:end] for part in state], tables[end * (end - 1) // 2 :][:end])
            for part, row in zip(state, rows, strict=True):
                part[end] = row
        return state

    def fill(end: Any, state: tuple[Any, ...]) -> tuple[Any, ...]:
        # Shapes are fixed, so later rows are included. They still hold `NEVER`.
        rows = step([part[:size] for part in state], lax.dynamic_slice_in_dim(tables, end * (end - 1) // 2, size))
        return tuple(lax.dynamic_update_index_in_dim(part, row, end, 0) for part, row in zip(state, rows, strict=True))

    return lax.fori_loop(1, size + 1, fill, state)


def _summed(tables: Values, log_odds: Values, size: int) -> Values:
    """`(hazard, account, series)` log Z, by the exact recursion over the edges.

    Only the middle hazard is followed in logs. The others are ratios to it, which spares their exponentials.
    """
    xp, middle = library_of(tables), log_odds[1][None]
    exp, factors = (np.exp if xp is np else special.exp), xp.exp(log_odds - middle)[:, None]

    def step(before: Values, table: Values) -> tuple[Any, Any]:
        terms = before[0] + table
        peak = terms.max(0)
        weights = exp(xp.maximum(terms - peak[None], -600))
        totals = (before[1] * weights[:, None]).sum(0)
        return peak + special.log(totals[1]) + middle, xp.clip(totals / totals[1][None] * factors, 1e-100, 1e200)

    first = (xp.arange(size + 1) == 0).astype(tables.dtype)[:, None, None] + xp.zeros_like(tables[:1])
    log_z, ratios = _along_edges(step, (NEVER * (1 - first), xp.stack([first] * len(log_odds), 1)), tables)
    return log_z[-1][None] + xp.log(ratios[-1]) - log_odds[:, None]


def _origins(table: Values, log_odds: Values | float, size: int) -> Values:
    """`(edge, series)` Where the last segment starts, in the best segmentation up to each edge."""
    xp = library_of(table)

    def step(before: Values, rows: Any) -> tuple[Any, Any]:
        terms = before[0] + rows
        return terms.max(0) + log_odds, terms.argmax(0).astype(np.int32)

    scores = NEVER * (xp.arange(size + 1) > 0).astype(table.dtype)[:, None] + xp.zeros_like(table[:1])
    return _along_edges(step, (scores, xp.zeros(scores.shape, np.int32)), table)[1]


def _followed(origins: list[int], edges: np.ndarray) -> tuple[int, ...]:
    changes, end = [], origins[-1]
    while end:
        changes.append(int(edges[end]))
        end = origins[end]
    return tuple(changes[::-1])


def tempered_path(account: Account, factors: np.ndarray) -> list[tuple[tuple[int, ...], float, float]]:
    """Find which of an account's changes stay as its log evidence is divided by each of these factors.

    Return each smaller set of changes, the undivided log evidence that it loses, and the first factor that gives it.
    """
    assert account.stretches is not None
    own, n = account.stretches.between(account.changes), len(account.view.values)
    hazards = hazards_tried(np.array(n), account.sensitivity)

    def log_joint(changes: tuple[int, ...]) -> float:
        log_priors = len(changes) * np.log(DIFFUSE * hazards) + n * np.log1p(-hazards) - PENALTY * np.arange(3)
        return own.log_evidence(changes) + log_priors.max()

    origins = _origins(own.log_evidences[:, None] / factors, np.log(DIFFUSE * account.hazard), len(own.edges) - 1)
    path, whole = [_followed(links, own.edges) for links in origins.T.tolist()], log_joint(account.changes)
    stops = [changes for changes in dict.fromkeys(path) if changes != account.changes]
    return [(changes, whole - log_joint(changes), factors[path.index(changes)]) for changes in stops]


def kernel(
    edges: Values, sums: Any, log_extras: Values, log_odds: Values, log_rests: Values, *, law: type[Noise]
) -> Any:
    """Return each series' best account, and its log evidence, `_origins` and table. The series are the last axis.

    Also return the best other account if nothing changes, and the odds of all such against the rest.
    """
    xp, (first, last), size = library_of(edges), stretches(len(edges)), len(edges) - 1
    counts = edges[last] - edges[first]
    tables = law.tables(counts, *sums)
    tables = xp.where(counts[:, None] < law.shortest, NEVER, tables) if law.shortest > 1 else tables
    tables = tables if xp is np else lax.optimization_barrier(tables)
    evidences = (_summed(tables, log_odds, size) + log_extras[None] + log_rests[:, None]).reshape(-1, edges.shape[1])
    evidences = xp.where(xp.isnan(evidences), -np.inf, evidences)
    hazard, winner = xp.divmod(evidences.argmax(0), tables.shape[1])
    table, odds = xp.take_along_axis(tables, winner[None, None], 1)[:, 0], xp.take_along_axis(log_odds, hazard[None], 0)
    unchanged, best = tables[-size] + log_extras + log_rests[:1], evidences.max(0)
    unchanged = xp.where((unchanged > NEVER) & (xp.arange(len(unchanged))[:, None] != winner), unchanged, NEVER)
    weights = xp.exp(evidences - best).sum(0), xp.exp(unchanged - best).sum(0)
    return (
        winner,
        best,
        _origins(table, odds[0], size),
        table,
        unchanged.argmax(0),
        weights[1] / (weights[0] - weights[1]),
    )


def _run(
    requests: list[ScoreRequest], scoring_inputs: list[ScoringInput], width: int, on_device: bool
) -> list[Account]:
    """Score some requests of one shape. On the device they are padded to `width`, so that one program serves."""
    law, sensitivity = requests[0].law, requests[0].pins.sensitivity
    padded = scoring_inputs + scoring_inputs[-1:] * (width - len(scoring_inputs)) * on_device
    edges = np.stack([scoring_input.edges for scoring_input in padded], -1) * 1.0
    n, hazards = edges[-1:], hazards_tried(edges[-1, :, None], sensitivity).T
    log_odds = np.log(hazards / (1 - hazards) * np.minimum(PLACES, n / (len(edges) - 1)))
    log_rests = (n - 1) * np.log1p(-hazards) - PENALTY * np.arange(len(hazards))[:, None]
    sums = tuple(np.stack(parts, -1) for parts in zip(*(scoring_input.sums for scoring_input in padded), strict=True))
    arguments = edges, sums, np.stack([scoring_input.log_extras for scoring_input in padded], -1), log_odds, log_rests
    if on_device:
        size = {"work": placement.SMALL_CALL, "width": len(edges) * edges.size}
        outputs = compiling.call(kernel, *arguments, **size, law=law)
    else:
        outputs = kernel(*arguments, law=law)
    accounts = []
    for request, given, winner, evidence, origins, table, other, odds in zip(
        requests, scoring_inputs, *(np.asarray(output).T for output in outputs), strict=False
    ):
        changes, length, rival = _followed(origins.tolist(), given.edges), given.edges[-1], None
        if changes and odds > np.exp(-WITHIN_REACH):
            log_evidence = evidence + np.log(min(odds, 0.99))
            view, noise, shape = given.parts(other)
            rival = Account(view, noise, shape, hazard_after(0, length, sensitivity), log_evidence)
        view, noise, shape = given.parts(winner)
        hazard, table = hazard_after(len(changes), length, sensitivity), Stretches(given.edges, table)
        accounts.append(
            Account(view, noise, shape, hazard, float(evidence), changes, request.density, sensitivity, table, rival)
        )
    return accounts


def _grouped(items: Iterable[Item], key: Callable[[Item], tuple[Any, ...]]) -> dict[Any, list[int]]:
    groups = collections.defaultdict(list)
    for place, item in enumerate(items):
        groups[key(item)].append(place)
    return groups


def _scoring_inputs(requests: list[ScoreRequest]) -> list[ScoringInput]:
    def likeness(request: ScoreRequest) -> tuple[Any, ...]:
        return (
            request.law,
            len(request.view.values),
            request.shape.columns(request.view).shape[1],
            request.pins,
            request.density,
        )

    scoring_inputs: dict[int, ScoringInput] = {}
    for (law, n, *_), places in _grouped(requests, likeness).items():
        size = max(VALUES_AT_ONCE // n, 1)
        for some in (places[start : start + size] for start in range(0, len(places), size)):
            stop_if_asked()
            scoring_inputs.update(zip(some, law.scoring_inputs([requests[k] for k in some]), strict=True))
    return [scoring_inputs[place] for place in range(len(requests))]


def scored(requests: list[ScoreRequest]) -> list[Account]:
    """Return the best account of each request.

    Series of any lengths share a program, if they have as many candidates.
    """

    def likeness(pair: tuple[ScoreRequest, ScoringInput]) -> tuple[Any, ...]:
        request, scoring_input = pair
        return (
            request.law,
            request.pins.sensitivity,
            len(scoring_input.edges),
            len(scoring_input.log_extras),
            *map(np.shape, scoring_input.sums),
        )

    scoring_inputs, launches = _scoring_inputs(requests), []
    for key, places in _grouped(zip(requests, scoring_inputs, strict=True), likeness).items():
        _, _, edges, count, *_ = key
        cells = edges * (edges - 1) // 2 * max(count, scoring_inputs[places[0]].sums[0][0].size)
        is_large = cells * len(places) >= LARGE
        kind = "accelerator" if is_large and placement.devices()[0].platform != "cpu" else "cpu"
        # A power of two, so that few programs serve.
        width = 1 << (max(min(CELLS_AT_ONCE[kind] // cells, MOST_WIDTH[kind], len(places)), 1).bit_length() - 1)
        launches += [(places[k : k + width], width, is_large) for k in range(0, len(places), width)]

    def launch(given: tuple[list[int], int, bool]) -> Iterable[tuple[int, Account]]:
        stop_if_asked()
        some, width, is_large = given
        accounts = _run([requests[k] for k in some], [scoring_inputs[k] for k in some], width, is_large and width > 1)
        return zip(some, accounts, strict=True)

    # Only large arrays let go of Python's lock for long enough to gain from more threads.
    workers = resources.cores() if any(is_large for *_, is_large in launches) else 1
    accounts = dict(itertools.chain.from_iterable(threads.in_threads(launch, launches, workers)))
    return [accounts[place] for place in range(len(requests))]


AccountSearch = Generator[list[ScoreRequest], list[Account], Account]
"""A search. It yields entries, is sent the best account of each, and in the end returns its choice."""


def run_together(searches: list[Generator[list[ScoreRequest], list[Account], Item]]) -> list[Item]:
    """Run the searches side by side, and return what each ends with."""
    winners: dict[int, Item] = {}
    answers: dict[int, list[Account] | None] = dict.fromkeys(range(len(searches)))
    while answers:
        asked = {}
        with threads.in_python:
            for place, answer in answers.items():
                threads.stop_if_asked()
                try:
                    asked[place] = next(searches[place]) if answer is None else searches[place].send(answer)
                except StopIteration as stop:
                    winners[place] = stop.value
        accounts = iter(scored([request for requests in asked.values() for request in requests]))
        answers = {place: [next(accounts) for _ in requests] for place, requests in asked.items()}
    return [winners[place] for place in range(len(searches))]
