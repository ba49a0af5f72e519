"""Writes `detect`'s summary for other programs, as JSON, CSV, Parquet or a workbook; or its report.

These files hold the changes and not the probabilities, so they cannot be loaded again. `storage.py` writes the kind
that can.
"""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from cppjax.detection.findings import Finding
from cppjax.detection.result import TIME_COLUMNS, Detection
from cppjax.detection.storage import SCALARS
from cppjax.io import workbooks
from cppjax.io.atomic import replacing
from cppjax.io.options import SUMMARY_ENDINGS
from cppjax.io.text import label, plain, to_csv

VERSION = 1  # fields are only ever added
SHEET_COLUMNS = (
    *("series", "time", "kind", "direction", "percent", "before", "after", "size", "probability", "earliest", "latest"),
    *("reverts_at", "slope_before", "slope_after", "channels", "index", "changed", "error"),
)


def to_json(detection: Detection) -> str:
    def summary(finding: Finding) -> dict[str, Any]:
        changes, minor, earlier, segments = (
            [{name: plain(value) for name, value in vars(part).items()} for part in parts]
            for parts in (finding.changes, finding.minor, finding.earlier or (), finding.segments)
        )
        forecast = dict(zip(("value", "low", "high"), plain(finding.forecast.T), strict=True))
        fields = {name: plain(getattr(finding, name)) for name in SCALARS}
        return {
            "name": finding.name,
            "n": finding.n,
            "changepoints": changes,
            "minor": minor,
            "earlier": earlier,
            "spikes": list(finding.spikes),
            "channels": list(finding.channels),
            "segments": segments,
            "forecast": forecast,
        } | fields

    series = [summary(finding) for finding in detection]
    read = " | ".join(dict.fromkeys(entry["read"] for entry in series if entry["read"])) or None
    events = [
        {name: plain(value) for name, value in vars(event).items()} | {"series": event.series}
        for event in detection.events
    ]
    panel = {"events": events, "notes": detection._shared.notes} if detection._shared else {}
    return json.dumps({"version": VERSION, "read": read, "series": series} | panel, allow_nan=False)


def _sheets(detection: Detection) -> dict[str, pd.DataFrame]:
    """A workbook is for reading, so it gives times in place of row numbers."""
    frame = detection.to_frame()
    ends = [
        change and change.reverts_at and each.time[change.reverts_at]
        for each in detection
        for change in each.changes or [None]
    ]
    sheets = {"changes": frame.assign(reverts_at=pd.Series(ends, dtype=object)).filter(SHEET_COLUMNS)}
    if shared := detection._shared:
        rows = [
            (event.time, event.probability, *shared.time[list(event.interval)], event.moved, list(event.series))
            for event in shared.events
        ]
        sheets["events"] = pd.DataFrame(rows, columns=["time", "probability", "earliest", "latest", "moved", "series"])
    return sheets


def write(detection: Detection, path: Path) -> None:
    """What the file's extension says; for .nc or none, everything, as NetCDF."""
    kind = path.suffix.lower()
    if kind not in SUMMARY_ENDINGS:
        detection.save(path)
        return
    with replacing(path) as scratch:
        if kind == ".xlsx":
            workbooks.write(_sheets(detection), scratch)
        elif kind == ".parquet":
            frame = detection.to_frame()
            # Series may have times of different kinds.
            mixed = frame[list(TIME_COLUMNS)].select_dtypes(object, exclude="string")
            frame.assign(**mixed.map(label, na_action="ignore")).to_parquet(scratch, index=False)
        elif kind in (".csv", ".tsv"):
            scratch.write_text(to_csv(detection.to_frame(), "," if kind == ".csv" else "\t"), encoding="utf-8")
        else:
            scratch.write_text(to_json(detection) if kind == ".json" else detection.to_html(), encoding="utf-8")
