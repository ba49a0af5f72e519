"""The result of `detect`, as text, tables and arrays."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from cppjax.detection import report
from cppjax.detection.findings import Finding, measured
from cppjax.detection.outlook import predictive_of
from cppjax.detection.shared_events import SharedEvents
from cppjax.errors import InputError
from cppjax.inference.predictive import Predictive
from cppjax.io.atomic import PathLike
from cppjax.io.report import Paragraph, Printable, as_text
from cppjax.numerics.types import Data
from cppjax.panels.events import Event
from cppjax.selection.account import Pins

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


SHOWN = 20
CHANGE_COLUMNS = ("index", "time", "probability", "first", "last", "before", "after")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Detection(Printable):
    """The changes found. Iterate over it, or index it by position or name, for each series' `Finding`."""

    series: tuple[Finding, ...]
    _family: Any  # None for the automatic model; False if it was the user's own code and has not been loaded
    _pins: Pins = dataclasses.field(default_factory=Pins)
    _shared: SharedEvents | None = None

    def __len__(self) -> int:
        return len(self.series)

    def __iter__(self) -> Iterator[Finding]:
        return iter(self.series)

    def __getitem__(self, which: int | str) -> Finding:
        if not isinstance(which, str):
            return self.series[which]
        for finding in self.series:
            if finding.name == which:
                return finding
        raise KeyError(which)

    def _one(self, which: int | str | None) -> Finding:
        if which is None and len(self) > 1:
            raise InputError(f"There are {len(self)} series. Say which, by its position or name.")
        return self[which or 0]

    @property
    def changepoints(self) -> list[int] | dict[str, list[int]]:
        """For one series, the sorted list of its changes' indices; for several, a dict of such lists by name."""
        return self[0].changepoints if len(self) == 1 else {finding.name: finding.changepoints for finding in self}

    @property
    def events(self) -> tuple[Event, ...]:
        """With `panel=True`, the events that several series share. Their indices are on the series' common times."""
        return self._shared.events if self._shared else ()

    def predict(self, series: int | str | None = None, *, known: Data | None = None) -> Predictive:
        """The full distribution of one series' next value, allowing for changes.

        `known` holds the next row's covariates, and then its error bar, exposure or trials. The default model takes
        them to be as in the last row if they are not given, and forecasts a rate where there is an exposure or trials.
        """
        finding = self._one(series)
        if finding.error or self._family is False:
            raise InputError(
                finding.error or "Your own code and distributions are not stored. Call cppjax.predict with the model."
            )
        return predictive_of(finding, self._family, self._pins, known)

    def plot(self, series: int | str | None = None) -> "Figure":
        """One series, or up to six with the largest changes first: values, fitted segments, and probabilities.

        With `panel=True` and no series named, it is a heat map of all of them, with the events above it.
        """
        from cppjax.detection.plot import plot_events, plot_findings

        findings = [finding for finding in (self if series is None else [self[series]]) if not finding.error]
        if not findings:
            raise InputError(f"There is nothing to plot. {self[series or 0].error}")
        return plot_events(findings, self._shared) if self._shared and series is None else plot_findings(findings)

    def save(self, path: PathLike) -> None:
        """Write everything to a versioned NetCDF file, atomically."""
        from cppjax.detection import storage

        storage.save(self.series, self._family, self._pins, self._shared, path)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save`, or `cppjax detect --output`, wrote."""
        from cppjax.detection import storage

        return cls(*storage.load(path))

    def to_frame(self) -> pd.DataFrame:
        """A row for each headline change. A series with none, or with an error, has one row with those columns empty.

        `changed` is the probability that anything changed; `first` and `last` bound the credible interval. If any
        series is multivariate, a last column lists the `channels` that moved.
        """
        rows = []
        for finding in self:
            common = {"series": finding.name, "changed": finding.changed, "error": finding.error}
            placed = [(c.index, c.time, c.probability, *c.interval, c.before, c.after) for c in finding.changes]
            kinds = [{"kind": change.kind, "size": change.size} for change in finding.changes]
            rows += [
                common | dict(zip(CHANGE_COLUMNS, fields, strict=True)) | kind
                for fields, kind in zip(placed, kinds, strict=True)
            ] or [common]
        frame = pd.DataFrame(rows, columns=["series", "changed", *CHANGE_COLUMNS, "error", "kind", "size"])
        whole = [
            "index",
            "first",
            "last",
            *["time"] * all(finding.time.dtype.kind in "iu" for finding in self),
        ]
        words = {name: frame[name].astype("str").where(frame[name].notna()) for name in ("error", "kind")}
        if any(finding.channels for finding in self):
            moved = [
                change and ", ".join(map(str, change.channels)) for each in self for change in each.changes or [None]
            ]
            words["channels"] = pd.Series(moved, dtype="str").where(frame["index"].notna())
        return frame.astype(dict.fromkeys(whole, "Int64") | {"size": float}).assign(**words)

    def to_xarray(self) -> "xarray.Dataset":
        """A Dataset over (series, index), padded with NaN, with the time labels as a coordinate."""
        import xarray

        n = max(finding.n for finding in self)
        good = [finding for finding in self if not finding.error]
        if len({finding.values.shape[1:] for finding in good}) > 1:
            raise InputError("These series have different numbers of channels, so they do not fit one Dataset.")

        def stacked(read: Any) -> tuple[tuple[str, ...], np.ndarray]:
            out = np.full((len(self), n, *read(good[0]).shape[1:]), np.nan)
            for row, finding in zip(out, self, strict=True):
                if not finding.error:
                    row[: finding.n] = read(finding)
            return ("series", "index", "channel")[: out.ndim], out

        dims, marks = stacked(lambda finding: np.isin(np.arange(finding.n), finding.changepoints))
        variables = {
            "value": stacked(measured),
            "probability": stacked(lambda finding: finding.probability),
            "changepoint": (dims, marks == 1),
            **{name: stacked(lambda f, k=k: f.bands[..., k]) for k, name in enumerate(("level", "low", "high"))},
            **{name: ("series", [getattr(f, name) for f in self]) for name in ("changed", "hazard", "model", "method")},
        }
        time: Any = ("index", self[0].time.to_numpy())
        if not all(finding.time.equals(self[0].time) for finding in self):
            padded = [[*finding.time, *[None] * (n - finding.n)] for finding in self]
            time = (("series", "index"), pd.DataFrame(padded).to_numpy())
        return xarray.Dataset(
            variables, {"series": [finding.name for finding in self], "index": np.arange(n), "time": time}
        )

    def report(self, most: int | None = None) -> str:
        """The result as text, with a paragraph for `most` series or for all.

        For five series or more, the largest changes come first, and the series that have none are summed up.
        """
        return as_text(report.paragraphs(self.series, self._shared, most))

    def _paragraphs(self) -> list[Paragraph]:
        return report.paragraphs(self.series, self._shared, SHOWN)
