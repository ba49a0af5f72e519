import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import cppjax
from cppjax import InputError, hazards
from cppjax.selection import contest
from tests import reference

RNG = np.random.default_rng(0)
NOISE, DAY = RNG.normal(size=120), np.arange(120)
YEARS = np.r_[1750:1950:10, 1950:2021]
WEEKLY = 100 - 40 * (DAY % 7 >= 5) + 3 * NOISE


PLAIN = {
    "a clean step": ([500] * 22 + [1100] * 13, [22]),
    "a short clean step": ([50] * 10 + [100] * 10, [10]),
    "small steps beside a huge one": (np.repeat([0, 10, 200, 210], 30) + NOISE, [30, 60, 90]),
    "stairs": (np.repeat(np.arange(10) * 5.0, 12) + NOISE, list(range(12, 120, 12))),
    "a week": (WEEKLY, []),
    "a step beneath a week": (WEEKLY + 15 * (DAY >= 70), [70]),
    "correlated noise": (lfilter([1], [1, -0.9], NOISE), []),
    "a walk": (NOISE.cumsum(), []),
    "mostly zeros": ((RNG.random(120) < 0.3) * RNG.lognormal(3, 0.5, 120), []),
    "skewed": (RNG.lognormal(size=120), []),
    "an early outlier": (NOISE + 30 * (DAY == 4), []),
    "a line at uneven times": (pd.Series(0.5 * YEARS + NOISE[:91], pd.Index(YEARS, name="year")), []),
    "a step in a gap": (np.where((DAY > 55) & (DAY < 65), np.nan, NOISE + 6 * (DAY >= 60)), [65]),
}


@pytest.mark.parametrize("case", PLAIN)
def test_plain_cases(case):
    assert cppjax.detect(PLAIN[case][0]).changepoints == PLAIN[case][1]


HOUR = np.arange(2016) % 288 / 12
WORKING = 20 + 60.0 * ((HOUR >= 9) & (HOUR < 18))
LONG_NOISE = RNG.normal(size=2016)
DAYS = {
    "without noise": (WORKING, []),
    "with noise in proportion": (WORKING * (1 + 0.05 * LONG_NOISE), []),
    "with a step beneath": (WORKING + LONG_NOISE + 30 * (np.arange(2016) >= 1200), [1200]),
    "a sawtooth": (HOUR, []),
}


@pytest.mark.parametrize("case", DAYS)
def test_a_day_with_sharp_edges_is_a_season(case):
    (finding,) = cppjax.detect(DAYS[case][0])
    assert (finding.season, finding.changepoints, finding.changed > 0.5) == (288, DAYS[case][1], bool(DAYS[case][1]))


@pytest.mark.slow
def test_a_new_shape_of_cycle_is_found_where_mean_and_spectrum_stay():
    angle = 2 * np.pi * np.arange(40) / 40 + 0.15 * LONG_NOISE[:50, None]
    x = (np.sin(angle) + 0.6 * np.sin(2 * angle + np.pi * (np.arange(50) >= 30)[:, None])).ravel()
    changed, steady = cppjax.detect([x + 0.05 * LONG_NOISE[:2000], x[:1200] + 0.05 * LONG_NOISE[:1200]])
    assert changed.changepoints == [pytest.approx(1200, abs=40)]
    assert steady.changepoints == []


ANGLE = 2 * np.pi * np.arange(1211) / 40
RIPPLED = np.sin(ANGLE) + np.where(np.arange(1211) < 800, 0.4 * np.sin(6 * ANGLE), 0) + 0.1 * LONG_NOISE[:1211]


def test_a_season_stays_in_the_forecast_when_its_shape_has_changed():
    (finding,) = cppjax.detect(RIPPLED[:-1])
    assert finding.forecast[1] < RIPPLED[-1] < finding.forecast[2]


@pytest.mark.parametrize("noise", ["waveform", "auto"])
def test_a_ripple_on_a_cycle_is_seen_to_end(noise):
    assert cppjax.detect(RIPPLED[:-1], noise=noise).changepoints == [pytest.approx(800, abs=40)]


@pytest.mark.slow
@pytest.mark.parametrize(("weekend", "shape"), [(0.6, 1e9), (1.0, 30)])
def test_counts_that_compound_have_no_change(weekend, shape):
    rng, day = np.random.default_rng(0), np.arange(500)
    rates = 5 * np.exp(day / 150) * np.where(day % 7 >= 5, weekend, 1) * rng.gamma(shape, 1 / shape, (8, 500))
    assert sum(bool(finding.changes) for finding in cppjax.detect(rng.poisson(rates))) <= 1


def test_a_fitful_walk_is_outlined_and_forecast_from_its_last_value():
    rng = np.random.default_rng(0)
    x = np.cumsum(rng.normal(size=400) * np.repeat([1, 5, 1, 8, 0.5], 80))
    detection = cppjax.detect(x)
    assert "outline" in detection[0].account
    assert_allclose([detection[0].forecast[0], detection.predict().quantile(0.5)], x[-1], atol=0.5)


def test_a_smoothly_wandering_series_changes_at_its_bends():
    x = np.interp(DAY, [0, 50, 85, 119], [0, 100, 20, 25]) + lfilter([0.2], [1, -1.7, 0.72], NOISE)
    detection = cppjax.detect(x)
    assert detection.changepoints == [pytest.approx(50, abs=4), pytest.approx(85, abs=4)]
    assert [change.direction for change in detection[0].changes] == ["down", "up"]
    assert_allclose([detection[0].forecast[0], detection.predict().quantile(0.5)], x[-1], atol=1.5)


def test_a_slight_shift_among_long_tails_is_minor_only_beside_a_large_one():
    slight = np.random.default_rng(1).standard_t(3, 1000) + 1.0 * (np.arange(1000) >= 300)
    alone, beside = cppjax.detect([slight, slight + 60 * (np.arange(1000) >= 700)])
    (change,) = alone.changes
    assert 240 < change.interval[0] <= 300 <= change.interval[1] < 330
    assert beside.changepoints == [700]


@pytest.mark.slow
def test_even_teeth_are_seldom_given_an_extra_change():
    x = np.repeat([0, 1] * 7, 10) + 0.4 * np.random.default_rng(3).normal(size=(100, 140))
    # Under a constant hazard alone, over a fifth of them get one.
    assert np.mean([len(finding.changes) > 13 for finding in cppjax.detect(x)]) < 0.12


def test_the_short_cut_is_taken_only_where_the_contest_agrees(monkeypatch):
    rng, times, case = np.random.default_rng(2), np.arange(200), np.arange(60)[:, None] % 4
    noise = rng.normal(size=(60, 200))
    noise = np.where(case == 1, lfilter([1], [1, -0.5], noise), noise) * (1 + (case == 2) * (times > 60))
    x, verdicts = noise + rng.uniform(0, 5, (60, 1)) * (times >= 120) + 0.01 * times * (case == 3), []
    settled = contest.GreedySearch.is_settled
    monkeypatch.setattr(
        contest.GreedySearch, "is_settled", lambda *given: verdicts.append(settled(*given)) or verdicts[-1]
    )
    quick = cppjax.detect(x)
    monkeypatch.setattr(contest.GreedySearch, "is_settled", lambda *given: False)
    assert [each.account for each in quick] == [each.account for each in cppjax.detect(x)]
    assert sum(verdicts) >= 15


def test_a_series_gets_the_same_result_alone_and_in_a_batch():
    batch = {name: PLAIN[name][0] for name in ("stairs", "a step beneath a week", "a walk", "skewed", "mostly zeros")}
    for together in cppjax.detect(batch):
        assert_allclose(together.probability, cppjax.detect(batch[together.name])[0].probability, atol=1e-8)


def test_a_line_is_not_changed_by_the_rounding_of_float32():
    assert cppjax.detect(np.arange(200, dtype=np.float32) * np.float32(0.1)).changepoints == []


def test_the_named_autoregression_does_not_flag_a_first_value():
    assert cppjax.detect(NOISE.cumsum() + 40 * 0.97**DAY, "autoregressive").changepoints == []


def test_groups_that_overlap_in_time_give_each_series_its_own_result():
    x = cppjax.datasets.steps([0, 6], 40, seed=3)
    series = {f"{k}": np.append(np.zeros(k) + LONG_NOISE[:k], x) for k in (0, 100, 10, 110)}
    assert [finding.changepoints for finding in cppjax.detect(series)] == [[40], [140], [50], [150]]


def test_a_change_says_what_changed_and_which_way():
    (bend,) = cppjax.detect(np.r_[5 + 2 * np.arange(6), 15 + 14 * np.arange(1, 10)])[0].changes
    assert (bend.index in (5, 6), bend.kind, bend.direction) == (True, "slope", "up")
    falling = NOISE - 0.5 * np.maximum(DAY - 60, 0)
    assert [len(cppjax.detect(falling, direction=way).changepoints) for way in ("down", "up")] == [1, 0]
    assert [change.kind for change in cppjax.detect(NOISE * np.where(DAY < 60, 1, 8))[0].changes] == ["spread"]


def test_the_season_is_said_shown_forecast_and_pinned():
    detection = cppjax.detect(WEEKLY[:117])
    assert (detection[0].season, "levels, with a season of 7" in repr(detection)) == (7, True)
    assert_allclose(detection[0].bands[:14, 0], 100 - 40 * (DAY[:14] % 7 >= 5), atol=3)
    assert_allclose([detection[0].forecast[0], detection.predict().quantile(0.5)], 60, atol=3)
    assert cppjax.detect(WEEKLY, season=None)[0].season is None
    assert cppjax.detect(NOISE, season=12)[0].season == 12


def test_the_headline_never_denies_a_likely_change():
    finding = cppjax.Finding(
        "x", pd.RangeIndex(3), np.zeros(3), "auto", changed=0.9, segments=(cppjax.Segment(0, 3, 0, 0),)
    )
    assert "something changed, but no place stands out" in repr(cppjax.Detection((finding,), None))


def test_a_named_model_that_does_not_fit_is_said_not_to():
    (note,) = cppjax.detect(np.random.default_rng(0).negative_binomial(2, 0.1, 90), "poisson")[0].notes
    assert "does not fit" in note
    assert "negative-binomial" in note
    assert cppjax.detect(np.random.default_rng(0).poisson(np.repeat([3, 20, 8], 30)), "poisson")[0].notes == ()


def test_constraints_are_part_of_the_search():
    x, model = np.array([0, 0.1, 5, 5.2, 4.9, 2, 2.1, 1.9, 9, 9.1]), cppjax.models.NormalMean(0.5, 4, 4)
    every, chances, _ = reference.segmentations(10, reference.normal_mean_evidence(x, 0.5, 4, 4), 0.1)

    def best(allowed):
        return list(max((chance, starts) for starts, chance in zip(every, chances, strict=True) if allowed(starts))[1])

    assert cppjax.detect(x, model, changes=1).changepoints == best(lambda starts: len(starts) == 1)
    assert cppjax.detect(x, model, changes=5).changepoints == best(lambda starts: len(starts) == 5)
    assert cppjax.detect(x, model, max_changes=2).changepoints == best(lambda starts: len(starts) <= 2)
    assert min(np.diff([0, *cppjax.detect(x, model, min_length=3).changepoints, 10])) >= 3
    assert 7 in cppjax.detect(x, model, hazard=hazards.per_step(np.where(np.arange(10) == 7, 1, 0.1))).changepoints
    assert len(cppjax.detect(NOISE[:10], changes=2).changepoints) == 2
    with pytest.raises(InputError, match="no such segmentation"):
        cppjax.detect(x, model, changes=3, min_length=3)


def test_elapsed_time_draws_a_change_to_a_long_gap():
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(10) + 500 * (np.arange(10) >= 4), "D")
    series, model = pd.Series([0, 0, 0, 0, 2, 2, 4, 4, 4, 4.0], days), cppjax.models.NormalMean(1, 2, 3)
    by_row, by_time = (cppjax.detect(series, model, hazard=hazard)[0] for hazard in (None, "elapsed"))
    assert by_time.probability[4] > 0.9 > by_row.probability[4]
    assert "each row has the same chance" in by_row.notes[-1]
    assert "time elapsed" in by_time.notes[-1]


@pytest.mark.parametrize("case", ["stairs", "a walk"])
def test_float32_agrees_with_float64(case):
    x = PLAIN[case][0].astype(np.float32)
    single, double = (cppjax.detect(values)[0].probability for values in (x, x.astype(float)))
    assert 0 < abs(single - double).max() < 2e-3


def test_a_dated_day_is_not_reported_as_the_week_that_repeats_it():
    hours = pd.date_range("2026-03-02", periods=480, freq="h")
    x = 10 * np.sin(2 * np.pi * np.arange(480) / 24) + np.random.default_rng(0).normal(size=480)
    assert cppjax.detect(pd.Series(50 + x, hours))[0].season == 24
