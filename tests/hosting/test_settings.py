"""JAX's strict settings, and its other generator. `make strict` runs the quick tests under them too."""

import json

import jax
import numpy as np
import pytest

import cppjax
from cppjax import models

STRICT = {
    "JAX_NUMPY_RANK_PROMOTION": "raise",
    "JAX_NUMPY_DTYPE_PROMOTION": "strict",
    "JAX_TRANSFER_GUARD": "disallow",
    "JAX_DEFAULT_PRNG_IMPL": "rbg",
    "JAX_LEGACY_PRNG_KEY": "error",
}
EVERYTHING = """
import json, jax, numpy as np, numpyro, numpyro.distributions as dist, cppjax
from cppjax import alarms, hazards, models, stream
x, model = cppjax.datasets.steps([0, 3], 6, batch=(2,)), models.NormalMean()
def segment(y): numpyro.sample("y", dist.Normal(numpyro.sample("level", dist.Normal(0, 3)), 1), obs=y)
monitor = cppjax.Monitor(model, threshold=0.9, candidates=8)
placed = jax.device_put(x.astype(np.float32))
forecast = cppjax.predict(placed, model)
answers = [
    cppjax.detect(np.tile(x, 1500), min_length=2)[0].probability[:12],
    cppjax.smooth(x, model).sample(3, key=1),
    cppjax.exact(x, model, hazards.lengths(dist.Poisson(5))).last,
    cppjax.exact(x[0], models.from_numpyro(segment)).last,
    cppjax.mcmc(x[0], model, sampler="nuts", draws=4, warmup=4, chains=2).last,
    cppjax.mcmc(x[0], model, draws=4).last,
    cppjax.jacobi(placed, model, evidence="draw", key=2).last,
    [len(monitor.update(value)) for value in x[0]], monitor.last, monitor.predict().sample(2, key=3),
    forecast.log_prob(1.0), forecast.to_frame(), cppjax.smooth(placed, model).to_frame(),
    jax.jit(jax.grad(lambda x: cppjax.exact(x, model).log_evidence.sum()))(placed),
    stream.step(stream.init(model, candidates=8), 1.0, model)[1],
    alarms.first_alarm(alarms.cusum(placed), 2.0),
    models.Trend.scaled(placed).beta, forecast.quantile(jax.device_put(np.float32(0.3))),
    cppjax.rank(x[0], [model, models.Normal()])["log_evidence"],
]
with jax.transfer_guard("allow"):
    print(json.dumps([np.asarray(answer, float).ravel().tolist() for answer in answers]))
"""


@pytest.mark.slow
def test_strict_settings_change_no_answer(python):
    for strict, usual in zip(json.loads(python(EVERYTHING, **STRICT)), json.loads(python(EVERYTHING)), strict=True):
        np.testing.assert_allclose(strict, usual, atol=1e-6)


@pytest.mark.parametrize(
    "make", [lambda seed: jax.random.key(seed, impl="rbg"), lambda seed: np.array([0, seed, 0, seed], np.uint32)]
)
def test_a_key_of_another_generator_is_taken(make):
    smoothed = cppjax.smooth(cppjax.datasets.steps([0, 1.5], 6), models.NormalMean())
    first, again, other = (smoothed.sample(2000, key=make(seed)) for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).any()
    assert (abs(first.mean(0) - smoothed.change) <= 5 * np.sqrt(smoothed.change / 2000)).all()
