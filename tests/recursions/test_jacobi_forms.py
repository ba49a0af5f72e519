"""Every other form of the Jacobi recursion, against `equations.py`; and that against plain NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cppjax
from cppjax import hazards, models
from cppjax.numerics.loops import Span
from cppjax.recursions.jacobi import kernels
from cppjax.recursions.jacobi.schedule import Schedule
from cppjax.runtime import compiling
from cppjax.runtime.preparation import prepare
from tests import reference

N, MODEL = 32, models.NormalMean(scale=20)
X = cppjax.datasets.steps([0, 1, 40, 38], N // 4)  # the large jump makes the CPU's products underflow
FORCED = hazards.per_step(np.where(np.arange(N) == 13, 1, 0.05))
CASES = {
    "one sweep": (0.05, Schedule(False, False, 1)),
    "Gauss-Seidel, three sweeps": (0.05, Schedule(True, False, 3)),
    "a forced change and a minimum length": (hazards.min_length(4, FORCED), Schedule(False, False, 2)),
    "one sweep, with that prior": (hazards.min_length(4, FORCED), Schedule(False, False, 1)),
    "plain": (0.05, Schedule(False, False, 1)),
}


def swept(case, kernel, on_cpu=False, by_equations=False, **options):
    hazard, schedule = CASES[case]
    with jax.enable_x64(True):
        series = jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), prepare(X, MODEL, hazard).series)
        solves, schedule = case.startswith("plain"), schedule._replace(is_differentiable=by_equations)
        if kernel is kernels.marginal:
            given, options = (), {"solves": solves}
        else:
            solution = jnp.asarray(cppjax.exact(X, MODEL, hazard, history=True).history) if solves else None
            given = jax.random.key_data(jax.random.key(0)), solution

        def call(series):
            budget = jnp.array([schedule.sweeps, 0.0])
            return kernel(series, Span(N, 2, on_cpu), budget, *given, schedule=schedule, history=True, **options)

        return compiling.call(call, series)


@functools.cache
def by_the_equations(case):
    return swept(case, kernels.marginal, by_equations=True)


@pytest.mark.parametrize("case", list(CASES)[:2])
def test_the_equations_equal_plain_numpy(case):
    hazard, schedule = CASES[case]
    order = "gauss-seidel" if schedule.gauss_seidel else "jacobi"
    history, q = reference.jacobi(N, reference.normal_mean_evidence(X, scale=20), hazard, schedule.sweeps, order)
    assert_allclose(by_the_equations(case)["history"], history, atol=1e-9)
    assert_allclose(by_the_equations(case)["second_last"], q, atol=1e-9)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("form", ["dense", "blocks", "summaries"])
def test_another_form_gives_the_same(case, form):
    expected = dict(by_the_equations(case))
    if form == "summaries":
        outputs = swept(case, kernels.from_summaries, size=None, evidence="marginal")
        expected.pop("error", None)  # it makes no exact pass
    else:
        outputs = swept(case, kernels.marginal, on_cpu=form == "dense")
    assert outputs.keys() == expected.keys()
    for name in expected:
        assert_allclose(outputs[name], expected[name], atol=1e-9, err_msg=name)


def test_a_window_gives_the_same_until_it_slides_and_keeps_a_certain_change():
    case = "a forced change and a minimum length"
    history, expected = (
        swept(case, kernels.from_summaries, size=20, evidence="marginal")["history"],
        by_the_equations(case),
    )
    assert_allclose(history[:20], expected["history"][:20], atol=1e-9)
    # No start before the forced change matters, so pooling those loses nothing.
    assert_allclose(history[20:], expected["history"][20:], atol=1e-9)


def test_a_small_window_converges_past_a_forced_change_and_a_minimum_length():
    x, hazard = np.zeros(N), CASES["a forced change and a minimum length"][0]
    windowed = cppjax.jacobi(x, MODEL, hazard, window=8, tol=1e-12)
    assert windowed.last[:13].sum() == pytest.approx(0, abs=1e-12)
    assert reference.total_variation(windowed.last, cppjax.exact(x, MODEL, hazard).last) < 0.03
