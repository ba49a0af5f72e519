"""The result of `panel`, as text, tables and arrays."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cppjax.io import text
from cppjax.io.report import Paragraph, Printable
from cppjax.panels import words
from cppjax.panels.convergence import Diagnostics
from cppjax.panels.events import Event

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


EVENT_COLUMNS = ("index", "time", "probability", "first", "last", "moved")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Panel(Printable):
    """The events that some of many series share.

    Attributes:
        event: `(n,)` The probability that each index is an event.
        change: `(series, n)` P(i) for each series, given all of them. It is 0 outside the series' own span of time.
        events: Those that are more likely than not, in order.
        time: The time axis, on which all the series were lined up.
        names: The series' names.
        hazard: The posterior mean of the background hazard, with which series change by themselves.
        diagnostics: How far the sampler's probabilities can be trusted.
        notes: What was noticed about the input and the answer.
    """

    event: np.ndarray
    change: np.ndarray
    events: tuple[Event, ...]
    time: pd.Index
    names: pd.Index
    hazard: float
    diagnostics: Diagnostics
    notes: tuple[str, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        """A row for each series of each event. An event that can name none has one row, with those columns empty.

        `first` and `last` bound the event's credible interval, and `moved` is how many series it is expected to move.
        """
        rows = [
            (event.index, event.time, event.probability, *event.interval, event.moved, name, probability)
            for event in self.events
            for name, probability in event.series.items() or [(None, np.nan)]
        ]
        frame = pd.DataFrame(rows, columns=[*EVENT_COLUMNS, "series", "series_probability"])
        return frame.assign(series=pd.Series([row[-2] for row in rows], dtype=object))

    def to_xarray(self) -> "xarray.Dataset":
        """`event` along time, and `change` along series and time."""
        import xarray

        variables = {"event": ("time", np.asarray(self.event)), "change": (("series", "time"), np.asarray(self.change))}
        axes = {"series": self.names, "time": self.time}
        return xarray.Dataset(variables, {dim: (dim, axis.to_flat_index().rename(dim)) for dim, axis in axes.items()})

    def plot(self) -> "Figure":
        """A heat map of each series' changes against time, with the events above it."""
        from cppjax.panels.plot import plot_panel

        return plot_panel(self.time, list(self.names), np.asarray(self.change), np.asarray(self.event), self.events)

    def _paragraphs(self) -> list[Paragraph]:
        converged, rhat, ess, *_ = self.diagnostics
        chains = (
            f"The chains {'have' if converged else 'have not'} converged: R-hat {rhat:.2f}, {ess:,.0f} effective draws."
        )
        remarks = [
            f"Background hazard {self.hazard:.2g}. {chains}",
            *(f"Note: {text.printable(note)}" for note in self.notes),
        ]
        headline = f"{words.headline(self.events, len(self.names))} of {len(self.time):,} values"
        return [Paragraph(headline, words.HEADINGS, words.rows(self.events, self.time), remarks)]
