import pickle

import numpy as np
import pytest

import cppjax
from cppjax import models
from cppjax.comparison import mcmc_check
from tests import reference
from tests.truth.test_truth import MODEL, X
from validation.hard_cases import vague_rate


class OverconfidentEvidence(models.NormalMean):
    def log_predictive(self, stats, value, at):
        return 3 * super().log_predictive(stats, value, at)


def test_compare_tells_its_verdicts_apart(tmp_path):
    flat, jumpy = np.zeros(10), np.repeat([0.0, 9, 0, 9, 0], 2)
    report = cppjax.compare(np.stack([flat, jumpy]), models.NormalMean(scale=9), 0.1)
    assert report.verdict == ["agrees", "Jacobi is off"]
    history, _ = reference.jacobi(10, reference.normal_mean_evidence(jumpy, scale=9), 0.1)
    right = reference.enumerate_all(10, reference.normal_mean_evidence(jumpy, scale=9), 0.1)["last"]
    assert report.to_frame()["jacobi_exact_tv"][1] == pytest.approx(reference.total_variation(history[-1], right))
    assert "Jacobi is off" in repr(report)
    assert report.plot(1).axes[0].get_title() == "1: Jacobi is off at the last value"

    starved = cppjax.compare(X, MODEL, 0.1, draws=8)
    assert starved.verdict == "no verdict"
    assert "have not converged" in repr(starved)


def test_compare_catches_a_wrong_evidence_formula():
    report = cppjax.compare(X, OverconfidentEvidence(scale=2), 0.1)
    assert report.verdict == "exact and MCMC disagree"
    assert report.to_frame()["third_opinion"][0] == "mcmc"
    assert "evidence formula" in " ".join(repr(report).split())


def test_a_sampler_that_is_wrong_gets_the_blame_itself(monkeypatch):
    honest = mcmc_check.sample
    monkeypatch.setattr(mcmc_check, "sample", lambda batch, *rest: honest(batch.having(hazard=np.array([0.4])), *rest))
    report = cppjax.compare(X, MODEL, 0.1)
    assert report.verdict == "exact and MCMC disagree"
    assert report.to_frame()["third_opinion"][0] == "exact"
    assert "the sampler that is off" in " ".join(repr(report).split())
    assert "formula" not in repr(report)


@pytest.mark.slow
def test_a_vague_prior_is_sampled_whole():
    report = cppjax.compare([3] * 30 + [0] * 30, models.Poisson(0.001, 0.001))
    right = vague_rate().oracle()[0]
    assert right[30] == pytest.approx(0.530, abs=5e-4)
    assert np.all(abs(report.mcmc.last[0] - right) <= 4.5 * report.mcmc.mcse.last[0] + 1e-3)
    assert "MCMC confirms exact" in " ".join(repr(report).split())


@pytest.mark.slow
def test_the_rest_of_a_batch_is_sampled_when_mcmc_is_read():
    x = cppjax.datasets.steps([0, 2], 5, batch=(6,))
    right = [reference.enumerate_all(10, reference.normal_mean_evidence(row, scale=2), 0.1)["last"] for row in x]
    report, asked = cppjax.compare(x, MODEL, 0.1), cppjax.compare(x, MODEL, 0.1, mcmc_on=4)
    assert "MCMC was run on the worst 4" in repr(report)
    report.plot(0), report.to_xarray()
    assert len(report.sampled) == 4
    x[:] = 0
    for each in (pickle.loads(pickle.dumps(report)), report):
        assert np.all(abs(each.mcmc.last - right) <= 4.5 * each.mcmc.mcse.last + 1e-3)
        assert each.mcmc is each.mcmc
        assert "MCMC was run on all" in repr(each)
    assert np.array_equal(report.mcmc.last[asked.sampled], asked.mcmc.last[asked.sampled])
    assert np.isnan(asked.mcmc.last).any(-1).sum() == 2


def test_a_batch_is_sampled_where_jacobi_is_worst():
    x, model = cppjax.datasets.steps([0, 2, 0], 4, batch=(12,)), models.NormalMean(scale=2)
    report = cppjax.compare(x, model, 0.1, mcmc_on=2)

    def gap(row, sweeps):
        log_m = reference.normal_mean_evidence(row, scale=2)
        return reference.total_variation(
            reference.jacobi(12, log_m, 0.1, sweeps)[0][-1], cppjax.exact(row, model, 0.1).last
        )

    gaps = np.array([gap(row, 1) for row in x])
    assert sorted(report.sampled) == sorted(np.argsort(gaps)[-2:])
    assert np.isnan(report.mcmc.last).any(-1).sum() == 10
    assert report.share_within_tolerance == np.mean(gaps <= 0.05)
    assert all(gap(row, int(sweeps)) <= 0.05 for row, sweeps in zip(x, report.sweeps_needed, strict=True))
    assert "MCMC was run on the worst 2" in repr(report)
    assert "of 12 series" in report.plot().axes[0].get_title()


def test_a_shape_that_suggests_a_slip_is_remarked_on():
    with pytest.warns(cppjax.DataWarning, match="10 series of 2 values"):
        assert "pass x.T" in repr(cppjax.compare(np.column_stack([X, X])[::-1], MODEL, mcmc_on=1))
