"""Likelihoods with several modes, walls or vague priors: the answer is right, or it says that it may not be."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special

import cppjax
from cppjax import models
from cppjax.integration import evidence, laplace, proposals
from cppjax.truth import chains, diagnostics
from tests import reference
from validation import hard, hard_cases
from validation.hard_cases import CASES, HAZARD

pytestmark = pytest.mark.slow


def test_the_oracles_give_the_known_answers():
    assert hard_cases.sharp_square().oracle()[0][0] == pytest.approx(0.712, abs=5e-4)
    assert hard_cases.blunt_square().oracle()[0][0] == pytest.approx(0.575, abs=5e-4)
    case = hard_cases.funnel()
    short = case._replace(x=case.x[:9])
    assert short.oracle()[0] == pytest.approx(reference.enumerate_all(9, case.log_m, HAZARD)["last"])


# MCMC is slow on these, so only the study runs it. It does not converge on the first, and says so.
FOR_EXACT = [
    "a level lost in a vague prior",
    "a level 7 sd into the prior's tail",
    "a box-shaped dip",
    "ten letters, a sparse prior",
]


@pytest.mark.parametrize("name", FOR_EXACT)
@pytest.mark.filterwarnings("error::cppjax.AccuracyWarning")
def test_exact_is_right_within_its_own_error(name):
    case = CASES[name]()
    posterior, (right, log_evidence) = cppjax.exact(case.x, case.model, HAZARD), case.oracle()
    assert reference.total_variation(posterior.last, right) <= posterior.error <= 0.05
    assert posterior.log_evidence == pytest.approx(log_evidence, abs=0.15)


@pytest.mark.parametrize("name", [name for name in CASES if name not in FOR_EXACT])
def test_exact_and_mcmc_are_right_within_their_own_errors(name):
    row = hard.trial(name)
    assert row["exact"] == "right"
    assert row["mcmc"] == "right"
    assert row["exact's TV"] <= row["its error"] + 0.005
    assert abs(row["gap in log evidence"]) < 0.15
    assert row["mcmc's TV"] <= 4 * row["its expected TV"] + 0.002


def test_an_integrator_that_misses_a_mode_is_caught_by_its_audit_and_by_compare(monkeypatch):
    for effort in ("USUAL", "THOROUGH"):
        monkeypatch.setattr(evidence, effort, laplace.ONE_MODE)
    case = hard_cases.sharp_square()
    with pytest.warns(cppjax.AccuracyWarning, match="With 512 draws"):
        report = cppjax.compare(case.x, case.model.having(draws=512))
    right = case.oracle()[0]
    assert 0.05 < reference.total_variation(report.exact.last[0], right) <= report.exact.error[0]
    assert reference.total_variation(report.mcmc.last[0], right) < 4 * report.mcmc.error[0]
    assert "confirms exact" not in " ".join(repr(report).split())


def test_a_series_that_fails_its_audit_is_searched_again(monkeypatch):
    monkeypatch.setattr(evidence, "USUAL", laplace.ONE_MODE)
    monkeypatch.setattr(evidence, "THOROUGH", laplace.USUAL)
    case = hard_cases.sharp_square()
    posterior = cppjax.exact(np.stack([np.full(60, np.nan), case.x]), case.model, second_last=False)
    assert posterior.last[0, 0] == pytest.approx((1 - HAZARD) ** 59)
    assert reference.total_variation(posterior.last[1], case.oracle()[0]) < posterior.error[1] + 0.005 < 0.03


def test_more_modes_than_the_integrator_keeps_are_counted_by_sequential_monte_carlo_or_refused(monkeypatch):
    model = models.Custom({"a": dist.Uniform(0, 200 * np.pi)}, lambda a: dist.Normal(jnp.sin(a), 0.002))
    x = 0.5 + 0.002 * hard_cases.NOISE[:20]
    posterior = cppjax.exact(x, model, second_last=False)
    one_turn = models.Custom({"a": dist.Uniform(-np.pi / 2, np.pi / 2)}, lambda a: dist.Normal(jnp.sin(a), 0.002))
    assert abs(posterior.log_evidence - cppjax.exact(x, one_turn, second_last=False).log_evidence) < 0.15
    assert posterior.error < 0.05
    monkeypatch.setattr(evidence, "MAX_SEQUENTIAL", 10)
    with pytest.raises(cppjax.InputError, match=r"could not be integrated.*To accept a rough answer"):
        cppjax.exact(x, model)


def test_tempering_reaches_a_level_far_in_the_priors_tail():
    case = hard_cases.distant_level()
    listed = cppjax.truth.enumerate_segmentations(case.x[18:30], case.model, HAZARD)
    right, log_evidence = case._replace(x=case.x[18:30], log_m=lambda a, b: case.log_m(a + 18, b + 18)).oracle()
    assert listed.last == pytest.approx(right, abs=0.02)
    assert listed.log_evidence == pytest.approx(log_evidence, abs=0.1)


def test_compare_explains_a_wide_gap_though_its_chains_have_not_converged(monkeypatch):
    case = hard_cases.distant_level()
    monkeypatch.setattr(proposals, "_suggested_by_values", lambda model, data: jnp.zeros((len(data[0]), 1)))
    monkeypatch.setattr(evidence.audit, "of_numerical", lambda *given, effort: 0.0)
    monkeypatch.setattr(diagnostics, "MAX_RHAT", 0)
    report = cppjax.compare(case.x, case.model, draws=100)
    assert (report.verdict, report.to_frame()["third_opinion"][0]) == ("no verdict", "mcmc")
    assert "the numerical integral is off" in " ".join(repr(report).split())


def test_ground_truth_is_in_float64_whatever_the_data_are():
    x = (cppjax.datasets.steps([0, 2], 30, seed=0) * 0.01 + 1e5).astype("f4")
    model, centred = models.NormalMean(0.01, mean=1e5, scale=0.03), x.astype(float) - 1e5
    right = hard_cases.Case(x, model, reference.normal_mean_evidence(centred / 0.01, scale=3)).oracle()[0]
    report = cppjax.compare(x, model)
    for truth in (cppjax.mcmc(x, model), report.mcmc):
        assert np.all(abs(truth.last - right) <= 4.5 * truth.mcse.last + 1e-3)
    assert report.verdict != "exact and MCMC disagree"


def test_ground_truth_works_with_the_integrator_taken_away(monkeypatch):
    monkeypatch.delattr(proposals, "fit_stretches")
    monkeypatch.delattr(proposals, "fitted_to")
    case = hard_cases.blunt_square()
    case = case._replace(x=case.x[:8])
    right, log_evidence = case.oracle()
    listed, sampled = (
        method(case.x, case.model, HAZARD) for method in (cppjax.truth.enumerate_segmentations, cppjax.mcmc)
    )
    assert listed.log_evidence == pytest.approx(log_evidence, abs=0.03)
    assert np.all(abs(sampled.last - right) <= 4.5 * sampled.mcse.last + 1e-3)


def test_chains_that_each_know_one_of_two_like_modes_are_not_converged(monkeypatch):
    fit = chains.proposals.fit

    def one_sided(*arguments):
        laws = fit(*arguments)
        return laws._replace(centre=abs(laws.centre) * np.array([1, -1, 1, -1])[:, None, None, None])

    monkeypatch.setattr(chains.proposals, "fit", one_sided)
    case = hard_cases.sharp_square()
    truth = cppjax.mcmc(case.x, case.model, draws=150)
    assert truth.last[0] > 0.8  # all agree on the wrong answer
    assert truth.rhat > 1.3 > diagnostics.MAX_RHAT
    assert not truth.converged


def test_nuts_is_right_on_two_modes():
    """The modes mirror each other, so the changes are right even if the chains keep to different ones."""
    case = hard_cases.blunt_square()
    case = case._replace(x=case.x[:12])
    truth = cppjax.mcmc(case.x, case.model, sampler="nuts", draws=250, warmup=100)
    assert reference.total_variation(truth.last, case.oracle()[0]) < 4 * truth.error < 0.01


def test_a_prior_beyond_the_reach_of_any_coordinate_is_still_counted():
    """A Gamma prior in disguise gets NumPyro's own transform, which half of this one lies beyond."""

    class Disguised(dist.Gamma):
        pass

    def segment(y):
        numpyro.sample("y", dist.Poisson(numpyro.sample("rate", Disguised(0.001, 0.001))), obs=y)

    case, model = hard_cases.vague_rate(), models.from_numpyro(segment)
    truth, right = cppjax.mcmc(case.x, model), case.oracle()[0]
    assert np.all(abs(truth.last - right) <= 4.5 * truth.mcse.last + 1e-3)
    with pytest.raises(cppjax.InputError, match=r'beyond.*sampler="tries"'):
        cppjax.mcmc(case.x, model, sampler="nuts")


def test_a_sparse_dirichlet_prior_is_sampled_whole():
    x, counts = np.array([0, 0, 0, 0, 1, 2, 1, 2, 2, 2]), np.full(3, 0.01)

    def log_m(a, b):
        seen = counts + np.bincount(x[a:b], minlength=3)
        return (
            (special.gammaln(seen) - special.gammaln(counts)).sum()
            + special.gammaln(0.03)
            - special.gammaln(seen.sum())
        )

    truth = cppjax.mcmc(x, models.Categorical(counts), 0.1)
    assert truth.converged
    assert np.all(abs(truth.last - reference.enumerate_all(10, log_m, 0.1)["last"]) <= 4.5 * truth.mcse.last + 1e-3)
