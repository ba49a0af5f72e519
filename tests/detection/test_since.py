"""`since=` reports each change once."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

import cppjax
from cppjax import Detection, InputError

DAYS = pd.date_range("2024-01-01", periods=200, name="day")
NOISE = np.random.default_rng(0).normal(size=200)
STAIRS = pd.Series(100 + NOISE + 10 * (np.arange(200) >= 60) + 10 * (np.arange(200) >= 140), DAYS, name="load")


@pytest.mark.parametrize(
    ("time", "since"),
    [
        (DAYS, "2024-04-01"),
        (DAYS, pd.Timestamp("2024-04-01")),
        (DAYS, DAYS[100].date()),
        (DAYS, np.datetime64("2024-04-01")),
        (DAYS, DAYS[60]),
        (DAYS, DAYS[139]),
        (DAYS.tz_localize("Asia/Tokyo"), "2024-03-01"),
        (DAYS.tz_localize("Asia/Tokyo"), "2024-05-19T14:00Z"),
        (pd.Index(DAYS.date), "2024-04-01"),
        (pd.period_range("2000-01", periods=200, freq="M"), "2008-01"),
        (pd.timedelta_range(0, periods=200, freq="h"), "4D"),
        (pd.Index(np.arange(1800, 2000), name="year"), 1900),
        (pd.RangeIndex(200), "100"),
        (pd.Index(2**62 + np.arange(200), name="tick"), 2**62 + 100),
        (pd.Index([f"build {k * 7919 % 1009}x" for k in range(200)]), f"build {100 * 7919 % 1009}x"),
    ],
)
def test_a_time_leaves_the_changes_after_it_and_a_result_leaves_none(time, since, tmp_path):
    series = STAIRS.set_axis(time)
    (finding,) = detection = cppjax.detect(series, since=since)
    assert (finding.changepoints, [change.index for change in finding.earlier]) == ([140], [60])
    assert len(finding.segments) == 3
    assert "1 new change, and 1 earlier," in str(detection)
    detection.save(tmp_path / "last.nc")
    assert Detection.load(tmp_path / "last.nc")[0].earlier == finding.earlier
    assert cppjax.detect(series, since=tmp_path / "last.nc").changepoints == []


@pytest.mark.parametrize(
    ("series", "since", "words"),
    [
        (STAIRS, "01/04/2024", "written as 2024-07-18"),
        (STAIRS, "yesterday", "cannot be placed"),
        (STAIRS, "2024-04-01T00:00Z", "cannot be placed"),
        (STAIRS.to_numpy(), "2024-04-01", "written as 199"),
        (STAIRS.set_axis([f"{k}x{k % 7}" for k in range(200)]), "z", "none of the data's labels"),
        (STAIRS, [60], "one time"),
        (STAIRS, pd.NaT, "one time"),
        (STAIRS.to_numpy(), "", "one time"),
        (STAIRS, "last.json", "only a summary"),
    ],
)
def test_what_is_no_time_of_the_data_is_refused(series, since, words):
    with pytest.raises(InputError, match=words):
        cppjax.detect(series, since=since)


def test_changes_are_matched_by_time_when_old_rows_are_dropped():
    earlier = cppjax.detect(STAIRS[:120])
    assert [change.time for change in cppjax.detect(STAIRS[30:], since=earlier)[0].changes] == [DAYS[140]]


@pytest.mark.parametrize(("moved", "new"), [(3, []), (-4, []), (25, [85])])
def test_a_change_that_has_moved_a_little_is_not_new(moved, new):
    first, second = (100 + NOISE + 10 * (np.arange(200) >= at) for at in (60, 60 + moved))
    assert cppjax.detect(second, since=cppjax.detect(first)).changepoints == new


def test_a_change_that_wanders_off_and_comes_back_is_not_new():
    result = cppjax.detect(100 + NOISE + 10 * (np.arange(200) >= 60))
    for at in (65, 70, 75, 60):
        result = cppjax.detect(100 + NOISE + 10 * (np.arange(200) >= at), since=result)
        assert result.changepoints == []


@pytest.mark.parametrize("step", [-12, 12])
def test_a_second_change_just_after_the_first_is_new(step):
    x = 100 + NOISE + 12 * (np.arange(200) >= 150) + step * (np.arange(200) >= 155)
    assert cppjax.detect(x, "normal-mean", since=cppjax.detect(x[:155], "normal-mean")).changepoints == [155]


def test_a_change_is_remembered_through_nights_on_which_it_or_its_series_is_missing(tmp_path):
    result = cppjax.detect(STAIRS)
    for night in (pd.Series(NOISE, DAYS, name="load"), STAIRS.rename("other")):
        cppjax.detect(night, since=result).save(tmp_path / "last.nc")
        result = Detection.load(tmp_path / "last.nc")
    assert cppjax.detect(STAIRS, since=result).changepoints == []
    assert cppjax.detect(STAIRS, since=dataclasses.replace(result, _reported=None)).changepoints == [60, 140]


def test_a_stored_result_that_was_made_without_since_serves():
    (old,) = Detection.load("tests/fixtures/detection_v6.nc")
    assert cppjax.detect({old.name: old.values}, since="tests/fixtures/detection_v6.nc")[0].earlier == old.changes


def test_only_new_events_are_reported():
    table = pd.DataFrame(np.random.default_rng(1).normal(size=(200, 8)), DAYS).add(STAIRS - NOISE, axis=0)
    earlier = cppjax.detect(table[:120], panel=True)
    for since in (earlier, "2024-04-01"):
        assert [event.index for event in cppjax.detect(table, panel=True, since=since).events] == [140]


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))])
def test_one_change_in_thirty_nights_is_reported_once(command, tmp_path, seed):
    rng, day = np.random.default_rng(seed), np.arange(230)
    sales = 100 * np.where(day % 7 >= 5, 0.6, 1) * np.exp(0.05 * rng.normal(size=(2, 230)))
    sales[0, 210:] *= 0.75
    table = pd.DataFrame(sales.T, pd.date_range("2024-01-01", periods=230, name="day"), ["north", "south"])
    data, last, reports = tmp_path / "sales.csv", tmp_path / "last.nc", []
    for night in range(201, 231):
        table[night - 200 : night].to_csv(data)
        code, printed, _ = command("detect", data, "--since", last, "--output", last, "--exit-code", "--format", "json")
        changes = [(each["name"], c["time"]) for each in json.loads(printed)["series"] for c in each["changepoints"]]
        assert code == (3 if changes else 0)
        reports += changes
    assert reports == [("north", "2024-07-29")]


def test_a_missing_result_is_a_mistake_unless_this_run_writes_it(command, tmp_path):
    STAIRS.to_csv(data := tmp_path / "load.csv")
    assert command("detect", data, "--since", tmp_path / "lost.nc")[0] == 2
    assert command("detect", data, "--since", tmp_path / "a.json", "--output", tmp_path / "a.json")[0] == 2
    assert command("detect", data)[0] == 0
    assert command("detect", data, "--exit-code")[0] == 3


def test_a_report_that_fails_leaves_the_change_new(command, tmp_path, monkeypatch):
    def fail(_):
        raise OSError("No space left")

    STAIRS.to_csv(data := tmp_path / "load.csv")
    monkeypatch.setattr(Detection, "to_html", fail)
    assert command("detect", data, "--output", tmp_path / "last.nc", "--output", tmp_path / "report.html")[0] == 2
    assert not (tmp_path / "last.nc").exists()
