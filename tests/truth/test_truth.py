import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS

import cppjax
from cppjax import models, truth
from cppjax.testing import check_model
from tests import reference
from validation.examples import example

X = cppjax.datasets.steps([0, 2.5, 0], [4, 3, 3], seed=6)
X[1] = np.nan
MODEL = models.NormalMean(scale=2)
EXPECTED = reference.enumerate_all(10, reference.normal_mean_evidence(X, scale=2), 0.1)


@pytest.mark.parametrize("sampler", [pytest.param("nuts", marks=pytest.mark.quick), "gibbs"])
def test_both_samplers_match_enumeration_within_their_standard_errors(sampler):
    found = cppjax.mcmc(X, MODEL, 0.1, sampler=sampler)
    assert found.converged
    assert found.stopped == ("target" if found.error <= 0.01 else "budget")
    for name in ("last", "second_last", "change"):
        assert np.all(abs(getattr(found, name) - EXPECTED[name]) <= 4.5 * getattr(found.mcse, name) + 1e-3)
    assert found.to_arviz().posterior["last"].shape == (4, found.draws, 10)
    if sampler == "nuts":
        assert reference.total_variation(found.last, EXPECTED["last"]) <= 0.02


def test_the_public_model_runs_under_a_users_own_kernel():
    sampler = MCMC(NUTS(truth.marginal_model), num_warmup=200, num_samples=2000, progress_bar=False)
    sampler.run(jax.random.key(0), X, MODEL, 0.1)
    batches = np.asarray(sampler.get_samples()["last"]).reshape(20, 100, 10).mean(1)
    assert np.all(abs(batches.mean(0) - EXPECTED["last"]) <= 5 * batches.std(0, ddof=1) / np.sqrt(20) + 2e-3)


def test_mcmc_confirms_a_shared_sigma():
    model, x = example("normal-shared-sigma", 10)
    found = cppjax.mcmc(x, model, 0.1, target=0.02)
    assert np.all(abs(found.last - cppjax.exact(x, model, 0.1).last) <= 4.5 * found.mcse.last + 1e-3)


def test_check_model_with_mcmc_on_a_mixture():
    check_model(models.Mixture([models.NormalMean(), models.NormalMean(3, 2, 1)], [1, 2]))


class OverconfidentEvidence(models.NormalMean):
    def log_predictive(self, stats, value, at):
        return 3 * super().log_predictive(stats, value, at)


@pytest.mark.quick
def test_compare_tells_its_verdicts_apart(tmp_path):
    flat, jumpy = np.zeros(10), np.repeat([0.0, 9, 0, 9, 0], 2)
    report = cppjax.compare(np.stack([flat, jumpy]), models.NormalMean(scale=9), 0.1)
    assert report.verdict == ["agrees", "Jacobi is off"]
    history, _ = reference.jacobi(10, reference.normal_mean_evidence(jumpy, scale=9), 0.1)
    right = reference.enumerate_all(10, reference.normal_mean_evidence(jumpy, scale=9), 0.1)["last"]
    assert report.to_frame()["jacobi_exact_tv"][1] == pytest.approx(reference.total_variation(history[-1], right))
    assert "Jacobi is off" in repr(report)
    assert report.plot(1).axes[0].get_title() == "1: Jacobi is off"

    starved = cppjax.compare(X, MODEL, 0.1, draws=8)
    assert starved.verdict == "no verdict"
    assert "have not converged" in repr(starved)


def test_compare_catches_a_wrong_evidence_formula():
    assert cppjax.compare(X, OverconfidentEvidence(scale=2), 0.1).verdict == "exact and MCMC disagree"


def test_simulated_series_have_the_priors_moments():
    x, changes = truth.simulate(models.NormalMean(1, 5, 2), 20, 0.25, batch=(4000,))
    assert not changes[:, 0].any()
    assert abs(changes[:, 1:].mean() - 0.25) < 4 * np.sqrt(0.25 * 0.75 / 76_000)
    steps = np.diff(x)[:, 7]
    for kind, variance in ((False, 2), (True, 10)):
        chosen = steps[changes[:, 8] == kind]
        assert abs(chosen.var() / variance - 1) < 4 * np.sqrt(2 / len(chosen))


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
