"""Compile the main calls for an H100, on a machine that needs none, and count what each asks of the card.

Each call is made as a user makes it, with NumPy input in float32, up to the launch of its main program. It needs JAX's
CUDA plugin and NVIDIA's assembler, but no driver. The exit code is 1 if a program does not compile, or is over budget.
"""

import argparse
import functools
import math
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
LIBRARIES = "runtime_version { major: 13 } dnn_version_info { major: 9 minor: 12 }"
HEADINGS = ("call", "series x values", "launches", "waits for the host", "GB moved", "GB of scratch")
HEADING_LINE = "{:<28}  {:>15}  {:>8}  {:>18}  {:>8}  {:>13}"
LINE = "{:<28}  {:>15}  {:>8,}  {:>18,}  {:>8,.1f}  {:>13.2f}"


class Cost(NamedTuple):
    launches: int
    waits: int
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


def _swept(budget: Cost, **options: Any) -> Case:
    return Case(functools.partial(cppjax.jacobi, **options), (8192, 256), "recursions.jacobi.kernels.marginal", budget)


def _of_counts(budget: Cost, family: str) -> Case:
    return Case(functools.partial(cppjax.exact, model=family), (8192, 1024), EXACT, budget, counts)


def _sampled(x: np.ndarray) -> object:
    return cppjax.mcmc(x, chains=16)


def _quantile(x: np.ndarray) -> object:
    return cppjax.predict(x).quantile(0.95)


# Most budgets leave about a fifth to spare, since each version of XLA fuses a little differently.
EXACT = "recursions.exact.kernel"
CASES = {
    "jacobi": _swept(Cost(2500, 0, 300, 12)),
    "jacobi, 5 sweeps": _swept(Cost(23_000, 0, 2000, 12), sweeps=5),
    "jacobi, Gauss-Seidel": _swept(Cost(5400, 0, 480, 12), order="gauss-seidel"),
    "jacobi, min_length": _swept(Cost(4600, 0, 430, 14), hazard=hazards.min_length(5)),
    "exact": Case(cppjax.exact, (8192, 1024), EXACT, Cost(3300, 0, 170, 3)),
    "exact, Poisson": _of_counts(Cost(4200, 0, 200, 2.4), "poisson"),
    "exact, exponential": _of_counts(Cost(4200, 0, 200, 2.4), "exponential"),
    "exact, negative binomial": _of_counts(Cost(4300, 0, 260, 2.4), "negative-binomial"),
    "exact, min_length": Case(
        functools.partial(cppjax.exact, hazard=hazards.min_length(10)), (8192, 1024), EXACT, Cost(4700, 0, 240, 3)
    ),
    "pruned": Case(cppjax.pruned, (1024, 8192), EXACT, Cost(17_000, 0, 110, 5)),
    "smooth": Case(cppjax.smooth, (8192, 512), "recursions.smooth.kernel", Cost(11_000, 0, 250, 16)),
    "from_numpyro, a round": Case(_integrated, (16, 40), "integration.tabulation._round", Cost(760, 0, 1.4, 0.1)),
    "mcmc, 16 chains of 50 draws": Case(_sampled, (8, 50), "truth.tries.advance", Cost(46_000, 400, 34, 0.1)),
    "predict, a quantile": Case(_quantile, (2048, 64), "recursions.predictive.quantile", Cost(80, 7, 0.12, 0.1)),
    "Monitor, one value": Case(_monitor, (4096, 1), "monitoring.alarm.advance", Cost(38, 0, 0.45, 0.1)),
}


def cost_on_an_h100(program: stand_in.Program, runs: int) -> Cost:
    card = " ".join(f"{name}: {value}" for name, value in H100.items())
    target = f'platform_name: "CUDA" device_description_str: "H100" gpu_device_info {{ {card} }} {LIBRARIES}'
    (device,) = topologies.get_topology_desc("h100", "cuda", topology="1x1x1", target_config=target).devices
    whole = jax.sharding.NamedSharding(jax.sharding.Mesh([device], ("card",)), jax.sharding.PartitionSpec())
    # Autotuning would need the card.
    compiled = program.lowered("cuda", whole).compile({"xla_gpu_autotune_level": 0})
    count = hlo.count(compiled.as_text()) * runs
    return Cost(count.launches, count.waits, count.bytes / 1e9, compiled.memory_analysis().temp_size_in_bytes / 1e9)


def cost_of(case: Case) -> Cost:
    program = stand_in.program_for(case.program, lambda: case.call(case.data(*case.size)))
    # A batch that is too large for one launch takes the program several times.
    runs = math.ceil(case.size[0] / program.shapes[1][0]) if "layout" in program.options else 1
    return cost_on_an_h100(program, runs)


def main(words: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES), metavar="CALL")
    parser.add_argument("--output", type=Path, help="a folder such as docs/results, to rewrite the manual's table")
    arguments, rows, faults = parser.parse_args(words), [], []
    print(f"JAX {jax.__version__}. These are counts from compiled programs. Nothing is run on a GPU.")
    print(HEADING_LINE.format(*HEADINGS))
    for name in arguments.only:
        try:
            cost = cost_of(CASES[name])
        except Exception as error:
            faults.append(f"{name} did not compile. {type(error).__name__}: {error}")
            continue
        rows.append((name, "{:,} x {:,}".format(*CASES[name].size), *cost))
        print(LINE.format(*rows[-1]), flush=True)
        for what, has, most in zip(HEADINGS[2:], cost, CASES[name].budget, strict=True):
            faults += [f"{name} is over its budget of {most:,} {what}."] * (has > most)
    if arguments.output and not faults:
        Study(arguments.output.resolve()).table("gpu_report", [dict(zip(HEADINGS, row, strict=True)) for row in rows])
    print(*faults or ["Every program compiles, and is within its budget."], sep="\n")
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
