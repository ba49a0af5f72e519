"""Each law's table and its Model, against SciPy and against enumeration of the segmentations."""

import dataclasses
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import gammaln, logsumexp

import cppjax
from cppjax.numerics.special import log_gamma
from cppjax.selection import scoring
from cppjax.selection.account import Account, Pins, ScoreRequest, hazards_tried, stretches
from cppjax.selection.clock import Clock
from cppjax.selection.noises.gaussian import Gaussian
from cppjax.selection.noises.histogram import log_evidences
from cppjax.selection.noises.rates import Amounts, Counts, Shares
from cppjax.selection.observed import observe
from cppjax.selection.regressors.seasons import Harmonics
from cppjax.selection.regressors.shared import Regressors
from cppjax.selection.scales import PENALTY, Log, LogOfExcess, Ranks, Scale, SquareRoot
from cppjax.selection.shapes import Reshaped, Resized, Shape
from tests import reference

RNG = np.random.default_rng(0)
N = 6  # too few for a value to be set aside as a spike
VALUES, BARS = RNG.normal(size=N) + np.arange(N), RNG.uniform(0.5, 2, N + 1)
TIMES = np.array([0, 1, 3, 4, 8, 9.0])
SEASON = Regressors((Harmonics(3.3, 0.0, np.array([1]), np.array([0.7 + 0.2j])),))
PAIRS = list(zip(*stretches(N + 1), strict=True))


def observed(x, **columns):
    return observe(np.asarray(x, float), np.arange(len(x)) * 1.0, Clock.of_rows(len(x)), **columns)


def tables_of(entry):
    (scoring_input,), (first, last) = entry.law.scoring_inputs([entry]), stretches(len(entry.view.values) + 1)
    counts = (scoring_input.edges[last] - scoring_input.edges[first])[:, None] * 1.0
    return scoring_input, entry.law.tables(counts, *(part[..., None] for part in scoring_input.sums))[..., 0]


def student(view, noise, shape, low, high):
    """The density of a stretch, from the covariance that the law describes."""
    times, bars, phi = TIMES[low:high], view.seen_bars[low:high], noise.correlation
    opening = 1 / max(1 - phi**2, min(noise.variance / noise.level_variance, 1))
    elapsed = times - times[0]
    variances = opening * phi ** (2 * elapsed) + (elapsed if phi == 1 else (1 - phi ** (2 * elapsed)) / (1 - phi**2))
    carried = phi ** abs(times[:, None] - times) * variances[np.minimum.outer(*[np.arange(high - low)] * 2)]
    columns = shape.columns(view)[low:high]
    level = noise.variance * carried * np.outer(bars, bars) + noise.level_variance + columns @ columns.T
    covariances = [level, level + noise.slope_variance * np.outer(elapsed, elapsed)][: 1 + shape.lines]
    laws = [stats.multivariate_t(np.zeros(high - low), each, df=2 * noise.alpha) for each in covariances]
    return logsumexp([law.logpdf(view.values[low:high]) for law in laws]) - np.log(len(laws))


@pytest.mark.parametrize(("shape", "errors"), [(Shape(), None), (Shape(), BARS), (Resized(), BARS), (Reshaped(), None)])
def test_the_gaussian_table_and_model_are_scipys_multivariate_t(shape, errors):
    series = observe(VALUES, TIMES, Clock(np.append(TIMES, 10)), errors=errors)
    view = dataclasses.replace(Scale().view(series, SEASON), floor=0.0)
    scoring_input, tables = tables_of(ScoreRequest(Gaussian, view, shape, Pins()))
    for option, table in enumerate(tables.T):
        assert_allclose(table, [student(*scoring_input.parts(option), *pair) for pair in PAIRS], atol=1e-5)
    for option in (0, 7, 18, 23):
        view, noise, shape = scoring_input.parts(option)
        search = noise.search(Account(view, noise, shape, 0.1))
        expected = reference.segmentations(N, lambda *pair, k=option: student(*scoring_input.parts(k), *pair), 0.1)[2]
        log_evidence = cppjax.exact(*search, 0.1, second_last=False).log_evidence - N * np.log(noise.variance) / 2
        assert log_evidence == pytest.approx(expected, abs=1e-7)


def test_the_tables_of_rates_are_their_integrals():
    counts, sizes = np.array([0, 3, 1, 9, 4, 7]), np.array([2, 5, 4, 12, 6, 9, 1.0])
    cases = {
        Counts: ({"exposure": sizes}, lambda r: stats.poisson.pmf(counts, r * sizes[:-1]), np.inf),
        Shares: ({"trials": sizes}, lambda r: stats.binom.pmf(counts, sizes[:-1], r), 1),
    }
    for law, (columns, likelihood, top) in cases.items():
        view = Scale().view(observed(counts, **columns), Regressors())
        scoring_input, tables = tables_of(ScoreRequest(law, view, Shape(), Pins()))
        left, right = scoring_input.parts(0)[1].prior
        prior = stats.gamma(left, scale=1 / right) if law is Counts else stats.beta(left, right)
        for cut in (2, 5):
            parts = [
                integrate.quad(lambda r, s=side, f=likelihood, p=prior: f(r)[s].prod() * p.pdf(r), 0, top, epsabs=0)[0]
                for side in (slice(cut), slice(cut, None))
            ]
            ours = (
                tables[PAIRS.index((0, cut)), 0]
                + tables[PAIRS.index((cut, N)), 0]
                + scoring_input.log_extras[0]
                + PENALTY
            )
            # The evidence is a density of rates, which lie 1 / size apart.
            assert ours == pytest.approx(np.log(parts).sum() + np.log(sizes[:-1]).sum(), abs=1e-5)


def test_the_table_of_amounts_gives_the_odds_of_a_change_that_quadrature_does():
    x = np.array([0, 1.2, 0.3, 0, 6.1, 9.4])
    view = Scale().view(observed(x), Regressors())
    scoring_input, tables = tables_of(ScoreRequest(Amounts, view, Shape(), Pins()))
    prior, form = stats.expon(scale=1 / scoring_input.parts(0)[1].prior[1]), Amounts.form(view)

    def log_m(part):
        density = lambda rate: stats.gamma.pdf(part[part > 0], form, scale=1 / rate).prod() * prior.pdf(rate)  # noqa: E731
        return np.log(integrate.quad(density, 0, np.inf, epsabs=0)[0])

    before, after, whole = (tables[PAIRS.index(pair), 0] for pair in ((0, 3), (3, N), (0, N)))
    assert before + after - whole == pytest.approx(log_m(x[:3]) + log_m(x[3:]) - log_m(x), abs=1e-5)


def test_the_histograms_table_is_the_dirichlet_multinomial():
    cells = np.array([0, 2, 2, 1, 0, 2])
    expected = []
    for low, high in PAIRS:
        counts = np.bincount(cells[low:high], minlength=3)
        orders = gammaln(high - low + 1) - gammaln(counts + 1).sum()
        expected.append(stats.dirichlet_multinomial.logpmf(counts, 4 * np.bincount(cells) / N, high - low) - orders)
    assert_allclose(log_evidences(cells, np.arange(N + 1), 4.0), expected)


@given(st.lists(st.floats(-50, 50), min_size=3, max_size=N, unique=True).filter(lambda x: np.ptp(x) > 1e-3))
def test_the_winner_is_the_one_that_enumeration_finds(values):
    entry, n = ScoreRequest(Gaussian, Scale().view(observed(values), Regressors()), Shape(), Pins()), len(values)
    (scoring_input, tables), pairs = tables_of(entry), list(zip(*stretches(n + 1), strict=True))
    totals = [
        reference.segmentations(n, lambda *pair, t=table: t[pairs.index(pair)], hazard)[2] + extra - PENALTY * k
        for (k, hazard), (table, extra) in itertools.product(
            enumerate(hazards_tried(np.array(n), 1.0)), zip(tables.T, scoring_input.log_extras, strict=True)
        )
    ]
    assert scoring.scored([entry])[0].log_evidence == pytest.approx(max(totals), abs=1e-8)


@pytest.mark.quick
def test_the_device_scores_a_ragged_batch_as_numpy_does(monkeypatch):
    launches, call = [], scoring.compiling.call
    series = [observed(np.random.default_rng(1).poisson(np.repeat([3, 9, 5], 40 + k))) for k in range(5)]
    entries = [
        ScoreRequest(law, Scale().view(one, Regressors()), Shape(), Pins())
        for one in series
        for law in (Gaussian, Counts)
    ]
    monkeypatch.setattr(scoring.compiling, "call", lambda *given, **more: launches.append(1) or call(*given, **more))
    on_host = scoring.scored(entries)
    assert not launches
    monkeypatch.setattr(scoring, "LARGE", 0)
    for ours, theirs in zip(scoring.scored(entries), on_host, strict=True):
        assert (ours.changes, str(ours)) == (theirs.changes, str(theirs))
        assert ours.log_evidence == pytest.approx(theirs.log_evidence, abs=1e-7)
    assert len(launches) == 4  # for each law, four series and then one


@pytest.mark.parametrize("kind", [Log, SquareRoot, LogOfExcess, Ranks])
def test_a_scale_has_its_inverse_and_its_slope(kind):
    series, x = observed(3 + np.random.default_rng(1).lognormal(size=200)), np.array([3.21, 4.37, 9.1])
    scale = kind.suited_to(series).view(series, Regressors()).scale
    assert_allclose(scale.inverse(scale.forward(x)), x)
    assert_allclose(np.exp(scale.log_slope(x)), (scale.forward(x + 1e-6) - scale.forward(x - 1e-6)) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize(("kind", "undo"), [(Log, np.exp), (SquareRoot, np.square)])
def test_evidence_on_a_scale_is_that_of_the_bent_values_and_the_jacobian(kind, undo):
    y = 5 + np.random.default_rng(1).normal(size=150)
    bent, plain = scoring.scored(
        [
            ScoreRequest(Gaussian, scale.view(observed(x), Regressors()), Shape(), Pins())
            for scale, x in ((kind(0.0), undo(y)), (Scale(), y))
        ]
    )
    slopes = (undo(y + 1e-6) - undo(y - 1e-6)) / 2e-6
    assert bent.log_evidence == pytest.approx(plain.log_evidence - np.log(slopes).sum() - PENALTY, abs=1e-4)


def test_the_fast_log_gamma_is_scipys():
    z = np.geomspace(1, 1e6, 200)
    assert_allclose(log_gamma(z), gammaln(z), atol=1e-7, rtol=1e-14)
