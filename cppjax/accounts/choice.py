"""The account of one series: the winner of the contest, with a season or without, and as people would see it."""

import dataclasses
from typing import Any

import numpy as np

from cppjax.accounts import evidences, motifs, outline, periods, screen, seasons, views
from cppjax.accounts.account import Account, Pins, hazard_after
from cppjax.accounts.contest import best_of
from cppjax.accounts.evidences import Noise


def _with_season(values: np.ndarray, index: np.ndarray, times: np.ndarray, period: float, pins: Pins) -> Account:
    """The season and the changes beneath it are fitted in turn."""
    dense = np.interp(np.arange(index[-1] + 1), index, values)
    residuals, best = seasons.without_steps(dense, period)[index], None
    is_free = pins.season == "auto" and not periods.is_sharp(dense, period)
    period = seasons.jointly(residuals, index, period, np.ones((len(index), 1)), 0.0)[0] if is_free else period
    season = seasons.fitted(residuals, index, period)
    for _ in range(4):
        rest = values - season.at(index)
        account = best_of(rest, rest, 0.0, times, season, pins)
        if best and account.log_evidence < best.log_evidence + 1:
            return max(best, account, key=lambda account: account.log_evidence)
        best, changes = account, account.changes[:: 1 + len(account.changes) // 40]
        shapes = np.searchsorted(changes, np.arange(len(index)), "right")[:, None] == np.arange(len(changes) + 1)
        if account.lines or account.noise.correlation == 1:
            shapes = np.hstack([shapes, shapes * (times[:, None] - times @ shapes / shapes.sum(0)) / np.ptp(times)])
        tame = views.tamed(rest).values + season.smooth_part.at(index)
        refined, trend = seasons.jointly(tame, index, period, shapes, account.noise.correlation)
        period = refined if is_free else period
        season = seasons.fitted(values - trend, index, period)
    assert best is not None
    return best


def _with_any_season(
    values: np.ndarray, exact: np.ndarray, step: float, index: np.ndarray, times: np.ndarray, pins: Pins
) -> Account:
    is_sought = pins.season and pins.noise != "waveform"
    likely = periods.likely(np.interp(np.arange(index[-1] + 1), index, values)) if is_sought else []
    is_open = pins.noise == pins.shape == "auto"
    plain = screen.plain_levels(values, times, pins.sensitivity) if is_open else None
    if plain and not any(screen.hints_at_season(plain, index, period) for period in likely):
        return plain
    best = best_of(values, exact, step, times, None, pins)
    to_beat = best.log_evidence
    for period in likely:
        seasonal = _with_season(values, index, times, period, pins)
        if not (seasonal.season and len(seasonal.season.harmonics)):
            continue
        if seasonal.log_evidence > to_beat:
            best, to_beat = _in_even_noise(seasonal, values, index, times, pins), seasonal.log_evidence
        elif not best.season and periods.recur(best.changes, index, period):
            # Sharp edges take many harmonics, so the evidence may prefer the same changes made anew in every cycle.
            seasonal = _in_even_noise(seasonal, values, index, times, pins)
            best = seasonal if 2 * len(seasonal.changes) < len(best.changes) else best
    if best.season and is_open and seasons.looks_like_steps(values, index, best.season):
        hazard = min(pins.sensitivity / best.season.period, 0.2)
        best = best_of(values, exact, step, times, None, pins._replace(noise="independent", shape="level"))
        best = dataclasses.replace(best, hazard=max(best.hazard, hazard))
    return best


def _in_even_noise(best: Account, values: np.ndarray, index: np.ndarray, times: np.ndarray, pins: Pins) -> Account:
    """A spread that follows the season is no change. So the search sees noise that is topped up to its greatest."""
    assert best.season is not None
    rest = values - best.season.at(index)
    added = seasons.missing_noise(rest, index, best.season)
    if not added.any() or pins.noise not in ("auto", "independent"):
        return best
    noisy = rest + added * np.random.default_rng(0).standard_normal(len(rest))
    even = best_of(noisy, noisy, 0.0, times, best.season, pins)
    return dataclasses.replace(
        even, values=np.where(even.values == noisy, rest, even.values), log_evidence=best.log_evidence
    )


def _is_chasing_cycles(best: Account, cycles: float) -> bool:
    """Whether the winner spends its changes on single cycles."""
    if best.season:
        return len(best.changes) >= 4 and (best.alpha == evidences.FREE or best.noise.correlation >= 0.8)
    return best.kind != "waveform" and len(best.changes) >= min(max(cycles / 4, 4), 12)


def _as_seen(
    best: Account, values: np.ndarray, exact: np.ndarray, index: np.ndarray, times: np.ndarray, pins: Pins
) -> Account:
    """No account fits a series that wanders or oscillates, and the winner spends its changes on what it gets wrong."""
    is_teeth = best.kind != "waveform" and not (best.lines or best.season or best.noise.correlation > 0.5)
    is_pinned = pins.joint or pins.shape != "auto" or pins.season not in ("auto", None)
    if not (is_teeth or is_pinned) and (cycle := motifs.cycle_of(values)):
        if _is_chasing_cycles(best, len(values) / cycle):
            best = best_of(values, exact, 0.0, times, None, pins._replace(noise="waveform"))
        return dataclasses.replace(best, window=cycle, stand_in=motifs.account_of(exact, cycle, best, pins.sensitivity))
    if pins.noise == "waveform":
        return best
    return outline.added_to(best, exact - (best.season.at(index) if best.season else 0), times, pins)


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
        best = _in_even_noise(_with_season(values, index, times, float(pins.season), pins), values, index, times, pins)
    if pins.noise in ("auto", "waveform"):
        best = _as_seen(best, values, exact, index, times, pins)
    # What is reported is of the values as they came.
    plain = best.values - np.where(
        abs(best.values + (best.season.at(index) if best.season else 0) - values) < 1e-12, values - exact, 0
    )
    scale: dict[str, Any] = {"centre": centre, "unit": unit}
    scale["stand_in"] = best.stand_in and dataclasses.replace(best.stand_in, **scale)
    return dataclasses.replace(best, values=plain, log_evidence=best.log_evidence - len(index) * np.log(unit), **scale)
