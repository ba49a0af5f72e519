"""Two rules that replace the winning account, for series that people read otherwise than the evidence does.

They concern a few repeated steps, and series that wander. The report names the
account that was searched. The winner still gives the forecast, and its own changes are listed as minor.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from cppjax.selection.account import (
    ABRUPT,
    HIGHEST_HAZARDS,
    NEGLIGIBLE,
    SMOOTH,
    Account,
    Pins,
    ScoreRequest,
    hazards_tried,
)
from cppjax.selection.noises.gaussian import Gaussian
from cppjax.selection.noises.rows import Priors, RegressionRows
from cppjax.selection.pieces import fit_pieces
from cppjax.selection.regressors.shared import Regressors
from cppjax.selection.robust import is_normal, lag_correlation, spread
from cppjax.selection.scales import Scale, SeriesView
from cppjax.selection.scoring import AccountSearch
from cppjax.selection.shapes import Shape

KNOWN = 1e4  # the shape of a prior that leaves the variance as it is set
SHORTEST_STEP, MOST_STEPS = 6, 30
UNEQUAL = 0.15  # of a period
FEWEST_TO_WANDER = 12
FEW_CHANGES, FEWEST_TO_TELL = 2, 60
SMOOTH_STEPS = 2.5  # standard errors of their correlation
MOST_IN_STEPS = 0.05  # of the variance, for a series that is no walk to look like a course and not like noise
MOST_SWINGS = 8  # across the mean; a series with more is stationary, however smooth
COST = 8.0  # of a typical change, in log evidence: for its place, its level and its slope
LEAST_WANDERING = 0.1  # of the variance, that is left without the sudden jumps


@dataclasses.dataclass(frozen=True)
class Outline(Gaussian):
    """Straight lines in noise whose variance is given. It cannot compete, as its residuals are not independent."""

    alphas = (KNOWN,)
    is_rough = True

    @classmethod
    def correlations(cls, pins: Pins) -> tuple[float, ...]:
        return (0.0,)

    @classmethod
    def prepared(cls, requests: list[ScoreRequest]) -> tuple[list[SeriesView], RegressionRows, Priors]:
        plain = [request.view.standardised(request.view.values) for request in requests]
        views, variances = (
            [dataclasses.replace(view, rounding_variance=0.0, bars=None) for view in plain],
            np.array([view.rounding_variance for view in plain]),
        )
        rows = RegressionRows.of(views, np.zeros((len(views), len(views[0].values), 0)))
        level = rows.columns[-1].var(1)
        return views, rows, Priors(2 * variances, level, Priors.slope_for(level, rows))

    def words(self, segments: str, shared: list[str]) -> list[str]:
        return [f"the outline of a series that wanders, as {segments}", *shared]


Override = Callable[[Account, Pins], AccountSearch]
"""It returns the account that it was given, if it does not apply."""


def repeated_steps(account: Account, pins: Pins) -> AccountSearch:
    """Even stairs and teeth repeat, but people see each of a few steps as a change, if they keep to no calendar."""
    view = account.view
    is_open = pins.season == "auto" and pins.shape in ("auto", "level") and pins.noise in ("auto", "independent")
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
    (steps,) = yield [ScoreRequest(Gaussian, plain, Shape(), pins._replace(noise="independent", shape="level"))]
    return dataclasses.replace(
        steps, hazard=max(steps.hazard, min(pins.sensitivity * count / len(places), HIGHEST_HAZARDS[1]))
    )


def _without_jumps(values: np.ndarray) -> np.ndarray:
    steps = np.diff(values)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(abs(steps), 2, "reflect"), 5)[:, [0, 1, 3, 4]].max(1)
    return np.cumsum(steps * (abs(steps) < np.maximum(ABRUPT * spread(steps), 2 * around)))


def _is_plain_walk(account: Account, steps: np.ndarray) -> bool:
    """Whether its steps are independent, and many enough to tell.

    Unless it has a drift, as a running total does, they must also be normal between one or two changes.
    """
    if account.noise.carried < 1 or len(steps) < FEWEST_TO_TELL:
        return False
    starts, weights = account.first_fit.pieces.starts, np.ones(len(steps) + 1)
    weights[starts] = 0
    pieces = fit_pieces(np.append(0, steps), weights, weights, starts, False)
    standard = weights * pieces.residuals / np.sqrt(pieces.variances + 1e-24).repeat(pieces.counts)
    is_simple = account.shape.lines or (len(account.changes) <= FEW_CHANGES and is_normal(standard))
    return is_simple and not _is_smooth(standard)


def _is_smooth(steps: np.ndarray) -> bool:
    return bool(lag_correlation(steps) > SMOOTH_STEPS / np.sqrt(len(steps)))


def _swings(values: np.ndarray) -> int:
    """Count the passages from well below the mean to well above it, and back."""
    sides = np.sign(values - values.mean())[abs(values - values.mean()) > values.std() / 2]
    return int(np.count_nonzero(np.diff(sides)))


def _wanders(account: Account) -> bool:
    """More smoothly or more fitfully than a walk, and not mostly by sudden jumps."""
    values, noise = account.described_view.values, account.noise
    if (noise.carried < SMOOTH and not noise.has_lags) or len(values) < FEWEST_TO_WANDER:
        return False
    steps = np.diff(values) - (values[-1] - values[0]) / (len(values) - 1)
    is_straight, is_noisy = steps.var() < 1e-20 * values.var(), steps.var() > MOST_IN_STEPS * values.var()
    if is_straight or (noise.carried < 1 and is_noisy) or _is_plain_walk(account, steps):
        return False
    course, is_fitful = _without_jumps(values), noise.has_changing_variance or account.inflation > 1
    if max(_swings(values), _swings(course)) > MOST_SWINGS:
        return False
    return (_is_smooth(steps) or is_fitful) and course.var() > LEAST_WANDERING * values.var()


def outline(account: Account, pins: Pins) -> AccountSearch:
    """The evidence places a wandering series' changes where its steps alter. People look at the lines that it follows.

    The variance is that of a long run of residuals, and at least so large that a change must explain 1% of the series'.
    """
    is_open = pins.noise == "auto" and pins.scale != "ranks" and account.view.observed.bars is None
    if not is_open or account.shape.joins or account.view.regressors.jumps or not _wanders(account):
        return account
    view = account.described_view.scale.view(
        account.view.observed, dataclasses.replace(account.view.regressors, curve=None)
    )
    view = view if view.regressors or pins.scale != "auto" else Scale().view(view.observed, Regressors())
    n, pins = len(view.values), pins._replace(shape="level" if pins.shape == "level" else "line")
    least = NEGLIGIBLE * n * (view.values + view.regressors.swings(view.observed.seen) / view.unit).var() / (2 * COST)
    (rough,) = yield [ScoreRequest(Outline, dataclasses.replace(view, rounding_variance=least), Shape(), pins)]
    rest = rough.first_fit.pieces.residuals
    phi = np.clip(lag_correlation(rest), 0, 1 - 1 / n)
    view = dataclasses.replace(view, rounding_variance=max(least, rest.var() * (1 + phi) / (1 - phi)))
    (drawn,) = yield [ScoreRequest(Outline, view, Shape(), pins)]
    return dataclasses.replace(drawn, hazard=float(hazards_tried(np.array(n), pins.sensitivity)[1]))


OVERRIDES: dict[str, Override] = {"repeated steps": repeated_steps, "outline": outline}


def with_override(account: Account, pins: Pins) -> AccountSearch:
    """The account of the first rule that applies, or else this one."""
    for override in OVERRIDES.values() if not account.view.observed.is_blank else ():
        if (other := (yield from override(account, pins))) is not account:
            return other
    return account
