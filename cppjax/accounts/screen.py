"""A short cut for series that are plainly levels in normal noise, which spares them the contest of accounts.

It gives way whenever the changes depend on the hazard, or what they leave over hints at any other account.
"""

import numpy as np

from cppjax.accounts import candidates, evidences, seasons, views
from cppjax.accounts.account import Account, hazard_after, hazards_tried, trend_of
from cppjax.accounts.evidences import Stretches

FEWEST_VALUES = 100  # below this the hints are too faint to rely on
CANDIDATES = 24
MOST_CHANGES = 8
SHORTEST = 8


def is_normal(residuals: np.ndarray, spikes: int) -> bool:
    """By their skew and kurtosis (Jarque and Bera 1980), and the number of spikes that were set aside."""
    n, z = len(residuals), residuals - residuals.mean()
    z = z / (np.sqrt(z @ z / n) + 1e-300)
    skew, excess = (z * z) @ z / n, (z * z) @ (z * z) / n - 3
    return bool(n * (skew**2 / 6 + excess**2 / 24) < 6 and spikes <= 1 + n // 200)


def _hints_at_lines(values: np.ndarray, times: np.ndarray, bounds: np.ndarray, variance: float) -> bool:
    """Whether a segment slopes, or one line would do nearly as well as two neighbouring levels."""
    times = times - times.mean()
    own = np.add.reduceat(np.stack([np.ones(len(values)), times, values, times**2, times * values]), bounds[:-1], 1)

    def by_slope(count: np.ndarray, t: np.ndarray, y: np.ndarray, tt: np.ndarray, ty: np.ndarray) -> np.ndarray:
        return (ty - t * y / count) ** 2 / np.maximum(tt - t * t / count, 1e-300) / variance

    by_step = np.diff(own[2] / own[0]) ** 2 / (1 / own[0, 1:] + 1 / own[0, :-1]) / variance
    return bool((by_slope(*own) > 9).any() or (by_slope(*(own[:, 1:] + own[:, :-1])) > by_step - 6).any())


def _hints_at_other_noise(residuals: np.ndarray) -> bool:
    """Whether values follow from earlier ones, or their mean or their spread still changes anywhere."""
    n, squares, sizes = len(residuals), residuals @ residuals, abs(residuals)
    carried = np.correlate(np.append(residuals, np.zeros(evidences.ORDER)), residuals)[1:] / squares
    return bool(
        abs(carried).max() > 0.15
        or candidates.contrasts(sizes)[2:].max() > 4.5 * sizes.std()
        or candidates.contrasts(residuals).max() > 4.5 * np.sqrt(squares / n)
    )


def hints_at_season(account: Account, index: np.ndarray, period: float) -> bool:
    residuals = account.values - trend_of(account, index * 1.0)
    season = seasons.fitted(residuals, index, period)
    return bool(len(index) / 2 * np.log(residuals.var() / (residuals - season.at(index)).var()) + season.log_cost > 0)


def plain_levels(values: np.ndarray, times: np.ndarray, sensitivity: float) -> Account | None:
    if (n := len(values)) < FEWEST_VALUES:
        return None
    tame = views.tamed(values)
    (noise,), values, spikes = evidences.noises(tame.values, times, (0.0,)), tame.values, int(tame.is_spike.sum())
    if noise.variance < evidences.LEAST_VARIANCE:
        return None
    stretches = Stretches.between(np.unique(np.append(candidates.strongest(values, CANDIDATES), [0, n])))
    table, (hazards, log_odds) = evidences.levels(values, noise, stretches), hazards_tried(stretches.edges, sensitivity)
    changes = evidences.best_changes(table, log_odds[0], stretches.edges)
    bounds = np.array([0, *changes, n])
    sizes = np.diff(bounds)
    if len(changes) > MOST_CHANGES or sizes.min() < SHORTEST:
        return None
    residuals = values - np.repeat(np.add.reduceat(values, bounds[:-1]) / sizes, sizes)
    if (
        not is_normal(residuals, spikes)
        or _hints_at_other_noise(residuals)
        or _hints_at_lines(values, times, bounds, residuals @ residuals / n)
        or changes != evidences.best_changes(table, log_odds[1], stretches.edges)
    ):
        return None
    places = np.searchsorted(stretches.edges, bounds)
    found = table[places[1:] * (places[1:] - 1) // 2 + places[:-1]].sum() + len(changes) * log_odds[0]
    return Account(
        "gaussian",
        values,
        values,
        noise,
        evidences.SHARED,
        spikes=spikes,
        hazard=hazard_after(len(changes), n, sensitivity),
        log_evidence=float(found + tame.log_cost + (n - 1) * np.log1p(-hazards[0])),
        changes=tuple(changes),
    )
