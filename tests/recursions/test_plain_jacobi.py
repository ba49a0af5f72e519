"""Plain `jacobi` takes the solution where a sweep falls short, and the iteration alone says how far off it is."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import cppjax
from cppjax import alarms, models
from tests import reference
from tests.reference import total_variation

MODEL = models.NormalMean(scale=9)
X = cppjax.datasets.steps([0, 8, 0, 8], 10)
LOG_M = reference.normal_mean_evidence(X, scale=9)
RIGHT = reference.exact_history(40, LOG_M, 0.02)


@pytest.mark.quick
def test_it_goes_on_from_the_solution_and_forms_the_second_last_from_the_last():
    history, _, solved = reference.swept(40, LOG_M, 0.02, solution=RIGHT)
    posterior = cppjax.jacobi(X, MODEL, history=True)
    assert 0 < solved.sum() < 40
    assert_array_equal(posterior.solved, solved)
    assert_allclose(posterior.history, history, atol=1e-9)
    assert_allclose(posterior.second_last, history[-1] @ np.vstack([history[0], history[:-1]]), atol=1e-9)
    assert posterior.error is None
    assert f"the solution was taken at {solved.sum()} of 40 values" in repr(posterior)
    assert_array_equal(posterior.to_frame()["solved"], solved)


def test_it_names_the_right_last_change_after_large_jumps():
    x = np.stack([cppjax.datasets.steps([0, 8, 0, 8, 0], 25, seed=seed) for seed in range(40)])
    plain, alone, right = cppjax.jacobi(x), cppjax.jacobi(x, sweeps=1), cppjax.exact(x)
    assert_array_equal(plain.last.argmax(-1), right.last.argmax(-1))
    assert total_variation(plain.second_last, right.second_last).max() <= 0.02
    assert (alone.last.argmax(-1) != right.last.argmax(-1)).sum() > 10


@given(
    st.lists(st.sampled_from([0, 0.5, 3, 50, np.nan]), min_size=1, max_size=8),
    st.integers(1, 40),
    st.sampled_from([1e-6, 0.02, 0.6]),
)
def test_it_is_within_a_hundredth_after_every_value(levels, length, hazard):
    x = np.resize(np.repeat(levels, 5), 40) + np.random.default_rng(length).normal(size=40)
    posterior = cppjax.jacobi(x, MODEL, hazard, lengths=length, history=True)
    right = reference.exact_history(length, reference.normal_mean_evidence(x, scale=9), hazard)
    errors = total_variation(posterior.history[:length, :length], right)
    assert errors.max() <= 0.01
    assert_allclose(errors[posterior.solved[:length]], 0, atol=1e-8)
    assert not posterior.solved[length:].any()


def test_it_says_so_when_one_sweep_was_enough():
    assert "one sweep was enough at every value" in repr(cppjax.jacobi(np.zeros(40), MODEL, 1e-4))


@pytest.mark.parametrize(
    "options",
    [{"sweeps": 1}, {"order": "jacobi"}, {"evidence": "marginal"}, {"window": 40}],
    ids=lambda each: str(*each),
)
def test_any_choice_about_the_iteration_gives_it_alone_with_its_error(options):
    last = reference.jacobi(40, LOG_M, 0.02)[0][-1]
    posterior = cppjax.jacobi(X, MODEL, history=True, **options)
    assert posterior.solved is None
    assert_allclose(posterior.last, last, atol=1e-9)
    assert posterior.error == pytest.approx(total_variation(last, RIGHT[-1]))
    assert posterior.error > 0.01
    assert f"error up to {posterior.error:.3f}" in repr(posterior)


def test_a_shared_sigma_is_held_to_the_exact_answer_under_jit_too():
    x, model = X[5:21], models.NormalSharedSigma(kappa=0.05)
    right = cppjax.exact(x, model)
    assert total_variation(cppjax.jacobi(x, model, sweeps=1).last, right.last) > 0.05
    for posterior in (cppjax.jacobi(x, model), jax.jit(lambda x: cppjax.jacobi(x, model))(x)):
        assert total_variation(posterior.last, right.last) <= 0.01
        assert total_variation(posterior.second_last, right.second_last) <= 0.02


def test_the_functions_that_offer_jacobi_take_the_plain_call():
    model = models.NormalMean(scale=9, first_mean=0)
    for function in (
        lambda **how: alarms.cpp(X, model, side="up", **how),
        lambda **how: cppjax.predict(X, model, **how).cdf(8.0),
    ):
        assert_allclose(function(method="jacobi"), function(), atol=0.01)
    found = cppjax.detect(cppjax.datasets.steps([0, 8, 0, 8, 0], 25, seed=1), "normal", method="jacobi")[0]
    assert found.changepoints == [75, 100]
