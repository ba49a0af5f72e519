"""`detect` on series whose changes are plain to see, and on Fryzlewicz's signals, beside ruptures."""

import numpy as np
import pandas as pd

import cppjax
from validation import kinds, peers
from validation.common import Study, main, steps_of


def _pelt(x: np.ndarray) -> list[int]:
    """With the noise estimated from the differences, as is usual."""
    return peers.pelt(x, np.median(abs(np.diff(x))) / 0.954 or None)


def run(study: Study) -> tuple[pd.DataFrame, pd.DataFrame]:
    rng, rows = np.random.default_rng(2026), []
    for kind in steps_of(kinds.KINDS, "Plain cases"):
        cases = [kinds.draw(kind, rng) for _ in range(study.size(30, 1))]
        ours = [finding.changepoints for finding in cppjax.detect(dict(enumerate(case[0] for case in cases)))]
        found = {"cppjax": ours, "ruptures PELT": [_pelt(case[0]) for case in cases]}
        shares = {
            name: np.mean([kinds.is_right(own, *case[1:]) for own, case in zip(lists, cases, strict=True)])
            for name, lists in found.items()
        }
        rows.append({"kind of series": kind} | shares)
    rows.append({"kind of series": "**all**"} | dict(pd.DataFrame(rows).mean(numeric_only=True)))
    signals = []
    for name in steps_of(study.size(kinds.SIGNALS, ["stairs10"]), "Signals"):
        x, count = kinds.signal(name, rng, study.size(300, 4))
        found = {"cppjax": [finding.changepoints for finding in cppjax.detect(x)], "ruptures PELT": [*map(_pelt, x)]}
        signals.append(
            {"signal": name}
            | {method: 100 * np.mean([len(own) == count for own in lists]) for method, lists in found.items()}
        )
    signals.append({"signal": "**mean**"} | dict(pd.DataFrame(signals).mean(numeric_only=True)))
    return study.table("plain", rows), study.table("signals", signals)


if __name__ == "__main__":
    main(run, __doc__)
