"""What NumPyro users write: each is honoured, against a closed form, or refused with its cause."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from scipy import special, stats

import cppjax
from cppjax import InputError, models
from tests import reference
from tests.models.test_from_numpyro import X, level
from tests.reference import total_variation
from validation import hard_cases
from validation.hard_cases import LATER, NOISE

pytestmark = pytest.mark.slow

PAIRS = np.column_stack([X, 1 - X[::-1]])
CLOSED = models.NormalMean(1, 0, 2)


def assert_same_posterior(x, model, log_m):
    posterior = cppjax.exact(x, model, 0.1, second_last=False)
    assert total_variation(posterior.last, reference.enumerate_all(len(x), log_m, 0.1)["last"]) < 0.015
    assert posterior.log_evidence == pytest.approx(reference.segmentations(len(x), log_m, 0.1)[2], abs=0.05)


def of_columns(rows):
    each = [reference.normal_mean_evidence(column, scale=2) for column in rows.T]
    return lambda a, b: sum(log_m(a, b) for log_m in each)


def pair(y):
    mean = numpyro.sample("mean", dist.Normal(0, 2).expand([2]).to_event(1))
    numpyro.sample("y", dist.MultivariateNormal(mean, jnp.eye(2)), obs=y)


def test_a_vector_observation():
    model, closed = models.from_numpyro(pair, channels=2), models.Channels([CLOSED, CLOSED])
    assert repr(model) == "from_numpyro(pair, channels=2)"
    assert_same_posterior(PAIRS, model, of_columns(PAIRS))
    ours, theirs = (cppjax.predict(PAIRS, each, 0.1) for each in (model, closed))
    assert_allclose(ours.mean, theirs.mean, atol=0.05)
    assert_allclose(ours.cdf([3, 1]), theirs.cdf([3, 1]), atol=0.02)
    assert ours.sample(5, key=0).shape == (5, 2)
    with pytest.raises(InputError, match=r"\(\.\.\., n, 2\)"):
        cppjax.exact(np.ones((10, 3)), model)


def test_channels_come_before_columns_and_lags_and_can_be_masked():
    def segment(y, shift, before):
        mean = numpyro.sample("mean", dist.Normal(0, 2).expand([2]))
        numpyro.sample(
            "y", dist.Normal(mean + shift[:, None] + 0.5 * before[:, ::-1], 1), obs=y, obs_mask=~jnp.isnan(y)
        )

    rows = np.column_stack([PAIRS, np.arange(10) % 3])
    rows[-1, 0] = np.nan
    residuals = np.vstack([[np.nan] * 2, rows[1:, :2] - rows[1:, 2:] - 0.5 * rows[:-1, 1::-1]])
    assert_same_posterior(rows, models.from_numpyro(segment, channels=2, lags=1), of_columns(residuals))


def test_a_function_with_its_own_channels_still_gets_it():
    model = models.from_numpyro(lambda y, channels: level(y, 1.0 * channels), channels=3)
    assert_same_posterior(X, model, reference.normal_mean_evidence(X, sigma=3, scale=2))


def regimes(y):
    regime = numpyro.sample("regime", dist.Categorical(jnp.array([0.6, 0.399, 0.001])))
    mean = numpyro.sample("mean", dist.Normal(0, 2))
    numpyro.sample("y", dist.Normal(mean, jnp.array([1.0, 0.4, 9.0])[regime]), obs=y)


def test_a_discrete_latent_of_the_segment():
    x, model = np.append(X[:6], [-14, 17, -9, 20]), models.from_numpyro(regimes)
    each = [reference.normal_mean_evidence(x, sigma=sigma, scale=2) for sigma in (1, 0.4, 9)]

    def log_m(a, b):
        return special.logsumexp([evidence(a, b) for evidence in each], b=[0.6, 0.399, 0.001])

    assert_same_posterior(x, model, log_m)
    truth = cppjax.mcmc(x, model, 0.1)
    assert np.all(abs(truth.last - reference.enumerate_all(10, log_m, 0.1)["last"]) <= 4.5 * truth.mcse.last + 1e-3)
    with pytest.raises(InputError, match="cannot move a discrete"):
        cppjax.mcmc(x, model, sampler="nuts")


def contaminated(y):
    mean = numpyro.sample("mean", dist.Normal(0, 2))
    with numpyro.plate("values", len(y)):
        wild = numpyro.sample("wild", dist.Bernoulli(0.1), infer={"enumerate": "parallel"})
        numpyro.sample("y", dist.Normal(mean + 2 * wild, jnp.array([1.0, 8.0])[wild]), obs=y)


def test_a_discrete_latent_of_each_value():
    x, model = X + 15 * (np.arange(10) == 2), models.from_numpyro(contaminated)
    mean, log_step = hard_cases.nodes((-14, 14, 60))
    log_weight = log_step + stats.norm.logpdf(mean, 0, 2)
    tame, wild = 0.9 * stats.norm.pdf(x[:, None], mean), 0.1 * stats.norm.pdf(x[:, None], mean + 2, 8)
    assert_same_posterior(x, model, hard_cases.by_quadrature(log_weight, np.log(tame + wild)))
    posterior = special.softmax(log_weight + np.log(tame + wild).sum(0))
    assert_allclose(cppjax.smooth(x, model, 1e-9).parameters()["wild"], wild / (tame + wild) @ posterior, atol=0.01)
    forecast = cppjax.predict(x, model, 1e-9)
    assert forecast.mean == pytest.approx(mean @ posterior + 0.2, abs=0.02)
    assert forecast.cdf(6) == pytest.approx(
        (0.9 * stats.norm.cdf(6, mean) + 0.1 * stats.norm.cdf(4, mean, 8)) @ posterior, abs=0.005
    )
    assert stats.kstest(forecast.sample(2000, key=0), forecast.cdf).pvalue > 1e-3


def test_obs_mask_leaves_values_out_whatever_they_hold():
    def segment(y, is_seen):
        rate = numpyro.sample("rate", dist.Gamma(2, 0.4))
        with numpyro.plate("values", len(y)):
            numpyro.sample("y", dist.Poisson(rate), obs=y, obs_mask=is_seen > 0)

    counts = np.array([1, 3, -999, 2, 1, 9, 0.5, 8, 12, 7])
    is_seen = (counts >= 0) & (counts % 1 == 0)
    ours = cppjax.exact(np.column_stack([counts, is_seen]), models.from_numpyro(segment), 0.1, second_last=False)
    right = cppjax.exact(np.where(is_seen, counts, np.nan), models.Poisson(2, 0.4), 0.1)
    assert total_variation(ours.last, right.last) < 0.01
    assert ours.log_evidence == pytest.approx(right.log_evidence, abs=0.03)


def test_deterministic_sites_are_among_the_parameters():
    def segment(y, shift):
        mean = numpyro.deterministic("mean", 2 * numpyro.sample("z", dist.Normal()))
        numpyro.deterministic("total", y.sum())
        numpyro.deterministic("running", jnp.cumsum(y))
        numpyro.sample("y", dist.Normal(numpyro.deterministic("curve", mean + shift), 1), obs=y)

    shift = np.arange(10.0) % 4
    means = cppjax.smooth(np.column_stack([X + shift, shift]), models.from_numpyro(segment), 0.1).parameters()
    right = cppjax.smooth(X, CLOSED, 0.1).parameters()["mean"]
    assert sorted(means) == ["curve", "mean", "running", "z"]
    assert_allclose(means["mean"], right, atol=0.03)
    assert_allclose(means["curve"], right + shift, atol=0.03 + 4 * np.ptp(right) / 2 / np.sqrt(2048))
    assert np.isnan(means["running"]).all()  # it is no function of one row


def test_a_value_pinned_by_a_handler_is_honoured():
    def segment(y):
        with handlers.substitute(data={"sigma": 3.0}):
            level(y, numpyro.sample("sigma", dist.HalfNormal(1)))

    assert_same_posterior(X, models.from_numpyro(segment), reference.normal_mean_evidence(X, sigma=3, scale=2))


def test_rank_scores_every_model_on_the_same_values():
    def lagged(y, before, sigma):
        level(y, sigma)

    for unit in (0.01, 1.0):
        x = unit * X
        plain, with_lag = models.NormalMean(unit, 0, 2), models.from_numpyro(lagged, lags=1, sigma=unit)
        assert_allclose(cppjax.rank(x, [plain, with_lag])["probability"], 0.5, atol=0.02)
    mixed = cppjax.exact(X, models.Mixture([plain, with_lag]), second_last=False).log_evidence
    assert mixed == pytest.approx(cppjax.exact(np.append(np.nan, X[1:]), plain).log_evidence, abs=0.03)


def test_rank_leaves_out_a_row_that_any_model_skips_and_refuses_other_columns():
    rows = PAIRS.copy()
    rows[3, 0] = np.nan
    table = cppjax.rank(rows, {"apart": models.Channels([CLOSED, CLOSED]), "joint": "multivariate-normal"})
    rows[3] = np.nan
    assert table.set_index("model")["log_evidence"]["apart"] == pytest.approx(
        reference.segmentations(10, of_columns(rows), 0.02)[2]
    )
    with pytest.raises(InputError, match="same columns"):
        cppjax.rank(PAIRS, ["regression", "multivariate-normal"])


def test_the_density_of_a_value_far_from_the_series():
    model = models.Custom({"loc": dist.Normal(0, 1000)}, lambda loc: dist.Normal(loc, 1))
    values = np.array([-2500, -40, 0.3, 6, 700])
    right = cppjax.predict(X, models.NormalMean(1, 0, 1000)).log_prob(values)
    assert_allclose(cppjax.predict(X, model).log_prob(values), right, atol=0.03)


def test_float32_finds_a_posterior_a_million_times_narrower_than_its_prior():
    x = (500 + 0.01 * (2 * LATER + NOISE)).astype(np.float32)
    model = models.Custom({"loc": dist.Normal(0, 1000)}, lambda loc: dist.Normal(loc, 0.01))
    right = cppjax.exact(x.astype(float), models.NormalMean(0.01, 0, 1000))
    posterior = cppjax.exact(x, model, second_last=False)
    assert posterior.last.dtype == np.float32
    assert total_variation(posterior.last, right.last) < 0.02


def test_a_model_with_no_mean_says_so():
    def censored(y, is_censored):
        rate = numpyro.sample("rate", dist.Gamma(2, 1))
        numpyro.factor("y", jnp.where(is_censored > 0, 0, jnp.log(rate)) - rate * y)

    forecast = cppjax.predict(np.column_stack([abs(X), X > 3]), models.from_numpyro(censored), known=[0])
    with pytest.raises(InputError, match=r"no mean.*numpyro.factor"):
        _ = forecast.mean


def after(start):
    def segment(y):
        mean = numpyro.sample("mean", dist.Normal()) + (jnp.arange(len(y)) >= start)
        numpyro.sample("y", dist.Normal(mean, 1), obs=y)

    return segment


def scaled_prior(y):
    with handlers.scale(scale=0.5):
        mean = numpyro.sample("mean", dist.Normal())
    numpyro.sample("y", dist.Normal(mean, 1), obs=y)


def unbounded(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("count", dist.Poisson(3)), 1), obs=y)


def imputing(y, column):
    mean = numpyro.sample("mean", dist.Normal())
    filled = numpyro.sample("column", dist.Normal().expand([len(y)]), obs=column, obs_mask=column > 0)
    numpyro.sample("y", dist.Normal(mean + filled, 1), obs=y)


@pytest.mark.parametrize(
    ("method", "x", "segment", "cause"),
    [
        (cppjax.exact, NOISE, after(10), "independent"),
        (cppjax.mcmc, NOISE, after(10), "independent"),
        (cppjax.pruned, np.tile(NOISE, 100), after(5000), "independent"),
        (lambda x, model: cppjax.Monitor(model), X, after(1000), "independent"),
        (lambda x, model: cppjax.stream.init(model), X, after(10), "independent"),
        (cppjax.exact, PAIRS, imputing, "independent"),
        (cppjax.exact, X, scaled_prior, "handlers.scale"),
        (cppjax.exact, X, unbounded, "finite, fixed range"),
    ],
    ids=["exact", "mcmc", "long", "monitor", "stream", "imputed", "scaled", "unbounded"],
)
def test_what_cannot_be_honoured_is_refused(method, x, segment, cause):
    with pytest.raises(InputError, match=cause):
        method(x, models.from_numpyro(segment))


def test_under_jit_a_dependent_model_is_not_valid():
    assert not jax.jit(lambda x: cppjax.exact(x, models.from_numpyro(after(10)), second_last=False).valid)(X)
