"""`detect` on series whose changes are plain to see, and on Fryzlewicz's signals, beside ruptures."""

import zlib
from collections.abc import Callable

import numpy as np
import pandas as pd

import cppjax
from validation import awkward, everyday, further, kinds, operations, peers
from validation.common import Study, main, steps_of
from validation.everyday import Case

SEED = 2026
Kinds = dict[str, Callable[[np.random.Generator], Case]]
DEVELOPED_ON: Kinds = {
    kind: lambda rng, kind=kind: Case(*kinds.draw(kind, rng)) for kind in kinds.KINDS
} | everyday.KINDS
ALL = DEVELOPED_ON | further.KINDS | awkward.KINDS | operations.KINDS
SURE = 0.95


def cases_of(kind: str, count: int, seed: int = SEED, among: Kinds = ALL) -> list[Case]:
    rng = np.random.default_rng([seed, zlib.crc32(kind.encode())])
    return [among[kind](rng) for _ in range(count)]


def _pelt(x: np.ndarray) -> list[int]:
    """With the noise estimated from the differences, as is usual."""
    return peers.pelt(x, np.nanmedian(abs(np.diff(x))) / 0.954 or None)


def _has_sure_false_change(case: Case, finding: cppjax.Finding) -> bool:
    false = [each for each in finding.changes if all(abs(each.index - at) > max(case.margin, 5) for at in case.changes)]
    return any(change.probability > SURE for change in false)


def shares(group: Kinds, count: int) -> list[dict[str, object]]:
    """ruptures is given the values alone, and is judged on places alone."""
    rows = []
    for kind in steps_of(group, "Plain cases"):
        cases = cases_of(kind, count, among=group)
        values = [np.asarray(case.data, float).reshape(len(case.data), -1)[:, 0] for case in cases]
        theirs = [kinds.is_right(_pelt(x), case.changes, case.margin) for x, case in zip(values, cases, strict=True)]
        pairs = [(case, case.finding()) for case in cases]
        ours, sure = (np.mean([judge(*pair) for pair in pairs]) for judge in (Case.is_met_by, _has_sure_false_change))
        row = {"cppjax": ours, "a false change above 0.95": sure, "ruptures PELT": np.mean(theirs)}
        rows.append({"kind of series": kind} | row)
    return [*rows, {"kind of series": "**all**"} | dict(pd.DataFrame(rows).mean(numeric_only=True))]


def run(study: Study) -> tuple[pd.DataFrame, ...]:
    rng, signals, count = np.random.default_rng(SEED), [], study.size(30, 1)
    for name in steps_of(study.size(kinds.SIGNALS, ["stairs10"]), "Signals"):
        x, changes = kinds.signal(name, rng, study.size(300, 4))
        reported = {"cppjax": [finding.changepoints for finding in cppjax.detect(x)], "ruptures PELT": [*map(_pelt, x)]}
        right = {method: 100 * np.mean([len(each) == changes for each in lists]) for method, lists in reported.items()}
        signals.append({"signal": name} | right)
    signals.append({"signal": "**mean**"} | dict(pd.DataFrame(signals).mean(numeric_only=True)))
    return (
        study.table("plain", shares(study.size(DEVELOPED_ON, dict(list(DEVELOPED_ON.items())[::4])), count)),
        *(
            study.table(name, shares(study.size(group.KINDS, dict(list(group.KINDS.items())[:1])), count))
            for name, group in {"further": further, "awkward": awkward, "operations": operations}.items()
        ),
        study.table("signals", signals),
    )


if __name__ == "__main__":
    main(run, __doc__)
