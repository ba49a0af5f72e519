"""Scales, several seasons, side columns, minor changes, spikes and sizes, as a user meets them."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import cppjax
from cppjax import InputError, cluster, models
from cppjax.detection import exports

RNG = np.random.default_rng(0)
TIME, NOISE, PRICE = np.arange(200), RNG.normal(size=200), RNG.normal(size=200)
LATER = TIME >= 100
GROWTH = np.exp(3 * TIME / 200 + 0.04 * NOISE) * np.where(LATER, 0.7, 1)
VISITS = RNG.integers(100, 200, 200) * np.where(LATER, 10, 1)
SHOP = pd.DataFrame(
    {
        "day": pd.date_range("2024-01-01", periods=200),
        "sales": 100 - 8 * PRICE + 5 * LATER + NOISE,
        "price": PRICE,
        "orders": RNG.binomial(VISITS, np.where(LATER, 0.1, 0.2)),
        "visits": VISITS,
    }
)
LONG = np.arange(1000)
BESIDE_A_LARGE_ONE = np.random.default_rng(1).standard_t(3, 1000) + 1.0 * (LONG >= 300) + 60 * (LONG >= 700)


@pytest.mark.slow
def test_growth_is_found_on_logs_and_reported_in_its_own_units():
    detection = cppjax.detect(GROWTH)
    (change,) = detection[0].changes
    assert "log scale" in detection[0].account
    assert (change.index, change.kind, change.direction) == (100, "level", "down")
    assert_allclose([change.before, change.after], [np.exp(1.485), 0.7 * np.exp(1.5)], rtol=0.03)
    assert change.size == pytest.approx(-np.log(0.7) / 0.04, rel=0.15)
    truth, levels, ours = stats.lognorm(0.04, scale=0.7 * np.exp(3)), np.array([0.025, 0.5, 0.975]), detection.predict()
    assert_allclose(detection[0].forecast[[1, 0, 2]], truth.ppf(levels), rtol=0.025)
    assert_allclose([*ours.quantile(levels), ours.mean], [*truth.ppf(levels), truth.mean()], rtol=0.025)
    grid = np.linspace(*ours.quantile(levels[::2]), 400)
    assert np.trapezoid(np.exp(ours.log_prob(grid)), grid) == pytest.approx(0.95, abs=1e-3)
    assert (ours.cdf(grid[0]), ours.log_prob(-1.0)) == (pytest.approx(0.025, abs=1e-4), -np.inf)


@pytest.mark.parametrize(("scale", "words"), [("log", "log scale"), ("sqrt", "square roots"), ("ranks", "ranks")])
def test_a_pinned_scale_is_used(scale, words):
    (finding,) = cppjax.detect(20 + NOISE + 5 * LATER, scale=scale)
    assert (words in finding.account, finding.changepoints) == (True, [100])
    assert_allclose([finding.changes[0].before, finding.changes[0].after], [20, 25], atol=0.3)
    assert "scale" not in cppjax.detect(GROWTH, scale="linear")[0].account


def test_several_seasons_are_pinned_and_stored(tmp_path):
    hour = np.arange(840)
    clean = 10 * np.sin(2 * np.pi * hour / 24) - 8 * (hour // 24 % 7 >= 5)
    cppjax.detect(clean + np.random.default_rng(1).normal(size=840), season=(168, 24)).save(tmp_path / "found.nc")
    detection = cppjax.Detection.load(tmp_path / "found.nc")
    assert (detection[0].season, detection.changepoints, "seasons of 24 and 168" in detection[0].account) == (
        168,
        [],
        True,
    )
    assert_allclose(detection[0].bands[:, 0], clean, atol=0.5)
    assert detection.predict().quantile(0.5) == pytest.approx(clean[0], abs=0.5)


def test_lost_rows_need_no_nan():
    days = pd.Series(50 - 20 * (TIME % 7 >= 5) + 6 * LATER + NOISE, SHOP["day"]).mask(PRICE > 0.5)
    with_nan, without = cppjax.detect(days)[0], cppjax.detect(days.dropna())[0]
    assert [change.time for change in without.changes] == [change.time for change in with_nan.changes] != []
    assert without.season == with_nan.season == 7


@pytest.mark.parametrize("season", [5, 7, "auto"])
def test_a_period_of_working_days_may_count_rows_or_days(season):
    series = pd.Series(np.array([9, 0, 0, 0, -9])[TIME % 5] + NOISE, pd.bdate_range("2024-01-01", periods=200))
    (finding,) = cppjax.detect(series, season=season)
    assert (finding.changepoints, finding.forecast[0]) == ([], pytest.approx(9, abs=0.6))


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (SHOP, {"columns": "sales", "covariates": ["price"]}),
        (SHOP[["day", "sales", "price"]].iloc[::-1], {"covariates": "price"}),
        (SHOP[["day", "sales"]].iloc[::-1], {"covariates": PRICE[::-1]}),
        (SHOP["sales"].to_numpy(), {"covariates": np.column_stack([PRICE, np.ones(200), PRICE])}),
        (SHOP["sales"], {"covariates": SHOP[["price"]]}),
        (xr.Dataset({name: ("time", SHOP[name]) for name in ("sales", "price")}), {"covariates": "price"}),
        (SHOP, {"columns": "sales", "covariates": "price", "model": "regression"}),
    ],
    ids=["named", "newest first", "numbers beside a table", "collinear", "a frame", "xarray", "a named model"],
)
def test_a_covariate_uncovers_a_step(data, options):
    assert cppjax.detect(data, **options).changepoints == [100]


def test_covariates_are_stored_and_enter_the_forecast(tmp_path):
    assert cppjax.detect(SHOP["sales"]).changepoints != [100]
    table = SHOP.assign(price=SHOP["price"].mask(TIME == 7))
    cppjax.detect(table, columns="sales", covariates="price").save(tmp_path / "found.nc")
    detection = cppjax.Detection.load(tmp_path / "found.nc")
    assert detection[0].notes == ("1 value was taken as missing, since a column that goes with it is.",)
    assert_allclose([detection.predict(known=price).quantile(0.5) for price in (-1, 2)], [113, 89], atol=0.5)
    with pytest.raises(InputError, match="next row's covariate price"):
        detection.predict(known=[1, 2])


def test_a_covariates_effect_may_change():
    (change,) = cppjax.detect(100 - np.where(LATER, 2, 8) * PRICE + NOISE, covariates=PRICE)[0].changes
    assert (change.index, change.kind, change.direction) == (pytest.approx(100, abs=2), "effect", "down")


@pytest.mark.parametrize("model", [None, "normal"])
def test_error_bars_weigh_the_values(model):
    bars = np.where((TIME // 20 % 2 == 0) & (abs(TIME - 100) > 20), 30.0, 1.0)
    table = pd.DataFrame({"flux": bars * NOISE + 4 * LATER, "sd": bars})
    (change,) = cppjax.detect(table, model, errors="sd")[0].changes
    weighted = [np.average(table["flux"][side], weights=bars[side] ** -2) for side in (~LATER, LATER)]
    assert change.index == 100
    assert_allclose([change.before, change.after], weighted, atol=0.05)


@pytest.mark.parametrize(
    "options",
    [
        {"trials": "visits"},
        {"exposure": "visits"},
        {"model": "binomial", "trials": "visits"},
        {"model": "poisson", "exposure": "visits"},
        {"model": "binomial"},
        {"model": models.Poisson(exposure=True)},
    ],
    ids=str,
)
def test_counts_that_rise_as_their_rate_falls_go_down(options):
    (change,) = cppjax.detect(SHOP[["orders", "visits"]], direction="down", **options)[0].changes
    rates = [SHOP["orders"][side].sum() / VISITS[side].sum() for side in (~LATER, LATER)]
    assert (change.index, change.kind, change.direction) == (100, "level", "down")
    assert_allclose([change.before, change.after], rates, rtol=0.01)


@pytest.mark.parametrize("model", [None, "bernoulli"])
def test_zeros_and_ones_change_in_level(model):
    flips = np.random.default_rng(2).random(1000) < np.where(LONG < 500, 0.05, 0.15)
    assert [(change.kind, change.direction) for change in cppjax.detect(flips, model)[0].changes] == [("level", "up")]


def test_sparse_counts_get_the_bands_and_the_forecast_of_their_law():
    rng = np.random.default_rng(1)
    hours = rng.uniform(0.5, 4, 200)
    faults = rng.poisson(0.4 * hours)
    detection, rate = cppjax.detect(faults, exposure=hours, sensitivity=1e-6), faults.sum() / hours.sum()
    assert "Poisson" in detection[0].account
    assert_allclose(
        detection[0].bands[:, 1:] * hours[:, None], stats.poisson.ppf([0.025, 0.975], rate * hours[:, None])
    )
    exposure = hours.sum() + 1 / rate  # with the prior's
    law = stats.nbinom(1 + faults.sum(), exposure / (exposure + 10))
    assert detection.predict(known=10).cdf(0.3) == pytest.approx(law.cdf(3), abs=1e-4)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (NOISE, {"scale": "log"}, "index .* takes no negative"),
        (NOISE, {"scale": "cube"}, "scale"),
        (NOISE, {"season": (7, 1)}, "at least 2"),
        (NOISE, {"season": (7, 150)}, "fewer than two seasons"),
        (NOISE, {"errors": "sd"}, "not one"),
        (NOISE, {"errors": True}, "name or its numbers"),
        (NOISE, {"errors": np.ones(7)}, "one number for each"),
        (NOISE, {"errors": TIME * 1.0}, "errors 0 at index 0"),
        (NOISE, {"exposure": VISITS}, "count .* at least 0"),
        (NOISE, {"covariates": np.where(TIME == 3, np.inf, 1)}, "index 3, but it must be finite"),
        (SHOP, {"trials": "clicks"}, "no column 'clicks'"),
        (SHOP, {"columns": "visits", "trials": "orders"}, "number of successes"),
        (SHOP, {"trials": "visits", "errors": "price"}, "only one"),
        (SHOP, {"model": "poisson", "errors": "visits"}, "takes no errors"),
        (SHOP, {"model": "normal", "scale": "log"}, "used as given"),
    ],
)
def test_what_cannot_hold_is_refused(data, options, message):
    with pytest.raises(InputError, match=message):
        cppjax.detect(data, **options)


def test_a_minor_change_is_listed_counted_drawn_and_stored(tmp_path):
    detection = cppjax.detect(BESIDE_A_LARGE_ONE)
    (finding,) = detection
    assert finding.changepoints == [700]
    assert finding.minor[0].interval[0] <= 300 <= finding.minor[0].interval[1]
    assert finding.minor[0].size == pytest.approx(1 / np.sqrt(3), abs=0.3)
    assert f"1 change, and {len(finding.minor)} minor," in repr(detection)
    faint = [line.get_xdata()[0] for line in detection.plot().axes[0].lines if line.get_linestyle() == ":"]
    assert faint == [change.index for change in finding.minor]
    detection.save(tmp_path / "found.nc")
    (loaded,) = cppjax.Detection.load(tmp_path / "found.nc")
    assert (loaded.minor, loaded.spikes, loaded.changes) == (finding.minor, finding.spikes, finding.changes)
    assert json.loads(exports.to_json(detection))["series"][0]["minor"][0]["index"] == finding.minor[0].index
    assert not [
        change for change in cppjax.detect(BESIDE_A_LARGE_ONE, direction="down")[0].minor if change.direction == "up"
    ]


def test_no_likely_change_is_deleted():
    rng, demoted = np.random.default_rng(3), 0
    series = [rng.standard_t(1.5, 600) + rng.standard_t(1.5, 20).repeat(30) for _ in range(6)]
    series += [rng.normal(size=300).cumsum().cumsum() + rng.normal(size=300) for _ in range(3)]
    for finding in cppjax.detect(series):
        listed, demoted = [change.index for change in (*finding.changes, *finding.minor)], demoted + len(finding.minor)
        assert set(np.flatnonzero(finding.probability > 0.9)) <= set(listed)
    assert demoted > 10


@pytest.mark.parametrize("wild", [40, -999_999, 9.97e36])
@pytest.mark.parametrize("digits", [1, 12])
def test_spikes_are_named_and_hide_no_change_however_large(wild, digits):
    x = np.where(np.isin(TIME, [3, 61, 170]), wild, NOISE.round(digits) + 5 * LATER)
    x[1] = np.nan
    (finding,) = cppjax.detect(x)
    assert (finding.spikes, finding.changepoints) == ((3, 61, 170), [100])
    assert finding.changes[0].size == pytest.approx(5, rel=0.12)


def test_readings_that_are_carried_forward_get_a_note():
    (finding,) = cppjax.detect((PRICE[:60] + 6 * (TIME[:60] >= 30)).repeat(5))
    assert (finding.changepoints, "240 rows only repeat" in finding.notes[0]) == ([150], True)
    assert cppjax.detect(np.repeat([3.0, 8, 1, 5, 2], 20)).changepoints == [20, 40, 60, 80]


def test_a_batch_leads_with_its_largest_changes_and_sums_up_the_rest():
    series = {f"quiet {k}": np.roll(NOISE, 9 * k) for k in range(12)}
    series |= {"<small>": NOISE + 3 * LATER, "large": NOISE - 9 * LATER, "held": PRICE[:40].repeat(5)}
    detection = cppjax.detect(series)
    report = repr(detection)
    assert report.startswith("2 changes in 2 of 15 series")
    assert report.index("large ") < report.index("<small> ") < report.index("13 series with no change: quiet 0")
    assert "quiet 0:" not in report
    assert "Note on held: Readings are carried forward" in report
    assert "<small>" not in detection._repr_html_()
    assert_allclose(detection.to_frame()["size"].dropna(), [3, 9], rtol=0.15)


def test_side_columns_reach_a_cluster(tmp_path):
    long = pd.concat([SHOP[["day", "orders", "visits"]].assign(shop=name) for name in "ab"])
    long.to_parquet(tmp_path / "long.parquet")
    for k, data in enumerate([tmp_path / "long.parquet", long]):
        cluster.detect(data, tmp_path / f"out{k}", by="shop", time="day", trials="visits")
        rows = cluster.load(tmp_path / f"out{k}")
        assert rows[["series", "index"]].values.tolist() == [["a", 100], ["b", 100]]
        assert_allclose(rows["after"], 0.1, rtol=0.03)
    with pytest.raises(InputError, match="Name them"):
        cluster.detect(NOISE, tmp_path / "other", errors=np.ones(200))


def test_a_version_4_result_opens():
    detection = cppjax.Detection.load("tests/fixtures/detection_v4.nc")
    assert (detection.changepoints, len(detection[0].minor), detection[0].spikes[0]) == ([700], 5, 5)
    assert detection[0].changes[0].size > 30
    assert detection.predict(known=1).quantile(0.5) == pytest.approx(61 + 4, abs=0.5)


@given(st.data())
def test_any_short_series_gets_finite_results_or_a_clear_error(data):
    n = data.draw(st.integers(1, 40))
    values = st.sampled_from([0.0, 1.0, 2.0, 1e6, np.nan]) | st.floats(-1e3, 1e3, width=16)
    x = np.array(data.draw(st.lists(values, min_size=n, max_size=n)))
    pins = {
        "season": st.sampled_from([2, 2.5, (2, 4), None]),
        "scale": st.sampled_from(["log", "sqrt", "ranks"]),
        "shape": st.sampled_from(["level", "line"]),
        "covariates": st.sampled_from([NOISE[:n], np.ones(n)]),
        "errors": st.just(np.exp(3 * PRICE[:n])),
    }
    try:
        (finding,) = cppjax.detect(x, **data.draw(st.fixed_dictionaries({}, optional=pins)))
    except InputError as error:
        assert any(cause in str(error) for cause in ("two seasons", "no negative", "no values"))
        return
    assert np.isfinite([*finding.probability, *finding.bands.ravel(), *finding.forecast]).all()
