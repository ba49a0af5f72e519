"""A monitor sorts rows by their times, and never counts one twice."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import cppjax
from cppjax import DataWarning, Monitor, models
from cppjax.io import lines
from cppjax.io.options import ReadOptions
from cppjax.monitoring.history import History

DAYS = pd.date_range("2024-01-01", periods=400, name="day")
VALUES = pd.Series(cppjax.datasets.steps([0, 4], [350, 50]).round(3), DAYS, name="load")
MAKERS = {
    "no history": lambda: Monitor(models.Normal(), threshold=0.99),
    "a history": lambda: Monitor.from_history(VALUES[:200], threshold=0.99),
    "a history and a model": lambda: Monitor.from_history(VALUES[:200], "normal", threshold=0.99),
}


@pytest.mark.parametrize("kind", MAKERS)
def test_a_rerun_and_a_backward_block_change_nothing(kind, tmp_path):
    once, twice = MAKERS[kind](), MAKERS[kind]()
    expected = once.update(VALUES[once.seen :])
    assert [alarm.location for alarm in expected] == [350]
    assert twice.update(VALUES[twice.seen : 340][::-1]) == []
    twice.save(tmp_path / "state")
    twice = Monitor.load(tmp_path / "state")
    with pytest.warns(DataWarning, match="340 row"):
        assert twice.update(VALUES.sample(frac=1, random_state=0)) == expected
    with pytest.warns(DataWarning, match="1 row"):
        assert twice.update(9.0, time=DAYS[-1]) == []
    assert_array_equal(twice.last, once.last)


def test_a_late_value_and_rows_that_share_a_time_are_kept():
    monitor = Monitor(models.Normal(), threshold=0.99)
    monitor.update(VALUES[:10].drop(DAYS[5]))
    monitor.update(VALUES[5:6])
    monitor.update([1.0, 2.0], time=DAYS[[10, 10]])
    assert monitor.seen == 12


def test_streams_are_matched_by_name_and_one_may_fill_a_time_in_later():
    table = pd.DataFrame({"a": VALUES, "b": 100 - VALUES})[:6]
    labelled, plain = (Monitor(models.Normal(), streams=2, threshold=0.99) for _ in range(2))
    labelled.update(table[:5].assign(b=table["b"][:4]))
    with pytest.warns(DataWarning, match="4 row"):
        labelled.update(table[["b", "a"]])
    (a, b), nan = table.to_numpy().T, np.nan
    plain.update(np.array([[*a[:5], nan, a[5]], [*b[:4], nan, *b[4:]]]))
    assert_array_equal(labelled.last, plain.last)


@pytest.fixture
def night(command, tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "READ_AT_ONCE", 1000)  # so that a file comes in many blocks

    def feed(text):
        (tmp_path / "input").write_text(text)
        with (tmp_path / "input").open() as file:
            monkeypatch.setattr(sys, "stdin", file)
            code, out, err = command("monitor", "--model", "normal", "--threshold", 0.99, "--state", tmp_path / "s")
        assert code == 0, err
        return [*map(json.loads, out.splitlines())], err

    return feed


@pytest.mark.parametrize("layout", ["%Y-%m-%d", "%d/%m/%Y"])
def test_a_nightly_job_can_be_rerun_and_dates_a_change_of_an_earlier_night(night, layout):
    values = VALUES.clip(upper=2.5)
    assert night(values[:351].to_csv(date_format=layout))[0] == []
    (alarm,), said = night(values[::-1].to_csv(date_format=layout))
    assert "351 row(s) were skipped" in said
    assert alarm["location"] < 351 <= alarm["index"]
    assert [alarm["location_time"], alarm["time"]] == [*DAYS[[alarm["location"], alarm["index"]]].strftime(layout)]
    alarms, said = night(values.to_csv(date_format=layout) * 2)
    assert not alarms
    assert "800 row(s) were skipped" in said
    assert "after 400 values" in night("")[1]


def test_a_rerun_shows_in_dates_of_unknown_order_and_beside_a_row_with_no_date(night):
    for text in ("01/02/2024,1\n", "01/02/2024,1\n", *["13/02/2024,1\n?,2\n14/02/2024,3\n"] * 2):
        night(f"day,load\n{text}")
    assert "after 4 values" in night("")[1]


def test_a_row_of_totals_is_no_value():
    parser = lines.LineParser(ReadOptions())
    assert [parser.parse(line) for line in ("day,load", "2024-01-01,3")] == [None, ("2024-01-01", [3])]
    with pytest.raises(ValueError, match="marked 'Total'"):
        parser.parse("Total,3")


def test_a_row_with_no_date_is_no_repeat_of_the_night_before(night):
    for text in ("2024-02-13,1\n2024-02-14,2\n", "?,3\n", "?,4\n2024-02-17,5\n"):
        night(f"day,load\n{text}")
    assert "after 5 values" in night("")[1]


def test_row_numbers_and_hours_may_come_round_again(night):
    for _ in range(2):
        night("hour,load\n" + "".join(f"{k % 24},{value}\n" for k, value in enumerate(VALUES[:48])))
    assert "after 96 values" in night("")[1]


def test_a_version_4_checkpoint_knows_its_times():
    monitor = Monitor.load("tests/fixtures/monitor_v4.npz")
    with pytest.warns(DataWarning, match="340 row"):
        assert [alarm.location for alarm in monitor.update(VALUES)] == [350]


@pytest.mark.parametrize("form", ["{0:%y.%m.%d %H:%M}", "{0:%FT%T}/{1:%FT%T}"])
def test_later_times_are_read_as_those_of_the_history_were(form):
    hours = pd.date_range("2023-06-10", periods=60, freq="h")
    labels = [form.format(hour, hour + hours.freq) for hour in hours]
    past = History.of(pd.DataFrame({"when": labels[:50], "load": np.arange(50.0) ** 2}), False, None, None, None, True)
    assert past.form.places(pd.Index(labels[55:]), 49, 5, ()).tolist() == [55, 56, 57, 58, 59]


def test_a_version_4_checkpoint_knows_its_holidays_and_covariates():
    monitor = Monitor.load("tests/fixtures/monitor_v4_learning.npz")
    days, price = pd.date_range("2024-12-20", periods=12), np.tile([8.0, 12.0], 6)
    sales = (
        200 - 10 * price - 50 * days.isin(pd.to_datetime(["2024-12-25", "2024-12-26"])) + 20 * (days >= "2024-12-28")
    )
    alarms = monitor.update(pd.DataFrame({"sales": sales, "price": price}, days))
    assert [(alarm.name, alarm.location, alarm.direction) for alarm in alarms] == [("sales", 118, "up")]
