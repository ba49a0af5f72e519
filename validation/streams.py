"""The accuracy of `pruned`, and its soundness in float32."""

import numpy as np
import pandas as pd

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
            pruned = cppjax.pruned(*arguments, candidates=candidates, **options)
            distance = abs(np.cumsum(pruned.last - right.last, -1)).max(-1)
            row = {
                "mean Kolmogorov distance": distance.mean(),
                "worst": distance.max(),
                "mean .merged": pruned.merged.mean(),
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
        pruned = cppjax.pruned(x.astype(dtype), models.Normal(100), 1e-9, candidates=32, second_last=False)
        rows.append(
            {
                "dtype": dtype.__name__,
                "values": n,
                "P(any change), just before the only one": pruned.changed[-201].item(),
                "mode's distance from it": int(pruned.last.argmax()) - (n - 200),
                "P(i+) within 5": pruned.last[-205:-194].sum().item(),
                "log evidence a value": f"{pruned.log_evidence / n:.6f}",
            }
        )
    return study.table("precision", rows)


def run(study: Study) -> list[pd.DataFrame]:
    return [part(study) for part in (pruning, single_precision)]


if __name__ == "__main__":
    main(run, __doc__)
