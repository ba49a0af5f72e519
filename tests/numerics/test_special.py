import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import gammaln

from cppjax.numerics import special

pytestmark = pytest.mark.quick
SHARES = st.integers(0, 2**32 - 1).map(lambda seed: np.random.default_rng(seed).uniform(-1, 1, 256))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(SHARES)
def test_the_fast_functions_equal_numpys_over_their_whole_range(dtype, shares):
    info = np.finfo(dtype)
    powers = (shares * -0.99 * np.log(info.tiny)).astype(dtype)
    numbers = np.exp(powers)
    cases = (special.exp, np.exp, powers), (special.log, np.log, numbers), (special.log1p, np.log1p, numbers)
    with jax.enable_x64(True):
        for ours, numpys, x in cases:
            assert_allclose(jax.jit(ours)(jax.device_put(x)), numpys(x.astype(float)), rtol=4 * info.eps)


def test_exp_of_what_is_impossible_or_unknown():
    with jax.enable_x64(True):
        assert_allclose(
            special.exp(jax.device_put(np.array([-np.inf, -1e30, -800, 0, np.nan]))), [0, 0, 0, 1, np.nan], rtol=0
        )


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-6), (np.float64, 3e-14)])
def test_the_error_of_stirlings_formula_is_scipys(dtype, tolerance):
    z, large = np.geomspace(1e-6, 15, 400).astype(dtype).astype(float), np.geomspace(1e3, 1e30, 50)
    direct = gammaln(z) - (z - 0.5) * np.log(z) + z - np.log(2 * np.pi) / 2
    expected = np.append(direct, 1 / (12 * large) - 1 / (360 * large**3))
    with jax.enable_x64(True):
        ours = special.stirling_error(jax.device_put(np.append(z, large).astype(dtype)))
    assert_allclose(ours, expected, atol=tolerance, rtol=tolerance)
