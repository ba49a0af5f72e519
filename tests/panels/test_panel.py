"""`cppjax.panel` and `detect(panel=True)`, as a user meets them."""

import json

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import cppjax
from cppjax import models
from cppjax.detection import exports
from cppjax.io.aligning import aligned
from cppjax.io.labelled import Labelled
from cppjax.io.series import collect
from cppjax.panels import posterior

N = 60
TIME, DAYS = np.arange(N), pd.date_range("2024-01-01", periods=N)


def stepped(series=12, moved=5, size=4.0, seed=0):
    noise = np.random.default_rng(seed).normal(size=(series, N))
    return noise + size * (TIME >= 30) * (np.arange(series) < moved)[:, None]


def surest(event):
    return sorted(name for name, probability in event.series.items() if probability > 0.99)


def shops():
    """A long table, in which some shops open late, close early, or skip days."""
    spans = [slice(None), slice(10, None), slice(50), slice(None, None, 2)] * 3
    parts = [
        pd.DataFrame({"day": DAYS[span], "shop": f"shop {k}", "sales": values[span]})
        for k, (values, span) in enumerate(zip(stepped(), spans, strict=True))
    ]
    return pd.concat(parts, ignore_index=True)


@pytest.fixture(scope="module")
def panel():
    return cppjax.panel(stepped())


@pytest.mark.quick
def test_an_event_has_its_place_and_its_series(panel):
    (event,) = panel.events
    assert (event.index, event.time, event.interval, surest(event)) == (30, 30, (30, 30), [0, 1, 2, 3, 4])
    assert min(event.probability, *panel.change[:5, 30]) > 0.95
    assert panel.diagnostics.converged and panel.event[0] == 0 and not panel.change[:, 0].any()


def test_it_prints_converts_and_plots(panel):
    assert "1 event shared among 12 series of 60 values" in repr(panel) and "<table" in panel._repr_html_()
    assert sorted(panel.to_frame().query("series_probability > 0.99")["series"]) == [0, 1, 2, 3, 4]
    np.testing.assert_array_equal(panel.to_xarray()["change"].sel(series=3), panel.change[3])
    heat = panel.plot().axes[1].collections[0].get_array()
    np.testing.assert_allclose(np.sort(heat[:, 30]), np.sort(panel.change[:, 30]))


def test_a_key_fixes_the_answer(panel):
    np.testing.assert_allclose(cppjax.panel(stepped()).event, panel.event, atol=1e-6)
    assert not np.allclose(cppjax.panel(stepped(), key=jax.random.key(1)).event, panel.event, atol=1e-6)


def test_results_are_of_the_inputs_kind():
    assert cppjax.panel(stepped().astype(np.float32)).change.dtype == np.float32
    assert isinstance(cppjax.panel(jax.numpy.asarray(stepped(), np.float32)).event, jax.Array)


def test_noise_has_no_event():
    panel = cppjax.panel(stepped(size=0))
    assert not panel.events and panel.to_frame().empty and "No event" in repr(panel)


@pytest.mark.slow
def test_a_large_panel_does_not_make_events_of_its_background():
    rng, (count, n) = np.random.default_rng(0), (1500, 32)
    is_change = rng.random((count, n)) < 1.42 / n  # midway between two doublings
    x = rng.normal(size=(count, n)) + np.take_along_axis(rng.normal(size=(count, n)), is_change.cumsum(1), 1)
    panel = cppjax.panel(x, cppjax.models.NormalMean(1.0, 0.0, 1.0))
    assert panel.event.sum() < 0.5
    assert panel.hazard == pytest.approx(is_change.mean(), rel=0.1)


@pytest.mark.slow
def test_a_shift_that_no_series_shows_alone_is_found_in_all():
    x = np.random.default_rng(0).normal(size=(200, N)) + 0.4 * (TIME >= 30)
    (event,) = cppjax.panel(x, "normal-mean").events
    assert abs(event.index - 30) <= 2
    assert cppjax.smooth(x, "normal-mean", 0.003).best.any(1).mean() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(("place", "expected"), [(41, [40]), (50, [40, 50])])
def test_a_small_event_right_beside_a_large_one_is_part_of_it(place, expected):
    x = np.random.default_rng(0).normal(size=(60, 80))
    x[:45, 40:] += 8
    x[45:53, place:] += 8
    events = cppjax.panel(x).events
    assert [event.index for event in events] == expected
    assert {name for event in events for name in event.series} >= set(range(53))


@pytest.mark.slow
def test_both_ends_of_a_brief_event_are_found():
    x = np.random.default_rng(0).normal(size=(200, N)) + 0.9 * ((TIME >= 28) & (TIME < 33))
    assert [event.index for event in cppjax.panel(x, "normal-mean").events] == [28, 33]


@pytest.mark.slow
def test_there_can_be_more_events_than_the_first_candidates():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(12, 300)) + 8 * (np.arange(300) // 6 % 2)
    with pytest.warns(cppjax.AccuracyWarning, match="not converged"):
        panel = cppjax.panel(x, models.NormalMean(1.0, 4.0, 4.0), draws=8)
    assert [event.index for event in panel.events] == list(range(6, 300, 6))


def test_a_series_that_has_ended_is_in_no_event():
    x = stepped(moved=12)
    lengths = [20] + [N] * 11
    for panel in (cppjax.panel(x, lengths=lengths), cppjax.panel([row[:n] for row, n in zip(x, lengths, strict=True)])):
        assert surest(panel.events[0]) == list(range(1, 12)) and not panel.change[0, 20:].any()


def test_a_table_whose_series_have_different_times_is_lined_up():
    panel = cppjax.panel(shops())
    (event,) = panel.events
    assert event.time == DAYS[30] and surest(event) == [f"shop {k}" for k in range(5)]
    assert panel.time.equals(DAYS)


def test_clocks_that_differ_by_seconds_share_rows():
    rng = np.random.default_rng(0)
    series = {k: pd.Series(TIME, DAYS + pd.to_timedelta(rng.integers(-90, 90, N), "s")) for k in range(9)}
    assert all(np.array_equal(rows, TIME) for rows in aligned(collect(series)).rows)


def test_labels_are_lined_up_in_the_order_that_the_series_list_them():
    series = [Labelled(name, np.zeros(len(name)), pd.Index(list(name))) for name in ("zqa", "qam", "bzq")]
    assert "".join(aligned(series).time) == "bzqam"


def test_counts_take_their_own_family():
    x = np.random.default_rng(0).poisson(np.where((TIME >= 30) & (np.arange(12) < 5)[:, None], 9, 2))
    assert [(event.index, surest(event)) for event in cppjax.panel(x, "poisson").events] == [(30, [0, 1, 2, 3, 4])]


@pytest.mark.slow
def test_a_numpyro_model_gives_what_its_closed_form_does():
    def segment(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal(0, 2)), 1), obs=y)

    x = stepped(4, 3, 1.5)[:, 15:45]
    ours, closed = (
        cppjax.panel(x, model, draws=1000) for model in (models.from_numpyro(segment), models.NormalMean(1.0, 0.0, 2.0))
    )
    np.testing.assert_allclose(
        ours.event, closed.event, atol=0.02 + 4 * np.hypot(ours.diagnostics.mcse, closed.diagnostics.mcse)
    )
    assert closed.event.sum() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("signs", [1, np.resize([1, -1], (60, 1))], ids=["alike", "opposed"])
def test_a_common_wobble_is_warned_of(signs):
    x = np.random.default_rng(0).normal(size=(60, 120)) + signs * 0.8 * np.sin(np.arange(120) / 4)
    with pytest.warns((cppjax.DataWarning, cppjax.AccuracyWarning)) as caught:
        panel = cppjax.panel(x, draws=50)
    assert any("share noise" in str(each.message) for each in caught) and "share noise" in repr(panel)


def test_short_chains_are_warned_of():
    with pytest.warns(cppjax.AccuracyWarning, match="not converged"):
        assert not cppjax.panel(stepped(size=1.0), draws=8).diagnostics.converged


@pytest.mark.slow
def test_costly_chains_stop_once_they_have_converged(monkeypatch):
    x = stepped(size=1.0)
    monkeypatch.setattr(posterior, "AIM", 0)
    cheap = cppjax.panel(x).diagnostics
    monkeypatch.setattr(posterior, "MOST_WORK", 0)
    monkeypatch.setattr(posterior, "WORK_A_LINK", 10**6)
    costly = cppjax.panel(x).diagnostics
    assert costly.converged and costly.draws < cheap.draws


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (np.zeros(9), {}, "at least two series"),
        (np.zeros((2, 10_001)), {}, "at most 10,000"),
        (stepped(), {"hazard": 2}, "hazard"),
        (stepped(), {"lengths": [3]}, "one for each"),
        (stepped(), {"model": models.NormalMean(sigma=np.ones((2, 1)))}, "batch of shape"),
        ({"a": [1, 2], "b": [1, -1]}, {"model": "poisson"}, "Series b has -1"),
        ({"a": pd.Series([1, 2], DAYS[:2]), "b": pd.Series([1, 2], [3, 4])}, {}, "different kinds"),
        ({"a": pd.Series([1, 2], DAYS[:2]), "b": pd.Series([1, 2], DAYS[[1, 1]])}, {}, "more than once"),
    ],
)
def test_bad_input_is_refused(x, options, message):
    with pytest.raises(cppjax.InputError, match=message):
        cppjax.panel(x, **options)


@pytest.fixture(scope="module")
def detection():
    x = stepped()
    x[0] += 10 * (TIME % 7 >= 5)
    x[1] += 0.5 * TIME + 4 * (TIME >= 30)
    table = pd.DataFrame(x.T, DAYS, [f"s{k}" for k in range(12)]).assign(s11=np.nan)
    with pytest.warns(cppjax.DataWarning, match="1 of 12 series failed"):
        return cppjax.detect({name: table[name] for name in table}, panel=True)


def test_detect_gives_each_series_of_a_panel_its_own_account(detection):
    (event,) = detection.events
    assert event.time == DAYS[30] and surest(event) == ["s0", "s1", "s2", "s3", "s4"]
    assert detection["s0"].season == 7 and detection["s1"].changepoints == [30]
    assert "1 event shared among 11 series" in detection.report()
    assert json.loads(exports.to_json(detection))["events"][0]["series"] == event.series


def test_a_detections_events_are_saved(detection, tmp_path):
    detection.save(tmp_path / "panel.nc")
    loaded = cppjax.Detection.load(tmp_path / "panel.nc")
    assert loaded.events == detection.events and loaded.report() == detection.report()
    assert loaded.plot().axes[0].get_ylabel() == "P(event)"


def test_an_event_brings_out_a_change_that_is_too_faint_alone():
    x = stepped(moved=11)
    x[11] = np.resize([1.0, -1.0, 0.0, 0.5, -0.5], N) + 0.6 * (TIME >= 30)
    assert cppjax.detect(x[11], "normal").changepoints == []
    assert cppjax.detect(x, "normal", panel=True)[11].changepoints == [30]


def test_a_named_models_series_need_not_all_be_in_the_event():
    detection = cppjax.detect(stepped(), "normal", panel=True)
    assert detection[0].changepoints == [30] and detection[6].changepoints == []


def test_a_series_that_a_named_model_refuses_leaves_the_panel():
    x = np.random.default_rng(0).poisson(np.where(TIME >= 30, 9, 2), (5, N))
    x[2, 4] = -1
    with pytest.warns(cppjax.DataWarning, match="1 of 5"):
        assert sorted(cppjax.detect(x, "poisson", panel=True).events[0].series) == ["0", "1", "3", "4"]


def test_the_command_line_takes_a_panel(command, tmp_path):
    shops().to_csv(tmp_path / "shops.csv", index=False)
    code, out, errors = command("detect", tmp_path / "shops.csv", "--panel", "--plot", tmp_path / "shops.png")
    assert code == 0 and "shared among 12 series" in out and "30      2024-01-31   1.00" in out, errors
    assert (tmp_path / "shops.png").stat().st_size
    code, _, errors = command("detect", tmp_path / "shops.csv", "--panel", "--method", "jacobi")
    assert code == 2 and "A panel takes" in errors


def test_a_cluster_refuses_a_panel(tmp_path):
    with pytest.raises(cppjax.InputError, match="all the series at once"):
        cppjax.cluster.detect(stepped(), tmp_path / "out", panel=True)


def test_the_smallest_panel_has_two_values_a_series():
    panel = cppjax.panel([[1.0, 2.0], [3.0, 4.0]])
    assert panel.event[0] == 0 < panel.event[1] < 1


@pytest.mark.slow
def test_an_unknown_is_fixed_for_each_series():
    x = stepped() * np.geomspace(0.1, 10, 12)[:, None]
    panel = cppjax.panel(x, "normal-shared-sigma")
    assert surest(panel.events[0]) == [0, 1, 2, 3, 4] and "Each unknown was fixed" in repr(panel)


@pytest.mark.slow
@pytest.mark.parametrize("analyse", [cppjax.panel, lambda x: cppjax.detect(x, panel=True)], ids=["panel", "detect"])
def test_a_shared_wobble_is_no_event_and_hides_none(analyse):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(40, 120)) + rng.normal(size=120)
    assert not analyse(x).events
    x[:10, 50:] += 3
    (event,) = analyse(x).events
    assert event.index == 50
    assert len(event.series) >= 9 and max(map(int, event.series)) == 9


@pytest.mark.slow
def test_an_event_moves_as_many_series_as_stepped():
    x = np.random.default_rng(0).normal(size=(40, 120))
    x[:20, 50:] += 5
    (event,) = cppjax.detect(x, panel=True).events
    assert event.moved == pytest.approx(20, abs=1)
