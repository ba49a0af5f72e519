"""Tasks that regroup a long Parquet table by series, on disk, and then analyse each group."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cppjax.cluster.partition import ROWS_A_PARTITION, Job, analyse, digest_of
from cppjax.errors import InputError, require
from cppjax.tables.atomic import replacing


def _scatter(fragment: Any, schema: Any, by: list[str], count: int, path: Path) -> list[int]:
    """Rewrite one row group with a batch for each partition, so that every series' rows can be gathered."""
    arrow = require("pyarrow", "dask")
    table = fragment.to_table(schema=schema).replace_schema_metadata().combine_chunks()
    keys = pd.DataFrame({name: table[name].cast(arrow.string()).to_pandas() for name in by})
    partition = pd.util.hash_pandas_object(keys, index=False).to_numpy() % np.uint64(count)
    present = np.unique(partition).tolist()
    with replacing(path) as scratch, arrow.ipc.new_file(str(scratch), table.schema) as writer:
        for number in present:
            writer.write_batch(table.filter(partition == number).combine_chunks().to_batches()[0])
    return present


def _gather(number: int, pieces: list[Path], contents: list[list[int]], job: Job, path: Path) -> tuple[Path, bool]:
    arrow = require("pyarrow", "dask")
    frames = []
    for piece, present in zip(pieces, contents, strict=True):
        if number in present:
            with arrow.ipc.open_file(str(piece)) as reader:
                frames.append(reader.get_batch(present.index(number)).to_pandas())
    analyse(pd.concat(frames, ignore_index=True) if frames else [], job, path)
    return path, False


def parquet_tasks(paths: list[str], job: Job, folder: Path, salt: str) -> list[Any]:
    dask, datasets = require("dask", "dask"), require("pyarrow.dataset", "dask")
    by = job.labels["by"]
    if not by or job.labels["time"] is None:
        raise InputError(
            "Partitioned Parquet must be a long table. "
            "Name its series with --by (by=) and its time with --time (time=)."
        )
    if any(folder.is_relative_to(Path(path).resolve()) for path in paths):
        raise InputError("The output folder lies inside the input. Choose one outside it.")
    try:
        resolved = [str(Path(path).resolve()) for path in paths]
        dataset = datasets.dataset(resolved[0] if len(paths) == 1 else resolved, format="parquet", partitioning="hive")
        fragments = [group for file in dataset.get_fragments() for group in file.split_by_row_group()]
    except (ValueError, OSError) as error:
        raise InputError(f"{paths[0]} is not a Parquet file, or a folder of them ({error}).") from error
    for name in (*by, job.labels["time"]):
        if name not in dataset.schema.names:
            raise InputError(f"There is no column {name!r}. The columns are: {', '.join(dataset.schema.names[:30])}.")
    if str(dataset.schema.field(job.labels["time"]).type).endswith("string"):
        raise InputError(
            f"Column {job.labels['time']!r} is text, which has no order in time. Store it as timestamps or numbers."
        )
    if not (total := sum(group.row_groups[0].num_rows for group in fragments)):
        raise InputError(f"{paths[0]} has no rows.")
    count = math.ceil(total / ROWS_A_PARTITION)
    digest = digest_of(
        salt, count, [(file, os.stat(file).st_size, os.stat(file).st_mtime_ns) for file in dataset.files]
    )
    staging = folder / "_staging"
    staging.mkdir(exist_ok=True)
    pieces = [staging / f"{digest}-{k}.arrow" for k in range(len(fragments))]
    contents = dask.delayed(list)(
        [dask.delayed(_scatter)(f, dataset.schema, by, count, p) for f, p in zip(fragments, pieces, strict=True)]
    )
    parts, shared = (
        [folder / f"part-{k:05}-{digest}.parquet" for k in range(count)],
        dask.delayed(job, traverse=False),
    )
    every = dask.delayed(pieces, traverse=False)
    return [
        (path, True) if path.exists() else dask.delayed(_gather)(k, every, contents, shared, path)
        for k, path in enumerate(parts)
    ]
