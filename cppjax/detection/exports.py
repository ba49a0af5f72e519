"""Writes `detect`'s summary for other programs, as JSON, CSV, Parquet or a workbook.

These files hold the changes and not the probabilities, so they cannot be loaded again. `storage.py` writes the kind
that can.
"""

import json
from pathlib import Path
from typing import Any

from cppjax.detection.findings import Finding
from cppjax.detection.result import Detection
from cppjax.detection.storage import SCALARS
from cppjax.io import workbooks
from cppjax.io.atomic import replacing
from cppjax.io.text import label, plain, to_csv

VERSION = 1  # fields are only ever added


def to_json(detection: Detection) -> str:
    def summary(finding: Finding) -> dict[str, Any]:
        changes, minor, segments = (
            [{name: plain(value) for name, value in vars(part).items()} for part in parts]
            for parts in (finding.changes, finding.minor, finding.segments)
        )
        forecast = dict(zip(("value", "low", "high"), plain(finding.forecast.T), strict=True))
        fields = {name: plain(getattr(finding, name)) for name in SCALARS}
        return {
            "name": finding.name,
            "n": finding.n,
            "changepoints": changes,
            "minor": minor,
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


def write(detection: Detection, path: Path) -> None:
    """What the file's extension says; for .nc or none, everything, as NetCDF."""
    kind = path.suffix.lower()
    if kind not in (".csv", ".tsv", ".json", ".parquet", ".xlsx"):
        detection.save(path)
        return
    with replacing(path) as scratch:
        if kind == ".xlsx":
            workbooks.write(detection.to_frame(), scratch, "changes")
        elif kind == ".parquet":
            frame = detection.to_frame()
            # Series may have times of different kinds.
            times = frame["time"].map(label, na_action="ignore") if frame["time"].dtype == object else frame["time"]
            frame.assign(time=times).to_parquet(scratch, index=False)
        else:
            content = (
                to_json(detection) if kind == ".json" else to_csv(detection.to_frame(), "," if kind == ".csv" else "\t")
            )
            scratch.write_text(content, encoding="utf-8")
