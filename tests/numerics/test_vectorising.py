import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

from cppjax.numerics.vectorising import vectorised

pytestmark = pytest.mark.quick
EDGES = [0, 1, -1, 2, -2, 0.5, -0.5, 1e-300, -1e-9, 1e300, -800, 800, np.inf, np.nan]
NUMBERS = np.append(EDGES, np.random.default_rng(0).standard_cauchy(500))


@pytest.mark.parametrize(
    ("function", "expected"),
    [(jnp.log, np.log), (jnp.log1p, np.log1p), (jnp.exp, np.exp), (jax.scipy.special.gammaln, scipy.special.gammaln)],
)
def test_a_replaced_function_is_the_same_on_and_off_its_domain(function, expected):
    def compute(x):
        return vectorised(lambda: function(x))

    with jax.enable_x64(True), np.errstate(all="ignore"):
        x = jax.device_put(NUMBERS)
        assert "shift_right_logical" in (text := str(jax.make_jaxpr(compute)(x))) or "shift_left" in text
        assert_allclose(jax.device_get(jax.jit(compute)(x)), expected(NUMBERS), rtol=1e-13, atol=2e-14)


def test_the_gradient_of_log_gamma_is_scipys_digamma():
    x = np.append([0.01, 1, 2, -0.3], np.geomspace(0.1, 1e6, 50))
    with jax.enable_x64(True):
        slope = jax.jit(jax.grad(lambda x: vectorised(lambda: jax.scipy.special.gammaln(x)).sum()))(jax.device_put(x))
        assert_allclose(jax.device_get(slope), scipy.special.digamma(x), rtol=1e-9)
