"""cppjax beside a peer, on the same data. A peer loops over series, so it is timed on a sample and scaled."""

import functools
import threading
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

import cppjax
from benchmarks import peers
from benchmarks.measure import peak_megabytes, race
from cppjax import models
from cppjax.runtime import threads

MODEL = models.Normal()


def data(count: int, n: int, every: int = 50, size: float = 1.0) -> np.ndarray:
    """Unit noise around a level that is redrawn at intervals; exact in float32."""
    rng = np.random.default_rng(0)
    levels = size * rng.standard_normal((count, -(-n // every)), np.float32)
    return (np.repeat(levels, every, 1)[:, :n] + rng.standard_normal((count, n), np.float32)).astype(np.float64)


OURS: dict[str, Callable[[np.ndarray], Any]] = {
    "exact": lambda x: cppjax.exact(x, MODEL).last,
    "pruned": lambda x: cppjax.pruned(x, MODEL, candidates=200).last,
    "jacobi": lambda x: cppjax.jacobi(x, MODEL).last,
    "detect": lambda x: [finding.changepoints for finding in cppjax.detect(x)],
}
PEERS: dict[str, dict[str, Callable[[np.ndarray], Any]]] = {
    "exact": {
        "fast-bocpd": lambda x: peers.fast_bocpd_last(x, len(x)),
        "changepoint (Rust)": peers.rust_changepoint_last,
    },
    "pruned": {"fast-bocpd, run length 200": lambda x: peers.fast_bocpd_last(x, 200)},
    "jacobi": {"NumPy": lambda x: peers.numpy_jacobi(x, solves=True)[::-1]},
    "detect": {
        "ruptures KernelCPD": peers.ruptures_kernel,
        "skchange PELT": peers.skchange_pelt,
    },
}


def _disagreement(work: str, ours: Any, theirs: Any) -> float:
    """Total variation; for `detect`, the share of the peer's changes that have none of ours within 5."""
    if work == "detect":
        return float(
            np.mean([all(abs(k - index) > 5 for index in a) for a, b in zip(ours, theirs, strict=False) for k in b])
        )
    return max(abs(a[::-1][: len(b)] - b[: len(a)]).sum() / 2 for a, b in zip(ours, theirs, strict=False))


def defaults(count: int, n: int, repeats: int) -> list[dict[str, Any]]:
    """What the default call of `exact` pays for P(i++), unread and read."""
    rows = []
    for dtype in ("float64", "float32"):
        x = data(count, n).astype(dtype)
        calls = {
            "exact(x, second_last=False).last": lambda x=x: cppjax.exact(x, second_last=False).last,
            "exact(x).last": lambda x=x: cppjax.exact(x).last,
            "exact(x).second_last": lambda x=x: cppjax.exact(x).second_last,
        }
        seconds = {name: timing.seconds for name, timing in race(calls, repeats)[0].items()}
        least = next(iter(seconds.values()))
        rows += [
            {"call": name, "dtype": dtype, "seconds": taken, "times the first": taken / least}
            for name, taken in seconds.items()
        ]
    return rows


def unknowns(count: int, n: int, repeats: int) -> list[dict[str, Any]]:
    """What unknowns cost, in plain calls."""
    import numpyro.distributions as dist

    x, sigma, hazard = data(count, n), dist.HalfNormal(2), dist.Beta(1, 30)
    priors = {"plain": (1.0, 0.02), "sigma": (sigma, 0.02), "hazard": (1.0, hazard)}
    priors |= {"both": (sigma, hazard)} if count * n <= 200 else {}
    rows = []
    for function in (cppjax.exact, cppjax.smooth):
        calls = {
            name: functools.partial(function, x, models.NormalMean(noise), chance)
            for name, (noise, chance) in priors.items()
        }
        seconds = {name: timing.seconds for name, timing in race(calls, repeats)[0].items()}
        plain = seconds.pop("plain")
        ratios = {f"{name}, times that": each / plain for name, each in seconds.items()}
        rows.append({"work": f"{function.__name__}, {count} x {n:,}", "plain seconds": plain} | ratios)
    return rows


class _TimedLock:
    """Stands in for the lock that `detect` holds while it works on one series at a time."""

    def __init__(self) -> None:
        self.lock, self.seconds = threading.Lock(), 0.0

    def __enter__(self) -> None:
        self.lock.acquire()
        self.seconds -= time.thread_time()

    def __exit__(self, *error: object) -> None:
        self.seconds += time.thread_time()
        self.lock.release()


def detect_shares(count: int, n: int, repeats: int) -> list[dict[str, Any]]:
    """How much of a batch's time is left on the host, one series at a time."""
    x, lock = data(count, n, 100, 4.0), _TimedLock()
    cppjax.detect(x)
    with mock.patch.object(threads, "in_python", lock):
        timing = race({"detect": lambda: cppjax.detect(x)}, repeats)[0]["detect"]
    seconds = lock.seconds / (1 + repeats)
    shares = {"of the wait": seconds / timing.seconds, "of the CPU time": seconds / (timing.seconds * timing.cores)}
    return [{"work": f"detect, {count:,} x {n:,}", "seconds": timing.seconds, "one series at a time": seconds} | shares]


def compete(work: str, count: int, n: int, sample: int, repeats: int) -> list[dict[str, Any]]:
    # A run length of 200 gives the right answer only if a plain change lies within it, so pruned gets large ones.
    x = data(count, n, *{"detect": (100, 4.0), "pruned": (50, 4.0)}.get(work, ()))
    inputs = {"float64": x} | ({} if work == "detect" else {"float32": x.astype(np.float32)})
    contenders = {dtype: lambda x=x: OURS[work](x) for dtype, x in inputs.items()}
    contenders |= {name: lambda peer=peer: [peer(row) for row in x[:sample]] for name, peer in PEERS[work].items()}
    timings, answers = race(contenders, repeats)
    rows = []
    for name in PEERS[work]:
        seconds = timings[name].seconds * count / sample
        for dtype in inputs:
            gap, ours = _disagreement(work, answers[dtype], answers[name]), timings[dtype]
            if gap > (0.2 if work == "detect" else 2e-3):
                raise AssertionError(f"{work} and {name} disagree by {gap:.3g}, so their times do not compare.")
            rows.append(
                {
                    "work": f"{work}, {count:,} x {n:,}",
                    "dtype": dtype,
                    "peer": name,
                    "speed-up": seconds / ours.seconds,
                    "seconds": ours.seconds,
                    "peer's": seconds,
                    "cores": f"{ours.cores:.1f} : {timings[name].cores:.1f}",
                    "compiling, s": ours.compiling,
                    "peak MB": peak_megabytes(),
                    "answers differ": f"{gap:.0e}",
                }
            )
    return rows
