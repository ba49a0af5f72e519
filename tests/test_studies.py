"""Every study at its quick size, with made-up files in the layout of the public data."""

import json

import numpy as np
import pandas as pd
import pytest

import cppjax
from benchmarks import peers
from tests import reference
from validation import (
    atlas,
    bends,
    calibration,
    channels,
    delay,
    families,
    intervals,
    labelled,
    likelihoods,
    metrics,
    misfits,
    monitors,
    open_questions,
    panels,
    paper,
    plain,
    ranks,
    rules,
    streams,
    unknowns,
    unseen,
)
from validation.common import Study

pytestmark = pytest.mark.slow


@pytest.fixture
def study(tmp_path):
    x, series = cppjax.datasets.steps([20, 30], 60), tmp_path / "tcpd" / "datasets" / "step"
    series.mkdir(parents=True)
    (series / "step.json").write_text(json.dumps({"series": [{"raw": x.tolist()}]}))
    (tmp_path / "tcpd" / "annotations.json").write_text('{"step": {"1": [60]}}')
    (tmp_path / "tcpd" / "published_scores.json").write_text('{"default": {"cover": {"step": {}}}}')
    (tmp_path / "rtt").mkdir()
    pd.DataFrame({"rtt": x, "cp": np.arange(120) == 60}).to_csv(tmp_path / "rtt" / "1.csv", sep=";")
    (tmp_path / "recordings").mkdir()
    (tmp_path / "recordings" / "desc.txt").write_text("step,10,60\n")
    np.savetxt(tmp_path / "recordings" / "step.txt", x)
    (tmp_path / "skab").mkdir()
    run = pd.DataFrame({"a": x, "b": x[::-1], "anomaly": 0, "changepoint": np.arange(120) == 60})
    run.to_csv(tmp_path / "skab" / "1.csv", sep=";", index=False)
    return Study(tmp_path, quick=True, data=tmp_path)


def test_metrics_on_worked_examples():
    assert metrics.covering([[5], []], [4], 10) == pytest.approx(((5 * 4 / 5 + 5 * 5 / 6) / 10 + 0.6) / 2)
    assert metrics.f1([[10, 30], [10]], [12, 50]) == pytest.approx(2 * (2 / 3) * (5 / 6) / (2 / 3 + 5 / 6))
    assert metrics.f2([10, 12, 40], [11, 14, 20, 30]) == pytest.approx(5 * 0.5 * (2 / 3) / (4 * 0.5 + 2 / 3))


def test_the_numpy_peer_computes_the_same_recursion():
    x = cppjax.datasets.steps([0, 2], 6)
    assert peers.numpy_jacobi(x) == pytest.approx(reference.jacobi(12, reference.normal_evidence(x), 0.02)[0][-1])
    log_m = reference.normal_evidence(4 * x)
    history, _, solved = reference.swept(12, log_m, 0.02, solution=reference.exact_history(12, log_m, 0.02))
    assert solved.any()
    assert peers.numpy_jacobi(4 * x, solves=True) == pytest.approx(history[-1])


def test_labelled(study):
    tcpd, rtt, recordings, skab = labelled.run(study)
    assert skab["F1"].tolist() == [1, 1]
    assert recordings["covering"].tolist() == [1, 1, 0.5]
    assert tcpd["F1"].tolist() == pytest.approx([1, 1, 2 / 3])
    assert rtt["median F2"].min() == 1


def test_plain_cases(study):
    cases, *_, signals = plain.run(study)
    assert cases["cppjax"].iloc[-1] >= 0.9 > cases["ruptures PELT"].iloc[-1]
    assert signals["cppjax"].iloc[-1] >= 75


def test_unseen_kinds(study):
    overall = unseen.run(study).iloc[-1]
    # Three standard errors of 20 series below the full study's share.
    assert overall["cppjax"] >= 0.97 - 3 * (0.97 * 0.03 / 20) ** 0.5 > overall["ruptures PELT"]


def test_misfits(study):
    overall = misfits.run(study)[0].iloc[-1]
    assert overall["one above 0.95"] < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 60)
    assert overall["steps found"] > 0.8 - 3 * np.sqrt(0.8 * 0.2 / 30)


def test_bends(study):
    table = bends.run(study)
    assert table["cppjax"].min() >= 75
    assert table["skchange"].max() >= 50


def test_channels(study):
    assert channels.run(study)["right"].min() == 1


def test_panels(study):
    calibration, false, faint = panels.run(study)
    common = calibration[calibration["count"] >= 200]
    chance = np.sqrt(common["mean"] / common["count"])  # where nothing happened, the measured error is too small
    assert len(common) >= 3
    assert (
        abs(common["share that happened"] - common["mean"]) < 4 * np.maximum(common["standard error"], chance)
    ).all()
    assert not false["panel: an event"].any() and faint["events found"].all()


def test_intervals(study):
    assert abs(intervals.run(study)["its interval covers"][0] - 0.9) < 3 * np.sqrt(0.09 / 60)


def test_rules(study):
    worth = rules.run(study).set_index("left out")["plain kinds"]
    assert worth["nothing"] == worth["outline"] == 1 > worth["repeated steps"]
    assert len(rules.RULES) == 5  # as the manual says


def test_unknowns_and_ranks(study):
    row = unknowns.run(study).iloc[0]
    assert float(row["TV"]) < float(row["its error"]) < 0.005
    assert ranks.run(study)["least p"][0] > 1e-4


def test_likelihoods(study):
    closed, sampled = (frame.iloc[0] for frame in likelihoods.run(study))
    assert closed["mean TV"] < 0.01
    assert closed["share above their estimate"] <= 0.25
    assert sampled["TV from MCMC"] < 4 * sampled["MCMC's error"] + sampled["estimated error"]


def test_delay(study):
    delays = delay.run(study).set_index("method")["delay"]
    assert 1 < delays["Shiryaev (bound)"] < delays["GLR"]


def test_paper(study):
    medians = paper.run(study).set_index("median of")
    # The paper's evidence favours changes: it doubts an old one, and sees a second where exact does not.
    assert medians.loc["P(at least two changes)", "paper"] > medians.loc["P(at least two changes)", "exact"]
    assert medians.loc["P(i+) within 2 years of 1899, at k = 40", "exact"] > 0.5
    assert (study.output / "paper.png").exists()


def test_atlas(study):
    errors = atlas.run(study).groupby(["jump", "sweeps"])["error"].mean()
    assert errors[0.5, 20] < errors[0.5, 1] < errors[8, 1]


def test_calibration(study):
    assert abs(calibration.run(study)["90% interval covers"][0] - 0.9) < 4 * np.sqrt(0.09 / 500)


def test_open_questions(study):
    tracking, collapse, correlation = open_questions.run(study)
    assert tracking["RMS error of the mean"][0] < tracking["RMS error of the mean"][2]
    assert collapse["at its end"][2] < collapse["at its end"][0]
    assert correlation["within segments"][0] < correlation["median lag-1 correlation, whole"][0]


def test_families(study):
    row = families.run(study).iloc[0]
    assert row["TV from exact"] < 4 * row["expected TV"]


def test_streams(study):
    pruning, precision = streams.run(study)
    assert float(pruning["worst"][0]) < 0.05
    assert precision["mode's distance from it"].abs().max() <= 5


def test_monitors(study):
    nulls, delays, further = monitors.run(study)
    # tests/monitoring/test_false_alarms.py holds every kind to the promised rate, at a size that can show a miss.
    assert nulls["share that then see a large step"][0] == further["share that then see a large step"][0] == 1
    assert max(delays["Monitor: median delay"][0], delays["FOCuS: median delay"][0]) < 24
