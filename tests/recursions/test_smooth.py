import collections
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cppjax
from cppjax import models
from cppjax.recursions import backward
from cppjax.runtime import compiling
from tests import reference

X = cppjax.datasets.steps([0, 3, 1], [4, 3, 3], seed=3)
X[2] = np.nan
LOG_M = reference.normal_mean_evidence(X, scale=2)
EXPECTED = reference.enumerate_all(10, LOG_M, 0.2)


@pytest.fixture(scope="module")
def smoothed():
    return cppjax.smooth(X, models.NormalMean(scale=2), 0.2)


@pytest.mark.quick
def test_probabilities_best_segmentation_and_count_equal_enumeration(smoothed):
    assert_allclose(smoothed.change, EXPECTED["change"], atol=1e-12)
    assert_allclose(smoothed.log_evidence, EXPECTED["log_evidence"])
    assert smoothed.changepoints == EXPECTED["best"]
    assert_allclose(smoothed.count(), EXPECTED["count"], atol=1e-12)
    assert_allclose(smoothed.count(2), [*EXPECTED["count"][:2], EXPECTED["count"][2:].sum()], atol=1e-12)


def test_each_likely_segmentation_is_sampled_as_often_as_enumeration_says(smoothed):
    every, chances, _ = reference.segmentations(10, LOG_M, 0.2)
    draws = smoothed.sample(8000, key=0)
    for place in np.argsort(chances)[-10:]:
        share, chance = (draws == np.isin(np.arange(10), every[place])).all(-1).mean(), chances[place]
        assert abs(share - chance) < 4.5 * np.sqrt(chance * (1 - chance) / 8000)


def test_smoothed_parameters_equal_enumeration(smoothed):
    expected = np.zeros(10)
    for changes, chance in zip(*reference.segmentations(10, LOG_M, 0.2)[:2], strict=True):
        for a, b in itertools.pairwise((0, *changes, 10)):
            expected[a:b] += chance * np.nansum(X[a:b]) / (np.isfinite(X[a:b]).sum() + 0.25)
    assert_allclose(smoothed.parameters()["mean"], expected, atol=1e-12)


def test_checkpointed_stretches_equal_a_dense_backward_pass(monkeypatch):
    monkeypatch.setattr(backward, "STRETCH_CELLS", 1)
    monkeypatch.setenv("CPPJAX_CACHE_DIR", "")  # a stored program would not know of that
    monkeypatch.setitem(compiling._programs, False, collections.OrderedDict())
    x, lengths = cppjax.datasets.steps([0, 2, 0, 3], 50, batch=(3,)), [200, 64, 129]
    smoothed = cppjax.smooth(x, models.Normal(), lengths=lengths)
    history = cppjax.exact(x, models.Normal(), history=True).history
    for row, n in enumerate(lengths):
        ends = np.eye(201)[n]
        for k in range(n, 0, -1):
            ends[:200] += ends[k] * history[row, k - 1]
        assert_allclose(smoothed.change[row], np.pad(ends[1:n], (1, 200 - n)), atol=1e-12)


def test_a_series_too_long_to_keep_its_history_is_smoothed_as_its_halves_are():
    """A certain change cuts the posterior in two."""
    x, model = cppjax.datasets.steps([0, 1, 90, 91], 1100), cppjax.models.NormalMean(1, 45, 50)
    halves = cppjax.smooth(x.reshape(2, -1), model).change.ravel()
    halves[2200] = 1
    np.testing.assert_allclose(cppjax.smooth(x, model).change, halves, atol=1e-9)
