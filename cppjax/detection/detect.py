"""From labelled series to their changepoints, with nothing to tune."""

import collections
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from cppjax.detection import described, named, shared_events
from cppjax.detection.cases import Case, cases_of
from cppjax.detection.findings import Finding
from cppjax.detection.result import Detection
from cppjax.detection.settings import Settings, settings_from, wants_rows
from cppjax.detection.shared_events import Pooled, SharedEvents
from cppjax.engine import placement, resources
from cppjax.engine.batch import ModelLike
from cppjax.engine.progress import progress_bar
from cppjax.engine.series_error import SeriesError
from cppjax.engine.sizes import padded_length
from cppjax.engine.threads import in_threads
from cppjax.errors import AccuracyWarning, DataWarning, InputError
from cppjax.panels.panel import alignment_of
from cppjax.tables.labelled import Labelled
from cppjax.tables.series import collect
from cppjax.tables.side import side_from

Result = TypeVar("Result")

VALUES_AT_ONCE = 2**17  # on a CPU; an accelerator takes as many as the host can hold
BYTES_A_VALUE = 400


def _failed(series: Labelled, settings: Settings, reason: str) -> Finding:
    return Finding(
        series.name, series.time, series.values, settings.name, notes=series.notes, error=reason, read=series.read
    )


def _analyse_what_works(cases: list[Case], settings: Settings) -> list[Finding]:
    """Set aside the series that the recursions refuse, so that the rest finish. A check names all that fail it."""
    if not cases:
        return []
    dtype = np.result_type(*(case.series.values.dtype for case in cases))
    try:
        return (described if settings.family is None else named).findings_of(cases, settings, dtype)
    except SeriesError as error:
        reasons = error.reasons
    except InputError as error:
        if len(cases) == 1:
            return [_failed(cases[0].series, settings, str(error))]
        half = len(cases) // 2
        return _analyse_what_works(cases[:half], settings) + _analyse_what_works(cases[half:], settings)
    rest = iter(_analyse_what_works([case for k, case in enumerate(cases) if k not in reasons], settings))
    return [
        _failed(case.series, settings, f"The series {reasons[k]}") if k in reasons else next(rest)
        for k, case in enumerate(cases)
    ]


def _with_failures(group: list[Labelled], outcomes: Sequence[Case | InputError], settings: Settings) -> list[Finding]:
    findings = iter(_analyse_what_works([case for case in outcomes if isinstance(case, Case)], settings))
    return [
        next(findings) if isinstance(outcome, Case) else _failed(series, settings, str(outcome))
        for series, outcome in zip(group, outcomes, strict=True)
    ]


def _unusable(series: Labelled) -> str | None:
    return series.error or ("The series has no values: all are missing." if np.isnan(series.values).all() else None)


def _in_groups(
    labelled: list[Labelled], settings: Settings, work: Callable[[list[int]], Sequence[Result]]
) -> dict[int, Result]:
    """Work on the places of series of like length together, a bounded number at a time. It skips the unusable."""
    results, buckets = {}, collections.defaultdict(list)
    for place, series in enumerate(labelled):
        if not _unusable(series):
            buckets[padded_length(len(series.values)), series.values.shape[1:]].append(place)
    on_cpu = placement.devices()[0].platform == "cpu"
    at_once = VALUES_AT_ONCE if on_cpu else int(resources.host_budget() / BYTES_A_VALUE)
    groups = [
        places[start : start + size]
        for (n, _), places in buckets.items()
        for size in [max(2, at_once // n)]
        for start in range(0, len(places), size)
    ]
    # While one group is in the recursions, NumPy chooses the accounts of the next.
    threads = min(2, resources.cores()) if on_cpu and settings.family is None else 1
    with progress_bar("Detecting", 1 / max(len(groups), 1)) as report:
        in_threads(lambda some: results.update(zip(some, work(some), strict=True)), groups, threads, report)
    return results


def find_all(
    labelled: list[Labelled], settings: Settings, cases: dict[int, Case | InputError] | None = None
) -> tuple[Finding, ...]:
    """`cases` are the series' own, by place, if they have been made already."""

    def work(places: list[int]) -> list[Finding]:
        group = [labelled[place] for place in places]
        return _with_failures(
            group, cases_of(group, settings) if cases is None else [cases[k] for k in places], settings
        )

    findings = _in_groups(labelled, settings, work)
    return tuple(
        findings.get(place) or _failed(series, settings, str(_unusable(series)))
        for place, series in enumerate(labelled)
    )


def _pooled(cases: dict[int, Case | InputError], settings: Settings) -> tuple[list[int], Pooled | None]:
    """The places of the cases that can be used, and their pool. One that the model refuses gives way to its error."""
    usable = {place: case for place, case in sorted(cases.items()) if isinstance(case, Case)}
    places = list(usable)
    try:
        return places, shared_events.pooled(list(usable.values()), settings) if usable else None
    except SeriesError as error:
        cases |= {places[row]: InputError(f"The series {reason}") for row, reason in error.reasons.items()}
        return _pooled(cases, settings)


def _as_panel(labelled: list[Labelled], settings: Settings) -> tuple[tuple[Finding, ...], SharedEvents | None]:
    """Each series' account is chosen alone. Its changes are then searched for with its events in its hazard."""
    shared_events.require_suited(settings)
    if usable := [series for series in labelled if not _unusable(series)]:
        alignment_of(usable)  # it refuses what makes no panel, before the long work
    with progress_bar("Detecting", 1 / 3) as report:
        cases = _in_groups(labelled, settings, lambda places: cases_of([labelled[k] for k in places], settings))
        report(1 / 3)
        places, pool = _pooled(cases, settings)
        report(2 / 3)
        findings = find_all(labelled, settings, cases | dict(zip(places, pool.cases if pool else (), strict=True)))
    if pool is None:
        return findings, None
    of_noise = shared_events.noise_notes([findings[place] for place in places], pool)
    for notes, kind in ((pool.doubts, AccuracyWarning), (of_noise, DataWarning)):
        for note in notes:
            warnings.warn(note, kind, stacklevel=4)
    return findings, pool.shared._replace(notes=(*pool.shared.notes, *of_noise))


def detection_of(labelled: list[Labelled], settings: Settings, panel: bool = False) -> Detection:
    """It raises if no series could be analysed. Other failures are the caller's to make known."""
    findings, shared = _as_panel(labelled, settings) if panel else (find_all(labelled, settings), None)
    if all(finding.error for finding in findings):
        raise InputError(f"{findings[0].name}: {findings[0].error}")
    return Detection(findings, settings.family, settings.pins, shared)


def detect(
    data: Any,
    model: ModelLike = None,
    *,
    sensitivity: float = 1.0,
    direction: str = "both",
    min_size: float = 0.0,
    method: str = "exact",
    columns: Any = None,
    time: Any = None,
    by: Any = None,
    multivariate: bool = False,
    changes: int | None = None,
    max_changes: int | None = None,
    min_length: int | None = None,
    hazard: Any = None,
    season: Any = "auto",
    noise: str = "auto",
    shape: str = "auto",
    scale: str = "auto",
    covariates: Any = None,
    errors: Any = None,
    exposure: Any = None,
    trials: Any = None,
    panel: bool = False,
) -> Detection:
    """Find the changes in one series or many.

    A series that cannot be analysed is reported in its `Finding.error`, with a warning, and the rest finish.

    Args:
        data: An array with time last; a list or dict of series; or a pandas, Polars or xarray object.
        model: A model or a family's name. By default, accounts of the series compete by their evidence: each
            is a scale, seasons, a law of noise and a shape of segment.
        sensitivity: A factor on the number of changes expected. Raise it tenfold to miss
            fewer, and lower it tenfold for fewer false alarms.
        direction: Report "up" or "down" changes only, or "both".
        min_size: Report only changes of level at least this large, in the data's units.
        method: "exact", which prunes series of more than 1,024 values; or "jacobi", for the paper's last and
            second-to-last change.
        columns: The table's columns to analyse; by default, all that hold numbers.
        time: The table's time column, or xarray's time dimension; by default it is found.
        by: The column, or columns, that name the series in a long table.
        multivariate: Treat the columns, or an array's last axis, as one series. A change may move all of its
            channels or a few, and they may be correlated.
        changes: Find exactly this many changes.
        max_changes: Find at most this many.
        min_length: Every segment has at least this many values.
        hazard: The prior probability of a change at each index, a distribution of it, or a prior from
            `cppjax.hazards`. "elapsed" makes it follow the time between values, as does a mean time between
            changes such as "30D".
        season: A period in values, or several; None for no season; or "auto" to look for them.
        noise: Pins the default model's noise: "independent", "correlated", "walk", "ranks", "histogram" or "waveform".
        shape: Pins its segments to be each a "level", or to be free to be a "line".
        scale: Pins the scale on which it sees the values: "linear", "log", "sqrt" or "ranks".
        covariates: Columns whose effect on the values is to be allowed for. This and the next three are each given
            by name, or as numbers.
        errors: The column of the values' error bars.
        exposure: The column of what counts were counted over, such as hours. Changes are then in the rate.
        trials: The column of the number of trials, of which the values are the successes.
        panel: Also find the events that several series share, as `cppjax.panel` does, and let them inform each series.
    """
    given = locals()
    settings = settings_from(model, **{name: given[name] for name in Settings._fields[1:]})
    side = side_from(covariates, errors, exposure, trials)
    rows = wants_rows(settings.family, multivariate, side)
    labelled = collect(data, columns=columns, time=time, by=by, rows=rows, side=side)
    detection = detection_of(labelled, settings, panel)
    if failed := [finding for finding in detection if finding.error]:
        first = f"{failed[0].name}: {failed[0].error}"
        warnings.warn(f"{len(failed)} of {len(detection)} series failed. {first}", DataWarning, stacklevel=2)
    return detection
