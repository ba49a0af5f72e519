"""`detect` on simulated series with no change, and with one step, beside ruptures."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import cppjax
from validation import peers
from validation.common import Study, main, steps_of


def run(study: Study) -> pd.DataFrame:
    rng, (count, n) = np.random.default_rng(2024), study.size((400, 500), (16, 120))
    shape, time = (count, n), np.arange(n)
    noises = {
        "normal": rng.normal(size=shape),
        "Student-t(3)": rng.standard_t(3, shape),
        "AR(1), 0.5": lfilter([1], [1, -0.5], rng.normal(size=shape)),
        "Poisson, rates 0.2 to 50": rng.poisson(np.geomspace(0.2, 50, count)[:, None], shape),
        "linear trend": rng.normal(size=shape) + np.geomspace(0.001, 1, count)[:, None] * time,
        "rounded to a few levels": np.round(rng.normal(0, 0.5, shape)),
        "exponential": rng.exponential(size=shape),
        "AR(1), 0.8": lfilter([1], [1, -0.8], rng.normal(size=shape)),
        "a sine of period 50": rng.normal(size=shape) + 2 * np.sin(time * 2 * np.pi / 50),
        "1.5 sd step": rng.normal(size=shape) + 1.5 * (time >= n // 2),
    }
    rows = []
    for name, x in steps_of(noises.items(), "Simulating"):
        found = {
            "cppjax": [f.changepoints for f in cppjax.detect(x)],
            "ruptures PELT": [peers.pelt(1.0 * row) for row in x],
        }
        step = "step" in name
        shares = {
            method: np.mean([any(abs(k - n // 2) <= 5 for k in own) if step else not own for own in lists])
            for method, lists in found.items()
        }
        rows.append(
            {"series": name, "share with": "the step found within 5" if step else "no change reported"} | shares
        )
    return study.table("false_alarms", rows)


if __name__ == "__main__":
    main(run, __doc__)
