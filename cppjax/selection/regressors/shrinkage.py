"""Ridge regression with the strength that the evidence prefers, for covariates that are many beside the values.

Least squares would then fit the noise, and with it most of any change.
"""

from typing import NamedTuple

import numpy as np

VALUES_A_COVARIATE = 10  # with more, least squares does as well
PRIOR_VARIANCES = np.append(0, 10.0 ** np.arange(-2, 8.5, 0.5))  # of a unit column's slope, over the noise's variance
MOST_PLACES, MOST_STEPS = 200, 5
NAMING_A_STEP = 3.0  # log evidence, besides that of its place


class Ridge(NamedTuple):
    slopes: np.ndarray
    covariance: np.ndarray  # of the slopes, over the noise's variance
    left: float  # the residuals' variance, over the posterior mean of the noise's
    log_prior: float  # the Occam factor


def _decomposed(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The singular value decomposition at unit length, with the right vectors back in the columns' own units."""
    sizes = np.linalg.norm(columns, axis=0)
    scales = np.divide(1, sizes, np.zeros_like(sizes), where=sizes > 1e-100)
    left, singular, right = np.linalg.svd(columns * scales, full_matrices=False)
    return left, singular, right * scales


def ridge(columns: np.ndarray, target: np.ndarray, freedom: int) -> Ridge:
    """For rows in white noise, of which so many are free once each segment's own level is taken out."""
    left, singular, right = _decomposed(columns)
    along, ratios = target @ left, PRIOR_VARIANCES[:, None] * singular**2
    outside = max(target @ target - along @ along, 1e-20 * target @ target + 1e-300)
    penalised, log_volumes = outside + (along**2 / (1 + ratios)).sum(1), np.log1p(ratios).sum(1)
    best = np.argmin(freedom * np.log(penalised) + log_volumes)
    variances, kept = PRIOR_VARIANCES[best] / (1 + ratios[best]), 1 / (1 + ratios[best])
    squares, spare = outside + ((along * kept) ** 2).sum(), max(freedom - (1 - kept).sum(), 4)
    return Ridge(
        (along * singular * variances) @ right,
        right.T * variances @ right,
        squares / penalised[best] * freedom / len(target) * (spare - 2) / spare,
        -float(log_volumes[best] + len(target) * np.log(penalised[best] / squares)) / 2,
    )


def likely_starts(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Where segments of one level begin, if the slopes are integrated out. Steps are added while they gain."""
    n, (left, singular, _) = len(target), _decomposed(columns - columns.mean(0))
    places = np.unique(np.linspace(1, n - 1, MOST_PLACES).astype(int))
    both = np.column_stack([np.arange(n)[:, None] >= places, target])
    both -= both.mean(0)
    ratios, along = PRIOR_VARIANCES[:, None] * singular**2, left.T @ both
    outside = both - left @ along
    grams = outside.T @ outside + np.stack([along.T / (1 + each) @ along for each in ratios])
    log_volumes, least, starts = np.log1p(ratios).sum(1), 1e-20 * both[:, -1] @ both[:, -1] + 1e-300, [0]
    for _ in range(MOST_STEPS):
        squares, sizes = grams[:, -1, -1].clip(least), np.diagonal(grams, 0, 1, 2)[:, :-1].clip(1e-12)
        after = (squares[:, None] - grams[:, :-1, -1] ** 2 / sizes).clip(least)
        costs = n * np.log(after) + log_volumes[:, None] + np.log1p(sizes)
        if (n * np.log(squares) + log_volumes).min() - costs.min() < 2 * (NAMING_A_STEP + np.log(n)):
            break
        starts.append(places[step := costs.min(0).argmin()])
        log_volumes = log_volumes + np.log1p(sizes[:, step])
        grams = grams - grams[:, :, step, None] * grams[:, None, step] / sizes[:, step, None, None]
    return np.unique(starts)
