"""cppjax by itself: larger sizes, the machine's floor, latency and sampling."""

import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import cppjax
from benchmarks import peers
from benchmarks.measure import peak_megabytes, race
from benchmarks.races import MODEL, OURS, data
from cppjax.engine.compiling import options_for


def once(work: str, count: int, n: int) -> list[dict[str, Any]]:
    """One call, compilation included."""
    x = data(count, n, 1000 if work == "smooth" else 50)
    call = (lambda x: cppjax.smooth(x, MODEL, 0.001, candidates=256).best) if work == "smooth" else OURS[work]
    start = time.perf_counter()
    call(x)
    row = {"seconds": time.perf_counter() - start, "input MB": x.nbytes / 1e6, "peak MB": peak_megabytes()}
    return [{"work": f"{work}, {count:,} x {n:,}"} | row]


def partitioned(count: int, n: int) -> list[dict[str, Any]]:
    """A long table in Parquet, split by time so that every series spans every file."""
    with tempfile.TemporaryDirectory() as scratch:
        source, width = Path(scratch, "input"), max(1, 200_000 // count)
        source.mkdir()
        for low in range(0, n, width):
            times = np.repeat(np.arange(low, min(low + width, n)), count)
            values = np.random.default_rng(low).standard_normal(len(times)) + 2 * (times >= n // 2)
            pd.DataFrame({"id": np.arange(len(times)) % count, "time": times, "value": values}).to_parquet(
                source / f"{low:05}.parquet"
            )
        start = time.perf_counter()
        done = cppjax.cluster.detect(source, Path(scratch, "output"), by="id", time="time")
    row = {"seconds": time.perf_counter() - start, "input MB": 24 * count * n / 1e6, "peak MB": peak_megabytes()}
    return [{"work": f"cluster.detect, {done.series:,} x {n:,}"} | row]


def rates(count: int, n: int, repeats: int) -> list[dict[str, Any]]:
    rows = []
    for dtype in (np.float64, np.float32):
        x, cells = data(count, n).astype(dtype), np.ones(4096, dtype)
        loop = jax.jit(
            lambda v: jax.lax.fori_loop(0, 5000, lambda _, v: jnp.exp(-jnp.log(v + 1)), v),
            compiler_options=options_for(jax.devices()[0]),
        )

        def floor(loop: Any = loop, cells: np.ndarray = cells) -> None:
            with jax.enable_x64(True):
                loop(cells).block_until_ready()

        timings, _ = race({"floor": floor, "exact": lambda x=x: OURS["exact"](x)}, repeats)
        ours, least = (
            size / (timings[name].seconds * timings[name].cores)
            for name, size in (("exact", count * n * (n + 1) / 2), ("floor", 4096 * 5000))
        )
        name = dtype.__name__
        rows += [
            (f"one log and one exp, {name}", f"{least:.2e} cells/s a core"),
            (f"exact, {name}", f"{ours:.2e} cells/s a core: {ours / least:.0%} of that floor"),
        ]

    x = data(1, n)[0]
    watch, peer = cppjax.Monitor(MODEL, 0.02, threshold=0.999), peers.fast_bocpd(x, 256)
    contenders = {
        "jacobi": lambda: OURS["jacobi"](x),
        "ours": lambda: [watch.update(v) for v in x],
        "block": lambda: watch.update(x),
        "peer": lambda: [peer.update(v) for v in x],
    }
    timings, _ = race(contenders, repeats)
    rows += [
        (f"jacobi, one series of {n:,}", f"{n / timings['jacobi'].seconds:,.0f} steps/s"),
        ("Monitor.update, one value", f"{timings['ours'].seconds / n * 1e6:.0f} microseconds"),
        ("Monitor.update, a block", f"{timings['block'].seconds / n * 1e6:.0f} microseconds a value"),
        ("fast-bocpd's update, run length 256", f"{timings['peer'].seconds / n * 1e6:.0f} microseconds"),
    ]
    timings, answers = race({"mcmc": lambda: cppjax.mcmc(x[:40], MODEL, draws=1000)}, 1)
    rows.append(
        (
            "mcmc, 40 values",
            f"{answers['mcmc'].ess / timings['mcmc'].seconds:.0f} effective draws/s; "
            f"{timings['mcmc'].compiling:.0f} s compiling",
        )
    )
    return [{"measure": name, "result": result} for name, result in rows]
