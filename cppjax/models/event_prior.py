"""The prior of a panel: how many events there are, how many series each moves, and how often series change alone.

Each index but the first is an event with a probability that has a Beta prior. An event has a share, which is the
probability that it moves a series. Besides, a series changes anywhere with the background hazard. The share and the
background each take one of a list of values.
"""

from typing import NamedTuple, Self

import numpy as np

EXPECTED_EVENTS = 0.5
SHARES = 16  # evenly spaced in log odds
LEAST_SHARE, MOST_SHARE = 0.002, 0.98
SEVERAL = 2  # series that the smallest event is expected to move
FEWEST_OWN_CHANGES, MOST_OWN_CHANGES = 1 / 128, 64  # expected in a series
FINENESS = 10.0  # the gap between backgrounds, in standard deviations of the panel's count of its series' own changes
MOST_BACKGROUND = 0.2
ABOVE_BACKGROUND = 3  # times; a smaller share could pass for the gap between two backgrounds


def _backgrounds(series: int, n: int) -> np.ndarray:
    """They double at first. A large panel needs them closer, or it would make up for a gap with many small events."""
    counts = [series * FEWEST_OWN_CHANGES]
    while (count := counts[-1] + min(counts[-1], FINENESS * counts[-1] ** 0.5)) <= series * min(
        MOST_OWN_CHANGES, MOST_BACKGROUND * n
    ):
        counts.append(count)
    return np.array(counts) / (series * n)


class EventPrior(NamedTuple):
    """Each background is as likely as another. So is each share that `log_shares` allows."""

    shares: np.ndarray
    backgrounds: np.ndarray
    places: int  # at which there may be an event
    expected: float  # events; their rate's prior is Beta(expected, places)

    @classmethod
    def of(
        cls, series: int, n: int, hazard: float | None, expected: float = EXPECTED_EVENTS, moved: int = SEVERAL
    ) -> Self:
        least = max(min(moved / series, 0.5), LEAST_SHARE)
        odds = np.geomspace(least / (1 - least), MOST_SHARE / (1 - MOST_SHARE), SHARES)
        backgrounds = _backgrounds(series, n) if hazard is None else np.array([hazard])
        return cls(odds / (1 + odds), backgrounds, n - 1, expected)

    @property
    def log_shares(self) -> np.ndarray:
        """`(background, share)` The log probability of each share."""
        is_allowed = self.shares >= np.minimum(ABOVE_BACKGROUND * self.backgrounds[:, None], self.shares[-1])
        return np.where(is_allowed, -np.log(is_allowed.sum(1, keepdims=True)), -np.inf)

    def log_odds(self, others: int | np.ndarray) -> np.ndarray:
        """Of an event at a free index, given that there are so many elsewhere."""
        return np.log((others + self.expected) / np.maximum(2 * self.places - 1 - others, 1))
