"""The result of `detect`, as text, tables and arrays."""

import dataclasses
import html
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import pandas as pd

from cppjax.accounts.account import Pins
from cppjax.detection.outlook import predictive_of
from cppjax.detection.findings import Finding
from cppjax.errors import InputError
from cppjax.inference.forecasts import predict
from cppjax.inference.labels import Labels
from cppjax.inference.predictive import Predictive
from cppjax.inference.view import View
from cppjax.numerics.marginal import shared_in_words, summaries
from cppjax.tables import text
from cppjax.tables.atomic import PathLike
from cppjax.tables.timeline import positions

SHOWN = 20
CHANGE_COLUMNS = ("index", "time", "probability", "first", "last", "before", "after")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Detection:
    """The changes found. Iterate over it, or index it by position or name, for each series' `Finding`."""

    series: tuple[Finding, ...]
    _family: Any  # None for the automatic model; False if it was the user's own code and has not been loaded
    _pins: Pins = dataclasses.field(default_factory=Pins)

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
    def changepoints(self) -> Any:
        """For one series, the sorted list of its changes' indices; for several, a dict of such lists by name."""
        return self[0].changepoints if len(self) == 1 else {finding.name: finding.changepoints for finding in self}

    def predict(self, series: int | str | None = None, *, known: Any = None) -> Predictive:
        """The full distribution of one series' next value, allowing for changes. `known` is as in `predict`."""
        finding = self._one(series)
        if finding.error or self._family is False:
            raise InputError(
                finding.error or "Your own code and distributions are not stored. Call cppjax.predict with the model."
            )
        x, model, offset, hazard = finding.values, self._family, None, np.clip(finding.hazard, 1e-12, 0.5)
        if model is None:
            accounts = accounts_of(x, positions(finding.time), self._pins)
            x, model, _ = forecaster(accounts, ~np.isnan(x).reshape(len(x), -1))
            seasons = [own.unit * own.season.at(np.array([len(x)]))[0] if own.season else 0.0 for own in accounts]
            offset = np.reshape(seasons, x.shape[1:])
        found = predict(x, model, hazard, known=known, candidates=256 if finding.method == "pruned" else None)
        view = View(Labels(finding.time, (), finding.name), finding.values[None], np.array([finding.n]))
        return dataclasses.replace(found, _offset=offset)._seen_through(view)

    def plot(self, series: int | str | None = None) -> Any:
        """One series, or up to six with those that changed first: values, fitted segments, and probabilities."""
        from cppjax.detection.plot import plot_findings

        findings = [finding for finding in (self if series is None else [self[series]]) if not finding.error]
        if not findings:
            raise InputError(f"There is nothing to plot. {self[series or 0].error}")
        return plot_findings(findings)

    def save(self, path: PathLike) -> None:
        """Write everything to a versioned NetCDF file, atomically."""
        from cppjax.detection import storage

        storage.save(self.series, self._family, self._pins, path)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save`, or `cppjax detect --output`, wrote."""
        from cppjax.detection import storage

        return cls(*storage.load(path))

    def to_frame(self) -> pd.DataFrame:
        """A row for each change. A series with none, or with an error, has one row with those columns empty.

        `changed` is the probability that anything changed; `first` and `last` bound the credible interval.
        """
        rows = []
        for finding in self:
            common = {"series": finding.name, "changed": finding.changed, "error": finding.error}
            found = [(c.index, c.time, c.probability, *c.interval, c.before, c.after) for c in finding.changes]
            kinds = [{"kind": change.kind} for change in finding.changes]
            rows += [
                common | dict(zip(CHANGE_COLUMNS, own, strict=True)) | kind
                for own, kind in zip(found, kinds, strict=True)
            ] or [common]
        frame = pd.DataFrame(rows, columns=["series", "changed", *CHANGE_COLUMNS, "error", "kind"])
        whole = [
            "index",
            "first",
            "last",
            *["time"] * all(finding.time.dtype.kind in "iu" for finding in self),
        ]
        words = {name: frame[name].astype("str").where(frame[name].notna()) for name in ("error", "kind")}
        return frame.astype(dict.fromkeys(whole, "Int64")).assign(**words)

    def to_xarray(self) -> Any:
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
            "value": stacked(lambda finding: finding.values),
            "probability": stacked(lambda finding: finding.probability),
            "changepoint": (dims, marks == 1),
            **{name: stacked(lambda f, k=k: f.bands[..., k]) for k, name in enumerate(("level", "low", "high"))},
            **{name: ("series", [getattr(f, name) for f in self]) for name in ("changed", "hazard", "model", "method")},
        }
        time: Any = ("index", self[0].time.to_numpy())
        if not all(finding.time.equals(self[0].time) for finding in self):
            time = (("series", "index"), pd.DataFrame([list(finding.time) for finding in self]).to_numpy())
        return xarray.Dataset(
            variables, {"series": [finding.name for finding in self], "index": np.arange(n), "time": time}
        )

    def report(self, most: int | None = None) -> str:
        """The result as text, for the first `most` series or for all."""
        blocks = ["\n".join(self._readings(most))] * bool(self._readings(most))
        for finding in self.series[:most]:
            headline, rows, remarks = _parts(finding)
            blocks.append("\n".join([headline, *([text.table(_HEADINGS, rows)] if rows else []), *remarks]))
        return "\n\n".join(blocks + self._rest(most))

    def _readings(self, most: int | None) -> list[str]:
        return [
            f"Read: {text.printable(read)}" for read in dict.fromkeys(own.read for own in self.series[:most]) if read
        ]

    def _rest(self, most: int | None) -> list[str]:
        return [f"... and {len(self) - most} more series; see .to_frame()."] if most and len(self) > most else []

    def __repr__(self) -> str:
        return self.report(SHOWN)

    def _repr_html_(self) -> str:
        blocks = [f"<p>{html.escape(line)}</p>" for line in self._readings(SHOWN)]
        for finding in self.series[:SHOWN]:
            headline, rows, remarks = _parts(finding)
            blocks.append(f"<p><b>{html.escape(headline)}</b></p>")
            blocks += [pd.DataFrame(rows, columns=_HEADINGS).to_html(index=False, escape=True)] * bool(rows)
            blocks += [f"<p>{html.escape(remark)}</p>" for remark in remarks]
        body = "".join(blocks + [f"<p>{line}</p>" for line in self._rest(SHOWN)])
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


_HEADINGS = ("index", "time", "probability", "90% interval", "before", "after", "what changed")


def _parts(finding: Finding) -> tuple[str, list[list[str]], list[str]]:
    name, notes = text.printable(finding.name), [f"Note: {text.printable(note)}" for note in finding.notes]
    if finding.error:
        return f"{name}: not analysed", [], [text.printable(finding.error), *notes]
    count = len(finding.changes)
    found = f"{count} change{'s' * (count > 1)}" if count else "no change"
    if len(finding.segments) == 1 and finding.changed >= 0.5:
        found = "something changed, but no place stands out,"
    elif not count and finding.changed >= 0.5:
        found = "changes were found, but none passes the filters,"
    headline = f"{name}: {found} in {finding.n:,} values; P(anything changed) = {finding.changed:.3f}"
    rows = [
        [
            str(change.index),
            text.label(change.time),
            f"{change.probability:.2f}",
            " to ".join(text.label(finding.time[end]) for end in change.interval),
            *(text.number(level, np.subtract(change.after, change.before)) for level in (change.before, change.after)),
            " ".join(filter(None, (change.kind, change.direction if change.kind != "distribution" else None))),
        ]
        for change in finding.changes
    ]
    centre, low, high = np.moveaxis(finding.forecast, -1, 0)
    with np.errstate(invalid="ignore"):
        centre, low, high = (text.number(value, high - low) for value in (centre, low, high))
    remarks = [
        f"Next value {centre} (about 95%: {low} to {high}). "
        f"Model {finding.model}, {finding.method}, hazard {finding.hazard:.3g}."
    ]
    if finding.account:
        remarks.append(f"Assumed: {text.printable(finding.account)}.")
    if finding.shared:
        remarks.append(f"Shared by all segments: {text.printable(shared_in_words(summaries(finding.shared, 0))[2:])}.")
    if finding.distance is not None:
        remarks.append(f"Jacobi's P(i+) is {finding.distance:.3f} from exact, in total variation.")
    return headline, rows, remarks + notes
