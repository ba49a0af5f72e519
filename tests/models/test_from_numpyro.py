import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.infer.util import log_density
from scipy import stats

import cppjax
from cppjax import InputError, models
from cppjax.testing import check_model
from tests import reference
from tests.reference import total_variation
from validation.likelihoods import REGRESSION, regression, regression_rows

RNG = np.random.default_rng(0)
X = cppjax.datasets.steps([0, 3], 5, seed=4)
COUNTS = np.column_stack([RNG.poisson(np.repeat([2, 9], 8) * (1 + np.arange(16) % 3)), 1 + np.arange(16) % 3]) * 1.0


def evidence(x, model, hazard=0.1):
    return cppjax.exact(x, model, hazard, second_last=False).log_evidence


def exposed(y, exposure):
    rate = numpyro.sample("rate", dist.Gamma(2, 0.4))
    with numpyro.plate("values", len(y)):
        numpyro.sample("y", dist.Poisson(rate * exposure), obs=y)


def level(y, sigma=1.0):
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal(0, 2)), sigma), obs=y)


@pytest.mark.slow
def test_a_regression_with_five_parameters_meets_its_closed_form():
    rows = regression_rows(np.random.default_rng(1), 102)
    posterior, right = (
        cppjax.exact(rows, model, history=True, second_last=False)
        for model in (models.from_numpyro(regression), REGRESSION)
    )
    distances = total_variation(posterior.history, right.history)
    assert distances.mean() <= 0.01
    assert distances.max() <= 0.05
    assert abs(posterior.log_evidence - right.log_evidence) <= 0.2
    assert 0 < posterior.error <= 0.05


@pytest.mark.slow
def test_it_works_wherever_a_family_does():
    ours, closed = models.from_numpyro(exposed), models.Poisson(2, 0.4, exposure=True)
    for method in (
        lambda model: cppjax.jacobi(COUNTS, model).last,
        lambda model: cppjax.pruned(COUNTS, model, candidates=8, second_last=False).last,
        lambda model: cppjax.smooth(COUNTS, model).change,
        lambda model: cppjax.predict(COUNTS, model, known=[2]).cdf([12, 18, 24]),
        lambda model: np.log(cppjax.track(COUNTS, model)["rate"])[:, -1],
    ):
        assert_allclose(method(ours), method(closed), atol=0.02)
    (change,) = cppjax.detect(COUNTS, ours)[0].changes
    assert (change.index, change.direction) == (8, "up")
    assert cppjax.compare(COUNTS, ours, tolerance=0.9).verdict == "agrees"
    table = cppjax.rank(COUNTS, [ours, closed])
    assert sorted(table["model"]) == ["exposed", "poisson"]
    assert abs(np.diff(table["log_evidence"])) < 0.1
    assert repr(ours) == "from_numpyro(exposed)"


@pytest.mark.slow
def test_a_monitor_follows_a_narrowing_posterior_and_resumes(tmp_path):
    x, model = cppjax.datasets.steps([1, 3], [300, 20], sigma=0.3), models.from_numpyro(level, sigma=0.3)
    watch = cppjax.Monitor(model, candidates=16)
    assert watch.update(x[:300]) == []
    assert watch.parameters()["mean"].mean == pytest.approx(x[:300].mean(), abs=0.02)
    watch.save(tmp_path / "state")
    assert [alarm.location for alarm in cppjax.Monitor.load(tmp_path / "state", model).update(x[300:])] == [300]


@pytest.mark.slow
def test_lags_are_earlier_values_as_columns():
    def follows(y, *columns):
        slope = numpyro.sample("slope", dist.Normal(0, 0.5))
        numpyro.sample("y", dist.Normal(slope * columns[0], 1), obs=y)

    def log_m(a, b):
        a = max(a, 1)
        return (
            stats.multivariate_normal(None, np.eye(b - a) + 0.25 * np.outer(X[a - 1 : b - 1], X[a - 1 : b - 1])).logpdf(
                X[a:b]
            )
            if b > a
            else 0
        )

    assert evidence(X, models.from_numpyro(follows, lags=1)) == pytest.approx(
        reference.segmentations(10, log_m, 0.1)[2], abs=0.05
    )


@pytest.mark.slow
def test_a_short_outlying_segment_and_a_vague_prior():
    outlying = np.append(RNG.poisson(20, 148), [3000, 3350])
    for x, prior in ((outlying, (1.0, 0.001)), (np.append(np.zeros(50), RNG.poisson(5, 100)), (0.001, 0.001))):
        custom = models.Custom({"rate": dist.Gamma(*prior)}, dist.Poisson)
        posterior, right = (cppjax.exact(x, model, second_last=False) for model in (custom, models.Poisson(*prior)))
        assert total_variation(posterior.last, right.last) < 0.02
        assert abs(posterior.log_evidence - right.log_evidence) < 0.2


@pytest.mark.slow
def test_a_support_that_moves_with_the_parameter():
    x = np.array([0.4, 1.8, 1.1, 0.2, 7.0, 3.0, 5.5, 6.1])

    def log_m(a, b):
        return np.log(2 / (2 + b - a)) - (2 + b - a) * np.log(max(1, x[a:b].max()))

    model = models.Custom({"top": dist.Pareto(1.0, 2.0)}, lambda top: dist.Uniform(0, top))
    assert total_variation(cppjax.exact(x, model, 0.1).last, reference.enumerate_all(8, log_m, 0.1)["last"]) < 0.02
    with pytest.raises(InputError, match="index 1"):
        cppjax.exact([1, -1], model)


def test_programs_are_keyed_on_what_the_function_computes(compilations):
    settings = {"sigma": 1.0}

    def build():
        return models.Custom(
            {"loc": dist.Normal(0, 2)},
            lambda loc: dist.Normal(loc, jnp.linalg.norm(jnp.array([settings["sigma"], 0 * loc]))),
        )

    model = build()
    for settings["sigma"] in (1.0, 3.0):
        assert evidence(X, model) == pytest.approx(evidence(X, models.NormalMean(settings["sigma"], 0, 2)), abs=0.05)
    compilations.clear()
    evidence(X, build())
    assert not compilations


@pytest.mark.slow
def test_a_shared_parameter_has_a_gradient_and_can_be_learnt():
    def through_a_closure(sigma):
        posterior = cppjax.exact(
            X, models.Custom({"loc": dist.Normal(0, 2)}, lambda loc: dist.Normal(loc, sigma)), 0.1, second_last=False
        )
        return posterior.log_evidence, posterior.error

    slope, error = jax.jit(jax.grad(through_a_closure, has_aux=True))(1.5)
    assert slope == pytest.approx(
        np.diff(evidence(X, models.NormalMean(np.array([1.49, 1.51]), 0, 2)))[0] / 0.02, rel=0.05
    )
    assert 0 < error < 0.2
    best = cppjax.fit(X, models.from_numpyro(level, sigma=2.0), 0.1, learn="sigma")
    grid = np.linspace(0.3, 3, 64)
    assert best.model.fixed["sigma"] == pytest.approx(
        grid[evidence(X, models.NormalMean(grid, 0, 2)).argmax()], rel=0.06
    )


@pytest.mark.parametrize("plates", [(), (3,), (5,)])
def test_factor_counts_each_series_once(plates):
    x = np.stack([X, -X, X[::-1]])

    def hierarchy():
        with numpyro.plate_stack("s", plates):
            cppjax.factor("series", x, models.NormalMean(), 0.1)

    expected = sum(reference.segmentations(10, reference.normal_mean_evidence(row), 0.1)[2] for row in x)
    assert log_density(hierarchy, (), {}, {})[0] == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_an_angle_has_a_circular_mean():
    x = stats.vonmises(8, np.pi).rvs(30, random_state=1)
    model = models.Custom({"loc": dist.Uniform(-np.pi, np.pi)}, lambda loc: dist.VonMises(loc, 8))
    mean, low, high = (path[-1] for path in cppjax.track(x, model, 1e-6)["loc"])
    assert abs(np.angle(np.exp(1j * (mean - stats.circmean(x))))) < 0.03
    assert high - low == pytest.approx(2 * 1.645 / np.sqrt(8 * abs(np.exp(1j * x).sum())), rel=0.2)


@pytest.mark.parametrize(
    "model",
    [models.Exponential(), models.Custom({"rate": dist.Gamma(1, 1)}, dist.Exponential)],
    ids=["family", "custom"],
)
@pytest.mark.slow
def test_a_skewed_likelihood_has_a_band_of_quantiles(model):
    x = np.random.default_rng(3).exponential(2, 60)
    bands = cppjax.detect(x, model, sensitivity=1e-6)[0].bands
    assert_allclose(bands[0, 1:], stats.lomax(61, scale=1 + x.sum()).ppf([0.025, 0.975]), rtol=0.1, atol=0.02)


@pytest.mark.slow
def test_check_model_takes_a_mixture_likelihood():
    def likelihood(loc):
        return dist.MixtureSameFamily(dist.Categorical(jnp.array([0.8, 0.2])), dist.Normal(loc, jnp.array([1.0, 4.0])))

    check_model(models.Custom({"loc": dist.Normal(0, 2)}, likelihood), X, mcmc=False)


def centred(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal()) + jnp.arange(len(y)), 1), obs=y)


def latent(y):
    with numpyro.plate("values", len(y)):
        numpyro.sample("y", dist.Normal(numpyro.sample("each", dist.Normal()), 1), obs=y)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: cppjax.exact(X, models.from_numpyro(centred)), "independent.*lags="),
        (lambda: cppjax.exact(X, models.from_numpyro(latent)), "latent variable for each value"),
        (lambda: models.Custom({"loc": dist.ImproperUniform(dist.constraints.real, (), ())}, dist.Normal), "improper"),
        (lambda: models.Custom(level), "from_numpyro"),
        (lambda: models.Custom({"y": dist.Normal()}, level), "from_numpyro"),
        (lambda: cppjax.exact(X, level), "from_numpyro"),
        (lambda: cppjax.exact(X, models.from_numpyro(exposed)), r"\(\.\.\., n, d\)"),
        (lambda: cppjax.rank(COUNTS[:, 0], ["poisson", models.from_numpyro(level)]), "mass function"),
    ],
)
def test_a_model_that_cannot_work_is_refused_with_the_remedy(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_a_custom_model_reads_well():
    model = models.Custom({"loc": dist.Normal(0, 3)}, lambda loc: dist.StudentT(4, loc, 1))
    assert repr(model) == "Custom(loc ~ Normal(0, 3), value ~ StudentT)"
