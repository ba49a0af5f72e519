"""`compare(methods=)`, `from_run_lengths` and `calibration`."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cppjax
from cppjax import models
from tests import reference

N, MODEL, HAZARD = 12, models.NormalMean(scale=5), 0.05
X = cppjax.datasets.steps([0, 9], 6, batch=(2,), seed=1)
QUICKLY = {"draws": 200, "mcmc_on": 1}


def history_of(x):
    rows = [
        reference.enumerate_all(t, reference.normal_mean_evidence(x, scale=5), HAZARD)["last"] for t in range(1, N + 1)
    ]
    return np.array([np.pad(row, (0, N - len(row))) for row in rows])


RIGHT = np.stack([history_of(x) for x in X])
LATE = np.concatenate([RIGHT[:, :1], RIGHT[:, :1], RIGHT[:, :-2]], 1)


def blind(x, model, hazard):
    x[...] = 0  # which must harm no other method
    return np.broadcast_to(np.eye(x.shape[-1])[0], x.shape)


@pytest.fixture(scope="module")
def report():
    methods = {"blind": blind, "pruned": cppjax.pruned, "exact": cppjax.exact, "stored": RIGHT, "late $^$": LATE}
    frame = pd.DataFrame(X.T, pd.RangeIndex(2001, 2001 + N, name="year"), ["a", "b"])
    return cppjax.compare(
        frame, MODEL, HAZARD, methods=methods | {"early": np.r_["1", LATE[:, :-1], RIGHT[:, -1:]]}, **QUICKLY
    )


def test_the_errors_are_total_variations_from_enumeration(report):
    errors = report.errors
    assert errors.dims == ("method", "series", "time")
    assert_allclose(errors.loc["late $^$"], abs(LATE - RIGHT).sum(-1) / 2, atol=1e-9)
    assert errors.loc[["exact", "stored"]].max() < 1e-9
    assert errors.loc["blind", "b", 2012] == pytest.approx(1 - RIGHT[1, -1, 0])
    assert errors.loc["pruned"].notnull().sum() == 2


def test_each_method_has_a_row_and_a_verdict_on_the_whole_series(report):
    rows = report.to_frame().set_index("method")
    assert rows.loc[["late $^$", "stored"], "lag"].tolist() == [2, 0]
    assert rows.loc[["blind", "late $^$", "exact"], "other_change"].tolist() == [1, 2 / N, 0]
    assert rows["seconds"].notna().tolist() == [True] * 3 + [False] * 3
    assert [report.verdict[name] for name in ("blind", "pruned", "exact", "early")] == [
        "is off",
        "agrees at the end; no more is known",
        "agrees",
        "agrees at the end, but is off earlier",
    ]
    assert all(name in repr(report) for name in rows.index)
    figure = report.plot()
    assert [text.get_text() for text in figure.legends[0].get_texts()] == rows.index.tolist()
    assert figure._repr_png_()


def test_float32_is_held_against_float64_and_a_family_is_scaled():
    def narrow(x, model, hazard, history):
        assert isinstance(model, models.NormalMean)
        return cppjax.exact(x, model, hazard, history=history)

    x = (X[0] / 9).astype("f4")
    wide = cppjax.exact(x.astype(float), "normal-mean", history=True).history
    errors = cppjax.compare(x, "normal-mean", methods={"narrow": narrow, "wide": wide}, **QUICKLY).errors
    assert errors.loc["wide"].max() < 1e-12 < errors.loc["narrow"].max() < 1e-4


def test_a_ragged_batch_passes_its_lengths():
    options = QUICKLY | {"lengths": [N, 8]}
    errors = cppjax.compare(X, MODEL, HAZARD, methods={"exact": cppjax.exact}, **options).errors
    assert errors.max() < 1e-12 and errors.notnull().sum() == N + 8
    frame = pd.DataFrame(X.T, columns=["a", "b"])
    cut = cppjax.compare(frame, MODEL, HAZARD, methods={"exact": cppjax.exact}, **options)
    assert cut.verdict == {"exact": "agrees"}
    with pytest.raises(cppjax.InputError, match="must take lengths="):
        cppjax.compare(X, MODEL, HAZARD, methods={"blind": blind}, **options)


@pytest.mark.parametrize(
    ("answer", "fault"),
    [
        (RIGHT[:, :, :-1], "has the shape"),
        (0.9 * RIGHT[:, -1], "does not sum to 1"),
        (RIGHT.swapaxes(1, 2), "does not sum to 1"),
        (RIGHT[:, :, ::-1], "yet to come"),
        (2 * RIGHT - LATE, "negative"),
        (np.nan * RIGHT, "does not sum to 1"),
    ],
)
def test_an_answer_off_the_convention_is_refused(answer, fault):
    with pytest.raises(cppjax.InputError, match=f"'mine' .*{fault}.*from_run_lengths"):
        cppjax.compare(X, MODEL, HAZARD, methods={"mine": answer}, **QUICKLY)


def test_adams_and_mackays_matrix_becomes_the_history():
    runs, means, precisions = np.eye(N + 1), np.zeros(1), np.full(1, 1 / 25)
    for t, value in enumerate(X[0]):
        grown = runs[t, : t + 1] * stats.norm(means, np.sqrt(1 + 1 / precisions)).pdf(value)
        runs[t + 1, : t + 2] = np.append(HAZARD, (1 - HAZARD) * grown / grown.sum())
        means, precisions = (
            np.append(0, (precisions * means + value) / (precisions + 1)),
            np.append(1 / 25, precisions + 1),
        )
    assert_allclose(cppjax.from_run_lengths(runs[1:], shortest=1), RIGHT[0], atol=1e-12)
    with pytest.raises(cppjax.InputError, match="Transpose"):
        cppjax.from_run_lengths(runs[1:].T)


def test_the_command_takes_a_method_from_a_file(command, tmp_path):
    np.save(tmp_path / "x.npy", X[0])
    (tmp_path / "mine.py").write_text("def never(x, model, hazard):\n    return [1] + [0] * (len(x) - 1)\n")
    flags = "--model", "normal-mean", "--draws", 200, "--format", "json"
    code, out, _ = command("compare", tmp_path / "x.npy", "--method", f"{tmp_path / 'mine.py'}:never", *flags)
    assert code == 0
    assert [(row["method"], row["verdict"]) for row in json.loads(out)["methods"]] == [("never", "is off")]


def test_calibration_passes_exact_and_fails_a_method_that_is_too_sure():
    def too_sure(x, model, hazard):
        squared = cppjax.exact(x, model, hazard).last ** 2
        return squared / squared.sum(-1, keepdims=True)

    methods = {"too sure": too_sure, "solved": functools.partial(cppjax.pruned, candidates=32)}
    study = cppjax.calibration(models.NormalMean(scale=2), 0.1, methods=methods, n=N, series=1000)
    assert study.calibrated == {"exact": True, "too sure": False, "solved": True}
    bins = study.to_frame().query("method == 'exact'")
    assert (bins["count"] @ bins[["stated", "came_true"]]).tolist() == pytest.approx([1000, 1000])
    assert "not calibrated" in repr(study) and len(study.plot().axes) == 3
