import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cppjax
from cppjax import models, stream
from cppjax.recursions import filter as filtering
from cppjax.runtime import long_series


@pytest.mark.quick
def test_pruned_equals_exact_until_the_candidates_run_out():
    x = cppjax.datasets.steps([0, 2, 0], 30)
    posterior = cppjax.pruned(x, models.Normal(), candidates=40, lengths=[40, 90])
    right = cppjax.exact(x, models.Normal(), lengths=[40, 90])
    assert_allclose(posterior.last[0], right.last[0], atol=1e-12)
    assert_allclose(posterior.second_last[0], right.second_last[0], atol=1e-12)
    assert posterior.merged[0] == 0 < posterior.merged[1]
    assert_allclose([posterior.last[1].sum(), posterior.second_last[1].sum()], 1)
    assert abs(np.cumsum(posterior.second_last[1] - right.second_last[1])).max() < 0.05


@pytest.mark.parametrize(("means", "length", "bound"), [([0, 1] * 15, 200, 0.005), ([0, 0.25, 0], 2000, 0.03)])
def test_the_kolmogorov_distance_from_exact_is_small(means, length, bound):
    x, options = cppjax.datasets.steps(means, length, batch=(4,)), {"second_last": False}
    posterior, right = (method(x, models.Normal(), 1 / length, **options) for method in (cppjax.pruned, cppjax.exact))
    assert abs(np.cumsum(posterior.last - right.last, -1)).max(-1).mean() <= bound


def test_working_in_stretches_changes_nothing(monkeypatch):
    x = cppjax.datasets.steps([0, 2, 0], 30)
    options = {"candidates": 40, "lengths": [33, 90]}
    whole = cppjax.pruned(x, models.Normal(), **options)
    monkeypatch.setattr(long_series, "STRETCH", 27)
    parts = cppjax.pruned(x, models.Normal(), **options)
    for name in ("last", "second_last", "changed", "log_evidence", "merged"):
        assert_allclose(getattr(parts, name), getattr(whole, name), atol=1e-12)


def test_smoothing_on_pruned_matches_exact_smoothing():
    x = cppjax.datasets.steps([0, 4, 1, 5], 150)
    smoothed, right = (cppjax.smooth(x, models.Normal(), 0.005, candidates=k) for k in (64, None))
    assert smoothed.changepoints == right.changepoints
    assert abs(smoothed.change - right.change).max() < 0.02
    assert abs(smoothed.parameters()["mean"] - right.parameters()["mean"]).max() < 0.1


def test_init_and_step_in_a_scan_equal_pruned():
    x, model = cppjax.datasets.steps([0, 2], 60), models.Normal()
    with jax.enable_x64(True):
        state, scores = jax.lax.scan(lambda s, v: stream.step(s, v, model, 0.02), stream.init(model, candidates=32), x)
    posterior = cppjax.pruned(x, model, candidates=32)
    assert_allclose(
        np.exp(np.asarray(state.log_weight)), np.add.reduceat(posterior.last, np.asarray(state.low)), atol=1e-12
    )
    assert_allclose(np.sum(np.asarray(scores)), posterior.log_evidence)


def test_any_number_of_candidates_makes_whole_blocks():
    for candidates in range(8, 1200):
        slots = filtering.slots_for(candidates)
        assert candidates <= slots <= 1.15 * candidates
        assert slots % filtering.block_size(slots) == 0
