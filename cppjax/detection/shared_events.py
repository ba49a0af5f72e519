"""`detect(panel=True)`: the events that a batch's series share, each under its own account.

The accounts are chosen one series at a time. The sampler of `panels/` then finds the events, and each series is
searched again with its own events added to its hazard.
"""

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
from cppjax.models.event_prior import EXPECTED_EVENTS, EventPrior
from cppjax.panels import shared_noise
from cppjax.panels.events import EventSummary
from cppjax.panels.panel import alignment_of, spans_of
from cppjax.panels.posterior import joint_posterior
from cppjax.runtime.batch import SeriesError
from cppjax.runtime.layout import padded_length
from cppjax.runtime.preparation import chances_of
from cppjax.runtime.progress import progress_bar


class Pooled(NamedTuple):
    cases: list[Case]  # with the events that name them in their hazards
    alignment: Alignment
    event: np.ndarray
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
    windows, events, _ = outcome = EventSummary.of(joint, alignment.time, [case.series.name for case in cases], spans)
    places = [joint.sampler.places[window.points] for window in windows]

    def informed(case: Case, rows: np.ndarray) -> Case:
        its_places = [each for each, event in zip(places, events, strict=True) if case.series.name in event.series]
        # A constant hazard is faster. But a named model's series are one batch, whose hazards must be of one kind.
        if not its_places and (settings.family is None or not events):
            return case
        added = joint.added_hazard * np.isin(np.arange(members.n), np.concatenate([[], *its_places]))
        return case._replace(problems=[_with_events(problem, added, rows) for problem in case.problems])

    return Pooled([*map(informed, cases, alignment.rows)], alignment, joint.event, outcome)


def _noise_notes(findings: list[Finding], pool: Pooled) -> list[str]:
    """`findings` are those of the pool's cases."""
    kept = [k for k, finding in enumerate(findings) if not finding.error]
    if not (kept and pool.outcome.events):
        return []
    columns = [
        [np.reshape(each, (findings[k].n, -1))[:, 0] for each in (measured(findings[k]), findings[k].bands)]
        for k in kept
    ]
    return shared_noise.notes_on(
        pool.alignment.placed([values - fit for values, fit in columns], kept), pool.outcome.events
    )


def _pool_of(cases: dict[int, Case | InputError], settings: Settings) -> tuple[list[int], Pooled | None]:
    """The places of the cases that can be used, and their pool. One that the model refuses gives way to its error."""
    usable = {place: case for place, case in sorted(cases.items()) if isinstance(case, Case)}
    places = list(usable)
    try:
        return places, _pooled(list(usable.values()), settings) if usable else None
    except SeriesError as error:
        cases |= {places[row]: InputError(f"The series {reason}") for row, reason in error.reasons.items()}
        return _pool_of(cases, settings)


def findings_in_panel(labelled: list[Labelled], settings: Settings) -> tuple[tuple[Finding, ...], SharedEvents | None]:
    """Each series' account is chosen alone. Its changes are then searched for with its events in its hazard."""
    _require_suited(settings)
    if usable := [series for series in labelled if not why_unusable(series)]:
        alignment_of(usable)  # it refuses what makes no panel, before the long work
    with progress_bar("Detecting", 1 / 3) as report:
        cases = in_groups(labelled, settings, lambda places: cases_of([labelled[k] for k in places], settings, True))
        report(1 / 3)
        places, pool = _pool_of(cases, settings)
        report(2 / 3)
        findings = find_all(labelled, settings, cases | dict(zip(places, pool.cases if pool else (), strict=True)))
    if pool is None:
        return findings, None
    doubts = pool.outcome.warned(_noise_notes([findings[place] for place in places], pool), stacklevel=4)
    return findings, SharedEvents(
        pool.alignment.time, pool.event, pool.outcome.events, (*pool.alignment.notes, *doubts)
    )
