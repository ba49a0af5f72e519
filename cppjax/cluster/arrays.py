"""Plans a task for each block of a Dask array, or of an xarray that is backed by one.

The array is rechunked so that each block holds whole series.
"""

import hashlib
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cppjax.cluster.partition import ROWS_A_PARTITION, Job, analyse_unless_done, digest_of
from cppjax.errors import InputError, require
from cppjax.io.labels import unlabelled
from cppjax.io.series import along_time, time_dimension
from cppjax.io.text import label
from cppjax.models.user_models import suited
from cppjax.runtime.arguments import as_array
from cppjax.runtime.preparation import ModelLike, takes_rows

if TYPE_CHECKING:
    import xarray
    from dask.delayed import Delayed


def is_dask_frame(data: object) -> bool:
    return hasattr(data, "map_partitions") and hasattr(data, "divisions")


def with_dimensions(array: "xarray.DataArray", rows: bool) -> "xarray.DataArray":
    """A plain array, with time last or next to last for rows, as a DataArray."""
    import xarray

    if (lead := array.ndim - 1 - rows) < 0:
        raise InputError(f"The data have shape {array.shape}, but a series needs {'(n, d)' if rows else '(n,)'}.")
    if any(map(math.isnan, array.shape)):
        array = array.copy().compute_chunk_sizes()
    batch = ["series"] if lead == 1 else [f"batch_{k}" for k in range(lead)]
    return xarray.DataArray(array, dims=(*batch, "time", "channel")[: array.ndim]).rename(None)


def as_data_array(data: Any, family: ModelLike) -> "xarray.DataArray":
    """Whatever holds series on one time axis, as an xarray object. Dask's values are not read."""
    if hasattr(data, "dims"):
        return data
    if is_dask_frame(data):
        frame = data.to_frame() if data.ndim == 1 else data
        if others := [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]:
            raise InputError(
                f"Each column must be a series, but {others[0]!r} holds no numbers. Make the time the index."
            )
        values = frame.astype(np.float32 if (frame.dtypes == np.float32).all() else float).to_dask_array(lengths=True)
        time, names, is_table = frame.index.compute(), frame.columns, True
    else:
        values, labels = unlabelled(data, family)
        time, names, is_table = labels.time, next(iter(labels.axes), None), hasattr(values, "columns")
        values = values if hasattr(values, "dask") else np.asarray(as_array(values))
    rows = takes_rows(suited(family, values.shape))
    array = with_dimensions(values.T if is_table and not rows else values, rows)
    coords = {"time": time, "series": names}
    return array.assign_coords(
        {
            dim: (dim, index.to_flat_index().rename(dim))
            for dim, index in coords.items()
            if index is not None and dim in array.dims
        }
    )


def _analyse_block(
    block: Any, template: dict[str, Any], job: Job, folder: Path, number: int, salt: str
) -> tuple[Path, bool]:
    import xarray

    # A Dask array's name does not change when the file under it does, so the values themselves are hashed.
    block = np.ascontiguousarray(block)
    coordinates = {dim: [label(value) for value in index] for dim, index in template["coords"].items()}
    digest = digest_of(salt, hashlib.sha256(block.tobytes()).hexdigest(), block.dtype, template["name"], coordinates)
    array = xarray.DataArray(block, **template)
    # The series of a Dataset's variable are named after it.
    return analyse_unless_done(array.to_dataset() if job.labels["columns"] else array, job, folder, number, digest)


def xarray_tasks(data: Any, job: Job, folder: Path, salt: str) -> list["Delayed"]:
    if not hasattr(data, "data_vars"):
        return _tasks_of_one(data, job._replace(labels=job.labels | {"columns": None}), folder, salt, 0)
    tasks: list[Delayed] = []
    for name in job.labels["columns"] or along_time(data, job.labels["time"])[0]:
        if name not in data.data_vars:
            raise InputError(
                f"There is no variable {name!r}. The variables are: {', '.join(map(str, data.data_vars))}."
            )
        tasks += _tasks_of_one(
            data[name],
            job._replace(labels=job.labels | {"columns": [name]}),
            folder,
            digest_of(salt, "variable"),
            len(tasks),
        )
    return tasks


def _tasks_of_one(array: "xarray.DataArray", job: Job, folder: Path, salt: str, first: int) -> list["Delayed"]:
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
    for number, place in enumerate(np.ndindex(blocks.shape), first):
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
                number,
                salt,
            )
        )
    return tasks
