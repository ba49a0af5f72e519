"""The folder of results, and the manifest that says which of its files make a complete run."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from cppjax.cluster.partition import FORMAT, VERSION
from cppjax.errors import InputError
from cppjax.tables.atomic import PathLike, check_version, replacing

MANIFEST = "_cppjax.json"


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
    with replacing(folder / MANIFEST) as scratch:
        scratch.write_text(json.dumps({"format": FORMAT, "version": VERSION, "parts": parts}))


def load(output: PathLike) -> pd.DataFrame:
    """The last complete run in a folder, sorted by series. Times are text, so that all files share a schema."""
    parts = read_manifest(Path(output))["parts"]
    if parts is None:
        raise InputError(f"The run in {output} has not finished. Run it again; what is done will be skipped.")
    frame = pd.concat([pd.read_parquet(Path(output) / name) for name in parts])
    frame["kind"] = frame.get("kind")  # version 1 lacks it
    return frame.astype(dict.fromkeys(("index", "first", "last"), "Int64")).sort_values(
        ["series", "index"], ignore_index=True
    )
