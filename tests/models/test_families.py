import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import cppjax
from cppjax import models
from cppjax.io import stored_models
from cppjax.numerics import linalg as _triangular
from cppjax.numerics import special as _special
from cppjax.testing import check_model
from cppjax.truth import enumerate_segmentations, fit_pseudo_prior
from tests import reference
from tests.marks import slow_but_for
from validation.examples import EXAMPLES, example

CLOSED_FORM = [name for name in EXAMPLES if name not in ("normal-shared-sigma", "robust") and "custom" not in name]


def test_every_family_has_an_example():
    assert set(models.FAMILIES) - set(EXAMPLES) == {"joined-trend"}  # which has tests of its own


@pytest.mark.parametrize("name", slow_but_for(CLOSED_FORM, "normal", "poisson"))
def test_each_family_passes_check_model_and_works_everywhere(name):
    model, x = example(name, 10)
    check_model(model, x, mcmc=False)
    x = x.copy()
    x[3] = np.nan
    listed = enumerate_segmentations(x, model, 0.2)
    assert_allclose(cppjax.jacobi(x, model, 0.2, tol=1e-12).last, listed.last, atol=1e-7)
    assert_allclose(cppjax.smooth(x, model, 0.2).change, listed.change, atol=1e-9)
    assert repr(stored_models.from_plain(stored_models.to_plain(model))) == repr(model)


@pytest.mark.parametrize(
    "name", ["log-normal", "gamma", "negative-binomial", "binomial", "histogram", "level-or-trend", "channels"]
)
@pytest.mark.slow
def test_samples_of_the_predictive_follow_its_cdf(name):
    model, x = example(name, 10)
    forecast = cppjax.predict(x, model, 0.2, known=x[-1, 1:] if model.given else None)
    middle = forecast.quantile(0.6)
    chance, share = forecast.cdf(middle), (forecast.sample(2000, key=0) <= middle).mean(0)
    assert np.all(chance >= 0.6 - 1e-9)
    assert np.all(forecast.cdf(middle - 1e-4) < 0.6)
    assert np.all(abs(share - chance) <= 4.5 * np.sqrt(chance * (1 - chance) / 2000) + 1e-9)


@pytest.mark.parametrize("name", models.FAMILIES)
def test_each_family_scales_a_usable_prior_to_each_series(name):
    _, x = example(name.removeprefix("joined-"), 10)
    x = np.stack([x, x[::-1], np.full_like(x, np.nan)])
    x[0, 2] = np.nan
    together, alone = (
        cppjax.runtime.preparation.prepare(data, name, 0.1, takes_unknowns=True, takes_joined=True).series.model
        for data in (x, x[1])
    )
    if name != "robust":
        for ours, theirs in zip(jax.tree.leaves(together), jax.tree.leaves(alone), strict=True):
            assert_allclose(ours[1], theirs[0])
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(together))


class WrongEvidence(models.Poisson):
    def log_evidence(self, stats):
        return super().log_evidence(stats) - stats.log_constant


class WrongScore(models.Poisson):
    def log_predictive(self, stats, value, at):
        return 1.01 * super().log_predictive(stats, value, at)


class WrongPredictive(models.Poisson):
    def predictive(self, stats, at):
        return dist.Poisson((self.shape + stats.left) / (self.rate + stats.right))


@pytest.mark.parametrize(
    ("family", "check"),
    [(WrongEvidence, "numerical integration"), (WrongScore, "^log_predictive"), (WrongPredictive, "^predictive")],
)
def test_check_model_rejects_broken_models(family, check):
    with pytest.raises(AssertionError, match=check):
        check_model(family(3.0, 1.0), [1, 4, 2, 0, 7, 9, 6, 8], mcmc=False)


def test_the_log_normal_evidence_has_its_jacobian():
    x = np.exp(cppjax.datasets.steps([0, 2], 4))
    expected = reference.segmentations(8, reference.normal_evidence(np.log(x)), 0.02)[2] - np.log(x).sum()
    assert_allclose(cppjax.exact(x, models.LogNormal()).log_evidence, expected)


def test_regression_recovers_least_squares():
    rng = np.random.default_rng(0)
    covariates = rng.normal(size=(40, 2))
    y = 3 + covariates @ [2, -1] + rng.normal(size=40)
    model = models.Regression(kappa=1e-9, slope_kappa=[1e-9, 1e-9])
    estimates = cppjax.smooth(np.column_stack([y, covariates]), model, 1e-100).parameters()
    expected = np.linalg.lstsq(np.column_stack([np.ones(40), covariates]), y)[0]
    assert_allclose([estimates["intercept"][0], *estimates["slope"][0]], expected, atol=1e-6)


def test_a_mixture_reports_which_model_each_segment_chose():
    x = np.append(np.zeros(30), 5 + 0.5 * np.arange(30)) + cppjax.datasets.steps([0], 60, sigma=0.5)
    choice = cppjax.smooth(x, "level-or-trend").parameters()["choice"]
    assert choice[10, 0] > 0.8
    assert choice[50, 1] > 0.99


def test_channels_use_the_rest_of_a_row_with_a_gap():
    x = cppjax.datasets.steps([0, 2], 4, batch=(2,)).T
    x[2, 0] = x[5, 1] = np.nan
    parts = [reference.normal_evidence(column) for column in x.T]
    expected = reference.enumerate_all(8, lambda a, b: parts[0](a, b) + parts[1](a, b), 0.02)["last"]
    assert_allclose(cppjax.exact(x, models.Channels([models.Normal()] * 2)).last, expected, atol=1e-12)


def test_the_multivariate_predictive_is_scipys_t():
    model, value = models.MultivariateNormal([1, 2], [[2, 0.5], [0.5, 1]], 0.5, 3), np.array([0.3, 2.8])
    expected = stats.multivariate_t([1, 2], model.scale * 3 / 4, df=4).logpdf(value)
    assert_allclose(cppjax.exact([value], model).log_evidence, expected)


@pytest.mark.parametrize("d", [1, 3, 7])
def test_small_factors_and_solves_equal_numpys(d):
    rows = np.random.default_rng(d).normal(size=(d, d + 2))
    lower = np.linalg.cholesky(rows @ rows.T)
    with jax.enable_x64(True):
        assert_allclose(_triangular.cholesky(rows @ rows.T), lower)
        assert_allclose(_triangular.solve(lower, rows.T), np.linalg.solve(lower, rows).T)


@pytest.mark.parametrize("name", ["multivariate-normal", "regression"])
def test_nothing_calls_lapack_whose_batches_can_deadlock(name):
    model, x = example(name, 10)

    def everything(model, x):
        forecast = cppjax.predict(x, model, known=x[-1, 1:] if model.given else None)
        value = forecast.sample(1, key=0)[0]
        return forecast.log_prob(value), cppjax.smooth(x, model).parameters(), fit_pseudo_prior(x, model, 0.1)

    assert "lapack" in jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2)).as_text()
    assert "lapack" not in jax.jit(everything).lower(model, x).as_text()


@given(st.floats(-35, 35), st.sampled_from([np.float32, np.float64]))
def test_the_fast_logarithms_are_accurate_to_rounding(exponent, dtype):
    x, tolerance = np.array(10.0**exponent, dtype), 4 * np.finfo(dtype).eps
    with jax.enable_x64(True):
        assert_allclose(_special.log(x), np.log(float(x)), rtol=tolerance)
        assert_allclose(_special.log1p(x), np.log1p(float(x)), rtol=tolerance)


@given(st.floats(-3, 9), st.sampled_from([0, 0.5, 1, 7, 30]))
def test_log_rising_does_not_cancel(exponent, step):
    with jax.enable_x64(True):
        a = np.float64(10.0**exponent)
        expected = np.log(a + np.arange(step)).sum() if step % 1 == 0 else np.log(special.poch(a, step))
        assert_allclose(_special.log_rising(a, step), expected, rtol=1e-10, atol=1e-11)
