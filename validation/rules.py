"""What each of `detect`'s rules is worth, by leaving it out."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import cppjax
from cppjax.detection import headline, search
from cppjax.selection import choice, overrides
from validation import kinds, metrics, plain, public_data
from validation.common import Study, main, steps_of
from validation.everyday import Case

RULES = [*overrides.OVERRIDES, *headline.RULES]
LEFT_OUT = {"nothing": []} | {name: [name] for name in RULES} | {"all five": RULES}


@contextlib.contextmanager
def _remembering(module: Any, name: str, key: Callable[..., object]) -> Iterator[None]:
    """The contest and the recursions do not depend on the rules, so each is run once for a series."""
    function, results = getattr(module, name), {}

    def remembered(*arguments: Any) -> Any:
        if key(*arguments) not in results:
            results[key(*arguments)] = function(*arguments)
        return results[key(*arguments)]

    with mock.patch.object(module, name, remembered):
        yield


def _findings(case: Case) -> list[cppjax.Finding]:
    """One for each row of the table."""
    findings = []
    with (
        _remembering(choice, "averages_of", lambda *_: None),
        _remembering(search, "search_each", lambda problems, *_: tuple(problem.x.tobytes() for problem in problems)),
    ):
        for names in LEFT_OUT.values():
            with mock.patch.dict(overrides.OVERRIDES), mock.patch.dict(headline.RULES):
                for name in names:
                    (overrides.OVERRIDES if name in overrides.OVERRIDES else headline.RULES).pop(name)
                findings.append(case.finding())
    return findings


def _scores(title: str, series: list[Case], score: Callable[[Case, cppjax.Finding], Any]) -> np.ndarray:
    """`(series, row, ...)`"""
    return np.array([[score(case, finding) for finding in _findings(case)] for case in steps_of(series, title)])


def run(study: Study) -> pd.DataFrame:
    scored, rng = public_data.tcpd_scored(study.data), np.random.default_rng(plain.SEED)
    tcpd = _scores(
        "TCPD",
        [Case(*pair) for name, pair in public_data.tcpd(study.data).items() if name in scored],
        lambda case, f: (metrics.covering(case.changes, f.changepoints, f.n), metrics.f1(case.changes, f.changepoints)),
    ).mean(0)
    traces, recordings = (
        [Case(*pair) for pair in read(study.data).values()] for read in (public_data.rtt, public_data.recordings)
    )
    names = study.size(plain.DEVELOPED_ON, ["teeth"])
    simulated = [case for kind in names for case in plain.cases_of(kind, study.size(10, 3))]
    signals = [
        Case(x, kinds.SIGNALS[name][1])
        for name in study.size(kinds.SIGNALS, ["teeth10"])
        for x in kinds.signal(name, rng, study.size(60, 1))[0]
    ]
    columns = {
        "left out": list(LEFT_OUT),
        "tcpd covering": tcpd[:, 0],
        "tcpd F1": tcpd[:, 1],
        "rtt median F2": np.median(_scores("RTT", traces, lambda case, f: metrics.f2(case.changes, f.changepoints)), 0),
        "recordings": _scores(
            "Recordings", recordings, lambda case, f: metrics.covering([case.changes], f.changepoints, f.n)
        ).mean(0),
        "plain kinds": _scores("Plain cases", simulated, Case.is_met_by).mean(0),
        "signals": 100 * _scores("Signals", signals, lambda case, f: len(f.changes) == len(case.changes)).mean(0),
    }
    return study.table("rules", columns)


if __name__ == "__main__":
    main(run, __doc__, public_data.FOLDER)
