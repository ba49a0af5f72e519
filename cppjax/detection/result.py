"""`Detection`, the result of `detect`: its findings as text, tables, arrays and figures, and their forecasts.

It keeps only the findings and the settings. A forecast chooses the series' account again, so that a stored result can
give one too.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from cppjax.detection import report
from cppjax.detection.cases import joined_input, model_for, observed_channels
from cppjax.detection.findings import Change, Finding, Reported, SharedEvents, measured, plot_findings
from cppjax.detection.search import CANDIDATES
from cppjax.errors import InputError
from cppjax.inference.forecasts import predict
from cppjax.inference.predictive import Predictive
from cppjax.inference.results import View
from cppjax.io.aligning import aligned
from cppjax.io.atomic import PathLike, replacing
from cppjax.io.labelled import COVARIATE, Labelled
from cppjax.io.labels import Labels
from cppjax.io.report import Paragraph, Printable, as_text
from cppjax.models.joined import is_joined
from cppjax.numerics.types import Data
from cppjax.panels.events import Event
from cppjax.runtime.arguments import as_array
from cppjax.runtime.preparation import Family
from cppjax.selection.account import Pins
from cppjax.selection.choice import winners_of
from cppjax.selection.joint import forecast_input_for

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


SHOWN = 20
COLUMNS = (
    "series",
    "changed",
    "index",
    "time",
    "probability",
    "first",
    "last",
    "before",
    "after",
    "error",
    "kind",
    "size",
)
TIME_COLUMNS = ("time", "earliest", "latest")
LATER_COLUMNS = ("direction", "percent", "earliest", "latest", "slope_before", "slope_after", "reverts_at")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Detection(Printable):
    """The changes found. Iterate over it, or index it by position or name, for each series' `Finding`."""

    series: tuple[Finding, ...]
    _family: Any  # None for the automatic model; False if it was the user's own code and has not been loaded
    _pins: Pins = dataclasses.field(default_factory=Pins)
    _shared: SharedEvents | None = None
    _reported: dict[str | None, list[Reported]] | None = None  # with `since=`, by this result and all before it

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
        from cppjax.plots.panels import plot_panel

        findings = [finding for finding in (self if series is None else [self[series]]) if not finding.error]
        if not findings:
            raise InputError(f"There is nothing to plot. {self[series or 0].error}")
        if not self._shared or series is not None:
            return plot_findings(findings)
        alignment = aligned([Labelled(finding.name, finding.values, finding.time) for finding in findings])
        change = np.nan_to_num(alignment.placed([finding.probability for finding in findings]))
        names = [finding.name for finding in findings]
        return plot_panel(alignment.time, names, change, self._shared.event, self._shared.events)

    def save(self, path: PathLike) -> None:
        """Write everything to a versioned NetCDF file, atomically."""
        from cppjax.detection import storage

        storage.save(self.series, self._family, self._pins, self._shared, self._reported, path)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save`, or `cppjax detect --output`, wrote."""
        from cppjax.detection import storage

        return cls(*storage.load(path))

    def to_frame(self) -> pd.DataFrame:
        """A row for each headline change. A series with none, or with an error, has one row with those columns empty.

        `changed` is the probability that anything changed. `first` and `last` bound the credible interval as indices,
        and `earliest` and `latest` as times. A change of slope has `slope_before` and `slope_after`. If any series is
        multivariate, a further column lists the `channels` that moved. The other columns are fields of `Change`.
        """
        rows = [
            {"series": finding.name, "changed": finding.changed, "error": finding.error} | fields
            for finding in self
            for fields in [_fields_of(finding, change) for change in finding.changes] or [{}]
        ]
        channels = ["channels"] * any(finding.channels for finding in self)
        frame = pd.DataFrame(rows, columns=[*COLUMNS, *channels, *LATER_COLUMNS])
        times = TIME_COLUMNS * all(finding.time.dtype.kind in "iu" for finding in self)
        kinds = dict.fromkeys(["index", "first", "last", "reverts_at", *times], "Int64")
        kinds |= dict.fromkeys(["size", "percent", "slope_before", "slope_after"], "float64")
        words = ["error", "kind", "direction", *channels]
        return frame.astype(kinds).assign(**frame[words].astype("str").where(frame[words].notna()))

    def to_html(self, path: PathLike | None = None) -> str:
        """Return a report as one web page that needs no other file and no network, and write it to `path` if given.

        It has what was read, the shared events, a table of changes that can be sorted, and a figure for every series
        that changed.
        """
        from cppjax.detection.page import page

        html = page(self.series, self._shared)
        if path is not None:
            with replacing(path) as scratch:
                scratch.write_text(html, encoding="utf-8")
        return html

    def _repr_html_(self) -> str:
        from cppjax.detection.page import page

        return page(self.series, self._shared, in_notebook=True)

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


def _fields_of(finding: Finding, change: Change) -> dict[str, Any]:
    fields = vars(change) | {"channels": ", ".join(map(str, change.channels))}
    fields["first"], fields["last"] = change.interval
    fields["earliest"], fields["latest"] = change.time_interval
    slopes = [side.slope for side in finding._segments_beside(change) if change.kind == "slope"]
    return fields | dict(zip(("slope_before", "slope_after"), slopes, strict=False))


def _next_side(finding: Finding, known: Data | None) -> dict[str, float]:
    if known is None:
        return {}
    numbers, keys = np.ravel(as_array(known, "known")).astype(float), list(finding._side)
    is_usable = len(numbers) == len(keys) and all(
        np.isfinite(number) and (number > 0 or key.startswith(COVARIATE))
        for key, number in zip(keys, numbers, strict=True)
    )
    if not is_usable:
        need = f"the next row's {', '.join(keys)}" if keys else "nothing, since no column goes with the values"
        raise InputError(f"known= must hold {need}; not {known!r}.")
    return dict(zip(keys, numbers.tolist(), strict=True))


def predictive_of(finding: Finding, family: Family | None, pins: Pins, known: Data | None) -> Predictive:
    """Under the family; or if that is None, under the account that wins again."""
    x, restoring, shown = finding.values, None, measured(finding)
    series = Labelled(finding.name, x, finding.time, side=finding._side)
    model: Any
    if is_joined(family):
        x, model = joined_input(series, family)
    elif family is None:
        accounts = winners_of(observed_channels(series, pins, _next_side(finding, known)), pins)
        x, model, known, restoring = forecast_input_for(accounts)
    else:
        model, shown = model_for(family, list(finding._side)), x
        model = model(x) if isinstance(model, functools.partial) else model
    candidates = CANDIDATES if finding.method == "pruned" else None
    predictive = predict(x, model, np.clip(finding.hazard, 1e-12, 0.5), known=known, candidates=candidates)
    view = View(Labels(finding.time, (), finding.name), shown[None], np.array([finding.n]))
    return dataclasses.replace(predictive, _restoring=restoring)._seen_through(view)
