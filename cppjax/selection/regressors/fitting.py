"""Fits an account's seasons, covariates and curve, given a guess at its changes.

This is one step of a coordinate ascent, in which the search then finds the changes anew. The fit is generalised least
squares, with each segment's own level or line projected out. A period that is neither the user's nor the calendar's is
refined by Gauss-Newton steps. Everything that is fitted pays an Occam factor.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from cppjax.selection.observed import Observed
from cppjax.selection.pieces import fit_pieces
from cppjax.selection.regressors import seasons, shrinkage
from cppjax.selection.regressors.periods import distinct, on_grid
from cppjax.selection.regressors.seasons import Season, SeasonalSpread
from cppjax.selection.regressors.shared import Covariates, Regressors, SampledCurve
from cppjax.selection.robust import lag_correlation, median, spread

SMOOTH = 6  # harmonics that are fitted together with the segments
HIGHEST_DEGREE = 4
TIME_SCALES = np.array([0.04, 0.08, 0.16, 0.32, 0.64])  # of a curve, as shares of the series' length
MOST_CARRIED = 0.9  # of the last value, in fitting; any more and a segment's level would be lost
ODD_STEP = 6.0  # standard deviations of a step
NEARBY = 5  # steps either side, whose size may follow the season
MEDIAN_DEVIATION = 0.6745  # of a standard normal value
NAMING_A_CURVE = 4.0  # log evidence; a few lines describe a gentle curve as well, and are easier to read
NAMING_A_SEASON = 2.0
ROUNDING = 1e-14  # of the variance; what a perfect fit leaves
WORTH_A_FRACTION = 5.0  # log likelihood, that a period must gain by not being whole


class RegressorPlan(NamedTuple):
    """Which regressors to fit. A period in `fixed` is the user's or the calendar's; any other is refined."""

    periods: tuple[float, ...] = ()
    fixed: tuple[float, ...] = ()
    curve: bool = False
    pinned: tuple[float, ...] = ()  # by the user; these stay even if they only repeat a shorter cycle


class EarlierFit(NamedTuple):
    """What an earlier account found. All but `starts` is for each observed value."""

    starts: np.ndarray
    lines: bool
    correlation: float
    weights: np.ndarray  # 0 at a spike
    gains: np.ndarray  # the size of the seasons and covariates in each value's segment
    sharp: np.ndarray | float = 0.0  # seasons that are already known on this scale, and that harmonics may not fit
    has_own_phases: bool = False  # whether each segment has, in the first season


def _whitened(columns: np.ndarray, target: np.ndarray, times: np.ndarray, guess: EarlierFit) -> tuple[np.ndarray, ...]:
    """Whiten the rows, and project out each segment's level or line. Also return their weights and original sizes."""
    rows, phi = np.column_stack([columns, target]), min(guess.correlation, MOST_CARRIED)
    weights, counts = guess.weights.copy(), np.diff(guess.starts, append=len(target))
    if phi:
        rows[1:], weights[1:] = rows[1:] - phi * rows[:-1], np.minimum(weights[1:], weights[:-1])
        weights[guess.starts] = 0

    def without(column: np.ndarray, others: np.ndarray) -> np.ndarray:
        sums = np.add.reduceat((weights * column)[:, None] * np.column_stack([column, others]), guess.starts)
        return others - column[:, None] * (sums[:, 1:] / (sums[:, :1] + 1e-300)).repeat(counts, 0)

    sizes, rows = weights @ rows**2, without(np.ones(len(rows)), np.column_stack([times, rows]))
    rows = without(rows[:, 0], rows[:, 1:]) if guess.lines or guess.correlation == 1 else rows[:, 1:]
    return rows, weights, sizes


def _least_squares(
    columns: np.ndarray, target: np.ndarray, times: np.ndarray, guess: EarlierFit
) -> tuple[np.ndarray, ...]:
    """Return the coefficients, their standard errors, and the noise's variance."""
    return _solved(*_gram(columns, target, times, guess))


def _gram(columns: np.ndarray, target: np.ndarray, times: np.ndarray, guess: EarlierFit) -> tuple[np.ndarray, int]:
    """Return the products of the whitened columns and the target, and the rows' degrees of freedom."""
    rows, weights, sizes = _whitened(columns, target, times, guess)
    return rows.T * weights @ rows + np.diag(np.append(1e-10 * sizes[:-1] + 1e-200, 0)), len(rows) - len(guess.starts)


def _solved(gram: np.ndarray, freedom: int) -> tuple[np.ndarray, ...]:
    inverse = np.linalg.inv(gram[:-1, :-1])
    coefficients = inverse @ gram[:-1, -1]
    variance = abs(gram[-1, -1] - coefficients @ gram[:-1, -1]) / max(freedom - len(gram), 1)
    return coefficients, np.sqrt(abs(np.diagonal(inverse)) * variance), np.array(variance)


def _sinusoids(places: np.ndarray, period: float) -> np.ndarray:
    """Columns of cosines and sines, in turn."""
    orders = np.arange(1, max(min(int((period - 1) / 2), SMOOTH, len(places) // 8), 1) + 1)
    return seasons.waves(places, period, orders).view(float)


def _refined(values: np.ndarray, observed: Observed, period: float, guess: EarlierFit) -> float:
    """Refine a period by Gauss-Newton steps.

    A slight error in it would leave slow waves behind, to pass for changes.
    """
    places, times = observed.seen.places - observed.seen.places.mean(), observed.seen.times
    for _ in range(3 * (period > 2.5)):
        columns = _sinusoids(places, period) * guess.gains[:, None]
        cosines, sines = _least_squares(columns, values, times, guess)[0].reshape(-1, 2).T
        turn = (columns[:, ::2] * sines - columns[:, 1::2] * cosines) @ np.arange(1, len(sines) + 1)
        rate = turn * 2 * np.pi * places / period
        faster, error = (part[0] for part in _least_squares(np.column_stack([rate, columns]), values, times, guess)[:2])
        limit = period / np.ptp(places) / 4
        period /= 1 + np.clip(faster, -limit, limit)
        if abs(faster) < error / 2:
            break
    return float(max(period, 2))


def _refined_in_segments(values: np.ndarray, observed: Observed, period: float, guess: EarlierFit) -> float:
    """The nearby period that fits best when each segment has a phase of its own."""
    places = observed.seen.places
    pieces = fit_pieces(values, observed.seen.times, guess.weights, guess.starts, guess.lines)

    def explained(tried: float) -> float:
        sinusoids = seasons.waves(places, tried, np.arange(1, 3 if tried > 4 else 2))
        sums = np.add.reduceat(sinusoids * pieces.residuals[:, None], guess.starts)
        return float((2 * abs(sums) ** 2 / pieces.counts[:, None]).sum())

    best, reach = period, min(period / np.ptp(places), 0.5)  # one cycle more or fewer, if there are two
    for _ in range(4):
        best, reach = max(best / (1 + np.linspace(-reach, reach, 9)), key=explained), reach / 4
    noise = max(pieces.residuals @ pieces.residuals - explained(best), 1e-300) / len(values)
    whole = float(max(round(best), 2))
    return whole if explained(best) - explained(whole) < 2 * WORTH_A_FRACTION * noise or best < 2 else best


def _without_drift(values: np.ndarray, places: np.ndarray, period: float) -> np.ndarray:
    """Subtract the moving average over one period. A jump that few cycles share goes first, lest it be smeared."""
    grid, index = on_grid(values, places), np.rint(places - places.min()).astype(int)
    n, width = len(grid), min(round(period), len(grid))
    odd = np.diff(grid)
    odd = odd - seasons.medians_by(np.arange(n - 1) % width, odd, width) if period % 1 == 0 else odd
    nearby = median(np.lib.stride_tricks.sliding_window_view(np.pad(abs(odd), NEARBY, "reflect"), 2 * NEARBY + 1))
    is_jump = abs(odd) > ODD_STEP * np.maximum(spread(odd), nearby / MEDIAN_DEVIATION)
    jumps = np.append(0, np.cumsum(odd * is_jump)) * (n >= 3 * width)
    sums, starts = np.append(0, np.cumsum(grid - jumps)), np.clip(np.arange(n) - width // 2, 0, n - width)
    means = (sums[width:] - sums[:-width]) / width
    slope = median(np.diff(means, append=means[-1]))
    return values - (jumps + means[starts] + slope * (np.arange(n) - starts - (width - 1) / 2))[index]


def _log_prior_of(period: float, plan: RegressorPlan, span: float) -> float:
    """Most periods are whole, and many are a number of weeks or of dozens."""
    if period in plan.fixed:
        return -NAMING_A_SEASON
    ways = period * span if period % 1 else period if seasons.is_usual(period) else period**2
    return -NAMING_A_SEASON - float(np.log(ways))


def _best_season(
    values: np.ndarray,
    weights: np.ndarray,
    places: np.ndarray,
    periods: set[float],
    plan: RegressorPlan,
    rounding_variance: float,
) -> Season:
    def log_posterior(season: Season) -> float:
        residuals = values - season.at(places)
        residuals = (residuals - residuals @ weights / weights.sum()) * np.sqrt(weights)
        variance = residuals @ residuals / len(values) * (1 - max(lag_correlation(residuals), 0) ** 2)
        return season.log_prior - len(values) * np.log(variance + rounding_variance) / 2

    forms = [
        dataclasses.replace(form, log_prior=form.log_prior + _log_prior_of(period, plan, np.ptp(places)))
        for period in sorted(periods)
        for form in seasons.forms_of(values, weights, places, period, rounding_variance)
    ]
    best = max(forms, key=log_posterior)
    if best.repeats == 1 or best.period in plan.pinned:
        return best
    return _best_season(values, weights, places, {best.period / best.repeats}, plan, rounding_variance)


def _near(proposed: float, refined: float, span: float) -> set[float]:
    """Whole periods that stay within a quarter cycle of the refined one, and that one itself."""
    whole = {round(proposed), round(refined), 12 * round(refined / 12)}
    return {refined} | {float(p) for p in whole if p >= 2 and (p == proposed or abs(span / p - span / refined) < 0.25)}


def _curve(values: np.ndarray, others: np.ndarray, observed: Observed, guess: EarlierFit) -> SampledCurve:
    """Fit the trend that the evidence prefers: a polynomial, a logarithm, or an exponential decay.

    The last two each take a pair of neighbouring time scales, which between them stand for any scale near those.
    """
    every, times = observed.frame.times, observed.seen.times
    share = np.maximum(every - times[0], 0)[:, None] / np.ptp(times)
    powers = np.polynomial.legendre.legvander(2 * share[:, 0] - 1, HIGHEST_DEGREE)[:, 2:]
    columns = np.hstack([powers, np.log(share + TIME_SCALES**2), np.exp(-share / TIME_SCALES)])
    gram, freedom = _gram(np.hstack([columns[observed.rows], others]), values, times, guess)
    pairs = np.arange(powers.shape[1], columns.shape[1]).reshape(2, -1)[:, :-1].ravel().tolist()
    bases = [list(range(count)) for count in range(1, HIGHEST_DEGREE)] + [[k, k + 1] for k in pairs]
    least = 1e-24 * values.var() + 1e-300

    def scored(basis: list[int]) -> tuple[float, SampledCurve]:
        used = [*basis, *range(columns.shape[1], len(gram))]
        fit, errors, variance = _solved(gram[used][:, used], freedom)
        fit, errors = fit[: len(basis)], errors[: len(basis)]
        cost = NAMING_A_CURVE + (1 + np.log1p((fit / (errors + 1e-100)) ** 2).clip(max=30)).sum() / 2
        cost += np.log(len(pairs)) * bool(basis[0])
        curve = SampledCurve(every, columns[:, basis] @ fit, -float(cost), "on a curve")
        return -len(values) * np.log(variance + least) / 2 - cost, curve

    return max(map(scored, bases), key=lambda pair: pair[0])[1]


def _are_many(observed: Observed) -> bool:
    return len(observed.covariate_names) > max(len(observed.values) / shrinkage.VALUES_A_COVARIATE, 2)


def _shrunk(
    columns: np.ndarray, target: np.ndarray, observed: Observed, guess: EarlierFit
) -> tuple[np.ndarray, Covariates]:
    """All the coefficients, and the covariates, which are the first columns."""
    rows, weights, _ = _whitened(columns, target, observed.seen.times, guess)
    rows, means = rows * np.sqrt(weights)[:, None], observed.seen.covariates.mean(0)
    fit, own = (
        shrinkage.ridge(rows[:, :-1], rows[:, -1], int(np.count_nonzero(weights)) - len(guess.starts)),
        len(means),
    )
    ahead = observed.frame.covariates[-1] - means
    widening = np.sqrt((1 + ahead @ fit.covariance[:own, :own] @ ahead) / max(fit.left, 1e-6))
    return fit.slopes, Covariates(observed.covariate_names, means, fit.slopes[:own], fit.log_prior, float(widening))


def _first_guess(values: np.ndarray, observed: Observed) -> EarlierFit:
    """No changes, in noise so correlated that a change spoils only one row; and that row is left out."""
    ones, steps = np.ones(len(values)), np.diff(values, prepend=values[0])
    weights = ones if observed.bars is None else observed.bars[observed.rows] ** -2.0
    guess = EarlierFit(np.zeros(1, int), True, MOST_CARRIED, weights, ones)
    if _are_many(observed):
        starts = shrinkage.likely_starts(observed.seen.covariates, values)
        return guess._replace(starts=starts, lines=False, correlation=0.0)
    if observed.covariate_names:
        columns = observed.seen.covariates - observed.seen.covariates.mean(0)
        rest = values - columns @ _least_squares(columns, values, observed.seen.times, guess)[0]
        steps = np.diff(rest, prepend=rest[0])
        guess = guess._replace(weights=weights * (abs(steps - median(steps)) <= ODD_STEP * spread(steps) + 1e-300))
    return guess


def fitted(
    values: np.ndarray, rounding_variance: float, observed: Observed, plan: RegressorPlan, guess: EarlierFit | None
) -> Regressors:
    """Fit the plan's regressors to values on the account's scale, whose rounding has about `rounding_variance`."""
    if not (plan.periods or plan.curve or observed.covariate_names):
        return Regressors()
    seen, is_first, values = observed.seen, guess is None, values - values.mean()
    places, guess = seen.places, guess or _first_guess(values, observed)
    means = seen.covariates.mean(0)

    def smooth_parts(periods: list[float]) -> tuple[Regressors, np.ndarray]:
        """The covariates and the curve, and the low harmonics that were fitted with them."""
        columns = np.hstack([seen.covariates - means, *(_sinusoids(places, period) for period in periods)])
        columns, target = columns * guess.gains[:, None], values - guess.gains * guess.sharp
        curve = _curve(target, columns, observed, guess) if plan.curve else None
        target, covariates = target - (curve.at(seen) if curve else 0), None
        if _are_many(observed):
            fit, covariates = _shrunk(columns, target, observed, guess)
        else:
            fit = _least_squares(columns, target, seen.times, guess)[0]
            covariates = Covariates(observed.covariate_names, means, fit[: len(means)]) if len(means) else None
        return Regressors(covariates=covariates, curve=curve), columns[:, len(means) :] @ fit[len(means) :]

    def without(others: Regressors) -> np.ndarray:
        return values - guess.gains * others.swings(seen) - others.bend(seen)

    others, smooth = smooth_parts(list(plan.periods))
    if not plan.periods:
        return others
    rest = _without_drift(without(others), places, max(plan.periods)) if is_first else without(others)
    steady = guess._replace(correlation=0.0, lines=False) if is_first else guess
    refined = [p if p in plan.fixed else _refined(rest, observed, p, steady) for p in plan.periods]
    tried = [
        {p} if p in plan.fixed else _near(p, q, np.ptp(places)) for p, q in zip(plan.periods, refined, strict=True)
    ]
    if guess.has_own_phases and plan.periods[0] not in plan.fixed:
        refined[0] = _refined_in_segments(rest, observed, plan.periods[0], guess)
        tried[0] = {refined[0]}
    if not is_first:
        others, smooth = smooth_parts(refined) if refined != list(plan.periods) else (others, smooth)
        trend = (rest := without(others)) - smooth - guess.gains * guess.sharp
        lines = guess.lines or guess.correlation == 1
        rest = rest - trend + fit_pieces(trend, seen.times, guess.weights, guess.starts, lines).residuals
    cycles, seasonal_spread = _seasons(rest, places, tried, plan, guess, rounding_variance)
    return dataclasses.replace(others, seasons=cycles, seasonal_spread=seasonal_spread)


def _seasons(
    rest: np.ndarray,
    places: np.ndarray,
    tried: list[set[float]],
    plan: RegressorPlan,
    guess: EarlierFit,
    rounding_variance: float,
) -> tuple[tuple[Season, ...], SeasonalSpread | None]:
    """Each season in turn, on what the others leave; and then the spread at each phase."""
    gains = np.where(abs(guess.gains) < 1e-3, 1e-3, guess.gains)
    weights, cycles = guess.weights * gains**2, []
    rounding_variance += ROUNDING * rest.var() + 1e-300
    for periods in tried:
        cycles.append(_best_season(rest / gains, weights, places, periods, plan, rounding_variance))
        rest = rest - gains * cycles[-1].at(places)
    # Once they are refined, two periods may be the same.
    kept = distinct([season.period for season in cycles], [], np.ptp(places))
    if len(kept) < len(cycles):
        rest = rest + gains * sum(season.at(places) for season in cycles)
        return _seasons(rest, places, [{period} for period in kept], plan, guess, rounding_variance)
    for k, season in enumerate(cycles if len(cycles) > 1 else ()):
        rest = rest + gains * season.at(places)
        cycles[k] = _best_season(rest / gains, weights, places, {season.period}, plan, rounding_variance)
        rest = rest - gains * cycles[k].at(places)
    if guess.has_own_phases:
        columns = _sinusoids(places, cycles[0].period)
        parts = zip(np.split(columns, guess.starts[1:]), np.split(rest, guess.starts[1:]), strict=True)
        rest = np.concatenate([part - waves @ np.linalg.lstsq(waves, part)[0] for waves, part in parts])
    # What the season has failed to fit is no noise. Most of that carries over from one value to the next.
    rest = (rest - rest.mean()) * np.sqrt(guess.weights)
    seasonal_spread = seasons.seasonal_spread_of(
        rest - max(lag_correlation(rest), 0) * np.roll(rest, 1),
        places,
        [each.period for each in cycles],
        rounding_variance,
    )
    return tuple(cycles), seasonal_spread
