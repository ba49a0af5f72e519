"""On series drawn from the prior: do events of probability p happen that often, and do intervals cover?"""

import numpy as np
import pandas as pd

import cppjax
from cppjax import models, truth
from validation.common import Study, grid, main, steps_of

EDGES = np.array([0, 0.02, 0.1, 0.2, 0.4, 0.6, 0.8, 0.95, 1.0001])


def run(study: Study) -> pd.DataFrame:
    model, hazard, count, n = models.NormalMean(scale=3), 0.05, study.size(20_000, 500), 60
    x, changes = truth.simulate(model, n + 1, hazard, batch=(count,), key=0)
    past, following = x[:, :n], x[:, n]
    happened = np.arange(n) == (changes[:, :n] * np.arange(n)).max(-1, keepdims=True)
    figure, (left, right) = grid(1, 2, height=3.8)
    left.plot([0, 1], [0, 1], ":", color="grey")
    rows = []
    for method, options in steps_of({"exact": {}, "jacobi": {"sweeps": 1}}.items(), "Calibration"):
        last = getattr(cppjax, method)(past, model, hazard, **options).last
        bins = np.digitize(last.ravel(), EDGES) - 1
        sizes = np.bincount(bins)
        stated, seen = (np.bincount(bins, values.ravel()) / sizes for values in (last, happened))
        left.errorbar(stated, seen, 2 * np.sqrt(seen * (1 - seen) / sizes), marker=".", label=method)
        ranks = cppjax.predict(past, model, hazard, method=method, **options).cdf(following)
        right.hist(ranks, 20, range=(0, 1), density=True, histtype="step", label=method)
        coverage = {f"{level:.0%} interval covers": np.mean(abs(ranks - 0.5) < level / 2) for level in (0.5, 0.9, 0.99)}
        rows.append({"method": method, "largest gap in the diagram": abs(stated - seen).max()} | coverage)
    left.set(xlabel="stated P(i+)", ylabel="how often i was the last change", title="Reliability, ± 2 standard errors")
    right.set(xlabel="predictive CDF at the next value", ylabel="density", title="Flat if intervals cover")
    left.legend()
    study.figure("calibration", figure)
    return study.table("calibration", rows)


if __name__ == "__main__":
    main(run, __doc__)
