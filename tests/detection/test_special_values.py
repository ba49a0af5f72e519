"""Holidays, dates that recur, gradual changes, interpolated values, and changes that are undone."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest

import cppjax
from validation.awkward import sales_with_holidays

TIME, DAYS = np.arange(200), pd.date_range("2024-10-01", periods=200)
NOISE = np.random.default_rng(0).normal(size=200)
CLOSED = pd.date_range("2024-12-23", "2025-01-01")
SHOP = pd.Series(100 + 2 * NOISE - 60 * DAYS.isin(CLOSED) + 15 * (TIME >= 150), DAYS, name="sales")


@pytest.mark.parametrize("dates", [CLOSED, list(CLOSED.date), ",".join(CLOSED.strftime("%F"))], ids=type)
def test_days_that_are_named_as_holidays_are_no_change(dates):
    (finding,) = cppjax.detect(SHOP, holidays=dates)
    assert finding.changepoints == [150]
    assert "holidays" in finding.account
    assert finding.changes[0].before == pytest.approx(SHOP[:150].drop(CLOSED).mean(), abs=0.1)


def test_a_country_names_its_holidays_in_the_command_and_the_stored_result(command, tmp_path):
    is_closed = DAYS.isin(pd.to_datetime(["2024-10-03", "2024-12-25", "2024-12-26", "2025-01-01", "2025-04-18"]))
    pd.Series(100 + NOISE - 60 * is_closed, DAYS.rename("day"), name="sales").to_csv(tmp_path / "a.csv")
    code, _, _ = command("detect", tmp_path / "a.csv", "--holidays", "de", "--output", tmp_path / "a.nc")
    (finding,) = cppjax.Detection.load(tmp_path / "a.nc")
    assert (code, finding.changepoints) == (0, [])
    assert not set(finding.spikes) & set(TIME[is_closed])
    assert finding.bands[is_closed, 0] == pytest.approx(40, abs=4)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (SHOP, {"holidays": "Atlantis"}, "not a country"),
        (SHOP, {"holidays": ["24.12.2024"]}, "dates such as"),
        (SHOP.to_numpy(), {"holidays": "DE"}, "time axis of dates"),
        (SHOP[::7], {"holidays": "DE"}, "daily or finer"),
        (SHOP[CLOSED], {"holidays": CLOSED}, "Every value"),
        (SHOP, {"holidays": [datetime.date(2024, 12, 24)], "model": "normal"}, "holidays"),
    ],
)
def test_holidays_that_cannot_be_used_are_refused(data, options, message):
    with pytest.raises(cppjax.InputError, match=message):
        cppjax.detect(data, **options)


@pytest.mark.slow
def test_dates_that_recur_are_learnt_and_forecast():
    sales = sales_with_holidays(np.random.default_rng(1), pd.date_range("2023-01-01", "2025-12-23"))
    (finding,) = cppjax.detect(sales)
    assert (finding.changepoints, finding.changed < 0.5) == ([], True)
    assert "7 dates that recur" in finding.account
    assert finding.forecast[1] < 1000 / 3 < finding.forecast[2]  # Christmas Eve, a Wednesday


def test_a_gradual_rise_is_one_change_whose_interval_covers_it():
    (change,) = cppjax.detect(NOISE + 12 * np.clip((TIME - 99) / 6, 0, 1))[0].changes
    assert 94 <= change.interval[0] <= 100 < change.index < 104 <= change.interval[1] <= 110
    assert (change.before, change.after) == pytest.approx((0, 12), abs=0.4)


@pytest.mark.parametrize(
    "stored", [lambda x: x, lambda x: x.round(3), lambda x: x.astype("float32"), lambda x: x.round(4).astype("float32")]
)
def test_an_interpolated_gap_reads_like_a_gap(stored):
    gapped = pd.Series(np.where((TIME >= 50) & (TIME < 80), np.nan, NOISE + 4 * (TIME >= 140)))
    filled, empty = cppjax.detect([stored(gapped.interpolate()).to_numpy(), stored(gapped).to_numpy()])
    assert filled.changepoints == empty.changepoints == [140]
    assert filled.probability == pytest.approx(empty.probability, abs=0.01)
    assert any("30" in note for note in filled.notes)


def test_replicates_are_not_taken_for_interpolated_values():
    (finding,) = cppjax.detect(pd.Series(NOISE + 4 * (TIME >= 100), DAYS[:40].repeat(5)))
    assert finding.changepoints == [100]
    assert not any("line" in note for note in finding.notes)


@pytest.mark.parametrize("seed", range(4))
def test_every_step_of_a_series_without_noise_is_found(seed):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(6, 15, 4)
    assert cppjax.detect(np.repeat(rng.permutation([3, 9, 14, 20]), lengths)).changepoints == [*lengths.cumsum()[:-1]]


def test_an_outage_is_one_episode_below_the_lasting_change(command, tmp_path):
    detection = cppjax.detect(SHOP)
    start, stop = DAYS.get_loc(CLOSED[0]), DAYS.get_loc(CLOSED[-1]) + 1
    expected = [(start, stop), (stop, None), (150, None)]
    assert [(change.index, change.reverts_at) for change in detection[0].changes] == expected
    rows = [line for line in detection.report().splitlines() if line[:1].isdigit()]
    assert len(rows) == 2 and rows[0].startswith("150") and "and back" in rows[1]
    detection.save(tmp_path / "a.nc")
    assert cppjax.Detection.load(tmp_path / "a.nc")[0].changes == detection[0].changes
    SHOP.to_csv(tmp_path / "a.csv")
    (series,) = json.loads(command("detect", tmp_path / "a.csv", "--format", "json")[1])["series"]
    assert [(change["index"], change["reverts_at"]) for change in series["changepoints"]] == expected


def test_stairs_and_a_partial_return_are_no_episode():
    for finding in cppjax.detect(NOISE + np.repeat([[0, 6, 12, 18], [0, 12, 6, 6]], 50, 1)):
        assert finding.changes and all(change.reverts_at is None for change in finding.changes)
