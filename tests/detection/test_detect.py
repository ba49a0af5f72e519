import io
import json
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import cppjax
from cppjax import InputError, datasets
from cppjax.detection import exports, search, storage
from cppjax.io.series import collect
from cppjax.io.text import to_csv
from cppjax.selection import contest

YEARS, NILE = datasets.nile()
NOISE = datasets.steps([0], 100, seed=8)


@pytest.mark.quick
def test_the_nile_changed_in_1899():
    detection = cppjax.detect(pd.Series(NILE, YEARS, name="flow"))
    (change,) = detection["flow"].changes
    assert detection.changepoints == [28]
    assert change.time == 1899
    assert change.probability > 0.95
    assert change.interval[0] <= 28 <= change.interval[1] < change.interval[0] + 6
    assert [change.before, change.after] == pytest.approx([NILE[:28].mean(), NILE[28:].mean()], rel=0.005)
    assert detection[0].forecast[0] == pytest.approx(change.after)
    assert detection.predict().mean == pytest.approx(change.after, rel=0.03)
    assert detection.to_xarray()["changepoint"].sum("series").idxmax("index").item() == 28
    assert detection.to_frame().loc[0, ["series", "index", "time"]].tolist() == ["flow", 28, 1899]


@given(st.floats(-9, 9), st.floats(-1e6, 1e6), st.booleans())
def test_units_and_offsets_never_matter(exponent, offset, rounded):
    x = NOISE + 2 * (np.arange(100) > 60)
    x = np.round(x) if rounded else x
    moved, plain = cppjax.detect(10**exponent * (x + offset))[0], cppjax.detect(x)[0]
    assert moved.changepoints == plain.changepoints
    assert_allclose(moved.probability, plain.probability, atol=1e-6)


@pytest.mark.parametrize(
    ("x", "expected"),
    [
        (np.full(100, 0.1), []),
        (NOISE, []),
        (np.round(0.5 * NOISE), []),
        (np.arange(100.0), []),
        (np.repeat([0.0, 1], 50), [50]),
        (np.where(np.isin(np.arange(100), [0, 40, 99]), 500, NOISE), []),
        (NOISE + np.repeat([0, 10, 1000, 1000], 25), [25, 50]),
    ],
    ids=["constant", "noise", "rounded", "ramp", "clean step", "spikes", "small step beside a huge one"],
)
def test_awkward_series(x, expected):
    assert cppjax.detect(x).changepoints == expected


def test_a_stuck_stretch_gives_no_burst():
    x = datasets.steps([0], 100, batch=(32,))
    x[:, 30:70] = x[:, 29:30]
    changepoints = [finding.changepoints for finding in cppjax.detect(x)]
    assert not any(35 < k < 65 for starts in changepoints for k in starts)
    assert np.mean([len(starts) for starts in changepoints]) < 2.5  # its two ends are changes of variance


def test_very_short_series_run():
    assert cppjax.detect([[4.0], [1, 2], [5, 4, 6, 5, 5], [1, 1.1, 0.9, 9, 9.1, 8.9]]).changepoints == {
        "0": [],
        "1": [],
        "2": [],
        "3": [3],
    }


def test_filters_and_the_knob():
    x = NOISE + np.repeat([0, 8, 4, 4], 25)
    assert cppjax.detect(x).changepoints == [25, 50]
    assert cppjax.detect(x, direction="down").changepoints == [50]
    assert cppjax.detect(x, min_size=6).changepoints == [25]
    wary, eager = (cppjax.detect(NOISE, sensitivity=level)[0].changed for level in (0.1, 10))
    assert wary < cppjax.detect(NOISE)[0].changed < eager


def test_jacobi_reports_two_changes_and_its_distance():
    x = np.random.default_rng(0).poisson(np.repeat([3, 12], 30))
    finding = cppjax.detect(x, "poisson", method="jacobi")[0]
    gap = abs(cppjax.jacobi(x, "poisson", 1 / 60).last - cppjax.exact(x, "poisson", 1 / 60).last).sum() / 2
    assert finding.distance == pytest.approx(gap)
    assert finding.changepoints == [30]


def test_a_long_series_is_pruned():
    finding = cppjax.detect(datasets.steps([0, 6], 700), "normal")[0]
    assert (finding.method, finding.changepoints) == ("pruned", [700])


def test_channels_change_together():
    x = np.column_stack([NOISE, NOISE[::-1] + 6 * (np.arange(100) >= 40)])
    detection = cppjax.detect(pd.DataFrame(x, columns=["a", "b"]), multivariate=True)
    assert detection.changepoints == [40]
    assert np.subtract(detection[0].changes[0].after, detection[0].changes[0].before) == pytest.approx([0, 6], abs=0.7)
    assert len(detection.plot().axes) == 2


def test_every_container_gives_the_same_series():
    x = np.stack([NILE, NILE[::-1]])
    x[0, 7] = np.nan
    days = pd.date_range("2020-01-01", periods=100)
    wide = pd.DataFrame({"day": days, "a": x[0], "b": x[1]})
    long = wide.melt("day").sample(frac=1, random_state=0).sort_values("variable", kind="stable")
    containers = [
        collect(x),
        collect(x.tolist()),
        collect(pd.DataFrame(x.T)),
        collect(wide),
        collect(wide.iloc[::-1].set_index("day").astype("Float64")),
        collect(long, by="variable"),
        collect(pl.from_pandas(wide)),
        collect(xr.DataArray(x.T, {"day": days, "site": ["a", "b"]})),
        collect({"a": x[0], "b": pd.Series(x[1])}),
    ]
    for series in containers:
        assert_allclose([one.values for one in series], x)
    assert all(series[1].time[28] == days[28] and series[1].name == "b" for series in containers[3:8])
    assert_allclose([one.values for one in collect(long)], x)


def test_gaps_and_repeats_are_kept_and_reported():
    (series,) = collect(pd.DataFrame({"time": [1, 2, 2, 3, 4, 9], "v": [5, 3, 8, 1, 9, 2]}))
    assert series.values.tolist() == [5, 3, 8, 1, 9, 2]
    assert [note.split(".")[0] for note in series.notes] == [
        "1 repeated time(s), first at 2",
        "1 gap(s) in time, first after 4",
    ]


@pytest.fixture(scope="module")
def mixed():
    name = '=cmd|"$\\frac{$ [red]<b>\x1b[2J'
    data = {
        name: pd.Series(NILE, pd.date_range("2020-03-01", periods=100, tz="Europe/Paris", name="when")),
        "infinite": np.append(NILE[:80], np.inf),
        "empty": [np.nan] * 9,
        "words": ["a", "b"],
        "months": pd.Series(NOISE, pd.period_range("2000-01", periods=100, freq="M")),
    }
    with pytest.warns(cppjax.DataWarning, match="3 of 5 series failed"):
        return cppjax.detect(data)


def test_bad_series_are_reported_and_the_rest_finish(mixed):
    assert [finding.changepoints for finding in mixed] == [[28], [], [], [], []]
    assert "infinite at index 80" in mixed["infinite"].error
    assert [bool(finding.error) for finding in mixed] == [False, True, True, True, False]


def test_names_stay_text(mixed, tmp_path):
    assert "[red]<b>\\x1b" in repr(mixed)
    assert "[red]&lt;b&gt;" in mixed._repr_html_()
    assert to_csv(mixed.to_frame()).splitlines()[1].startswith("\"'=cmd")
    assert json.loads(exports.to_json(mixed))["series"][0]["name"] == mixed[0].name
    mixed.plot().savefig(tmp_path / "figure.png")
    assert (tmp_path / "figure.png").stat().st_size > 10_000


@pytest.mark.quick
def test_saved_results_load_whole(mixed, tmp_path):
    mixed.save(tmp_path / "found.nc")
    loaded = cppjax.Detection.load(tmp_path / "found.nc")
    assert exports.to_json(loaded) == exports.to_json(mixed)
    for ours, theirs in zip(loaded, mixed, strict=True):
        pd.testing.assert_index_equal(ours.time, theirs.time)
        assert ours.changes == theirs.changes
        for name in storage.ARRAYS:
            np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name))
    (tmp_path / "cut.nc").write_bytes((tmp_path / "found.nc").read_bytes()[:3000])
    with pytest.raises(InputError, match="truncated"):
        cppjax.Detection.load(tmp_path / "cut.nc")
    xr.Dataset(attrs={"format": storage.FORMAT, "version": storage.VERSION + 1}).to_netcdf(
        tmp_path / "new.nc", engine="h5netcdf"
    )
    with pytest.raises(InputError, match="Upgrade"):
        cppjax.Detection.load(tmp_path / "new.nc")


def test_a_version_1_result_still_opens():
    detection = cppjax.Detection.load("tests/fixtures/detection_v1.nc")
    assert [(change.index, change.time) for change in detection["flow"].changes] == [(28, 1899)]
    assert detection[0].values.tolist() == NILE.tolist()


def test_version_1_results_with_odd_time_axes_open():
    detection = cppjax.Detection.load("tests/fixtures/detection_v1_axes.nc")
    times = [finding.changes[0].time for finding in detection]
    assert times[:3] == [pd.Timestamp(f"2024-04-02T00:00{offset}") for offset in ("+02:00", "+05:30", "-03:00")]
    assert times[3] == pd.Interval(8, 9)


def test_a_version_2_result_opens():
    (finding,) = cppjax.Detection.load("tests/fixtures/detection_v2.nc")
    assert [(change.time, change.kind, change.direction) for change in finding.changes] == [(1899, "level", "down")]
    assert finding.account == "levels, in independent noise"


def test_the_plot_shows_what_changed_and_never_boxes():
    x = {f"{k}": NOISE for k in range(7)} | {"\u58f2\u4e0a": NOISE + 6 * (np.arange(100) > 50)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure = cppjax.detect(x).plot()
        figure.savefig(io.BytesIO(), dpi=30)
    assert figure.axes[0].get_title().startswith("\\u58f2" if caught else "\u58f2")
    assert all("Noto Sans CJK" in str(warning.message) for warning in caught)


def test_the_band_of_many_trials_has_scipys_quantiles():
    trials = 2000 + 50 * (np.arange(30) % 4)
    successes = np.random.default_rng(0).binomial(trials, 0.3)
    bands = cppjax.detect(np.column_stack([successes, trials]), cppjax.models.Binomial(), sensitivity=1e-6)[0].bands
    law = stats.betabinom(trials[:4, None], 1 + successes.sum(), 1 + (trials - successes).sum())
    assert_allclose(bands[:4, 1:], law.ppf([0.025, 0.975]))


def test_bad_series_cost_no_second_search(monkeypatch):
    x, searches = cppjax.datasets.steps([0, 5], 20, batch=(30,)), []
    x[::3, 7] = np.inf
    search_for = contest.search_for
    monkeypatch.setattr(contest, "search_for", lambda *given: searches.append(1) or search_for(*given))
    with pytest.warns(cppjax.DataWarning, match="10 of 30"):
        detection = cppjax.detect(x)
    assert len(searches) == 20
    assert [bool(finding.error) for finding in detection] == [True, False, False] * 10


def test_series_that_a_model_refuses_are_all_set_aside_at_once(monkeypatch):
    x, batches = np.tile(np.repeat([1.0, 9.0], 10), (30, 1)), []
    x[np.arange(0, 30, 3), np.arange(10)] = -1
    prepare = search.prepare
    monkeypatch.setattr(search, "prepare", lambda x, *rest, **more: batches.append(len(x)) or prepare(x, *rest, **more))
    with pytest.warns(cppjax.DataWarning):
        detection = cppjax.detect(x, "poisson")
    assert batches == [30, 20]
    assert all(
        f"at index {k}," in detection[3 * k].error and detection[3 * k + 1].changepoints == [10] for k in range(10)
    )
