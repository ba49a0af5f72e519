import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

from cppjax.models.tracing.transforms import Transform, transform_for

POSITIVE = st.floats(0.05, 30)


@given(POSITIVE, POSITIVE, POSITIVE, st.floats(-5, 5), st.floats(-5, 5))
def test_special_charts_are_numpyros_own_wherever_that_reaches(a, b, c, u, v):
    """Stored checkpoints hold points in these coordinates."""
    with jax.enable_x64(True):
        for law in (dist.Gamma(a, b), dist.InverseGamma(a, b), dist.Beta(a, b), dist.Dirichlet(np.array([a, b, c]))):
            piece = jax.numpy.array([u, v] if law.event_shape else u)
            for ours, theirs in zip(transform_for(law).decode(piece), Transform(law).decode(piece), strict=True):
                assert_allclose(ours, theirs, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("family", "parameters"),
    [
        (dist.Gamma, (0.001, 0.001)),
        (dist.InverseGamma, (0.002, 1.0)),
        (dist.Beta, (0.004, 0.002)),
        (dist.Binomial, (3, 0.25)),
    ],
    ids=["gamma", "inverse gamma", "beta", "binomial"],
)
@pytest.mark.slow
def test_the_density_holds_all_of_a_prior_and_the_draws_follow_it(family, parameters):
    chart, grid = transform_for(family(*parameters)), np.sinh(np.linspace(-10.5, 10.5, 20_001))
    with jax.enable_x64(True):
        below = integrate.cumulative_trapezoid(np.exp(jax.vmap(chart.decode)(grid)[1]), grid, initial=0)
        drawn = np.asarray(jax.vmap(chart.draw)(jax.random.split(jax.random.key(0), 2000))[1])
    assert below[-1] == pytest.approx(1, abs=1e-3)
    assert stats.kstest(drawn, lambda piece: np.interp(piece, grid, below)).pvalue > 1e-3
