"""Plans the tasks for a Dask DataFrame, and for data that are already in memory.

A long table is regrouped by series, and a wide one is split by columns. There is no file whose version could be looked
up, so each partition is known by a hash of its values.
"""

import hashlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cppjax.cluster.folder import STAGING
from cppjax.cluster.partition import ROWS_A_PARTITION, Job, analyse_unless_done, digest_of
from cppjax.cluster.tables import gathered, scatter, value_columns
from cppjax.errors import InputError, require
from cppjax.io.labelled import Labelled
from cppjax.io.series import collect

if TYPE_CHECKING:
    import pyarrow
    from dask.delayed import Delayed

COLUMNS_A_PARTITION = 16  # of a wide table, whose length is not known without reading it


def _hash(values: pd.DataFrame | pd.Index) -> str:
    return hashlib.sha256(pd.util.hash_pandas_object(values).to_numpy().tobytes()).hexdigest()


def _analyse_frame(frame: pd.DataFrame, job: Job, folder: Path, number: int, salt: str) -> tuple[Path, bool]:
    digest = digest_of(salt, frame.dtypes.astype(str).tolist(), list(frame.columns), len(frame) and _hash(frame))
    return analyse_unless_done(frame, job, folder, number, digest)


def _analyse_series(group: list[Labelled], job: Job, folder: Path, number: int, salt: str) -> tuple[Path, bool]:
    facts = [
        (
            one.name,
            one.error,
            one.values.dtype,
            hashlib.sha256(b"".join(array.tobytes() for array in (one.values, *one.side.values()))).hexdigest(),
            one.time.dtype,
            _hash(one.time),
        )
        for one in group
    ]
    return analyse_unless_done(group, job, folder, number, digest_of(salt, facts))


def in_memory_tasks(data: Any, job: Job, folder: Path, salt: str) -> list["Delayed"]:
    """For whatever `cppjax.detect` takes. It is split into series here, just as that splits it."""
    dask, labelled = require("dask", "dask"), collect(data, **job.labels, rows=job.rows, side=job.side)
    numbers = np.cumsum([0, *(len(series.values) for series in labelled[:-1])]) // ROWS_A_PARTITION
    groups = np.split(np.arange(len(labelled)), np.flatnonzero(np.diff(numbers)) + 1)
    shared = dask.delayed(job, traverse=False)
    return [
        dask.delayed(_analyse_series)(
            dask.delayed([labelled[k] for k in group], traverse=False), shared, folder, number, salt
        )
        for number, group in enumerate(groups)
    ]


def _as_arrow(frame: pd.DataFrame) -> "pyarrow.Table":
    """Categories may differ from one of Dask's partitions to the next, so their values are taken."""
    plain = {name: frame[name].astype(object) for name in frame if isinstance(frame[name].dtype, pd.CategoricalDtype)}
    table = pd.DataFrame({name: plain.get(name, frame[name]) for name in frame})
    return require("pyarrow", "dask").Table.from_pandas(table, preserve_index=False).replace_schema_metadata()


def _scatter_frame(frame: pd.DataFrame, by: list[str], count: int, path: Path) -> list[int]:
    return scatter(_as_arrow(frame), by, count, path)


def _long_parts(frame: pd.DataFrame, job: Job, folder: Path, salt: str) -> tuple[list[pd.DataFrame], Job]:
    dask, by, time = require("dask", "dask"), job.labels["by"], job.labels["time"]
    if time is None:
        raise InputError("A long Dask DataFrame needs the name of its time column, or of its index. Pass time=.")
    frame = frame.reset_index() if frame.index.name in (*by, time) and frame.index.name not in frame.columns else frame
    sample = next((part for each in frame.partitions if len(part := each.compute(scheduler="synchronous"))), None)
    if sample is None:
        raise InputError("The DataFrame has no rows.")
    job = job._replace(labels=job.labels | {"columns": value_columns(_as_arrow(sample), job)})
    pieces = frame[list(dict.fromkeys([*by, time, *job.beside, *job.labels["columns"]]))].to_delayed()
    staged = [folder / STAGING / f"{salt}-{k}.arrow" for k in range(len(pieces))]
    scattered = [
        dask.delayed(_scatter_frame)(piece, by, len(pieces), path) for piece, path in zip(pieces, staged, strict=True)
    ]
    contents, every = dask.delayed(list)(scattered), dask.delayed(staged, traverse=False)
    return [dask.delayed(gathered)(k, every, contents, time) for k in range(len(pieces))], job


def _wide_parts(frame: pd.DataFrame, job: Job) -> list[tuple[pd.DataFrame, Job]]:
    time, names = job.labels["time"], job.labels["columns"]
    beside = [time] * (time in frame.columns) + job.beside
    if not names:
        names = [name for name in frame.columns if name not in beside]
        # Anything else might name the series of a long table, which would be silently run together.
        if others := [name for name in names if frame.dtypes[name].kind != "f"]:
            raise InputError(
                f"Is the column {others[0]!r} a series, the time, or the series' names? "
                "Say so with columns=, time= or by=."
            )
    if absent := [name for name in (*names, *beside) if name not in frame.columns]:
        raise InputError(
            f"There is no column {absent[0]!r}. The columns are: {', '.join(map(str, frame.columns[:30]))}."
        )
    size = len(names) if job.rows else COLUMNS_A_PARTITION
    groups = [names[start : start + size] for start in range(0, len(names), size)]
    return [
        (
            frame[beside + group].repartition(npartitions=1).to_delayed()[0],
            job._replace(labels=job.labels | {"columns": group}),
        )
        for group in groups
    ]


def dask_frame_tasks(frame: Any, job: Job, folder: Path, salt: str) -> list["Delayed"]:
    """A long table if its series' names are given by `by`, and otherwise one with a column a series."""
    dask, frame = require("dask", "dask"), frame.to_frame(frame.name or "series") if frame.ndim == 1 else frame
    if job.labels["by"]:
        frames, job = _long_parts(frame, job, folder, salt)
        parts = [(part, job) for part in frames]
    else:
        parts = _wide_parts(frame, job)
    return [
        dask.delayed(_analyse_frame)(part, dask.delayed(its_job, traverse=False), folder, number, salt)
        for number, (part, its_job) in enumerate(parts)
    ]
