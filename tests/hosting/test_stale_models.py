"""A subclass whose methods read a global, as in a notebook. The built-in family gives the right answers."""

from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import cppjax
from cppjax import InputError, models, stream
from cppjax.models.base import parameter
from tests.marks import slow_but_for

X = cppjax.datasets.steps([0, 3], 8)
SD = 1.0
SPREAD = np.array([3.0])


class Level(models.Model):
    mean: Any = parameter(default=0.0)

    def empty(self, first):
        return self.mean + 0.0, SPREAD.sum() ** 2 + 0.0 * first

    def add(self, stats, value, at):
        gain = stats[1] / (stats[1] + SD**2)
        return stats[0] + gain * (value - stats[0]), (1 - gain) * stats[1]

    def predictive(self, stats, at):
        return dist.Normal(stats[0], (stats[1] + SD**2) ** 0.5)

    def log_predictive(self, stats, value, at):
        return self.predictive(stats, at).log_prob(value)

    def prior(self):
        return {"mean": numpyro.sample("mean", dist.Normal(self.mean, SPREAD.sum()))}

    def likelihood(self, params, at):
        return dist.Normal(params["mean"], SD)


def by_stream(model):
    return stream.step(stream.init(model, candidates=8), np.float32(1), model)[1]


def by_monitor(model):
    monitor = cppjax.Monitor(model, threshold=0.99, candidates=16)
    monitor.update(X)
    return monitor.last


CALLS = {
    "exact": lambda model: cppjax.exact(X, model).last,
    "in a mixture": lambda model: cppjax.score(X, models.Mixture([model, models.Normal()])),
    "under jit": lambda model: jax.jit(lambda x: cppjax.exact(x, model).last)(X),
    "stream": by_stream,
    "monitor": by_monitor,
    "simulate": lambda model: cppjax.truth.simulate(model, 8)[0],
}


@pytest.mark.parametrize("name", slow_but_for(CALLS, "under jit", "simulate"))
def test_a_subclass_follows_its_globals(name, monkeypatch):
    for sd in (1.0, 2.0, 1.0):
        monkeypatch.setitem(globals(), "SD", sd)
        np.testing.assert_allclose(CALLS[name](Level()), CALLS[name](models.NormalMean(sd, 0, 3)), atol=1e-5)


def test_an_array_that_is_changed_in_place_is_followed_too(monkeypatch):
    monkeypatch.setitem(globals(), "SPREAD", np.array([3.0]))
    cppjax.exact(X, Level())
    SPREAD[0] = 0.5
    np.testing.assert_allclose(
        cppjax.exact(X, Level()).last, cppjax.exact(X, models.NormalMean(1, 0, 0.5)).last, atol=1e-9
    )


def test_an_unchanged_subclass_is_compiled_once(compilations):
    cppjax.exact(X, Level())
    compilations.clear()
    cppjax.exact(X + 1, Level(mean=2.0))
    assert compilations == []


def test_a_result_never_mixes_two_models(monkeypatch):
    smoothed = cppjax.smooth(X, Level())
    with monkeypatch.context() as patch:
        patch.setitem(globals(), "SD", 2.0)
        with pytest.raises(InputError, match="compute the result again"):
            smoothed.count(3)
    np.testing.assert_allclose(smoothed.count(3), cppjax.smooth(X, models.NormalMean(1, 0, 3)).count(3), atol=1e-9)


def test_a_subclass_that_calls_python_is_compiled_once(compilations):
    class Calling(Level):
        def log_predictive(self, stats, value, at):
            same = jax.pure_callback(lambda value: value, value, value, vmap_method="expand_dims")
            return super().log_predictive(stats, same, at)

    x, expected = X.astype(np.float32), cppjax.exact(X, models.NormalMean(1, 0, 3)).last
    cppjax.exact(x, Calling())
    compilations.clear()
    np.testing.assert_allclose(cppjax.exact(x, Calling()).last, expected, atol=1e-5)
    assert compilations == []


def test_a_subclass_that_is_traced_differently_each_time_still_runs():
    class Jittery(Level):
        def log_predictive(self, stats, value, at):
            return super().log_predictive(stats, value + 1e-9 * np.random.default_rng().normal(), at)

    expected = cppjax.exact(X, models.NormalMean(1, 0, 3)).last
    np.testing.assert_allclose(cppjax.exact(X, Jittery()).last, expected, atol=1e-6)
