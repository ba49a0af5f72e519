import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import cppjax
from cppjax import models
from cppjax.runtime import layout
from cppjax.truth import enumerate_segmentations
from tests import reference

X = cppjax.datasets.steps([0, 1.5, 0.5], 4, seed=1)
X[5] = np.nan
COUNTS = np.array([1, 0, 2, 9, np.nan, 7, 12, 0, 1, 3])
CASES = {
    "normal": (X, models.Normal(0.5, 0.3, 2, 1.5), reference.normal_evidence(X, 0.5, 0.3, 2, 1.5)),
    "mean": (X, models.NormalMean(0.8, 1, 2), reference.normal_mean_evidence(X, 0.8, 1, 2)),
    "pinned": (X, models.NormalMean(0.8, 1, 2, -0.2), reference.normal_mean_evidence(X, 0.8, 1, 2, -0.2)),
    "poisson": (COUNTS, models.Poisson(1.5, 0.4), reference.poisson_evidence(COUNTS, 1.5, 0.4)),
}


@pytest.mark.quick
@pytest.mark.parametrize("case", CASES)
def test_exact_converged_jacobi_and_enumeration_agree_with_scipy(case):
    x, model, log_m = CASES[case]
    expected = reference.enumerate_all(len(x), log_m, 0.15)
    exact, listed = cppjax.exact(x, model, 0.15), enumerate_segmentations(x, model, 0.15)
    for posterior in (exact, listed, cppjax.jacobi(x, model, 0.15, tol=1e-14, sweeps=20_000)):
        assert_allclose(posterior.last, expected["last"], atol=1e-10, rtol=0)
        assert_allclose(posterior.second_last, expected["second_last"], atol=1e-10, rtol=0)
    assert_allclose([exact.log_evidence, listed.log_evidence], expected["log_evidence"], atol=1e-10, rtol=0)
    assert_allclose(listed.change, expected["change"], atol=1e-10, rtol=0)


@given(st.lists(st.floats(-30, 30) | st.just(np.nan), min_size=1, max_size=7), st.floats(1e-4, 0.999))
def test_any_short_series_equals_enumeration(values, hazard):
    expected = reference.enumerate_all(len(values), reference.normal_evidence(np.array(values)), hazard)
    posterior = cppjax.exact(values, models.Normal(), hazard)
    assert_allclose(posterior.last, expected["last"], atol=1e-10)
    assert_allclose(posterior.second_last, expected["second_last"], atol=1e-10)


def test_history_and_changed_are_those_of_each_prefix():
    posterior = cppjax.exact(X, models.Normal(), 0.1, history=True)
    for n in (1, 2, 7):
        expected = reference.enumerate_all(n, reference.normal_evidence(X), 0.1)["last"]
        assert_allclose(posterior.history[n - 1], np.pad(expected, (0, 12 - n)), atol=1e-12)
        assert_allclose(posterior.changed[n - 1], 1 - expected[0], atol=1e-12)


@pytest.mark.parametrize("method", [cppjax.exact, cppjax.jacobi])
def test_a_ragged_batch_in_chunks_equals_its_series_alone(method, monkeypatch):
    monkeypatch.setattr(layout, "MAX_CHUNK", 2)
    x = cppjax.datasets.steps([0, 2], 10, batch=(3, 3))
    lengths, hazard, mean = np.array([20, 1, 13]), np.array([[0.01], [0.1], [0.3]]), np.arange(3.0)
    x[:, 2, 13:] = np.inf
    posterior = method(x, models.Normal(mean), hazard, lengths=lengths)
    for i, j in np.ndindex(3, 3):
        n = lengths[j]
        alone = method(x[i, j, :n], models.Normal(mean[j]), hazard[i, 0])
        assert_allclose(posterior.last[i, j], np.pad(alone.last, (0, 20 - n)), atol=1e-12)
        assert_allclose(posterior.second_last[i, j, :n], alone.second_last, atol=1e-12)
        assert_allclose(posterior.changed[i, j], np.pad(alone.changed, (0, 20 - n), constant_values=np.nan), atol=1e-12)


@pytest.mark.parametrize(
    "method", [cppjax.exact, cppjax.jacobi, lambda *a, **k: cppjax.jacobi(*a, evidence="plugin", **k)], ids="ejp"
)
def test_working_the_triangle_in_stages_changes_nothing(method, monkeypatch):
    x, lengths = cppjax.datasets.steps([0, 6, 1], 20, batch=(4,)), [9, 30, 33, 60]
    whole = method(x, models.Normal(), lengths=lengths)
    monkeypatch.setattr(layout, "STAGES", ((0, 3),))
    staged = method(x, models.Normal(), lengths=lengths)
    for name in ("last", "second_last", "changed"):
        assert_allclose(getattr(staged, name), getattr(whole, name), atol=1e-12)


def test_gradients_equal_finite_differences_of_enumeration():
    point = np.array([0.15, 0.5, 0.3, 2, 1.5])

    def listed(p):
        return reference.segmentations(8, reference.normal_evidence(X, *p[1:]), p[0])[2]

    with jax.enable_x64(True):
        gradient = jax.jit(jax.grad(lambda p: cppjax.exact(X[:8], models.Normal(*p[1:]), p[0]).log_evidence))(point)
    assert_allclose(gradient, [(listed(point + h) - listed(point - h)) / 2e-6 for h in 1e-6 * np.eye(5)], rtol=1e-6)


@pytest.mark.parametrize("method", [cppjax.exact, cppjax.jacobi])
def test_under_jit_and_vmap_a_bad_series_spoils_only_itself(method):
    x = np.tile(COUNTS, (4, 1)).astype(np.float32)
    x[1, 3], x[2, 0] = np.inf, -1
    hazard = np.array([0.1, 0.1, 0.1, 2], np.float32)
    posterior = jax.jit(jax.vmap(lambda x, f: method(x, models.Poisson(), f)))(x, hazard)
    assert isinstance(posterior.last, jax.Array)
    assert posterior.last.dtype == jnp.float32
    assert posterior.valid.tolist() == [True, False, False, False]
    assert np.isnan(posterior.last[1:]).all()
    assert_allclose(posterior.last[0], method(COUNTS, models.Poisson(), 0.1).last, atol=1e-5)


@pytest.mark.quick
def test_numpy_input_gives_float64_even_inside_a_trace_and_leaves_the_flag():
    seen = []
    jax.jit(lambda: seen.append(cppjax.exact(X).last))()
    assert isinstance(seen[0], np.ndarray)
    assert seen[0].dtype == np.float64
    assert cppjax.exact(X.astype(np.float32)).last.dtype == np.float32
    assert jnp.result_type(float) == jnp.float32


@pytest.mark.parametrize("kind", [np.asarray, jax.device_put])
def test_new_values_and_lengths_do_not_recompile(kind, compilations):
    first, second = kind(X), kind(np.arange(40.0))
    cppjax.exact(first, models.Normal(), 0.1)
    compilations.clear()
    assert isinstance(cppjax.exact(second, models.Normal(3, 2, 5, 7), 0.3).last, type(first))
    assert not compilations
    assert len({layout.padded_length(n) for n in range(1, 1001)}) <= 5


@given(st.floats(-9, 9), st.floats(-1e9, 1e9), st.sampled_from([-1, 1]))
def test_the_default_model_ignores_units_and_offsets(exponent, offset, sign):
    x = cppjax.datasets.steps([0, 2, 0], 15)
    assert_allclose(cppjax.exact(sign * 10**exponent * (x + offset)).last, cppjax.exact(x).last, atol=1e-6)


@pytest.mark.parametrize("method", [cppjax.exact, cppjax.jacobi])
@pytest.mark.parametrize("x", [[3], [1, 2], np.arange(9), [0.1] * 30, [True, False, True], [None, 1.0, 2.0]])
def test_odd_but_valid_series_give_distributions(method, x):
    posterior = method(x)
    assert posterior.last.min() >= 0
    assert_allclose([posterior.last.sum(), posterior.second_last.sum()], 1)
    assert posterior.last.argmax() == 0 or len(x) == 9


def test_with_nothing_observed_the_posterior_is_the_prior():
    posterior = cppjax.exact([np.nan] * 5, hazard=0.2)
    assert_allclose(posterior.last, [0.8**4, *(0.2 * 0.8 ** np.arange(3, -1, -1))])
    assert abs(posterior.log_evidence) < 1e-12


def test_a_shared_sigma_equals_quadrature_over_enumeration():
    x = X[:7]

    def integrand(log_variance):
        sigma = np.exp(log_variance / 2)
        given = reference.enumerate_all(7, reference.normal_mean_evidence(x, sigma, 1, sigma / 0.5**0.5), 0.2)
        weight = np.exp(given["log_evidence"] + log_variance) * stats.invgamma(2, scale=3).pdf(sigma**2)
        return weight * np.concatenate([[1], given["last"], given["second_last"]])

    total = integrate.quad_vec(integrand, -6, 10, epsrel=1e-10)[0]
    posterior = cppjax.exact(x, models.NormalSharedSigma(1, 0.5, 2, 3), 0.2)
    assert_allclose(np.append(posterior.last, posterior.second_last), total[1:] / total[0], atol=1e-8)
    assert_allclose(
        [posterior.log_evidence, posterior.changed[-1]], [np.log(total[0]), 1 - total[1] / total[0]], atol=1e-8
    )


def test_float32_keeps_poisson_counts_past_two_to_the_24():
    x = np.random.default_rng(0).poisson(np.repeat([2e7, 2.001e7], 30)).astype(np.float32)
    single, expected = (cppjax.exact(x.astype(dtype), "poisson").last for dtype in (np.float32, np.float64))
    assert reference.total_variation(single, expected) < 5e-3


@pytest.mark.parametrize("hazard", [0.02, cppjax.hazards.min_length(5, 0.02)], ids=["constant", "by age"])
def test_a_second_pass_gives_the_same_second_last_change_as_the_history(hazard):
    x = cppjax.datasets.steps([0, 2, 0], 50)
    assert_allclose(*(cppjax.exact(x, None, hazard, history=kept).second_last for kept in (False, True)), atol=1e-12)
