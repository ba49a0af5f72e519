"""Whole scripts in new processes, with default arguments: what a user waits for."""

import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from benchmarks.measure import race
from benchmarks.races import data

BARE = "import jax, pandas; jax.jit(lambda x: x + 1)(1.0)"
# A child inherits its parent's ru_maxrss, so the peak is read from /proc.
PEAK = """
import contextlib, re
peak = "nan"
with contextlib.suppress(OSError): peak = int(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]) / 1e3
print(peak)
"""
LOAD = "import sys, numpy as np; stored = np.load(sys.argv[1])\n"
EXACT = LOAD + "import cppjax; cppjax.exact(stored['batch']).last"
PEER = f"""{LOAD}import fast_bocpd as peer
for x in stored["batch"]:
    detector = peer.BOCPD(peer.GaussianNIG(x.mean(), 1, 1, 1), peer.ConstantHazard(50), len(x))
    detector.batch_update(x[:-1])
    detector.update(x[-1])
"""
DETECT = (
    LOAD + "import cppjax\nfor name in stored.files:\n    if name != 'batch': cppjax.detect(stored[name]).changepoints"
)


def unlike_series() -> list[np.ndarray]:
    """Twelve series of 16 to 2,000 values: levels, lines, seasons and counts."""
    rng = np.random.default_rng(0)

    def stepped(n: int, size: float = 4.0) -> np.ndarray:
        return rng.normal(size=n) + size * (np.arange(n) >= 0.6 * n)

    return [
        *(stepped(n) for n in (16, 100, 2000)),
        stepped(60, 0) + 0.5 * np.arange(60),
        stepped(400, 0) + 0.1 * np.maximum(np.arange(400) - 150, 0),
        stepped(1200, 8) + 0.02 * np.arange(1200),
        stepped(140) - 8 * (np.arange(140) % 7 >= 5),
        stepped(720) + 5 * np.sin(2 * np.pi * np.arange(720) / 24),
        rng.poisson(np.repeat([3, 9], 20)),
        rng.poisson(np.repeat([0.5, 3], 150)),
        lfilter([1], [1, -0.6], stepped(800)),
        rng.standard_t(2, 250) + 6 * (np.arange(250) >= 90),
    ]


WORK = {
    "exact": (EXACT, "exact, {count:,} x 1,000", PEER, "the same with fast-bocpd"),
    "detect": (DETECT, "detect on {unlike} unlike series", BARE, "import JAX and pandas, and jit x + 1"),
}


def _run(code: str, inputs: Path, cache: Path | None) -> float:
    """The script's peak memory in MB. With no `cache`, it gets an empty one."""
    with tempfile.TemporaryDirectory() as empty:
        environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
        environment["CPPJAX_CACHE_DIR"] = str(cache or empty)
        command = [sys.executable, "-c", code + PEAK, str(inputs)]
        return float(subprocess.run(command, check=True, env=environment, stdout=subprocess.PIPE).stdout)


def _store(folder: str, times: int) -> Path:
    path = Path(folder, "inputs.npz")
    np.savez(path, *unlike_series() * times, batch=data(256 * times, 1000))
    return path


def scripts(work: str, repeats: int) -> list[dict[str, str | float]]:
    code, title, peer, peer_title = WORK[work]
    with tempfile.TemporaryDirectory() as scratch:
        inputs, cache = _store(scratch, 1), Path(scratch, "cache")
        runs = {"empty": (code, inputs, None), "filled": (code, inputs, cache), "peer": (peer, inputs, None)}
        timings, peaks = race({name: functools.partial(_run, *given) for name, given in runs.items()}, repeats)
    theirs = timings.pop("peer").seconds
    return [
        {"script": title.format(count=256, unlike=12), "cache": name, "seconds": timing.seconds, "peak MB": peaks[name]}
        | {
            "beside": peer_title,
            "its seconds": theirs,
            "speed-up": theirs / timing.seconds,
            "times as long": timing.seconds / theirs,
        }
        for name, timing in timings.items()
    ]


def tenfold(work: str) -> list[dict[str, str | float]]:
    (code, title, *_), rows = WORK[work], []
    with tempfile.TemporaryDirectory() as scratch:
        inputs = _store(scratch, 10)
        for state in ("empty", "filled"):
            start = time.perf_counter()
            peak = _run(code, inputs, Path(scratch, "cache"))
            rows.append(
                {
                    "script": title.format(count=2560, unlike=120),
                    "cache": state,
                    "seconds": time.perf_counter() - start,
                    "peak MB": peak,
                }
            )
    return rows
