"""The evidence of many accounts of many series at once: in NumPy for a small job, and on the device for a large one."""

import collections
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
from jax import lax

from cppjax.numerics import special
from cppjax.numerics.special import library_of
from cppjax.numerics.types import Values
from cppjax.runtime import compiling, placement
from cppjax.runtime.threads import stop_if_asked
from cppjax.selection.account import Account, hazard_after, hazards_tried
from cppjax.selection.noises.base import Entry, Heat, Noise, stretches
from cppjax.selection.scales import HANDICAP

Item = TypeVar("Item")

PLACES = 2.0  # a candidate stands for about this many places at which its change could be
NEVER = -1e30  # a log weight; unlike minus infinity, it can be subtracted from itself
VALUES_AT_ONCE = 2**16  # on the host, so that a batch stays in the cache
CELLS_AT_ONCE = {"cpu": 2**19, "accelerator": 2**26}  # of the tables
LARGE = 3e6  # cells of one shape in a round, from which the device takes them
MOST_WIDTH = {"cpu": 64, "accelerator": 4096}  # series in a launch


def _along_edges(step: Callable[[Any, Any], Any], state: tuple[Any, ...], tables: Any) -> tuple[Any, ...]:
    """Fills each row of the state from step(the rows before it, the tables of the stretches that end there)."""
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


def best_changes(table: np.ndarray, log_odds: float, edges: np.ndarray) -> tuple[int, ...]:
    """For one table of one series."""
    return _followed(_origins(table[:, None], log_odds, len(edges) - 1)[:, 0].tolist(), edges)


def kernel(
    edges: Values, sums: Any, log_extras: Values, log_odds: Values, log_rests: Values, *, law: type[Noise]
) -> Any:
    """For each series, which is the last axis: its best account, that one's log evidence, and its `_origins`."""
    xp, (first, last), size = library_of(edges), stretches(len(edges)), len(edges) - 1
    counts = edges[last] - edges[first]
    tables = law.tables(counts, *sums)
    tables = xp.where(counts[:, None] < law.shortest, NEVER, tables) if law.shortest > 1 else tables
    tables = tables if xp is np else lax.optimization_barrier(tables)
    evidences = (_summed(tables, log_odds, size) + log_extras[None] + log_rests[:, None]).reshape(-1, edges.shape[1])
    evidences = xp.where(xp.isnan(evidences), -np.inf, evidences)
    hazard, winner = xp.divmod(evidences.argmax(0), tables.shape[1])
    table, odds = xp.take_along_axis(tables, winner[None, None], 1)[:, 0], xp.take_along_axis(log_odds, hazard[None], 0)
    return winner, evidences.max(0), _origins(table, odds[0], size)


def _run(entries: list[Entry], heats: list[Heat], width: int, on_device: bool) -> list[Account]:
    """On the device, the heats are padded to `width`, so that one program serves."""
    law, sensitivity = entries[0].law, entries[0].pins.sensitivity
    padded = heats + heats[-1:] * (width - len(heats)) * on_device
    edges = np.stack([heat.edges for heat in padded], -1) * 1.0
    n, hazards = edges[-1:], hazards_tried(edges[-1, :, None], sensitivity).T
    log_odds = np.log(hazards / (1 - hazards) * np.minimum(PLACES, n / (len(edges) - 1)))
    log_rests = (n - 1) * np.log1p(-hazards) - HANDICAP * np.arange(len(hazards))[:, None]
    sums = tuple(np.stack(parts, -1) for parts in zip(*(heat.sums for heat in padded), strict=True))
    arguments = edges, sums, np.stack([heat.log_extras for heat in padded], -1), log_odds, log_rests
    if on_device:
        size = {"work": placement.SMALL_CALL, "width": len(edges) * edges.size}
        winners, evidences, origins = compiling.call(kernel, *arguments, **size, law=law)
    else:
        winners, evidences, origins = kernel(*arguments, law=law)
    accounts = []
    for entry, heat, winner, evidence, links in zip(
        entries, heats, winners.tolist(), evidences.tolist(), origins.T.tolist(), strict=False
    ):
        changes = _followed(links, heat.edges)
        hazard = hazard_after(len(changes), heat.edges[-1], sensitivity)
        accounts.append(Account(*heat.parts(winner), hazard, evidence, changes, entry.density))
    return accounts


def _grouped(items: Iterable[Item], key: Callable[[Item], tuple[Any, ...]]) -> dict[Any, list[int]]:
    groups = collections.defaultdict(list)
    for place, item in enumerate(items):
        groups[key(item)].append(place)
    return groups


def _heats(entries: list[Entry]) -> list[Heat]:
    def likeness(entry: Entry) -> tuple[Any, ...]:
        return entry.law, len(entry.view.values), entry.shape.columns(entry.view).shape[1], entry.pins, entry.density

    heats: dict[int, Heat] = {}
    for (law, n, *_), places in _grouped(entries, likeness).items():
        size = max(VALUES_AT_ONCE // n, 1)
        for some in (places[start : start + size] for start in range(0, len(places), size)):
            stop_if_asked()
            heats.update(zip(some, law.heats([entries[k] for k in some]), strict=True))
    return [heats[place] for place in range(len(entries))]


def scored(entries: list[Entry]) -> list[Account]:
    """The best account of each entry. Series of any lengths share a program, if they have as many candidates."""

    def likeness(pair: tuple[Entry, Heat]) -> tuple[Any, ...]:
        entry, heat = pair
        return entry.law, entry.pins.sensitivity, len(heat.edges), len(heat.log_extras), *map(np.shape, heat.sums)

    heats = _heats(entries)
    accounts: dict[int, Account] = {}
    for key, places in _grouped(zip(entries, heats, strict=True), likeness).items():
        _, _, edges, count, *_ = key
        cells = edges * (edges - 1) // 2 * max(count, heats[places[0]].sums[0][0].size)
        is_large = cells * len(places) >= LARGE
        kind = "accelerator" if is_large and placement.devices()[0].platform != "cpu" else "cpu"
        # A power of two, so that few programs serve.
        width = 1 << (max(min(CELLS_AT_ONCE[kind] // cells, MOST_WIDTH[kind], len(places)), 1).bit_length() - 1)
        for some in (places[start : start + width] for start in range(0, len(places), width)):
            stop_if_asked()
            on_device = is_large and width > 1
            accounts.update(
                zip(some, _run([entries[k] for k in some], [heats[k] for k in some], width, on_device), strict=True)
            )
    return [accounts[place] for place in range(len(entries))]
