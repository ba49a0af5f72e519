"""cppjax by itself: larger sizes, latency and sampling."""

import functools
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import cppjax
from benchmarks import peers
from benchmarks.measure import peak_megabytes, race
from benchmarks.races import MODEL, OURS, data


def once(work: str, count: int, n: int) -> list[dict[str, Any]]:
    """One call, compilation included."""
    x = data(count, n, *{"smooth": (1000,), "detect": (100, 4.0)}.get(work, ()))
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


def updates(n: int, repeats: int) -> list[dict[str, Any]]:
    x = data(1, n)[0]
    watch, peer = cppjax.Monitor(MODEL, 0.02, threshold=0.999), peers.fast_bocpd(x, 256)
    # Each call brings a window of new values, and so one choice of the account.
    noise = functools.partial(np.random.default_rng(0).normal, size=n)
    singly, at_once = (cppjax.Monitor.from_history(noise()) for _ in range(2))
    contenders = {
        "fast-bocpd's update, run length 256": lambda: [peer.update(value) for value in x],
        "Monitor.update, one value": lambda: [watch.update(value) for value in x],
        "Monitor.update, a block": lambda: watch.update(x),
        "with no model named, one value": lambda: [singly.update(value) for value in noise()],
        "with no model named, a block": lambda: at_once.update(noise()),
    }
    seconds = {name: timing.seconds for name, timing in race(contenders, repeats)[0].items()}
    theirs = next(iter(seconds.values()))
    return [
        {"call": name, "microseconds a value": taken / n * 1e6, "times the first row": taken / theirs}
        for name, taken in seconds.items()
    ]


def sampling(sampler: str, count: int, n: int) -> list[dict[str, Any]]:
    """One call, compilation included. With one series of 100 values, it is the Nile."""
    x = cppjax.datasets.nile()[1] if (count, n) == (1, 100) else data(count, n, min(n // 2, 200), 2.0)
    wall, cpu = time.perf_counter(), time.process_time()
    truth = cppjax.mcmc(x, sampler=sampler)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    distance = abs(truth.last - cppjax.exact(x).last).sum(-1) / 2
    row = {
        "seconds": wall,
        "effective draws a CPU second": truth.ess.sum() / cpu,
        "mean TV from exact": distance.mean(),
    }
    return [
        {"series": "the Nile" if x.ndim == 1 else f"{count:,} x {n:,}", "sampler": truth.sampler}
        | row
        | {"peak MB": peak_megabytes()}
    ]


def panel(work: str, count: int, n: int) -> list[dict[str, Any]]:
    """One call, compilation included, between two calls of `smooth` that have been compiled.

    Each of five events moves a fifth of the series by 1 sd.
    """
    rng = np.random.default_rng(0)
    x, places = rng.normal(size=(count, n)), n * np.array([12, 30, 52, 66, 88]) // 100
    for place in places:
        x[rng.permutation(count)[: count // 5], place:] += rng.choice([-1, 1], (count // 5, 1))
    smooths = [race({"smooth": lambda: cppjax.smooth(x)}, 1)[0]["smooth"].seconds]
    start = time.perf_counter()
    events = (cppjax.panel(x) if work == "panel" else cppjax.detect(x, panel=True)).events
    seconds = time.perf_counter() - start
    smooths.append(race({"smooth": lambda: cppjax.smooth(x)}, 1)[0]["smooth"].seconds)
    return [
        {"work": f"{work}, {count:,} x {n:,}", "seconds": seconds, "one smooth": np.mean(smooths)}
        | {"times as long": seconds / np.mean(smooths), "peak MB": peak_megabytes()}
        | {"events": f"{sum(event.index in places for event in events)} right of {len(events)}"}
    ]
