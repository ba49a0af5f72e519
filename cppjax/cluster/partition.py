"""One task: whole series in, one Parquet file out.

A file is named by a digest of its input and the settings, so a task whose file is there, and is whole, has nothing to
do.
"""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cppjax.cluster.folder import FORMAT, VERSION, is_whole, require_in_view, writing
from cppjax.detection.batches import find_all
from cppjax.detection.result import TIME_COLUMNS, Detection
from cppjax.detection.settings import Settings
from cppjax.errors import require
from cppjax.io.labelled import Side
from cppjax.io.series import collect
from cppjax.io.text import label

ROWS_A_PARTITION = 500_000


class Job(NamedTuple):
    settings: Settings
    labels: dict[str, Any]
    rows: bool
    side: Side

    @property
    def beside(self) -> list[Any]:
        """The names of the side columns."""
        return list(self.side.names.values())


def digest_of(*things: object) -> str:
    return hashlib.sha256(json.dumps(things, default=str).encode()).hexdigest()[:20]


def analyse(data: Any, job: Job, path: Path) -> None:
    arrow, parquet = require("pyarrow", "dask"), require("pyarrow.parquet", "dask")
    require_in_view(path.parent)
    labelled = collect(data, **job.labels, rows=job.rows, side=job.side) if len(data) else []
    frame = Detection(find_all(labelled, job.settings), None).to_frame()
    # Every file has one schema, whatever it happens to hold.
    for name in TIME_COLUMNS:
        frame[name] = [
            None if pd.isna(index) else label(time) for index, time in zip(frame["index"], frame[name], strict=True)
        ]
    level = arrow.float64()
    if job.rows:
        level, frame["channels"] = arrow.list_(arrow.float64()), frame.get("channels")
        for name in ("before", "after"):
            frame[name] = [
                None if pd.isna(index) else np.ravel(value).tolist()
                for index, value in zip(frame["index"], frame[name], strict=True)
            ]
    kinds = dict.fromkeys(("series", "error", "kind", "direction", "channels", *TIME_COLUMNS), arrow.string())
    kinds |= dict.fromkeys(("index", "first", "last", "reverts_at"), arrow.int64())
    kinds |= {"before": level, "after": level}
    columns = {
        name: arrow.array(list(frame[name]), kinds.get(name, arrow.float64()), from_pandas=True) for name in frame
    }
    with writing(path) as scratch:
        table = arrow.table(columns, metadata={"format": FORMAT, "version": str(VERSION)})
        parquet.write_table(table, scratch, write_page_checksum=True)


def analyse_unless_done(data: Any, job: Job, folder: Path, number: int, digest: str) -> tuple[Path, bool]:
    """The partition's file, and whether it was there already."""
    if not (is_done := is_whole(path := folder / f"part-{number:05}-{digest}.parquet")):
        analyse(data, job, path)
    return path, is_done
