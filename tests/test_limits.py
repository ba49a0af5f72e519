"""What is too large is refused before the work starts, and what is within the limits is right."""

import arviz
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import cppjax
from cppjax import InputError, models


@pytest.mark.parametrize(
    "call",
    [
        lambda: cppjax.detect(np.random.default_rng(0).normal(size=(3000, 500)), multivariate=True),
        lambda: cppjax.Monitor(streams=1000),
        lambda: cppjax.panel(np.eye(4), draws=10**10),
    ],
    ids=["multivariate", "Monitor", "panel"],
)
def test_the_memory_budget_holds(call, monkeypatch):
    monkeypatch.setenv("CPPJAX_MEMORY_GB", "0.3")
    with pytest.raises(InputError, match=r"the budget is 0\.3 GB"):
        call()


def with_covariates(seed, effect, step):
    """60 values and 40 covariates; and the next value with its own."""
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(61, 40))
    x = effect * columns @ rng.normal(size=40) + step * (np.arange(61) >= 30) + rng.normal(size=61)
    return cppjax.detect(x[:-1], covariates=columns[:-1]), x[-1], columns[-1]


@pytest.mark.parametrize("effect", [0, 1])
def test_many_covariates_hide_no_step_and_invent_none(effect):
    found = [[with_covariates(seed, effect, step)[0].changepoints for seed in range(10)] for step in (5, 0)]
    assert sum(len(each) == 1 and abs(each[0] - 30) <= 2 for each in found[0]) >= 9
    assert found[1].count([]) >= 9


def test_a_forecast_allows_for_the_error_of_many_slopes():
    cases = [with_covariates(seed, 1, 0) for seed in range(30)]
    levels = np.array([detection.predict(known=known).cdf(value) for detection, value, known in cases])
    assert np.mean(abs(levels - 0.5) < 0.45) >= 0.9 - 3 * np.sqrt(0.9 * 0.1 / 30)


def test_more_covariates_than_values_can_bear_are_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(InputError, match="Use at most 15 of them"):
        cppjax.detect(rng.normal(size=20), covariates=rng.normal(size=(20, 30)))


@pytest.mark.quick
@pytest.mark.slow
def test_a_scoped_site_reaches_arviz():
    def segment(y):
        with numpyro.handlers.scope(prefix="a"):
            level = numpyro.sample("level", dist.Normal(np.zeros(1), 3).to_event())
        numpyro.sample("y", dist.Normal(level[0]), obs=y)

    drawn = cppjax.smooth(cppjax.datasets.steps([0, 5], 5), models.from_numpyro(segment)).to_arviz(10)
    assert ("a.level" if int(arviz.__version__.split(".")[0]) else "a/level") in drawn.posterior
