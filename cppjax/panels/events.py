"""The events that a panel's posterior holds: where each is, how sure, and which series it moved."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cppjax.numerics.quantiles import shortest_interval
from cppjax.panels.posterior import Joint

LIKELY = 0.5
NEAR, FARTHEST = 5, 1 / 20  # places either side that may be the same event: at least so many, or this share of all
APART = 0.5  # of the draws with an event at a place; if more have another within a window, the place is not in it
ECHO = 0.25  # of a near event's share. With thousands of series, a slight misfit gives a faint event such neighbours.


@dataclasses.dataclass(frozen=True)
class Event:
    """A time at which several series changed.

    Attributes:
        index: Its likeliest place on the panel's time axis: the position of the first value after it.
        time: That position's label.
        probability: That there is an event at or near this place.
        interval: The first and last index of a 90% credible interval for its place.
        series: The series that it probably moved, and whose own values say so too. Each name has its probability, and
            the surest come first.
        moved: How many series it is expected to have moved, including those that cannot be named.
    """

    index: int
    time: Hashable
    probability: float
    interval: tuple[int, int]
    series: dict[Hashable, float] = dataclasses.field(repr=False)
    moved: float


class Window(NamedTuple):
    """The candidates that stand for one event."""

    peak: int
    points: list[int]
    probability: float
    interval: tuple[int, int]


def windows_of(joint: Joint) -> list[Window]:
    """In order. A window grows from its likeliest place, and takes the places that are its rivals in the draws."""
    states, places = joint.states, joint.sampler.places
    mass = joint.event[places]
    is_event = np.zeros((len(places), len(states)), bool)
    for column, state in zip(is_event.T, states, strict=True):
        column[np.searchsorted(places, state.indices)] = True
    is_free, reach, windows = is_event.sum(1) > 0, max(NEAR, FARTHEST * len(joint.event)), []
    for peak in np.argsort(-mass, kind="stable"):
        if not is_free[peak]:
            continue
        points, has_one, distances = [], np.zeros(len(states), bool), abs(places - places[peak])
        for point in np.argsort(distances, kind="stable"):
            if is_free[point] and distances[point] <= reach and has_one[is_event[point]].mean() < APART:
                points.append(int(point))
                has_one |= is_event[point]
        is_free[points] = False
        if has_one.mean() >= LIKELY:
            within = np.zeros(len(joint.event))
            within[places[points]] = mass[points] / mass[points].sum()
            # The conditional probabilities have less noise than the counts, but take no account of doubles.
            probability = mass[points].sum() * has_one.sum() / is_event[points].sum()
            index = int(places[peak])
            windows.append(Window(index, points, float(min(probability, 1)), shortest_interval(within, index)))
    return _with_echoes(windows, joint.added_hazard[places])


def _with_echoes(windows: list[Window], shares: np.ndarray) -> list[Window]:
    """In order. A much smaller event right beside another becomes part of it."""
    kept: list[Window] = []
    for window in sorted(windows, key=lambda window: -shares[window.points].sum()):
        for other in kept:
            if (
                abs(other.peak - window.peak) <= NEAR
                and shares[window.points].sum() < ECHO * shares[other.points].sum()
            ):
                other.points.extend(window.points)
                break
        else:
            kept.append(window)
    return sorted(kept)


def events_of(
    joint: Joint, windows: list[Window], time: pd.Index, names: Sequence[Hashable], spans: np.ndarray
) -> tuple[Event, ...]:
    """`spans` has each series' first and last observed index. An event outside them cannot have moved it."""
    events = []
    for index, points, probability, interval in windows:
        moved = np.minimum(joint.moved[points].sum(0), 1) * ((spans[:, 0] < index) & (index <= spans[:, 1]))
        # Where most series move, any series is likely to have. It is named only if its own values add to that.
        least = max(LIKELY, 1 - np.prod(1 - joint.added_hazard[joint.sampler.places[points]]))
        surest = np.argsort(-moved, kind="stable")[: np.sum(moved > least)]
        series = {names[row]: float(moved[row]) for row in surest}
        events.append(Event(index, time[index], probability, interval, series, float(moved.sum() / probability)))
    return tuple(events)
