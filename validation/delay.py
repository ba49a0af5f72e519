"""The paper's Figures 4 and 5: the delay of an alarm against false alarms, and against sigma."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.stats import trim_mean

from cppjax import alarms, models
from validation.common import Study, grid, main, steps_of

RATE = 0.02  # of the geometric time of the change, and the hazard
ALPHA = 0.05
PAPER = "paper (drawn evidence)"


def statistics(sigma: float) -> dict[str, Callable[..., np.ndarray]]:
    """All but the bound are two-sided, and know mu_0 = 0 and sigma but not mu_1 = 1."""
    model = models.NormalMean(sigma, 0.0, 1.0, first_mean=0.0)
    return {
        "GLR": lambda x, n, key: alarms.glr(x, 0, sigma, min_shift=0.5, lengths=n),
        PAPER: lambda x, n, key: alarms.cpp(x, model, RATE, method="jacobi", evidence="draw", key=key, lengths=n),
        "Jacobi (marginal)": lambda x, n, key: alarms.cpp(x, model, RATE, method="jacobi", sweeps=1, lengths=n),
        "exact": lambda x, n, key: alarms.cpp(x, model, RATE, lengths=n),
        "Shiryaev (bound)": lambda x, n, key: alarms.shiryaev(x, 0, sigma, shift=1, hazard=RATE, side="up", lengths=n),
    }


def peaks(statistic: Callable[..., np.ndarray], x: np.ndarray, onset: np.ndarray, horizon: int) -> np.ndarray:
    """Each trial's highest statistic before the change, and then its running peak from the change on."""
    lengths, result = onset + horizon, np.empty((len(x), 1 + horizon))
    buckets = np.ceil(np.log2(lengths))
    for bucket in np.unique(buckets):
        rows = np.flatnonzero(buckets == bucket)
        running = np.fmax.accumulate(statistic(x[rows, : lengths[rows].max()], lengths[rows], int(bucket)), -1)
        result[rows] = np.take_along_axis(running, onset[rows, None] + np.arange(-1, horizon), -1)
    return result


def mean_delay(peak: np.ndarray, alpha: float) -> float:
    """The 5% trimmed mean of t_a - t_0 + 1 over trials without a false alarm; infinite if too many never alarm."""
    threshold = np.quantile(peak[:, 0], 1 - alpha)
    waited = (peak[peak[:, 0] <= threshold, 1:] <= threshold).sum(-1)
    return float(trim_mean(np.where(waited < peak.shape[1] - 1, waited + 1.0, np.inf), 0.05))


def run(study: Study) -> pd.DataFrame:
    rng, trials = np.random.default_rng(2008), study.size(10_000, 200)
    onset = rng.geometric(study.size(RATE, 0.3), trials)
    noise = rng.standard_normal((trials, onset.max() + 100), np.float32)
    resamples = rng.integers(trials, size=(study.size(200, 10), trials))
    rows, curves, alphas = [], {}, np.geomspace(0.01, 0.3, 10)
    for sigma in steps_of(study.size((0.25, 0.5, 0.75, 1.0, 1.5, 2.0), (1.0,)), "Trials"):
        # The trimmed mean ignores the slowest 5%, so a shorter wait than the paper's 100 changes nothing.
        horizon = study.size(min(100, int(10 + 40 * sigma**2)), 32)
        x = (sigma * noise + (np.arange(noise.shape[1]) >= onset[:, None])).astype(np.float32)
        by_method = {name: peaks(statistic, x, onset, horizon) for name, statistic in statistics(sigma).items()}
        boot = {
            name: np.array([mean_delay(peak[rows], ALPHA) for rows in resamples]) for name, peak in by_method.items()
        }
        for name, peak in by_method.items():
            low, high = np.quantile(boot[name], [0.025, 0.975], method="nearest")
            with np.errstate(invalid="ignore"):
                gain = np.quantile(boot["GLR"] - boot[name], [0.025, 0.975], method="nearest")
            rows.append((sigma, name, mean_delay(peak, ALPHA), low, high, *gain))
        if sigma == 1:
            curves = {name: [mean_delay(peak, alpha) for alpha in alphas] for name, peak in by_method.items()}
    frame = pd.DataFrame(rows, columns=["sigma", "method", "delay", "low", "high", "gain_low", "gain_high"])

    figure, (left, right) = grid(1, 2, height=3.8)
    for name, of_method in frame.groupby("method", sort=False):
        left.semilogx(alphas, curves[name], ".-", label=name)
        right.plot(of_method["sigma"], of_method["delay"], ".-")
        right.fill_between(of_method["sigma"], of_method["low"], of_method["high"], alpha=0.25)
    left.set(xlabel="false-alarm probability", ylabel="mean delay", title="Figure 4: sigma = 1")
    right.set(xlabel="sigma", title="Figure 5: false-alarm probability 0.05")
    left.legend(fontsize=8)
    study.figure("delay", figure)
    for name, text in (
        ("delay", "{r.delay:.1f} ({r.low:.1f} to {r.high:.1f})"),
        ("delay_gain", "{r.gain_low:+.2f} to {r.gain_high:+.2f}"),
    ):
        cells = frame.assign(
            cell=[text.format(r=row) for row in frame.itertuples()], sigma=frame["sigma"].map("{:g}".format)
        )
        wide = cells.pivot(index="sigma", columns="method", values="cell")[list(curves)[name != "delay" :]]
        study.table(name, wide.reset_index())
    return frame


if __name__ == "__main__":
    main(run, __doc__)
