"""Summarises a panel's draws as a list of events: where each is, how sure, and which series it moved.

The place of one event varies from draw to draw. So neighbouring places that seldom hold an event in the same draw are
grouped into a window, and a window that holds one in most draws is reported.
"""

import dataclasses
import warnings
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cppjax.errors import AccuracyWarning, DataWarning
from cppjax.io import text
from cppjax.numerics.locations import shortest_interval
from cppjax.panels.posterior import PanelDiagnostics, PanelPosterior, diagnose

LIKELY = 0.5
NEAR, FARTHEST = 5, 1 / 20  # places either side that may be the same event: at least so many, or this share of all
APART = 0.5  # of the draws with an event at a place; if more have another within a window, the place is not in it
MINOR_SHARE = (
    0.25  # of a near event's share. With thousands of series, a slight misfit gives a faint event such neighbours.
)
PLAIN_RATIO = 50.0  # of the likelihoods that a series moved and that it did not
EVENT_HEADINGS = ("index", "time", "probability", "90% interval", "series moved", "surest")
NAMES_WIDTH = 32  # characters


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


class EventWindow(NamedTuple):
    """The candidates that stand for one event."""

    peak: int
    points: list[int]
    probability: float
    interval: tuple[int, int]


def windows_of(posterior: PanelPosterior) -> list[EventWindow]:
    """Group the candidate places into windows, in order of time.

    Each grows from its likeliest place, and takes the places that are its rivals in the draws.
    """
    states, places = posterior.states, posterior.sampler.places
    mass = posterior.event[places]
    is_event = np.zeros((len(places), len(states)), bool)
    for column, state in zip(is_event.T, states, strict=True):
        column[np.searchsorted(places, state.indices)] = True
    is_free, reach, windows = is_event.sum(1) > 0, max(NEAR, FARTHEST * len(posterior.event)), []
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
            within = np.zeros(len(posterior.event))
            within[places[points]] = mass[points] / mass[points].sum()
            # The conditional probabilities have less noise than the counts, but take no account of doubles.
            probability = mass[points].sum() * has_one.sum() / is_event[points].sum()
            index = int(places[peak])
            windows.append(EventWindow(index, points, float(min(probability, 1)), shortest_interval(within, index)))
    return _with_neighbours_merged(windows, posterior.added_hazard[places])


def _with_neighbours_merged(windows: list[EventWindow], shares: np.ndarray) -> list[EventWindow]:
    """Make a much smaller event right beside another a part of it, and return the rest in order."""
    kept: list[EventWindow] = []
    for window in sorted(windows, key=lambda window: -shares[window.points].sum()):
        for other in kept:
            if (
                abs(other.peak - window.peak) <= NEAR
                and shares[window.points].sum() < MINOR_SHARE * shares[other.points].sum()
            ):
                other.points.extend(window.points)
                break
        else:
            kept.append(window)
    return sorted(kept)


def _chances_of_moving(chances: np.ndarray, share: float) -> np.ndarray:
    """Return the probability that an event moved each series, from those that its share gave them.

    That some series plainly moved is no reason to think that others moved invisibly. So the others get a share of
    their own, which their likelihood ratios decide.
    """
    bounded, share = np.minimum(chances, 1 - 1e-9), np.clip(share, 1e-9, 1 - 1e-9)
    ratios = bounded / (1 - bounded) * (1 - share) / share
    is_faint, shares = (chances > 0) & (ratios < PLAIN_RATIO), np.sin(np.linspace(0, np.pi / 2, 66)[1:-1, None]) ** 2
    likelihoods = 1 - shares + shares * ratios  # the shares are even in Jeffreys' prior
    weights = np.exp((log_weights := np.log(likelihoods[:, is_faint]).sum(1)) - log_weights.max())
    return np.where(is_faint, weights @ (shares * ratios / likelihoods) / weights.sum(), np.minimum(chances, 1))


def events_of(
    posterior: PanelPosterior, windows: list[EventWindow], time: pd.Index, names: Sequence[Hashable], spans: np.ndarray
) -> tuple[Event, ...]:
    """Describe each window as an `Event`.

    `spans` has each series' first and last observed index. An event outside them cannot have moved it.
    """
    events = []
    for index, points, probability, interval in windows:
        moved = np.minimum(posterior.moved[points].sum(0), 1) * ((spans[:, 0] < index) & (index <= spans[:, 1]))
        share = 1 - np.prod(1 - posterior.added_hazard[posterior.sampler.places[points]])
        chances = _chances_of_moving(moved / probability, float(share / probability))
        # Where most series move, any series is likely to have. It is named only if its own values add to that.
        named = np.flatnonzero((chances * probability > LIKELY) & (moved > share))
        series = {
            names[row]: float(chances[row] * probability) for row in named[np.argsort(-moved[named], kind="stable")]
        }
        events.append(Event(index, time[index], probability, interval, series, float(chances.sum())))
    return tuple(events)


class EventSummary(NamedTuple):
    """What `panel` and `detect(panel=True)` both report: the events, and the reasons to doubt them."""

    windows: list[EventWindow]
    events: tuple[Event, ...]  # one for each window
    diagnostics: PanelDiagnostics

    @classmethod
    def of(
        cls, posterior: PanelPosterior, time: pd.Index, names: Sequence[Hashable], spans: np.ndarray
    ) -> "EventSummary":
        windows = windows_of(posterior)
        return cls(
            windows,
            events_of(posterior, windows, time, names, spans),
            diagnose(posterior.chains, posterior.missed),
        )

    def warned(self, of_noise: list[str], stacklevel: int) -> tuple[str, ...]:
        """Warn of any doubts about the chains, and of these about the noise. Return them all as notes."""
        for notes, kind in ((self.diagnostics.notes, AccuracyWarning), (of_noise, DataWarning)):
            for note in notes:
                warnings.warn(note, kind, stacklevel=stacklevel + 1)
        return (*self.diagnostics.notes, *of_noise)


def few_names(names: Iterable[Hashable], width: int = NAMES_WIDTH) -> str:
    """Join as many names as fit, and say how many more there are."""
    labels = [text.label(name) for name in names]
    count = 1
    while count < len(labels) and len(", ".join(labels[: count + 1])) <= width - 10 * (count + 1 < len(labels)):
        count += 1
    shown = text.shortened(", ".join(labels[:count]), width)
    return shown + f" and {len(labels) - count:,} more" * (len(labels) > count)


def event_headline(events: Sequence[Event], series: int) -> str:
    count = f"{len(events):,} event{'s' * (len(events) > 1)}" if events else "No event"
    return f"{count} shared among {series:,} series"


def event_rows(events: Sequence[Event], time: pd.Index) -> list[list[str]]:
    return [
        [
            str(event.index),
            text.label(event.time),
            f"{event.probability:.2f}",
            text.span(time[end] for end in event.interval),
            f"about {event.moved:,.0f}",
            few_names(event.series) or "none is sure",
        ]
        for event in events
    ]
