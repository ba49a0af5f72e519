"""What the paper left open: location and tracking, runs of similar values, and autocorrelation."""

import functools
import itertools

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import cppjax
from cppjax import datasets, models
from validation import peers, public_data
from validation.common import Study, grid, main, steps_of


def segment_means(x: np.ndarray, changes: list[int]) -> np.ndarray:
    return np.concatenate([np.full(b - a, x[a:b].mean()) for a, b in itertools.pairwise([0, *changes, len(x)])])


def location_and_tracking(study: Study) -> pd.DataFrame:
    rows, length, one_sweep = [], study.size(50, 15), functools.partial(cppjax.jacobi, sweeps=1)
    for jump in steps_of(study.size((1, 2, 4), (4,)), "Location and tracking"):
        means = jump * np.array([0, 1, 0, 1.0])
        x, level = datasets.steps(means, length, batch=(study.size(200, 8),)), np.repeat(means, length)
        arguments = (x, models.NormalMean(1.0, jump / 2, jump), 1 / length)
        smoothed, pelt = cppjax.smooth(*arguments), [peers.pelt(row, 1.0) for row in x]
        averages = {w: pd.DataFrame(x.T).rolling(w, min_periods=1).mean().to_numpy().T for w in (3, 5, 10, 20, 40)}
        window = min(averages, key=lambda w: ((averages[w] - level) ** 2).mean())
        methods = {
            "exact, online": (cppjax.exact(*arguments).last.argmax(-1), filtered_mean(cppjax.exact, *arguments)),
            "Jacobi, online": (one_sweep(*arguments).last.argmax(-1), filtered_mean(one_sweep, *arguments)),
            f"moving average of {window} (the best), online": (None, averages[window]),
            "smooth, offline": ((smoothed.best * np.arange(x.shape[1])).max(-1), smoothed.parameters()["mean"]),
            "ruptures PELT, offline": (
                np.array([max(changes, default=0) for changes in pelt]),
                np.array([*map(segment_means, x, pelt)]),
            ),
        }
        rows += [
            {
                "jump": jump,
                "method": name,
                "last change within 5": np.nan if last is None else np.mean(abs(last - 3 * length) <= 5),
                "RMS error of the mean": np.sqrt(((estimate - level) ** 2).mean()),
            }
            for name, (last, estimate) in methods.items()
        ]
    return study.table("tracking", rows)


def filtered_mean(method: object, x: np.ndarray, model: models.NormalMean, hazard: float) -> np.ndarray:
    """`track`'s mean, without the cost of its intervals."""
    history, sums = method(x, model, hazard, history=True).history, np.cumsum(x, -1)
    counts = np.maximum(np.arange(1, x.shape[1] + 1)[:, None] - np.arange(x.shape[1]), 1)
    totals = sums[:, :, None] - (sums - x)[:, None, :]
    return (history * (totals + model.mean / model.scale**2) / (counts + model.scale**-2)).sum(-1)


def collapse(study: Study) -> pd.DataFrame:
    x = datasets.steps([0], 60, batch=(study.size(100, 4),))
    x[:, 40:43] = x[:, 40:41] + [0, 0.001, -0.001]
    rules = {"plugin": {"evidence": "plugin"}, "draw": {"evidence": "draw", "key": 0}, "marginal (a proper prior)": {}}
    figure, (top, bottom) = grid(2, 1, height=2, sharex=True)
    top.plot(x[0], ".-", color="grey")
    top.set(title="No change, but three nearly equal values from index 40", ylabel="one series")
    rows = []
    for name, rule in rules.items():
        history = cppjax.jacobi(x, models.Normal(), sweeps=1, history=True, **rule).history
        recent = np.array([history[:, t, max(t - 3, 1) : t + 1].sum(-1).mean() for t in range(60)])
        bottom.plot(recent, label=name)
        rows.append(
            {"evidence": name, "P(change in the last 4 values), before the run": recent[39], "at its end": recent[42]}
        )
    bottom.set(xlabel="index", ylabel="mean P(change in\nthe last 4 values)")
    bottom.legend(fontsize=8)
    study.figure("collapse", figure)
    return study.table("collapse", rows)


def autocorrelation(study: Study) -> pd.DataFrame:
    def lag_one(x: np.ndarray, changes: list[int]) -> float:
        residual = x - segment_means(x, changes)
        return residual[1:] @ residual[:-1] / (residual @ residual)

    count, length = study.size((50, 100), (4, 24))
    noise, level = datasets.steps([0] * 5, length, batch=(count,)), np.repeat([0, 3, 0, 3, 0], length)
    groups = {
        "steps + independent noise": (list(level + noise), None),
        "steps + AR(1), 0.5": (list(level + lfilter([1], [1, -0.5], noise)), None),
        "round-trip times, as ranks": ([x for x, _ in public_data.rtt(study.data).values()], "histogram"),
    }
    rows = []
    for name, (series, model) in steps_of(groups.items(), "Autocorrelation"):
        reported = [finding.changepoints for finding in cppjax.detect(series, model)]
        # Ranks keep a few timeouts from deciding the correlation.
        series = [pd.Series(x).rank().to_numpy() for x in series] if model else series
        within = np.array([*map(lag_one, series, reported)])
        rows.append(
            {
                "series": name,
                "median lag-1 correlation, whole": np.median([lag_one(x, []) for x in series]),
                "within segments": np.median(within),
                "share still above 2 / sqrt(n)": np.mean(within > 2 / np.sqrt([len(x) for x in series])),
            }
        )
    return study.table("autocorrelation", rows)


def run(study: Study) -> list[pd.DataFrame]:
    return [part(study) for part in (location_and_tracking, collapse, autocorrelation)]


if __name__ == "__main__":
    main(run, __doc__, public_data.FOLDER)
