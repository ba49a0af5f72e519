"""From a group of series of like length to their findings."""

import itertools
import threading
from typing import Any, NamedTuple

import numpy as np

from cppjax.accounts.account import Account, Pins
from cppjax.accounts.choice import choose
from cppjax.accounts.search import search_for
from cppjax.accounts.shapes import Waves
from cppjax.detection import plain, search, segments
from cppjax.detection.findings import Finding, read_changes
from cppjax.detection.search import Problem
from cppjax.detection.settings import Settings
from cppjax.engine import jobs
from cppjax.engine.batch import value_problem
from cppjax.engine.threads import stop_if_asked
from cppjax.errors import InputError
from cppjax.hazards import Chances, Hazard, UnknownRate, with_value
from cppjax.models import AutoRegressive, Normal
from cppjax.tables.labelled import Labelled
from cppjax.tables.timeline import is_uneven, positions

MISFIT = 0.1  # log evidence a value, by which another account must beat a named model to be worth a note

in_numpy = threading.Lock()  # two threads of small NumPy calls only fight over Python's own lock


def accounts_of(values: np.ndarray, times: np.ndarray, pins: Pins) -> list[Account]:
    """One for each channel. Channels are searched together, which only levels and lines allow."""
    if values.ndim == 1:
        return [choose(values, times, pins)]
    if pins.noise in ("histogram", "waveform"):
        raise InputError(f'noise="{pins.noise}" is for one column. Leave it out, or analyse the columns apart.')
    return [choose(column, times, pins._replace(joint=True)) for column in values.T]


def _require_usable(values: np.ndarray, period: Any) -> None:
    is_seen = ~np.isnan(values).reshape(len(values), -1)
    if np.isinf(values).any():
        reason = value_problem(values, int(np.argwhere(np.isinf(values))[0, 0]), Normal())
    elif not is_seen.any(0).all():
        reason = "has a channel with no values. Leave that column out."
    elif np.nanmax(abs(values)) > 1e150:
        reason = "has values too large to square in float64. Divide it by a constant."
    elif period not in ("auto", None) and 2 * period > np.max(np.flatnonzero(is_seen.any(1)), initial=0) + 1:
        reason = f"holds fewer than two seasons of {period:g} values. Leave out season=."
    else:
        return
    raise InputError(f"The series {reason}")


def _nature(
    channels: list[tuple[np.ndarray, np.ndarray, bool, float]], bounds: list[int], times: np.ndarray
) -> list[segments.Contrast]:
    """The plainest contrast at each change. A channel is (its values, where they are, whether lines, correlation)."""
    found = [segments.Contrast("distribution", 1.0, 0.0)] * (len(bounds) - 2)
    for values, index, lines, phi in channels:
        cuts = np.searchsorted(index, bounds)
        pieces = [
            segments.fit_piece(values[a:b], times[index[a:b]], lines) if b > a else None
            for a, b in itertools.pairwise(cuts)
        ]
        for k, (before, after) in enumerate(itertools.pairwise(pieces)):
            if before and after:
                own = segments.contrast(before, after, tuple(times[index[cuts[k + 1] - 1 : cuts[k + 1] + 1]]), phi)
                found[k] = max(found[k], own, key=lambda contrast: contrast.strength)
    return found


def _finding(
    series: Labelled,
    settings: Settings,
    problem: Problem,
    found: dict[str, Any],
    indices: list[int],
    contrasts: list[segments.Contrast],
    level: np.ndarray,
    bands: np.ndarray,
    **fields: Any,
) -> Finding:
    n = len(series.values)
    probability, hazard, notes = (
        found["change"][:n].astype(float),
        problem.hazard,
        (*series.notes, *fields.pop("notes", ())),
    )
    natures = [
        (own.kind if own.strength > 2 else "distribution", "down" if own.sign < 0 else "up") for own in contrasts
    ]
    changes, pieces = read_changes(indices, probability, level, series.time, natures)
    if isinstance(settings.hazard, str):
        notes = (*notes, "The chance of a change follows the time elapsed between values.")
    elif settings.hazard is None and is_uneven(series.time):
        notes = (
            *notes,
            "Times are uneven, and each row has the same chance of a change; --hazard elapsed (hazard=) follows time.",
        )
    if isinstance(settings.hazard, UnknownRate):
        hazard = with_value(hazard, np.asarray(found["shared"]["hazard"].mean), settings.hazard.unit)
    if isinstance(hazard, Chances):
        by_age = 1.0 if hazard.by_age is None else 1 / (1 + np.cumprod(hazard.by_age[1, :n]).sum())
        hazard = 1 / (1 / max(hazard.by_time[0, 1:n].mean() if n > 1 else 0, 1e-300) + 1 / by_age - 1)
    return Finding(
        series.name,
        series.time,
        series.values.astype(float),
        settings.name,
        found["method"],
        float(hazard),
        float(found["changed"]),
        tuple(filter(settings.keeps, changes)),
        pieces,
        probability,
        bands[:-1],
        bands[-1],
        float(found["distance"]) if "distance" in found else None,
        notes,
        read=series.read,
        shared=found.get("shared"),
        **fields,
    )


def _season_of(account: Account, n: int) -> np.ndarray:
    return account.unit * account.season.at(np.arange(n)) if account.season else np.zeros(n)


def _described(
    series: Labelled, settings: Settings, accounts: list[Account], problem: Problem, found: dict[str, Any]
) -> Finding:
    n, times = len(series.values), positions(series.time)
    winners, accounts = accounts, [account.stand_in or account for account in accounts]
    seen, times = ~np.isnan(series.values).reshape(n, -1), np.append(times, 2 * times[-1] - times[-2] if n > 1 else 1)
    index, indices = np.flatnonzero(seen.any(1)), np.flatnonzero(found["best"][:n]).tolist()
    is_free = settings.allowed is None and settings.method == "exact" and not isinstance(settings.known_hazard, Hazard)
    if is_free and not isinstance(problem.hazard, Chances):
        indices = plain.with_diffuse_changes(indices, found["change"][:n])
    if is_free:
        # A change within a gap is reported at the first value after it.
        places = sorted({k for k in np.searchsorted(index, indices).tolist() if 0 < k < len(index)})
        places = plain.worth_reporting(accounts[0], times[index], places) if len(accounts) == 1 else places
        indices = (
            index[places].tolist()
            if settings.min_length is None
            else [k for k in indices if np.searchsorted(index, k) in places]
        )
    channels, levels, seasons = [], [], []
    for account, winner, own in zip(accounts, winners, seen.T, strict=True):
        at = np.flatnonzero(own)
        places = sorted({k for k in np.searchsorted(at, indices).tolist() if 0 < k < len(at)})
        channels.append((account.values, at, account.lines, account.noise.correlation))
        levels.append(segments.bands(account, own, times, places))
        seasons.append(_season_of(account, n + 1))
        if winner.stand_in:  # the next value is the winner's to forecast, whatever was searched
            levels[-1][-1], seasons[-1][-1] = (
                segments.bands(winner, own, times, places)[-1],
                _season_of(winner, n + 1)[-1],
            )
    contrasts = _nature(channels, [0, *indices, n], times)
    if accounts[0].kind in ("waveform", "histogram", "motifs"):
        contrasts = [own if own.kind == "level" else own._replace(strength=0) for own in contrasts]
    level, season = np.stack(levels, 1), np.stack(seasons, 1)
    level, season = (level, season) if series.values.ndim > 1 else (level[:, 0], season[:, 0])
    words = "; ".join(dict.fromkeys(map(str, accounts)))
    period = next((account.season.period for account in accounts if account.season), None)
    return _finding(
        series,
        settings,
        problem,
        found,
        indices,
        contrasts,
        level[:-1, ..., 0],
        level + season[..., None],
        account=words,
        season=period,
    )


class Case(NamedTuple):
    """A series, the accounts that won for it if no model was named, and what the recursions are to be given."""

    series: Labelled
    accounts: list[Account]
    problem: Problem


def case_of(series: Labelled, settings: Settings) -> Case:
    """All the work on one series that comes before the recursions. It raises if the series cannot be used."""
    if settings.family is not None:
        # A first value has nothing to follow from, and would look like a segment of its own.
        family = Waves if settings.family is AutoRegressive else settings.family
        hazard = search.hazard_for(
            series.time, settings.usual_hazard(len(series.time)), settings.min_length or 1, settings
        )
        return Case(series, [], Problem(series.values, family, hazard))
    values, times = series.values.astype(float), positions(series.time)
    _require_usable(values, settings.season)
    winners = accounts_of(values, times, settings.pins)
    accounts = [account.stand_in or account for account in winners]
    x, model, shortest = search_for(accounts, ~np.isnan(values).reshape(len(values), -1), times)
    usual = max(account.hazard for account in accounts)
    shortest = settings.min_length or (shortest if settings.allowed is None and settings.hazard is None else 1)
    return Case(series, winners, Problem(x, model, search.hazard_for(series.time, usual, shortest, settings)))


def _by_accounts(cases: list[Case], settings: Settings, dtype: Any) -> list[Finding]:
    rows, findings = search.search_each([case.problem for case in cases], settings, dtype), []
    with in_numpy:
        for case, row in zip(cases, rows, strict=True):
            stop_if_asked()
            findings.append(_described(case.series, settings, case.accounts, case.problem, row))
    return findings


def _misfit(series: Labelled, name: str, count: int, log_evidence: float) -> tuple[str, ...]:
    """A note if a named model has had to spend changes on what another account explains as noise."""
    values = series.values.astype(float)
    if count < 2 or values.ndim > 1 or name in ("categorical", "bernoulli"):
        return ()
    account = choose(values, positions(series.time), Pins())
    if account.log_evidence - log_evidence < max(MISFIT * len(values), 10) or 2 * len(account.changes) >= count:
        return ()
    other = "negative-binomial" if name == "poisson" else "robust" if account.spikes else "histogram"
    other = "trend" if account.lines else "autoregressive" if account.noise.correlation else other
    advice = "Leave out the model" + (f', or try "{other}".' if other != name and not account.season else ".")
    return (f"The model {name} does not fit, so these changes may be false: {account} is far likelier. {advice}",)


def _by_model(cases: list[Case], settings: Settings, dtype: Any) -> list[Finding]:
    group, problems = [case.series for case in cases], [case.problem for case in cases]
    rows, ready = search.search(search.stacked(problems, settings, dtype, True), settings)
    all_bands, forecasts = jobs.run_fitted(ready.full, np.stack([found["best"] for found in rows]))
    findings = []
    for series, problem, found, bands, forecast in zip(group, problems, rows, all_bands, forecasts, strict=True):
        n, indices = len(series.values), np.flatnonzero(found["best"]).tolist()
        bands = np.concatenate([bands[:n], forecast[None]]).astype(float)
        columns = series.values.reshape(n, -1)[:, : bands[0].size // 3].T.astype(float)
        if np.isnan(bands).all():  # the model cannot say what its values are like
            for low, high in zip([0, *indices], [*indices, n + 1], strict=True):
                known = columns[0, low:high][~np.isnan(columns[0, low:high])]
                bands[low:high] = np.quantile(known, [0.5, 0.025, 0.975]) if len(known) else np.nan
        lines = settings.name in ("trend", "level-or-trend", "mixture")
        channels = [(own[at], at, lines, 0.0) for own in columns for at in [np.flatnonzero(~np.isnan(own))]]
        contrasts = _nature(channels, [0, *indices, n], np.arange(n) * 1.0)
        notes = (
            _misfit(series, settings.name, len(indices), found["log_evidence"])
            if settings.allowed is None and "log_evidence" in found
            else ()
        )
        findings.append(
            _finding(series, settings, problem, found, indices, contrasts, bands[:-1, ..., 0], bands, notes=notes)
        )
    return findings


def analyse(cases: list[Case], settings: Settings) -> list[Finding]:
    dtype = np.result_type(*(case.series.values.dtype for case in cases))
    return (_by_accounts if settings.family is None else _by_model)(cases, settings, dtype)
