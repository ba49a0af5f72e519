"""How often `detect`'s changes are real, at each stated probability, in noises that no account fits."""

import zlib

import numpy as np
import pandas as pd

import cppjax
from validation.awkward import MISFITS
from validation.common import Study, main, steps_of
from validation.plain import SURE

SEED, LENGTH = 2027, 400
NEAR = 10  # values, within which a change counts as the planted one
BINS = [0, 0.7, 0.9, SURE, 0.99, 1.01]


def _reported(kind: str, count: int) -> list[dict[str, object]]:
    """List the changes that are reported in `count` series. Every other one has a step of 1 to 4 sd."""
    rng = np.random.default_rng([SEED, zlib.crc32(kind.encode())])
    x = np.array([MISFITS[kind](rng, LENGTH) for _ in range(count)])
    cuts, sizes = rng.integers(LENGTH // 4, 3 * LENGTH // 4, count), rng.uniform(1, 4, count) * x.std(1)
    sizes = np.ceil(sizes) if (x % 1 == 0).all() else sizes  # counts stay whole
    x[1::2] += (sizes[:, None] * (np.arange(LENGTH) >= cuts[:, None]))[1::2]
    return [
        {"noise": kind, "series": k, "probability": change.probability}
        | {"real": k % 2 == 1 and abs(change.index - cuts[k]) <= NEAR}
        for k, finding in enumerate(cppjax.detect(x))
        for change in finding.changes
    ]


def run(study: Study) -> tuple[pd.DataFrame, pd.DataFrame]:
    count, kinds = study.size(100, 12), study.size(list(MISFITS), list(MISFITS)[::2])
    changes = pd.DataFrame([row for kind in steps_of(kinds, "Noises") for row in _reported(kind, count)])

    def shares(name: str, part: pd.DataFrame, series: int) -> dict[str, object]:
        def share(chosen: pd.DataFrame) -> float:
            return len(chosen.drop_duplicates(["noise", "series"])) / series

        false = part[~part["real"]]
        return {
            "noise": name,
            "steps found": 2 * share(part[part["real"]]),
            "a false change": share(false),
            "one above 0.95": share(false[false["probability"] > SURE]),
        }

    by_noise = [shares(kind, changes[changes["noise"] == kind], count) for kind in kinds]
    by_probability = [
        {"stated probability": f"{bounds.left:.2f} to {min(bounds.right, 1):.2f}", "changes": len(part)}
        | {"mean": part["probability"].mean(), "share that are real": part["real"].mean()}
        for bounds, part in changes.groupby(pd.cut(changes["probability"], BINS), observed=True)
    ]
    return (
        study.table("misfits", [*by_noise, shares("**all**", changes, count * len(kinds))]),
        study.table("misfit_probabilities", by_probability),
    )


if __name__ == "__main__":
    main(run, __doc__)
