"""Reading a CSV file into series, beside `pandas.read_csv`."""

import re
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import isolated, race
from cppjax.io.files import read_series
from cppjax.io.options import ReadOptions


def _long(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    days, names = pd.date_range("2020-01-01", periods=1000), [f"sensor-{k:05}" for k in range(rows // 1000)]
    return pd.DataFrame(
        {"date": days.repeat(len(names)), "name": names * 1000, "value": rng.normal(100, 9, rows).round(6)}
    )


def _single(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame({"time": pd.date_range("2020-01-01", periods=rows, freq="min"), "value": rng.normal(size=rows)})


def _wide(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    values = {f"v{k}": rng.normal(100, 9, rows).round(3) for k in range(4)}
    return pd.DataFrame({"timestamp": 1_700_000_000 + 10 * np.arange(rows)} | values)


TABLES = {"long: date, name, value": _long, "one series by the minute": _single, "epochs and four series": _wide}
READERS: dict[str, Callable[[str], object]] = {
    "cppjax": lambda path: read_series(path, ReadOptions()),
    "pandas": pd.read_csv,
}


def _megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3


def _memory(reader: str, path: str, small: str) -> float:
    """Beyond what the process holds once it has read a small file. It needs Linux."""
    READERS[reader](small)
    before = _megabytes("VmRSS")
    READERS[reader](path)
    return _megabytes("VmHWM") - before


def reading(table: str, rows: int) -> list[dict[str, object]]:
    with tempfile.TemporaryDirectory() as folder:
        path, small, frame = f"{folder}/table.csv", f"{folder}/small.csv", TABLES[table](rows, np.random.default_rng(0))
        frame.to_csv(path, index=False)
        frame[:50].to_csv(small, index=False)
        timings, answers = race({name: lambda read=read: read(path) for name, read in READERS.items()}, 5)
        assert np.isclose(sum(one.values.sum() for one in answers["cppjax"]), frame.select_dtypes(float).sum().sum())
        memory = {name: isolated(_memory, name, path, small) if Path("/proc").exists() else np.nan for name in READERS}
    seconds = timings["cppjax"].seconds
    return [
        {"table": table, "rows": f"{rows:,}", "seconds": seconds, "times pandas": seconds / timings["pandas"].seconds}
        | {"MB": memory["cppjax"], "times pandas' memory": memory["cppjax"] / memory["pandas"]}
    ]
