import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import softmax

import cppjax
from cppjax import models
from cppjax.models.paper import _chi_square
from cppjax.numerics.summaries import Moments
from cppjax.runtime.unknowns import with_room_for_tied
from tests import reference

X = cppjax.datasets.steps([0, 2, -1], 6, seed=2)


@pytest.mark.parametrize("jump", [0, 2, 8, 50])
@pytest.mark.parametrize(
    ("sweeps", "order"), [pytest.param(1, "jacobi", marks=pytest.mark.quick), (25, "jacobi"), (3, "gauss-seidel")]
)
def test_the_matrix_form_equals_the_equations_in_log_space(jump, sweeps, order):
    x = cppjax.datasets.steps([0, jump] * 3, 20).astype(np.float32).astype(float)
    history, second_last = reference.jacobi(120, reference.normal_mean_evidence(x, scale=1 + jump), 0.02, sweeps, order)
    for dtype, tolerance in ((np.float64, 1e-8), (np.float32, 2e-3)):
        posterior = cppjax.jacobi(
            x.astype(dtype), models.NormalMean(scale=1 + jump), sweeps=sweeps, order=order, history=True
        )
        assert_allclose(posterior.history, history, atol=tolerance, rtol=0)
        assert_allclose(posterior.second_last, second_last, atol=tolerance, rtol=0)


def test_a_large_ragged_batch_in_stages_equals_the_equations():
    x = cppjax.datasets.steps([0, 1, 30, 29], 40, batch=(128,))
    lengths = np.append([160, 81, 80, 79, 1, 2], np.full(122, 150))
    posterior = cppjax.jacobi(x, models.NormalMean(scale=30), sweeps=1, lengths=lengths)
    for row, n in enumerate(lengths[:7]):
        history, each_q, _ = reference.swept(n, reference.normal_mean_evidence(x[row], scale=30), 0.02)
        moves = (reference.total_variation(rows[1:], rows[:-1]) for rows in (history, each_q))
        assert_allclose(posterior.residual[row, :n], [0, *np.maximum(*moves)], atol=1e-9)
        assert_allclose(posterior.last[row, :n], history[-1], atol=1e-8)
        assert_allclose(posterior.second_last[row, :n], each_q[-1], atol=1e-8)
        assert_allclose(posterior.changed[row, :n], 1 - history[:, 0], atol=1e-8)


def test_one_sweep_is_far_from_exact_after_large_jumps():
    x, model = cppjax.datasets.steps([0, 8] * 3, 20), models.NormalMean(scale=9)
    posterior, right = cppjax.jacobi(x, model, sweeps=1, history=True), cppjax.exact(x, model, history=True)
    assert reference.total_variation(posterior.history, right.history).mean() > 0.3


def test_tol_reports_the_sweeps_used_and_stops_at_the_cap():
    posterior = cppjax.jacobi(X, tol=1e-9)
    assert posterior.residual.max() <= 1e-9
    assert 1 < posterior.sweeps.max() < 1000
    capped = cppjax.jacobi(X, tol=1e-9, sweeps=3)
    assert capped.sweeps.max() == 3
    assert capped.residual.max() > 1e-9


def fit(values, sigma, mean=None):
    return stats.norm(np.mean(values) if mean is None else mean, sigma).logpdf(values).sum() if len(values) else 0.0


def changing_sigma(j, i, t):
    def one(a, b):
        return fit(X[a:b], X[a:b].std(ddof=1)) if b - a > 1 else reference.normal_evidence(X)(a, b)

    return one(j, i) + one(i, t)


def shared_sigma(j, i, t):
    parts = [part for part in (X[j:i], X[i:t]) if len(part)]
    if t - j > len(parts):
        sigma = np.sqrt(sum(len(part) * part.var() for part in parts) / (t - j - len(parts)))
        return sum(fit(part, sigma) for part in parts)
    return stats.multivariate_t(np.zeros(2), 2 * np.eye(2), df=2).logpdf(X[j:t])


PLUGINS = {
    "known mu_0": (
        models.NormalMean(1.2, first_mean=0.3),
        lambda j, i, t: fit(X[j:i], 1.2, 0.3 if j == 0 else None) + fit(X[i:t], 1.2, 0.3 if i == 0 else None),
    ),
    "unknown mu_0": (models.NormalMean(1.2), lambda j, i, t: fit(X[j:i], 1.2) + fit(X[i:t], 1.2)),
    "shared sigma": (models.NormalSharedSigma(), shared_sigma),
    "changing sigma": (models.Normal(), changing_sigma),
}


@pytest.mark.parametrize("case", PLUGINS)
def test_plugin_evidence_equals_scipy_at_the_estimates(case):
    model, pair = PLUGINS[case]
    history, _ = reference.jacobi(len(X), None, 0.05, pair=pair)
    assert_allclose(cppjax.jacobi(X, model, 0.05, evidence="plugin", history=True).history, history, atol=1e-9)


@pytest.mark.parametrize("case", ["unknown mu_0", "shared sigma", "changing sigma"])
def test_drawn_evidence_has_the_law_of_scipy_posterior_draws(case):
    parts, rng, draws = (X[:6], X[6:11]), np.random.default_rng(0), 4000
    squares = [len(part) * part.var() for part in parts]
    sigmas = {
        "unknown mu_0": [np.full(draws, 1.2)] * 2,
        "shared sigma": [np.sqrt(sum(squares) / rng.chisquare(9, draws))] * 2,
        "changing sigma": [np.sqrt(s / rng.chisquare(len(p) - 1, draws)) for s, p in zip(squares, parts, strict=True)],
    }[case]
    expected = sum(
        stats.norm(rng.normal(part.mean(), sigma / len(part) ** 0.5), sigma).logpdf(part[:, None]).sum(0)
        for part, sigma in zip(parts, sigmas, strict=True)
    )
    unit, constant = (1.2, -11 * np.log(1.2 * np.sqrt(2 * np.pi))) if case == "unknown mu_0" else (1.0, 0.0)
    moments = [
        Moments(*np.float32([len(p), p.mean() / unit, len(p) * p.var() / unit**2]).reshape(3, 1, 1)) for p in parts
    ]
    keys = jax.random.split(jax.random.key(0), draws)
    model = PLUGINS[case][0]
    if case == "shared sigma":  # the unit that the moments are in
        model = with_room_for_tied(model, np.sqrt(model.beta / model.alpha))
    scores = jax.vmap(lambda key: model.pair_scores(*moments, np.zeros(1, bool), "draw", key))(keys)
    assert stats.ks_2samp(np.ravel(scores) + constant, expected).pvalue > 1e-4


def test_chi_square_draws_follow_scipy():
    freedom = np.tile(np.float32([1, 2, 3, 40]), (20_000, 1))
    draws = np.asarray(_chi_square(jax.random.key(0), freedom))
    assert (
        min(stats.kstest(column, stats.chi2(k).cdf).pvalue for column, k in zip(draws.T, freedom[0], strict=True))
        > 1e-4
    )


def test_draws_follow_the_key_and_differ_between_series():
    def run(key):
        return cppjax.jacobi(np.stack([X, X]), models.NormalMean(), evidence="draw", key=key).last

    assert_allclose(run(1), run(jax.random.key(1)), atol=0)
    assert abs(run(1) - run(2)).max() > 1e-3
    assert abs(run(1)[0] - run(1)[1]).max() > 1e-3


def test_a_window_is_exact_until_full_and_then_remembers_the_old_change():
    x = cppjax.datasets.steps([0, 5], [30, 90])
    whole, windowed = (cppjax.jacobi(x, models.Normal(), 0.002, sweeps=1, window=w, history=True) for w in (None, 20))
    assert_allclose(windowed.history[:20], whole.history[:20], atol=1e-12)
    assert_allclose(windowed.history.sum(-1), 1)
    assert windowed.last.argmax() == 30
    assert reference.total_variation(windowed.last, whole.last) < 0.1
    assert windowed.changed[-1] == 1
    short = cppjax.jacobi(np.stack([x, x]), models.Normal(), 0.002, window=20, lengths=[70, 120])
    assert_allclose(short.last, windowed.history[[69, 119]], atol=1e-12)


def test_the_direct_methods_equal_their_formulas():
    log_m, n = reference.normal_evidence(X), len(X)
    split = np.array([log_m(0, i) + log_m(i, n) for i in range(1, n)])
    assert_allclose(cppjax.exactly_one(X, models.Normal()).last, [0, *softmax(split)], atol=1e-12)
    expected = softmax([log_m(0, n) + np.log(0.9), *(split + np.log(0.1))])
    assert_allclose(cppjax.at_most_one(X, models.Normal(), 0.1).last, expected, atol=1e-12)
    model, pair = PLUGINS["known mu_0"]
    expected = softmax([pair(0, 0, n) + np.log(9), *(pair(0, i, n) for i in range(1, n))])
    assert_allclose(cppjax.at_most_one(X, model, 0.1, evidence="plugin").last, expected, atol=1e-12)
