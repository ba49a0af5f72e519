import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import cppjax
from cppjax import InputError, hazards, models
from tests import reference
from tests.integration import oracle
from tests.integration.cases import CASES, HAZARD
from tests.integration.oracle import X
from tests.reference import total_variation

SAMPLED = {"keyword": 0.02, "four": 0.02}  # other cases are held to the promise for a lattice
LATTICE = 0.005


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.quick if name == "hazard" else pytest.mark.slow) for name in CASES]
)
def test_exact_is_the_integral_and_says_how_nearly(name):
    with jax.transfer_guard("allow"):  # under make strict, NumPyro could not make a Beta
        case, tolerance = CASES[name](), SAMPLED.get(name, LATTICE)
    posterior, right = cppjax.exact(*case[:3]), case.answer()
    assert total_variation(posterior.last, right.last) < min(posterior.error + 1e-5, tolerance)
    assert total_variation(posterior.second_last, right.second_last) < tolerance
    assert posterior.log_evidence == pytest.approx(right.log_evidence, abs=4 * tolerance)
    assert posterior.shared.keys() == case.points.keys()
    for unknown, points in case.points.items():
        mean, marginal = right.weight @ points, posterior.shared[unknown]
        sd = np.sqrt(right.weight @ (points - mean) ** 2)
        assert marginal.mean == pytest.approx(mean, abs=4 * tolerance * sd)
        if name == "discrete":
            assert marginal.quantile(0.9) == points[np.argmax(right.weight.cumsum() >= 0.9)]
        else:
            levels = [0.1, 0.5, 0.9]
            np.testing.assert_allclose(
                marginal.quantile(levels), right.quantile(points, levels), atol=10 * tolerance * sd
            )


@pytest.mark.parametrize("name", ["sigma", "two"])
def test_results_after_each_value_know_nothing_of_later_ones(name):
    case = CASES[name]()
    posterior, scores = cppjax.exact(*case[:3], history=True), cppjax.score(*case[:3])
    for n in range(1, 9):
        right = case.answer(n)
        assert total_variation(posterior.history[n - 1, :n], right.last) < LATTICE
        assert posterior.changed[n - 1] == pytest.approx(1 - right.last[0], abs=LATTICE)
        assert scores[:n].sum() == pytest.approx(right.log_evidence, abs=0.02)
    assert scores[4] == 0
    np.testing.assert_allclose(cppjax.exact(*case[:3]).changed, posterior.changed, atol=LATTICE)


@pytest.mark.parametrize(("name", "changes"), [("sigma", None), ("two", None), ("sigma", 1), ("hazard", 2)])
def test_smoothing(name, changes):
    case = CASES[name]()
    limit = {"allows": lambda each: changes in (None, len(each))}
    smoothed, right = cppjax.smooth(*case[:3], changes=changes), case.answer(**limit)
    np.testing.assert_allclose(smoothed.change, right.change, atol=LATTICE)
    np.testing.assert_allclose(smoothed.count(), right.count, atol=LATTICE)
    assert smoothed.changepoints == right.best
    log_prior = {None: 0, 1: stats.binom(7, HAZARD).logpmf(1), 2: stats.betabinom(7, 1.5, 8).logpmf(2)}[changes]
    assert smoothed.log_evidence == pytest.approx(right.log_evidence - log_prior, abs=0.02)


def test_a_least_length_with_an_unknown_hazard():
    case = CASES["hazard"]()
    f, log_prior = oracle.grid(oracle.chance(stats.beta(1.5, 8)))
    evidence = oracle.poisson(case.x, 2, 0.5)

    def log_m(a, b):
        """The oracle charges for not changing at every index, also where there can be no change."""
        return evidence(a, b) - min(b - a - 1, 2) * np.log1p(-f)

    right = oracle.answer(8, log_m, f, log_prior, lambda each: (np.diff([0, *each]) >= 3).all())
    posterior = cppjax.exact(case.x, case.model, hazards.min_length(3, case.hazard))
    assert total_variation(posterior.last, right.last) < LATTICE
    assert posterior.log_evidence == pytest.approx(right.log_evidence, abs=0.02)


def test_a_forecast_is_a_ratio_of_evidences():
    case = CASES["sigma"]()
    forecast = cppjax.predict(case.x[:7], *case[1:3])
    assert forecast.log_prob(X[7]) == pytest.approx(case.answer(8).log_evidence - case.answer(7).log_evidence, abs=0.01)
    values = np.linspace(-40, forecast.quantile(0.3), 2001)
    assert np.trapezoid(np.exp(forecast.log_prob(values)), values) == pytest.approx(0.3, abs=0.002)
    assert forecast.shared["sigma"].mean == pytest.approx(case.answer(7).weight @ case.points["sigma"], rel=0.01)


def level_laws(case, right, n, index):
    """The normal law of the level at an index, for each segmentation and sigma."""
    means, sds = [], []
    for changes in right.every:
        values = case.x[max(c for c in (0, *changes) if c <= index) : min(c for c in (*changes, n) if c > index)]
        precision = 1 / 9 + np.isfinite(values).sum() / case.points["sigma"] ** 2
        means.append(np.nansum(values) / case.points["sigma"] ** 2 / precision)
        sds.append(precision**-0.5)
    return stats.norm(np.array(means), np.array(sds))


def test_tracked_and_smoothed_parameters_are_mixed_over_the_unknown():
    case = CASES["sigma"]()
    tracked, means = cppjax.track(*case[:3])["mean"], cppjax.smooth(*case[:3]).parameters()["mean"]
    for n in (2, 6, 8):
        right = case.answer(n)
        laws = level_laws(case, right, n, n - 1)
        assert tracked.mean[n - 1] == pytest.approx((right.joint * laws.mean()).sum(), abs=0.01)
        assert (right.joint * laws.cdf(tracked.high[n - 1])).sum() == pytest.approx(0.95, abs=LATTICE)
    assert means[3] == pytest.approx((right.joint * level_laws(case, right, 8, 3).mean()).sum(), abs=0.01)


def test_jacobi_is_averaged_with_the_exact_weights():
    sds, log_prior = oracle.grid(oracle.positive(stats.halfnorm(scale=2), 0.02, 12, 40))
    weight = oracle.answer(8, oracle.normal_mean(X, sds, scale=3), HAZARD, log_prior).weight
    lasts = [reference.jacobi(8, reference.normal_mean_evidence(X, sd, scale=3), HAZARD)[0][-1] for sd in sds]
    alone, plain = (cppjax.jacobi(*CASES["sigma"]()[:3], **options) for options in ({"sweeps": 1}, {}))
    assert total_variation(alone.last, weight @ lasts) < LATTICE
    right = weight @ [
        reference.exact_history(8, reference.normal_mean_evidence(X, sd, scale=3), HAZARD)[-1] for sd in sds
    ]
    assert alone.error == pytest.approx(total_variation(weight @ lasts, right), abs=2 * LATTICE)
    assert total_variation(plain.last, right) < 0.01 + LATTICE
    assert plain.solved.dtype == bool


def test_rank_and_fit():
    case = CASES["sigma"]()
    table = cppjax.rank(X, [case.model, models.NormalMean(scale=3)], HAZARD)
    assert abs(table["log_evidence"] - case.answer().log_evidence).min() < 0.01
    fitted = cppjax.fit(*case[:3], learn="hazard")
    assert fitted.model.sigma == pytest.approx(case.answer().weight @ case.points["sigma"], rel=0.01)
    assert cppjax.Monitor(fitted.model, threshold=0.9).update(X) is not None


def test_each_series_of_a_batch_has_its_own_unknown_prior_and_length():
    x, widths, lengths = np.stack([X, 10 * X, X[::-1]]), np.array([2.0, 20, 0.5]), [8, 6, 7]
    posterior = cppjax.exact(x, models.NormalMean(dist.HalfNormal(widths), scale=3), HAZARD, lengths=lengths)
    assert posterior.shared["sigma"].quantile([0.1, 0.9]).shape == (2, 3)
    for row, n in enumerate(lengths):
        sd, log_prior = oracle.grid(oracle.positive(stats.halfnorm(scale=widths[row]), high=300))
        right = oracle.answer(n, oracle.normal_mean(x[row], sd, scale=3), HAZARD, log_prior)
        assert total_variation(posterior.last[row, :n], right.last) < LATTICE
        assert posterior.shared["sigma"].mean[row] == pytest.approx(right.weight @ sd, rel=0.01)


def test_a_prior_whose_bounds_are_arrays():
    rows, middle, scale = np.column_stack([X, X[::-1]]), np.array([0.0, 1]), np.eye(2)
    narrow = cppjax.exact(rows, models.MultivariateNormal(dist.Uniform(middle - 1e-3, middle + 1e-3), scale))
    plain = cppjax.exact(rows, models.MultivariateNormal(middle, scale))
    assert narrow.log_evidence == pytest.approx(plain.log_evidence, abs=1e-3)
    each = cppjax.exact(X, models.NormalMean(dist.Uniform(np.array([0.8, 5]), np.array([3.0, 6])), scale=3), HAZARD)
    assert each.log_evidence[0] == pytest.approx(CASES["walled"]().answer().log_evidence, abs=1e-3)
    assert 5 < each.shared["sigma"].mean[1] < 6


@given(st.floats(-4, 4), st.floats(-3, 3), st.floats(0.05, 8), st.integers(0, 1000))
def test_any_units_and_any_width_of_prior(log_unit, centre, width, seed):
    unit = 10.0**log_unit
    x = unit * (np.random.default_rng(seed).normal(size=6) + np.repeat([0, 3], 3))
    law = stats.lognorm(width, scale=unit * np.exp(centre * min(width, 1)))
    sd, log_prior = oracle.grid(oracle.positive(law, 1e-6 * unit, 1e6 * unit, 4000))
    right = oracle.answer(6, oracle.normal_mean(x, sd, scale=3 * unit), HAZARD, log_prior)
    posterior = cppjax.exact(x, models.NormalMean(dist.LogNormal(np.log(law.median()), width), scale=3 * unit), HAZARD)
    assert total_variation(posterior.last, right.last) < min(LATTICE, posterior.error + 1e-4)


@pytest.mark.slow
def test_under_jit_and_grad():
    def log_evidence(scale):
        return cppjax.exact(X, models.NormalMean(dist.HalfNormal(2), scale=scale), HAZARD).log_evidence

    sd, log_prior = oracle.grid(oracle.positive(stats.halfnorm(scale=2)))
    low, high = (oracle.answer(8, oracle.normal_mean(X, sd, scale=s), HAZARD, log_prior) for s in (2.999, 3.001))
    value, slope = jax.jit(jax.value_and_grad(log_evidence))(3.0)
    assert value == pytest.approx(low.log_evidence, abs=0.01)
    assert slope == pytest.approx((high.log_evidence - low.log_evidence) / 0.002, abs=0.01)


def test_results_print_convert_and_survive_a_pickle():
    case = CASES["sigma"]()
    posterior, smoothed = pickle.loads(pickle.dumps((cppjax.exact(*case[:3]), cppjax.smooth(*case[:3]))))
    right = case.answer()
    assert total_variation(posterior.second_last, right.second_last) < LATTICE
    np.testing.assert_allclose(smoothed.count(), right.count, atol=LATTICE)
    assert f"sigma {posterior.shared['sigma'].mean:.3g} (90% between" in str(posterior)
    assert smoothed.to_xarray()["shared_sigma_low"] == pytest.approx(
        right.quantile(case.points["sigma"], 0.05), rel=0.02
    )


UNKNOWN = models.NormalMean(dist.HalfNormal(2))
REFUSED = {
    "Monitor": (lambda: cppjax.Monitor(UNKNOWN), "cppjax.fit"),
    "Monitor's hazard": (lambda: cppjax.Monitor(hazard=dist.Beta(1, 30)), "cppjax.fit"),
    "stream": (lambda: cppjax.stream.init(UNKNOWN), "cppjax.fit"),
    "too many": (lambda: cppjax.exact([0, 1], models.Categorical(dist.Gamma(2, 1).expand([17]))), "at most 16"),
    "a sigma below 0": (lambda: models.NormalMean(dist.Normal(0, 1)), "sigma"),
    "a hazard above 1": (lambda: cppjax.exact(X, hazard=dist.Gamma(1, 30)), "within 0 and 1"),
    "improper": (lambda: models.NormalMean(dist.ImproperUniform(dist.constraints.positive, (), ())), "improper"),
    "endless": (lambda: models.NormalMean(mean=dist.Poisson(3)), "fixed range"),
    "the paper's evidence": (lambda: cppjax.jacobi(X, UNKNOWN, evidence="plugin"), "marginal"),
    "a direct method": (lambda: cppjax.exactly_one(X, UNKNOWN), "changes=1"),
    "smooth under jit": (lambda: jax.jit(lambda x: cppjax.smooth(x, UNKNOWN).change)(X), "outside"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_done_names_a_remedy(name):
    call, words = REFUSED[name]
    with pytest.raises(InputError, match=words):
        call()
