"""`Monitor.from_history`, and a monitor that keeps learning."""

import copy
import json
import os
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from cppjax import InputError, Monitor
from cppjax.monitoring import learning

OPTIONS = {"candidates": 32, "threshold": 0.99, "recent": 60}
PAST, ONSET = 480, 600
HOURS, TIMES = np.arange(900), pd.date_range("2026-03-02", periods=900, freq="h", name="when")
NOISE, DAY, AFTER = np.random.default_rng(0).normal(size=900), 10 * np.sin(2 * np.pi * HOURS / 24), HOURS >= ONSET
DAILY = 50 + DAY + NOISE


def alarms_of(x):
    return Monitor.from_history(x[:PAST], **OPTIONS).update(x[PAST:])


def spoilt(x):
    x = x + 8 * (HOURS > 200) - 15 * (HOURS > 400)
    x[[50, 120, 121, 300, PAST - 5]] += 40
    return x


CHANGES = {
    "a step beneath a season": (DAILY + 4 * AFTER, "level", 4),
    "after steps and spikes in the history": (spoilt(DAILY) - 4 * AFTER, "level", -4),
    "a halving on a log scale": (100 * np.exp(0.3 * NOISE) * np.where(AFTER, 0.2, 1), "level", -80),
    "a counter that skips": (7.0 * HOURS + 100 * AFTER, "level", 100),
    "a step on a curve": (NOISE + 1e-3 * HOURS**2 + 10 * AFTER, "level", 10),
    "a constant that moves": (5.0 + AFTER, "level", 1),
    "a vast step": (NOISE + 1e9 * AFTER, "level", 1e9),
    "a step in a walk": (NOISE.cumsum() + 12 * AFTER, "level", 12),
    "zeros and ones that become other values": ((NOISE > 0) + 7.5 * AFTER, "level", 7.5),
    "noise that shrinks": (np.where(AFTER, 0.01, 1) * NOISE, "spread", -1),
}


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.slow
def test_one_change_gives_one_alarm_in_the_streams_units(name):
    x, kind, size = CHANGES[name]
    (alarm,) = alarms_of(x)
    assert abs(alarm.location - ONSET) <= 3
    assert (alarm.kind, alarm.size) == (kind, pytest.approx(size, rel=0.45))


@pytest.mark.slow
def test_forecasts_and_parameters_are_in_the_streams_units():
    rng = np.random.default_rng(1)
    x = np.stack([DAILY, np.exp(3 + 0.5 * NOISE), rng.poisson(2, 900)])[:, :486]
    watch = Monitor.from_history(x, **OPTIONS)
    truth = [stats.norm(60, 1), stats.lognorm(0.5, scale=np.exp(3)), stats.poisson(2)]
    forecast, points = watch.predict(), np.array([60.5, 25, 2])
    assert_allclose(forecast.cdf(points), [law.cdf(at) for law, at in zip(truth, points, strict=True)], atol=0.06)
    assert_allclose(
        forecast.log_prob(points), [truth[0].logpdf(60.5), truth[1].logpdf(25), truth[2].logpmf(2)], atol=0.15
    )
    assert_allclose(forecast.mean, [law.mean() for law in truth], rtol=0.08)
    assert_allclose(watch.parameters()["mean"].mean, [50, np.exp(3), 2], rtol=0.08)


def test_the_filter_of_a_plain_stream_is_a_students_prediction():
    """Without a change, its forecast is that of the textbook: the mean, and the spread times the root of 1 + 1 / n."""
    watch = Monitor.from_history(NOISE[:PAST], hazard=1e-9, **OPTIONS)
    low, high = watch.predict().quantile(np.array([0.1, 0.9]))
    expected = stats.t(PAST - 1, NOISE[:PAST].mean(), NOISE[:PAST].std(ddof=1) * np.sqrt(1 + 1 / PAST)).ppf([0.1, 0.9])
    assert_allclose([low, high], expected, atol=0.15)


def test_with_times_a_gap_or_a_late_value_does_not_shift_the_season():
    series = pd.Series(DAILY, TIMES)
    later = series[PAST:].drop(TIMES[500:507])
    later = later.iloc[[*range(50), *range(51, 60), 50, *range(60, len(later))]]
    later.index += pd.to_timedelta(np.arange(len(later)) % 3 * 7, "min")
    assert Monitor.from_history(series[:PAST], **OPTIONS).update(later) == []
    assert Monitor.from_history(series[:PAST], **OPTIONS).update(later.to_numpy()) != []


@pytest.mark.parametrize(
    "written",
    [lambda t: t.tz_convert("UTC"), str, lambda t: t.timestamp(), lambda t: t.strftime("%d/%m/%Y %H:%M")],
    ids=["another zone", "text", "seconds", "day first"],
)
def test_a_time_may_be_written_in_any_way(written):
    times = TIMES.tz_localize("Asia/Tokyo")
    watch = Monitor.from_history(pd.Series(DAILY, times)[:120], **OPTIONS)
    assert watch.update(DAILY[131], time=written(times[131])) == []
    assert watch.predict().mean == pytest.approx(50 + DAY[132], abs=1)


def test_working_days_go_on_without_times():
    days = pd.bdate_range("2024-01-01", periods=300)
    x = np.array([9, 0, 3, 1, -6])[days.day_of_week] + NOISE[:300] / 2
    assert Monitor.from_history(pd.Series(x, days)[:150], **OPTIONS).update(x[150:]) == []


def test_tables_of_any_layout_give_the_same_alarms():
    wide = pd.DataFrame({"when": TIMES, "a": DAILY + 6 * AFTER, "b": NOISE, "c": NOISE.cumsum()})[:640]
    long = wide.melt("when", var_name="id")
    by_table, by_rows = (Monitor.from_history(wide[:PAST], **OPTIONS) for _ in range(2))
    (alarm,) = by_table.update(wide[PAST:][["c", "when", "b", "a"]])
    assert (by_table.names[alarm.stream], alarm.location) == ("a", ONSET)
    assert [each for row in wide[PAST:].to_dict("records") for each in by_rows.update(row)] == [alarm]
    is_past = long["when"] < TIMES[PAST]
    assert Monitor.from_history(long[is_past], by="id", **OPTIONS).update(long[~is_past]) == [alarm]


def test_a_series_of_values_is_not_taken_for_a_row():
    watch = Monitor.from_history(pd.DataFrame(NOISE[:50]), **OPTIONS)
    watch.update(pd.Series(NOISE[50:60]))
    assert watch.seen == 60


def test_histories_of_different_lengths_all_end_now():
    watch = Monitor.from_history([DAILY[:PAST], DAILY[205:PAST], DAILY[PAST - 1 : PAST]], **OPTIONS)
    assert [alarm for alarm in watch.update(np.tile(DAILY[PAST:560], (3, 1))) if alarm.stream < 2] == []


def test_a_named_family_is_scaled_to_the_history():
    (alarm,) = Monitor.from_history(1e6 + NOISE[:PAST], "normal", **OPTIONS).update(1e6 + (NOISE + 5 * AFTER)[PAST:])
    assert alarm.location == ONSET


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Monitor.from_history([1.0]), "at least two values"),
        (lambda: Monitor.from_history([1, 2, np.inf, 4]), "infinite at index 2"),
        (lambda: Monitor.from_history(np.ones((2, 9)), streams=3), "the history has 2"),
        (lambda: Monitor().update([1.0, 2.0], time="2026-01-01"), "1 times for 2 values"),
        (lambda: Monitor.from_history(pd.Series(NOISE, TIMES)[:50], **OPTIONS).update(1.0, "soon"), "'soon'"),
        (lambda: Monitor.from_history(pd.Series(NOISE, TIMES)[:50], **OPTIONS).update(1.0, TIMES), "one for each"),
        (lambda: Monitor.from_history(dict.fromkeys("abc", NOISE[:50]), **OPTIONS).update({"a": 1}), "lack 'b'"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


@given(st.lists(st.sampled_from([0, 1e-300, 1, 2**32, 1e30, -1e120]), min_size=3, max_size=3), st.integers(0, 99))
def test_no_finite_value_stops_a_monitor(scales, seed):
    x = np.random.default_rng(seed).normal(size=120) * np.repeat(scales, [60, 20, 40])
    watch = Monitor(**OPTIONS)
    watch.update(x)
    assert watch.last.sum() == pytest.approx(1)


def test_a_season_is_learnt_as_values_arrive():
    watch = Monitor(**OPTIONS)
    watch.update(DAILY[:400])
    assert "season of 24" in watch.accounts[0]
    assert [alarm.index for alarm in watch.update((DAILY + 4 * AFTER)[400:])] == [pytest.approx(ONSET + 2, abs=2)]


LONG = np.random.default_rng(3).normal(size=9000) + 6 * (np.arange(9000) >= 2500)


@settings(max_examples=4)
@given(st.lists(st.sampled_from([49, 50, 51, 1600, 3199, 3200, 5200, 7000]), max_size=3))
def test_memory_is_fixed_and_no_split_or_checkpoint_matters(tmp_path_factory, cuts):
    whole, parts, path, alarms = Monitor(**OPTIONS), Monitor(**OPTIONS), tmp_path_factory.mktemp("m") / "state", []
    for block in np.split(LONG, sorted(cuts)):
        alarms += parts.update(block)
        parts.save(path)
        parts = Monitor.load(path)
    assert alarms == whole.update(LONG)
    assert [alarm.location for alarm in alarms] == [2500]
    assert_array_equal(parts.last, whole.last)
    assert (whole.last.argmax(), whole.changed, whole.last.sum()) == (2500, 1, pytest.approx(1))
    assert path.stat().st_size < 100_000


def test_an_interrupted_choice_loses_nothing(monkeypatch):
    def interrupted(*arguments):
        raise KeyboardInterrupt

    watch = Monitor(**OPTIONS)
    watch.update(NOISE[:90])
    twin = copy.copy(watch)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(learning, "choose", interrupted)
        watch.update(np.full(30, 99.0))
    assert watch.update((NOISE + 5 * AFTER)[90:]) == twin.update((NOISE + 5 * AFTER)[90:]) != []
    assert_array_equal(watch.last, twin.last)


def test_a_version_3_checkpoint_resumes():
    watch = Monitor.load("tests/fixtures/monitor_v3.npz")
    (alarm,) = watch.update(pd.Series(DAILY + 4 * AFTER, TIMES)[590:620])
    assert (watch.accounts, alarm.location) == (("levels, with a season of 24, in independent noise",), PAST + 10)


def test_the_command_line_takes_a_history(command, tmp_path, monkeypatch):
    table = pd.DataFrame({"when": TIMES, "load": (DAILY + 6 * AFTER).round(2)})
    table[:PAST].to_csv(tmp_path / "past.csv", index=False)
    flags = ["--history", tmp_path / "past.csv", "--state", tmp_path / "state", "--threshold", "0.99"]

    def run(text):
        reading, writing = os.pipe()
        os.write(writing, text.encode())
        os.close(writing)
        with open(reading) as stdin:
            monkeypatch.setattr(sys, "stdin", stdin)
            return command("monitor", *flags, "--candidates", "32", "--recent", "60")

    code, out, errors = run(table[PAST + 9 : 520].to_csv(index=False) + "yesterday,50\n")
    assert (out, code) == ("", 1)
    assert "season of 24" in errors and "'yesterday'" in errors
    alarm = json.loads(run(table[531:620].to_csv(index=False))[1])
    assert (alarm["location_time"], alarm["kind"], alarm["stream"]) == (str(TIMES[ONSET]), "level", "load")
