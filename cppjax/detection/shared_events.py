"""`detect(panel=True)`: the events that a batch's series share, each under its own account.

The accounts are chosen one series at a time. The sampler of `panels/` then finds the events, and each series is
searched again with its own events added to its hazard.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cppjax.detection.batches import find_all, in_groups, why_unusable
from cppjax.detection.cases import Case, cases_of
from cppjax.detection.findings import Finding, SharedEvents, measured
from cppjax.detection.sampled import members_of
from cppjax.detection.search import Problem
from cppjax.detection.settings import Settings
from cppjax.errors import InputError
from cppjax.hazards import HazardTables, per_step
from cppjax.io.aligning import Alignment
from cppjax.io.labelled import Labelled
from cppjax.models.error_bars import takes_any_number
from cppjax.models.event_prior import EXPECTED_EVENTS, EventPrior
from cppjax.panels import shared_noise
from cppjax.panels.events import EventSummary
from cppjax.panels.panel import alignment_of, spans_of
from cppjax.panels.posterior import PanelPosterior, joint_posterior
from cppjax.panels.shared_noise import CommonNoise
from cppjax.runtime.batch import SeriesError
from cppjax.runtime.layout import padded_length
from cppjax.runtime.preparation import chances_of
from cppjax.runtime.progress import progress_bar


class Pooled(NamedTuple):
    alignment: Alignment
    joint: PanelPosterior
    outcome: EventSummary


def _require_suited(settings: Settings) -> None:
    if settings.method != "exact" or not isinstance(settings.hazard, float | None):
        raise InputError('A panel takes method="exact", and a number or nothing for hazard. Leave those out, or panel.')
    if settings.joins:
        raise InputError('A panel needs segments that are independent, and joined lines are not. Use shape="line".')


def _with_events(problem: Problem, added: np.ndarray, rows: np.ndarray) -> Problem:
    """An event between two of the series' own times acts at the later."""
    n, log_stays = len(rows), np.cumsum(np.log1p(-added))[rows]
    chances = problem.hazard
    if not isinstance(chances, HazardTables):
        chances = chances_of(per_step(np.full(n, chances)), n, padded_length(n))
    by_time = np.array(chances.by_time)
    by_time[1, 1:n] *= np.where(by_time[0, 1:n] > 0, np.exp(np.diff(log_stays)), 1)
    by_time[0, 1:n] = 1 - by_time[1, 1:n]
    return problem._replace(hazard=HazardTables(by_time, chances.by_age))


def _pooled(cases: list[Case], settings: Settings) -> Pooled:
    """A `SeriesError` names the cases that the model refuses."""
    alignment = alignment_of([case.series for case in cases])
    placed = [alignment.placed([case.problems[0].x], [k])[0] for k, case in enumerate(cases)]
    members = members_of([case.problems[0]._replace(x=x) for case, x in zip(cases, placed, strict=True)], settings)
    prior = EventPrior.of(len(cases), members.n, settings.hazard, settings.sensitivity * EXPECTED_EVENTS)
    joint = joint_posterior(members, prior, 0, None, until_enough=True)
    spans = np.concatenate([spans_of(x[None]) for x in placed])
    names = [case.series.name for case in cases]
    return Pooled(alignment, joint, EventSummary.of(joint, alignment.time, names, spans))


def _informed(case: Case, rows: np.ndarray, pool: Pooled, settings: Settings) -> Case:
    """Add the events that name a series to its hazard."""
    (windows, events, _), joint = pool.outcome, pool.joint
    named = [window for window, event in zip(windows, events, strict=True) if case.series.name in event.series]
    # A constant hazard is faster. But a named model's series are one batch, whose hazards must be of one kind.
    if not named and (settings.family is None or not events):
        return case
    places = joint.sampler.places[[point for window in named for point in window.points]]
    added = joint.added_hazard * np.isin(np.arange(len(joint.event)), places)
    return case._replace(problems=[_with_events(problem, added, rows) for problem in case.problems])


def _residuals(findings: Sequence[Finding], alignment: Alignment) -> np.ndarray:
    """`(series, n)` Those of each first channel, on the common times."""

    def of(finding: Finding) -> np.ndarray:
        if finding.error:
            return np.full(finding.n, np.nan)
        return np.subtract(*(np.reshape(each, (finding.n, -1))[:, 0] for each in (measured(finding), finding.bands)))

    return alignment.placed([*map(of, findings)])


def _cases(labelled: list[Labelled], settings: Settings) -> dict[int, Case | InputError]:
    return in_groups(labelled, settings, lambda places: cases_of([labelled[k] for k in places], settings, True))


def _common_noise(cases: list[Case], settings: Settings) -> CommonNoise | None:
    """Return the noise that the series share, if there is some and their model can take the values without it."""
    series = [case.series for case in cases]
    is_real = settings.family is None or takes_any_number(settings.family)
    if not is_real or any(one.values.ndim > 1 or {"exposure", "trials"} & set(one.side) for one in series):
        return None
    alignment = alignment_of(series)
    return shared_noise.common_noise(
        alignment.placed([one.values for one in series]),
        lambda: _residuals(find_all(series, settings, dict(enumerate(cases))), alignment),
    )


def _pool_of(
    cases: dict[int, Case | InputError], settings: Settings
) -> tuple[dict[int, Case], Pooled, CommonNoise | None] | None:
    """Return the cases that can be used, their pool, and their common noise. One that is refused becomes an error."""
    usable = {place: case for place, case in sorted(cases.items()) if isinstance(case, Case)}
    if not (pooled := list(usable.values())):
        return None
    if common := _common_noise(pooled, settings):
        parts = zip(pooled, common.parts, alignment_of([case.series for case in pooled]).rows, strict=True)
        cleaned = [dataclasses.replace(one.series, values=one.series.values - part[rows]) for one, part, rows in parts]
        again = _cases(cleaned, settings)
        pooled = [new if isinstance(new := again[k], Case) else old for k, old in enumerate(pooled)]
    try:
        return usable, _pooled(pooled, settings), common
    except SeriesError as error:
        cases |= {list(usable)[row]: InputError(f"The series {reason}") for row, reason in error.reasons.items()}
        return _pool_of(cases, settings)


def findings_in_panel(labelled: list[Labelled], settings: Settings) -> tuple[tuple[Finding, ...], SharedEvents | None]:
    """Each series' account is chosen alone. Its changes are then searched for with its events in its hazard."""
    _require_suited(settings)
    if usable := [series for series in labelled if not why_unusable(series)]:
        alignment_of(usable)  # it refuses what makes no panel, before the long work
    with progress_bar("Detecting", 1 / 3) as report:
        cases = _cases(labelled, settings)
        report(1 / 3)
        if (found := _pool_of(cases, settings)) is None:
            return find_all(labelled, settings, cases), None
        (pooled, pool, common), (alignment, joint, outcome) = found, found[1]
        report(2 / 3)
        for (place, case), rows in zip(pooled.items(), alignment.rows, strict=True):
            cases[place] = _informed(case, rows, pool, settings)
        findings = find_all(labelled, settings, cases)
    residuals = _residuals([findings[place] for place in pooled], alignment) - (common.parts if common else 0)
    doubts = outcome.warned(shared_noise.notes_on(residuals, outcome.events, common), stacklevel=4)
    notes = (*alignment.notes, *[shared_noise.TAKEN_OUT] * bool(common), *doubts)
    return findings, SharedEvents(alignment.time, joint.event, outcome.events, notes)
