"""What events do to a series' evidence and to its changes, worked out from its posterior without them.

An event of share q at index e multiplies the weight of each segmentation by (1 - q) (1 + lift [a change at e]), where
lift = q / ((1 - q) f) and f is the background hazard. The changes are a Markov chain, so the mean of a product of such
factors needs only the probability of a change at one index given a change at another.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cppjax.engine import small_jobs
from cppjax.engine.batch import Batch
from cppjax.engine.progress import progress_bar
from cppjax.engine.series_error import SeriesError

WIDTHS = (32, 128, 512)  # places that a program takes
SMALL_PANEL = 2e7  # cells of all its series' links
CELLS_AT_ONCE = 2**23
SERIES_AT_ONCE = 128  # at the least, since a launch has a fixed cost


class Links(NamedTuple):
    """Between some points and some columns, both of which are indices in order. The last of each is the series' end.

    `earlier[k, c]` is P(a change at point k | one at column c), and `later[k, c]` is P(a change at column c | one at
    point k). Further axes are series.
    """

    earlier: np.ndarray
    later: np.ndarray
    columns: np.ndarray  # where each point is among the columns

    @classmethod
    def among_points(cls, table: np.ndarray) -> "Links":
        """`table[a, b]` is P(a change at point a | one at point b)."""
        return cls(table, table.swapaxes(0, 1), np.arange(len(table)))


class Flow(NamedTuple):
    """The events' factors before each column given a change there, and those after it times that change's probability.

    Each event multiplies the evidence by its `scale`, which is divided out so that nothing overflows.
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


def flow(links: Links, points: Sequence[int], lifts: np.ndarray) -> Flow:
    """With events at these points, which are in order."""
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
    return Flow(before, after, scales)


def flow_at_events(table: np.ndarray, points: Sequence[int], lifts: np.ndarray) -> Flow:
    """As `flow`, with only the events themselves and the end for columns."""
    used = np.array([*points, len(table) - 1])
    return flow(Links.among_points(table[used[:, None], used]), range(len(points)), lifts)


def log_gains(change: np.ndarray, shares: np.ndarray, background: float) -> np.ndarray:
    """`(share, column)` What one more event would add to the log evidence, given `(column, series)` P(a change)."""
    ratios, gains = (change / background).astype(np.float32), np.empty((len(shares), len(change)))
    for gain, share in zip(gains, shares.tolist(), strict=True):
        gain[:] = np.log(ratios * share + (1 - share)).sum(1)
    return gains


class Members(NamedTuple):
    """A panel's series, in batches that each have one kind of model. `rows` are their places in the panel."""

    batches: Sequence[Batch]
    rows: Sequence[np.ndarray]

    @property
    def n(self) -> int:
        return self.batches[0].n

    @property
    def size(self) -> int:
        return sum(map(len, self.rows))

    def _passed(self, places: np.ndarray, background: float) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
        """Some series at a time: their rows, and what `links.kernel` gives for these places and the end."""
        points, done = np.append(places, self.n), 0
        # Where solving for every place costs less than compiling again, one program serves all the passes.
        needed = min(self.n, WIDTHS[-1]) if self.size * self.n**2 < SMALL_PANEL else len(points)
        width = next(width for width in WIDTHS if width >= needed)
        at_once = max(CELLS_AT_ONCE // (width * self.n), SERIES_AT_ONCE * WIDTHS[0] // width)
        with progress_bar("Linking", min(at_once / self.size, 1)) as report:
            for batch, rows in zip(self.batches, self.rows, strict=True):
                batch = batch.having(hazard=np.full(batch.size, background, batch.series.x.dtype))
                # Pieces of one size share a program.
                for some in np.array_split(np.arange(batch.size), -(-batch.size // at_once)):
                    try:
                        outputs = small_jobs.run_links(batch.rows(some), points, width)
                    except SeriesError as error:
                        reasons = {int(rows[some[row]]): reason for row, reason in error.reasons.items()}
                        raise SeriesError(min(reasons), (self.size,), error.reason, reasons) from error
                    yield rows[some], outputs
                    done += len(some)
                    report(done / self.size)

    def links(self, places: np.ndarray, background: float) -> Iterator[tuple[np.ndarray, Links]]:
        """Some series at a time: their rows, and their links from these places to every index."""
        points = np.append(places, self.n)
        for rows, outputs in self._passed(places, background):
            earlier, later = (np.zeros((len(points), self.n + 1, len(rows)), np.float32) for _ in range(2))
            earlier[:, :-1], later[:, :-1] = (outputs[name].T[: len(points)] for name in ("earlier", "later"))
            earlier[:-1, -1] = later[-1, places]
            yield rows, Links(earlier, later, points)

    def fill(self, table: np.ndarray, places: np.ndarray, background: float) -> float:
        """Fills a table for `Links.among_points`, and returns the log evidence of all the series without events."""
        log_evidence, count = 0.0, len(places)
        table[-1] = 0
        for rows, outputs in self._passed(places, background):
            table[:-1, :-1, rows] = outputs["earlier"][:, places, :count].T
            table[:-1, -1, rows] = outputs["later"][:, places, count].T
            log_evidence += outputs["log_evidence"].sum(dtype=float)
        return log_evidence
