import warnings

import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import cppjax
from cppjax import models
from cppjax.testing import check_model
from tests.reference import segmentations, total_variation
from validation.examples import example
from validation.hard_cases import by_quadrature, nodes


@pytest.mark.slow
def test_custom_normal_and_poisson_match_their_closed_forms():
    x = cppjax.datasets.steps([0, 1, 0.2], [70, 70, 60], seed=1)
    x[50] = np.nan
    # mean = z sd gives the conjugate prior from two independent ones.
    normal = models.Custom(
        {"z": dist.Normal(0, 1), "var": dist.InverseGamma(2, 2)}, lambda z, var: dist.Normal(z * var**0.5, var**0.5)
    )
    counts = np.random.default_rng(0).poisson(np.repeat([[4, 6], [900, 920]], 100, -1))
    poisson = models.Custom(prior={"rate": dist.Gamma(1, 0.01)}, likelihood=lambda rate: dist.Poisson(rate))
    for data, custom, closed in ((x, normal, models.Normal(0, 1, 2, 2)), (counts, poisson, models.Poisson(1, 0.01))):
        posterior, right = (cppjax.exact(data, model, second_last=False) for model in (custom, closed))
        assert np.max(total_variation(posterior.last, right.last)) <= 0.01
        assert_allclose(posterior.log_evidence, right.log_evidence, atol=0.05)


@pytest.mark.slow
def test_the_draws_follow_a_posterior_far_narrower_than_the_prior():
    x = 300 + cppjax.datasets.steps([0, 0.02], 30, sigma=0.01)
    custom = models.Custom({"loc": dist.Normal(0, 1000)}, lambda loc: dist.Normal(loc, 0.01))
    closed = models.NormalMean(0.01, 0, 1000)
    assert total_variation(cppjax.jacobi(x, custom, sweeps=1).last, cppjax.jacobi(x, closed, sweeps=1).last) < 0.01
    assert abs(cppjax.smooth(x, custom).change - cppjax.smooth(x, closed).change).max() < 0.01


@pytest.mark.slow
def test_too_few_draws_warn():
    prior = {"loc": dist.Normal(0, 10), "scale": dist.LogNormal(0, 1)}
    with pytest.warns(cppjax.AccuracyWarning, match="4 nodes"):
        cppjax.exact(cppjax.datasets.steps([0, 1, 0, 1], 15), models.Custom(prior, dist.Normal, nodes=4), 0.2)


@pytest.mark.slow
def test_three_parameters_match_monte_carlo():
    prior = {"loc": dist.Normal(0, 2), "scale": dist.LogNormal(0, 0.5), "df": dist.Uniform(2, 10)}
    x, rng = np.array([0.3, -1.0, 4.0, 0.8]), np.random.default_rng(0)
    size = (200_000, 1)
    weights = stats.t(rng.uniform(2, 10, size), rng.normal(0, 2, size), rng.lognormal(0, 0.5, size)).pdf(x).prod(-1)
    log_evidence = cppjax.exact(x, models.Custom(prior, dist.StudentT), 1e-12, second_last=False).log_evidence
    assert abs(np.exp(log_evidence) - weights.mean()) < 4 * weights.std() / np.sqrt(200_000) + 0.01 * weights.mean()


@pytest.mark.slow
def test_a_likelihood_without_a_cdf_still_has_quantiles():
    model, x = example("custom von Mises", 12)
    forecast = cppjax.predict(x, model)
    grid = np.linspace(-np.pi, forecast.quantile(0.7), 401)
    assert_allclose(integrate.simpson(np.exp(forecast.log_prob(grid)), x=grid), 0.7, atol=1e-4)


@pytest.mark.slow
def test_spikes_are_not_changes_and_a_shift_beside_them_is():
    x = cppjax.datasets.steps([0, 2], 60, batch=(2,))
    x[1, 60:] -= 2
    x[:, [15, 35, 57, 63, 100]] += [10, -100, 1000, 30, -1000]
    shifted, flat = cppjax.smooth(x, "robust").best
    assert shifted.sum() == 1
    assert abs(shifted.argmax() - 60) <= 3
    assert not flat.any()


@pytest.mark.slow
def test_the_robust_model_passes_check_model():
    check_model(*example("robust", 10), tolerance=0.02, mcmc=False)


@pytest.mark.slow
def test_the_audits_own_noise_gives_a_batch_no_false_warning():
    # Among the many segments audited, a few lie four standard errors out by chance.
    rng, (count, n) = np.random.default_rng(0), (200, 12)
    segment = np.cumsum(rng.random((count, n)) < 0.1, 1)
    x = np.take_along_axis(rng.normal(0, 3, (count, n + 1)), segment, 1) + rng.standard_t(3, (count, n))
    model = models.Custom({"loc": dist.Normal(0, 3)}, lambda loc: dist.StudentT(3, loc, 1))
    with warnings.catch_warnings(action="error", category=cppjax.AccuracyWarning):
        posterior = cppjax.exact(x, model, 0.1, second_last=False)
    assert posterior.error.max() < 0.03

    worst, (loc, log_step) = posterior.error.argmax(), nodes((-30, 30, 200))
    log_m = by_quadrature(log_step + stats.norm(0, 3).logpdf(loc), stats.t(3).logpdf(x[worst, :, None] - loc))
    assert abs(posterior.log_evidence[worst] - segmentations(n, log_m, 0.1)[2]) < 0.02
