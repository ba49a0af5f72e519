import itertools

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import logsumexp, softmax

import cppjax
from cppjax import InputError, hazards, models
from tests import reference

N = 9
X = cppjax.datasets.steps([0, 2.5, 0.5], 3, seed=2)
X[4] = np.nan
MODEL, LOG_M = models.NormalMean(scale=2), reference.normal_mean_evidence(X, scale=2)
F = np.array([0.9, 0.1, 0, 0.3, 0.2, 1, 0.05, 0.4, 0.1])
TIMES = np.array([0, 1, 1.5, 5, 6, 6, 9, 10, 14])
PMF = np.array([0, 0.3, 0.5, 0, 0.2])


def by_step(f):
    return lambda changes: np.prod([f[i] if i in changes else 1 - f[i] for i in range(1, N)])


def by_length(pmf):
    def prior(changes):
        *closed, last = np.diff([0, *changes, N])
        return np.prod([pmf[k - 1] if k <= len(pmf) else 0 for k in closed]) * np.sum(pmf[last - 1 :])

    return prior


CASES = {
    "per_step": (hazards.per_step(F), by_step(F)),
    "elapsed": (hazards.elapsed(TIMES, 0.2), by_step(1 - np.exp(-0.2 * np.diff(TIMES, prepend=0)))),
    "lengths": (hazards.lengths(PMF), by_length(PMF)),
    "categorical lengths": (hazards.lengths(dist.Categorical(np.append(0, PMF))), by_length(PMF)),
    "distribution": (
        hazards.lengths(dist.Poisson(3.0)),
        by_length(stats.poisson(3).pmf(np.arange(1, 80)) / (1 - np.exp(-3))),
    ),
    "min_length": (hazards.min_length(3, 0.3), by_length(np.append([0, 0], stats.geom(0.3).pmf(np.arange(1, 200))))),
}


def listed(prior, allowed=lambda changes: True, log_m=LOG_M):
    every = [c for k in range(N) for c in itertools.combinations(range(1, N), k) if prior(c) > 0 and allowed(c)]
    log_prior = np.log([prior(c) for c in every])
    joint = log_prior + [sum(log_m(a, b) for a, b in itertools.pairwise((0, *c, N))) for c in every]
    totals = {name: np.zeros(N) for name in ("last", "second_last", "change", "count", "mean")}
    for changes, chance in zip(every, softmax(joint), strict=True):
        totals["last"][(0, *changes)[-1]] += chance
        totals["second_last"][(0, 0, *changes)[-2]] += chance
        totals["change"][list(changes)] += chance
        totals["count"][len(changes)] += chance
        for a, b in itertools.pairwise((0, *changes, N)):
            totals["mean"][a:b] += chance * np.nansum(X[a:b]) / (np.isfinite(X[a:b]).sum() + 0.25)
    best = [list(every[k]) for k in np.flatnonzero(joint > joint.max() - 1e-9)]  # the missing value makes ties
    return totals | {"log_evidence": logsumexp(joint) - logsumexp(log_prior), "best": best}


@pytest.mark.parametrize("case", [pytest.param("lengths", marks=pytest.mark.quick), *sorted(set(CASES) - {"lengths"})])
def test_exact_and_converged_jacobi_equal_enumeration(case):
    hazard, expected = CASES[case][0], listed(CASES[case][1])
    exact = cppjax.exact(X, MODEL, hazard)
    for posterior in (
        exact,
        cppjax.jacobi(X, MODEL, hazard, tol=1e-14, sweeps=50_000),
        cppjax.truth.enumerate_segmentations(X, MODEL, hazard),
    ):
        assert_allclose(
            [posterior.last, posterior.second_last], [expected["last"], expected["second_last"]], atol=1e-9, rtol=0
        )
    assert_allclose(exact.log_evidence, expected["log_evidence"], atol=1e-9)


@pytest.mark.parametrize("case", CASES)
def test_smoothing_equals_enumeration(case):
    hazard, prior = CASES[case]
    smoothed, expected = cppjax.smooth(X, MODEL, hazard), listed(prior)
    assert_allclose(
        [smoothed.change, smoothed.count(), smoothed.parameters()["mean"]],
        [expected[k] for k in ("change", "count", "mean")],
        atol=1e-9,
    )
    assert smoothed.changepoints in expected["best"]
    smoothed, expected = cppjax.smooth(X, MODEL, hazard, changes=2), listed(prior, lambda changes: len(changes) == 2)
    assert_allclose([smoothed.change, smoothed.parameters()["mean"]], [expected["change"], expected["mean"]], atol=1e-9)
    assert_allclose(smoothed.log_evidence, expected["log_evidence"], atol=1e-9)
    assert smoothed.changepoints in expected["best"]


@pytest.mark.parametrize("case", ["per_step", "lengths"])
@pytest.mark.slow
def test_the_other_methods_follow_the_prior(case):
    hazard, prior = CASES[case]
    expected, one_sweep = listed(prior), cppjax.jacobi(X, MODEL, hazard, sweeps=1, history=True)
    assert_allclose([*one_sweep.history.sum(-1), one_sweep.second_last.sum()], 1)
    truth = cppjax.mcmc(X, MODEL, hazard)
    assert np.all(abs(truth.change - expected["change"]) <= 4.5 * truth.mcse.change + 1e-3)
    single = listed(prior, lambda changes: len(changes) < 2)["last"]
    assert_allclose(cppjax.at_most_one(X, MODEL, hazard).last, single, atol=1e-9)
    # The last value's score is the evidence with it, less the evidence were it missing.
    without = listed(prior, log_m=reference.normal_mean_evidence(np.append(X[:-1], np.nan), scale=2))["log_evidence"]
    assert_allclose(
        cppjax.predict(X[:-1], MODEL, hazard).log_prob(X[-1]), expected["log_evidence"] - without, atol=1e-9
    )
    windowed = cppjax.jacobi(
        np.append(X, 0), MODEL, hazard if case == "lengths" else hazards.per_step([*F, 0]), window=N, history=True
    )
    assert_allclose(windowed.history[:N, :N], one_sweep.history, atol=1e-9)


@given(st.lists(st.sampled_from([0, 0, 1, 2, 5]), min_size=1, max_size=10).filter(any))
def test_any_law_of_lengths_equals_enumeration(weights):
    pmf = np.divide(weights, sum(weights))
    assert_allclose(cppjax.smooth(X, MODEL, hazards.lengths(pmf)).change, listed(by_length(pmf))["change"], atol=1e-9)
    assert_allclose(cppjax.jacobi(X, MODEL, hazards.lengths(pmf), sweeps=1).last.sum(), 1)
    plain = cppjax.jacobi(X, MODEL, hazards.lengths(pmf))
    assert reference.total_variation(plain.last, listed(by_length(pmf))["last"]) <= 0.01


def test_samples_with_a_known_number_of_changes():
    drawn = cppjax.smooth(X, MODEL, 0.1, changes=3).sample(4000, key=0)
    chance = listed(by_step([0.1] * N), lambda changes: len(changes) == 3)["change"]
    assert (drawn.sum(-1) == 3).all()
    assert np.all(abs(drawn.mean(0) - chance) <= 4.5 * np.sqrt(chance * (1 - chance) / 4000))


def test_pruning_and_a_resumed_monitor_follow_a_minimum_length(tmp_path):
    x, hazard = cppjax.datasets.steps([0, 4, 0, 4], [30, 3, 30, 27]), hazards.min_length(10, 0.05)
    right, pruned = cppjax.exact(x, MODEL, hazard), cppjax.pruned(x, MODEL, hazard, candidates=32)
    assert reference.total_variation(pruned.last, right.last) < 0.01
    assert cppjax.smooth(x, MODEL, hazard, candidates=32, changes=1).changepoints == [63]
    watch = cppjax.Monitor(MODEL, hazard, candidates=32, threshold=0.9)
    watch.update(x[:40])
    watch.save(tmp_path / "state")
    resumed = cppjax.Monitor.load(tmp_path / "state")
    resumed.update(x[40:])
    assert_allclose(resumed.last, pruned.last, atol=1e-10)


def test_dates_batches_and_gradients():
    days = pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(TIMES, "D")
    assert_allclose(
        cppjax.exact(X, MODEL, hazards.elapsed(days, "5D")).last, listed(CASES["elapsed"][1])["last"], atol=1e-9
    )
    assert_allclose(
        cppjax.exact(X, MODEL, hazards.per_step([F, F[::-1]])).last[1], listed(by_step(F[::-1]))["last"], atol=1e-9
    )

    def evidence(rate):
        return listed(by_step(1 - np.exp(-rate * np.diff(TIMES, prepend=0))))["log_evidence"]

    with jax.enable_x64(True):
        slope = jax.jit(
            jax.grad(lambda rate: cppjax.exact(X, MODEL, hazards.elapsed(TIMES, rate), second_last=False).log_evidence)
        )(0.2)
    assert_allclose(slope, (evidence(0.200001) - evidence(0.199999)) / 2e-6, rtol=1e-5)
    best = optimize.minimize_scalar(lambda rate: -evidence(rate), bounds=(0.01, 3), method="bounded").x
    assert cppjax.fit(X, MODEL, hazards.elapsed(TIMES, 0.2), learn="hazard").hazard.rate == pytest.approx(
        best, rel=0.02
    )


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: cppjax.smooth(X, changes=N), "at most 8"),
        (lambda: cppjax.smooth(X, MODEL, hazards.min_length(5, 0.1), changes=2), "no such segmentation"),
        (lambda: cppjax.exact(X, MODEL, hazards.min_length(6, hazards.per_step(F))), "forced change"),
        (lambda: hazards.lengths([0.5, 0.4]), "sum of pmf"),
        (lambda: hazards.per_step([0, 1.2]), "from 0 to 1"),
        (lambda: hazards.elapsed([0, 2, 1], 0.1), "sort them"),
        (lambda: hazards.elapsed(TIMES, "30D"), "dates go with"),
        (lambda: cppjax.exact(X, MODEL, hazards.per_step(F[:4])), "4 entries"),
        (lambda: cppjax.Monitor(hazard=hazards.per_step(F)), "stream outgrows"),
    ],
)
def test_a_prior_that_cannot_be_met_is_an_error(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


@pytest.mark.parametrize("arguments", [(MODEL, np.full(N, 0.1)), (models.NormalMean(np.ones(N)), 0.1)])
def test_one_value_for_each_time_warns_that_it_makes_a_batch(arguments):
    with pytest.warns(cppjax.DataWarning, match="this is 9 series.*(per_step|from_numpyro)"):
        cppjax.exact(X, *arguments, second_last=False)
