"""Series that drift one way and are put back now and then: a stock that is refilled, a counter, any sawtooth.

The resets keep no period, so they are no season. They are found as the large steps against the drift, and become a
regressor that pays for their places and for what is fitted. It has one of four forms, which compete by evidence.
"""

import itertools

import numpy as np

from cppjax.selection.pieces import fit_pieces
from cppjax.selection.regressors.shared import Regressors, SampledCurve
from cppjax.selection.robust import median, spread
from cppjax.selection.scales import PENALTY, SeriesView
from cppjax.selection.shapes import Resized, Shape

FEWEST = 3
SUDDEN, PLAUSIBLE = 6.0, 3.0  # standard deviations of a step: anywhere, and where an account has found a change
SHORTEST = 3  # values in a typical tooth
UNDONE = 2.0  # the factor within which the resets must undo the drift


def _occam(values: np.ndarray, errors: np.ndarray | float) -> float:
    """The cost of fitted values, with these standard errors, under a normal prior about their mean."""
    return float((1 + np.log1p(values.var() / (errors**2 + 0 * values + 1e-24))).sum() / 2)


def _entropy(steps: np.ndarray) -> float:
    """The cost of each of some numbers of steps, under a normal law."""
    return float(np.log1p(2 * np.pi * np.e * steps.var()) / 2)


def with_resets(view: SeriesView, changes: tuple[int, ...]) -> list[tuple[Regressors, Shape]]:
    """Return each form with a shape of segment, or none if the series has no resets. `view` is of the bare values."""
    values, times, n = view.values, view.observed.seen.times, len(view.values)
    steps = np.diff(values)
    least = np.sqrt(2 * np.mean(view.rounding_variance))
    excess, noise = steps - median(steps), max(float(spread(steps)), least, 1e-9)
    against = excess * np.sign(np.sum(excess**3)) / noise
    is_reset = against > np.where(np.isin(np.arange(1, n), changes), PLAUSIBLE, SUDDEN)
    starts, drift = np.append(0, 1 + np.flatnonzero(is_reset)), steps[~is_reset].mean()
    count = np.count_nonzero(np.diff(starts) > 1)
    if (
        not FEWEST <= count <= n / SHORTEST
        or not 1 / UNDONE < -(steps - drift)[is_reset].sum() / (drift * n + 1e-100) < UNDONE
    ):
        return []

    teeth = fit_pieces(values, times, np.ones(n), starts, True, always=True)
    every, tooth = view.observed.frame.times, view.observed.segments_of_rows(starts)
    firsts, lasts = (teeth.at(slice(None), times[ends]) for ends in (starts, starts + teeth.counts - 1))
    # The series' ends cut the first and the last tooth short.
    born, slope = times[starts], np.copysign(abs(teeth.slope[[0, -1]]) + abs(drift) / 100, drift)
    born[0] -= max((firsts[0] - firsts[1:].mean()) / slope[0], 0)
    lengths = np.diff(born, append=times[-1] + 1 + max((lasts[:-1].mean() - lasts[-1]) / slope[1], 0))
    ages, timing = every - born[tooth], min(1 + np.log(n / len(starts)), _entropy(teeth.counts[1:-1]))

    def regressor(heights: np.ndarray, cost: float) -> SampledCurve:
        log_prior = -PENALTY - (len(starts) - 1) * timing - cost
        return SampledCurve(every, view.unit * heights, float(log_prior), f"with {count} resets")

    def in_proportion(column: np.ndarray) -> Regressors:
        seen = column[view.observed.rows]
        slope = np.cov(seen, values)[0, 1] / (seen.var(ddof=1) + 1e-100)
        return Regressors(swing=regressor(slope * (column - seen.mean()), np.log(n)))

    errors = 2 * noise / np.sqrt(2 * teeth.counts)
    own_cost = _occam(firsts, errors) + min(_occam(lasts, errors), _occam(teeth.slope, errors / lengths))
    jumps = steps[is_reset] - np.where(teeth.counts > SHORTEST, teeth.slope * np.median(np.diff(times)), drift)[:-1]
    jump_cost = min(_occam(jumps, noise), _occam(values[starts[1:]], noise))
    # If resets come when the series passes a threshold, as refills do, its steps have already said when.
    jump_cost -= len(jumps) * max(timing - _entropy(values[starts[1:] - 1] / drift), 0)
    # With the jumps taken out, the series goes on by its usual steps.
    unwrapped = Regressors(jumps=regressor(np.append(0, np.cumsum(jumps))[tooth], jump_cost))
    own_lines = Regressors(swing=regressor(teeth.at(tooth, every) - values.mean(), own_cost))
    # Teeth of one slope, or of one height, may grow or shrink at a change.
    alike = in_proportion(ages), in_proportion(ages / (lengths[tooth] + 1e-100))
    return [(unwrapped, Shape()), (own_lines, Shape()), *itertools.product(alike, (Shape(), Resized()))]
