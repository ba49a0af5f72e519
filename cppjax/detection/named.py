"""Builds findings under a model that the user has named.

The changes are those of the likeliest segmentation, and the bands are the model's own. If the default account explains
the series far better with far fewer changes, a note says so.
"""

import dataclasses
import itertools

import numpy as np

from cppjax.detection import search
from cppjax.detection.cases import Case, observed_channels
from cppjax.detection.contrasts import (
    NOTHING,
    Description,
    at_indices,
    contrasts_of,
    descriptions_of,
    fit_at,
    strongest_of,
)
from cppjax.detection.described import described_changes
from cppjax.detection.findings import Change, Finding, with_labels
from cppjax.detection.search import Searched
from cppjax.detection.settings import Settings
from cppjax.detection.slopes import with_slopes
from cppjax.detection.summary import finding_of, read_changes, segments_between
from cppjax.errors import InputError
from cppjax.io.labelled import Labelled
from cppjax.io.stored_models import OF_ONE_PARAMETER, OF_RATES
from cppjax.numerics.locations import are_jumps
from cppjax.runtime import jobs
from cppjax.selection.account import Account, Pins
from cppjax.selection.choice import winners_of
from cppjax.selection.noises.joined import AboutJoined
from cppjax.selection.observed import places_among
from cppjax.selection.pieces import fit_pieces
from cppjax.selection.regressors.shared import Regressors
from cppjax.selection.scales import Scale
from cppjax.selection.shapes import Joined

MISFIT = 0.1  # log evidence a value, by which another account must beat a named model to be worth a note
LEAST_MISFIT = 10.0
BANDED_BY_MEDIAN = ("log-normal", "histogram")  # so their levels are taken from the values
WITH_LINES = ("trend", "level-or-trend", "mixture")


def _misfit(series: Labelled, name: str, count: int, log_evidence: float) -> list[str]:
    """A note if a named model has had to spend changes on what another account explains as noise."""
    if count < 2 or series.values.ndim > 1 or name in ("categorical", "bernoulli"):
        return []
    try:
        (account,) = winners_of(observed_channels(series, Pins()), Pins())
    except InputError:
        return []
    is_far_likelier = account.log_evidence - log_evidence > max(MISFIT * len(series.values), LEAST_MISFIT)
    if not is_far_likelier or 2 * len(account.changes) >= count:
        return []
    other = "negative-binomial" if name == "poisson" else "robust" if len(account.view.spikes) else "histogram"
    other = "trend" if account.shape.lines else "autoregressive" if account.noise.carried else other
    advice = "Leave out the model" + (f', or try "{other}".' if other != name and not account.view.regressors else ".")
    return [f"The model {name} does not fit, so these changes may be false: {account} is far likelier. {advice}"]


def _channel(
    values: np.ndarray, weights: np.ndarray, indices: list[int], name: str
) -> tuple[list[Description], np.ndarray]:
    """Its nature at each change, and the least-squares level at every row."""
    rows = np.flatnonzero(~np.isnan(values * weights))
    if not len(rows):
        return [NOTHING] * len(indices), np.full(len(values), np.nan)
    places = places_among(rows, indices)
    pieces = fit_pieces(
        values[rows], rows * 1.0, weights[rows] / weights[rows].mean(), np.array([0, *places]), name in WITH_LINES
    )
    kinds, otherwise = (
        (("level",), "level") if name in OF_ONE_PARAMETER else (("level", "slope", "spread"), "distribution")
    )
    descriptions = descriptions_of(
        contrasts_of(pieces, rows * 1.0, least=1e-12 * values[rows].var() + 1e-200), kinds, otherwise
    )
    every = np.arange(len(values))
    return at_indices(rows, places, descriptions, indices), pieces.at(
        np.searchsorted(rows[pieces.starts[1:] - 1], every), every
    )


def _finding(case: Case, settings: Settings, posterior: Searched, bands: np.ndarray) -> Finding:
    series, name = case.series, settings.name
    n, indices = len(series.values), np.flatnonzero(posterior["best"]).tolist()
    table = series.values.reshape(n, -1).astype(float)
    columns = table[:, : bands[0].size // 3].T
    if np.isnan(bands).all():  # the model cannot say what its values are like
        for low, high in zip([0, *indices], [*indices, n + 1], strict=True):
            known = columns[0, low:high][~np.isnan(columns[0, low:high])]
            bands[low:high] = np.quantile(known, [0.5, 0.025, 0.975]) if len(known) else np.nan
    if name in OF_RATES and table.shape[1] == 2:
        sizes = np.where(table[:, 1] > 0, table[:, 1], np.nan)
        channel, level = _channel(table[:, 0] / sizes, sizes, indices, name)
        channels = [channel]
    else:
        fits = [_channel(column, np.ones(n), indices, name) for column in columns]
        channels = [descriptions for descriptions, _ in fits]
        level = fits[0][1] if name in BANDED_BY_MEDIAN else bands[:-1, ..., 0]
    names = series.channel_labels[: len(channels)] * (len(channels) > 1)
    descriptions = strongest_of(channels, names)
    changes = read_changes(indices, posterior["change"][:n].astype(float), level, series.time, descriptions)
    is_checked = settings.allowed is None and "log_evidence" in posterior
    notes = _misfit(series, name, len(indices), posterior["log_evidence"]) if is_checked else []
    return finding_of(
        case, settings, posterior, changes, segments_between(indices, level), bands, notes, channels=names
    )


def _of_joined(case: Case, settings: Settings, posterior: Searched) -> Finding:
    """Describe the changes by least squares, with lines that join except where a jump is the likelier kind."""
    series, indices = case.series, np.flatnonzero(posterior["best"]).tolist()
    ((observed,),), times = observed_channels(series, Pins()), case.problems[0].model.times
    times = np.append(times, times[-1] * (1 + 1 / max(len(times) - 1, 1)))[: len(series.values) + 1]  # and the next
    observed = dataclasses.replace(observed, frame=observed.frame._replace(times=times))
    jumps = list(itertools.compress(indices, are_jumps(indices, posterior["change"], posterior["jump"])))
    shape = Joined(breaks=tuple(places_among(observed.rows, jumps)))
    account = Account(Scale().view(observed, Regressors()), AboutJoined(0.0, 1.0, 1.0, 1.0, 1.0), shape, 0.0)
    changes, bands = described_changes(series, (account,), [fit := fit_at(account, indices)], indices, posterior)

    def of_its_kind(change: Change) -> Change:
        way = "up" if np.greater(change.after, change.before) else "down"
        return with_labels(dataclasses.replace(change, kind="level", direction=way), series.time)

    changes = [of_its_kind(change) if change.index in jumps else change for change in changes]
    segments = with_slopes(segments_between(indices, bands.level[:-1]), account, fit, times[-2])
    return finding_of(case, settings, posterior, changes, segments, bands.values, [])


def under_model(cases: list[Case], settings: Settings, dtype: np.dtype) -> list[Finding]:
    if settings.joins:
        posteriors = search.search_each([case.problems[0] for case in cases], list(range(len(cases))), settings, dtype)
        return [_of_joined(case, settings, posterior) for case, posterior in zip(cases, posteriors, strict=True)]
    posteriors, ready = search.search(
        search.stacked([case.problems[0] for case in cases], settings, dtype, True), settings
    )
    all_bands, forecasts = jobs.run_fitted(ready.full, np.stack([posterior["best"] for posterior in posteriors]))
    return [
        _finding(
            case, settings, posterior, np.concatenate([bands[: len(case.series.values)], forecast[None]]).astype(float)
        )
        for case, posterior, bands, forecast in zip(cases, posteriors, all_bands, forecasts, strict=True)
    ]
