"""The accuracy of `pruned`, its soundness in float32, and the false alarms of `Monitor`."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import cppjax
from cppjax import datasets, models
from validation.common import Study, main, steps_of


def pruning(study: Study) -> pd.DataFrame:
    rows, n = [], study.size(6000, 120)
    for shift, every in steps_of(study.size(((1, 200), (0.25, 2000)), ((1, 40),)), "Pruning"):
        x = datasets.steps(shift * (np.arange(n // every) % 2), every, batch=(study.size(8, 2),), seed=7)
        arguments = (x, models.Normal(), 1 / every)
        # The distance is averaged over time as well as over series.
        options = {"lengths": np.linspace(n / 6, n, 11).astype(int)[:, None] - every // 3, "second_last": False}
        right = cppjax.exact(*arguments, **options)
        for candidates in study.size((64, 256, 1024), (64,)):
            found = cppjax.pruned(*arguments, candidates=candidates, **options)
            distance = abs(np.cumsum(found.last - right.last, -1)).max(-1)
            row = {
                "mean Kolmogorov distance": distance.mean(),
                "worst": distance.max(),
                "mean .merged": found.merged.mean(),
            }
            rows.append(
                {"series": f"{shift} sd every {every:,}", "candidates": candidates}
                | {k: f"{v:.5f}" for k, v in row.items()}
            )
    return study.table("pruning", rows)


def single_precision(study: Study) -> pd.DataFrame:
    n = study.size(17_500_000, 5000)
    x = np.random.default_rng(0).standard_normal(n, np.float32) + np.float32(100)
    x[-200:] += 2
    rows = []
    for dtype in steps_of((np.float32, np.float64), "Precision"):
        found = cppjax.pruned(x.astype(dtype), models.Normal(100), 1e-9, candidates=32, second_last=False)
        rows.append(
            {
                "dtype": dtype.__name__,
                "values": n,
                "P(any change), just before the only one": found.changed[-201].item(),
                "mode's distance from it": int(found.last.argmax()) - (n - 200),
                "P(i+) within 5": found.last[-205:-194].sum().item(),
                "log evidence a value": f"{found.log_evidence / n:.6f}",
            }
        )
    return study.table("precision", rows)


def monitor(study: Study) -> pd.DataFrame:
    rows, (streams, n) = [], study.size((200, 5000), (8, 500))
    for rate in steps_of(study.size((1e-3, 1e-4), (1e-2,)), "Monitor"):
        watch = cppjax.Monitor(streams=streams, false_alarms=rate, candidates=study.size(256, 32))
        x = datasets.steps([0, 2], [n, 200], batch=(streams,), seed=3)
        quiet, after = watch.update(x[:, :n]), watch.update(x[:, n:])
        delays = [min((a.index - n + 1 for a in after if a.stream == k), default=np.inf) for k in range(streams)]
        rows.append(
            {
                "false alarms asked, in 10,000 values": rate * 1e4,
                "raised": 1e4 * len(quiet) / (streams * n),
                "threshold": watch.threshold,
                "median delay for 2 sd": np.median(delays),
                "alarms in the 200 values after it": len(after) / streams,
            }
        )
    return study.table("monitor", rows)


def null_kinds(shape: tuple[int, int]) -> dict[str, np.ndarray]:
    """Streams that never change, along axes (stream, time)."""
    rng = np.random.default_rng(0)
    return {
        "rounded to a few values": np.round(20 + 0.4 * rng.normal(size=shape)),
        "coin flips": rng.integers(2, size=shape),
        "normal": rng.normal(size=shape),
        "Poisson(2)": rng.poisson(2, shape),
        "exponential": rng.exponential(size=shape),
        "Student-t(3)": rng.standard_t(3, shape),
        "AR(1), 0.5": lfilter([1], [1, -0.5], rng.normal(size=shape)),
        "AR(1), 0.8": lfilter([1], [1, -0.8], rng.normal(size=shape)),
        "a random walk": rng.normal(size=shape).cumsum(1),
        "a trend": rng.normal(size=shape) + 0.3 * np.arange(shape[1]),
    }


def null_streams(study: Study) -> pd.DataFrame:
    """The default monitor on streams that never change."""
    rows = []
    for name, x in steps_of(null_kinds(study.size((128, 2100), (8, 500))).items(), "Null streams"):
        row: dict[str, Any] = {"stream": name}
        for warmup in study.size((50, 200), (50,)):
            watch = cppjax.Monitor(streams=len(x), candidates=study.size(256, 32), warmup=warmup)
            quiet = [alarm.stream for alarm in watch.update(x[:, :-100])]
            row[f"alarms in 10,000 values, warm-up {warmup}"] = 1e4 * len(quiet) / x[:, :-100].size
            if warmup == 50:
                # The spread of a step between neighbours stands for the noise.
                moved = {alarm.stream for alarm in watch.update(x[:, -100:] + 5 * np.diff(x).std())}
                row["share with over two alarms"] = np.mean(np.bincount(quiet, minlength=len(x)) > 2)
                row["share that then see a large step"] = len(moved) / len(x)
        rows.append(row)
    return study.table("monitor_nulls", rows)


def run(study: Study) -> list[pd.DataFrame]:
    return [part(study) for part in (pruning, single_precision, monitor, null_streams)]


if __name__ == "__main__":
    main(run, __doc__)
