import numpy as np
import pytest
from scipy import optimize

import cppjax
from cppjax import models, truth
from tests import reference


def test_fit_finds_scipys_maximum_for_each_series():
    x = np.array([[0, 0.2, 5, 5.1, 4.8, -3, -3.2, -2.9], [0, 9, 9.3, 1, 1.2, 7, 7.1, -4]])
    fitted = cppjax.fit(x, models.NormalMean(0.5), 0.1, learn=["hazard", "scale"])
    assert fitted.converged.all()
    for row, series in enumerate(x):
        best = optimize.minimize(
            lambda p, s=series: -reference.segmentations(8, reference.normal_mean_evidence(s, 0.5, 0, p[1]), p[0])[2],
            [0.3, 4],
            bounds=[(0.01, 0.99), (0.1, 20)],
        )
        assert [fitted.hazard[row], fitted.model.scale[row]] == pytest.approx(best.x, rel=0.01)
        assert fitted.log_evidence[row] == pytest.approx(-best.fun, abs=1e-4)


def test_a_pooled_fit_recovers_the_hazard_and_prior():
    x, changes = truth.simulate(models.NormalMean(1, 10, 5), 40, 0.1, batch=(32,))
    fitted = cppjax.fit(x, "normal-mean", pooled=True)
    segments = changes.sum() + 32
    assert fitted.converged
    assert abs(fitted.hazard - 0.1) < 5 * np.sqrt(0.09 / changes.size)
    assert abs(fitted.model.mean - 10) < 5 * 5 / np.sqrt(segments)
    assert abs(fitted.model.sigma - 1) < 5 / np.sqrt(2 * x.size)


def test_rank_puts_the_generating_family_first():
    x = np.random.default_rng(0).lognormal(0, 1.5, 60)
    table = cppjax.rank(x, ["normal", "log-normal"])
    assert table["model"].tolist() == ["log-normal", "normal"]
    assert table["probability"][0] > 0.99
    assert table["wins"].tolist() == [1, 0]
