"""`detect(multivariate=True)` on simulated series of several channels."""

import zlib

import numpy as np
import pandas as pd

from validation.channel_kinds import FURTHER, KINDS, Case
from validation.common import Study, main, steps_of

ALL = KINDS | FURTHER


def cases_of(kind: str, count: int) -> list[Case]:
    rng = np.random.default_rng([2026, zlib.crc32(kind.encode())])
    return [ALL[kind](rng) for _ in range(count)]


def run(study: Study) -> pd.DataFrame:
    rows = [
        {
            "kind of series": kind,
            "right": np.mean([case.is_met_by(case.finding()) for case in cases_of(kind, study.size(20, 1))]),
        }
        for kind in steps_of(study.size(ALL, list(ALL)[1:3]), "Channels")
    ]
    return study.table(
        "channels", [*rows, {"kind of series": "**all**", "right": np.mean([row["right"] for row in rows])}]
    )


if __name__ == "__main__":
    main(run, __doc__)
