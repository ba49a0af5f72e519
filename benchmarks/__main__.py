"""Time cppjax beside its peers, on JAX's default devices, and write the manual's tables."""

import argparse
import importlib.util
import os
import platform
from pathlib import Path

import jax

from benchmarks import families, hosting, races, reading, scale, scripts
from benchmarks.measure import isolated
from validation.common import RESULTS, Study, steps_of

TABLES = {
    "speed": [
        (races.compete, "exact", 256, 1000, 4, 3),
        (races.compete, "pruned", 256, 5000, 4, 3),
        (races.compete, "pruned", 1, 100_000, 1, 3),
        (races.compete, "jacobi", 256, 200, 8, 3),
        (races.compete, "detect", 1000, 500, 32, 2),
    ],
    "family_speeds": [(families.closed_forms, 3)],
    "beyond_closed_forms": [(families.own_likelihood,), (families.seasons,)],
    "joined_lines": [(families.joined_lines,)],
    "seven_unknowns": [(families.with_seven_unknowns,)],
    "larger_families": [(families.tenfold, work) for work in families.TENFOLD],
    "detect_shares": [(races.detect_shares, 1000, 500, 2)],
    "defaults": [(races.defaults, 256, 1000, 5)],
    "unknowns_cost": [(races.unknowns, *size) for size in ((1, 200, 5), (64, 1000, 2))],
    "scripts": [(scripts.scripts, "exact", 1), (scripts.scripts, "detect", 3)],
    "larger_scripts": [(scripts.tenfold, "exact"), (scripts.tenfold, "detect")],
    "updates": [(scale.updates, 2000, 5)],
    "sampling": [
        (scale.sampling, "nuts", 1, 100),
        *[(scale.sampling, "auto", *size) for size in ((1, 100), (100, 50), (1, 2000))],
    ],
    "scale": [
        (scale.once, "exact", 2560, 1000),
        (scale.once, "pruned", 2560, 5000),
        (scale.once, "jacobi", 2560, 200),
        (scale.once, "pruned", 1, 10**6),
        (scale.once, "smooth", 1, 10**6),
        (scale.once, "detect", 10_000, 500),
    ],
    "panels": [
        (scale.panel, *case, 500) for case in (("panel", 1000), ("panel", 10_000), ("detect(panel=True)", 1000))
    ],
    "reading": [(reading.reading, table, rows) for table in reading.TABLES for rows in (10**5, 10**6)],
    "partitions": [(scale.partitioned, 5000, 200)],
    "applied": [(hosting.applied, count, 250) for count in (16_384, 163_840)],
    "interrupts": [
        (hosting.interrupted, "smooth, 100,000", 3),
        *((hosting.interrupted, name, 20) for name in hosting.LONG_CALLS),
    ],
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--output", type=Path, default=RESULTS)
    arguments = parser.parse_args()
    if not all(map(importlib.util.find_spec, ("fast_bocpd", "changepoint", "skchange", "ruptures", "zarr"))):
        parser.error('the peers are missing. Run: pip install ".[bench]"')
    arguments.output.mkdir(parents=True, exist_ok=True)
    os.environ["CPPJAX_CACHE_DIR"] = ""  # so that compiling is measured; the scripts choose their own
    # Asking for the devices here would take a GPU's memory from the cases.
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {platform.machine()}")
    for name in arguments.only:
        Study(arguments.output).table(name, [row for case in steps_of(TABLES[name], name) for row in isolated(*case)])
