"""Findings under the default accounts."""

from typing import Any

import numpy as np

from cppjax.accounts.account import Account, Fit
from cppjax.accounts.noises.base import Bands
from cppjax.accounts.observed import places_among
from cppjax.detection import prominence, search
from cppjax.detection.cases import Case
from cppjax.detection.contrasts import natures_under, strongest_of
from cppjax.detection.decoding import with_diffuse_changes
from cppjax.detection.findings import Change, Finding, read_changes, segments_between
from cppjax.detection.search import Problem
from cppjax.detection.settings import Settings
from cppjax.detection.summary import finding_of
from cppjax.engine import threads
from cppjax.hazards import Chances
from cppjax.tables.labelled import Labelled


def _held(case: Case, problem: Problem, posterior: dict[str, Any], settings: Settings) -> list[int]:
    """The changes that a posterior holds."""
    n = len(case.series.values)
    indices = np.flatnonzero(posterior["best"][:n]).tolist()
    if not settings.is_free:
        return indices
    if not isinstance(problem.hazard, Chances):
        indices = with_diffuse_changes(indices, posterior["change"][:n])
    seen = [account.view.observed.rows for account in case.accounts]
    rows = seen[0] if len(seen) == 1 else np.unique(np.concatenate(seen))
    places = np.searchsorted(rows, indices).tolist()
    # A change within a gap is reported at the first value after it, unless that could make a segment too short.
    moved = {place: index for place, index in zip(places, indices, strict=True) if 0 < place < len(rows)}
    return rows[list(moved)].tolist() if settings.min_length is None else list(moved.values())


def _fits(accounts: tuple[Account, ...], indices: list[int]) -> list[Fit]:
    return [account.fit(places_among(account.view.observed.rows, indices)) for account in accounts]


def _described(
    series: Labelled, accounts: tuple[Account, ...], fits: list[Fit], indices: list[int], posterior: dict[str, Any]
) -> tuple[list[Change], Bands]:
    pairs, n = list(zip(accounts, fits, strict=True)), len(series.values)
    each = [account.noise.bands(account, fit) for account, fit in pairs]
    bands = each[0] if series.values.ndim == 1 else Bands(*(np.stack(parts, 1) for parts in zip(*each, strict=True)))
    channels = [
        (account.view.observed.rows, fit.pieces.starts[1:].tolist(), natures_under(account, fit))
        for account, fit in (pairs if indices else ())
    ]
    natures = strongest_of(channels, indices)
    return read_changes(indices, posterior["change"][:n].astype(float), bands.level, series.time, natures), bands


def _notes(case: Case) -> list[str]:
    series, notes = case.series, []
    if held := max(account.view.observed.held for account in case.accounts):
        notes.append(
            f"Readings are carried forward: {held:,} rows only repeat the last one, and were taken as missing."
        )
    if series.side:
        has_value = ~np.isnan(series.values).reshape(len(series.values), -1).all(1)
        lost = np.sum(has_value & np.isnan(list(series.side.values())).any(0))
        which, them = ("1 value was", "it") if lost == 1 else (f"{lost:,} values were", "them")
        notes += [f"{which} taken as missing, since a column that goes with {them} is."] * bool(lost)
    return notes


def _by_winners(
    case: Case, held: list[int], posteriors: list[dict[str, Any]], settings: Settings
) -> tuple[list[Change], np.ndarray]:
    """Where a rule had another account searched: the winner's changes that are not among `held`, and its forecast."""
    was_searched = len(posteriors) > 1
    indices = _held(case, case.problems[1], posteriors[1], settings) if was_searched else held
    changes, bands = _described(case.series, case.winners, _fits(case.winners, indices), indices, posteriors[-1])
    reach = max(account.noise.resolution for account in case.accounts)
    return [each for each in changes if all(abs(each.index - index) > reach for index in held)], bands.values[-1]


def _finding(case: Case, posteriors: list[dict[str, Any]], settings: Settings) -> Finding:
    series, accounts, observed = case.series, case.accounts, case.accounts[0].view.observed
    held = _held(case, case.problems[0], posteriors[0], settings)
    fits, indices = _fits(accounts, held), held
    changes, bands = _described(series, accounts, fits, held, posteriors[0])
    if settings.is_free and len(accounts) == 1 and len(places := prominence.headline(accounts[0], fits[0])) < len(held):
        indices = [index for index in held if np.searchsorted(observed.rows, index) in places]
    minor = [change for change in changes if change.index not in indices]
    if minor:
        changes, bands = _described(series, accounts, _fits(accounts, indices), indices, posteriors[0])
    if any(winner is not account for winner, account in zip(case.winners, accounts, strict=True)):
        passed_over, bands.values[-1] = _by_winners(case, held, posteriors, settings)
        minor += passed_over
    spikes = {row for account in accounts for row in account.view.observed.rows[account.view.spikes].tolist()}
    # A rough account says nothing against the winner's seasons, which still shape the forecast.
    seasonal = case.winners if accounts[0].noise.is_rough else accounts
    periods = [season.period for account in seasonal for season in account.view.regressors.seasons]
    return finding_of(
        case,
        settings,
        posteriors[0],
        changes,
        segments_between(indices, bands.level[:-1]),
        bands.values,
        _notes(case),
        account="; ".join(dict.fromkeys(map(str, accounts))),
        season=max(periods, default=None),
        minor=tuple(sorted(filter(settings.keeps, minor), key=lambda change: change.index)),
        spikes=tuple(sorted(spikes)),
    )


def findings_of(cases: list[Case], settings: Settings, dtype: Any) -> list[Finding]:
    owners = [place for place, case in enumerate(cases) for _ in case.problems]
    posteriors = iter(search.search_each([each for case in cases for each in case.problems], owners, settings, dtype))
    findings = []
    with threads.in_python:
        for case in cases:
            threads.stop_if_asked()
            findings.append(_finding(case, [next(posteriors) for _ in case.problems], settings))
    return findings
