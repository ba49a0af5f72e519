"""`JoinedTrend`, against a sum over every segmentation of SciPy's multivariate normal density."""

import itertools

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import logsumexp, softmax

import cppjax
from cppjax import hazards, models
from cppjax.integration import joined

N = 10
VEE = 2 * abs(np.arange(N) - 5.0) + np.random.default_rng(0).normal(size=N)
MODEL = models.JoinedTrend(1.0, 3.0, 10.0, 2.0)


def covariance_of_line(kinds, model, times):
    """Each value's line is the level at the last jump, plus each later slope times the time for which it held."""
    index = np.arange(len(kinds))
    jumped, segment = np.maximum.accumulate(index * (kinds == 2)), np.cumsum(kinds > 0) - 1
    held = np.cumsum(np.diff(times, prepend=times[0])[:, None] * (segment[:, None] == index), 0)
    held = held - held[jumped]
    return model.scale**2 * (jumped[:, None] == jumped) + model.slope_scale**2 * held @ held.T


class Listed:
    """`chance(index, age)` is the hazard."""

    def __init__(self, x, model, chance=lambda index, age: 0.1, times=None, bars=1.0):
        n, seen = len(x), ~np.isnan(x)
        self.kinds = np.array([(2, *rest) for rest in itertools.product(range(2 + bool(model.jumps)), repeat=n - 1)])
        times, log_joint, self.means, self.variances = np.arange(n) if times is None else times, [], [], []
        for kinds in self.kinds:
            starts = np.maximum.accumulate(np.arange(n) * (kinds > 0))
            chances = np.array([chance(k, k - starts[k - 1]) for k in range(1, n)])
            prior = np.choose(kinds[1:], [1 - chances, chances * (1 - model.jumps), chances * model.jumps]).prod()
            line = covariance_of_line(kinds, model, times)
            whole = (line + model.sigma**2 * np.eye(n) * bars**2)[np.ix_(seen, seen)]
            log_fit = stats.multivariate_normal.logpdf(x[seen] - model.mean, cov=whole)
            log_joint.append(np.log(prior) + log_fit if prior else -np.inf)
            gain = np.linalg.solve(whole, line[seen]).T
            self.means.append(model.mean + gain @ (x[seen] - model.mean))
            self.variances.append(np.diagonal(line - gain @ line[seen]))
        self.log_joint, self.is_change = np.array(log_joint), (self.kinds > 0) & (np.arange(n) > 0)
        self.log_evidence, self.weights = logsumexp(log_joint), softmax(log_joint)
        self.change, self.count = self.weights @ self.is_change, np.bincount(self.is_change.sum(1), self.weights)
        places = np.sort(self.is_change * np.arange(n))
        self.last, self.second_last = (np.bincount(places[:, k], self.weights, n) for k in (-1, -min(n, 2)))


def assert_near(smoothed, listed):
    assert abs(smoothed.change - listed.change).max() < min(max(smoothed.error, 0.002), 0.01)
    assert smoothed.log_evidence == pytest.approx(listed.log_evidence, abs=0.01)


@pytest.fixture(scope="module")
def listed():
    return Listed(VEE, MODEL)


@pytest.mark.quick
def test_smooth_and_exact_match_enumeration(listed):
    smoothed, posterior = cppjax.smooth(VEE, MODEL, 0.1), cppjax.exact(VEE, MODEL, 0.1)
    assert_near(smoothed, listed)
    assert (smoothed.best == listed.is_change[listed.weights.argmax()]).all()
    assert not smoothed.jump.any()
    assert_allclose(smoothed.count(), listed.count, atol=0.01)
    for name in ("last", "second_last"):
        assert abs(getattr(posterior, name) - getattr(listed, name)).sum() / 2 < posterior.error < 0.01


def test_the_draws_correct_a_filter_that_is_far_off():
    x, model = 30.0 * (np.arange(N) > 4) + np.random.default_rng(1).normal(size=N), models.JoinedTrend(1, 0, 10, 2)
    listed, batch = Listed(x, model), cppjax.runtime.preparation.prepare(x, model, 0.1, takes_joined=True)
    assert abs(cppjax.runtime.jobs.run_merging(batch, None)["scores"].sum() - listed.log_evidence) > 0.3
    assert_near(smoothed := cppjax.smooth(x, model, 0.1), listed)
    assert (smoothed.best == listed.is_change[listed.weights.argmax()]).all()


@pytest.mark.parametrize("seed", range(6))
def test_any_short_series_is_within_its_error(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(0, 3, 8).cumsum() + rng.standard_t(2, 8)
    x[rng.random(8) < 0.2] = np.nan
    model, hazard = models.JoinedTrend(1.0, 0.0, *10 ** rng.uniform([0, -1], [2, 1.5])), 10 ** rng.uniform(-2, -0.3)
    assert_near(cppjax.smooth(x, model, hazard), Listed(x, model, lambda *_: hazard))


def test_labels_give_uneven_times_and_replicates_stay_together():
    times = np.array([0, 0, 1, 1.5, 1.5, 4, 5, 5, 9, 9.5])
    listed = Listed(VEE, MODEL, lambda index, age: 0.1 * (times[index] > times[index - 1]), times)
    assert_near(cppjax.smooth(pd.Series(VEE, pd.Index(times + 1e9, name="dose")), MODEL, 0.1), listed)
    assert_near(cppjax.smooth(VEE, models.JoinedTrend(1, 3, 10, 2, times=times), 0.1), listed)


@pytest.mark.parametrize(("step", "unit"), [("YS", "year"), ("ME", "month"), ("QS", "quarter"), ("7D", "week")])
def test_dates_count_in_their_usual_step(step, unit, listed):
    dates = pd.date_range("2019-12-31", periods=N, freq=step)
    assert cppjax.io.timeline.elapsed(dates).unit == unit
    assert_near(cppjax.smooth(pd.Series(VEE, dates), MODEL, 0.1), listed)


@pytest.mark.slow
def test_jumps_error_bars_and_a_prior_on_lengths():
    x, bars = np.array([0, 1.2, 1.8, np.nan, 9, 8, 7.4, 9]), np.array([1, 0.5, 1, 1, 2, 1, 0.5, 1])
    model = models.JoinedTrend(0.7, 2, 5, 1, jumps=0.4, errors=True)
    listed = Listed(x, model, lambda index, age: 0.3 * (age >= 2), bars=bars)
    smoothed = cppjax.smooth(np.column_stack([x, bars]), model, hazards.min_length(2, 0.3))
    assert_near(smoothed, listed)
    assert_allclose(smoothed.jump[1:], (listed.weights @ (listed.kinds == 2))[1:], atol=0.01)
    assert "a jump" in repr(smoothed)
    truth = cppjax.truth.enumerate_segmentations(np.column_stack([x, bars]), model, hazards.min_length(2, 0.3))
    assert_allclose(truth.change, listed.change, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("changes", [0, 3])
def test_a_given_number_of_bends(changes, listed):
    smoothed, has_so_many = cppjax.smooth(VEE, MODEL, 0.1, changes=changes), listed.is_change.sum(1) == changes
    weights = softmax(listed.log_joint[has_so_many])
    assert_allclose(smoothed.change, weights @ listed.is_change[has_so_many], atol=0.01)
    log_prior = stats.binom.logpmf(changes, N - 1, 0.1)
    assert smoothed.log_evidence == pytest.approx(logsumexp(listed.log_joint[has_so_many]) - log_prior, abs=0.01)
    assert smoothed.best.sum() == changes and (smoothed.sample(50, key=0).sum(1) == changes).all()


@pytest.mark.slow
def test_an_unknown_sigma_is_integrated_out():
    x, logs = VEE[2:9], np.linspace(-2.5, 2.5, 41)
    each = [Listed(x, models.JoinedTrend(sigma, 3, 10, 2)) for sigma in np.exp(logs)]
    log_joint = np.array([one.log_evidence for one in each]) + stats.norm.logpdf(logs, 0, 0.5)
    smoothed = cppjax.smooth(x, models.JoinedTrend(dist.LogNormal(0, 0.5), 3, 10, 2), 0.1)
    assert abs(smoothed.change - softmax(log_joint) @ [one.change for one in each]).max() < smoothed.error < 0.015
    assert smoothed.log_evidence == pytest.approx(logsumexp(log_joint) + np.log(logs[1] - logs[0]), abs=0.01)
    assert smoothed.shared["sigma"].mean == pytest.approx(softmax(log_joint) @ np.exp(logs), rel=0.01)


@pytest.mark.slow
def test_lines_are_drawn_from_their_posterior(listed):
    smoothed, mean = cppjax.smooth(VEE, MODEL, 0.1), listed.weights @ listed.means
    sd = np.sqrt(listed.weights @ (listed.variances + (listed.means - mean) ** 2))
    draws = smoothed.draws(4000)
    level, slope, is_change = (draws[name].values for name in ("level", "slope", "change"))
    assert (abs(level.mean(0) - mean) < 4 * sd / np.sqrt(4000)).all()
    assert_allclose(level.std(0), sd, rtol=4 / np.sqrt(4000))
    assert_allclose(is_change.mean(0), listed.change, atol=4 * 0.5 / np.sqrt(4000))
    assert_allclose(np.diff(level), slope[:, 1:], atol=1e-9)
    assert ((np.diff(slope) != 0) == is_change[:, 1:]).all()
    assert (abs(smoothed.parameters()["level"] - mean) < 4 * sd / np.sqrt(2048)).all()
    segments = smoothed.segments()
    middles = (segments["first"] + segments["last"]) // 2
    assert_allclose(segments["slope"], np.diff(mean)[middles - 1], atol=0.1)
    assert len(smoothed.plot().axes) == 3


@pytest.mark.slow
def test_the_forecast_and_the_history_follow_from_evidences(listed):
    forecast = cppjax.predict(VEE, MODEL, 0.1)
    for value in (VEE[-1] + 2, VEE[-1] + 9):
        ratio = Listed(np.append(VEE, value), MODEL).log_evidence - listed.log_evidence
        assert forecast.log_prob(value) == pytest.approx(ratio, abs=0.03)
    lengths = np.array([N, 6])
    posterior = cppjax.exact(np.stack([VEE, VEE]), MODEL, 0.1, lengths=lengths, history=True)
    for n in range(2, N + 1):
        assert_allclose(posterior.history[0, n - 1, :n], Listed(VEE[:n], MODEL).last, atol=0.005)
    assert_allclose(posterior.last[1], posterior.history[0, 5], atol=0.005)
    assert_allclose(
        cppjax.exact(np.stack([VEE, VEE]), MODEL, 0.1, lengths=lengths).changed, posterior.changed, atol=0.005
    )
    table = cppjax.rank(VEE, {"joined": MODEL, "levels": models.NormalMean(1, 3, 10)}, 0.1)
    assert table.loc[0, ["model", "log_evidence"]].tolist() == ["joined", pytest.approx(listed.log_evidence, abs=0.01)]


def test_the_numpyro_model_draws_lines_with_the_right_law():
    kinds, times = np.array([2, 0, 1, 0, 2, 1]), np.array([0, 1, 1, 3, 4, 4.5])
    model = models.JoinedTrend(1.5, 3, 10, 2, jumps=0.25, times=times)

    def line(slope, level):
        sites = {"kind": kinds[1:], "slope": 2 * slope, "level": 3 + 10 * level}
        trace = handlers.trace(handlers.substitute(cppjax.truth.joined_model, sites)).get_trace(VEE[:6], model, 0.1)
        return trace["line"]["value"]

    loadings = np.hstack(jax.jacobian(line, (0, 1))(np.zeros(6, "f4"), np.zeros(6, "f4")))
    assert_allclose(loadings @ loadings.T, covariance_of_line(kinds, model, times), rtol=1e-5)
    sites = {"kind": kinds[1:], "slope": np.zeros(6), "level": np.full(6, 3.0)}
    priors = np.log([0.9, 0.075, 0.9, 0.025, 0.075]).sum() + 6 * stats.norm.logpdf(0, 0, [2, 10]).sum()
    total = log_density(cppjax.truth.joined_model, (VEE[:6], model, 0.1), {}, sites)[0]
    assert total == pytest.approx(priors + stats.norm.logpdf(VEE[:6], 3, 1.5).sum(), rel=1e-5)


@pytest.mark.slow
def test_mcmc_confirms_a_series_too_long_to_enumerate():
    t, rng = np.arange(60), np.random.default_rng(2)
    x = np.interp(t, [0, 20, 45, 59], [0, 6, 1, 5]) + 3 * (t >= 33) + rng.normal(size=60)
    model = models.JoinedTrend(dist.LogNormal(0, 0.5), 0, 5, 0.3, jumps=0.3)
    truth, smoothed = cppjax.mcmc(x, model, 0.03, draws=600), cppjax.smooth(x, model, 0.03)
    assert truth.converged and truth.sampler == "metropolis"
    assert (abs(truth.change - smoothed.change) < 4 * truth.mcse.change + smoothed.error).all()
    assert truth.shared["sigma"].mean == pytest.approx(smoothed.shared["sigma"].mean, rel=0.02)
    assert {"changes", "indicator", "jump", "sigma"} <= set(truth.to_arviz().posterior.data_vars)


@pytest.mark.slow
def test_compare_judges_the_filter_and_mcmc_counts(listed):
    report = cppjax.compare(VEE, MODEL, 0.1, draws=400)
    assert report.verdict == {"the filter alone": "agrees"} and "It confirms exact" in repr(report)
    assert 0 < report.errors.max() < 0.02
    truth, has_two = cppjax.mcmc(VEE, MODEL, 0.1, changes=2, draws=400), listed.is_change.sum(1) == 2
    right = softmax(listed.log_joint[has_two]) @ listed.is_change[has_two]
    assert (abs(truth.change - right) <= 4 * truth.mcse.change).all()


@pytest.mark.slow
def test_many_bends_are_resampled_and_pruning_keeps_the_answer():
    t = np.arange(1000)
    x = abs((t - 9) % 20 - 10.0) + 0.3 * np.random.default_rng(3).normal(size=1000)
    exact, pruned = (cppjax.smooth(x, "joined-trend", 0.05, candidates=each) for each in (None, 64))
    for smoothed in (exact, pruned):
        assert_allclose(smoothed.changepoints, np.arange(10, 1000, 10), atol=1)
    assert abs(exact.change - pruned.change).max() < exact.error + pruned.error


def test_uneven_weights_are_refused(monkeypatch):
    monkeypatch.setattr(joined, "TOLERANCE", 1e-4)
    monkeypatch.setattr(joined, "MOST_ROUNDS", 2)
    with pytest.raises(cppjax.InputError, match="weights are too uneven"):
        cppjax.smooth(VEE, MODEL, 0.1)


@pytest.mark.parametrize(
    "call",
    [
        cppjax.jacobi,
        cppjax.score,
        cppjax.track,
        cppjax.fit,
        cppjax.segment_evidence,
        cppjax.at_most_one,
        cppjax.alarms.cpp,
        lambda x, model: cppjax.panel(np.stack([x, x]), model),
        lambda x, model: cppjax.Monitor(model).update(x),
        lambda x, model: cppjax.predict(x, model, method="jacobi"),
        lambda x, model: cppjax.exact(x, models.Mixture([model, models.Normal()])),
        lambda x, model: cppjax.truth.simulate(model, 5),
        lambda x, model: jax.jit(lambda y: cppjax.smooth(y, model).change)(x),
    ],
)
def test_what_cannot_take_it_says_why(call):
    with pytest.raises(cppjax.InputError, match="segments depend on each other"):
        call(VEE, MODEL)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"jumps": 2}, "from 0 to 1"),
        ({"times": [0, 2, 1]}, "must not go backward"),
        ({"times": [0, 1, 2]}, "has 3 times"),
        ({"times": pd.date_range("2020", periods=N)}, "must be numbers"),
    ],
)
def test_bad_settings_are_refused(options, reason):
    with pytest.raises(cppjax.InputError, match=reason):
        cppjax.smooth(VEE, models.JoinedTrend(**options))
