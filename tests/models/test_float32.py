"""Segments so long that float32 can barely add one more value to their sums."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cppjax import models
from cppjax.models.base import Context

AT = Context(np.float32(1), np.False_, np.zeros(0, np.float32), np.zeros(0, np.float32))
LEAST_MEMORY = 2**19

# A model, the law of its values, and how many parameters it estimates.
CASES = {
    "normal": (models.Normal(), stats.norm(3, 2), 2),
    "strong prior": (models.Normal(3, 1, 1e6, 4e6), stats.norm(3, 2), 2),
    "trend": (models.Trend(), stats.norm(3, 2), 2),
    "gamma": (models.Gamma(known_shape=4.3), stats.gamma(4.3, scale=2), 1),
    "poisson": (models.Poisson(), stats.poisson(4.3), 1),
    "bernoulli": (models.Bernoulli(), stats.bernoulli(0.3), 1),
    "negative-binomial": (models.NegativeBinomial(dispersion=4.3), stats.nbinom(4.3, 0.4), 1),
    "categorical": (models.Categorical([1, 1, 1]), stats.binom(2, 0.6), 2),
    "multivariate": (
        models.MultivariateNormal([0, 0], np.eye(2)),
        stats.multivariate_normal([3, 3], [[4, 2], [2, 3]]),
        5,
    ),
}


def absorb(model, x):
    return jax.lax.scan(lambda held, value: (model.add(held, value, AT), None), model.empty(np.False_), x)[0]


def test_statistics_survive_more_than_two_to_the_24_values():
    x = 3 + 2 * np.random.default_rng(0).standard_normal(2**24 + 2**21, np.float32)
    model = jax.tree.map(np.float32, models.Normal())
    law = model.predictive(absorb(model, x), AT)
    assert_allclose([law.loc, law.scale], [3, 2], atol=0.01)


@pytest.mark.parametrize("name", CASES)
def test_the_predictive_is_the_true_law_within_sampling_error(name):
    model, law, parameters = CASES[name]
    x = law.rvs(size=2**21 + 2**18, random_state=np.random.default_rng(0)).astype(np.float32)

    @jax.jit
    def log_predictive(model, x):
        held = absorb(model, x)
        return jax.vmap(lambda value: model.log_predictive(held, value, AT))(x[:2000])

    expected = (law.logpmf if hasattr(law, "logpmf") else law.logpdf)(x[:2000].astype(float))
    gap = np.asarray(log_predictive(jax.tree.map(np.float32, model), x)) - expected
    # The mean squared gap of an estimate from n values is chi-squared over n.
    assert np.mean(gap**2) < stats.chi2.isf(1e-5, parameters) / LEAST_MEMORY


@pytest.mark.parametrize(("model", "field"), [(models.Exponential(), "right"), (models.Gamma(known_shape=1.3), "left")])
def test_a_repeated_fraction_does_not_bias_a_long_segment(model, field):
    x = np.full(2**22, 1.3, np.float32)
    assert_allclose(getattr(absorb(jax.tree.map(np.float32, model), x), field), x.sum(dtype=float), rtol=1e-6)
