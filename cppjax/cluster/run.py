"""`cluster.detect`, which plans a task for each partition of the data, and has Dask carry them out.

`tables.py` plans them for Parquet files, `frames.py` for DataFrames and data in memory, and `arrays.py` for Dask
arrays.
"""

import contextlib
import inspect
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from cppjax import __version__
from cppjax.cluster.arrays import is_dask_frame, with_dimensions, xarray_tasks
from cppjax.cluster.folder import (
    MANIFEST,
    STAGING,
    StorageOptions,
    claimed,
    forget_listings,
    is_location,
    located,
    read_manifest,
    read_part,
    remove,
    remove_folder,
    write_manifest,
)
from cppjax.cluster.frames import dask_frame_tasks, in_memory_tasks
from cppjax.cluster.partition import Job, digest_of
from cppjax.cluster.tables import parquet_tasks
from cppjax.detection import detect as detecting
from cppjax.detection.settings import Settings, settings_from, wants_rows
from cppjax.errors import InputError, require
from cppjax.io.atomic import PathLike
from cppjax.io.labelled import side_from
from cppjax.io.series import listed
from cppjax.io.stored_models import to_plain
from cppjax.numerics.types import Data
from cppjax.runtime import unknowns
from cppjax.runtime.preparation import ModelLike
from cppjax.runtime.progress import progress_bar

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from distributed import Client


class Run(NamedTuple):
    """The result files, how many were already done, the number of series, and (name, error) of each failure."""

    parts: list[Path]
    skipped: int
    series: int
    failures: list[tuple[str, str]]


def _compute(
    tasks: list["Delayed"], scheduler: "str | Client | None", report: Callable[[float], None]
) -> Sequence[Any]:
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


def _tasks(data: Any, job: Job, folder: Path, salt: str, storage_options: StorageOptions) -> list["Delayed"]:
    """Dask's tasks, or (file, True) for a partition that is known to be done."""
    items = data if isinstance(data, list | tuple) else [data]
    if items and all(map(is_location, items)):
        paths = [located(item, storage_options) for item in items]
        for path in paths:
            forget_listings(path)
        return parquet_tasks(paths, job, folder, salt)
    if is_dask_frame(data):
        return dask_frame_tasks(data, job, folder, salt)
    if type(data).__module__.startswith("xarray"):
        return xarray_tasks(data, job, folder, salt)
    if type(data).__module__.startswith("dask"):
        return xarray_tasks(with_dimensions(data, job.rows), job, folder, salt)
    return in_memory_tasks(data, job, folder, salt)


def _as_data(thing: object) -> object:
    """By the names of its fields, since NumPyro lists a distribution's leaves in another order in each process."""
    if isinstance(thing, np.ndarray | jax.Array):
        return np.asarray(thing).tolist()
    if hasattr(thing, "to_dict"):  # a Series or DataArray, whose labels count too
        return repr(thing.to_dict())
    if isinstance(thing, list | tuple):
        return [*map(_as_data, thing)]
    if hasattr(thing, "__dict__") and not inspect.isroutine(thing):
        return type(thing).__name__, _as_data(sorted(vars(thing).items()))
    return repr(thing)


def _priors_as_data(settings: Settings) -> tuple[object, ...]:
    """All that a rerun must compare of the model and the hazard, whose printed forms leave things out."""
    listed = unknowns.given_in(settings.family, settings.hazard)
    plain = settings.family and to_plain(unknowns.with_examples(settings.family, listed))
    if settings.family is not None and plain is None:
        raise InputError("A rerun could not tell whether your own model's code has changed. Use a built-in model here.")
    return plain, _as_data([(given.name, given.prior) for given in listed]), _as_data(settings.hazard)


def detect(
    data: PathLike | Sequence[PathLike] | Data | Mapping[Hashable, Data],
    output: PathLike,
    model: ModelLike = None,
    *,
    scheduler: "str | Client | None" = None,
    storage_options: StorageOptions = None,
    **options: Any,
) -> Run:
    """`cppjax.detect`, a partition at a time, with `.to_frame()`'s rows written to a folder of Parquet files.

    Args:
        data: The path or fsspec URL of a long table in Parquet, or several of them; a Dask array or DataFrame; an
            xarray object, backed by Dask or not; or anything else that `cppjax.detect` takes.
        output: A folder of its own, or its URL, which all workers can reach. Results of other inputs or settings in it
            are replaced once this run is complete.
        model: A built-in model, or a family's name.
        scheduler: A Dask scheduler's address or a `Client`; None works in this process.
        storage_options: Passed on to fsspec for each URL, such as credentials.
        **options: The keyword arguments of `cppjax.detect`, except `panel`.

    Returns:
        A `Run`, which counts the series and lists those that failed.

    Raises:
        InputError: If the folder cannot be written, or a table in Parquet lacks `by` or `time`.

    Examples:
        >>> x = cppjax.datasets.steps([0, 9], 10)
        >>> cppjax.cluster.detect({"a": x, "b": -x}, "results").series
        2
    """
    bound = inspect.signature(detecting.detect).bind(data, model, **options)
    bound.apply_defaults()
    given = bound.arguments
    if given["panel"]:
        raise InputError("A panel needs all the series at once. Use cppjax.detect or cppjax.panel, or leave out panel.")
    settings = settings_from(model, **{name: given[name] for name in Settings._fields[1:]})
    labels = {name: listed(given[name]) or None for name in ("columns", "by")} | {"time": given["time"]}
    side = side_from(*(given[name] for name in ("covariates", "errors", "exposure", "trials")))
    if side.arrays or (side and type(data).__module__.startswith(("xarray", "dask.array"))):
        raise InputError("On a cluster, covariates, errors, exposure and trials must be columns of a table. Name them.")
    job = Job(settings, labels, wants_rows(settings.family, given["multivariate"], side), side)
    salt = digest_of(__version__, *_priors_as_data(settings), settings[1:], labels, job.rows, side)
    forget_listings(folder := located(output, storage_options))
    if folder.exists() and (not folder.is_dir() or any(path.name[0] != "." for path in folder.iterdir())):
        read_manifest(folder)
    if not hasattr(folder, "fs") and not folder.parent.is_dir():
        raise InputError(f"Cannot write {output}. Name a folder inside one that exists.")

    with contextlib.ExitStack() as stack:
        # What is done already must be looked up under the lock, but bad input should leave no new folder behind.
        check = stack.enter_context(claimed(folder)) if folder.exists() else None
        tasks = _tasks(data, job, folder, salt, storage_options)
        folder.mkdir(parents=True, exist_ok=True)
        return _carry_out(tasks, folder, scheduler, check or stack.enter_context(claimed(folder)))


def _carry_out(
    tasks: list["Delayed"], folder: Path, scheduler: "str | Client | None", check: Callable[[], None]
) -> Run:
    if not (folder / MANIFEST).exists():
        write_manifest(folder, None)
    (folder / STAGING).mkdir(exist_ok=True)
    outcomes = [task for task in tasks if isinstance(task, tuple)]
    if pending := [task for task in tasks if not isinstance(task, tuple)]:
        with progress_bar("Partitions", step=0) as report:
            outcomes += _compute(pending, scheduler, report)

    check()
    parts = sorted(path for path, _ in outcomes)
    write_manifest(folder, [path.name for path in parts])
    for stale in set(folder.iterdir()) - set(parts):
        if re.fullmatch(r"part-.*\.parquet|\.part-.*\.tmp", stale.name):
            remove(stale)
    remove_folder(folder / STAGING)
    return Run(parts, sum(done for _, done in outcomes), *_tally(parts))


def _tally(parts: Sequence[Path]) -> tuple[int, list[tuple[str, str]]]:
    count, failures = 0, []
    for path in parts:
        frame = read_part(path, ["series", "error"])
        count += frame["series"].nunique()
        failures += list(frame.dropna().itertuples(index=False, name=None))
    return count, failures
