"""The folder of results, and the manifest that says which of its files make a complete run."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from cppjax.cluster.stores import StorageOptions, forget_listings, located, writing
from cppjax.errors import InputError
from cppjax.io.atomic import PathLike, check_version

FORMAT, VERSION = "cppjax-partitions", 4
MANIFEST = "_cppjax.json"
STAGING = "_staging"


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / MANIFEST).read_text())
        check_version(folder, manifest["version"], VERSION)
    except InputError:
        raise
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{folder} is not a folder of cppjax results. For output, name a new or empty one.") from error
    return manifest


def write_manifest(folder: Path, parts: list[str] | None) -> None:
    with writing(folder / MANIFEST) as scratch:
        scratch.write_text(json.dumps({"format": FORMAT, "version": VERSION, "parts": parts}))


def require_in_view(folder: Path) -> None:
    """On a worker, whose results would otherwise go where nobody can read them."""
    forget_listings(folder)
    if not (folder / MANIFEST).exists():
        raise InputError(f"A worker cannot see {folder}. Name a shared folder, or the URL of an object store.")


def read_part(path: Path, columns: list[str] | None = None) -> pd.DataFrame:
    try:
        with path.open("rb") as file:
            return pd.read_parquet(file, columns=columns, page_checksum_verification=True)
    except (OSError, ValueError, NotImplementedError) as error:
        raise InputError(f"{path} is missing, truncated or damaged. Run the job again to write it anew.") from error


def is_whole(part: Path) -> bool:
    """Whether a rerun may keep this file."""
    try:
        read_part(part)
    except InputError:
        return False
    return True


def load(output: PathLike, *, storage_options: StorageOptions = None) -> pd.DataFrame:
    """The last complete run in a folder, sorted by series. Times are text, so that all files share a schema.

    Returns:
        A row for each change, as `Detection.to_frame` gives.

    Raises:
        InputError: If the folder holds no complete run.

    Examples:
        >>> run = cppjax.cluster.detect(cppjax.datasets.steps([0, 9], 10), "results")
        >>> cppjax.cluster.load("results")["index"].tolist()
        [10]
    """
    forget_listings(folder := located(output, storage_options))
    parts = read_manifest(folder)["parts"]
    if parts is None:
        raise InputError(f"The run in {output} has not finished. Run it again; what is done will be skipped.")
    frame = pd.concat([read_part(folder / name) for name in parts])
    frame["kind"] = frame.get("kind")  # version 1 lacks it
    frame["size"] = frame.get("size", float("nan"))  # and version 2 lacks this
    return frame.astype(dict.fromkeys(("index", "first", "last"), "Int64")).sort_values(
        ["series", "index"], ignore_index=True
    )
