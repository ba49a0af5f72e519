import numpy as np
import pandas as pd
import pytest

from cppjax.selection.clock import clock_of

HOURS = pd.date_range("2024-01-01", periods=400, freq="h")


@pytest.mark.parametrize(
    ("time", "periods"),
    [
        (HOURS, (24, 168, 8765.82)),
        (HOURS + pd.to_timedelta(np.random.default_rng(0).uniform(-20, 20, 400), "s"), (24, 168, 8765.82)),
        (pd.date_range("2020-01-01", periods=60), (7, 365.2425)),
        (pd.date_range("2020-01-01", periods=60, freq="W"), (52.1775,)),
        (pd.date_range("2020-01-31", periods=60, freq="ME"), (12,)),
        (pd.period_range("2020Q1", periods=60, freq="Q"), (4,)),
        (pd.period_range("1900", periods=60, freq="Y"), ()),
        (pd.Index(list("abcdef")), ()),
    ],
    ids=["hours", "jittered", "days", "weeks", "months", "quarters", "years", "labels"],
)
def test_even_times_count_up_and_suggest_the_calendars_periods(time, periods):
    clock = clock_of(time)
    assert clock.places.tolist() == list(range(len(time) + 1))
    assert clock.calendar == pytest.approx(periods, rel=4e-4)
    assert [period % 1 == 0 for period in clock.calendar[:1]] == [period % 1 == 0 for period in periods[:1]]


def test_lost_rows_keep_their_places():
    kept = np.flatnonzero(np.append(True, np.random.default_rng(0).random(399) < 0.4))
    assert clock_of(HOURS[kept]).places[:-1].tolist() == kept.tolist()


def test_the_hour_of_the_day_survives_summer_time():
    time = pd.date_range("2024-03-28", periods=200, freq="h", tz="Europe/Paris")
    assert (clock_of(time).places[:-1] % 24).tolist() == time.hour.tolist()


def test_monday_follows_friday():
    assert np.diff(clock_of(pd.bdate_range("2024-01-01", periods=40)).places)[-2:].tolist() == [1, 3]


def test_a_vast_gap_or_coarse_times_fall_back_on_rows():
    for time in (HOURS[:50].append(pd.DatetimeIndex(["2200-01-01"])), HOURS.normalize()):
        assert clock_of(time).places.tolist() == list(range(len(time) + 1))
