"""A monitor that allows for holidays and covariates, and that a passing dip does not blind."""

import numpy as np
import pandas as pd
import pytest

import cppjax

TIME, DAYS = np.arange(300), pd.date_range("2024-05-01", periods=300)
RNG = np.random.default_rng(0)
NOISE, PRICE = RNG.normal(size=300), RNG.normal(size=15).repeat(20) + 0.1 * RNG.normal(size=300)
CHRISTMAS, FALL = pd.date_range("2024-12-24", "2024-12-26"), DAYS.get_loc("2025-01-03")
SALES = pd.Series(100 * np.exp(0.05 * NOISE) * np.where(DAYS.isin(CHRISTMAS), 1 / 3, 1), DAYS)
SALES.iloc[FALL:] *= 0.6


def test_holidays_raise_no_alarm_after_a_restart_either(tmp_path):
    cppjax.Monitor.from_history(SALES[:200], holidays=CHRISTMAS, threshold=0.99).save(tmp_path / "a.npz")
    (alarm,) = cppjax.Monitor.load(tmp_path / "a.npz").update(SALES[200:])
    assert (alarm.location, alarm.direction) == (FALL, "down")
    assert alarm.index <= FALL + 1


def test_a_fall_soon_after_a_dip_is_seen_within_days():
    alarms = cppjax.Monitor.from_history(SALES[:200], threshold=0.99).update(SALES[200:])
    assert any(FALL <= alarm.index <= FALL + 4 and alarm.direction == "down" for alarm in alarms)


def test_covariates_are_allowed_for_in_alarms_and_forecasts(tmp_path):
    table = pd.DataFrame({"sales": 100 - 8 * PRICE + NOISE - 6 * (TIME >= 270), "price": PRICE}, DAYS)
    cppjax.Monitor.from_history(table[:200], covariates="price", threshold=0.99).save(tmp_path / "a.npz")
    by_table, by_arrays = (cppjax.Monitor.load(tmp_path / "a.npz") for _ in range(2))
    assert by_table.predict(known=[2.0]).quantile(0.5) == pytest.approx(100 - 16, abs=0.7)
    (alarm,) = by_table.update(table[200:])
    (same,) = by_arrays.update(table["sales"].to_numpy()[200:], covariates=PRICE[200:])
    assert (alarm.index, alarm.location) == (same.index, same.location) and alarm.location == 270
    with pytest.raises(cppjax.InputError, match="allows for price"):
        by_arrays.update(3.0)
