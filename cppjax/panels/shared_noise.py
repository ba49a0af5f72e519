"""Checks that the series' noises are independent, as the panel's model takes them to be.

Noise that they share looks like an event wherever it is large. The check compares the variance of a sum of the
residuals' signs with what independent series would give. One sum is plain, and one is weighted by the leading principal
component.
"""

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
    """Return the residuals' signs, which are blind to changes of spread, centred between events to allow for skew."""
    signs, is_seen = np.nan_to_num(np.sign(residuals)), ~np.isnan(residuals)
    for event in events:
        is_seen[:, event.interval[0] : event.interval[1]] = False
    signs *= is_seen
    for low, high in itertools.pairwise([0, *(event.index for event in events), None]):
        part, seen = signs[:, low:high], is_seen[:, low:high]
        part -= seen * part.sum(1, keepdims=True) / np.maximum(seen.sum(1, keepdims=True), 1)
    return signs[:, signs.any(0)]


def _loadings(signs: np.ndarray) -> np.ndarray:
    """Return the loadings of the leading principal component, by power iteration."""
    weights = np.random.default_rng(0).normal(size=len(signs))
    for _ in range(POWER_STEPS):
        weights = signs @ (weights @ signs)
        weights /= np.linalg.norm(weights) + 1e-300
    return weights


def inflation(residuals: np.ndarray, events: Sequence[Event]) -> float | None:
    """Return the variance inflation of a sum over the `(series, n)` residuals, or None unless it is plain to see.

    The weights in each half of the time come from the other half, so that they cannot fit the noise.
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
