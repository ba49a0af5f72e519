"""Compile the main calls for an H100, on a machine that needs none, and count what each asks of the card.

Each call is made as a user makes it, with NumPy input in float32, up to the launch of its main program. It needs JAX's
CUDA plugin and NVIDIA's assembler, but no driver. The exit code is 1 if a program does not compile, or is over budget.
"""

import argparse
import functools
import math
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

import cppjax
from benchmarks import hlo, stand_in
from benchmarks.workloads import counts, levels, long_tailed
from cppjax import hazards, models
from validation.common import Study

H100 = {  # the SXM card with 80 GB, in the terms of XLA's GpuDeviceInfoProto
    "cuda_compute_capability": "{ major: 9 minor: 0 }",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 3_350_000_000_000,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


class Cost(NamedTuple):
    launches: float
    waits: float
    gigabytes: float
    scratch: float  # in GB


class Case(NamedTuple):
    call: Callable[[np.ndarray], object]
    size: tuple[int, int]
    program: str  # the one to count
    budget: Cost
    data: Callable[[int, int], np.ndarray] = levels


def _monitor(x: np.ndarray) -> object:
    return cppjax.Monitor(models.Normal(), streams=len(x), threshold=0.9, dtype="float32").update(x)


def _integrated(x: np.ndarray) -> object:
    return cppjax.exact(x, models.from_numpyro(long_tailed))


SWEPT, EXACT = "recursions.jacobi.kernels.marginal", "recursions.exact.kernel"
BIG = Cost(1e9, 1e9, 1e9, 1e9)
CASES = {
    "jacobi": Case(cppjax.jacobi, (8192, 256), SWEPT, BIG),
    "jacobi, 5 sweeps": Case(functools.partial(cppjax.jacobi, sweeps=5), (8192, 256), SWEPT, BIG),
    "jacobi, Gauss-Seidel": Case(functools.partial(cppjax.jacobi, order="gauss-seidel"), (8192, 256), SWEPT, BIG),
    "jacobi, min_length": Case(functools.partial(cppjax.jacobi, hazard=hazards.min_length(5)), (8192, 256), SWEPT, BIG),
    "exact": Case(cppjax.exact, (8192, 1024), EXACT, BIG),
    "exact, Poisson": Case(functools.partial(cppjax.exact, model="poisson"), (8192, 1024), EXACT, BIG, counts),
    "pruned": Case(cppjax.pruned, (1024, 8192), EXACT, BIG),
    "smooth": Case(cppjax.smooth, (8192, 512), "recursions.smooth.kernel", BIG),
    "from_numpyro, a round of the table": Case(_integrated, (16, 40), "engine.evidence._round", BIG),
    "mcmc, 50 draws": Case(functools.partial(cppjax.mcmc, chains=16), (8, 50), "truth.tries.advance", BIG),
    "predict, a quantile": Case(
        lambda x: cppjax.predict(x).quantile(0.95), (2048, 64), "recursions.predictive.quantile", BIG
    ),
    "Monitor, one value": Case(_monitor, (4096, 1), "monitoring.alarm.advance", BIG),
}


def cost_on_an_h100(program: stand_in.Program, runs: int) -> Cost:
    card = " ".join(f"{name}: {value}" for name, value in H100.items())
    target = f'platform_name: "CUDA" device_description_str: "H100" gpu_device_info {{ {card} }} {LIBRARIES}'
    (device,) = topologies.get_topology_desc("h100", "cuda", topology="1x1x1", target_config=target).devices
    whole = jax.sharding.NamedSharding(jax.sharding.Mesh([device], ("card",)), jax.sharding.PartitionSpec())
    # Autotuning would need the card.
    compiled = program.lowered("cuda", whole).compile({"xla_gpu_autotune_level": 0})
    count = hlo.count(compiled.as_text()) * runs
    if os.environ.get("DUMP"):
        Path(os.environ["DUMP"]).write_text(compiled.as_text())
    return Cost(count.launches, count.waits, count.bytes / 1e9, compiled.memory_analysis().temp_size_in_bytes / 1e9)


LIBRARIES = "runtime_version { major: 13 } dnn_version_info { major: 9 minor: 12 }"


def report(name: str, case: Case) -> tuple[dict[str, Any], list[str]]:
    """The case's row, and its faults."""
    row: dict[str, Any] = {"call": name, "series x values": "{:,} x {:,}".format(*case.size)}
    try:
        program = stand_in.program_for(case.program, lambda: case.call(case.data(*case.size)))
        cost = cost_on_an_h100(
            program, math.ceil(case.size[0] / program.shapes[1][0]) if "layout" in program.options else 1
        )
    except Exception as error:
        return row, [f"{name} did not compile. {type(error).__name__}: {error}"]
    row |= dict(zip(("launches", "waits for the host", "GB moved", "GB of scratch"), cost, strict=True))
    over = zip(Cost._fields, cost, case.budget, strict=True)
    return row, [
        f"{name} is over its budget of {most:,} for {what}: {has:,.4g}." for what, has, most in over if has > most
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES), metavar="CALL")
    parser.add_argument("--output", type=Path, help="a folder such as docs/results, to rewrite the manual's table")
    arguments, rows, faults = parser.parse_args(), [], []
    print(f"JAX {jax.__version__}. These are counts from compiled programs. Nothing is run on a GPU.")
    for name in arguments.only:
        row, found = report(name, CASES[name])
        print(
            ", ".join(
                f"{key}: {value:,.5g}" if isinstance(value, int | float) else value for key, value in row.items()
            ),
            flush=True,
        )
        rows.append(row)
        faults += found
    if arguments.output and not faults:
        Study(arguments.output).table("gpu_report", rows)
    print(*faults or ["Every program compiles, and is within its budget."], sep="\n")
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
