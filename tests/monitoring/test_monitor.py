import json
import pickle
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import cppjax
from cppjax import InputError, Monitor, models
from tests.conftest import COMPILATIONS

X = cppjax.datasets.steps([0, 5, 1], 60, seed=9)
X[[10, 70]] = np.nan
OPTIONS = {"candidates": 32, "threshold": 0.99, "recent": 30, "warmup": 20}


def test_a_monitor_equals_pruned_and_raises_one_alarm_a_change():
    watch = Monitor(models.Normal(kappa=0.1), 0.01, **OPTIONS)
    up, down = watch.update(X)
    assert [(a.location, a.direction) for a in (up, down)] == [(60, "up"), (120, "down")]
    assert up.size == pytest.approx(X[60 : up.index + 1].mean() - X[30:60].mean())
    right = cppjax.pruned(X, models.Normal(kappa=0.1), 0.01, candidates=32, second_last=False)
    assert_allclose(watch.last, right.last, atol=1e-12)
    assert_allclose(watch.changed, right.changed[-1], atol=1e-12)
    assert_allclose(watch.changed_recently, right.last[-30:].sum(), atol=1e-3)  # `last` spreads what was merged
    assert watch.predict().mean == pytest.approx(cppjax.predict(X, models.Normal(kappa=0.1), 0.01, candidates=32).mean)
    estimate = watch.parameters()["mean"]
    assert estimate.low < X[120:].mean() < estimate.high


@given(st.lists(st.integers(0, 180), max_size=6))
def test_any_split_gives_the_same_bits_without_recompiling(cuts):
    whole, parts = Monitor(**OPTIONS), Monitor(**OPTIONS)
    expected, compiled = whole.update(X), len(COMPILATIONS)
    assert [alarm for block in np.split(X, sorted(cuts)) for alarm in parts.update(block)] == expected
    assert_array_equal(parts.last, whole.last)
    assert len(COMPILATIONS) == compiled


def test_streams_are_independent():
    x, many = np.stack([X, 1000 - 50 * X[::-1]]), Monitor(streams=2, **OPTIONS)
    raised = [alarm for column in x.T for alarm in many.update(column)]
    for stream, series in enumerate(x):
        one = Monitor(**OPTIONS)
        assert [a[1:3] for a in one.update(series)] == [a[1:3] for a in raised if a.stream == stream] != []
        assert_allclose(many.last[stream], one.last, atol=1e-10)


@pytest.mark.parametrize("cut", [0, 7, 62, 100])
@pytest.mark.parametrize("model", [None, models.Normal(1, 0.1)])
def test_a_resumed_monitor_continues_bit_for_bit(tmp_path, cut, model):
    watch = Monitor(model, **OPTIONS)
    watch.update(X[:cut])
    watch.save(tmp_path / "state")
    resumed = Monitor.load(tmp_path / "state")
    assert resumed.seen == cut
    assert resumed.update(X[cut:]) == watch.update(X[cut:])
    assert_array_equal(resumed.last, watch.last)
    assert [path.name for path in tmp_path.iterdir()] == ["state"]


@pytest.mark.slow
def test_a_custom_model_is_passed_again_and_warns_when_its_points_are_outgrown(tmp_path):
    model = models.Custom({"loc": dist.Normal(0, 5)}, lambda loc: dist.Normal(loc, 1), nodes=16)
    watch = Monitor(model, **OPTIONS)
    watch.update(X[:50])
    watch.save(tmp_path / "state")
    with pytest.raises(InputError, match="model="):
        Monitor.load(tmp_path / "state")
    resumed = Monitor.load(tmp_path / "state", model)
    assert_array_equal(resumed.last, watch.last)
    with pytest.warns(cppjax.AccuracyWarning, match="narrower than the grid"):
        resumed.update(np.full(300, 0.5))


@pytest.mark.parametrize("bad", [[1, np.inf], [1, 1e200], "x", [[1, 2]]])
def test_a_rejected_value_leaves_the_state_untouched(bad):
    watch = Monitor(**OPTIONS)
    watch.update(X[:50])
    before = watch.last
    with pytest.raises(InputError):
        watch.update(bad)
    assert watch.seen == 50
    assert_array_equal(watch.last, before)


def test_truncated_foreign_and_newer_files_get_clear_errors(tmp_path):
    path = tmp_path / "state.npz"
    Monitor(**OPTIONS).save(path)
    whole = path.read_bytes()
    for content in (b"", whole[: len(whole) // 2], whole[:-1], b"year,flow\n"):
        path.write_bytes(content)
        with pytest.raises(InputError, match="truncated"):
            Monitor.load(path)
    np.savez(path, header=np.frombuffer(json.dumps({"format": "cppjax-monitor", "version": 99}).encode(), np.uint8))
    with pytest.raises(InputError, match="Upgrade"):
        Monitor.load(path)


@pytest.mark.quick
def test_a_version_1_checkpoint_still_resumes():
    flow = cppjax.datasets.nile()[1]
    resumed, fresh = Monitor.load("tests/fixtures/monitor_v1.npz"), Monitor("normal", **OPTIONS)
    assert resumed.seen == 60
    resumed.update(flow[60:])
    fresh.update(flow)
    assert_allclose(resumed.last, fresh.last, atol=1e-10)


@pytest.mark.slow
def test_the_calibrated_false_alarm_rate_holds_on_fresh_draws():
    watch = Monitor(models.NormalMean(), 0.01, streams=64, candidates=32, false_alarms=0.002, recent=30)
    count = len(watch.update(cppjax.truth.simulate(models.NormalMean(), 1500, 0, batch=(64,), key=5)[0]))
    expected = 0.002 * 64 * 1500
    assert abs(count - expected) < 4.5 * np.sqrt(2 * expected)  # the calibration is as noisy as the test


@pytest.mark.parametrize("name", ["gamma", "custom", "robust"])
def test_version_1_checkpoints_of_other_models_resume_as_they_did(name, tmp_path):
    x = np.random.default_rng(0).poisson(np.repeat([3, 9], 30)) + 1
    model = models.Custom({"rate": dist.Gamma(1, 0.1)}, dist.Poisson, nodes=48) if name == "custom" else None
    resumed = Monitor.load(f"tests/fixtures/monitor_v1_{name}.npz", model)
    resumed.save(tmp_path / "state")
    resumed = Monitor.load(tmp_path / "state", model)
    resumed.update(x[25:34])
    assert_allclose(
        resumed.last, json.loads(Path("tests/fixtures/monitor_v1_resumed.json").read_text())[name], atol=1e-9
    )


def test_a_version_2_checkpoint_resumes_with_its_own_model(tmp_path):
    """The expected values are what release 0.2 gave."""
    expected = json.loads(Path("tests/fixtures/monitor_v2_resumed.json").read_text())
    Monitor.load("tests/fixtures/monitor_v2.npz").save(tmp_path / "state")
    resumed = Monitor.load(tmp_path / "state")
    assert [list(alarm[:3]) for alarm in resumed.update(X[50:])] == expected["alarms"]
    assert_allclose(resumed.last, expected["last"], atol=1e-10)


def test_a_version_2_checkpoint_of_a_constant_stream_still_takes_its_first_move_for_its_unit():
    alarms = Monitor.load("tests/fixtures/monitor_v2_constant.npz").update([2 + X[:90] / 1000, X[60:150]])
    assert [alarm[:3] for alarm in alarms] == [(1, 61, 60), (0, 71, 60), (0, 121, 120), (1, 123, 120)]


def test_a_version_2_checkpoint_in_its_warm_up_loses_no_value():
    resumed, fresh = Monitor.load("tests/fixtures/monitor_v2_warming.npz"), Monitor(candidates=16, threshold=0.99)
    assert resumed.update(X[20:]) == fresh.update(X) != []
    assert_array_equal(resumed.last, fresh.last)


def test_an_alarm_has_the_name_of_its_stream(tmp_path):
    days = pd.date_range("2024-01-01", periods=60)
    history = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), days, ["north", "south"])
    Monitor.from_history(history, models.Normal(), 0.01, **OPTIONS).save(tmp_path / "a.npz")
    alarms = Monitor.load(tmp_path / "a.npz").update({"south": [20.0, 21.0], "north": [0.0, 0.1]})
    assert [(alarm.stream, alarm.name) for alarm in alarms] == [(1, "south")]


def test_an_alarm_is_a_tuple_that_ends_with_its_kind_and_name():
    x = np.random.default_rng(0).normal(size=120) * np.repeat([0.1, 0.001], [80, 40])
    (alarm,) = Monitor(models.Normal(beta=1e-4, kappa=0.1), 0.01, **OPTIONS).update(x)
    *_, direction, size, kind, name = alarm
    assert (direction, kind, name) == ("down", "spread", None)
    assert alarm == pickle.loads(pickle.dumps(alarm)) != alarm._replace(kind="level")
    assert size == pytest.approx(-0.1, abs=0.04)


def test_a_constant_warm_up_leaves_no_dependence_on_units():
    x = np.concatenate([np.full(30, 2.0), 2 + X[:50] / 10])
    small, large = (Monitor(**OPTIONS) for _ in range(2))
    assert [alarm.index for alarm in small.update(x * 1e-6)] == [alarm.index for alarm in large.update(x * 1e6)]
    assert_allclose(small.last, large.last, atol=1e-8)


def test_counts_that_begin_with_zeros():
    x = np.append(np.zeros(80), np.random.default_rng(0).poisson(8, 20))
    assert [alarm.location for alarm in Monitor("poisson", candidates=32).update(x)] == [80]


def test_float32_agrees_with_float64():
    single, double = (Monitor(dtype=dtype, **OPTIONS) for dtype in ("float32", None))
    assert [alarm[:3] for alarm in single.update(X)] == [alarm[:3] for alarm in double.update(X)] != []
    assert single.starts[1].dtype == np.float32
    assert_allclose(single.changed_recently, double.changed_recently, atol=1e-3)


@pytest.mark.parametrize("model", [None, cppjax.models.Normal()], ids=["default", "normal"])
def test_single_floats_leave_the_same_checkpoint_as_a_block(model, tmp_path):
    x = cppjax.datasets.steps([0, 5, 0], [270, 60, 20], seed=1)
    x[100] = np.nan
    singly, at_once = (cppjax.Monitor(model, candidates=16, threshold=0.9, recent=20) for _ in range(2))
    alarms = [alarm for value in x for alarm in singly.update(value)]
    assert alarms == at_once.update(x)
    assert [alarm.location for alarm in alarms] == [270, 330]
    with pytest.raises(cppjax.InputError, match="infinite at index 350"):
        singly.update(np.inf)
    singly.save(tmp_path / "a"), at_once.save(tmp_path / "b")
    np.testing.assert_equal(dict(np.load(tmp_path / "a")), dict(np.load(tmp_path / "b")))
