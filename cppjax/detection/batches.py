"""Works through any number of series in groups, and sets aside those that fail.

Series of like length share a group, which is small enough to stay in memory. A series that cannot be analysed becomes a
finding with an error, so that it does not stop the rest.
"""

import collections
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from cppjax.detection import described, named
from cppjax.detection.cases import BYTES_A_VALUE, Case, cases_of
from cppjax.detection.findings import Finding
from cppjax.detection.settings import Settings
from cppjax.errors import InputError
from cppjax.io.labelled import Labelled
from cppjax.runtime import placement, resources
from cppjax.runtime.batch import SeriesError
from cppjax.runtime.layout import padded_length
from cppjax.runtime.progress import progress_bar
from cppjax.runtime.threads import in_threads

Result = TypeVar("Result")

VALUES_AT_ONCE = 2**17  # on a CPU; an accelerator takes as many as the host can hold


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
        return (described.under_accounts if settings.family is None else named.under_model)(cases, settings, dtype)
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


def why_unusable(series: Labelled) -> str | None:
    return series.error or ("The series has no values: all are missing." if np.isnan(series.values).all() else None)


def in_groups(
    labelled: list[Labelled], settings: Settings, work: Callable[[list[int]], Sequence[Result]]
) -> dict[int, Result]:
    """Work on the places of series of like length together, a bounded number at a time. It skips the unusable."""
    results, buckets = {}, collections.defaultdict(list)
    for place, series in enumerate(labelled):
        if not why_unusable(series):
            buckets[padded_length(len(series.values)), series.values.shape[1:]].append(place)
    on_cpu = placement.devices()[0].platform == "cpu"
    at_once = int(min(VALUES_AT_ONCE if on_cpu else math.inf, resources.host_budget() / BYTES_A_VALUE))
    groups = [
        places[start : start + size]
        for (n, channels), places in buckets.items()
        for size in [max(1, at_once // (n * math.prod(channels)))]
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

    findings = in_groups(labelled, settings, work)
    return tuple(
        findings.get(place) or _failed(series, settings, str(why_unusable(series)))
        for place, series in enumerate(labelled)
    )
