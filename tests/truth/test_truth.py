import functools
import warnings

import jax
import matplotlib
import numpy as np
import numpyro.distributions as dist
import pytest
from matplotlib import pyplot
from numpyro.infer import MCMC, NUTS
from scipy import stats

import cppjax
from cppjax import models, truth
from cppjax.testing import check_model
from cppjax.truth import diagnostics
from tests import reference
from tests.marks import slow_but_for
from validation.examples import example

X = cppjax.datasets.steps([0, 2.5, 0], [4, 3, 3], seed=6)
X[1] = np.nan
MODEL = models.NormalMean(scale=2)
EXPECTED = reference.enumerate_all(10, reference.normal_mean_evidence(X, scale=2), 0.1)


def check_in_arviz(sampled, energy):
    matplotlib.use("Agg")
    with warnings.catch_warnings(action="ignore"):
        import arviz

        data = sampled.to_arviz()
        assert data.posterior["last"].shape == data.posterior["mean"].shape == (4, sampled.draws, 10)
        assert data.log_likelihood["time"].values.tolist() == [0, *range(2, 10)]
        mean = EXPECTED["count"] @ np.arange(10)
        spread = np.sqrt(EXPECTED["count"] @ (np.arange(10) - mean) ** 2)
        summary = arviz.summary(data, var_names=["changes"], round_to=4).iloc[0]
        assert abs(summary["mean"] - mean) < 4.5 * summary["mcse_mean"]
        assert abs(summary["sd"] - spread) < 4.5 * summary["mcse_sd"] + 0.01
        means, seen = data.posterior["mean"].values[0, 0], ~np.isnan(X)
        np.testing.assert_allclose(data.log_likelihood["y"][0, 0], stats.norm(means[seen]).logpdf(X[seen]))
        assert np.all(np.asarray(arviz.loo(data, pointwise=True).pareto_k).shape == (9,))
        arviz.plot_trace(data, var_names=["changes"])
        (getattr(arviz, "plot_ppc_dist", None) or functools.partial(arviz.plot_ppc, num_pp_samples=20))(data)
        if energy:
            arviz.plot_energy(data)
    pyplot.close("all")


@pytest.mark.parametrize("sampler", [pytest.param("auto", marks=pytest.mark.quick), *slow_but_for(["nuts", "gibbs"])])
def test_the_samplers_match_enumeration_within_their_standard_errors(sampler):
    sampled = cppjax.mcmc(X, MODEL, 0.1, sampler=sampler)
    assert sampled.converged
    assert sampled.stopped == ("target" if sampled.error <= 0.01 else "budget")
    for name in ("last", "second_last", "change"):
        assert np.all(abs(getattr(sampled, name) - EXPECTED[name]) <= 4.5 * getattr(sampled.mcse, name) + 1e-3)
    if sampler != "gibbs":
        assert reference.total_variation(sampled.last, EXPECTED["last"]) <= 0.02
        check_in_arviz(sampled, energy=sampler == "nuts")


@pytest.mark.slow
def test_the_public_model_runs_under_a_users_own_kernel():
    sampler = MCMC(NUTS(truth.marginal_model), num_warmup=200, num_samples=2000, progress_bar=False)
    sampler.run(jax.random.key(0), X, MODEL, 0.1)
    batches = np.asarray(sampler.get_samples()["last"]).reshape(20, 100, 10).mean(1)
    assert np.all(abs(batches.mean(0) - EXPECTED["last"]) <= 5 * batches.std(0, ddof=1) / np.sqrt(20) + 2e-3)


@pytest.mark.slow
def test_mcmc_confirms_a_shared_sigma():
    model, x = example("normal-shared-sigma", 10)
    sampled = cppjax.mcmc(x, model, 0.1, target=0.02)
    assert np.all(abs(sampled.last - cppjax.exact(x, model, 0.1).last) <= 4.5 * sampled.mcse.last + 1e-3)


@pytest.mark.slow
def test_check_model_with_mcmc_on_a_mixture():
    check_model(models.Mixture([models.NormalMean(), models.NormalMean(3, 2, 1)], [1, 2]))


def test_simulated_series_have_the_priors_moments():
    x, changes = truth.simulate(models.NormalMean(1, 5, 2), 20, 0.25, batch=(4000,))
    assert not changes[:, 0].any()
    assert abs(changes[:, 1:].mean() - 0.25) < 4 * np.sqrt(0.25 * 0.75 / 76_000)
    steps = np.diff(x)[:, 7]
    for kind, variance in ((False, 2), (True, 10)):
        chosen = steps[changes[:, 8] == kind]
        assert abs(chosen.var() / variance - 1) < 4 * np.sqrt(2 / len(chosen))


@pytest.mark.slow
def test_nuts_recovers_a_hazard_shared_by_a_batch():
    import numpyro

    x, _ = truth.simulate(models.NormalMean(scale=6), 30, 0.1, batch=(8,))

    def hierarchy():
        cppjax.factor("series", x, models.NormalMean(scale=6), numpyro.sample("hazard", dist.Beta(1, 1)))

    sampler = MCMC(NUTS(hierarchy), num_warmup=100, num_samples=300, progress_bar=False)
    sampler.run(jax.random.key(0))
    draws, grid = np.asarray(sampler.get_samples()["hazard"]), np.linspace(0.005, 0.4, 32)
    log_evidence = cppjax.exact(x, models.NormalMean(scale=6), grid[:, None], second_last=False).log_evidence.sum(-1)
    expected = np.average(grid, weights=np.exp(log_evidence - log_evidence.max()))
    assert abs(draws.mean() - expected) < 4.5 * draws.std() / np.sqrt(
        numpyro.diagnostics.effective_sample_size(draws[None])
    )
    assert abs(draws.mean() - 0.1) < 4 * draws.std()


@pytest.mark.slow
def test_simulation_based_calibration_of_one_chain():
    """A series' true segmentation and mean are one more draw from its posterior, so their ranks are uniform."""
    rng, count, n = np.random.default_rng(0), 120, 8
    changes = (rng.random((count, n)) < 0.25) & (np.arange(n) > 0)
    means = np.take_along_axis(rng.normal(0, 2, (count, n)), np.maximum.accumulate(changes * np.arange(n), 1), 1)
    sampled = cppjax.mcmc(means + rng.normal(size=means.shape), MODEL, 0.25, draws=45, warmup=50, chains=2)
    draws = [samples["draws"] for samples in sampled._samples]
    for true, drawn in (
        (means[:, 3], [series["vector"][0, ::3, 3, 0] for series in draws]),
        (changes.sum(1), [(series["start"][0, ::3] == np.arange(n)).sum(1) - 1 for series in draws]),
    ):
        below, equal = ((compare(drawn, true[:, None])).sum(1) for compare in (np.less, np.equal))
        assert stats.kstest((below + (equal + 1) * rng.random(count)) / 16, "uniform").pvalue > 1e-3


def test_a_batch_is_one_program_and_float32_input_agrees(compilations):
    x = np.stack([X, -X, X[::-1]]).astype(np.float32)
    cppjax.mcmc(x[0], MODEL, 0.1)
    compilations.clear()
    sampled = cppjax.mcmc(x, MODEL, 0.1, lengths=[10, 10, 7])
    assert not [program for program in compilations if "launch" in str(program)]
    assert sampled._samples[0]["draws"]["vector"].dtype == np.float64
    assert np.all(
        abs(sampled.last - cppjax.exact(x.astype(float), MODEL, 0.1, lengths=[10, 10, 7]).last)
        <= 4.5 * sampled.mcse.last + 1e-3
    )


def test_a_draw_that_is_not_a_number_is_not_converged():
    rng = np.random.default_rng(0)
    draws = {name: rng.random((4, 200, 3)) for name in diagnostics.PROBABILITIES}
    draws |= {
        "log_joint": rng.random((4, 200)),
        "diverging": np.zeros((4, 200), bool),
        "vector": rng.random((4, 200, 3, 1)),
    }
    assert diagnostics.diagnose(draws).converged
    draws["last"][2, 7, 1] = np.nan
    assert not diagnostics.diagnose(draws).converged
