"""What `detect` says about one series: its changes, its segments and its probabilities.

These are plain data, which are stored as they are. The helpers derive what the report and the figure both need.
"""

import bisect
import dataclasses
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from cppjax.errors import InputError
from cppjax.io.timeline import elapsed
from cppjax.numerics.locations import windows_of
from cppjax.numerics.marginal import Marginal
from cppjax.panels.events import Event

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from cppjax.plots.findings import Drawing


Level = float | list[float]
"""A fitted level; one for each channel of a multivariate series."""


MOST_PLOTTED = 6  # series
PERCENT_A_DEVIATION = 10.0  # to rank other changes among those of level


@dataclasses.dataclass(frozen=True)
class Change:
    """One change.

    Attributes:
        index: The position of the first value after it.
        time: That value's label on the series' own time axis.
        probability: The posterior mass near it: within 5 places, or a tenth of the shorter segment beside it.
        interval: The first and last index of a 90% credible interval for its place.
        before: The fitted level just before it; one for each channel of a multivariate series.
        after: The fitted level at it. Neither includes seasons or covariates. They are arithmetic means, whatever
            the scale, and with an exposure or trials they are rates.
        kind: What changed: "level", "slope", "spread", "season", the covariates' "effect", the "correlation" between
            channels, or "distribution". None in a result stored by cppjax 0.1.
        direction: Whether that went "up" or "down".
        size: How far it went, in standard deviations of the noise; never negative. None in a result stored by cppjax
            0.2 or earlier.
        channels: Which channels of a multivariate series moved, the plainest first: by name, or else by position.
        time_interval: The ends of `interval` as labels of the time axis. A line turns at the time before its change,
            give or take a step, so for a change of slope it begins two times earlier.
        reverts_at: The index of a later change that undoes it, or None. The two are one episode.
        percent: The change from `before` to `after`, as a percentage of `before`; of several channels, in the first of
            `channels`. None for a change of slope, and if `before` cannot be told from zero.
    """

    index: int
    time: Hashable
    probability: float
    interval: tuple[int, int]
    before: Level
    after: Level
    kind: str | None = None
    direction: str | None = None
    size: float | None = None
    channels: tuple[str | int, ...] = ()
    time_interval: tuple[Hashable, Hashable] = (None, None)
    reverts_at: int | None = None
    percent: float | None = None


def with_labels(change: Change, time: pd.Index) -> Change:
    """Fill in the fields that follow from the time axis."""
    low, high = change.interval
    for _ in range(2 * (change.kind == "slope")):
        earlier = np.flatnonzero(time[:low] != time[low])
        low = int(earlier[-1]) if len(earlier) else low
    return dataclasses.replace(change, time=time[change.index], time_interval=(time[low], time[high]))


@dataclasses.dataclass(frozen=True)
class Segment:
    """The values from `start` up to, but not including, `stop`, and the fitted level at the `first` and `last`.

    Attributes:
        slope: The level's mean rise in each unit of time; see `Finding.time_unit`. None for several channels, for a
            named model other than "joined-trend", and in a result stored by cppjax 0.3 or earlier.
        slope_interval: A 90% interval for it.
        growth: On a log scale, the percent by which the level grows in each unit of time; otherwise None.
        growth_interval: A 90% interval for that.
    """

    start: int
    stop: int
    first: Level
    last: Level
    slope: float | None = None
    slope_interval: tuple[float, float] | None = None
    growth: float | None = None
    growth_interval: tuple[float, float] | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Finding:
    """The result for one series.

    Attributes:
        name: The series' name.
        time: Its time axis.
        values: Its values, in time order.
        model: The name of the model used.
        method: "exact", "pruned" or "jacobi"; or "sampled", where a change may move only a few of the channels.
        hazard: The prior probability of a change at each index.
        changed: The probability that anything changed.
        changes: The headline changes that pass the filters.
        segments: The segments between all headline changes, filtered or not.
        probability: `(n,)` P(i), that there is a change at i.
        bands: `(n, ..., 3)` The fitted level, and low and high bounds for about 95% of values, with the season.
            Under the default model, with an exposure or trials, they are rates.
        forecast: The same three for the next value, if nothing changes.
        distance: For "jacobi", the total variation of its P(i+) from exact.
        notes: What was noticed about the input.
        error: Why the series could not be analysed, or None.
        account: What the default model assumed, in words.
        season: The longest period that it used, in steps, or None.
        read: How the table that it came from was understood.
        shared: The posterior of each unknown, as in `Posterior`.
        minor: Changes that the posterior holds, but that are too small to headline.
        spikes: The indices of values that were set aside.
        channels: The names of a multivariate series' channels, or their positions.
        earlier: The changes that `since=` left out of `changes`. None without that argument.
    """

    name: str
    time: pd.Index = dataclasses.field(repr=False)
    values: np.ndarray = dataclasses.field(repr=False)
    model: str
    method: str = "exact"
    hazard: float = np.nan
    changed: float = np.nan
    changes: tuple[Change, ...] = ()
    segments: tuple[Segment, ...] = ()
    probability: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0), repr=False)
    bands: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 3)), repr=False)
    forecast: np.ndarray = dataclasses.field(default_factory=lambda: np.full(3, np.nan))
    distance: float | None = None
    notes: tuple[str, ...] = ()
    error: str | None = None
    account: str | None = None
    season: float | None = None
    read: str | None = None
    shared: dict[str, Marginal] | None = None
    minor: tuple[Change, ...] = ()
    spikes: tuple[int, ...] = ()
    channels: tuple[str | int, ...] = ()
    _side: dict[str, np.ndarray] = dataclasses.field(default_factory=dict, repr=False)  # as in `Labelled`
    earlier: tuple[Change, ...] | None = None
    # The level without its seasons and covariates. It is empty if there are none, since `bands` then has the level.
    _level: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0), repr=False)

    @property
    def n(self) -> int:
        return len(self.values)

    @property
    def time_unit(self) -> str | None:
        """What slopes are quoted for if the times are dates, such as "day" or "year". Otherwise it is the axis' own."""
        return elapsed(self.time).unit

    @property
    def changepoints(self) -> list[int]:
        return [change.index for change in self.changes]

    def _segments_beside(self, change: Change) -> list[Segment]:
        return [segment for segment in self.segments if change.index in (segment.start, segment.stop)]

    def plot(self) -> "Figure":
        """The values, the fitted segments, and the probabilities."""

        if self.error:
            raise InputError(f"There is nothing to plot. {self.error}")
        return plot_findings([self])


def levels_of(finding: Finding, change: Change) -> tuple[Any, Any]:
    """Return the levels before and after a change. Of several channels, it is the one that moved most plainly."""
    if not change.channels:
        return change.before, change.after
    return tuple(np.array([change.before, change.after])[:, finding.channels.index(change.channels[0])].tolist())


def _percent(finding: Finding, change: Change) -> float | None:
    before, after = levels_of(finding, change)
    if change.kind == "slope" or finding.model == "categorical" or isinstance(before, list) or not before:
        return None
    channel = finding.channels.index(change.channels[0]) if change.channels else 0
    start = finding.segments[bisect.bisect_left(finding.segments, change.index, key=lambda each: each.stop)].start
    values = finding.values.reshape(finding.n, -1)[start : change.index, channel]
    least, most = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
    _, low, high = finding.bands.reshape(finding.n, -1, 3)[change.index - 1, channel].tolist()
    # Values of both signs may have a mean that is only noise about zero.
    is_clear = abs(before) > (high - low) / 2 if least < 0 < most else most > 0 or least < 0
    percent = 100 * (after - before) / abs(before)
    return percent if is_clear and math.isfinite(percent) else None


def with_percents(finding: Finding) -> Finding:
    """Fill in each change's `percent`, which follows from the rest of the finding."""
    filled: dict[str, Any] = {
        name: tuple(dataclasses.replace(change, percent=_percent(finding, change)) for change in changes)
        for name in ("changes", "minor", "earlier")
        if (changes := getattr(finding, name))
    }
    return dataclasses.replace(finding, **filled) if filled else finding


def listed(finding: Finding) -> list[Change]:
    """Return the lasting changes, and then the first change of each episode, which stands for it."""
    openings = {change.reverts_at: change for change in finding.changes[::-1] if change.reverts_at is not None}
    lasting = [change for change in finding.changes if change.reverts_at is None and change.index not in openings]
    return lasting + list(openings.values())[::-1]


def importance(change: Change) -> tuple[bool, float, float]:
    """Rank lasting changes above episodes, and changes of level by their percent.

    Size alone would put a slight change in a series without noise first.
    """
    size, percent = change.size or 0.0, abs(change.percent or 0)
    if change.percent is None or change.kind not in ("level", None):
        percent = max(min(PERCENT_A_DEVIATION * size, 100), percent)
    return change.reverts_at is None, percent, size


def largest_first(findings: Iterable[Finding]) -> list[Finding]:
    def largest(finding: Finding) -> tuple[tuple[bool, float, float], float]:
        return max(map(importance, listed(finding)), default=(False, -1, 0)), finding.changed

    return sorted(findings, key=largest, reverse=True)


def measured(finding: Finding) -> np.ndarray:
    """The values that the bands are of: rates, if the default model had an exposure or trials."""
    sizes = finding._side.get("exposure", finding._side.get("trials"))
    if sizes is None or finding.account is None:
        return finding.values
    return (finding.values.T / np.where(sizes > 0, sizes, np.nan)).T


class SharedEvents(NamedTuple):
    """What a `Detection` keeps of its panel."""

    time: pd.Index
    event: np.ndarray
    events: tuple[Event, ...]
    notes: tuple[str, ...]


class Reported(NamedTuple):
    """What a later result needs to know a change or an event again. The times are as JSON holds them."""

    time: Any
    first: Any
    last: Any
    kind: str | None
    direction: str | None


def drawing_of(finding: Finding) -> "Drawing":
    from cppjax.plots.findings import Drawing, Mark

    bands, earlier = finding.bands.reshape(finding.n, -1, 3), finding.earlier or ()
    every = sorted([*finding.changes, *earlier], key=lambda change: change.index)
    windows = zip(every, windows_of([change.index for change in every], finding.n), strict=True)
    bends = {change.index for change in every if change.kind == "slope"}
    return Drawing(
        name=finding.name,
        time=finding.time,
        values=measured(finding).reshape(finding.n, -1)[:, : bands.shape[1]],
        level=finding._level.reshape(finding.n, -1) if finding._level.size else bands[..., 0],
        bands=bands,
        probability=finding.probability,
        changed=finding.changed,
        changes=[
            Mark(change.index, change.probability, near, change.interval, change.channels)
            for change, (_, near) in windows
            if change not in earlier
        ],
        minor=[change.index for change in finding.minor],
        earlier=[change.index for change in earlier],
        cuts=[segment.start for segment in finding.segments[1:] if segment.start not in bends],
        spikes=list(finding.spikes),
        channels=finding.channels,
    )


def plot_findings(findings: Sequence[Finding]) -> "Figure":
    """Draw all of a few findings. Of more, draw those with the largest changes, and say what is left out."""
    from cppjax.plots.findings import figure_of

    if len(findings) <= MOST_PLOTTED:
        return figure_of([drawing_of(finding) for finding in findings], "")
    changed, total = sum(bool(finding.changes) for finding in findings), f"{len(findings):,} series"
    if changed > MOST_PLOTTED:
        title = f"Of {total}, {changed:,} changed. Only the {MOST_PLOTTED} with the largest changes are shown."
    else:
        title = f"Of {total}, {changed} changed." if changed else f"None of {total} changed. {MOST_PLOTTED} are shown."
    shown = largest_first(findings)[: min(changed or MOST_PLOTTED, MOST_PLOTTED)]
    return figure_of([drawing_of(finding) for finding in shown], title)
