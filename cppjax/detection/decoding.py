"""Decodes a posterior into a list of changes.

The start is the likeliest segmentation. A change that is likely, but has no one likely place, is then added, and a
change inside a gap is moved to the first value after it.
"""

import itertools

import numpy as np

from cppjax.detection.cases import Case
from cppjax.detection.search import Problem, Searched
from cppjax.detection.settings import Settings
from cppjax.hazards import HazardTables

LIKELY = 0.5
BESIDE = 2  # places either side of a change, in which no other is looked for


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
        width = max((high - low) // 6, 3)
        if high - low <= width + 2 or rest[low + 1 : high].sum() < LIKELY:
            continue
        sums = np.convolve(rest[low + 1 : high], np.ones(width), "valid")
        if sums.max() > LIKELY:
            first = low + 1 + int(sums.argmax())
            accepted.append(index := first + int(rest[first : first + width].argmax()))
            account_for(index, low, high)
            waiting += [(low, index), (index, high)]
    return sorted(accepted)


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
    return rows[list(moved)].tolist() if settings.min_length is None else list(moved.values())
