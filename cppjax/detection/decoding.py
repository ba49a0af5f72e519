"""From a posterior's best segmentation to all the changes that it holds."""

import itertools

import numpy as np

LIKELY = 0.5
BESIDE = 2  # places either side of a change, in which no other is looked for


def with_diffuse_changes(best: list[int], probability: np.ndarray) -> list[int]:
    """The best single segmentation leaves out a change that is likely, but has no one likely place. This adds those.

    Each known change accounts for one unit of the probability around it. What remains is searched for short runs
    that hold most of another.
    """
    n, rest = len(probability), probability.astype(float)
    nearest = [0, *((low + high + 1) // 2 for low, high in itertools.pairwise(best))]
    if np.maximum(np.add.reduceat(rest, nearest) - bool(best), 0).sum() < LIKELY:
        return best
    bounds = [0, *best, n]

    def account_for(index: int, low: int, high: int) -> None:
        places = np.arange(low + 1, high)
        places = places[np.argsort(abs(places - index), kind="stable")]
        rest[places] = np.clip(np.cumsum(rest[places]) - 1, 0, rest[places]) * (abs(places - index) > BESIDE)

    for k, index in enumerate(best):
        account_for(index, bounds[k], bounds[k + 2])
    accepted, waiting = list(best), list(itertools.pairwise(bounds))
    while waiting:
        low, high = waiting.pop()
        width = max((high - low) // 6, 3)
        if high - low <= width + 2 or rest[low + 1 : high].sum() < LIKELY:
            continue
        sums = np.convolve(rest[low + 1 : high], np.ones(width), "valid")
        if sums.max() > LIKELY:
            first = low + 1 + int(sums.argmax())
            accepted.append(index := first + int(rest[first : first + width].argmax()))
            account_for(index, low, high)
            waiting += [(low, index), (index, high)]
    return sorted(accepted)
