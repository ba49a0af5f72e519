"""Three rules for series that people read otherwise than the evidence does. Each offers another account to search.

The report names that account. The winner still gives the forecast, and its own changes are listed as minor.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from cppjax.detection.prominence import ABRUPT, NEGLIGIBLE, SMOOTH
from cppjax.selection.account import HIGHEST_HAZARDS, Account, Pins, hazards_tried
from cppjax.selection.noises import motifs
from cppjax.selection.noises.base import Entry
from cppjax.selection.noises.gaussian import Gaussian
from cppjax.selection.noises.outline import Outline
from cppjax.selection.noises.waveform import Waveform
from cppjax.selection.pieces import fit_pieces
from cppjax.selection.regressors.shared import Regressors
from cppjax.selection.robust import is_normal, lag_correlation, spread
from cppjax.selection.rounds import Climb
from cppjax.selection.scales import Scale
from cppjax.selection.shapes import Shape

SHORTEST_STEP, MOST_STEPS = 6, 30
UNEQUAL = 0.15  # of a period
CYCLES_A_CHANGE, FEWEST_CHASED = 8, 4  # of the first guess, which has about half of the changes in single cycles
FEWEST_TO_WANDER = 12
FEW_CHANGES, FEWEST_TO_TELL = 2, 60
SMOOTH_STEPS = 2.5  # standard errors of their correlation
MOST_IN_STEPS = 0.05  # of the variance, for a series that is no walk to look like a course and not like noise
COST = 8.0  # of a typical change, in log evidence: for its place, its level and its slope
LEAST_WANDERING = 0.1  # of the variance, that is left without the sudden jumps

Reading = Callable[[Account, Pins], Climb]
"""It returns the account that it was given, if it does not apply."""


def _has_side_columns(account: Account) -> bool:
    """A reading of the values alone would ignore what the user has said about them."""
    return account.view.observed.bars is not None or bool(account.view.observed.covariate_names)


def repeated_steps(account: Account, pins: Pins) -> Climb:
    """Even stairs and teeth repeat, but people see each of a few steps as a change, if they keep to no calendar."""
    view = account.view
    is_open = pins.season == "auto" and pins.shape != "line" and pins.noise in ("auto", "independent")
    if not is_open or len(view.regressors.seasons) != 1:
        return account
    (season,), pieces, places = view.regressors.seasons, account.first_fit.pieces, view.observed.seen.places
    slope = pieces.slope @ pieces.counts / len(places) * view.unit * np.ptp(view.observed.seen.times) / np.ptp(places)
    lengths = season.steps(slope)
    count = len(lengths) * np.ptp(places) / season.period
    if not 0 < count <= MOST_STEPS or lengths.min() < SHORTEST_STEP or season.period in view.observed.calendar:
        return account
    # Working hours and weekends are plateaus too, but of unequal lengths within days or weeks.
    if (season.period % 24 == 0 or season.period % 7 == 0) and np.ptp(lengths) > UNEQUAL * season.period:
        return account
    plain = view.scale.view(view.observed, Regressors(covariates=view.regressors.covariates))
    (steps,) = yield [Entry(Gaussian, plain, Shape(), pins._replace(noise="independent", shape="level"))]
    return dataclasses.replace(
        steps, hazard=max(steps.hazard, min(pins.sensitivity * count / len(places), HIGHEST_HAZARDS[1]))
    )


def new_cycles(account: Account, pins: Pins) -> Climb:
    """A recording with many cycles is searched for changes in their shape, which an autoregression may not see.

    If it has none, and the winner has spent its changes on single cycles, an autoregression is searched instead.
    """
    is_open = pins.noise in ("auto", "waveform") and pins.shape == "auto" and not (pins.joint or pins.periods)
    if not is_open or pins.scale not in ("auto", "linear") or _has_side_columns(account) or account.is_adequate:
        return account
    view = Scale().view(account.view.observed, Regressors())
    if not (cycle := motifs.cycle_of(view.values)):
        return account
    if by_motifs := motifs.account_of(view, cycle, pins.sensitivity):
        return by_motifs
    is_chasing = len(account.changes) >= max(len(view.values) / cycle / CYCLES_A_CHANGE, FEWEST_CHASED)
    if not is_chasing or account.noise.columns(account).shape[1] > 1 or account.noise.carried < SMOOTH:
        return account
    (waves,) = yield [Entry(Waveform, view, Shape(), pins)]
    return waves


def _without_jumps(values: np.ndarray) -> np.ndarray:
    steps = np.diff(values)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(abs(steps), 2, "reflect"), 5)[:, [0, 1, 3, 4]].max(1)
    return np.cumsum(steps * (abs(steps) < np.maximum(ABRUPT * spread(steps), 2 * around)))


def _is_plain_walk(account: Account, steps: np.ndarray) -> bool:
    """Whether its steps are independent and normal between one or two changes, and many enough to tell."""
    if account.noise.carried < 1 or len(account.changes) > FEW_CHANGES or len(steps) < FEWEST_TO_TELL:
        return False
    starts, weights = account.first_fit.pieces.starts, np.ones(len(steps) + 1)
    weights[starts] = 0
    pieces = fit_pieces(np.append(0, steps), weights, weights, starts, False)
    standard = weights * pieces.residuals / np.sqrt(pieces.variances + 1e-24).repeat(pieces.counts)
    return is_normal(standard) and not _is_smooth(standard)


def _is_smooth(steps: np.ndarray) -> bool:
    return bool(lag_correlation(steps) > SMOOTH_STEPS / np.sqrt(len(steps)))


def _wanders(account: Account) -> bool:
    """More smoothly or more fitfully than a walk, and not mostly by sudden jumps."""
    values, noise = account.legible.values, account.noise
    if (noise.carried < SMOOTH and not noise.has_lags) or len(values) < FEWEST_TO_WANDER:
        return False
    steps = np.diff(values) - (values[-1] - values[0]) / (len(values) - 1)
    is_straight, is_noisy = steps.var() < 1e-20 * values.var(), steps.var() > MOST_IN_STEPS * values.var()
    if is_straight or (noise.carried < 1 and is_noisy) or _is_plain_walk(account, steps):
        return False
    return (_is_smooth(steps) or noise.is_fitful) and _without_jumps(values).var() > LEAST_WANDERING * values.var()


def outline(account: Account, pins: Pins) -> Climb:
    """The evidence places a wandering series' changes where its steps alter. People look at the lines that it follows.

    The variance is that of a long run of residuals, and at least so large that a change must explain 1% of the series'.
    """
    is_open = pins.noise == "auto" and pins.scale != "ranks" and account.view.observed.bars is None
    if not is_open or not _wanders(account) or motifs.cycle_of(account.legible.values):
        return account
    view = account.legible.scale.view(account.view.observed, dataclasses.replace(account.view.regressors, curve=None))
    view = view if view.regressors or pins.scale != "auto" else Scale().view(view.observed, Regressors())
    n, pins = len(view.values), pins._replace(shape="level" if pins.shape == "level" else "line")
    least = NEGLIGIBLE * n * (view.values + view.regressors.swings(view.observed.seen) / view.unit).var() / (2 * COST)
    (rough,) = yield [Entry(Outline, dataclasses.replace(view, blur=least), Shape(), pins)]
    rest = rough.first_fit.pieces.residuals
    phi = np.clip(lag_correlation(rest), 0, 1 - 1 / n)
    view = dataclasses.replace(view, blur=max(least, rest.var() * (1 + phi) / (1 - phi)))
    (drawn,) = yield [Entry(Outline, view, Shape(), pins)]
    return dataclasses.replace(drawn, hazard=float(hazards_tried(np.array(n), pins.sensitivity)[1]))


READINGS: dict[str, Reading] = {"repeated steps": repeated_steps, "new cycles": new_cycles, "outline": outline}


def as_read(account: Account, pins: Pins) -> Climb:
    """The account of the first rule that applies, or else this one."""
    for reading in READINGS.values() if not account.view.observed.is_blank else ():
        if (other := (yield from reading(account, pins))) is not account:
            return other
    return account
