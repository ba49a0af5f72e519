import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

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
