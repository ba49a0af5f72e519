"""`detect(multivariate=True)`: correlated channels, and changes that move only a few."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.signal import lfilter

import cppjax
from cppjax import cluster
from cppjax.detection import exports, headline
from cppjax.detection.cases import observed_channels
from cppjax.io.series import collect
from cppjax.selection.account import Pins
from cppjax.selection.choice import winners_of
from cppjax.selection.coupling import coupling_of
from validation import channel_kinds, channels
from validation.channel_kinds import CUT, LATER, TIME, noise


def pump():
    x = noise(np.random.default_rng(0), 12, 0.5)
    x[CUT:, 4] -= 3
    names = [f"a sensor with a long name {k}" for k in range(12)]
    return pd.DataFrame(x, pd.date_range("2024-01-01 00:00:01", periods=len(x), freq="s"), names)


MISSED = pytest.mark.xfail(strict=True, raises=AssertionError, reason="a second channel is given a change, at 0.58")
MARKS = {"a step of 1.5 sd in one channel of 200": [MISSED]}


@pytest.mark.parametrize(
    "kind",
    [pytest.param(kind, marks=MARKS.get(kind, [])) for kind in channel_kinds.KINDS],
)
@pytest.mark.slow
def test_just_the_true_changes_are_found_with_their_channels(kind):
    for case in channels.cases_of(kind, 1 if "200" in kind else 3):
        assert case.is_met_by(case.finding())


def test_coupling_gains_the_evidence_that_the_correlation_is_worth():
    x = noise(np.random.default_rng(0), 4, 0.8)
    pins = Pins(joint=True)
    winners = winners_of(observed_channels(collect(x, rows=True)[0], pins), pins)
    coupled = coupling_of(winners, winners, pins).accounts
    gain = sum(each.log_evidence for each in coupled) - sum(each.log_evidence for each in winners)
    together, apart = stats.multivariate_normal(x.mean(0), np.cov(x.T, bias=True)), stats.norm(x.mean(0), x.std(0))
    most = together.logpdf(x).sum() - apart.logpdf(x).sum()
    assert most - 6 * 10 < gain < most  # each of six weights costs less than 10


def test_channels_are_named_and_the_report_fits_a_terminal():
    detection = cppjax.detect(pump(), multivariate=True)
    (change,) = detection[0].changes
    assert (change.index, change.direction, change.channels) == (CUT, "down", ("a sensor with a long name 4",))
    assert [k for k in range(12) if change.before[k] != change.after[k]] == [4]
    assert max(map(len, detection.report().splitlines())) <= 120
    assert "a sensor w...long name 4" in [label.get_text() for label in detection.plot().axes[0].get_yticklabels()]
    assert detection.to_frame()["channels"].tolist() == [*change.channels]
    assert json.loads(exports.to_json(detection))["series"][0]["changepoints"][0]["channels"] == [*change.channels]


def test_xarrays_channels_are_named():
    array = xarray.DataArray(pump().to_numpy()[:, 3:6], {"sensor": ["x", "y", "z"]}, ("time", "sensor"))
    assert cppjax.detect(array, multivariate=True)[0].changes[0].channels == ("y",)


@pytest.mark.parametrize("options", [{"changes": 1}, {"min_length": 20}])
def test_a_restricted_search_allows_for_correlation_too(options):
    x = np.column_stack([channels.cases_of("a correlation that goes from 0.9 to -0.9", 1)[0].x, np.cos(TIME**2)])
    (finding,) = cppjax.detect(x, multivariate=True, **options)
    assert finding.method == "exact" and [change.kind for change in finding.changes] == ["correlation"]
    assert abs(finding.changepoints[0] - CUT) <= 2


def test_a_named_model_names_channels_too():
    x = noise(np.random.default_rng(0), 3) + 4 * LATER[:, None] * [0, 1, 0]
    assert cppjax.detect(x, "channels")[0].changes[0].channels == (1,)


@pytest.mark.slow
def test_a_restless_channel_does_not_drown_the_others(monkeypatch):
    rng, time = np.random.default_rng(0), np.arange(600)
    x = rng.uniform(-1.7, 1.7, (600, 6)) + 3 * (time >= 300)[:, None] * [0, 1, 1, 1, 1, 1]
    x[:, 0] += 3.2 * (np.searchsorted(np.cumsum(rng.integers(12, 30, 50)), time) % 2)
    (finding,) = cppjax.detect(x, multivariate=True, shape="level", noise="independent", season=None)
    assert 300 in finding.changepoints and len(finding.changes) <= 4 and len(finding.minor) > 10
    monkeypatch.setattr(headline, "faint_in_all", lambda *_: set())
    assert len(cppjax.detect(x, multivariate=True, shape="level", noise="independent", season=None).changepoints) > 10


@pytest.mark.parametrize("options", [{}, {"hazard": 0.003}])
@pytest.mark.slow
def test_oscillating_channels_are_not_chased_and_set_no_least_length(options):
    x = np.random.default_rng(1).normal(size=(400, 3))
    x[:, :2] = lfilter([1], [1, -1.7, 0.9], x[:, :2], axis=0)
    x[370:, 2] += 5
    (finding,) = cppjax.detect(x[100:], multivariate=True, **options)
    assert [(change.index, change.channels) for change in finding.changes] == [(270, (2,))]
    assert finding.method == ("exact" if options else "sampled")


def test_a_cluster_names_channels(tmp_path):
    table = pump().iloc[:, 3:6].rename_axis("time").reset_index().assign(site="a")
    table.to_parquet(tmp_path / "in.parquet")
    cluster.detect(tmp_path / "in.parquet", tmp_path / "out", by="site", time="time", multivariate=True)
    assert cluster.load(tmp_path / "out")["channels"].tolist() == ["a sensor with a long name 4"]


def test_version_5_results_and_version_4_partitions_open():
    detection = cppjax.Detection.load("tests/fixtures/detection_v5.nc")
    assert [(event.index, sorted(event.series)) for event in detection.events] == [(20, ["0", "1", "2"])]
    assert [(finding.channels, finding.changes[0].channels) for finding in detection] == [((0, 1), (1,))] * 3
    assert cluster.load("tests/fixtures/partitions_v4")[["index", "channels"]].values.tolist() == [[20, "b, a"]]


@settings(max_examples=15)
@given(st.data())
def test_any_short_rows_get_finite_results_or_a_clear_error(data):
    n, count = data.draw(st.integers(1, 24)), data.draw(st.integers(1, 4))
    values = st.sampled_from([0.0, 1.0, 1e6, np.nan]) | st.floats(-1e3, 1e3, width=16)
    x = np.reshape(data.draw(st.lists(values, min_size=n * count, max_size=n * count)), (n, count))
    try:
        (finding,) = cppjax.detect(x, multivariate=True)
    except cppjax.InputError as error:
        assert "no values" in str(error)
        return
    assert np.isfinite([finding.changed, *finding.probability, *finding.bands.ravel()]).all()
