"""`from_evidence`, `segment_evidence` and `elapsed=True`, against SciPy, enumeration and NUTS."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cppjax
from cppjax import models
from tests import reference

N, NOISE, HAZARD = 10, 0.3, 0.15
TIMES = np.arange(N)
X = np.sin(TIMES / 2) + 2.0 * (TIMES >= 6) + NOISE * np.random.default_rng(0).normal(size=N)


def covariance(scale=3.0, xp=np):
    return 2 * xp.exp(-(((TIMES[:, None] - TIMES) / scale) ** 2) / 2) + NOISE**2 * np.eye(N)


def gaussian_process(scale=3.0):
    def log_m(y, inside):
        masked = jnp.where(inside[:, None] & inside, covariance(scale, jnp), jnp.eye(N))
        log_density = jax.scipy.stats.multivariate_normal.logpdf(jnp.where(inside, y, 0), jnp.zeros(N), masked)
        return log_density + (~inside).sum() * np.log(2 * np.pi) / 2

    return models.from_evidence(log_m)


def scipys(x, scale=3.0):
    def log_m(a, b):
        seen = a + np.flatnonzero(~np.isnan(x[a:b]))
        return stats.multivariate_normal(cov=covariance(scale)[np.ix_(seen, seen)]).logpdf(x[seen]) if len(seen) else 0

    return log_m


def table_of(log_m, n):
    return np.array([[log_m(a, b + 1) if a <= b else np.nan for b in range(n)] for a in range(n)])


GAPPY = np.where(TIMES == 3, np.nan, X)
RIGHT = reference.enumerate_all(N, scipys(X), HAZARD)


def test_a_gaussian_process_has_scipys_evidences_in_a_ragged_batch():
    tables = cppjax.segment_evidence(np.stack([X, GAPPY]), gaussian_process(), lengths=[N, 7])
    assert_allclose(tables[0], table_of(scipys(X), N), atol=1e-9)
    assert_allclose(tables[1, :7, :7], table_of(scipys(GAPPY), 7), atol=1e-9)
    assert np.isnan(tables[1, :, 7:]).all()


def test_the_recursions_give_the_enumerated_posterior():
    model = pickle.loads(pickle.dumps(gaussian_process()))
    assert_allclose(cppjax.exact(X, model, HAZARD).last, RIGHT["last"], atol=1e-9)
    assert_allclose(cppjax.jacobi(X, model, HAZARD, tol=1e-12).last, RIGHT["last"], atol=1e-7)
    smoothed = cppjax.smooth(X, model, HAZARD)
    assert_allclose(smoothed.change, RIGHT["change"], atol=1e-9)
    assert smoothed.segments()["first"].tolist() == [0, 6]
    assert_allclose(smoothed.plot().axes[0].lines[0].get_ydata(), X)
    ranked = cppjax.rank(X, [model, "normal"], HAZARD).set_index("model")
    assert ranked.loc["log_m", "log_evidence"] == pytest.approx(RIGHT["log_evidence"])


@pytest.mark.slow
def test_gradients_reach_what_the_function_closes_over():
    with jax.enable_x64(True):
        slope = jax.jit(jax.grad(lambda scale: cppjax.exact(X, gaussian_process(scale), HAZARD).log_evidence))(3.0)
    low, high = (reference.enumerate_all(N, scipys(X, 3 + step), HAZARD)["log_evidence"] for step in (-1e-5, 1e-5))
    assert float(slope) == pytest.approx((high - low) / 2e-5, rel=1e-5)


@pytest.mark.slow
def test_compare_confirms_it_and_an_unknown_hazard_is_integrated_out():
    report = cppjax.compare(X, gaussian_process(), HAZARD, sweeps=50)
    assert report.verdict == "agrees"
    assert_allclose(report.mcmc.last[0], RIGHT["last"], atol=4 * report.mcmc.error[0] + 1e-4)
    assert "observed_data" not in report.mcmc.to_arviz(0)
    listed = cppjax.truth.enumerate_segmentations(X, gaussian_process(), 0.5)
    counts = listed.segmentations.sum(1)
    weights = listed.probability * stats.betabinom(N - 1, 2, 9).pmf(counts) / stats.binom(N - 1, 0.5).pmf(counts)
    free = cppjax.smooth(X, gaussian_process(), dist.Beta(2, 9))
    assert_allclose(free.change, weights @ listed.segmentations / weights.sum(), atol=2e-3)


@pytest.mark.slow
def test_nuts_agrees_on_the_plain_model_with_one_change():
    """The two latent curves are sampled, and only the change is summed out."""
    root = np.linalg.cholesky(covariance() - (NOISE**2 - 1e-9) * np.eye(N))
    x = X - 1.2 * (TIMES >= 6)

    def plain():
        curves = numpyro.sample("curves", dist.Normal().expand((2, N)).to_event()) @ root.T
        before, after = dist.Normal(curves, NOISE).log_prob(x)
        terms = jnp.where(TIMES[1:, None] > TIMES, before, after).sum(1)
        numpyro.deterministic("change", jax.nn.softmax(terms))
        numpyro.factor("y", jax.nn.logsumexp(terms))

    chain = numpyro.infer.MCMC(numpyro.infer.NUTS(plain), num_warmup=500, num_samples=8000, progress_bar=False)
    chain.run(jax.random.key(0))
    drawn = np.asarray(chain.get_samples()["change"])
    errors = drawn.std(0) / np.sqrt(numpyro.diagnostics.effective_sample_size(drawn[None]))
    change = cppjax.smooth(x, gaussian_process(), changes=1).change[1:]
    assert change.max() < 0.9 and errors.max() < 0.03
    assert (abs(change - drawn.mean(0)) < 4.5 * errors + 1e-3).all()


def squares(y, inside):
    return -jnp.where(inside, y**2, 0).sum()


@pytest.mark.parametrize(
    ("log_m", "message"),
    [
        (lambda y, inside: squares(y - y.mean(), inside), "outside its mask"),
        (lambda y, inside: squares(y - jnp.roll(y, 1), inside), "outside its mask"),
        (lambda y, inside: squares(y, inside) / jnp.log(inside.sum() - 2), "NaN"),
        (lambda y, inside: jnp.where(inside.sum() > 2, squares(y, inside), -jnp.inf), "min_length"),
        (lambda y, inside: y[inside].sum(), "jnp.where"),
        (lambda y, inside: y * inside, "one number"),
    ],
)
def test_a_faulty_function_is_refused(log_m, message):
    with pytest.raises(cppjax.InputError, match=message):
        cppjax.exact(X, models.from_evidence(log_m))


@pytest.mark.parametrize(
    "call",
    [
        cppjax.predict,
        cppjax.track,
        cppjax.fit,
        lambda x, model: cppjax.smooth(x, model).parameters(),
        lambda x, model: cppjax.Monitor(model).update(x),
        lambda x, model: cppjax.truth.simulate(model, 5),
        lambda x, model: cppjax.exact(x, models.Mixture([model, models.Normal()])),
    ],
)
def test_what_needs_more_than_the_evidence_says_so(call):
    with pytest.raises(cppjax.InputError, match="only each segment's evidence"):
        call(X, gaussian_process())


def test_too_long_a_series_is_refused_and_a_changed_global_is_followed():
    with pytest.raises(cppjax.InputError, match="at most 2,048"):
        cppjax.exact(np.zeros(2049), models.from_evidence(squares))
    model = models.from_evidence(lambda y, inside: weight * squares(y, inside))
    for weight in (1.0, 2.0):
        assert cppjax.exact(X, model).log_evidence == pytest.approx(-weight * (X**2).sum())


def test_the_table_of_a_closed_form_and_of_a_numerical_model():
    right = table_of(reference.normal_mean_evidence(X, scale=2), N)
    assert_allclose(cppjax.segment_evidence(X, models.NormalMean(scale=2)), right, atol=1e-9)
    numerical = models.Custom({"level": dist.Normal(0, 2)}, lambda level: dist.Normal(level, 1))
    assert_allclose(cppjax.segment_evidence(X, numerical), right, atol=0.05)
    with pytest.raises(cppjax.InputError, match="sigma"):
        cppjax.segment_evidence(X, models.NormalMean(dist.HalfNormal(1)))


@pytest.mark.slow
def test_a_decay_from_each_change_meets_its_closed_form():
    def segment(y, dose, elapsed):
        size = numpyro.sample("size", dist.Normal(0, 3))
        numpyro.sample("y", dist.Normal(size * dose * 0.9**elapsed, 1), obs=y)

    rng, ages = np.random.default_rng(1), np.r_[0:25, 0:15]
    dose = rng.uniform(0.5, 1.5, 40)
    x = np.repeat([4, 3], [25, 15]) * dose * 0.9**ages + rng.normal(size=40)
    x[30] = np.nan

    def log_m(a, b):
        seen = a + np.flatnonzero(~np.isnan(x[a:b]))
        shape = dose[seen] * 0.9 ** (seen - a)
        law = stats.multivariate_normal(cov=9 * np.outer(shape, shape) + np.eye(len(seen))) if len(seen) else None
        return law.logpdf(x[seen]) if law else 0

    model = models.from_numpyro(segment, elapsed=True)
    assert_allclose(cppjax.segment_evidence(np.c_[x, dose], model), table_of(log_m, 40), atol=0.1)
    assert cppjax.smooth(np.c_[x, dose], model).changepoints == [25]
