"""Every model and result, through pickle, deepcopy and a spawned process."""

import copy
import dataclasses
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import cppjax
from cppjax import Monitor, hazards, models
from cppjax.io.stored_models import to_plain

X = cppjax.datasets.steps([0, 3], 10)
FAR = 1e8 + cppjax.datasets.steps([0, 6], 70)  # float32 would lose all of the noise
COUNTS = np.arange(20.0) % 3


class Wider(models.NormalMean):
    def likelihood(self, params, at):
        return dist.Normal(params["mean"], self.sigma)


def closure(sd):
    weights = np.array([0.5, 0.5])

    def segment(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("level", dist.Normal(0, 3)), sd * jnp.sum(weights)), obs=y)

    return models.from_numpyro(segment, draws=256)


def warmed(monitor, values):
    monitor.update(values)
    return monitor


def goes_on(values):
    return lambda monitor: (
        [monitor.update(value) for value in values],
        monitor.starts,
        monitor.predict().log_prob(values[-1]),
    )


def fields(result):
    return {
        field.name: getattr(result, field.name) for field in dataclasses.fields(result) if field.name[0] != "_"
    }, repr(result)


def evidence(model):
    return cppjax.exact(X, model).log_evidence


# How to make each object, and what to ask of it.
BUILT_IN = {
    "posterior": (lambda: cppjax.exact(pd.Series(FAR, pd.date_range("2024", periods=140))), fields),
    "smoothed": (lambda: cppjax.smooth(X), lambda smoothed: (fields(smoothed), smoothed.count(2))),
    "smoothed, of a JAX array on a device": (
        lambda: cppjax.smooth(jax.device_put(X.astype("f4"), jax.devices()[0])),
        lambda smoothed: (fields(smoothed), smoothed.count(2)),
    ),
    "predictive": (lambda: cppjax.predict(FAR), lambda forecast: forecast.log_prob(FAR[-1])),
    "tracked": (lambda: cppjax.track(X[:4], "normal-mean"), lambda tracked: (dict(tracked), repr(tracked))),
    "detection": (lambda: cppjax.detect([FAR, X]), lambda detection: (detection.report(), detection[0].probability)),
    "fit": (lambda: cppjax.fit(X, models.NormalMean(), learn="hazard"), lambda fit: (fit.hazard, evidence(fit.model))),
    "comparison": (
        lambda: cppjax.compare(X, "normal-mean", draws=50),
        lambda report: (repr(report), fields(report.mcmc), report.mcmc.to_arviz(0).posterior["changes"].values),
    ),
    "hazard": (
        lambda: hazards.min_length(3, hazards.elapsed(np.arange(20), 0.1)),
        lambda prior: cppjax.exact(X, None, prior).last,
    ),
    "monitor": (lambda: warmed(Monitor(threshold=0.99), FAR[:60]), goes_on(FAR[60:])),
    "monitor in its warm-up": (lambda: warmed(Monitor(threshold=0.99), FAR[:20]), goes_on(FAR[20:])),
    "monitor of two streams in float32": (
        lambda: warmed(Monitor(models.Poisson(), streams=2, threshold=0.9, dtype="float32"), [COUNTS, COUNTS]),
        goes_on(np.full((5, 2), 9.0)),
    ),
}
USERS_OWN = {
    "from_numpyro": (lambda: closure(1.0), evidence),
    "Custom": (lambda: models.Custom({"loc": dist.Normal(0, 3)}, lambda loc: dist.Laplace(loc, 1)), repr),
    "smoothed": (lambda: cppjax.smooth(X, closure(1.0)), lambda smoothed: (fields(smoothed), smoothed.parameters())),
    "predictive": (lambda: cppjax.predict(X, closure(1.0)), lambda forecast: forecast.mean),
    "monitor": (
        lambda: warmed(Monitor(closure(1.0), threshold=0.9, candidates=16), X),
        lambda monitor: (monitor.update(X), monitor.starts),
    ),
    "smoothed, of a subclass": (lambda: cppjax.smooth(X, Wider()), lambda smoothed: smoothed.count(2)),
    "monitor of a subclass": (lambda: warmed(Monitor(Wider(), threshold=0.9), X), goes_on(X)),
}
KINDS = {"built in": BUILT_IN, "user's own": USERS_OWN}


def answers(kind, things):
    return {name: KINDS[kind][name][1](thing) for name, thing in things.items()}


def assert_same(ours, theirs):
    for name in theirs:
        for left, right in zip(jax.tree.leaves(ours[name]), jax.tree.leaves(theirs[name]), strict=True):
            assert np.asarray(left).dtype == np.asarray(right).dtype, name
            if np.asarray(right).dtype.kind == "f":
                np.testing.assert_allclose(
                    left, right, rtol=1e3 * np.finfo(np.asarray(right).dtype).eps, atol=1e-30, err_msg=name
                )
            else:
                np.testing.assert_array_equal(left, right, err_msg=name)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_copies_give_the_same_answers(kind):
    things = {name: make() for name, (make, _) in KINDS[kind].items()}
    copies = [pickle.loads(pickle.dumps(things)), copy.deepcopy(things)]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        elsewhere = pool.submit(answers, kind, things).result()
    expected = answers(kind, things)
    for given in (elsewhere, *(answers(kind, each) for each in copies)):
        assert_same(given, expected)


@pytest.mark.quick
@pytest.mark.parametrize("name", models.FAMILIES)
def test_every_family_keeps_its_fields(name):
    family = models.FAMILIES[name]
    model = family.scaled(
        np.column_stack([COUNTS % 2, COUNTS + 1])
        if family.takes_rows
        else COUNTS % 2 + (name not in ("bernoulli", "categorical"))
    )
    for again in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model), copy.copy(model)):
        assert type(again) is family
        assert to_plain(again) == to_plain(model)


@pytest.mark.quick
def test_an_unpickled_monitor_carries_on_exactly():
    monitor = warmed(Monitor(models.Normal(mean=1e8), threshold=0.99, candidates=16), FAR[:60])
    again = pickle.loads(pickle.dumps(monitor))
    assert again.update(FAR[60:]) == monitor.update(FAR[60:]) != []
    np.testing.assert_array_equal(again.starts, monitor.starts)


def test_a_result_whose_function_has_since_changed_says_so_elsewhere(python, tmp_path):
    sd = [1.0]

    def segment(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("level", dist.Normal(0, 3)), sd[0]), obs=y)

    monitor = Monitor(models.from_numpyro(segment, draws=256), threshold=0.9, candidates=16)
    sd[0] = 2.0
    (tmp_path / "monitor").write_bytes(pickle.dumps(monitor))
    code = f"""
import pickle, cppjax
monitor = pickle.load(open({str(tmp_path / "monitor")!r}, "rb"))
try:
    monitor.update(0.0)
except cppjax.InputError as error:
    print(monitor.seen, error)
"""
    assert python(code).startswith("0 Your model no longer computes")
