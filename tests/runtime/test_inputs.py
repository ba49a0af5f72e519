import tracemalloc

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cppjax
from cppjax import InputError, alarms, models

pytestmark = pytest.mark.quick

X = np.arange(6.0)
MISTAKES = [
    (lambda: cppjax.exact([]), "empty"),
    (lambda: cppjax.exact(3.0), "shape"),
    (lambda: cppjax.exact(["1", "2"]), "real numbers"),
    (lambda: cppjax.exact([1, None, "x"]), "'x'"),
    (lambda: cppjax.exact([1j]), "complex"),
    (lambda: cppjax.exact([[1, 2], [3]]), "lengths="),
    (lambda: cppjax.exact([[1, 2], [3, np.inf]]), "Series 1 is infinite at index 1"),
    (lambda: cppjax.exact([1e200, 0, -1e200]), "too large"),
    (lambda: cppjax.exact([1e200, 0], models.Normal()), "no finite evidence"),
    (lambda: cppjax.exact(X, hazard=0), "hazard"),
    (lambda: cppjax.exact(X, hazard=[0.5, 1]), "hazard"),
    (lambda: cppjax.exact(X, hazard=np.nan), "hazard"),
    (lambda: cppjax.exact([[1, 2]] * 2, hazard=[0.1] * 3), r"data \(2,\), hazard \(3,\)"),
    (lambda: cppjax.exact([[1, 2]] * 2, models.Normal([0, 1, 2])), r"mean \(3,\)"),
    (lambda: cppjax.exact(X, lengths=7), "lengths"),
    (lambda: cppjax.exact(X, lengths=2.5), "lengths"),
    (lambda: cppjax.exact([[1, 2], [1, -2]], "poisson"), "Series 1 has -2.0 at index 1.*such as Normal"),
    (lambda: cppjax.exact([1, 2.5], models.Poisson()), "2.5 at index 1.*such as LogNormal"),
    (lambda: cppjax.exact([1, 0], "log-normal"), "positive.*Poisson"),
    (lambda: cppjax.exact([[3, 2]], models.Binomial()), "number of trials"),
    (lambda: cppjax.exact([0, 9], models.Histogram([0, 1, 2])), "last edge"),
    (lambda: cppjax.exact([-1.0], models.Custom({"rate": dist.Gamma(1, 1)}, dist.Exponential)), "-1.0 at index 0"),
    (lambda: cppjax.exact(X, "gaussian"), "one of normal"),
    (lambda: cppjax.exact(X, 0.02), "model must be"),
    (lambda: cppjax.exact(X, models.Regression()), r"\(\.\.\., n, d\)"),
    (lambda: models.Normal(kappa=0), "kappa must be positive"),
    (lambda: models.Normal(mean="a"), "mean must be a number"),
    (lambda: models.NormalMean(sigma=[1, np.inf]), "sigma"),
    (lambda: models.Binomial(trials=2.5), "whole number"),
    (lambda: models.Histogram([0, 2, 1]), "above the one before"),
    (lambda: models.MultivariateNormal([0, 0], [[1, 2], [2, 1]]), "positive definite"),
    (lambda: models.Mixture([models.Normal(), models.Regression()]), "same columns"),
    (lambda: models.Custom({"a": dist.Normal()}, lambda b: dist.Normal(b)), "must take the arguments"),
    (lambda: cppjax.jacobi(X, sweeps=0), "sweeps"),
    (lambda: cppjax.jacobi(X, order="seidel"), "order"),
    (lambda: cppjax.jacobi(X, evidence="draw"), "key="),
    (lambda: cppjax.jacobi(X, "poisson", evidence="plugin"), "paper's rule"),
    (lambda: cppjax.Monitor("normal-shared-sigma"), "ties its segments"),
    (lambda: cppjax.pruned(X, candidates=2), "candidates"),
    (lambda: cppjax.exactly_one([1.0]), "no room"),
    (lambda: cppjax.predict([[1, 2]], models.Regression()), "known="),
    (lambda: cppjax.fit(X, learn="sigma"), "learn"),
    (lambda: cppjax.mcmc(np.zeros(1001), sampler="nuts"), "at most 1,000"),
    (lambda: alarms.calibrate(alarms.cusum, false_alarm=0.05), "horizon="),
    (lambda: alarms.cpp(X, side="up"), "first_mean"),
]


@pytest.mark.parametrize(("call", "cause"), MISTAKES, ids=[cause for _, cause in MISTAKES])
def test_a_mistake_names_its_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: cppjax.jacobi(x[:90_000]), "GB.*cppjax.exact"),
        (lambda x: cppjax.exact(x[:90_000], history=True), "GB.*history=True"),
        (cppjax.exact, "cppjax.pruned"),
    ],
)
def test_a_call_that_cannot_fit_is_refused_before_memory_is_taken(call, message, monkeypatch):
    monkeypatch.setenv("CPPJAX_MEMORY_GB", "8")
    x = np.zeros(200_000)
    tracemalloc.start()
    with pytest.raises(InputError, match=message):
        call(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * x.nbytes


def test_tables_and_masks_mean_what_they_say():
    x = np.array([[0, 1, np.nan, 5, 6], [3, 3, 2, 3, 9]])
    expected = cppjax.exact(x).last
    assert_allclose(cppjax.exact(pd.DataFrame(x.T).astype("Float64")).last, expected)
    assert_allclose(cppjax.exact(np.ma.masked_equal(np.nan_to_num(x, nan=-999), -999)).last, expected)
