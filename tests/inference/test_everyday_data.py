"""Letters, life tables, replicates and regressions, and how their results are shown."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import cppjax
from cppjax import hazards, models
from tests import reference

_rng = np.random.default_rng(0)
BASES = np.concatenate([_rng.choice(list("ACGT"), 500, p=p) for p in ([0.35, 0.15, 0.15, 0.35], [0.2, 0.3, 0.3, 0.2])])


def test_a_change_with_no_one_likely_place_has_its_mass_and_interval():
    smoothed = cppjax.smooth("".join(BASES), "categorical", 1e-4)
    row = smoothed.segments().loc[1]
    low, high = int(row["first_low"]), int(row["first_high"])
    assert smoothed.change.max() < 0.2 and row["change_probability"] > 0.9
    assert (
        low < row["first"] < high
        and 400 < low < high < 600
        and smoothed.change[low : high + 1].sum() == pytest.approx(0.9, abs=0.02)
    )
    assert f"90% between {low} and {high}" in repr(smoothed)
    assert row["shares[G]"] == pytest.approx(np.mean(BASES[500:] == "G"), abs=0.02)
    assert smoothed.plot().axes[1].get_ylim()[1] == pytest.approx(1.05 * smoothed.change.max())


@pytest.mark.parametrize("wrap", [list, np.array, pd.Series, pd.Categorical, lambda x: pd.Series(x, dtype="category")])
def test_letters_are_their_numbers(wrap):
    letters = ["b", "a", "b", None, "c", "c"]
    right = cppjax.exact([1, 0, 1, np.nan, 2, 2], "categorical")
    assert_allclose(cppjax.exact(wrap(letters), "categorical").last, right.last)


def test_declared_classes_keep_their_order_and_unseen_ones_count():
    grades = pd.Categorical(["low", "high", "high"], ["low", "high", "middle"])
    frame = cppjax.track(grades, "categorical", 1e-9).to_frame()
    assert_allclose(frame.iloc[-1][["shares[low]", "shares[high]", "shares[middle]"]], [2 / 6, 3 / 6, 1 / 6], atol=1e-6)
    with pytest.raises(cppjax.InputError, match="4 classes, and the data 3"):
        cppjax.exact("ACT", models.Categorical(np.ones(4)))


def test_detect_takes_letters_and_a_column_of_dates_is_no_series_of_them():
    assert cppjax.detect(pd.Series(list("AB" * 20 + "CD" * 20)), model="categorical").changepoints == [40]
    assert cppjax.detect(cppjax.datasets.steps([0, 9], 10), model="auto").changepoints == [10]
    with pytest.raises(cppjax.InputError, match="Make the times the index"):
        cppjax.exact(pd.DataFrame({"day": ["2020-01-01", "2020-01-02"], "base": ["A", "C"]}), "categorical")


def test_an_empty_row_of_a_life_table_carries_no_evidence_and_rates_are_drawn():
    rows = np.array([[0, 0], [3, 100], [2, 50], [0, 0], [9, 20], [4, 10], [0, 0]], float)
    model = models.Poisson(1, 10, exposure=True)

    def log_m(a, b):
        counts, exposures = rows[a:b][rows[a:b, 1] > 0].T
        constant = (counts * np.log(exposures) - special.gammaln(counts + 1)).sum() + np.log(10)
        return constant + special.gammaln(1 + counts.sum()) - (1 + counts.sum()) * np.log(10 + exposures.sum())

    smoothed, right = cppjax.smooth(rows, model, 0.1), reference.enumerate_all(7, log_m, 0.1)
    assert_allclose(smoothed.change, right["change"], atol=1e-10)
    assert smoothed.log_evidence == pytest.approx(right["log_evidence"])
    assert_allclose(smoothed.plot().axes[0].lines[0].get_ydata(), [np.nan, 0.03, 0.04, np.nan, 0.45, 0.4, np.nan])
    with pytest.raises(cppjax.InputError, match="exposures"):
        cppjax.exact([[1, 0], [2, 3]], model)


def test_a_regression_is_drawn_with_its_fitted_lines():
    dose = np.linspace(0, 1, 40)
    y = np.where(dose < 0.5, 4 * dose, 9 - 6 * dose) + 0.1 * _rng.normal(size=40)
    model = models.Regression(kappa=1e-6, beta=0.01, slope_kappa=[1e-6])
    lines = cppjax.smooth(np.c_[y, dose], model).plot().axes[0].lines[1:3]
    for line, part in zip(lines, (slice(20), slice(20, 40)), strict=True):
        assert_allclose(line.get_ydata(), np.polyval(np.polyfit(dose[part], y[part], 1), dose[part]), atol=1e-3)


REPLICATES = pd.Series([0, 0.5, -0.5, 0, 3, 2.5, 3, 3.5, 2], np.repeat([1.0, 2.0, 4.0], 3))


def test_replicates_are_never_split():
    model = models.NormalMean(scale=3)
    listed = cppjax.truth.enumerate_segmentations(REPLICATES.values, model, 0.1)
    weights = listed.probability * ~listed.segmentations[:, np.arange(9) % 3 > 0].any(1)
    assert listed.change.argmax() == 4
    assert_allclose(
        cppjax.smooth(REPLICATES, model, 0.1).change, weights @ listed.segmentations / weights.sum(), atol=1e-10
    )
    assert cppjax.smooth(REPLICATES, model, hazards.per_step(np.full(9, 0.1))).changepoints == [4]


@pytest.mark.slow
def test_replicates_stay_together_under_other_priors_and_in_fit_and_compare():
    model, inside = models.NormalMean(scale=3), np.arange(9) % 3 > 0
    for hazard in (dist.Beta(1, 5), hazards.min_length(2, 0.1), hazards.lengths(dist.Poisson(4))):
        change = cppjax.smooth(REPLICATES, model, hazard).change
        assert change[inside].max() == 0 and change[3] > 0.3
    grid = np.linspace(0.01, 0.99, 99)
    best = grid[cppjax.exact(REPLICATES, model, grid).log_evidence.argmax()]
    assert cppjax.fit(REPLICATES, model, learn="hazard").hazard == pytest.approx(best, abs=0.011)
    assert cppjax.compare(REPLICATES, model, methods={"exact": cppjax.exact}, draws=200).errors.max() < 1e-12


@pytest.mark.slow
def test_replicates_stay_together_in_lazy_arrays_alarms_and_panels():
    model, is_open = models.NormalMean(scale=3), np.arange(9) % 3 == 0
    by_hand, table = hazards.per_step(0.1 * is_open), pd.DataFrame({"a": REPLICATES, "b": 0.1 - REPLICATES})
    lazy = cppjax.cluster.apply(cppjax.smooth, table, model, 0.1)
    assert_allclose(lazy["change"], cppjax.smooth(table.values.T, model, by_hand).change, atol=1e-12)
    for alarm in (cppjax.alarms.cpp, cppjax.alarms.shiryaev):
        assert_allclose(alarm(REPLICATES, hazard=0.1), alarm(REPLICATES.values, hazard=by_hand), atol=1e-12)
    # Three values at one time say what their mean does, with a third of the variance.
    whole = cppjax.panel(table, model, 0.05, draws=2000)
    means = cppjax.panel(table.groupby(level=0).mean(), models.NormalMean(3**-0.5, scale=3), 0.05, draws=2000)
    assert whole.event[~is_open].max() == whole.change[:, ~is_open].max() == 0
    assert_allclose(whole.event[is_open], means.event, atol=4 * (whole.diagnostics.mcse + means.diagnostics.mcse))
    with pytest.raises(cppjax.InputError, match="strictly between 0 and 1"):
        cppjax.smooth(REPLICATES, model, 1.0)


def test_known_regimes_are_a_hidden_markov_model():
    x, levels, hazard = cppjax.datasets.steps([0, 2, 0, 2], 8), np.array([0, 2]), 0.2
    moves, fits = (1 - hazard) * np.eye(2) + hazard / 2, np.exp(-((x[:, None] - levels) ** 2) / 2)
    forward, backward = [fits[0]], [np.ones(2)]
    for t in range(1, len(x)):
        forward.append(forward[-1] @ moves * fits[t])
        backward.insert(0, moves @ (fits[-t] * backward[0]))
    joint = np.multiply(forward, backward)
    regimes = models.Mixture([models.NormalMean(mean=level, scale=1e-4) for level in levels])
    choice = cppjax.smooth(x, regimes, hazard).parameters()["choice"]
    assert_allclose(choice, joint / joint.sum(1, keepdims=True), atol=1e-5)
