"""How often the 90% interval that `detect` gives a change holds its true place."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import cppjax
from validation.common import Study, main, steps_of

N = 400
TIME = np.arange(N)

# Each takes standard normal noise, and a step of 0.6 to 1.5: a large one leaves no doubt for an interval to describe.
SETTINGS: dict[str, Callable[[np.random.Generator, np.ndarray, np.ndarray], np.ndarray]] = {
    "a step in normal noise": lambda rng, noise, step: noise + step,
    "a step in correlated noise": lambda rng, noise, step: lfilter([1], [1, -0.5], noise) + 2 * step,
    "a step in heavy tails": lambda rng, noise, step: rng.standard_t(4, noise.shape) + 1.3 * step,
    "a step beneath a week": lambda rng, noise, step: noise + step - 6 * (TIME % 7 >= 5),
    "a factor on skewed values": lambda rng, noise, step: np.exp(0.5 * (noise + step)),
    "a rate of counts": lambda rng, noise, step: rng.poisson((2 + step / 2) ** 2),
    "a spread": lambda rng, noise, step: noise * (1 + step),
}


def run(study: Study) -> pd.DataFrame:
    rng, rows, count = np.random.default_rng(2026), [], study.size(400, 60)
    for name, draw in steps_of(list(SETTINGS.items())[: study.size(None, 1)], "Intervals"):
        places = rng.integers(N // 4, 3 * N // 4, count)
        step = rng.uniform(0.6, 1.5, (count, 1)) * (places[:, None] <= TIME)
        findings = cppjax.detect(draw(rng, rng.normal(size=(count, N)), step))
        pairs = [
            (each.changes[0].interval, at) for each, at in zip(findings, places, strict=True) if len(each.changes) == 1
        ]
        rows.append(
            {
                "series": name,
                "share with one change": len(pairs) / count,
                "its interval covers": np.mean([low <= place <= high for (low, high), place in pairs]),
                "median width": np.median([high - low + 1 for (low, high), _ in pairs]),
            }
        )
    return study.table("intervals", [*rows, {"series": "**all**"} | dict(pd.DataFrame(rows).mean(numeric_only=True))])


if __name__ == "__main__":
    main(run, __doc__)
