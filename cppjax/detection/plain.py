"""From the most probable segmentation to the changes that are plain to see.

No account is true of a real series, and a long one gives strong evidence for small departures from it. So a change must
also stand by a test that suits what the account is likely to have got wrong.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import gammaln, ndtri

from cppjax.accounts import evidences, motifs, views
from cppjax.accounts.account import Account
from cppjax.accounts.outline import NEGLIGIBLE
from cppjax.detection.segments import PLAIN, contrast, fit_piece

LIKELY = 0.5
ABRUPT = 8.0  # noise standard deviations
DISTINCT = 4.0  # the same, at which two levels no longer overlap
RHYTHM = 6  # changes, from which their spacing is taken as known
MOST_REGULAR = 10.0  # the shape of a gamma law of lengths
NEW_WAVEFORM = 0.15  # log likelihood a value, gained by telling two waveforms apart

Merit = Callable[[int, int, int], float]
"""Of the change between two segments, given their three bounds. Below 1, it is dropped."""


def with_diffuse_changes(best: list[int], probability: np.ndarray) -> list[int]:
    """The best single segmentation leaves out a change that is likely, but has no one likely place. This adds those.

    Each known change accounts for one unit of the probability around it. What remains is searched for short runs
    that hold most of another.
    """
    n, rest = len(probability), probability.astype(float)
    if rest.sum() - len(best) < LIKELY and abs(probability[best].sum() - len(best)) < 0.1:
        return best
    bounds = [0, *best, n]

    def account_for(index: int, low: int, high: int) -> None:
        places = np.arange(low + 1, high)
        places = places[np.argsort(abs(places - index), kind="stable")]
        rest[places] = np.clip(np.cumsum(rest[places]) - 1, 0, rest[places]) * (abs(places - index) > 2)

    for k, index in enumerate(best):
        account_for(index, bounds[k], bounds[k + 2])
    found, waiting = list(best), list(itertools.pairwise(bounds))
    while waiting:
        low, high = waiting.pop()
        width = max((high - low) // 6, 3)
        if high - low <= width + 2 or rest[low + 1 : high].sum() < LIKELY:
            continue
        sums = np.convolve(rest[low + 1 : high], np.ones(width), "valid")
        if sums.max() > LIKELY:
            first = low + 1 + int(sums.argmax())
            found.append(index := first + int(rest[first : first + width].argmax()))
            account_for(index, low, high)
            waiting += [(low, index), (index, high)]
    return sorted(found)


def _bend(account: Account, times: np.ndarray) -> Merit:
    """A smooth series has many true bends that nobody would mark. They explain next to nothing of it."""
    values, phi, steps = account.values, account.noise.correlation, np.diff(account.values)
    noise = np.sqrt(account.noise.variance * 2 / (1 + phi)) if account.kind == "gaussian" else steps.std()

    def merit(low: int, index: int, high: int) -> float:
        before, after, whole = (
            fit_piece(values[a:b], times[a:b], True) for a, b in ((low, index), (index, high), (low, high))
        )
        found = contrast(before, after, (times[index - 1], times[index]), phi)
        nearby = np.delete(steps, index - 1)[max(index - 6, 0) : index + 4]
        is_abrupt = len(nearby) and abs(steps[index - 1] - np.median(nearby)) > ABRUPT * max(
            noise, nearby.std()
        ) / np.sqrt(2)
        if is_abrupt or (
            phi < 0.8 and account.kind != "outline" and found.kind != "slope" and found.strength > 2 * PLAIN
        ):
            return np.inf
        return (whole.squares - before.squares - after.squares) / (NEGLIGIBLE * len(values) * values.var())

    return merit


def _by_ranks(account: Account) -> Merit:
    """Where noise has long tails, a few wild values in a row look like a segment. Their ranks do not."""
    values, noise = account.values, np.sqrt(account.noise.variance)

    def merit(low: int, index: int, high: int) -> float:
        sizes = index - low, high - index
        if min(sizes) >= 3 and abs(np.median(values[low:index]) - np.median(values[index:high])) > 2 * ABRUPT * noise:
            return np.inf
        both = values[low:high]

        def log_ratio(measure: np.ndarray) -> float:
            ordered = np.sort(measure)
            scores = ndtri(
                (np.searchsorted(ordered, measure) + np.searchsorted(ordered, measure, "right")) / (2 * len(both))
            )
            explained = (scores[: sizes[0]] - scores.mean()).sum() ** 2 / (sizes[0] * sizes[1]) / (scores.var() + 1e-12)
            return -len(both) / 2 * np.log(max(1 - explained, 1e-12))

        return max(log_ratio(both), log_ratio(abs(both - np.median(both)))) / (np.log(len(both)) + 4)

    return merit


def _visible(account: Account) -> Merit:
    """A long real series drifts by little amounts that are certain, and invisible beside its noise or its range."""
    values, shares = account.values, np.arange(1, 20, 2) / 20
    whole = len(values) * np.clip(values, *np.quantile(values, [0.01, 0.99])).var() + 1e-300
    least = views.spread(np.diff(values)) / np.sqrt(2) + 1e-12

    def merit(low: int, index: int, high: int) -> float:
        before, after = (np.sort(values[a:b])[(shares * (b - a)).astype(int)] for a, b in ((low, index), (index, high)))
        moved = np.mean((after - before) ** 2)
        noise = max(min(before[1:-1].std(), after[1:-1].std()) / 0.67, least / 2)
        explained = moved * (index - low) * (high - index) / (high - low)
        return max(explained / (NEGLIGIBLE * whole), moved / (DISTINCT * noise) ** 2)

    return merit


def _in_rhythm(account: Account, changes: list[int]) -> Merit:
    """Many changes make for a high hazard, which lets in weak ones. Lengths that are alike make those less likely."""
    y = (account.values - account.noise.mean) / np.sqrt(account.noise.variance)
    sums, lengths = np.append(0, np.cumsum(y)), np.diff([0, *changes, len(y)])
    shape = np.clip(lengths.mean() ** 2 / (lengths.var() + 1e-9), 1, MOST_REGULAR)
    rate = shape / lengths.mean()

    def log_weight(start: Any, stop: Any) -> Any:
        """Of a level, and of its length under a gamma law, less what is the same for every segmentation."""
        size, kappa = stop - start, account.noise.kappa
        level = ((sums[stop] - sums[start]) ** 2 / (size + kappa) - np.log1p(size / kappa)) / 2
        return level + shape * np.log(rate) + (shape - 1) * np.log(size) - gammaln(shape)

    def merit(low: int, index: int, high: int) -> float:
        places = np.arange(low + 1, high)
        return 1 + np.logaddexp.reduce(log_weight(low, places) + log_weight(places, high)) - log_weight(low, high)

    return merit


def _waveform(account: Account) -> Merit:
    """No autoregression fits a real oscillation, so two of them must fit much better than one."""
    rows = evidences.lagged(account.searched)

    def misfit(part: np.ndarray) -> float:
        gram = part.T @ part + 1e-9 * len(part) * np.eye(part.shape[1])
        return len(part) * np.log(np.linalg.cholesky(gram)[-1, -1] ** 2 / max(len(part) - part.shape[1], 1)) / 2

    def merit(low: int, index: int, high: int) -> float:
        # The lags of values near a change reach across it.
        before, after = (rows[a + 2 * evidences.ORDER : b - evidences.ORDER] for a, b in ((low, index), (index, high)))
        if (
            min(len(before), len(after)) < 2 * evidences.ORDER
            or min(index - low, high - index) < motifs.SHORTEST * account.window
        ):
            return 0.0
        gain = misfit(np.concatenate([before, after])) - misfit(before) - misfit(after)
        return gain / (2 * NEW_WAVEFORM * min(len(before), len(after)) + evidences.ORDER * np.log(len(rows)) / 2)

    return merit


def _has_long_tails(account: Account, times: np.ndarray, changes: list[int]) -> bool:
    pieces = zip(np.split(account.values, changes), np.split(times, changes), strict=True)
    z = np.concatenate([values - fit_piece(values, own, account.lines).at(own) for values, own in pieces])
    z /= z.std() + 1e-300
    return (
        account.spikes > 1 + len(z) // 200
        or len(z) * (np.mean(z * z * z) ** 2 / 6 + max(np.mean((z * z) ** 2) - 3, 0) ** 2 / 24) > 12
    )


def _tests_for(account: Account, times: np.ndarray, changes: list[int]) -> list[Merit]:
    if account.kind == "waveform":
        return [_waveform(account)]
    if account.kind == "motifs":
        return [functools.partial(motifs.merit, account)]
    is_smooth = account.noise.correlation >= 0.8
    tests = [_bend(account, times)] if account.lines or is_smooth else []
    if account.kind == "histogram" or (
        account.kind == "gaussian" and not is_smooth and _has_long_tails(account, times, changes)
    ):
        return [*tests, _by_ranks(account), _visible(account)]
    if account.kind == "ranks":
        return [*tests, _visible(account)]
    is_simple = account.alpha == evidences.SHARED and not (account.lines or account.noise.correlation)
    return [_in_rhythm(account, changes)] if is_simple and len(changes) >= RHYTHM else tests


def worth_reporting(account: Account, times: np.ndarray, changes: list[int]) -> list[int]:
    """Drops the weakest change, and weighs its neighbours anew, until all that are left have merit."""
    if not changes:
        return changes
    tests = _tests_for(account, times, changes)
    if not tests:
        return changes

    def merit(*bounds: int) -> float:
        return min(test(*bounds) for test in tests)

    bounds = [0, *changes, len(times)]
    merits = [merit(*bounds[k : k + 3]) for k in range(len(changes))]
    while merits and min(merits) < 1:
        weakest = int(np.argmin(merits))
        del bounds[weakest + 1], merits[weakest]
        for k in range(max(weakest - 1, 0), min(weakest + 1, len(merits))):
            merits[k] = merit(*bounds[k : k + 3])
    return bounds[1:-1]
