"""From labelled series to their changepoints, with nothing to tune."""

import collections
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cppjax.accounts import automatic
from cppjax.detection.findings import Change, Finding, read_changes
from cppjax.detection.result import Detection
from cppjax.engine.arrays import one_of, positive
from cppjax.engine.batch import Batch, ModelLike, SeriesError, batch_shape, family_of, prepare, takes_rows
from cppjax.engine.driver import padded_length
from cppjax.engine.progress import progress_bar
from cppjax.errors import DataWarning, InputError
from cppjax.inference import exact, jacobi
from cppjax.inference.smooth import solve as smooth
from cppjax.models import Model
from cppjax.models.serial import name_of
from cppjax.recursions.fitted import fitted
from cppjax.recursions.forward import slots_needed
from cppjax.tables.series import Labelled, collect, stack

EXACT_UP_TO = 1024
CANDIDATES = 256
VALUES_AT_ONCE = 2**18
MAX_HAZARD = 0.5
SHORT = 10  # a shorter series gets the hazard of one this long, or every other value would be a change


class Settings(NamedTuple):
    family: Any  # None for the automatic model
    sensitivity: float
    direction: str
    min_size: float
    method: str

    @property
    def name(self) -> str:
        return automatic.NAME if self.family is None else name_of(self.family)

    def keeps(self, change: Change) -> bool:
        if self.direction == "both" and not self.min_size:
            return True
        size = np.subtract(change.after, change.before)
        toward = {"both": abs(size), "up": size, "down": -size}[self.direction]
        return bool(np.any((toward > 0) & (toward >= self.min_size)))


def settings_from(model: ModelLike, sensitivity: float, direction: str, min_size: float, method: str) -> Settings:
    family = None if model is None or model == automatic.NAME else family_of(model)
    if isinstance(family, Model) and batch_shape(family):
        raise InputError("detect takes one model for all series. Pass a family's name to have it scaled to each.")
    return Settings(
        family,
        positive("sensitivity", sensitivity),
        one_of("direction", direction, ("both", "up", "down")),
        positive("min_size", min_size) if min_size else 0.0,
        one_of("method", method, ("exact", "jacobi")),
    )


def _search_by_jacobi(batch: Batch) -> dict[str, Any]:
    found = jacobi.solve(batch)
    last, second = found["last"], found["second_last"]
    best = np.zeros(last.shape, bool)
    for row in np.flatnonzero(last[:, 0] < 0.5):
        latest = 1 + last[row, 1:].argmax()
        best[row, latest] = True
        if second[row, 0] < 0.5 and latest > 1:
            best[row, 1 + second[row, 1:latest].argmax()] = True
    change = np.minimum(last + second, 1) * (np.arange(batch.n) > 0)
    distance = abs(last - exact.solve(batch)["last"]).sum(-1) / 2
    return {"best": best, "change": change, "changed": 1 - last[:, 0], "distance": distance}


def _analyse(group: list[Labelled], settings: Settings) -> list[Finding]:
    x, lengths = stack(group)
    hazard = np.minimum(settings.sensitivity / np.maximum(lengths, SHORT), MAX_HAZARD)
    if settings.family is None:
        prepare(x, "channels" if x.ndim == 3 else None, hazard, lengths)  # refuses what cleaning would hide
        ready = automatic.prepare(x)
        search, describe = prepare(*ready[:2], hazard, lengths), prepare(*ready[2:], hazard, lengths)
    else:
        search = describe = prepare(x, settings.family, hazard, lengths)
    if settings.method == "jacobi":
        method, found = "jacobi", _search_by_jacobi(search)
    else:
        slots = slots_needed(search, CANDIDATES if search.n > EXACT_UP_TO else None)
        method, found = "pruned" if slots else "exact", smooth(search, slots)
    bands, forecasts = fitted(describe, found["best"])

    findings = []
    for row, (series, n) in enumerate(zip(group, lengths, strict=True)):
        probability, own_bands = found["change"][row, :n], bands[row, :n]
        indices = np.flatnonzero(found["best"][row]).tolist()
        changes, segments = read_changes(indices, probability, own_bands[..., 0], series.time)
        findings.append(
            Finding(
                series.name,
                series.time,
                x[row, :n],
                settings.name,
                method,
                float(hazard[row]),
                float(found["changed"][row]),
                tuple(filter(settings.keeps, changes)),
                segments,
                probability,
                own_bands,
                forecasts[row],
                float(found["distance"][row]) if "distance" in found else None,
                series.notes,
            )
        )
    return findings


def _failed(series: Labelled, settings: Settings, reason: str) -> Finding:
    return Finding(series.name, series.time, series.values, settings.name, notes=series.notes, error=reason)


def _analyse_what_works(group: list[Labelled], settings: Settings) -> list[Finding]:
    """Set aside each series that raises, so that the rest finish."""
    places = list(range(len(group)))
    findings: dict[int, Finding] = {}
    while places:
        try:
            findings.update(zip(places, _analyse([group[k] for k in places], settings), strict=True))
            break
        except SeriesError as error:
            place = places.pop(error.index)
            findings[place] = _failed(group[place], settings, f"The series {error.reason}")
        except InputError as error:
            if len(group) == 1:
                return [_failed(group[0], settings, str(error))]
            half = len(group) // 2
            return _analyse_what_works(group[:half], settings) + _analyse_what_works(group[half:], settings)
    return [findings[place] for place in range(len(group))]


def find_all(labelled: list[Labelled], settings: Settings, report: Callable[[float], None]) -> tuple[Finding, ...]:
    """Analyse series of like length together, a bounded number at a time."""
    findings, buckets = {}, collections.defaultdict(list)
    for place, series in enumerate(labelled):
        if series.error or np.isnan(series.values).all():
            findings[place] = _failed(series, settings, series.error or "The series has no values: all are missing.")
        else:
            buckets[padded_length(len(series.values)), series.values.shape[1:]].append(place)
    for (n, _), places in buckets.items():
        size = max(2, VALUES_AT_ONCE // n)
        for start in range(0, len(places), size):
            some = places[start : start + size]
            findings.update(zip(some, _analyse_what_works([labelled[k] for k in some], settings), strict=True))
            report(len(findings) / len(labelled))
    return tuple(findings[place] for place in range(len(labelled)))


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
) -> Detection:
    """Find the changes in one series or many.

    A series that cannot be analysed is reported in its `Finding.error`, with a warning, and the rest finish.

    Args:
        data: An array with time last; a list or dict of series; or a pandas, Polars or xarray object.
        model: A model or a family's name. By default each segment is a level or a line, and lone spikes,
            rounding and some autocorrelation are allowed for.
        sensitivity: The number of changes expected before the data are seen. Raise it tenfold to miss
            fewer, and lower it tenfold for fewer false alarms.
        direction: Report "up" or "down" changes only, or "both".
        min_size: Report only changes of level at least this large, in the data's units.
        method: "exact", which prunes series of more than 1,024 values; or "jacobi", for the paper's last and
            second-to-last change.
        columns: The table's columns to analyse; by default, all that hold numbers.
        time: The table's time column, or xarray's time dimension; by default it is found.
        by: The column, or columns, that name the series in a long table.
        multivariate: Treat the columns, or an array's last axis, as one series whose channels change together.
    """
    settings = settings_from(model, sensitivity, direction, min_size, method)
    labelled = collect(data, columns=columns, time=time, by=by, rows=wants_rows(settings.family, multivariate))
    with progress_bar("Detecting") as report:
        findings = find_all(labelled, settings, report)
    if failed := [finding for finding in findings if finding.error]:
        first = f"{failed[0].name}: {failed[0].error}"
        if len(failed) == len(findings):
            raise InputError(first)
        warnings.warn(f"{len(failed)} of {len(findings)} series failed. {first}", DataWarning, stacklevel=3)
    return Detection(findings, settings.family)


def wants_rows(family: Any, multivariate: bool) -> bool:
    if multivariate and family is not None and not takes_rows(family):
        raise InputError(
            f'The model {name_of(family)} takes one column. For several, use "channels" or "multivariate-normal".'
        )
    return multivariate or (family is not None and takes_rows(family))
