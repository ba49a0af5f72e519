"""A task for each block of a Dask-backed xarray."""

import hashlib
import math
from pathlib import Path
from typing import Any

import numpy as np

from cppjax.cluster.partition import ROWS_A_PARTITION, Job, analyse, digest_of
from cppjax.errors import require
from cppjax.tables.series import time_dimension
from cppjax.tables.text import label


def _analyse_block(
    block: Any, template: dict[str, Any], job: Job, folder: Path, stem: str, salt: str
) -> tuple[Path, bool]:
    import xarray

    # A Dask array's name does not change when the file under it does, so the values themselves are hashed.
    block = np.ascontiguousarray(block)
    coordinates = {dim: [label(value) for value in index] for dim, index in template["coords"].items()}
    digest = digest_of(salt, hashlib.sha256(block.tobytes()).hexdigest(), block.dtype, template["name"], coordinates)
    if not (done := (path := folder / f"{stem}-{digest}.parquet").exists()):
        analyse(xarray.DataArray(block, **template), job, path)
    return path, done


def xarray_tasks(array: Any, job: Job, folder: Path, salt: str) -> list[Any]:
    dask = require("dask", "dask")
    time = time_dimension(array, job.labels["time"], job.rows)
    whole = [time, *[dim for dim in array.dims if dim != time][-1:] * job.rows]
    array = array.chunk(dict.fromkeys(whole, -1))
    if math.prod(max(sizes) for sizes in array.chunks) > 8 * ROWS_A_PARTITION:
        array = array.copy(
            data=array.data.rechunk(
                {k: "auto" for k, dim in enumerate(array.dims) if dim not in whole},
                block_size_limit=8 * ROWS_A_PARTITION,
            )
        )
    job = job._replace(labels=job.labels | {"time": time})
    edges, blocks, tasks = [np.cumsum([0, *sizes]) for sizes in array.chunks], array.data.to_delayed(), []
    for number, place in enumerate(np.ndindex(blocks.shape)):
        coords = {
            dim: array.get_index(dim)[e[k] : e[k + 1]] for dim, e, k in zip(array.dims, edges, place, strict=True)
        }
        template = {"dims": array.dims, "coords": coords, "name": array.name}
        tasks.append(
            dask.delayed(_analyse_block)(
                blocks[place],
                dask.delayed(template, traverse=False),
                dask.delayed(job, traverse=False),
                folder,
                f"part-{number:05}",
                salt,
            )
        )
    return tasks
