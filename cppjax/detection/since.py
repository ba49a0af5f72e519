"""`since=`, which keeps the changes that are new: those after a time, or those that an earlier result did not report.

Changes are matched by their times and not their indices, so that old rows may be dropped. A result remembers all that
the results before it reported. So a change is not new again when it comes back after a night on which it was missed.
"""

import dataclasses
import os
import reprlib
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from cppjax.detection.findings import Change, Reported
from cppjax.detection.result import Detection
from cppjax.errors import InputError
from cppjax.io.options import STORED_ENDINGS, SUMMARY_ENDINGS
from cppjax.io.text import label, plain
from cppjax.io.timeline import count_until, runs_forward
from cppjax.numerics.locations import windows_of


def read_since(since: object) -> Detection | Hashable:
    """Load the earlier result if `since` names a file. Anything else is a result already, or a time."""
    if since is None or isinstance(since, Detection):
        return since
    text = str(since).strip().lower()
    if text.endswith(SUMMARY_ENDINGS):
        raise InputError(f"{since} is only a summary. For since, save the earlier result with the ending .nc.")
    if isinstance(since, os.PathLike | str) and (text.endswith(STORED_ENDINGS) or os.path.isfile(since)):
        return Detection.load(since)
    if not pd.api.types.is_scalar(since) or text in ("", "nan", "nat", "<na>"):
        raise InputError(f"since must be one time, an earlier result or its file; not {reprlib.repr(since)}.")
    return since


def _as_reported(changes: Sequence[Any], time: pd.Index, before: dict[int, Reported]) -> list[Reported]:
    """Each may later be found in its interval, in the window of its probability, or where it was `before`."""
    reported = []
    for k, (_, near) in enumerate(windows_of([change.index for change in changes], len(time))):
        change, earlier_ends = changes[k], (before[k].first, before[k].last) if k in before else ()
        places = [*change.interval, near.start, near.stop - 1, *(_row_of(time, end) for end in earlier_ends)]
        at, first, last = (plain(time[place]) for place in (change.index, max(min(places), 0), max(places)))
        nature = (change.kind, change.direction) if isinstance(change, Change) else (None, None)
        reported.append(Reported(at, first, last, *nature))
    return reported


def _row_of(time: pd.Index, when: object) -> int:
    return count_until(time, when) - 1


def _headlines(detection: Detection) -> dict[str | None, tuple[Sequence[Any], pd.Index]]:
    """The changes and times of each series by its name, and the shared events under None."""
    events: dict[Any, Any] = {None: (detection.events, detection._shared.time)} if detection._shared else {}
    return {finding.name: (finding.changes, finding.time) for finding in detection if not finding.error} | events


def _matches(changes: Sequence[Any], time: pd.Index, earlier: list[Reported]) -> dict[int, int]:
    """Pair each change with at most one earlier change, the nearest pairs first. Return their positions."""
    pairs = []
    for old, (*times, kind, direction) in enumerate(earlier):
        place, first, last = (_row_of(time, each) for each in times)
        for new, change in enumerate(changes):
            is_opposite = isinstance(change, Change) and change.kind == kind and change.direction != direction
            if first <= change.interval[1] and change.interval[0] <= last and not is_opposite:
                pairs.append((abs(change.index - place), new, old))
    matches: dict[int, int] = {}
    for _, new, old in sorted(pairs):
        if new not in matches and old not in matches.values():
            matches[new] = old
    return matches


def _are_after(changes: Sequence[Any], time: pd.Index, since: Hashable) -> list[bool]:
    if not (count := count_until(time, since)) and not runs_forward(time):
        raise InputError(f"since={label(since)} is none of the data's labels, such as {label(time[0])}. Give one.")
    return [change.index >= count for change in changes]


def only_new(detection: Detection, since: Detection | Hashable) -> Detection:
    """Move each change that is not new to its finding's `earlier`, and leave out such events."""
    reported: dict[str | None, list[Reported]] = {}
    if isinstance(since, Detection):
        reported = dict(since._reported or {key: _as_reported(*each, {}) for key, each in _headlines(since).items()})
    is_new = {}
    for key, (changes, time) in _headlines(detection).items():
        matches = _matches(changes, time, earlier := reported.get(key, []))
        is_new[key] = (
            [k not in matches for k in range(len(changes))]
            if isinstance(since, Detection)
            else _are_after(changes, time, since)
        )
        unmatched = [each for k, each in enumerate(earlier) if k not in matches.values()]
        reported[key] = _as_reported(changes, time, {new: earlier[old] for new, old in matches.items()}) + unmatched

    def kept(changes: Sequence[Any], key: str | None, wanted: bool) -> tuple[Any, ...]:
        return tuple(change for k, change in enumerate(changes) if is_new[key][k] == wanted)

    findings = tuple(
        dataclasses.replace(
            each, changes=kept(each.changes, each.name, True), earlier=kept(each.changes, each.name, False)
        )
        for each in detection
    )
    shared = detection._shared and detection._shared._replace(events=kept(detection.events, None, True))
    return dataclasses.replace(detection, series=findings, _shared=shared, _reported=reported)
