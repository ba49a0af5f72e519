import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cppjax
from cppjax import alarms, models
from tests import reference

X = 5 + 2 * cppjax.datasets.steps([0, -1.5, 1], 4, seed=5)
X[3] = np.nan
SIGNS = {"both": (1, -1), "up": (1,), "down": (-1,)}


def log_ratio(values, shift):
    return np.nansum(stats.norm(5 + shift, 2).logpdf(values[:, None]) - stats.norm(5, 2).logpdf(values[:, None]), 0)


@pytest.mark.parametrize("side", SIGNS)
def test_the_classical_statistics_equal_their_definitions(side):
    signs, sizes = np.array(SIGNS[side]), np.linspace(1, 12, 2201)
    glr, cusum, shiryaev = [], [], []
    for t in range(1, 13):
        glr.append(max(log_ratio(X[j:t], np.outer(signs, sizes).ravel()).max() for j in range(max(t - 5, 0), t)))
        cusum.append(max(0, *(log_ratio(X[j:t], 1.5 * signs).max() for j in range(t))))
        odds = sum(0.1 * 0.9 ** (j - t) * np.exp(log_ratio(X[j:t], 1.5 * signs)).mean() for j in range(1, t))
        shiryaev.append(odds / (1 + odds))
    assert_allclose(alarms.glr(X, 5, 2, min_shift=1, side=side, window=5)[4:], glr[4:], atol=1e-4)
    assert_allclose(alarms.cusum(X, 5, 2, shift=1.5, side=side), cusum, atol=1e-12)
    assert_allclose(alarms.shiryaev(X, 5, 2, shift=1.5, hazard=0.1, side=side), shiryaev, atol=1e-12)


@pytest.mark.parametrize("method", ["exact", "jacobi"])
def test_cpp_is_the_chance_of_a_change_and_its_sides_add_up(method):
    model, log_m = models.NormalMean(2, 5, 3, 5), reference.normal_mean_evidence(X, 2, 5, 3, 5)
    none = (
        reference.enumerate_all(8, log_m, 0.1)["last"][0]
        if method == "exact"
        else reference.jacobi(8, log_m, 0.1)[0][-1, 0]
    )
    sweeps = 1 if method == "jacobi" else None
    both, up, down = (alarms.cpp(X, model, 0.1, side=side, method=method, sweeps=sweeps) for side in SIGNS)
    assert_allclose(both[7], 1 - none)
    assert_allclose(up + down, both, atol=1e-12)
    assert down[7] > 5 * up[7]


def test_first_alarm():
    assert alarms.first_alarm([[0, 2, 3], [0, 0, 1], [5, np.nan, 0]], 1).tolist() == [1, -1, 0]


def test_calibrated_thresholds_hold_on_fresh_draws():
    rng = np.random.default_rng(99)
    fresh = alarms.cusum(rng.standard_normal((4000, 1000)))
    error = 4 * np.sqrt(2 * 0.05 * 0.95 / 4000)  # the calibration is as noisy as the test
    raised = alarms.first_alarm(fresh[:, :100], alarms.calibrate(alarms.cusum, false_alarm=0.05, horizon=100))
    assert abs(np.mean(raised >= 0) - 0.05) < error
    raised = alarms.first_alarm(fresh, alarms.calibrate(alarms.cusum, false_alarm=0.05, hazard=0.02))
    assert abs(np.mean((raised >= 0) & (raised < rng.geometric(0.02, 4000))) - 0.05) < error
    lengths = 1 + alarms.first_alarm(fresh, alarms.calibrate(alarms.cusum, run_length=60))
    assert abs(lengths.mean() - 60) < 4 * lengths.std() * np.sqrt(2 / 4000)
