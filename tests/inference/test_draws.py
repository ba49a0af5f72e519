"""Draws of changes and parameters, their intervals, and draws of series from the prior."""

import arviz
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import cppjax
from cppjax import InputError, models
from tests.integration.cases import CASES, segment
from tests.integration.test_integrals import level_laws
from tests.marks import slow_but_for
from validation import ranks
from validation.examples import EXAMPLES, example

LEAST_P = 1e-4


@pytest.mark.parametrize("name", ranks.TRIALS)
@pytest.mark.slow
def test_simulation_based_calibration(name):
    assert min(ranks.trial(name, 32 if "numpyro" in name else 128 if "unknown" in name else 256).values()) > LEAST_P


def test_calibration_would_notice_draws_that_are_too_narrow():
    rng = np.random.default_rng(0)
    assert ranks.uniformity(rng.normal(size=256), 0.6 * rng.normal(size=(ranks.DRAWS, 256)), rng) < LEAST_P


@pytest.mark.parametrize("changes", [None, 2])
@pytest.mark.slow
def test_draws_follow_the_joint_posterior(changes):
    case = CASES["sigma"]()
    drawn = cppjax.smooth(*case[:3], changes=changes).draws(4000, key=1)
    right = case.answer(allows=lambda each: changes in (None, len(each)))
    assert drawn["change"].dims == drawn["mean"].dims == ("draw", "time")
    # The level, sigma and the segmentation depend on one another, so take the chance of an event of all three.
    has_change = np.array([3 in each for each in right.every])[:, None]
    chance = (right.joint * has_change * (case.points["sigma"] < 1) * level_laws(case, right, 8, 5).cdf(2.8)).sum()
    hits = int((drawn["change"][:, 3] & (drawn["sigma"] < 1) & (drawn["mean"][:, 5] < 2.8)).sum())
    assert stats.binomtest(hits, 4000, chance).pvalue > LEAST_P
    assert ((np.diff(drawn["mean"]) != 0) == drawn["change"][:, 1:]).all()
    assert abs(np.corrcoef(drawn["sigma"][1:], drawn["sigma"][:-1])[0, 1]) < 4 / np.sqrt(4000)


@pytest.mark.parametrize(
    "name",
    slow_but_for([name for name in EXAMPLES if name.split()[-1] not in ("Laplace", "Weibull", "Mises")], "normal"),
)
def test_every_family_draws_around_its_posterior_means(name):
    model, x = example(name, 12)
    smoothed = cppjax.smooth(x, model, 0.1)
    drawn, means = smoothed.draws(1000, key=0), smoothed.parameters()
    assert means
    for parameter, mean in means.items():
        values = drawn[parameter].values
        allowed = 5 * values.std(0) / np.sqrt(1000) + 0.005 + 0.03 * name.startswith(("custom", "robust"))
        assert (abs(values.mean(0) - mean) < allowed).all(), parameter


def test_the_table_has_the_closed_form_intervals_of_plain_segments():
    counts = pd.Series([30, 28, 33, 31, 1, 0, 2, 1, 1], pd.RangeIndex(2001, 2010, name="year"))
    smoothed = cppjax.smooth(counts, models.Poisson(2, 0.5), changes=1)
    table = smoothed.segments(0.8)
    assert table[["first", "last", "length"]].values.tolist() == [[2001, 2004, 4], [2005, 2009, 5]]
    for row, law in enumerate([stats.gamma(124, scale=1 / 4.5), stats.gamma(7, scale=1 / 5.5)]):
        levels = law.cdf(table.loc[row, ["rate_low", "rate", "rate_high"]].to_numpy(float))
        np.testing.assert_allclose(levels, [0.1, 0.5, 0.9], atol=4 * np.sqrt(0.25 / 4000))

    summary = arviz.summary(smoothed.to_arviz(250), var_names="rate", round_to="none")
    assert summary.loc["rate[2002]", "mean"] == pytest.approx(124 / 4.5, abs=4 * np.sqrt(124 / 1000) / 4.5)
    (band,) = [axis.collections[0] for axis in smoothed.plot().axes if "rate" in axis.get_ylabel()]
    assert stats.gamma(124, scale=1 / 4.5).cdf(band.get_paths()[0].vertices[:, 1].max()) == pytest.approx(
        0.95, abs=0.03
    )


def test_a_ragged_batch_is_drawn_within_its_lengths_and_by_its_key():
    smoothed = cppjax.smooth(cppjax.datasets.steps([0, 9], 5, batch=(2,)), models.NormalMean(scale=9), lengths=[10, 4])
    drawn = smoothed.draws(50, key=3)
    assert (drawn["mean"].isnull() == (np.arange(10) >= np.array([[10], [4]]))).all()
    assert drawn.equals(smoothed.draws(50, key=3))
    assert not drawn.equals(smoothed.draws(50, key=4))
    assert smoothed.segments()["length"].to_dict() == {(0, 0): 5, (0, 1): 5, (1, 0): 4}
    with pytest.raises(InputError, match="Ask for fewer"):
        smoothed.draws(10**10)


@pytest.mark.parametrize("is_own", [False, True])
def test_a_prior_predictive_check_of_a_model_with_a_factor(is_own):
    def whole(x=None):
        sigma = numpyro.sample("sigma", dist.Uniform(0.5, 1.5))
        model = models.from_numpyro(segment, sigma=sigma) if is_own else models.NormalMean(sigma, scale=3)
        with numpyro.plate("shop", 2):
            cppjax.factor("x", x, model, 0.1, n=6)

    drawn = numpyro.infer.Predictive(whole, num_samples=3000)(jax.random.key(0))
    x, sigma = np.asarray(drawn["x"]), np.asarray(drawn["sigma"])
    assert x.shape == (3000, 2, 6)
    # Two values share a level unless a change parts them.
    within = [2 * stats.norm.cdf(sigma / np.sqrt(2 * sigma**2 + spread)) - 1 for spread in (0, 18)]
    for values, mean in [
        (x[:, 0, 0] * x[:, 0, 5], 9 * 0.9**5),
        (x[:, 0, 0] * x[:, 1, 0], 0),
        (abs(x[:, 0, 1] - x[:, 0, 0]) < sigma, np.mean(0.9 * within[0] + 0.1 * within[1])),
    ]:
        assert abs(values.mean() - mean) < 4 * values.std() / np.sqrt(3000)


def test_simulated_series_each_draw_their_own_unknowns():
    x, changes = cppjax.truth.simulate(
        models.NormalMean(dist.Uniform(1, 5), scale=1e-3), 400, dist.Beta(2, 8), batch=(300,)
    )
    assert stats.kstest(x.std(1), stats.uniform(1, 4).cdf).pvalue > LEAST_P
    assert stats.kstest(changes.mean(1), stats.beta(2, 8).cdf).pvalue > LEAST_P


def test_a_site_that_draws_needs_a_length_and_a_whole_model():
    with pytest.raises(InputError, match="Pass n="):
        cppjax.factor("x", None, models.Normal())
    with pytest.raises(InputError, match="parameters set"):
        cppjax.factor("x", None, "normal", n=5)
