"""`detect` beyond one machine's memory, on Dask.

Each task analyses a set of whole series and writes one Parquet file, named by a digest of its input and
settings. So a rerun skips what is done, and redoes what has changed.
"""

import contextlib
import hashlib
import inspect
import json
import math
import os
import shutil
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cppjax.errors import InputError, require
from cppjax.inputs.batch import ModelLike
from cppjax.io.atomic import PathLike, check_version, replacing
from cppjax.models.serial import to_plain
from cppjax.workflow import detect as detecting
from cppjax.workflow.detection import Detection
from cppjax.workflow.labels import collect, listed, time_dimension
from cppjax.workflow.progress import progress_bar
from cppjax.workflow.text import label

__all__ = ["Run", "detect", "load"]

FORMAT, VERSION = "cppjax-partitions", 1
MANIFEST = "_cppjax.json"
ROWS_A_PARTITION = 500_000


class Run(NamedTuple):
    """The result files, how many were already done, the number of series, and (name, error) of each failure."""

    parts: list[Path]
    skipped: int
    series: int
    failures: list[tuple[str, str]]


class _Job(NamedTuple):
    settings: detecting.Settings
    labels: dict[str, Any]
    rows: bool


def _digest(*things: Any) -> str:
    return hashlib.sha256(json.dumps(things, default=str).encode()).hexdigest()[:20]


def _analyse(data: Any, job: _Job, path: Path) -> None:
    arrow, parquet = require("pyarrow", "dask"), require("pyarrow.parquet", "dask")
    labelled = collect(data, **job.labels, rows=job.rows) if len(data) else []
    frame = Detection(detecting.find_all(labelled, job.settings, lambda _: None), None).to_frame()
    # Every file has one schema, whatever it happens to hold.
    frame["time"] = [
        None if pd.isna(index) else label(time) for index, time in zip(frame["index"], frame["time"], strict=True)
    ]
    level = arrow.float64()
    if job.rows:
        level = arrow.list_(arrow.float64())
        for name in ("before", "after"):
            frame[name] = [
                None if pd.isna(index) else np.ravel(value).tolist()
                for index, value in zip(frame["index"], frame[name], strict=True)
            ]
    kinds = dict.fromkeys(("series", "time", "error"), arrow.string()) | dict.fromkeys(
        ("index", "first", "last"), arrow.int64()
    )
    kinds |= {"before": level, "after": level}
    columns = {
        name: arrow.array(list(frame[name]), kinds.get(name, arrow.float64()), from_pandas=True) for name in frame
    }
    with replacing(path) as scratch:
        parquet.write_table(arrow.table(columns, metadata={"format": FORMAT, "version": str(VERSION)}), scratch)


def _analyse_block(
    block: Any, template: dict[str, Any], job: _Job, folder: Path, stem: str, salt: str
) -> tuple[Path, bool]:
    import xarray

    # A Dask array's name does not change when the file under it does, so the values themselves are hashed.
    block = np.ascontiguousarray(block)
    coordinates = {dim: [label(value) for value in index] for dim, index in template["coords"].items()}
    digest = _digest(salt, hashlib.sha256(block.tobytes()).hexdigest(), block.dtype, template["name"], coordinates)
    if not (done := (path := folder / f"{stem}-{digest}.parquet").exists()):
        _analyse(xarray.DataArray(block, **template), job, path)
    return path, done


def _xarray_tasks(array: Any, job: _Job, folder: Path, salt: str) -> list[Any]:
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


def _gather(number: int, pieces: list[Path], contents: list[list[int]], job: _Job, path: Path) -> tuple[Path, bool]:
    arrow = require("pyarrow", "dask")
    frames = []
    for piece, present in zip(pieces, contents, strict=True):
        if number in present:
            with arrow.ipc.open_file(str(piece)) as reader:
                frames.append(reader.get_batch(present.index(number)).to_pandas())
    _analyse(pd.concat(frames, ignore_index=True) if frames else [], job, path)
    return path, False


def _parquet_tasks(paths: list[str], job: _Job, folder: Path, salt: str) -> list[Any]:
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
    digest = _digest(salt, count, [(file, os.stat(file).st_size, os.stat(file).st_mtime_ns) for file in dataset.files])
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


def _compute(tasks: list[Any], scheduler: Any, report: Callable[[float], None]) -> Sequence[Any]:
    dask, distributed = require("dask", "dask"), require("distributed", "dask")
    if scheduler is None:

        def progress(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
            report(len(state["finished"]) / len(graph))

        # One task at a time: JAX already uses every core.
        with require("dask.callbacks", "dask").Callback(posttask=progress):
            return dask.compute(*tasks, scheduler="synchronous")
    with contextlib.ExitStack() as stack:
        client = scheduler
        if not isinstance(client, distributed.Client):
            try:
                client = stack.enter_context(distributed.Client(scheduler, timeout=10, set_as_default=False))
            except (OSError, ValueError) as error:
                raise InputError(f"No Dask scheduler answers at {scheduler}. Check the address.") from error
        outcomes = []
        for future in distributed.as_completed(client.compute(tasks), loop=client.loop):
            outcomes.append(future.result())
            report(len(outcomes) / len(tasks))
        return outcomes


def _manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / MANIFEST).read_text())
        check_version(folder, manifest["version"], VERSION)
    except InputError:
        raise
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{folder} is not a folder of cppjax results. For output, name a new or empty one.") from error
    return manifest


def _write_manifest(folder: Path, parts: list[str] | None) -> None:
    with replacing(folder / MANIFEST) as scratch:
        scratch.write_text(json.dumps({"format": FORMAT, "version": VERSION, "parts": parts}))


def detect(data: Any, output: PathLike, model: ModelLike = None, *, scheduler: Any = None, **options: Any) -> Run:
    """`cppjax.detect`, a partition at a time, with `.to_frame()`'s rows written to a folder of Parquet files.

    Args:
        data: An xarray `DataArray` backed by Dask; or the path, or paths, of a long table in Parquet.
        output: A folder of its own, which all workers can reach. Results of other inputs or settings in it
            are replaced once this run is complete.
        model: A built-in model, or a family's name.
        scheduler: A Dask scheduler's address or a `Client`; None works in this process.
        **options: The keyword arguments of `cppjax.detect`.
    """
    bound = inspect.signature(detecting.detect).bind(data, model, **options)
    bound.apply_defaults()
    given = bound.arguments
    settings = detecting.settings_from(model, *(given[name] for name in detecting.Settings._fields[1:]))
    labels = {name: listed(given[name]) or None for name in ("columns", "by")} | {"time": given["time"]}
    job = _Job(settings, labels, detecting.wants_rows(settings.family, given["multivariate"]))
    plain = None if settings.family is None else to_plain(settings.family)
    if settings.family is not None and plain is None:
        raise InputError("A rerun could not tell whether your own model's code has changed. Use a built-in model here.")
    salt, folder = _digest(metadata.version("cppjax"), plain, settings[1:], labels, job.rows), Path(output).resolve()
    if folder.exists() and (not folder.is_dir() or any(path.name[0] != "." for path in folder.iterdir())):
        _manifest(folder)
    folder.mkdir(exist_ok=True)
    if not (folder / MANIFEST).exists():
        _write_manifest(folder, None)

    if hasattr(data, "dims"):
        tasks = _xarray_tasks(data, job, folder, salt)
    else:
        tasks = _parquet_tasks(
            [os.fspath(path) for path in (data if isinstance(data, list | tuple) else [data])],
            job,
            folder,
            salt,
        )
    outcomes = [task for task in tasks if isinstance(task, tuple)]
    if pending := [task for task in tasks if not isinstance(task, tuple)]:
        with progress_bar("Partitions") as report:
            outcomes += _compute(pending, scheduler, report)

    parts = sorted(path for path, _ in outcomes)
    _write_manifest(folder, [path.name for path in parts])
    for stale in {*folder.glob("part-*.parquet"), *folder.glob(".part-*.tmp")} - set(parts):
        stale.unlink()
    shutil.rmtree(folder / "_staging", ignore_errors=True)
    return Run(parts, sum(done for _, done in outcomes), *_tally(parts))


def _tally(parts: Sequence[Path]) -> tuple[int, list[tuple[str, str]]]:
    count, failures = 0, []
    for path in parts:
        frame = pd.read_parquet(path, columns=["series", "error"])
        count += frame["series"].nunique()
        failures += list(frame.dropna().itertuples(index=False, name=None))
    return count, failures


def load(output: PathLike) -> pd.DataFrame:
    """The last complete run in a folder, sorted by series. Times are text, so that all files share a schema."""
    parts = _manifest(Path(output))["parts"]
    if parts is None:
        raise InputError(f"The run in {output} has not finished. Run it again; what is done will be skipped.")
    frame = pd.concat([pd.read_parquet(Path(output) / name) for name in parts])
    return frame.astype(dict.fromkeys(("index", "first", "last"), "Int64")).sort_values(
        ["series", "index"], ignore_index=True
    )
