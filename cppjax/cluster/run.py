"""Planning a run, and carrying it out."""

import contextlib
import inspect
import os
import shutil
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from cppjax.cluster.arrays import xarray_tasks
from cppjax.cluster.folder import MANIFEST, read_manifest, write_manifest
from cppjax.cluster.partition import Job, digest_of
from cppjax.cluster.tables import parquet_tasks
from cppjax.detection import detect as detecting
from cppjax.detection.settings import Settings, settings_from, wants_rows
from cppjax.engine.batch import ModelLike
from cppjax.engine.progress import progress_bar
from cppjax.errors import InputError, require
from cppjax.hazards import Hazard
from cppjax.models.serial import to_plain
from cppjax.tables.atomic import PathLike
from cppjax.tables.series import listed


class Run(NamedTuple):
    """The result files, how many were already done, the number of series, and (name, error) of each failure."""

    parts: list[Path]
    skipped: int
    series: int
    failures: list[tuple[str, str]]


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
        outcomes, futures = [], client.compute(tasks)
        stack.callback(client.cancel, futures)  # so that a failure leaves nothing running
        for future in distributed.as_completed(futures, loop=client.loop):
            outcomes.append(future.result())
            report(len(outcomes) / len(tasks))
        return outcomes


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
    settings = settings_from(model, **{name: given[name] for name in Settings._fields[1:]})
    labels = {name: listed(given[name]) or None for name in ("columns", "by")} | {"time": given["time"]}
    job = Job(settings, labels, wants_rows(settings.family, given["multivariate"]))
    plain = None if settings.family is None else to_plain(settings.family)
    if settings.family is not None and plain is None:
        raise InputError("A rerun could not tell whether your own model's code has changed. Use a built-in model here.")
    tables = (
        [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(settings.hazard)]
        if isinstance(settings.hazard, Hazard)
        else None
    )
    salt, folder = (
        digest_of(metadata.version("cppjax"), plain, settings[1:], tables, labels, job.rows),
        Path(output).resolve(),
    )
    if folder.exists() and (not folder.is_dir() or any(path.name[0] != "." for path in folder.iterdir())):
        read_manifest(folder)
    if not folder.parent.is_dir():
        raise InputError(f"Cannot write {output}. Name a folder inside one that exists.")

    if hasattr(data, "dims"):
        tasks = xarray_tasks(data, job, folder, salt)
    else:
        tasks = parquet_tasks(
            [os.fspath(path) for path in (data if isinstance(data, list | tuple) else [data])],
            job,
            folder,
            salt,
        )
    folder.mkdir(exist_ok=True)
    if not (folder / MANIFEST).exists():
        write_manifest(folder, None)
    (folder / "_staging").mkdir(exist_ok=True)
    outcomes = [task for task in tasks if isinstance(task, tuple)]
    if pending := [task for task in tasks if not isinstance(task, tuple)]:
        with progress_bar("Partitions") as report:
            outcomes += _compute(pending, scheduler, report)

    parts = sorted(path for path, _ in outcomes)
    write_manifest(folder, [path.name for path in parts])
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
