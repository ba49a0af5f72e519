"""Where jobs go, and what is lowered for them, on a machine that pretends to have a TPU."""

import functools
import re

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import cppjax
from benchmarks.stand_in import Accelerator, pretending
from cppjax import AccuracyWarning, models
from cppjax.runtime import placement
from cppjax.runtime.preparation import prepare
from cppjax.truth import pseudo_prior
from tests.marks import slow_but_for

STEP = [1, 2, 1, 8, 9, 8]
MANY = cppjax.datasets.steps([0, 3], 8, batch=(1024,))


@pytest.fixture
def on_tpu():
    with pretending(Accelerator("tpu")) as programs:
        yield programs


@pytest.fixture
def tpu_chosen():
    with pretending(Accelerator("tpu"), is_chosen=True) as programs:
        yield programs


CALLS = {
    "exact": lambda x: cppjax.exact(x).last,
    "smooth": lambda x: cppjax.smooth(x, "normal-mean").change,
    "counted": lambda x: cppjax.smooth(x, "normal-mean", changes=1).change,
    "jacobi": lambda x: cppjax.jacobi(x, "normal-mean").last,
    "predict": lambda x: cppjax.predict(x, "poisson").mean,
    "alarms": cppjax.alarms.cusum,
}


@pytest.mark.parametrize("name", slow_but_for(CALLS, "exact"))
def test_a_tpu_is_given_nothing_of_64_bits(name, request):
    expected, programs = CALLS[name](STEP), request.getfixturevalue("tpu_chosen")
    np.testing.assert_allclose(CALLS[name](STEP), expected, rtol=1e-4, atol=1e-4)
    texts = [program.lowered("tpu").as_text() for program in programs]
    assert texts
    assert not any(re.search(r"(?<!array<)\b(tensor<[\dx]*(f|ui)64>)", text) for text in texts)


@pytest.mark.slow
def test_lines_that_join_need_no_float64(request):
    expected, programs = cppjax.smooth(STEP, "joined-trend"), request.getfixturevalue("tpu_chosen")
    actual = cppjax.smooth(STEP, "joined-trend")
    np.testing.assert_allclose(actual.change, expected.change, atol=actual.error + expected.error)
    assert np.isfinite([*actual.parameters()["slope"], cppjax.predict(STEP, "joined-trend").mean]).all()
    assert programs and not any("f64>" in program.lowered("tpu").as_text() for program in programs)


def test_ground_truth_stays_off_a_tpu(tpu_chosen):
    assert cppjax.truth.enumerate_segmentations(STEP, "normal-mean").last.argmax() == cppjax.exact(STEP).last.argmax()
    assert not [program for program in tpu_chosen if program.name.startswith("truth")]


def test_small_jobs_stay_on_the_host_in_float64(on_tpu):
    monitor = cppjax.Monitor(models.NormalMean(), threshold=0.9)
    monitor.update(STEP)
    long_one = cppjax.pruned(MANY.ravel(), models.NormalMean(), candidates=16)
    assert cppjax.exact(STEP).last.dtype == long_one.last.dtype == monitor.last.dtype == np.float64
    assert on_tpu == []
    assert cppjax.exact(MANY, models.NormalMean()).last.dtype == np.float32
    assert len(on_tpu) == 1


def test_values_that_float32_would_blur_stay_in_float64_unless_it_was_asked_for(tpu_chosen):
    assert prepare(MANY + 100, None, 0.02).series.x.dtype == np.float32
    batch = prepare(MANY + 1e7, None, 0.02)
    assert (batch.series.x.dtype, batch.devices_for(1e9)[0].platform) == (np.float64, "cpu")
    with placement.computing_in("float32"), pytest.warns(AccuracyWarning, match="Subtract an offset"):
        prepare(MANY + 1e7, None, 0.02)


def products_in(function, *arguments):
    products = [line for line in jax.jit(function).lower(*arguments).as_text().splitlines() if "dot_general" in line]
    assert products
    return products


def test_a_users_own_products_are_taken_in_full_precision():
    def segment(y, a, b):
        beta = numpyro.sample("beta", dist.Normal(0, 1).expand([2]).to_event(1))
        numpyro.sample("y", dist.Normal(jax.numpy.stack([a, b], 1) @ beta, 1), obs=y)

    class Squared(models.NormalMean):
        def log_predictive(self, stats, value, at):
            return super().log_predictive(stats, value[None] @ value[None], at)

    rows, model = np.ones((6, 3), np.float32), models.from_numpyro(segment)
    with jax.default_matmul_precision("bfloat16"):
        products = products_in(lambda x: cppjax.exact(x, model).last, rows)
        products += products_in(lambda x: cppjax.exact(x, Squared()).last, rows[:, 0])
        products += products_in(
            functools.partial(pseudo_prior.fit_pseudo_prior, model=models.Normal(), hazard=0.1), rows[:, 0]
        )
    assert all("HIGHEST, HIGHEST" in line for line in products)
