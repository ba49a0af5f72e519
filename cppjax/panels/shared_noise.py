"""Takes out the noise that a panel's series share, and checks that what is left is independent, as the model needs.

Noise that they share looks like an event wherever it is large. It is modelled by a few factors, which are the principal
components of each series' residuals about its own changes. So a real step stays in the series that have it.

The check compares the variance of a sum of the residuals' signs with what independent series would give. One sum is
plain, and one is weighted by the leading principal component.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cppjax.panels.events import Event

FEWEST_TIMES = 16
TRIMMED = 0.03  # of the times, those at which the series agree most; an event that is placed wrongly makes a few
LEAST_INFLATION = 1.5  # of the variance of a sum over series; less does little harm
STANDARD_ERRORS = 4.0
POWER_STEPS = 20
FEWEST_SERIES = 8  # among fewer, one series' own step would leak into the factors
MOST_FACTORS, ROUNDS = 3, 10
MEMORY = 0.25  # the correlation between a factor's neighbouring values
SUDDEN = 6.0  # times the median size of its steps, which is four standard deviations
TAKEN_OUT = "The series share noise, which was taken out before their events were sought."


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


class CommonNoise(NamedTuple):
    parts: np.ndarray  # of each value
    has_memory: bool


def common_noise(values: np.ndarray, residuals_of: Callable[[], np.ndarray]) -> CommonNoise | None:
    """Return the common noise of `(series, n)` values, or None if there is none to see.

    `residuals_of` is costly, so it is called only if the series' steps move together.
    """
    if (
        len(values) < FEWEST_SERIES
        or not inflation(np.diff(values), [])
        or not inflation(residuals := residuals_of(), [])
    ):
        return None
    is_seen, residuals = ~np.isnan(residuals), np.nan_to_num(residuals)
    sizes = 1.25 * abs(residuals).sum(1, keepdims=True) / np.maximum(is_seen.sum(1, keepdims=True), 1) + 1e-300
    standard = np.clip(residuals / sizes, -4, 4)
    left, singular, right = np.linalg.svd(standard, full_matrices=False)
    # Independent noise has no larger singular value than this (Marchenko and Pastur).
    count = np.clip(np.sum(singular > np.sqrt(standard.shape).sum()), 1, MOST_FACTORS)
    loadings, factors = left[:, :count] * singular[:count], right[:count]
    noise = np.sqrt(np.mean((standard - loadings @ factors) ** 2, 1, keepdims=True)) + 1e-3

    def projected(rows: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Robust weights keep a step that a few series have from passing for common noise."""
        for _ in range(ROUNDS):
            distances = abs(rows - loadings @ factors) / noise
            weights = is_seen / noise**2 / (1 + (distances / (3 * np.median(distances[is_seen]) + 1e-9)) ** 2) ** 2
            grams = np.einsum("st,sa,sb->tab", weights, loadings, loadings) + 1e-3 * np.eye(count)
            factors = np.linalg.solve(grams, ((weights * rows).T @ loadings)[..., None])[..., 0].T
        return factors

    factors = projected(residuals / sizes, factors)
    # If a factor has memory, the series' own changes have taken up its slow part. Only its sudden steps are real.
    fits = np.where(is_seen, values - residuals, 0) / sizes
    slow = projected(
        is_seen * (fits - fits.sum(1, keepdims=True) / np.maximum(is_seen.sum(1, keepdims=True), 1)), 0 * factors
    )
    steps = abs(np.diff(factors + slow))
    is_gradual = steps < SUDDEN * np.median(steps, 1, keepdims=True)
    has_memory = (factors[:, 1:] * factors[:, :-1]).sum(1) > MEMORY * (factors**2).sum(1)
    factors[:, 1:] += np.cumsum(np.diff(slow) * is_gradual, 1) * has_memory[:, None]
    return CommonNoise(sizes * (loadings @ factors), bool(has_memory.any()))


def notes_on(residuals: np.ndarray, events: Sequence[Event], common: CommonNoise | None) -> list[str]:
    """Warn of any doubt that shared noise casts on the events. The residuals are without what was taken out."""
    if events and common and common.has_memory:
        return ["The series share noise that drifts, so an event that moves most of them may be part of that drift."]
    if not events or (ratio := inflation(residuals, events)) is None:
        return []
    return [
        f"The series share noise, so these events may be false: together they vary {ratio:.1f} times as much as "
        "independent series would. Subtract what they have in common, such as their mean at each time, or allow for it "
        "with detect(..., covariates=) or detect(..., multivariate=True)."
    ]
