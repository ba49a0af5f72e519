"""A check that the series' noises are independent, as the panel's model takes them to be."""

import itertools
from collections.abc import Sequence

import numpy as np

from cppjax.panels.events import Event

FEWEST_TIMES = 16
TRIMMED = 0.03  # of the times, those at which the series agree most; an event that is placed wrongly makes a few
LEAST_INFLATION = 1.5  # of the variance of a sum over series; less does little harm
STANDARD_ERRORS = 4.0
POWER_STEPS = 20


def _signs(residuals: np.ndarray, events: Sequence[Event]) -> np.ndarray:
    """Signs are blind to changes of spread. Skewed noise has more of one, so they are centred between events."""
    signs, is_seen = np.nan_to_num(np.sign(residuals)), ~np.isnan(residuals)
    for event in events:
        is_seen[:, event.interval[0] : event.interval[1]] = False
    signs *= is_seen
    for low, high in itertools.pairwise([0, *(event.index for event in events), None]):
        part, seen = signs[:, low:high], is_seen[:, low:high]
        part -= seen * part.sum(1, keepdims=True) / np.maximum(seen.sum(1, keepdims=True), 1)
    return signs[:, signs.any(0)]


def _loadings(signs: np.ndarray) -> np.ndarray:
    """Of the leading factor."""
    weights = np.random.default_rng(0).normal(size=len(signs))
    for _ in range(POWER_STEPS):
        weights = signs @ (weights @ signs)
        weights /= np.linalg.norm(weights) + 1e-300
    return weights


def inflation(residuals: np.ndarray, events: Sequence[Event]) -> float | None:
    """If the `(series, n)` residuals plainly move together: the variance of their sum, over that of independent ones.

    The sum is plain, or is weighted in each half of the time by the leading factor of the other half.
    """
    signs = _signs(residuals, events)
    if (n := signs.shape[1]) < FEWEST_TIMES:
        return None
    halves, ratios = np.array_split(signs, 2, 1), []
    for weights in ([np.ones(len(signs))] * 2, [*map(_loadings, halves[::-1])]):
        together = np.concatenate([(each @ half) ** 2 for each, half in zip(weights, halves, strict=True)])
        apart = sum((each**2 @ half**2).sum() for each, half in zip(weights, halves, strict=True))
        ratios.append(np.minimum(together, np.quantile(together, 1 - TRIMMED)).sum() / (apart + 1e-300))
    return float(max(ratios)) if max(ratios) > max(LEAST_INFLATION, 1 + STANDARD_ERRORS * np.sqrt(2 / n)) else None


def notes_on(residuals: np.ndarray, events: Sequence[Event]) -> list[str]:
    if not events or (ratio := inflation(residuals, events)) is None:
        return []
    return [
        f"The series share noise, so these events may be false: together they vary {ratio:.1f} times as much as "
        "independent series would. Subtract what they have in common, such as their mean at each time, or allow for it "
        "with detect(..., covariates=) or detect(..., multivariate=True)."
    ]
