"""Whole accounts of a series compete by their evidence.

Each starts with a handicap for what it assumes beyond levels in independent normal noise.
"""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cppjax.accounts import candidates, evidences, outline, screen, seasons, views
from cppjax.accounts.account import NOISES, SHAPES, Account, Pins, hazard_after, hazards_tried, trend_of
from cppjax.accounts.evidences import Noise, Stretches
from cppjax.accounts.seasons import Season

CORRELATIONS = (0.0, 0.5, 0.8, 1.0)
HANDICAP = 2.0  # in log evidence, for each further assumption
SHORTEST_WAVE = 8 * evidences.ORDER  # values in a segment that has an AR model of its own


class Entry(NamedTuple):
    """An account, the evidences of its stretches, and what must be added to their sum."""

    account: Account
    table: np.ndarray
    log_extra: float


def _gaussian_entries(
    base: Account, times: np.ndarray, stretches: Stretches, extra: float, pins: Pins
) -> Iterator[Entry]:
    correlations = {"independent": CORRELATIONS[:1], "correlated": CORRELATIONS[1:-1], "walk": CORRELATIONS[-1:]}
    tried = correlations.get(pins.noise, CORRELATIONS)
    if base.kind == "ranks":
        # Ranks say how values are distributed only if about ten of them are as good as independent.
        tried = tuple(phi for phi in tried if not phi or len(times) * (1 - phi) / (1 + phi) >= 10)
    priors = evidences.noises(base.searched, times, tried)
    tables = evidences.gaussian(base.searched, times, priors, stretches)
    for (k, noise), free, lines in itertools.product(enumerate(priors), (0, 1), (0, 1)):
        if pins.shape in ("auto", SHAPES[lines]):
            fields: dict[str, Any] = {
                "noise": noise,
                "alpha": (evidences.SHARED, evidences.FREE)[free],
                "lines": bool(lines),
            }
            handicap = HANDICAP * (free + lines + bool(noise.correlation))
            yield Entry(Account(**vars(base) | fields), tables[k, free, lines], extra - handicap)


def _waveform(values: np.ndarray, base: Account, forced: bool) -> tuple[Entry, Stretches] | None:
    """Tried only where many lags predict a stretch much better than one does."""
    n, size = len(values), max(SHORTEST_WAVE, len(values) // 16)
    if n < 2 * SHORTEST_WAVE:
        return None
    standard = (values - values.mean()) / values.std()
    rows = evidences.lagged(standard)[n % size :].reshape(-1, size, evidences.ORDER + 2)
    rows = rows[..., [0, *range(evidences.ORDER, 0, -1), -1]]
    factor = np.linalg.cholesky(rows.swapaxes(1, 2) @ rows + 1e-9 * size * np.eye(evidences.ORDER + 2))[:, -1] ** 2
    gains = np.log(factor[:, 2:].sum(1) / factor[:, -1]) - evidences.ORDER / size
    if not forced and np.sort(gains)[-2] < 0.25:
        return None
    variance = max(float(views.median(factor[:, -1])) / size, 1e-9)
    stretches = Stretches.between(np.linspace(0, n, min(n // 16, 100) + 1).astype(int))
    table = evidences.autoregressive(standard, variance, stretches)
    table[stretches.edges[stretches.last] - stretches.edges[stretches.first] < SHORTEST_WAVE] = -1e30
    fields = {
        "kind": "waveform",
        "searched": standard,
        "values": values,
        "noise": Noise(0, variance, 0, 1, 1),
        "spikes": 0,
    }
    return Entry(Account(**vars(base) | fields), table, -n * np.log(values.std()) - 3 * HANDICAP), stretches


def _winner(entries: list[Entry], stretches: Stretches, sensitivity: float) -> Account:
    n, (hazards, log_odds) = stretches.edges[-1], hazards_tried(stretches.edges, sensitivity)
    found = evidences.summed(np.stack([entry.table for entry in entries]), log_odds, len(stretches.edges))
    found += (
        (n - 1) * np.log1p(-hazards) - HANDICAP * np.arange(len(hazards)) + [[entry.log_extra] for entry in entries]
    )
    row, column = np.unravel_index(np.argmax(found), found.shape)
    changes = evidences.best_changes(entries[row].table, log_odds[column], stretches.edges)
    fields: dict[str, Any] = {
        "hazard": hazard_after(len(changes), n, sensitivity),
        "log_evidence": float(found[row, column]),
        "changes": tuple(changes),
    }
    return Account(**vars(entries[row].account) | fields)


def _best(
    values: np.ndarray, exact: np.ndarray, step: float, times: np.ndarray, season: Season | None, pins: Pins
) -> Account:
    """The best account of values from which the season, if any, has been taken."""
    tame, n, cost = views.tamed(values), len(values), season.log_cost - HANDICAP if season else 0.0
    margin = views.margin(values, exact, step) if n >= 12 else None
    stretches = Stretches.between(candidates.edges_for(tame.values, margin.ranks if margin else values))
    base = Account(
        "gaussian", tame.values, tame.values, Noise(0, 1, 0, 1, 1), season=season, spikes=int(tame.is_spike.sum())
    )
    is_open = pins.noise == "auto" or margin is None
    entries = list(_gaussian_entries(base, times, stretches, cost + tame.log_cost, pins))
    best = _winner(entries, stretches, pins.sensitivity)
    if not is_open and pins.noise in NOISES[3:]:
        best = dataclasses.replace(best, log_evidence=-np.inf)

    if margin and (pins.noise in NOISES[3:5] or (is_open and not _looks_normal(best, tame))):
        scores, entries = margin.scores, []
        bent = margin.log_evidence + (scores @ scores + n * np.log(2 * np.pi)) / 2 + cost - HANDICAP
        base = dataclasses.replace(base, values=values, spikes=0)
        if pins.noise != "histogram":
            entries += _gaussian_entries(
                dataclasses.replace(base, kind="ranks", searched=scores), times, stretches, bent, pins
            )
        for groups in views.GROUPS if pins.noise != "ranks" and not pins.joint and pins.shape != "line" else ():
            edges = views.bin_edges(np.sort(values), exact, step, min(groups, n // 3))
            cells = np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
            table = evidences.categorical(cells, stretches)
            # Without a change it is the margin itself.
            extra = (
                margin.log_evidence
                - max(table[1 - len(stretches.edges)], evidences.unchanging(cells))
                + cost
                - 2 * HANDICAP
            )
            entries.append(Entry(dataclasses.replace(base, kind="histogram", searched=cells), table, extra))
        best = max(best, _winner(entries, stretches, pins.sensitivity), key=lambda account: account.log_evidence)
    if (
        season is None
        and not pins.joint
        and pins.noise in ("auto", "waveform")
        and (wave := _waveform(values, base, not is_open))
    ):
        best = max(best, _winner([wave[0]], wave[1], pins.sensitivity), key=lambda account: account.log_evidence)
    return best


def _looks_normal(account: Account, tame: views.Tamed) -> bool:
    """Whether what the account leaves over is so like normal noise that no other shape is worth trying."""
    residuals = account.values - trend_of(account, np.arange(len(account.values)) * 1.0)
    return screen.is_normal(residuals[1:] - account.noise.correlation * residuals[:-1], int(tame.is_spike.sum()))


def _with_season(values: np.ndarray, index: np.ndarray, times: np.ndarray, period: float, pins: Pins) -> Account:
    """The season and the changes beneath it are fitted in turn."""
    dense = np.interp(np.arange(index[-1] + 1), index, values)
    residuals, best, is_free = seasons.without_drift(dense, period)[index], None, pins.season == "auto"
    period = seasons.jointly(residuals, index, period, np.ones((len(index), 1)), 0.0)[0] if is_free else period
    season = seasons.fitted(residuals, index, period)
    for _ in range(4):
        rest = values - season.at(index)
        account = _best(rest, rest, 0.0, times, season, pins)
        if best and account.log_evidence < best.log_evidence + 1:
            return max(best, account, key=lambda account: account.log_evidence)
        best, changes = account, account.changes[:: 1 + len(account.changes) // 40]
        shapes = np.searchsorted(changes, np.arange(len(index)), "right")[:, None] == np.arange(len(changes) + 1)
        if account.lines or account.noise.correlation == 1:
            shapes = np.hstack([shapes, shapes * (times[:, None] - times @ shapes / shapes.sum(0)) / np.ptp(times)])
        tame = views.tamed(rest).values + season.at(index)
        refined, trend = seasons.jointly(tame, index, period, shapes, account.noise.correlation)
        period = refined if is_free else period
        season = seasons.fitted(values - trend, index, period)
    assert best is not None
    return best


def _with_any_season(
    values: np.ndarray, exact: np.ndarray, step: float, index: np.ndarray, times: np.ndarray, pins: Pins
) -> Account:
    is_sought = pins.season and pins.noise != "waveform"
    periods = seasons.likely_periods(np.interp(np.arange(index[-1] + 1), index, values)) if is_sought else []
    is_open = pins.noise == pins.shape == "auto"
    plain = screen.plain_levels(values, times, pins.sensitivity) if is_open else None
    if plain and not any(screen.hints_at_season(plain, index, period) for period in periods):
        return plain
    best = _best(values, exact, step, times, None, pins)
    for period in periods:
        seasonal = _with_season(values, index, times, period, pins)
        if seasonal.log_evidence > best.log_evidence and seasonal.season and len(seasonal.season.harmonics):
            best = seasonal
    if best.season and is_open and seasons.looks_like_steps(values, index, best.season):
        hazard = min(pins.sensitivity / best.season.period, 0.2)
        best = _best(values, exact, step, times, None, pins._replace(noise="independent", shape="level"))
        best = dataclasses.replace(best, hazard=max(best.hazard, hazard))
    return best


def choose(x: np.ndarray, times: np.ndarray, pins: Pins) -> Account:
    """The best account of one series, in which NaN is missing. `times` places its values for lines."""
    index = np.flatnonzero(~np.isnan(x))
    observed, times, centre = x[index], times[index], float(views.median(x[index]))
    step, unit = views.rounding_step(observed), float(abs(observed - centre).max())
    if len(index) < 3 or unit <= 16 * np.spacing(abs(centre)):
        # Nothing can be told from noise; a prior that allows only one level says so.
        hazard, noise = hazard_after(0, len(x), pins.sensitivity), Noise(0, 1, 0, 1e-2, 1)
        values = (observed - centre) / (unit := max(unit, abs(centre) * 1e-9) or 1.0)
        return Account("gaussian", values * 0, values, noise, evidences.SHARED, hazard=hazard, centre=centre, unit=unit)
    exact, step = (observed - centre) / unit, step / unit
    values, times = exact + step * views.dither(len(index)), times if times[-1] > times[0] else index * 1.0
    if pins.season in ("auto", None):
        best = _with_any_season(values, exact, step, index, times, pins)
    else:
        best = _with_season(values, index, times, float(pins.season), pins)
    if pins.noise == "auto" and not pins.joint:
        best = outline.added_to(best, exact - (best.season.at(index) if best.season else 0), times, pins)
    # What is reported is of the values as they came.
    plain = best.values - np.where(
        abs(best.values + (best.season.at(index) if best.season else 0) - values) < 1e-12, values - exact, 0
    )
    scale: dict[str, Any] = {"centre": centre, "unit": unit}
    scale["outline"] = best.outline and dataclasses.replace(best.outline, **scale)
    return dataclasses.replace(best, values=plain, log_evidence=best.log_evidence - len(index) * np.log(unit), **scale)
