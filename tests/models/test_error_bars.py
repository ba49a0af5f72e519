import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import cppjax
from cppjax import InputError, models
from cppjax.testing import check_model
from tests import reference

Y = np.array([0.3, -0.5, 0.2, 3.1, 2.5, 2.2, 3.4, -0.9])
BARS = np.array([1, 0.2, 3, 0.5, np.nan, 1.5, 0.1, 2])
Z = np.array([1.0, 4, 2, 3, 0, 1, 2, 5])


def law_of(name, a, rows):
    """A segment's values are jointly normal, or jointly t, with the squared bars on the diagonal."""
    noise, ones = np.diag(BARS[rows] ** 2), np.ones((len(rows),) * 2)
    if name == "NormalMean":
        return stats.multivariate_normal(ones[0], 0.8**2 * noise + 4 * ones)
    slope = {"Normal": 0 * rows, "Trend": rows - a, "Regression": Z[rows] - 2}[name]
    return stats.multivariate_t(ones[0], 2 / 3 * (noise + ones / 0.3 + np.outer(slope, slope) / 5), df=6)


MODELS = {
    "NormalMean": models.NormalMean(0.8, 1, 2, errors=True),
    "Normal": models.Normal(1, 0.3, 3, 2, errors=True),
    "Trend": models.Trend(1, 0.3, 3, 2, slope_kappa=5, errors=True),
    "Regression": models.Regression(1, 0.3, 3, 2, slope_kappa=[5], centre=[2], errors=True),
}


def rows_for(name, y=Y, bars=BARS):
    return np.column_stack([y, *[Z] * (name == "Regression"), bars])


@pytest.mark.parametrize("name", MODELS)
def test_against_scipy(name):
    def log_m(a, b):
        rows = a + np.flatnonzero(np.isfinite(BARS[a:b]))
        return law_of(name, a, rows).logpdf(Y[rows]) if len(rows) else 0.0

    right, posterior = reference.enumerate_all(8, log_m, 0.2), cppjax.exact(rows_for(name), MODELS[name], 0.2)
    np.testing.assert_allclose(posterior.last, right["last"], atol=1e-9)
    assert posterior.log_evidence == pytest.approx(right["log_evidence"])
    np.testing.assert_allclose(cppjax.smooth(rows_for(name), MODELS[name], 0.2).change, right["change"], atol=1e-9)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_the_prior_and_likelihood_describe_the_same_model(name):
    check_model(MODELS[name], rows_for(name, bars=np.nan_to_num(BARS, nan=1)), mcmc=False)


@given(st.floats(-3, 3), st.floats(-3, 3))
def test_a_scaled_model_minds_neither_the_units_of_the_values_nor_those_of_the_bars(of_values, of_bars):
    def last(x):
        return cppjax.exact(x, models.Normal.scaled(x, errors=True), 0.2).last

    np.testing.assert_allclose(last(rows_for("", Y * 10**of_values, BARS * 10**of_bars)), last(rows_for("")), atol=1e-9)


@pytest.mark.parametrize("bar", [0, -1])
@pytest.mark.parametrize("name", MODELS)
def test_a_bar_that_is_not_positive_is_named(name, bar):
    with pytest.raises(InputError, match=f"error bar {bar} in row 5"):
        cppjax.exact(rows_for(name, bars=np.where(np.arange(8) == 5, bar, BARS)), MODELS[name])


def test_a_wild_value_with_a_wide_bar_is_no_change():
    x = np.column_stack([cppjax.datasets.steps([0, 5], 30), np.ones(60)])
    x[12] = 40, 30
    assert cppjax.detect(x, models.NormalMean(scale=5, errors=True)).changepoints == [30]
    smoothed = cppjax.smooth(x, models.NormalMean(dist.HalfNormal(2), scale=5, errors=True))
    assert smoothed.changepoints == [30]
    assert smoothed.shared["sigma"].quantile(0.001) < 1 < smoothed.shared["sigma"].quantile(0.999)
