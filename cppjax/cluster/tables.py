"""Plans the tasks that regroup a long Parquet table by series, and then analyse each group.

Each row group is split by a hash of its keys into one file in the output folder, from which each partition gathers its
rows in their first order. Dask's own shuffle is no faster, takes more memory, and spills to each worker's temporary
folder.
"""

import math
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pandas as pd

from cppjax.cluster.folder import MANIFEST, STAGING, files_under, is_whole, require_in_view, version_of, writing
from cppjax.cluster.partition import ROWS_A_PARTITION, Job, analyse, digest_of
from cppjax.errors import InputError, require
from cppjax.io import roles
from cppjax.io.cells import spelling
from cppjax.io.columns import Source
from cppjax.io.files import from_arrow

if TYPE_CHECKING:
    import pyarrow
    from dask.delayed import Delayed

SAMPLED_ROWS = 50_000


class RowGroup(NamedTuple):
    """One row group of a file, and the values that the folders above it give to their keys."""

    path: Path
    group: int
    keys: dict[str, str | None]


def _read(piece: RowGroup, schema: "pyarrow.Schema") -> "pyarrow.Table":
    """The row group in the schema that all files share."""
    arrow = require("pyarrow", "dask")
    with piece.path.open("rb") as file:
        table = require("pyarrow.parquet", "dask").ParquetFile(file).read_row_group(piece.group)

    def column(field: Any) -> Any:
        if field.name in table.column_names:
            return table[field.name].cast(field.type, safe=False)
        return arrow.repeat(arrow.scalar(piece.keys.get(field.name), field.type), len(table))

    return arrow.table([column(field) for field in schema], schema=schema).combine_chunks()


def scatter(table: "pyarrow.Table", by: list[str], count: int, path: Path) -> list[int]:
    """Write an Arrow table with a batch for each partition, so that every series' rows can be gathered."""
    arrow = require("pyarrow", "dask")
    require_in_view(path.parent.parent)
    if not len(table):
        return []
    labels = {name: column.labels for name, column in Source(from_arrow(table.select(by))).typed().items()}
    keys = pd.DataFrame({name: cells.each([*map(spelling, cells.distinct)], object) for name, cells in labels.items()})
    partition = pd.util.hash_pandas_object(keys, index=False).to_numpy() % np.uint64(count)
    present = np.unique(partition).tolist()
    with writing(path) as scratch, arrow.ipc.new_file(str(scratch), table.schema) as writer:
        for number in present:
            writer.write_batch(table.filter(partition == number).combine_chunks().to_batches()[0])
    return present


def _scatter_piece(piece: RowGroup, schema: "pyarrow.Schema", by: list[str], count: int, path: Path) -> list[int]:
    return scatter(_read(piece, schema), by, count, path)


def gathered(number: int, pieces: list[Path], contents: list[list[int]], time: str) -> pd.DataFrame:
    """One partition's rows, from all that `scatter` wrote; none if they have no times."""
    arrow, tables = require("pyarrow", "dask"), []
    for piece, present in zip(pieces, contents, strict=True):
        if number in present:
            with piece.open("rb") as file, arrow.ipc.open_file(file) as reader:
                tables.append(arrow.Table.from_batches([reader.get_batch(present.index(number))]))
    frame = from_arrow(arrow.concat_tables(tables, promote_options="permissive")) if tables else pd.DataFrame()
    return frame if len(frame) and frame[time].notna().any() else pd.DataFrame()


def _analyse_gathered(
    number: int, pieces: list[Path], contents: list[list[int]], job: Job, path: Path
) -> tuple[Path, bool]:
    analyse(gathered(number, pieces, contents, job.labels["time"]), job, path)
    return path, False


def _files(paths: list[Path], output: Path) -> Iterator[tuple[Path, dict[str, str | None]]]:
    """Each data file, and its Hive keys as they are written. Folders of results are never input."""
    for root in paths:
        files = files_under(root) if root.is_dir() else [root]
        results = {output, *(file.parent for file in files if file.name == MANIFEST)}
        for file in files:
            steps = file.parts[len(root.parts) :]
            is_result = any(file.parents[k] in results for k in range(len(steps)))
            if not is_result and not any(step[0] in "._" and "=" not in step for step in steps):
                keys = [map(unquote, step.split("=", 1)) for step in steps[:-1] if "=" in step]
                yield file, {name: None if value == "__HIVE_DEFAULT_PARTITION__" else value for name, value in keys}


def _survey(paths: list[Path], output: Path, named: list[str]) -> tuple[list[RowGroup], pd.DataFrame, int]:
    """The row groups, a schema that holds every file's columns, and the number of rows."""
    arrow, parquet = require("pyarrow", "dask"), require("pyarrow.parquet", "dask")
    pieces, schemas, total = [], [], 0
    for path, keys in _files(paths, output):
        try:
            with path.open("rb") as opened:
                file = parquet.ParquetFile(opened)
        except (ValueError, OSError) as error:
            raise InputError(f"{path} is not a Parquet file, or a folder of them ({error}).") from error
        # A stored index and the keys of folders are bookkeeping, unless the user has named them.
        index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
        fields = [
            field.with_type(field.type.value_type if arrow.types.is_dictionary(field.type) else field.type)
            for field in file.schema_arrow
            if field.name in named or field.name not in index
        ]
        fields += [
            arrow.field(name, arrow.string()) for name in keys if name in named and name not in file.schema_arrow.names
        ]
        schemas.append(arrow.schema([field.with_nullable(True).remove_metadata() for field in fields]))
        pieces += [
            RowGroup(path, k, {name: key for name, key in keys.items() if name in named})
            for k in range(file.num_row_groups)
        ]
        total += file.metadata.num_rows
    if not total:
        raise InputError(f"{paths[0]} has no rows.")
    try:
        return pieces, arrow.unify_schemas(schemas, promote_options="permissive"), total
    except (ValueError, TypeError) as error:
        raise InputError(f"The files disagree on a column's type ({error}). Write them with one schema.") from error


def value_columns(sample: pd.DataFrame, job: Job) -> list[Hashable]:
    """Roles are decided once, on the first rows, so that every partition analyses the same columns."""
    arrow, frame, labels = require("pyarrow", "dask"), from_arrow(sample.slice(0, SAMPLED_ROWS)), job.labels
    measured = roles.decide(
        Source(frame).typed(), labels["columns"] or [], labels["time"], labels["by"], job.beside
    ).values
    wordy = [
        field.name
        for field in sample.schema
        if not arrow.types.is_floating(field.type)
        and not arrow.types.is_integer(field.type)
        and frame[field.name].isna().all()
    ]
    return labels["columns"] or [column.name for column in measured if column.name not in wordy]


def parquet_tasks(paths: list[Path], job: Job, folder: Path, salt: str) -> list["Delayed"]:
    dask, by, time = require("dask", "dask"), job.labels["by"], job.labels["time"]
    if not by or time is None:
        raise InputError(
            "Partitioned Parquet must be a long table. "
            "Name its series with --by (by=) and its time with --time (time=)."
        )
    pieces, schema, total = _survey(paths, folder, [*by, time, *job.beside, *(job.labels["columns"] or [])])
    sample = next(table for piece in pieces if len(table := _read(piece, schema)))
    job = job._replace(labels=job.labels | {"columns": value_columns(sample, job)})
    schema = require("pyarrow", "dask").schema(
        [schema.field(name) for name in dict.fromkeys([*by, time, *job.beside, *job.labels["columns"]])]
    )
    count, files = math.ceil(total / ROWS_A_PARTITION), dict.fromkeys(piece.path for piece in pieces)
    digest = digest_of(salt, count, [(file, *version_of(file)) for file in files])
    staged = [folder / STAGING / f"{digest}-{k}.arrow" for k in range(len(pieces))]
    contents = dask.delayed(list)(
        [
            dask.delayed(_scatter_piece)(dask.delayed(row_group, traverse=False), schema, by, count, path)
            for row_group, path in zip(pieces, staged, strict=True)
        ]
    )
    parts = [folder / f"part-{k:05}-{digest}.parquet" for k in range(count)]
    shared, every = dask.delayed(job, traverse=False), dask.delayed(staged, traverse=False)
    return [
        (path, True) if is_whole(path) else dask.delayed(_analyse_gathered)(k, every, contents, shared, path)
        for k, path in enumerate(parts)
    ]
