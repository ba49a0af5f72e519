"""Links a change to the later one that undoes it, so that an outage reads as one episode."""

import dataclasses
from typing import Any

import numpy as np

from cppjax.detection.findings import Change

LEFT_OVER = 0.3  # of a change of level, that may remain when it is undone
LIKE_SIZES = 2.0  # a factor between the sizes of a change of another kind and of its undoing
MOST_STAGES = 3  # changes before the return


def _undoes(last: Change, first: Change, are_neighbours: bool) -> bool:
    if last.kind != first.kind or set(last.channels) != set(first.channels):
        return False
    is_back = are_neighbours and last.direction != first.direction
    if first.kind != "level":  # after two bends the slope may be as it was, but the level is not
        is_alike = 1 / LIKE_SIZES < (last.size or 0) / ((first.size or 0) + 1e-100) < LIKE_SIZES
        return is_back and is_alike and first.kind not in ("slope", "distribution")
    levels: Any = first.before, first.after, last.before, last.after
    if isinstance(first.before, list):
        levels = max(zip(*levels, strict=True), key=lambda each: abs(each[1] - each[0]))
    before, during, until, after = levels
    # On a trend the level has moved on meanwhile, so it is enough that the two steps cancel.
    left_over = min(abs(after - before), abs(after - until + during - before) if is_back else np.inf)
    return left_over < LEFT_OVER * abs(during - before)


def linked(changes: list[Change]) -> list[Change]:
    """Give `reverts_at` to the changes of each episode but its last, which opens no other."""
    changes, first = list(changes), 0
    while first < len(changes):
        later = range(first + 1, min(first + 1 + MOST_STAGES, len(changes)))
        last = next((k for k in later if _undoes(changes[k], changes[first], k == first + 1)), first)
        changes[first:last] = [
            dataclasses.replace(each, reverts_at=changes[last].index) for each in changes[first:last]
        ]
        first = last + 1
    return changes
