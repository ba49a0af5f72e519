"""Assembles a `Finding` from a posterior and its decoded changes, whether or not a model was named.

A change's probability is the posterior mass near it, and its interval is the shortest that holds 90% of the mass that
is nearer to it than to any other.
"""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cppjax.detection.cases import Case
from cppjax.detection.contrasts import Description
from cppjax.detection.findings import Change, Finding, Segment, windows_of
from cppjax.detection.search import Searched
from cppjax.detection.settings import Settings
from cppjax.hazards import HazardTables, UnknownRate, with_value
from cppjax.io.timeline import is_uneven
from cppjax.numerics.quantiles import shortest_interval

if TYPE_CHECKING:
    pass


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
    series = case.series
    return Finding(
        series.name,
        series.time,
        series.values.astype(float),
        settings.name,
        posterior["method"],
        _typical_hazard(case, settings, posterior),
        float(posterior["changed"]),
        tuple(filter(settings.keeps, changes)),
        segments,
        posterior["change"][: len(series.values)].astype(float),
        bands[:-1],
        bands[-1],
        float(posterior["distance"]) if "distance" in posterior else None,
        (*series.notes, *notes, *_hazard_notes(case, settings)),
        read=series.read,
        shared=posterior.get("shared"),
        _side=dict(series.side),
        **fields,
    )


def read_changes(
    indices: list[int], probability: np.ndarray, level: np.ndarray, time: pd.Index, descriptions: list[Description]
) -> list[Change]:
    changes = []
    for index, (nearest, window), description in zip(
        indices, windows_of(indices, len(probability)), descriptions, strict=False
    ):
        low, near = nearest.start, probability[window].sum()
        first, last = shortest_interval(probability[nearest], index - low)
        kind, direction, size, _, channels = description
        levels = level[index - 1].tolist(), level[index].tolist()
        changes.append(
            Change(
                index,
                time[index],
                float(min(near, 1)),
                (low + first, low + last),
                *levels,
                kind,
                direction,
                size,
                channels,
            )
        )
    return changes


def segments_between(indices: list[int], level: np.ndarray) -> tuple[Segment, ...]:
    bounds = itertools.pairwise([0, *indices, len(level)])
    return tuple(Segment(start, stop, level[start].tolist(), level[stop - 1].tolist()) for start, stop in bounds)
