"""The outline of a series that wanders, and is no plain random walk.

The evidence then places changes where the steps between neighbours change their size. People look at the levels and
lines that the series follows, and so does this account. What it leaves over is far from independent, so its variance
is not that of one value. It is that of a long run of them, and at least so large that a change must explain 1% of the
series' variance.
"""

import dataclasses

import numpy as np

from cppjax.accounts import candidates, evidences, views
from cppjax.accounts.account import Account, Pins, hazards_tried, trend_of
from cppjax.accounts.evidences import Noise, Stretches

NEGLIGIBLE = 0.01  # of a series' variance
COST = 8.0  # of a typical change, in log evidence: for its place, its level and its slope
KNOWN = 1e4  # the shape of a prior that leaves the variance as it is set
JUMP = 8.0  # standard deviations of a step


def _without_jumps(values: np.ndarray) -> np.ndarray:
    steps = np.diff(values)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(abs(steps), 2, "reflect"), 5)[:, [0, 1, 3, 4]].max(1)
    return np.cumsum(steps * (abs(steps) < np.maximum(JUMP * views.spread(steps), 2 * around)))


def _is_due(account: Account) -> bool:
    """Whether the series wanders, more smoothly or more fitfully than a walk, and not mostly by sudden jumps."""
    values, phi = account.values, account.noise.correlation
    if (phi < 0.8 and account.kind != "waveform") or len(values) < 12:
        return False
    steps = np.diff(values) - (values[-1] - values[0]) / (len(values) - 1)
    is_straight = steps.var() < 1e-20 * values.var()
    if is_straight or (phi < 1 and steps.var() > 0.05 * values.var()):
        return False
    is_smooth = steps[1:] @ steps[:-1] > 2.5 * (steps @ steps) / np.sqrt(len(steps))
    return bool((is_smooth or account.alpha == evidences.FREE) and _without_jumps(values).var() > 0.1 * values.var())


def added_to(account: Account, values: np.ndarray, times: np.ndarray, pins: Pins) -> Account:
    """The account, with an outline if one is due. `values` lack the season, but still have their spikes."""
    if not _is_due(account):
        return account
    # The top of a sharp turn can pass for a spike. Only a value that is far out for the whole series is one here.
    values = np.where(abs(values - account.values) > account.values.std(), account.values, values)
    stretches, reach = Stretches.between(candidates.edges_for(values, values)), values.var()
    (hazards, log_odds), lines = hazards_tried(stretches.edges, pins.sensitivity), pins.shape != "level"

    def given(variance: float) -> Account:
        noise = Noise(0.0, variance, values.mean(), variance / reach, variance / reach * (np.ptp(times) / 10) ** 2)
        table = evidences.gaussian(values, times, [noise], stretches, (KNOWN,))[0, 0, int(lines)]
        changes = tuple(evidences.best_changes(table, log_odds[1], stretches.edges))
        return Account("outline", values, values, noise, KNOWN, lines, account.season, 0, hazards[1], changes=changes)

    swing = (abs(account.season.amplitudes) ** 2).sum() / 2 if account.season else 0.0
    least = NEGLIGIBLE * len(values) * (reach + swing) / (2 * COST)
    rest = values - trend_of(given(least), times)
    phi = np.clip(rest[1:] @ rest[:-1] / (rest @ rest + 1e-300), 0, 1 - 1 / len(values))
    return dataclasses.replace(account, stand_in=given(max(least, rest.var() * (1 + phi) / (1 - phi))))
