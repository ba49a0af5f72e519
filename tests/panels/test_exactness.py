"""The panel's posterior, held against enumeration and against a plain NumPyro model."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs
from scipy import stats
from scipy.special import betaln, logsumexp

import cppjax
from cppjax import hazards, models, truth
from cppjax.models.event_prior import EventPrior
from cppjax.numerics.loops import Span
from cppjax.panels.links import Members, lifts_of, log_gains, messages
from cppjax.recursions import links, uncompiled
from cppjax.runtime import jobs
from cppjax.runtime.preparation import prepare

MODEL = models.NormalMean(1.0, 0.0, 2.0)


def tiny(series, n, seed=0):
    moved = 2.5 * (np.arange(n) >= 2) * (np.arange(series) < 0.7 * series)[:, None]
    return np.random.default_rng(seed).normal(size=(series, n)) + moved - 1


def log_likelihood(values, changes):
    parts = np.split(values, 1 + np.flatnonzero(changes))
    seen = [part[~np.isnan(part)] for part in parts]
    return sum(stats.multivariate_normal(np.zeros(len(p)), np.eye(len(p)) + 4).logpdf(p) for p in seen if len(p))


def enumerated(x, hazard):
    """Over every background, every share or none at every index, and every segmentation of every series."""
    prior, places = EventPrior.of(*x.shape, hazard), x.shape[1] - 1
    splits = np.array(list(itertools.product([0, 1], repeat=places)))
    likelihoods = np.exp([[log_likelihood(values, split) for split in splits] for values in x])
    picks = np.array(list(itertools.product(range(len(prior.shares) + 1), repeat=places)))
    counts, log_weights, changes = (picks > 0).sum(1), [], []
    for background, log_shares in zip(prior.backgrounds, prior.log_shares, strict=True):
        stays = ((1 - background) * (1 - np.append(0, prior.shares)[picks]))[:, None]
        priors = np.where(splits, 1 - stays, stays).prod(-1)
        evidences = priors @ likelihoods.T
        log_prior = betaln(prior.expected + counts, 2 * places - counts) + np.append(0, log_shares)[picks].sum(1)
        log_weights.append(np.log(evidences).sum(1) + log_prior)
        changes.append(np.einsum("pk,sk,ki->psi", priors, likelihoods, splits, optimize=True) / evidences[..., None])
    weights = np.exp(log_weights - logsumexp(log_weights))
    return weights.sum(0) @ (picks > 0), np.einsum("fp,fpsi->si", weights, changes), weights.sum(1) @ prior.backgrounds


@pytest.mark.parametrize(("series", "hazard"), [(6, None), (6, 0.02), (2, None)])
@pytest.mark.slow
def test_a_tiny_panel_is_as_enumerated(series, hazard):
    x = tiny(series, 5)
    x[1, 3] = np.nan
    event, change, background = enumerated(x, hazard)
    panel = cppjax.panel(x, MODEL, hazard, draws=4000)
    assert 0.05 < event.max() < 0.99
    error = 0.5 / np.sqrt(panel.diagnostics.ess)  # no probability varies by more from draw to draw
    assert error < 0.01
    np.testing.assert_allclose(panel.event[1:], event, atol=4 * panel.diagnostics.mcse)
    np.testing.assert_allclose(panel.change[:, 1:], change, atol=2 * error)
    assert panel.hazard == pytest.approx(background, abs=4 * 0.2 * error)


@pytest.mark.slow
def test_a_tiny_panel_is_as_a_plain_numpyro_model_has_it():
    x = tiny(3, 4)
    with jax.enable_x64():
        kernel = DiscreteHMCGibbs(NUTS(lambda: truth.panel_model(x, MODEL), max_tree_depth=5), modified=True)
        chain = MCMC(kernel, num_warmup=500, num_samples=20_000, progress_bar=False)
        chain.run(jax.random.key(0))
    panel = cppjax.panel(x, MODEL, draws=4000)
    for name, ours in (("event", panel.event[1:]), ("change", panel.change[:, 1:])):
        draws = np.asarray(chain.get_samples()[name], float)
        error = np.hypot(draws.std(0) / np.sqrt(effective_sample_size(draws[None])), panel.diagnostics.mcse)
        assert error.max() < 0.04
        assert (abs(draws.mean(0) - ours) < 4 * error).all()


@given(st.integers(0, 2**31), st.lists(st.integers(1, 39), min_size=1, max_size=6, unique=True))
def test_links_give_what_smoothing_with_the_events_in_its_hazard_does(seed, places):
    rng, places, background = np.random.default_rng(seed), np.sort(places), 0.003
    x = rng.normal(size=(2, 40)) + rng.normal(size=(2, 1)) * 3 * (np.arange(40) >= places[0])
    shares, hazard = rng.uniform(0.01, 0.98, len(places)), np.full(40, background)
    hazard[places] = 1 - (1 - background) * (1 - shares)
    members = Members([prepare(x, MODEL, 0.5)], [np.arange(2)])
    ((_, linked),), table = (
        members.links(places, background),
        np.empty((len(places) + 1, len(places) + 1, 2), np.float32),
    )
    np.testing.assert_allclose(
        members.fill(table, places, background), cppjax.smooth(x, MODEL, background).log_evidence.sum()
    )
    np.testing.assert_array_equal(table, linked.earlier[:, linked.columns])
    log_evidence = cppjax.smooth(x, MODEL, background).log_evidence
    weighed = messages(linked, range(len(places)), lifts_of(shares, background))
    expected, others = cppjax.smooth(x, MODEL, hazards.per_step(hazard)), np.setdiff1d(np.arange(1, 40), places)
    log_gain = np.log(weighed.scales * (1 - shares[:, None])).sum(0)
    np.testing.assert_allclose(log_evidence + log_gain, expected.log_evidence, atol=1e-4)
    np.testing.assert_allclose(weighed.change[others].T, expected.change[:, others], atol=1e-5)


@pytest.mark.parametrize("n", [pytest.param(40, marks=pytest.mark.quick), 32, 33, 64, 96, 127])
@pytest.mark.parametrize("hazard", [pytest.param(0.01, marks=pytest.mark.quick), 0.9])
def test_links_solved_in_blocks_are_scipys(n, hazard):
    """At a high hazard the chain stops at most indices, so the longest paths within a block count too."""
    batch, places = prepare(tiny(2, n), None, hazard), np.array([2, 7, 31, n - 1, n])
    compiled, plain = jobs.run_links(batch, places, 6), uncompiled.links(batch.one(1), places)
    np.testing.assert_allclose(compiled["log_evidence"][1], plain["log_evidence"])
    for name in ("earlier", "later"):
        np.testing.assert_allclose(compiled[name][1, :, :5], plain[name], rtol=1e-4, atol=1e-30)


@pytest.mark.quick
@pytest.mark.parametrize("series", [1, 7, 8, 9, 5000, 40_000])
@pytest.mark.parametrize("background", [0.2, 1e-30])
def test_gains_taken_in_groups_are_the_sum_of_each_series(series, background):
    change, shares = np.random.default_rng(series).beta(0.1, 1, (9, series)), np.array([0.002, 0.3, 0.98])
    change[0], change[1] = 0, 1
    expected = [np.log(1 - share + share * change / background).sum(1) for share in shares]
    np.testing.assert_allclose(log_gains(change, shares, background), expected, rtol=1e-10, atol=1e-10)


def test_links_call_no_lapack_whose_threads_would_compete_with_ours():
    series = prepare(tiny(2, 64), MODEL, 0.01).one(0)
    lowered = jax.jit(lambda series: links.kernel(series, Span(64), np.array([2, 64], np.int32))).lower(series)
    assert "dot_general" in lowered.as_text() and "lapack" not in lowered.as_text()


@pytest.mark.slow
def test_a_few_candidates_give_what_every_place_does(monkeypatch):
    rng = np.random.default_rng(3)
    x = rng.normal(size=(30, 100)) + 0.9 * (np.arange(100) >= 60) * (np.arange(30) < 6)[:, None]
    few = cppjax.panel(x, MODEL, draws=1500)
    monkeypatch.setattr("cppjax.panels.warm_up.WIDTHS", (128, 512))
    every = cppjax.panel(x, MODEL, draws=1500, key=1)
    assert every.diagnostics.missed == 0 < few.diagnostics.missed
    assert every.event.max() < 0.9 < every.event.sum()
    error = np.hypot(few.diagnostics.mcse, every.diagnostics.mcse)
    np.testing.assert_allclose(few.event, every.event, atol=4 * error + few.diagnostics.missed)
