import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cppjax
from cppjax import models
from tests import reference

X = cppjax.datasets.steps([0, 3], 5, seed=4)
MODEL = models.NormalMean(scale=2)


def posterior_of_the_mean(x):
    """Its mean and variance for a segment from each start, the last of which is empty."""
    variance = 1 / (0.25 + np.arange(len(x), -1, -1))
    return variance * np.append(np.cumsum(x[::-1])[::-1], 0), variance


@pytest.mark.parametrize("method", ["exact", "jacobi"])
def test_the_predictive_is_the_mixture_over_the_last_change(method):
    log_m = reference.normal_mean_evidence(X, scale=2)
    last = (
        reference.enumerate_all(10, log_m, 0.1)["last"]
        if method == "exact"
        else reference.jacobi(10, log_m, 0.1)[0][-1]
    )
    weights, (mean, variance) = np.append(0.9 * last, 0.1), posterior_of_the_mean(X)
    parts, values = stats.norm(mean, np.sqrt(1 + variance)), np.array([-1.0, 2.0, 4.5])
    how = {"method": method, "sweeps": 1 if method == "jacobi" else None}
    forecast = cppjax.predict(X, MODEL, 0.1, **how)
    assert_allclose(forecast.mean, weights @ mean)
    assert_allclose(forecast.log_prob(values), np.log(parts.pdf(values[:, None]) @ weights))
    assert_allclose(forecast.cdf(values), parts.cdf(values[:, None]) @ weights)
    assert_allclose(forecast.quantile(forecast.cdf(values)), values, atol=1e-6)
    assert forecast.cdf([-np.inf, np.inf]).tolist() == [0, 1]
    assert stats.kstest(forecast.sample(3000, key=0), lambda v: parts.cdf(v[:, None]) @ weights).pvalue > 1e-4
    assert_allclose(cppjax.score(np.append(X, 2.0), MODEL, 0.1, **how)[-1], forecast.log_prob(2.0))


def test_scores_sum_to_the_evidence():
    expected = reference.segmentations(10, reference.normal_mean_evidence(X, scale=2), 0.1)[2]
    assert_allclose(cppjax.score(X, MODEL, 0.1).sum(), expected)


@pytest.mark.quick
def test_a_batch_of_count_forecasts_has_whole_quantiles():
    forecast = cppjax.predict([[4, 6, 5], [50, 40, 45]], models.Poisson(2, 0.5), 1e-300)
    expected = stats.nbinom([17, 137], 3.5 / 4.5)
    levels = np.array([[0.05], [0.5], [0.99]])
    assert forecast.quantile(levels).tolist() == expected.ppf(levels).tolist()
    assert_allclose(forecast.cdf([3.5, 40]), expected.cdf([3, 40]))
    assert forecast.log_prob([-1, 2.5]).tolist() == [-np.inf, -np.inf]
    assert forecast.sample(7, key=0).shape == (7, 2)


def test_tracked_intervals_hold_their_share_of_the_posterior():
    tracked = cppjax.track(X, MODEL, 0.1, coverage=0.8)["mean"]
    for n in (3, 10):
        last = reference.enumerate_all(n, reference.normal_mean_evidence(X, scale=2), 0.1)["last"]
        mean, variance = (part[:-1] for part in posterior_of_the_mean(X[:n]))
        assert_allclose(tracked.mean[n - 1], last @ mean)
        below = [stats.norm(mean, variance**0.5).cdf(end[n - 1]) @ last for end in (tracked.low, tracked.high)]
        assert_allclose(below, [0.1, 0.9], atol=1e-7)


def test_a_batch_large_enough_for_several_chunks_a_launch():
    x, model = cppjax.datasets.steps([0, 2], 30, batch=(20_000,)), cppjax.models.NormalMean(scale=3)
    assert_allclose(cppjax.predict(x, model).cdf(1.0)[::2500], cppjax.predict(x[::2500], model).cdf(1.0))
