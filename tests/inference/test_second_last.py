"""P(i++) waits until it is read, and no program can tell."""

import copy
import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import cppjax
from cppjax import models
from cppjax.runtime import jobs
from tests import reference

X = cppjax.datasets.steps([0, 9, 0, 1.5], [100, 30, 30, 20], seed=3)
X[[0, 17, 150]] = np.nan


def by_the_equations(x, hazard=0.02):
    log_m, log_z, rows = reference.normal_evidence(x), [0.0], np.zeros((len(x) + 1, len(x)))
    for t in range(1, len(x) + 1):
        weights = [log_z[i] + np.log(hazard / (1 - hazard)) * (i > 0) + log_m(i, t) for i in range(t)]
        log_z.append(logsumexp(weights))
        rows[t, :t] = np.exp(weights - log_z[-1])
    return rows[-1] @ rows[:-1] + rows[-1, 0] * (np.arange(len(x)) == 0)


@pytest.fixture(scope="module")
def right():
    return by_the_equations(X)


@pytest.mark.parametrize(
    "read",
    [
        lambda result: result.second_last,
        lambda result: pickle.loads(pickle.dumps(result)).second_last,
        lambda result: copy.deepcopy(result).second_last,
        lambda result: dataclasses.replace(result, error=0).second_last,
        lambda result: dataclasses.asdict(result)["second_last"],
        lambda result: jax.tree.map(lambda leaf: leaf, result).second_last,
        lambda result: jax.jit(lambda: result.second_last)(),
        lambda result: jax.jit(lambda given: given.second_last)(result),
        lambda result: result.to_frame()["second_last"],
    ],
)
def test_it_is_there_however_it_is_reached_and_whatever_has_been_changed(read, right):
    x, hazard = X.copy(), np.array(0.02)
    result = cppjax.exact(x, models.Normal(), hazard)
    x[:], hazard[()], result.last[:] = 0, 0.5, 0
    assert_allclose(read(result), right, atol=1e-7)


def test_it_is_computed_once_and_not_for_printing(monkeypatch):
    kernels, run = [], jobs.run
    monkeypatch.setattr(
        jobs, "run", lambda kernel, *rest, **options: kernels.append(kernel) or run(kernel, *rest, **options)
    )
    result = cppjax.exact(X, models.Normal())
    repr(result), result._repr_html_()
    assert len(kernels) == 1
    assert result.second_last is result.second_last
    assert len(kernels) == 2
    assert cppjax.exact(X, models.Normal(), second_last=False).second_last is None


@pytest.mark.slow
def test_ragged_float32_jax_pruned_and_traced_series(right):
    ragged = cppjax.exact(np.stack([X, X]), models.Normal(), lengths=[180, 135]).second_last
    assert_allclose(ragged, [right, np.pad(by_the_equations(X[:135]), (0, 45))], atol=1e-10)
    on_device = cppjax.exact(jnp.asarray(X, jnp.float32), models.Normal()).second_last
    assert isinstance(on_device, jax.Array)
    assert_allclose(on_device, right, atol=2e-5)
    assert_allclose(cppjax.pruned(X, models.Normal(), candidates=128).second_last, right, atol=1e-6)
    traced = jax.jit(lambda x: cppjax.exact(x, models.Normal()).second_last)
    assert_allclose(
        traced(np.pad(X, (0, 12), constant_values=np.nan)),
        by_the_equations(np.pad(X, (0, 12), constant_values=np.nan)),
        atol=2e-5,
    )
