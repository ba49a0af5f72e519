"""Builds findings under the default accounts.

Each series' posterior is decoded, its changes are ranked as headline or minor, and the segments are fitted between
those of the headline.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from cppjax.detection import channels, sampled, search
from cppjax.detection.cases import Case
from cppjax.detection.contrasts import among, bands_of, descriptions_at, fit_at, strongest_of
from cppjax.detection.findings import Change, Finding, with_labels
from cppjax.detection.headline import headline
from cppjax.detection.search import Searched
from cppjax.detection.settings import Settings
from cppjax.detection.slopes import with_slopes
from cppjax.detection.summary import BESIDE, decoded_changes, finding_of, likely_among, read_changes, segments_between
from cppjax.io.labelled import Labelled
from cppjax.io.timeline import elapsed
from cppjax.numerics.locations import NEAR, windows_of
from cppjax.runtime import threads
from cppjax.selection.account import Account, Bands, SegmentFit
from cppjax.selection.coupling import Coupling
from cppjax.selection.extras.transitions import transitions_in


class Ranked(NamedTuple):
    """The changes that a posterior holds, and the bands between those of the headline."""

    headline: list[Change]
    minor: list[Change]
    bands: Bands
    fit: SegmentFit | None = None  # of a series that has one channel


def described_changes(
    series: Labelled, accounts: tuple[Account, ...], fits: list[SegmentFit], indices: list[int], posterior: Searched
) -> tuple[list[Change], Bands]:
    """With every channel starting anew at each change."""
    bands, probability = bands_of(accounts, fits, series.values.ndim > 1), posterior["change"][: len(series.values)]
    each = [descriptions_at(account, fit, indices) for account, fit in zip(accounts, fits, strict=True)]
    descriptions = strongest_of(each, series.channel_labels)
    return read_changes(indices, probability.astype(float), bands.level, series.time, descriptions), bands


def _across_transitions(changes: list[Change], case: Case, posterior: Searched, level: np.ndarray) -> list[Change]:
    """Move a change that ends a transition to where it is half done, and `level` with it. Its interval covers it."""

    def across(change: Change, first: int, middle: int) -> Change:
        low, high = min(first, change.interval[0]), max(change.index, change.interval[1])
        probability = min(max(float(posterior["change"][low : high + 1].sum()), change.probability), 1.0)
        level[middle : change.index] = level[change.index]
        moved = dataclasses.replace(change, index=middle, interval=(low, high), probability=probability)
        return with_labels(moved, case.series.time)

    for first, middle, last in transitions_in(case.accounts[0].view.observed):
        if ending := next((change for change in changes if first < change.index <= last + 1 + BESIDE), None):
            changes = [across(each, first, middle) if each is ending else each for each in changes]
    return changes


def _of_one_channel(case: Case, held: list[int], posterior: Searched, settings: Settings) -> Ranked:
    fit, indices = fit_at(account := case.accounts[0], held), held
    changes, bands = described_changes(case.series, case.accounts, [fit], held, posterior)
    if settings.is_free:
        likely = held if account.noise.is_rough else likely_among(held, posterior["change"][: len(case.series.values)])
        places = headline(account, fit if likely == held else fit_at(account, likely))
        indices = among(likely, account, places) if len(places) < len(held) else held
    if minor := [change for change in changes if change.index not in indices]:
        fit, forecast = fit_at(account, indices), bands.values[-1]
        changes, bands = described_changes(case.series, case.accounts, [fit], indices, posterior)
        if account.shape.joins:  # a gentle bend still says where the line is going
            bands.values[-1] = forecast
    if settings.is_free and settings.min_length is None:
        changes = _across_transitions(changes, case, posterior, bands.level)
    return Ranked(changes, minor, bands, fit)


def _of_channels(case: Case, coupling: Coupling, held: list[int], posterior: Searched, settings: Settings) -> Ranked:
    series, moved = case.series, None
    if "moved" in posterior:  # a change in a gap has been put off to the next value
        moved = posterior["moved"][np.searchsorted(np.flatnonzero(posterior["best"]), held, "right") - 1]
    every = channels.named_changes(case.accounts, coupling, held, moved, settings.is_free)

    def described(some: list[channels.ChannelChange]) -> tuple[list[Change], Bands]:
        """Each channel starts anew only at the changes that name it."""
        fits = [
            fit_at(account, [each.at for each in some if channel in each.description.channels])
            for channel, account in enumerate(case.accounts)
        ]
        bands, labels = bands_of(case.accounts, fits, True), dict(enumerate(series.channel_labels))
        descriptions = [
            description._replace(channels=tuple(labels[int(k)] for k in description.channels))
            for _, description, _ in some
        ]
        probability = posterior["change"][: len(series.values)].astype(float)
        return read_changes([each.at for each in some], probability, bands.level, series.time, descriptions), bands

    changes, bands = described(every)
    if minor := [change for change, each in zip(changes, every, strict=True) if not each.is_headline]:
        changes, bands = described([each for each in every if each.is_headline])
    return Ranked(changes, minor, bands)


def _notes(case: Case) -> list[str]:
    series, notes = case.series, []
    if held := max(account.view.observed.held for account in case.accounts):
        notes.append(
            f"Readings are carried forward: {held:,} rows only repeat the last one, and were taken as missing."
        )
    if count := max(account.view.observed.interpolated for account in case.accounts):
        notes.append(f"{count:,} values lie on lines between others, as if interpolated, and were taken as missing.")
    if series.side:
        has_value = ~np.isnan(series.values).reshape(len(series.values), -1).all(1)
        lost = np.sum(has_value & np.isnan(list(series.side.values())).any(0))
        which, them = ("1 value was", "it") if lost == 1 else (f"{lost:,} values were", "them")
        notes += [f"{which} taken as missing, since a column that goes with {them} is."] * bool(lost)
    return notes


def _averaged(case: Case, posteriors: list[Searched], held: list[int]) -> Searched:
    """Average the accounts' probabilities. A rival that found no change adds none."""
    if not case.rivals:
        return posteriors[0]
    n, weights = len(case.series.values), [weight for rival, weight in case.rivals if rival.changes]
    weights.insert(0, 1 - sum(weight for _, weight in case.rivals))
    changes = np.array([each["change"][:n] for each in posteriors], float)
    for _, near in windows_of(held, n):  # an account that has two changes there is no surer of one than its weight
        changes[:, near] /= np.maximum(changes[:, near].sum(1, keepdims=True), 1)
    return posteriors[0] | {
        "change": weights @ changes,
        "changed": np.dot(weights, [each["changed"] for each in posteriors]),
    }


def _passed_over(case: Case, held: list[int], posteriors: list[Searched], settings: Settings) -> list[Change]:
    """Where a rule had another account searched, return the winner's changes that are not among `held`."""
    indices = decoded_changes(case._replace(accounts=case.winners), case.problems[1], posteriors[1], settings)
    changes = described_changes(case.series, case.winners, [fit_at(case.winners[0], indices)], indices, posteriors[1])
    return [each for each in changes[0] if all(abs(each.index - index) > NEAR for index in held)]


def _finding(case: Case, posteriors: list[Searched], settings: Settings) -> Finding:
    held = decoded_changes(case, case.problems[0], posteriors[0], settings)
    accounts, coupling, posterior = case.accounts, case.coupling, _averaged(case, posteriors, held)
    changes, minor, bands, fit = (
        _of_channels(case, coupling, held, posterior, settings)
        if coupling
        else _of_one_channel(case, held, posterior, settings)
    )
    if case.winners != accounts:  # a rule has replaced one, and the winners still give the forecast
        fits = [winner.first_fit for winner in case.winners]
        bands.values[-1] = bands_of(case.winners, fits, case.series.values.ndim > 1).values[-1]
        minor += _passed_over(case, held, posteriors, settings) if len(posteriors) > 1 else []
    spikes = {row for account in accounts for row in account.spikes}
    # A rough account says nothing against the winner's seasons, which still shape the forecast.
    seasonal = case.winners if accounts[0].noise.is_rough else accounts
    periods = [season.period for account in seasonal for season in account.view.regressors.seasons]
    has_swings = any(each.view.regressors.swings(each.view.observed.frame).any() for each in accounts)
    duration = elapsed(case.series.time).times[-1] if accounts[0].slopes else 0.0
    segments = segments_between([change.index for change in changes], bands.level[:-1])
    return finding_of(
        case,
        settings,
        posterior,
        changes,
        with_slopes(segments, accounts[0], fit, duration) if fit and case.series.values.ndim == 1 else segments,
        bands.values,
        _notes(case),
        account=channels.in_words(accounts, coupling) if coupling else str(accounts[0]),
        channels=case.series.channel_labels,
        season=max(periods, default=None),
        minor=tuple(sorted(filter(settings.keeps, minor), key=lambda change: change.index)),
        spikes=tuple(sorted(spikes)),
        _level=bands.level[:-1] if has_swings else np.zeros(0),
    )


def under_accounts(cases: list[Case], settings: Settings, dtype: np.dtype) -> list[Finding]:
    by_sampling = {
        place: sampled.posterior_of(case, settings)
        for place, case in enumerate(cases)
        if sampled.applies(case, settings)
    }
    searched = [case.problems[place in by_sampling :] for place, case in enumerate(cases)]
    owners = [place for place, problems in enumerate(searched) for _ in problems]
    posteriors = iter(search.search_each([each for problems in searched for each in problems], owners, settings, dtype))
    findings = []
    with threads.in_python:
        for place, (case, problems) in enumerate(zip(cases, searched, strict=True)):
            threads.stop_if_asked()
            first = [by_sampling[place]] if place in by_sampling else []
            findings.append(_finding(case, [*first, *(next(posteriors) for _ in problems)], settings))
    return findings
