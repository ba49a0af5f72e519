"""What events do to a series' evidence and to its changes, worked out from its posterior without them.

An event of share q at index e multiplies the weight of each segmentation by (1 - q) (1 + lift [a change at e]), where
lift = q / ((1 - q) f) and f is the background hazard. The changes are a Markov chain, so the mean of a product of such
factors needs only the probability of a change at one index given a change at another, which is called a link.
`messages` takes that mean by a forward and a backward pass over the events.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cppjax.hazards import Replicated
from cppjax.recursions.links import LinksOutput
from cppjax.runtime import small_jobs
from cppjax.runtime.batch import Batch, SeriesError
from cppjax.runtime.preparation import chances_of
from cppjax.runtime.progress import progress_bar

WIDTHS = (32, 64, 128, 512)  # places that a program takes
CHEAP_SOLVE = 2e9  # cells of a batch's links, times places; a dozen such passes take as long as compiling does
CELLS_AT_ONCE = 2**23
SERIES_AT_ONCE = 128  # at the least, since a launch has a fixed cost
GROUP = 8  # series whose ratios are multiplied, which float64 holds for any background above 1e-38
CACHED_CELLS = 2**15  # ratios whose products stay in a core's cache


class Links(NamedTuple):
    """The links between some points and some columns.

    Both are indices in order, and the last of each is the series' end. `earlier[k, c]` is P(a change at point k | one
    at column c), and `later[k, c]` is P(a change at column c | one at point k). Further axes are series.
    """

    earlier: np.ndarray
    later: np.ndarray
    columns: np.ndarray  # where each point is among the columns

    @classmethod
    def among_points(cls, table: np.ndarray) -> "Links":
        """`table[a, b]` is P(a change at point a | one at point b)."""
        return cls(table, table.swapaxes(0, 1), np.arange(len(table)))


class Messages(NamedTuple):
    """The forward and backward messages at each column.

    `before` is the mean of the earlier events' factors, given a change there. `after` is that of the later ones, times
    the probability of that change. Each event multiplies the evidence by its `scale`, which is divided out so that
    nothing overflows.
    """

    before: np.ndarray
    after: np.ndarray
    scales: np.ndarray

    @property
    def change(self) -> np.ndarray:
        """P(a change at each column), where there is no event."""
        return self.before * self.after


def lifts_of(shares: np.ndarray, background: np.ndarray | float) -> np.ndarray:
    return shares / (1 - shares) / background


def messages(links: Links, points: Sequence[int], lifts: np.ndarray) -> Messages:
    """Pass the messages forward and backward, for events at these points, which are in order."""
    before, after = np.ones(links.later.shape[1:]), links.later[-1].astype(float)
    scales, columns = np.empty((len(points), *before.shape[1:])), links.columns[list(points)].tolist()
    for k, (point, column, lift) in enumerate(zip(points, columns, lifts, strict=True)):
        onward = before[column + 1 :]
        onward += lift * before[column] * links.earlier[point, column + 1 :]
        scales[k] = onward[-1]
        onward /= scales[k]
    for point, column, lift, scale in zip(points[::-1], columns[::-1], lifts[::-1], scales[::-1], strict=True):
        backward = after[:column]
        backward += lift * after[column] * links.later[point, :column]
        backward /= scale
    return Messages(before, after, scales)


def messages_at_events(table: np.ndarray, points: Sequence[int], lifts: np.ndarray) -> Messages:
    """Pass the messages with only the events themselves and the end for columns."""
    used = np.array([*points, len(table) - 1])
    return messages(Links.among_points(table[used[:, None], used]), range(len(points)), lifts)


def _symmetric_sums(ratios: np.ndarray) -> np.ndarray:
    """Return the elementary symmetric polynomials of each group's ratios, along (degree, column, group)."""
    padded = np.ones((len(ratios), ratios.shape[1] + -ratios.shape[1] % GROUP))  # a ratio of 1 gains nothing
    padded[:, : ratios.shape[1]] = ratios
    members = padded.reshape(len(ratios), GROUP, -1).swapaxes(0, 1)
    sums = np.zeros((GROUP + 1, *members.shape[1:]))
    sums[0] = 1
    for count, member in enumerate(members, 1):
        sums[1 : count + 1] += sums[:count] * member
    return sums


def log_gains(change: np.ndarray, shares: np.ndarray, background: float) -> np.ndarray:
    """Return what one more event would add to the log evidence, along (share, column).

    `change` is P(a change) along (column, series), and each series adds log(1 - q + q P / f). The product over a group
    of series is a polynomial in the share q with no negative term, so one logarithm serves the whole group.
    """
    moved, gains = np.arange(GROUP + 1), np.empty((len(shares), len(change)))
    weights = shares[:, None] ** moved * (1 - shares[:, None]) ** (GROUP - moved)
    columns = max(CACHED_CELLS // change.shape[1], 1)
    for low in range(0, len(change), columns):
        # A matrix product would call BLAS, whose threads wait for cores that other jobs hold.
        products = np.einsum("qj,jcg->qcg", weights, _symmetric_sums(change[low : low + columns] / background))
        gains[:, low : low + columns] = np.log(products).sum(-1)
    return gains


def _width_for(batch: Batch, places: int) -> int:
    """Where solving for spare places costs less than compiling again, one program serves the later passes too."""
    cheap = max((width for width in WIDTHS if width * batch.size * batch.n**2 <= CHEAP_SOLVE), default=0)
    return next(width for width in WIDTHS if width >= max(places, min(cheap, batch.n)))


def _series_at_once(n: int, width: int) -> int:
    return max(CELLS_AT_ONCE // (width * n), SERIES_AT_ONCE * WIDTHS[0] // width)


class Members(NamedTuple):
    """A panel's series, in batches that each have one kind of model. `rows` are their places in the panel."""

    batches: Sequence[Batch]
    rows: Sequence[np.ndarray]
    is_repeat: np.ndarray | None = None  # whether each index has the same time as the one before

    @property
    def n(self) -> int:
        return self.batches[0].n

    @property
    def size(self) -> int:
        return sum(map(len, self.rows))

    @property
    def is_open(self) -> np.ndarray:
        """Whether there can be a change at each index."""
        return (np.arange(self.n) > 0) & (True if self.is_repeat is None else ~self.is_repeat)

    def _with_background(self, batch: Batch, background: float) -> Batch:
        hazard = np.full(batch.size, background, batch.series.x.dtype)
        if self.is_repeat is None:
            return batch.having(hazard=hazard)
        return batch.having(hazard=chances_of(Replicated(self.is_repeat, hazard), self.n, self.n))

    def _passed(self, places: np.ndarray, background: float) -> Iterator[tuple[np.ndarray, LinksOutput]]:
        """Yield the rows of some series at a time, and what `links.kernel` gives for these places and the end."""
        points, done = np.append(places, self.n), 0
        widths = [_width_for(batch, len(points)) for batch in self.batches]
        with progress_bar("Linking", min(_series_at_once(self.n, widths[0]) / self.size, 1)) as report:
            for batch, rows, width in zip(self.batches, self.rows, widths, strict=True):
                batch = self._with_background(batch, background)
                # Pieces of one size share a program.
                for some in np.array_split(np.arange(batch.size), -(-batch.size // _series_at_once(self.n, width))):
                    try:
                        outputs = small_jobs.run_links(batch.rows(some), points, width)
                    except SeriesError as error:
                        reasons = {int(rows[some[row]]): reason for row, reason in error.reasons.items()}
                        raise SeriesError(min(reasons), (self.size,), error.reason, reasons) from error
                    yield rows[some], outputs
                    done += len(some)
                    report(done / self.size)

    def links(self, places: np.ndarray, background: float) -> Iterator[tuple[np.ndarray, Links]]:
        """Yield the rows of some series at a time, and their links from these places to every index."""
        points = np.append(places, self.n)
        for rows, outputs in self._passed(places, background):
            earlier, later = (np.zeros((len(points), self.n + 1, len(rows)), np.float32) for _ in range(2))
            earlier[:, :-1], later[:, :-1] = (outputs[name].T[: len(points)] for name in ("earlier", "later"))
            earlier[:-1, -1] = later[-1, places]
            yield rows, Links(earlier, later, points)

    def fill(self, table: np.ndarray, places: np.ndarray, background: float) -> float:
        """Fill a table for `Links.among_points`, and return the log evidence of all the series without events."""
        log_evidence, count = 0.0, len(places)
        table[-1] = 0
        for rows, outputs in self._passed(places, background):
            table[:-1, :-1, rows] = outputs["earlier"][:, places, :count].T
            table[:-1, -1, rows] = outputs["later"][:, places, count].T
            log_evidence += float(outputs["log_evidence"].sum(dtype=float))
        return log_evidence
