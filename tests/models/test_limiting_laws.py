"""Laws whose concentration is so large that they equal their limit."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cppjax
from cppjax.models import laws
from cppjax.numerics.scope import scope

COUNTS, PAIRS = np.arange(6.0), np.c_[np.arange(6.0), 5 - np.arange(6.0)]
LIMITS = {
    "negative binomial": (lambda k: dist.NegativeBinomial2(3.0, k), COUNTS, stats.poisson(3).logpmf(COUNTS)),
    "with zeros": (
        lambda k: dist.ZeroInflatedNegativeBinomial2(3.0, k, gate=0.2),
        COUNTS,
        np.log(0.8 * stats.poisson(3).pmf(COUNTS) + 0.2 * (COUNTS == 0)),
    ),
    "t": (lambda k: dist.StudentT(k, 2.0), COUNTS, stats.norm(2).logpdf(COUNTS)),
    "joint t": (
        lambda k: dist.MultivariateStudentT(k, jnp.full(2, 2.0), jnp.eye(2)),
        PAIRS,
        stats.norm(2).logpdf(PAIRS).sum(1),
    ),
    "beta binomial": (lambda k: dist.BetaBinomial(k, 3 * k, 5), COUNTS, stats.binom(5, 0.25).logpmf(COUNTS)),
    "Dirichlet": (
        lambda k: dist.DirichletMultinomial(k * jnp.array([1, 3]), 5),
        PAIRS,
        stats.binom(5, 0.25).logpmf(COUNTS),
    ),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", LIMITS)
def test_the_density_is_numpyros_at_first_and_the_limits_in_the_end(name):
    law, x, limit = LIMITS[name]
    with scope():
        ours = jax.jit(lambda k: laws.log_density(law(k), jnp.asarray(x)))
        assert_allclose(ours(4.0), jax.jit(lambda: law(4.0).log_prob(x))(), atol=1e-12)
        for concentration in (1e10, 1e17, 1e30):
            assert_allclose(ours(concentration), limit, atol=1e-5)


@pytest.mark.slow
def test_an_unknown_concentration_gives_the_evidence_of_quadrature():
    counts, priors = cppjax.datasets.coal()[1], {"rate": dist.LogNormal(0, 1), "size": dist.LogNormal(2, 1)}
    model = cppjax.models.Custom(priors, lambda rate, size: dist.NegativeBinomial2(rate, size))
    nodes = np.linspace(-6, 6, 301)
    rate, size, weights = np.exp(nodes)[:, None], np.exp(2 + nodes), stats.norm.pdf(nodes) * np.diff(nodes)[0]
    likelihood = np.exp(stats.nbinom(size, size / (size + rate)).logpmf(counts[:, None, None]).sum(0))
    right = np.log(weights @ likelihood @ weights)
    assert cppjax.segment_evidence(counts, model)[0, -1] == pytest.approx(right, abs=0.1)
