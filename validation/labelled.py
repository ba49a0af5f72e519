"""`detect` on the Turing Change Point Dataset, round-trip times, recordings and a pump, beside ruptures."""

import numpy as np
import pandas as pd

import cppjax
from validation import metrics, peers, public_data
from validation.common import Study, grid, main, steps_of

PUMP_MARGIN = 60


def _recordings(study: Study) -> pd.DataFrame:
    recordings = public_data.recordings(study.data).values()
    methods = {
        "cppjax": lambda x: cppjax.detect(x).changepoints,
        "ruptures PELT": peers.pelt,
        "no change": lambda x: [],
    }
    rows = [
        {"method": name, "covering": np.mean([metrics.covering([marks], method(x), len(x)) for x, marks in recordings])}
        for name, method in steps_of(methods.items(), "Recordings")
    ]
    return study.table("recordings", rows)


def _pump(study: Study) -> pd.DataFrame:
    """A labelled change is found if one is reported within the margin. Counts are pooled over the runs."""
    runs, rows = public_data.skab(study.data).values(), []
    methods = {
        "cppjax": lambda table: cppjax.detect(table, multivariate=True).changepoints,
        "ruptures PELT": lambda table: peers.pelt(table.select_dtypes("number").to_numpy()),
    }
    for name, method in steps_of(methods.items(), "SKAB"):
        pairs = [(marks, method(table)) for table, marks in runs]
        labelled, reported = (sum(len(pair[side]) for pair in pairs) for side in (0, 1))
        hits = sum(
            any(abs(mark - index) <= PUMP_MARGIN for index in indices) for marks, indices in pairs for mark in marks
        )
        rows.append(
            {
                "method": name,
                "labelled": labelled,
                "reported": reported,
                "found": hits,
                "F1": 2 * hits / (labelled + reported),
            }
        )
    return study.table("skab", rows)


def run(study: Study) -> tuple[pd.DataFrame, ...]:
    scored, rows = public_data.tcpd_scored(study.data), []
    for name, (x, marks) in steps_of(public_data.tcpd(study.data).items(), "TCPD"):
        by_method = {
            "cppjax": cppjax.detect(x, multivariate=x.ndim > 1).changepoints,
            "ruptures PELT": peers.pelt(x),
            "no change": [],
        }
        group = "the scored series" if name in scored else "the others"
        rows += [
            {
                "series": group,
                "name": name,
                "method": method,
                "F1": metrics.f1(marks, reported),
                "covering": metrics.covering(marks, reported, len(x)),
            }
            for method, reported in by_method.items()
        ]
    tcpd = pd.DataFrame(rows)
    means = tcpd.groupby(["series", "method"], sort=False).agg(
        count=("name", "size"), F1=("F1", "mean"), covering=("covering", "mean")
    )

    traces = public_data.rtt(study.data)
    series = {name: x for name, (x, _) in traces.items()}
    # In this order, a method has the same colour in both plots.
    methods = {
        "cppjax, default": lambda: [f.changepoints for f in cppjax.detect(series)],
        "ruptures PELT": lambda: [peers.pelt(x) for x in series.values()],
        'cppjax, model="histogram"': lambda: [f.changepoints for f in cppjax.detect(series, "histogram")],
    }
    scores = {
        name: [metrics.f2(marks, reported) for (_, marks), reported in zip(traces.values(), method(), strict=True)]
        for name, method in steps_of(methods.items(), "RTT")
    }

    figure, (left, right) = grid(1, 2, height=4.6)
    tcpd.pivot(index="name", columns="method", values="F1").drop(columns="no change").plot.barh(
        ax=left, fontsize=7, width=0.8
    )
    left.set(title="TCPD", xlabel="F1", ylabel="", xlim=(0, 1))
    left.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2, frameon=False)
    for name, by_trace in scores.items():
        right.plot(np.sort(by_trace), np.linspace(0, 1, len(by_trace)), ".-", label=name)
    right.set(title="Round-trip times", xlabel="F2", ylabel="share of traces at or below")
    right.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2, frameon=False)
    study.figure("labelled", figure)
    summary = [
        {"method": name, "median F2": np.median(by_trace), "mean F2": np.mean(by_trace)}
        for name, by_trace in scores.items()
    ]
    return study.table("tcpd", means.reset_index()), study.table("rtt", summary), _recordings(study), _pump(study)


if __name__ == "__main__":
    main(run, __doc__, public_data.FOLDER)
