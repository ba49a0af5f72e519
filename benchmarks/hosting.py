"""cppjax inside other programs: how soon Ctrl-C is obeyed, and what a cluster's workers hold."""

import os
import pty
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import cppjax
from benchmarks.measure import peak_megabytes

START = """
import signal, numpy as np, cppjax
from cppjax.runtime import threads
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell starts background jobs deaf to it
x = cppjax.datasets.steps([0, 2, 0, 1], 25_000)
print(flush=True)
try:
    cppjax.{call}
except KeyboardInterrupt:
    print(flush=True)
    for worker in threads.left_behind():
        worker.join()
    print(flush=True)
"""
LONG_CALLS = {
    "smooth, 100,000": "smooth(x)",
    "exact, 4 x 100,000": "exact(np.tile(x, (4, 1)))",
    "jacobi, 6,000": "jacobi(x[:6000])",
    "detect, 3,000,000": "detect(np.tile(x, 30), 'normal')",
    "mcmc, 3,000": "mcmc(x[:3000])",
    "exact with Robust, 2,000": "exact(x[:2000], 'robust')",
}


def interrupted(name: str, after: float) -> list[dict[str, str | float]]:
    """Presses Ctrl-C some seconds into a call that has a terminal to draw on."""
    screen, terminal = pty.openpty()
    drawn: list[bytes] = []

    def watch() -> None:
        while True:
            drawn.append(os.read(screen, 4096))

    threading.Thread(target=watch, daemon=True).start()
    command, size = [sys.executable, "-c", START.format(call=LONG_CALLS[name])], {"TQDM_NCOLS": "99", "TQDM_NROWS": "9"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal, env=os.environ | size) as script:
        script.stdout.readline()
        time.sleep(after)
        script.send_signal(signal.SIGINT)
        pressed = time.perf_counter()
        back, quiet = (script.stdout.readline() and time.perf_counter() - pressed for _ in range(2))
    if script.returncode or not quiet:
        raise AssertionError(f"{name} was not interrupted: {b''.join(drawn)[-500:]!r}")
    shown = set(re.findall(rb"(\d+)%", b"".join(drawn)))
    return [
        {
            "call": name,
            "Ctrl-C at, s": after,
            "returns after, s": back,
            "cores free after, s": quiet,
            "percentages shown": len(shown),
        }
    ]


def applied(count: int, n: int) -> list[dict[str, str | float]]:
    """`cluster.apply` from random blocks to Zarr, on two workers of one thread each."""
    import dask.array
    from distributed import Client, LocalCluster

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "memory_limit": 2e9,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    scheduler = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    x = dask.array.random.default_rng(0).normal(size=(count, n), chunks=(2048, n))
    with (
        tempfile.TemporaryDirectory() as scratch,
        LocalCluster(**options, scheduler_kwargs=scheduler) as workers,
        Client(workers) as client,
    ):
        start = time.perf_counter()
        cppjax.cluster.apply(cppjax.exact, x).to_zarr(Path(scratch, "result.zarr"), consolidated=False)
        seconds, peaks = time.perf_counter() - start, client.run(peak_megabytes)
    row = {"seconds": seconds, "input MB": x.nbytes / 1e6, "a worker's peak MB": max(peaks.values())}
    return [{"work": f"cluster.apply(exact), {count:,} x {n:,}"} | row | {"the client's peak MB": peak_megabytes()}]
