"""Decodes a posterior into a list of changes, and assembles a `Finding` from them.

Decoding starts from the likeliest segmentation. A change that is likely, but has no one likely place, is then added,
and a change inside a gap is moved to the first value after it.
"""

import dataclasses
import itertools
from typing import Any

import numpy as np
import pandas as pd

from cppjax.detection.cases import Case
from cppjax.detection.contrasts import Description
from cppjax.detection.episodes import linked
from cppjax.detection.findings import Change, Finding, Segment, with_labels, with_percents
from cppjax.detection.search import Problem, Searched
from cppjax.detection.settings import Settings
from cppjax.hazards import HazardTables, UnknownRate, with_value
from cppjax.integration.tabulation import TOLERANCE
from cppjax.io.timeline import is_uneven
from cppjax.numerics.locations import NEAR, locations_of, windows_of
from cppjax.selection.bends import placed_bends

LIKELY = 0.5
SPREAD_OVER = 6  # a change may be spread over one part in so many of the stretch between its neighbours
BESIDE = 2  # places either side of a change, in which no other is looked for


def _typical_hazard(case: Case, settings: Settings, posterior: Searched) -> float:
    hazard, n = case.problems[0].hazard, len(case.series.values)
    if isinstance(settings.hazard, UnknownRate):
        assert posterior["shared"]
        hazard = with_value(hazard, np.asarray(posterior["shared"]["hazard"].mean), settings.hazard.unit)
    if isinstance(hazard, HazardTables):
        by_age = 1.0 if hazard.by_age is None else 1 / (1 + np.cumprod(hazard.by_age[1, :n]).sum())
        hazard = 1 / (1 / max(hazard.by_time[0, 1:n].mean() if n > 1 else 0, 1e-300) + 1 / by_age - 1)
    return float(hazard)


def _hazard_notes(case: Case, settings: Settings) -> list[str]:
    if isinstance(settings.hazard, str):
        return ["The chance of a change follows the time elapsed between values."]
    uneven = "Times are uneven, and each row has the same chance of a change; --hazard elapsed (hazard=) follows time."
    return [uneven] * (settings.hazard is None and is_uneven(case.series.time))


def _error_notes(posterior: Searched) -> list[str]:
    error = posterior.get("error", 0.0)
    return [f"The probabilities come from draws, and may be off by {min(error, 1):.2f}."] * bool(error > 2 * TOLERANCE)


def finding_of(
    case: Case,
    settings: Settings,
    posterior: Searched,
    changes: list[Change],
    segments: tuple[Segment, ...],
    bands: np.ndarray,
    notes: list[str],
    **fields: Any,
) -> Finding:
    """The last row of `bands` is the next value's."""
    series, changed = case.series, float(posterior["changed"])
    # A change's window may hold two changes under one account, which must not make up for none under another.
    changes = [dataclasses.replace(change, probability=min(change.probability, changed)) for change in changes]
    finding = Finding(
        series.name,
        series.time,
        series.values.astype(float),
        settings.name,
        posterior["method"],
        _typical_hazard(case, settings, posterior),
        changed,
        tuple(filter(settings.keeps, linked(changes))),
        segments,
        posterior["change"][: len(series.values)].astype(float),
        bands[:-1],
        bands[-1],
        float(posterior["distance"]) if "distance" in posterior else None,
        (*series.notes, *notes, *_error_notes(posterior), *_hazard_notes(case, settings)),
        read=series.read,
        shared=posterior.get("shared"),
        _side=dict(series.side),
        **fields,
    )
    return with_percents(finding)


def read_changes(
    indices: list[int], probability: np.ndarray, level: np.ndarray, time: pd.Index, descriptions: list[Description]
) -> list[Change]:
    changes = []
    for index, location, description in zip(indices, locations_of(indices, probability), descriptions, strict=False):
        kind, direction, size, _, channels = description
        levels = level[index - 1].tolist(), level[index].tolist()
        changes.append(with_labels(Change(index, None, *location, *levels, kind, direction, size, channels), time))
    return changes


def segments_between(indices: list[int], level: np.ndarray) -> tuple[Segment, ...]:
    bounds = itertools.pairwise([0, *indices, len(level)])
    return tuple(Segment(start, stop, level[start].tolist(), level[stop - 1].tolist()) for start, stop in bounds)


def with_diffuse_changes(best: list[int], probability: np.ndarray) -> list[int]:
    """The best single segmentation leaves out a change that is likely, but has no one likely place. This adds those.

    Each known change accounts for one unit of the probability around it. What remains is searched for short runs
    that hold most of another.
    """
    n, rest = len(probability), probability.astype(float)
    nearest = [0, *((low + high + 1) // 2 for low, high in itertools.pairwise(best))]
    if np.maximum(np.add.reduceat(rest, nearest) - bool(best), 0).sum() < LIKELY:
        return best
    bounds = [0, *best, n]

    def account_for(index: int, low: int, high: int) -> None:
        places = np.arange(low + 1, high)
        places = places[np.argsort(abs(places - index), kind="stable")]
        rest[places] = np.clip(np.cumsum(rest[places]) - 1, 0, rest[places]) * (abs(places - index) > BESIDE)

    for k, index in enumerate(best):
        account_for(index, bounds[k], bounds[k + 2])
    accepted, waiting = list(best), list(itertools.pairwise(bounds))
    while waiting:
        low, high = waiting.pop()
        width = max((high - low) // SPREAD_OVER, 3)
        if high - low <= width + 2 or rest[low + 1 : high].sum() < LIKELY:
            continue
        sums = np.convolve(rest[low + 1 : high], np.ones(width), "valid")
        if sums.max() > LIKELY:
            first = low + 1 + int(sums.argmax())
            accepted.append(index := first + int(rest[first : first + width].argmax()))
            account_for(index, low, high)
            waiting += [(low, index), (index, high)]
    return sorted(accepted)


def likely_among(indices: list[int], probability: np.ndarray) -> list[int]:
    """Keep the changes that are more likely than not, anywhere within a sixth of the way between their neighbours."""
    bounds, windows = [0, *indices, len(probability)], windows_of(indices, len(probability))
    reaches = [max((high - low) // SPREAD_OVER, NEAR) for low, high in zip(bounds, bounds[2:], strict=False)]
    return [
        index
        for index, reach, (nearest, _) in zip(indices, reaches, windows, strict=True)
        if probability[max(nearest.start, index - reach) : min(nearest.stop, index + reach + 1)].sum() > LIKELY
    ]


def decoded_changes(case: Case, problem: Problem, posterior: Searched, settings: Settings) -> list[int]:
    """Return the indices of the changes that a posterior holds."""
    n = len(case.series.values)
    indices = np.flatnonzero(posterior["best"][:n]).tolist()
    if not settings.is_free:
        return indices
    minds_lengths = isinstance(problem.hazard, HazardTables) and problem.hazard.by_age is not None
    if not minds_lengths and "moved" not in posterior:
        indices = with_diffuse_changes(indices, posterior["change"][:n])
    seen = [account.view.observed.rows for account in case.accounts]
    rows = seen[0] if len(seen) == 1 else np.unique(np.concatenate(seen))
    places = np.searchsorted(rows, indices).tolist()
    # A change within a gap is reported at the first value after it, unless that could make a segment too short.
    moved = {place: index for place, index in zip(places, indices, strict=True) if 0 < place < len(rows)}
    if case.accounts[0].shape.joins and settings.min_length is None:
        return rows[placed_bends(case.accounts[0], list(moved))].tolist()
    return rows[list(moved)].tolist() if settings.min_length is None else list(moved.values())
