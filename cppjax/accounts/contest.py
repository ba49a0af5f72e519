"""Whole accounts of a series compete by their evidence.

Each starts with a handicap for what it assumes beyond levels in independent normal noise.
"""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cppjax.accounts import candidates, evidences, screen, views
from cppjax.accounts.account import NOISES, SHAPES, Account, Pins, hazard_after, hazards_tried, trend_of
from cppjax.accounts.evidences import Noise, Stretches
from cppjax.accounts.seasons import Season

CORRELATIONS = (0.0, 0.5, 0.8, 0.9, 1.0)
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


def best_of(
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
