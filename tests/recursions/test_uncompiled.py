"""The NumPy path for small jobs, against enumeration and against the compiled kernel."""

import collections

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cppjax
from cppjax import models
from cppjax.recursions import uncompiled
from cppjax.runtime import jobs, small_jobs
from cppjax.runtime.preparation import prepare
from cppjax.selection.noises.rates import NumpyBinomial, NumpyPoisson
from cppjax.selection.noises.segment_regression import SegmentRegression
from tests import reference

X = cppjax.datasets.steps([0, 2, -1, 0.5], 50, seed=5)
X[[0, 70, 71]] = np.nan
COUNTS = np.column_stack([np.clip(np.round(X + 2), 0, 6), 6 + np.arange(200) % 3])


@given(st.lists(st.floats(-30, 30) | st.just(np.nan), min_size=1, max_size=8), st.floats(0.001, 0.6))
def test_it_equals_enumeration(values, hazard):
    x = np.array(values)
    smoothed = uncompiled.smooth(prepare(x, models.Normal(), hazard).one(0), None)
    log_m = reference.normal_evidence(x)
    assert_allclose(smoothed["change"], reference.enumerate_all(len(x), log_m, hazard)["change"], atol=1e-9)
    assert smoothed["log_evidence"] == pytest.approx(reference.segmentations(len(x), log_m, hazard)[2], abs=1e-9)


def lines():
    rows = np.random.default_rng(0).uniform(0.5, 1.5, (200, 20))
    rows[:, [3, 7]], rows[:, [13, 17]] = np.nan_to_num(X)[:, None], np.nan_to_num(X)[::-1, None]
    rows[30], rows[90, :10] = np.nan, np.nan
    return rows, SegmentRegression([[0.1, 50], [0.2, 20]], [2, 1], [1, 0])


@pytest.mark.parametrize("slots", [None, 32])
@pytest.mark.parametrize(
    ("x", "model"),
    [
        (X, models.Normal(0, 0.2, 2, 2)),
        (np.clip(np.round(X + 1), 0, 3), models.Categorical([0.5] * 4)),
        lines(),
        (COUNTS, NumpyPoisson(2, 3, exposure=True)),
        (COUNTS, NumpyBinomial(2, 3)),
    ],
    ids=["normal", "categorical", "regression", "poisson", "binomial"],
)
def test_it_equals_the_compiled_kernel(x, model, slots):
    batch = prepare(x, model, 0.02)
    ours, theirs = uncompiled.smooth(batch.one(0), slots), jobs.run_smooth(batch, slots)
    for name, value in ours.items():
        assert_allclose(value * 1.0, theirs[name][0] * 1.0, atol=1e-9, err_msg=name)


def test_detect_compiles_only_once_that_pays_and_then_answers_alike(monkeypatch):
    batches, compiled = [], jobs.run_smooth
    monkeypatch.setattr(small_jobs, "_values_seen", collections.Counter())
    monkeypatch.setattr(small_jobs, "MOST_VALUES", 300)
    monkeypatch.setattr(jobs, "run_smooth", lambda batch, slots: batches.append(batch) or compiled(batch, slots))
    first = cppjax.detect(X)[0]
    assert not batches
    second = cppjax.detect(X)[0]
    assert len(batches) == 1
    assert first.changepoints == second.changepoints != []
    assert_allclose(first.probability, second.probability, atol=1e-9)
