"""Gradual changes, in which a series takes several values to pass from one level to the next.

Segments can only describe such a rise as a few steps or bends. So a ramp, a logistic curve and an exponential approach
are fitted there by least squares. The values on the best one are set aside with their density about it, which leaves
one change in a gap. That competes by evidence with the series as it was.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cppjax.selection.account import NAMING_A_CHANGE, Account
from cppjax.selection.observed import Observed

MOST_CHANGES = 12  # in a series that is searched for transitions
MOST_IN_ONE = 4
LONGEST = 0.1  # of the series
SHORTEST = 2  # values
LEANING = 2.5  # standard errors, by which the values beside a lone change must lean toward each other
GRID, ZOOMS = 11, (0.7, 0.2, 0.05)  # starts and widths that are tried, on ever finer grids
NAMING_A_TRANSITION = 5.0  # log evidence, for its width and its form
SUDDEN = 0.75  # of a change; one that goes further in one step is no transition
ARRIVED = 0.5  # standard deviations from the level


class Transition(NamedTuple):
    gain: float  # in log evidence, roughly
    places: np.ndarray  # of the values on it
    shares: np.ndarray  # how far each has come
    residuals: np.ndarray


def _forms(progress: np.ndarray) -> np.ndarray:
    """Each rises from about 0 to about 1 as `progress` does."""
    logistic = (1 + np.tanh(4 * (progress - 0.5))) / 2
    return np.concatenate([progress.clip(0, 1), logistic, -np.expm1(-4 * progress.clip(0))])


def _fitted(account: Account, bounds: list[int], variance: float) -> Transition | None:
    """Fit one transition in the place of the changes at the inner bounds."""
    fit, (first, last) = account.first_fit, (bounds[1], bounds[-2])
    reach = last - first + 4
    places = np.arange(max(bounds[0], first - 4 * reach), min(bounds[-1], last + 6 * reach))
    # The level and any slope are projected out of the values and of the forms.
    basis = np.linalg.qr(np.vander(places - first, 1 + (account.shape.lines and not account.shape.joins)))[0]
    start, log_width, grid = first - reach / 2, np.log(2 * reach) / 2 + 0.8, np.linspace(-1, 1, GRID)
    for zoom in ZOOMS:
        starts, log_widths = (
            each.ravel() for each in np.meshgrid(start + zoom * reach * grid, log_width + zoom * np.log(reach) * grid)
        )
        shares = _forms((places - starts[:, None]) / np.exp(log_widths[:, None]))
        values, columns = (each - each @ basis @ basis.T for each in (fit.values[places], shares))
        along, sizes = columns @ values, (columns**2).sum(1) + 1e-9
        best = np.argmax(along**2 / sizes)
        start, log_width = starts[best % len(starts)], log_widths[best % len(starts)]
    size, shares = along[best] / sizes[best], shares[best]
    residuals = values - size * columns[best]
    is_on = abs(size) * np.minimum(shares, 1 - shares) > max(ARRIVED * variance**0.5, abs(size) / 200)
    if not SHORTEST <= is_on.sum() <= LONGEST * len(fit.values) or is_on[:2].any() or is_on[-2:].any():
        return None
    if abs(np.diff(fit.values[places])).max() > SUDDEN * abs(size):
        return None
    spared = (len(bounds) - 3) * (np.log(len(fit.values)) + NAMING_A_CHANGE)
    gain = np.sum(fit.pieces.residuals[places] ** 2 - residuals**2) / (2 * variance) + spared - NAMING_A_TRANSITION
    return Transition(gain, places[is_on], shares[is_on], residuals[is_on])


def _candidates(account: Account, variance: float) -> list[list[int]]:
    """List the bounds about each run of changes that lie close together, and about a lone one that is not sharp."""
    pieces, bounds = account.first_fit.pieces, [0, *account.changes, len(account.view.values)]
    beside = pieces.residuals.take(pieces.starts[1:, None] + np.arange(-2, 2), mode="clip") @ [1, 1, -1, -1]
    leans = beside * np.sign(np.diff(pieces.mean)) > 2 * LEANING * variance**0.5
    if not leans.any() and np.min(pieces.counts[1:-1], initial=bounds[-1]) > LONGEST * bounds[-1]:
        return []
    runs = [bounds[k : k + count + 2] for count in range(1, MOST_IN_ONE + 1) for k in range(len(bounds) - count - 1)]
    return [
        run
        for k, run in enumerate(runs)
        if (k >= len(leans) or leans[k])
        and run[-2] - run[1] <= min(run[1] - run[0], run[-1] - run[-2], LONGEST * bounds[-1])
    ]


def without_transitions(account: Account) -> Observed | None:
    """Propose to set aside the values on each transition that fits better than this account's changes do."""
    if not 0 < len(account.changes) <= MOST_CHANGES or account.noise.carried == 1 or account.noise.has_lags:
        return None
    view, pieces = account.described_view, account.first_fit.pieces
    variance = pieces.residuals.var() + float(np.mean(view.rounding_variance)) + view.floor + 1e-12
    fits = [
        each for run in _candidates(account, variance) if (each := _fitted(account, run, variance)) and each.gain > 0
    ]
    if not fits:
        return None
    observed, shares, log_evidence = view.observed, np.zeros(len(view.values)), 0.0
    codes, phi = np.zeros(len(observed.frame.times), int), account.noise.carried
    for _, places, progress, residuals in sorted(fits, key=lambda each: -each.gain):
        if not shares[places[0] - 2 : places[-1] + 3].any():
            shares[places], codes[observed.rows[places]] = progress, codes.max() + 1
            fresh = residuals - phi * np.append(0, residuals[:-1])
            log_evidence += view.log_density(places, fresh, variance * (1 - phi**2)) - NAMING_A_TRANSITION
    return observed.without(shares > 0, codes=codes, shares=shares[shares > 0], log_evidence=log_evidence)


def transitions_in(observed: Observed) -> Iterator[tuple[int, int, int]]:
    """Yield the first row of each transition that was set aside, the first that is half way, and its last."""
    for rows, _, codes, _, _, shares in observed.aside:
        if codes is not None and shares is not None:
            for is_on in np.unique(codes[rows])[:, None] == codes[rows]:
                on = rows[is_on].tolist()
                yield on[0], [*on, on[-1] + 1][np.sum(shares[is_on] < 0.5)], on[-1]
