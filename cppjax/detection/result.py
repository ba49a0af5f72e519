"""The result of `detect`, as text, tables and arrays."""

import dataclasses
import html
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

from cppjax.accounts import automatic
from cppjax.detection.findings import Finding
from cppjax.engine.batch import flatten_model
from cppjax.errors import InputError
from cppjax.inference.forecasts import predict
from cppjax.inference.predictive import Predictive
from cppjax.tables import text

SHOWN = 20
CHANGE_COLUMNS = ("index", "time", "probability", "first", "last", "before", "after")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Detection:
    """The changes found. Iterate over it, or index it by position or name, for each series' `Finding`."""

    series: tuple[Finding, ...]
    _family: Any  # None for the automatic model; False if it was the user's own code and has not been loaded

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
            raise InputError(finding.error or "A model of your own is not stored. Call cppjax.predict with it.")
        x, model = finding.values, self._family
        if model is None:
            x, model = automatic.prepare(x[None])[:2]
            x, model = x[0], jax.tree.map(lambda leaf: leaf[0], flatten_model(model, (1,), x.dtype, np))
        return predict(x, model, finding.hazard, known=known, candidates=256 if finding.method == "pruned" else None)

    def to_frame(self) -> pd.DataFrame:
        """A row for each change. A series with none, or with an error, has one row with those columns empty.

        `changed` is the probability that anything changed; `first` and `last` bound the credible interval.
        """
        rows = []
        for finding in self:
            common = {"series": finding.name, "changed": finding.changed, "error": finding.error}
            found = [(c.index, c.time, c.probability, *c.interval, c.before, c.after) for c in finding.changes]
            rows += [common | dict(zip(CHANGE_COLUMNS, change, strict=True)) for change in found] or [common]
        frame = pd.DataFrame(rows, columns=["series", "changed", *CHANGE_COLUMNS, "error"])
        whole = [
            "index",
            "first",
            "last",
            *["time"] * all(finding.time.dtype.kind in "iu" for finding in self),
        ]
        return frame.astype(dict.fromkeys(whole, "Int64") | {"error": "str"})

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
        blocks = []
        for finding in self.series[:most]:
            headline, rows, remarks = _parts(finding)
            blocks.append("\n".join([headline, *([text.table(_HEADINGS, rows)] if rows else []), *remarks]))
        return "\n\n".join(blocks + self._rest(most))

    def _rest(self, most: int | None) -> list[str]:
        return [f"... and {len(self) - most} more series; see .to_frame()."] if most and len(self) > most else []

    def __repr__(self) -> str:
        return self.report(SHOWN)

    def _repr_html_(self) -> str:
        blocks = []
        for finding in self.series[:SHOWN]:
            headline, rows, remarks = _parts(finding)
            blocks.append(f"<p><b>{html.escape(headline)}</b></p>")
            blocks += [pd.DataFrame(rows, columns=_HEADINGS).to_html(index=False, escape=True)] * bool(rows)
            blocks += [f"<p>{html.escape(remark)}</p>" for remark in remarks]
        body = "".join(blocks + [f"<p>{line}</p>" for line in self._rest(SHOWN)])
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


_HEADINGS = ("index", "time", "probability", "90% interval", "before", "after")


def _parts(finding: Finding) -> tuple[str, list[list[str]], list[str]]:
    name, notes = text.printable(finding.name), [f"Note: {text.printable(note)}" for note in finding.notes]
    if finding.error:
        return f"{name}: not analysed", [], [text.printable(finding.error), *notes]
    count = len(finding.changes)
    found = f"{count} change{'s' * (count > 1)}" if count else "no change" + " reported" * (len(finding.segments) > 1)
    headline = f"{name}: {found} in {finding.n:,} values; P(anything changed) = {finding.changed:.3f}"
    rows = [
        [
            str(change.index),
            text.label(change.time),
            f"{change.probability:.2f}",
            " to ".join(text.label(finding.time[end]) for end in change.interval),
            *(text.number(level, np.subtract(change.after, change.before)) for level in (change.before, change.after)),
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
    if finding.distance is not None:
        remarks.append(f"Jacobi's P(i+) is {finding.distance:.3f} from exact, in total variation.")
    return headline, rows, remarks + notes
