"""The weights of accounts, the richer noise, and the power posterior."""

import dataclasses
import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter
from scipy.special import softmax

import cppjax
from cppjax.detection.cases import observed_channels
from cppjax.io.series import collect
from cppjax.selection import adequacy, averaging
from cppjax.selection.account import Pins
from cppjax.selection.choice import winners_of
from cppjax.selection.noises.tempered import Tempered

TIME, NOISE = np.arange(200), np.random.default_rng(0).normal(size=200)


def account_of(x, **pins):
    return winners_of(observed_channels(collect(x)[0], Pins(**pins)), Pins(**pins))[0]


def test_accounts_that_agree_are_pooled_and_weighed_by_their_evidence():
    account = account_of(NOISE + 4 * (TIME >= 100))
    accounts = [
        dataclasses.replace(account, changes=changes, log_evidence=log_evidence)
        for changes, log_evidence in [((100,), 0), ((), -0.2), ((), -0.5), ((30, 100), -20)]
    ]
    first, second = averaging.weighted(accounts)
    shares = softmax([0, -0.2, -0.5])
    assert (first.account.changes, second.account.changes) == ((), (100,))
    assert (first.weight, second.weight) == pytest.approx((shares[1:].sum(), shares[0]))


def test_the_inflation_of_correlated_residuals_is_that_of_their_long_mean():
    noise = lfilter([1], [1, -0.6], np.random.default_rng(1).normal(size=20_000))
    _, misfit = adequacy._without_memory(account_of(NOISE), noise, 0.0)
    # The correlation has a standard error of 0.006, which is 0.07 in the inflation.
    assert misfit.inflation == pytest.approx((1 + 0.6) / (1 - 0.6), abs=4 * 0.07)
    assert misfit.gain == pytest.approx(-10_000 * np.log(1 - 0.6**2), rel=0.1)


def test_long_tails_gain_what_a_student_law_does_and_normal_ones_nothing():
    noise = np.random.default_rng(2).standard_t(3, 2000)
    student = stats.t(*stats.t.fit(noise, f0=3, floc=0)).logpdf(noise).sum()
    gain = student - stats.norm(0, np.sqrt(np.mean(noise**2))).logpdf(noise).sum() - np.log(2000) / 2
    assert adequacy._of_spread(noise**2).gain == pytest.approx(gain, rel=0.05)
    assert adequacy._of_spread(NOISE**2) == (0, 1)


def test_a_tempered_model_has_the_power_posterior():
    x, model = cppjax.datasets.steps([0, 3], 4), cppjax.models.NormalMean(scale=2.0)
    cuts = np.array(list(itertools.product([0, 1], repeat=7)))

    def log_evidence(segment):
        return stats.multivariate_normal(np.zeros(len(segment)), np.eye(len(segment)) + 4).logpdf(segment)

    log_likelihoods = np.array([sum(map(log_evidence, np.split(x, np.flatnonzero(row) + 1))) for row in cuts])
    weights = softmax(log_likelihoods / 3 + stats.bernoulli(0.1).logpmf(cuts).sum(1))
    assert cppjax.smooth(x, Tempered(model, 1 / 3), hazard=0.1).change[1:] == pytest.approx(weights @ cuts, abs=1e-5)


def test_a_wobble_that_no_account_fits_gives_no_sure_change_and_hides_no_large_step():
    rng = np.random.default_rng(3)
    x = lfilter([0.3], [1, -0.93], rng.normal(size=(24, 200))) + rng.normal(size=(24, 200))
    sure = [any(change.probability > 0.95 for change in finding.changes) for finding in cppjax.detect(x)]
    assert sum(sure) <= stats.binom(24, 0.1).isf(0.001)
    for finding in cppjax.detect(x[:4] + 10 * (TIME >= 100)):
        assert any(change.index == 100 and change.probability > 0.95 for change in finding.changes)


@pytest.mark.slow
def test_no_change_is_likelier_than_that_anything_changed():
    logs = np.interp(TIME[:36], [0, 9, 19, 24, 35], [0, 0.07, -0.09, -0.03, -0.3])
    (finding,) = cppjax.detect(np.exp(logs + np.random.default_rng(1).normal(0, 0.008, 36)), scale="log")
    assert 0.9 < max(change.probability for change in finding.changes) <= finding.changed < 0.99


def test_an_account_that_fits_is_not_tempered():
    assert account_of(NOISE + 4 * (TIME >= 100)).inflation == 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_no_account_names_one_period_twice(seed):
    rng = np.random.default_rng(seed)
    x = np.where(TIME % 7 >= 5, np.where(TIME >= 100, 6, 60), 100) * rng.lognormal(0, 0.05, 200)
    periods = [season.period for season in account_of(x).view.regressors.seasons]
    assert [round(period) for period in periods].count(7) == 1
